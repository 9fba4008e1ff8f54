"""The cost of pmqr with learned errors: a default fit, a tipping table, and more subjects."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ordqr
from benchmarks.calibration.dropout import FORMULA
from benchmarks.common import report, shared_data
from benchmarks.dropout_designs import Trial

RUN: dict[str, Any] = {"seed": 0, "n_jobs": 1, "progress": False}


def cost(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the processor time of `work`, and its output."""
    start = time.process_time()
    output = work()
    return time.process_time() - start, output


def ratios(data: pd.DataFrame) -> pd.DataFrame:
    """Time a default fit and a tipping table beside what each is compared with."""
    data = data.set_axis(data.columns.str.replace(".", "_"), axis=1)
    formula = "bdi_2m + bdi_4m + bdi_6m + bdi_8m ~ treatment + bdi_pre"
    ours = ordqr.pmqr(formula, data, errors="learned")
    shared = ordqr.bqr(FORMULA, ordqr.datasets.load_trial(), time="week", dropout="~ treatment")
    ours.fit(reps=5, **RUN)
    shared.fit(draws=500, chains=1, **RUN)
    fit, res = cost(partial(ours.fit, **RUN))
    table = cost(partial(res.sensitivity, shift=range(7), only={"treatment": "BtheB"}))[0]
    theirs = cost(partial(shared.fit, **RUN))[0]
    rows = [
        ("a default fit", fit, "a default shared-parameter fit of `load_trial()`", theirs),
        ("a tipping table of 7 values", table, "7 default fits", 7 * fit),
    ]
    found = pd.DataFrame(rows, columns=["work", "seconds", "against", "its seconds"])
    return found.assign(ratio=found.seconds / found["its seconds"])


def scaling() -> pd.DataFrame:
    """Time a fit with 20 replicates, and find its peak memory, as the subjects grow."""
    rows = []
    for n in (500, 5000, 50_000):
        data = Trial("gamma", 4).draw(n, np.random.default_rng(0))[0]
        model = ordqr.pmqr("y1 + y2 + y3 + y4 ~ arm + x", data, errors="learned")
        tracemalloc.start()
        model.fit(reps=2, **RUN)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        seconds = cost(partial(model.fit, reps=20, **RUN))[0]
        rows.append((f"{n:,}", seconds, 1e3 * seconds / n, peak / 1e6, peak / 1e3 / n))
    columns = ["subjects", "seconds", "ms a subject", "peak MB", "kB a subject"]
    return pd.DataFrame(rows, columns=columns)


def main() -> None:
    """Run the benchmark and write its tables."""
    if (data := shared_data("beat_the_blues.csv")) is None:
        return
    report(
        "growth",
        "Pattern mixture with learned errors",
        "Times are processor time (`time.process_time`) on one core, after "
        "compilation. The data are Beat the Blues (Proudfoot et al., 2003): 97 subjects and four "
        "visits. A default fit has 500 bootstrap replicates.",
        ratios(data),
        "Simulated trials with four visits, 35% dropout and 20 replicates:",
        scaling(),
    )


if __name__ == "__main__":
    main()
