"""The shared-parameter model with and without the last response in its formula of dropout."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import ordqr
from benchmarks.common import report, simulate
from benchmarks.studies.shared_parameter import FORMULA, RUN, TRUTH, trial
from ordqr._typing import Array

FULL = "treatment + baseline + previous(score)"
# Each setting's cause of dropout, formula of dropout, trials and draws.
SETTINGS = [
    ("last score", FULL, 100, 2500),
    ("last score", "treatment", 30, 600),
    ("random slope", FULL, 60, 2500),
    ("chance", FULL, 60, 2500),
]


def outcome(cause: str, dropout: str, draws: int, rng: np.random.Generator) -> Array:
    """Return, for each slope, its error, whether it is covered, and whether the fit warned."""
    model = ordqr.bqr(FORMULA, trial(cause, rng), time="week", dropout=dropout)
    res = model.fit(seed=rng, **RUN | {"draws": draws})
    low, high = res.conf_int().loc[TRUTH.index].to_numpy().T
    warned = any("score test" in note for note in res.notes)
    return np.array([res.params[TRUTH.index] - TRUTH, TRUTH.between(low, high), [warned] * 2])


def main() -> None:
    """Run the study and write its table."""
    rows = []
    for cause, dropout, reps, draws in SETTINGS:
        task = partial(outcome, cause, dropout, draws)
        errors, covered, warned = np.array(simulate(task, reps)).swapaxes(0, 1)
        row = {"dropout depends on": cause, "dropout=": f"`{dropout}`", "trials": reps}
        for name, error, cover in zip(TRUTH.index, errors.T, covered.T, strict=True):
            row[f"{name}: bias (MCSE)"] = f"{error.mean():.3f} ({stats.sem(error):.3f})"
            row[f"{name}: SD"] = f"{error.std(ddof=1):.2f}"
            row[f"{name}: coverage, %"] = f"{100 * cover.mean():.1f}"
        rows.append(row | {"warned, %": f"{100 * warned.mean():.0f}"})
    report(
        "study_previous_score",
        "Shared-parameter model: dropout that follows the last score",
        "The simulated trials of the [shared-parameter study](study_shared_parameter.md), which "
        "has the mixed model's figures, at q = 0.5. Under “last score”, subjects react to their "
        "score less 0.9 times their baseline. “Warned” counts the score tests for omitted terms. "
        "Each fit is one chain with robust 95% intervals: 2,500 draws with all three terms, "
        "and otherwise 600. MCSE is the Monte Carlo standard error; that of a coverage near "
        "95% is 2.2 points with 100 trials, and 2.8 with 60.",
        pd.DataFrame(rows),
    )


if __name__ == "__main__":
    main()
