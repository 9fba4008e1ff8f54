"""How often the mixed model's 95% intervals for slopes cover the truth."""

import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

import ordqr
from benchmarks.common import report, simulate

RUN: dict[str, Any] = {"chains": 1, "draws": 1000, "warmup": 75, "n_jobs": 1, "progress": False}
# Groups, rows in each, whether the slope of x is random, and the errors.
SETTINGS = [
    (20, 5, True, "normal"),
    (40, 5, True, "log-normal"),
    (30, 10, False, "normal"),
    (60, 4, False, "heteroscedastic"),
    (20, 20, False, "heteroscedastic"),
]


def covered(setting: tuple[int, int, bool, str], q: float, rng: np.random.Generator) -> list[float]:
    """Return whether the robust and the posterior intervals cover each slope, and two errors."""
    count, size, random_slope, errors = setting
    groups = np.repeat(np.arange(count), size)
    x, noise = rng.random(len(groups)), rng.standard_normal(len(groups))
    X = np.column_stack([np.ones(len(x)), x, groups % 2])
    Z = X[:, : 1 + random_slope]
    quantile = np.exp(norm.ppf(q)) if errors == "log-normal" else norm.ppf(q)
    widening = float(errors == "heteroscedastic")
    noise = np.exp(noise) if errors == "log-normal" else noise * (1 + widening * x)
    y = X @ [1, 5, 1] + (Z * rng.standard_normal((count, Z.shape[1]))[groups]).sum(axis=1) + noise
    truth = np.array([1 + quantile, 5 + widening * quantile, 1])
    res = ordqr.MixedBayesQuantReg(y, X, q, groups=groups, exog_re=Z).fit(seed=rng, **RUN)
    intervals = res.conf_int().to_numpy().T, np.quantile(res.draws["coef"][0], [0.025, 0.975], 0)
    hits = [((low <= truth) & (truth <= high))[1:] for low, high in intervals]
    return [*(100.0 * np.concatenate(hits)), *(res.params - truth)[:2]]


def main(reps: int = 500) -> None:
    """Run the study and write its table."""
    rows = []
    for setting in SETTINGS:
        count, size, random_slope, errors = setting
        for q in (0.1, 0.5):
            means = np.mean(simulate(partial(covered, setting, q), reps), axis=0)
            effects = "1 + x" if random_slope else "1"
            rows.append([f"{count} × {size}", effects, errors, q, *means.round(2) + 0.0])
    names = ["groups × rows", "random", "errors", "q", "robust: x", "robust: arm"]
    names += ["posterior: x", "posterior: arm", "intercept bias", "x bias"]
    report(
        "study_mixed_coverage",
        "Mixed model: coverage of 95% intervals",
        f"Percent of {reps} simulated data sets (Monte Carlo error "
        f"{100 * (0.95 * 0.05 / reps) ** 0.5:.1f}) in which the interval covers the slope of x, "
        "which varies within groups, and of arm, which does not. Effects and normal errors have "
        "SD 1; heteroscedastic errors have SD 1 + x. Each fit is one chain of 1,000 draws.",
        pd.DataFrame(rows, columns=names),
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
