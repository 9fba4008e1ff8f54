"""The ordinal model's speed: against the published sampler, with the rows, and bootstrapped."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ordqr
from benchmarks.common import least_seconds, report, shared_data


def least_ess(res: Any) -> float:
    """Return the least bulk ESS of the coefficients and the free cutpoints."""
    return res.diagnostics.ess_bulk.drop("sigma", errors="ignore").min()


def processor_time(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the processor seconds and the output of one call."""
    began = time.process_time()
    output = work()
    return time.process_time() - began, output


def cost(work: Callable[[], Any]) -> tuple[float, float, Any]:
    """Return the processor seconds, the peak megabytes and the output of one call."""
    tracemalloc.start()
    seconds, output = processor_time(work)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6, output


def against_gibbs(data: pd.DataFrame) -> pd.DataFrame:
    """Time a default fit and a long run of the compiled Gibbs sampler."""
    terms = " + ".join(data.columns[1:]).replace("fam_income", "np.sqrt(fam_income)")
    model = ordqr.oqr(f"dep_edu_level ~ {terms}", data)
    model.fit(seed=0)
    model.fit("gibbs", draws=10, warmup=0, seed=0)
    runs = (
        processor_time(partial(model.fit, seed=0, n_jobs=1)),
        processor_time(partial(model.fit, "gibbs", draws=5000, seed=0, n_jobs=1)),
    )
    rows = []
    for scale in ("span", "unit"):
        ours, theirs = (least_ess(res.rescale(scale)) / seconds for seconds, res in runs)
        rows.append([scale, runs[0][0], ours, theirs, ours / theirs])
    return pd.DataFrame(rows, columns=["scale", "seconds", "ESS/s", "gibbs ESS/s", "ratio"])


def simulated(rows: int) -> Any:
    """Return a model of four categories and five slopes, in which no two rows are equal."""
    rng = np.random.default_rng(0)
    X = np.insert(rng.standard_normal((rows, 5)), 0, 1, axis=1)
    y = np.digitize(X[:, 1:] @ np.linspace(-1, 1, 5) + rng.standard_normal(rows), [-1, 0, 1])
    return ordqr.OrdinalQuantReg(y, X)


def main() -> None:
    """Run the comparisons and write their tables."""
    warnings.simplefilter("ignore", ordqr.ConvergenceWarning)
    parts: list[Any] = ["Times are processor seconds, on one core."]
    if (data := shared_data("education.csv")) is not None:
        text = (
            "A whole default `fit()` on the NLSY79 education data (3,923 rows, 12 coefficients), "
            "against our compiled `method='gibbs'` run for 4 × 5,000 draws. ESS is the least over "
            "coefficients and cutpoints; the Gibbs sampler's is too small to be more than rough."
        )
        parts += [text, against_gibbs(data)]

    small = simulated(300)
    res = small.fit(seed=0)
    fit = least_seconds(partial(small.fit, seed=0, n_jobs=1))
    bootstrap = least_seconds(partial(res.bootstrap, 100, seed=0, n_jobs=1), 2)
    sizes = (10**3, 10**4, 10**5)
    rows = [[f"{n:,}", *cost(partial(simulated(n).fit, seed=0, n_jobs=1))[:2]] for n in sizes]
    parts += [
        f"On 300 simulated rows, 100 bootstrap replicates cost {bootstrap / fit:.1f} default fits.",
        "A default fit to simulated data with five slopes:",
        pd.DataFrame(rows, columns=["rows", "seconds", "peak MB"]),
    ]
    report("speed", "`oqr`", *parts)


if __name__ == "__main__":
    main()
