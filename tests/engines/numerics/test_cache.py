"""Compiled code follows the sources, and a cache that fails only costs time."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ordqr

CALLEE = "from ordqr.engines.numerics.jit import kernel\n@kernel\ndef inner(): return {}\n"
CALLER = "from ordqr.engines.callee import inner, kernel\n@kernel\ndef outer(): return inner()\n"
RUN = "from ordqr.engines.caller import outer as f; print(f(), len(f._outer.stats.cache_hits))"
FULL_DISK = (
    "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN);"
    "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100));"
)
SHARED = """
from ordqr.engines.numerics.jit import kernel
def generic(record): ...
@kernel
def shared(record): return generic(record)
"""
FAMILY = """
from collections import namedtuple
from ordqr.engines.numerics.jit import implements, kernel
from ordqr.engines.shared import generic, shared
Record = namedtuple("Record", "x")
@implements(generic, Record)
@kernel
def chosen(record): return record.x + {}
"""
RUN_FAMILY = (
    "from ordqr.engines.family import Record, shared as f;"
    "print(f(Record(0)), len(f._outer.stats.cache_hits))"
)


@pytest.fixture
def engines(tmp_path):
    source, engines = Path(ordqr.__file__).parent, tmp_path / "ordqr" / "engines"
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(source / "engines" / "numerics", engines / "numerics", ignore=skipped)
    (tmp_path / "ordqr" / "__init__.py").touch()
    return engines


def output(script, folder):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-B", "-c", script]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).split()


def test_a_kernel_follows_its_callee_through_upgrades_and_broken_caches(tmp_path, engines):
    (engines / "caller.py").write_text(CALLER)

    def run(value, before=""):
        (engines / "callee.py").write_text(CALLEE.format(value))
        return output(before + RUN, tmp_path)

    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
    for path in (tmp_path / "cache").rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:200])
    assert run(2) == ["2", "0"]
    if sys.platform != "win32":
        assert [run(3, FULL_DISK), run(3)] == [["3", "0"], ["3", "0"]]


def test_a_shared_kernel_follows_the_family_that_it_runs_and_no_other(tmp_path, engines):
    (engines / "shared.py").write_text(SHARED)

    def run(value, other):
        (engines / "family.py").write_text(FAMILY.format(value))
        (engines / "other.py").write_text(FAMILY.format(other))
        return output(RUN_FAMILY, tmp_path)

    assert [run(1, 1), run(1, 2), run(2, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]


def test_a_seed_gives_the_same_bits_whether_kernels_are_compiled_or_loaded(tmp_path):
    script = (
        "import ordqr; data = ordqr.datasets.simulate_trial(40, seed=0);"
        "res = ordqr.qrem('score ~ week + (1 | id)', data).fit().bootstrap(4, 0, 1);"
        "print(res.replicates.to_numpy().tobytes().hex())"
    )
    assert output(script, tmp_path) == output(script, tmp_path)
