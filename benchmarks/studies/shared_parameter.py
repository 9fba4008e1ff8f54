"""The bias of the mixed and shared-parameter models under three kinds of dropout."""

import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import ordqr
from benchmarks.common import report, simulate
from ordqr.datasets.trial import simulate_trial

FORMULA = "score ~ baseline + treatment * week + (1 + week | id)"
TRUTH = pd.Series({"week": -0.5, "treatment:week": -0.5})
MODELS = {"mixed": {}, "shared": {"time": "week", "dropout": "~ treatment"}}
RUN: dict[str, Any] = {"chains": 1, "draws": 2500, "warmup": 120, "n_jobs": 1, "progress": False}
SETTINGS = [("random slope", 0.5), ("random slope", 0.25), ("chance", 0.5), ("last score", 0.5)]


def trial(cause: str, rng: np.random.Generator) -> pd.DataFrame:
    """Simulate a trial in which dropout depends on `cause`."""
    if cause != "last score":
        return simulate_trial(selection=1.5 * (cause == "random slope"), seed=rng)
    data = simulate_trial(dropout=False, seed=rng)
    last = (data.score - 0.9 * data.baseline).groupby(data.id).shift()
    leaves = pd.Series(rng.random(len(data)) < expit(-2 + 0.25 * last))
    return data[~leaves.groupby(data.id).cummax()]


def errors(cause: str, q: float, rng: np.random.Generator) -> pd.DataFrame:
    """Fit both models to one trial; return each slope's error, and whether it is covered."""
    data, parts = trial(cause, rng), {}
    for name, keywords in MODELS.items():
        res = ordqr.bqr(FORMULA, data, q, **keywords).fit(seed=rng, **RUN)
        low, high = res.conf_int().loc[TRUTH.index].to_numpy().T
        error = res.params[TRUTH.index] - TRUTH
        parts[name] = pd.DataFrame({"error": error, "covered": TRUTH.between(low, high)})
    return pd.concat(parts, names=["model", "coefficient"])


def main(reps: int = 120) -> None:
    """Run the study and write its table."""
    tables = {}
    for cause, q in SETTINGS:
        cells = pd.concat(simulate(partial(errors, cause, q), reps)).groupby(
            ["coefficient", "model"]
        )
        columns = {"bias": cells.error.mean(), "its MC error": cells.error.sem()}
        columns |= {"SD": cells.error.std(), "coverage, %": 100 * cells.covered.mean()}
        tables[cause, q] = pd.DataFrame(columns).round(3)
    report(
        "study_shared_parameter",
        "Shared-parameter model: bias and coverage",
        f"{reps} simulated trials of 240 subjects and four visits (`simulate_trial`), in which "
        "both slopes are −0.5. Dropout by chance or by the last score is missing at random; the "
        "second is not of the shared-parameter form. Each fit is one chain of 2,500 draws, with "
        "robust 95% intervals.",
        pd.concat(tables, names=["dropout depends on", "q"]).reset_index(),
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
