"""Time and peak memory of every model at its usual size and at ten times that."""

import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import ordqr
from benchmarks.common import report, timed
from benchmarks.speed.bqr import simulated
from ordqr.datasets import simulate_puberty, simulate_trial

SLOPES = "~ treatment * week + (1 + week | id)"


def _plain(entry: Callable[..., Any], n: int, p: int) -> Callable[[int], Any]:
    return lambda times: entry(*simulated(n * times, p))


def _trial(entry: Callable[..., Any], formula: str, **keywords: Any) -> Callable[[int], Any]:
    return lambda times: entry(formula, simulate_trial(240 * times, seed=0), **keywords)


MODELS = [
    _plain(ordqr.bqr, 2000, 5),
    _plain(ordqr.qrem, 10_000, 5),
    lambda times: ordqr.oqr("puberty ~ bmi + income", simulate_puberty(1500 * times, seed=0)),
    _trial(ordqr.bqr, f"score {SLOPES}"),
    _trial(ordqr.oqr, "rating ~ treatment * week + (1 | id)"),
    _trial(ordqr.qrem, f"score {SLOPES}"),
    _plain(ordqr.ptqr, 200, 2),
    _trial(ordqr.pmqr, "score ~ treatment + baseline", groups="id", time="week"),
    _trial(ordqr.bqr, f"score {SLOPES}", time="week", dropout="~ treatment"),
]


def measure(model: Any) -> tuple[float, float]:
    """Return the seconds and the peak megabytes that a default fit takes."""
    seed = {} if type(model) is ordqr.EMQuantReg else {"seed": 0}
    tracemalloc.start()
    once = timed(lambda: model.fit(**seed), 1)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return timed(lambda: model.fit(**seed), 5 if once < 1 else 1)[0], peak / 1e6


def main() -> None:
    """Run the benchmark."""
    warnings.simplefilter("ignore")
    rows = []
    for make in MODELS:
        usual, large = make(1), make(10)
        measure(usual)
        first = np.array(measure(usual))
        growth = measure(large) / first
        sizes = len(usual.endog), len(large.endog) / len(usual.endog)
        rows.append([f"`{type(usual).__name__}`", f"{sizes[0]:,}", *first, sizes[1], *growth])
    columns = ["model", "rows", "seconds", "peak MB", "rows ×", "time ×", "memory ×"]
    report(
        "growth",
        "Growth with the rows",
        "A warm default `fit()` on simulated data of a usual size, and the factors by which it "
        "grows at ten times that. Memory is the peak that tracemalloc sees during the fit. The "
        "mixed EM fit is without its bootstrap.",
        pd.DataFrame(rows, columns=columns),
    )


if __name__ == "__main__":
    main()
