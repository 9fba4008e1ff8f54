"""The ordinal model's speed: against the published sampler, and bootstrapped."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ordqr
from benchmarks.common import cpu, least_seconds, report, shared_data


def least_ess(res: Any) -> float:
    """Return the least bulk ESS of the coefficients and the free cutpoints."""
    return res.diagnostics.ess_bulk.drop("sigma", errors="ignore").min()


def against_gibbs(data: pd.DataFrame) -> pd.DataFrame:
    """Time a default fit and a long run of the compiled Gibbs sampler."""
    terms = " + ".join(data.columns[1:]).replace("fam_income", "np.sqrt(fam_income)")
    model = ordqr.oqr(f"dep_edu_level ~ {terms}", data)
    model.fit(seed=0)
    model.fit("gibbs", draws=10, warmup=0, seed=0)
    runs = (
        cpu(partial(model.fit, seed=0, n_jobs=1)),
        cpu(partial(model.fit, "gibbs", draws=5000, seed=0, n_jobs=1)),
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
    parts: list[Any] = []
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
    parts += [
        f"On 300 simulated rows, 100 bootstrap replicates cost {bootstrap / fit:.1f} default fits.",
    ]
    report("speed", "`oqr`", *parts)


if __name__ == "__main__":
    main()
