"""Run every benchmark of one kind, one at a time: ``python -m benchmarks speed`` or ``studies``."""

import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    if sys.argv[1:] not in (["speed"], ["studies"]):
        sys.exit(__doc__)
    failed = []
    for path in sorted((Path(__file__).parent / sys.argv[1]).glob("[!_]*.py")):
        print(f"== {path.stem}", flush=True)
        if subprocess.run(
            [sys.executable, "-m", f"benchmarks.{sys.argv[1]}.{path.stem}"]
        ).returncode:
            failed.append(path.stem)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
