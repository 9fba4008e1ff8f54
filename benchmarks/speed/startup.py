"""The README's example as a whole process, against importing statsmodels' formula interface."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, report, timed

BASELINE = "import statsmodels.formula.api"
EXAMPLE = """
import ordqr
data = ordqr.datasets.load_engel()
res = ordqr.bqr("foodexp ~ income", data, q=0.25).fit()
print(res.summary()); res.plot_diagnostics()
"""


def seconds(code: str, cache: str) -> float:
    """Time a fresh interpreter that keeps numba's cache in the folder `cache`."""
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "MPLBACKEND": "Agg"}
    command = [sys.executable, "-c", code]
    options = {"env": environment, "cwd": ROOT, "check": True, "capture_output": True}
    return timed(partial(subprocess.run, command, **options), 1)[0]


def main() -> None:
    """Run the benchmark."""
    runs = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            runs.append([seconds(code, cache) for code in (BASELINE, EXAMPLE, EXAMPLE)])
    baseline, cold, warm = np.median(runs, axis=0)
    rows = [["warm", warm, warm / baseline], ["cold", cold, cold / baseline]]
    report(
        "speed_startup",
        "Start-up",
        f"The README's example as a whole process, against `{BASELINE}` ({baseline:.2f} s); "
        "medians of five.",
        pd.DataFrame(rows, columns=["numba's cache", "seconds", "ratio"]),
    )


if __name__ == "__main__":
    main()
