"""How often the mixed ordinal model's 95% intervals for slopes cover the truth."""

import sys
from functools import partial

import numpy as np
import pandas as pd

import ordqr
from benchmarks.common import report, simulate
from benchmarks.studies.mixed_ordinal import RUN

# Groups, rows in each, and whether the slope of x is random.
SETTINGS = [(60, 4, False), (25, 10, False), (50, 5, True)]
SLOPES, CUTPOINTS = np.array([1.5, 1.0]), (0.0, 1.2, 2.5)


def covered(setting: tuple[int, int, bool], q: float, rng: np.random.Generator) -> np.ndarray:
    """Return whether the robust and the posterior intervals cover each slope, and its error."""
    count, size, random_slope = setting
    groups = np.repeat(np.arange(count), size)
    X = np.column_stack([np.ones(groups.size), rng.random(groups.size), groups % 2])
    Z = X[:, : 1 + random_slope]
    effects = (Z * rng.standard_normal((count, Z.shape[1]))[groups]).sum(axis=1)
    y = np.digitize(X[:, 1:] @ SLOPES + effects + rng.standard_normal(groups.size), CUTPOINTS)
    model = ordqr.MixedOrdinalQuantReg(y, X, q, groups=groups, exog_re=Z, scale=CUTPOINTS[::2])
    res = model.fit(seed=rng, **RUN)
    intervals = res.conf_int().to_numpy().T, np.quantile(res.draws["coef"][0], [0.025, 0.975], 0)
    hits = [100.0 * ((low[1:] <= SLOPES) & (high[1:] >= SLOPES)) for low, high in intervals]
    return np.concatenate([*hits, res.params[1:] / SLOPES - 1])


def main(reps: int = 250) -> None:
    """Run the study and write its table."""
    rows = []
    for number, setting in enumerate(SETTINGS):
        for q in (0.25, 0.5):
            means = np.mean(simulate(partial(covered, setting, q), reps, seed=number), axis=0)
            effects = "1 + x" if setting[2] else "1"
            rows.append([f"{setting[0]} × {setting[1]}", effects, q, *means.round(2)])
    kinds = ("robust", "posterior", "relative bias")
    names = [f"{kind}: {slope}" for kind in kinds for slope in ("x", "arm")]
    report(
        "study_mixed_ordinal_coverage",
        "Mixed ordinal model: coverage of 95% intervals",
        f"Percent of {reps} simulated data sets (Monte Carlo error "
        f"{100 * (0.95 * 0.05 / reps) ** 0.5:.1f}) in which the interval covers the slope of x, "
        "which varies within groups, and of arm, which does not. There are four categories, and "
        "the effects and errors are standard normal. Each fit is one chain of 800 draws.",
        pd.DataFrame(rows, columns=["groups × rows", "random", "q", *names]),
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
