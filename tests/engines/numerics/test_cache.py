"""Compiled code follows the sources, and a cache that fails only costs time."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import ordqr

CALLEE = "from ordqr.engines.numerics.jit import kernel\n@kernel\ndef inner(): return {}\n"
CALLER = "from ordqr.engines.callee import inner, kernel\n@kernel\ndef outer(): return inner()\n"
RUN = "from ordqr.engines.caller import outer as f; print(f(), len(f._outer.stats.cache_hits))"
FULL_DISK = (
    "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN);"
    "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100));"
)


def test_a_kernel_follows_its_callee_through_upgrades_and_broken_caches(tmp_path):
    source, engines = Path(ordqr.__file__).parent, tmp_path / "ordqr" / "engines"
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(source / "engines" / "numerics", engines / "numerics", ignore=skipped)
    (tmp_path / "ordqr" / "__init__.py").touch()
    (engines / "caller.py").write_text(CALLER)

    def run(value, before=""):
        (engines / "callee.py").write_text(CALLEE.format(value))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", before + RUN]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
    for path in (tmp_path / "cache").rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:200])
    assert run(2) == ["2", "0"]
    if sys.platform != "win32":
        assert [run(3, FULL_DISK), run(3)] == [["3", "0"], ["3", "0"]]
