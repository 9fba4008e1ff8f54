"""A simulated longitudinal trial with informative dropout."""

import numpy as np
import pandas as pd
from scipy.special import expit

from ordqr.datasets.files import read_data

WEEKS = np.array([2, 4, 6, 8])
RATINGS = ["none", "mild", "moderate", "severe"]


def simulate_trial(
    subjects: int = 240,
    *,
    selection: float = 1.5,
    dropout: bool = True,
    seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate a two-arm trial of a treatment that lowers a symptom score.

    Parameters
    ----------
    subjects : int
        Half of them are treated.
    selection : float
        The change in the log odds of dropping out for one SD of a subject's random slope. At 0
        the dropout is ignorable.
    dropout : bool
        If False, every subject attends every visit. The same seed gives the same responses.
    seed : int or Generator, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        As `load_trial`, which holds the result for ``seed=0``.

    Notes
    -----
    With independent normal a (SD 3), b (SD 0.8) and e (SD 3), a subject's course is

        level = 4 + 0.9·baseline − (0.5 + 0.5·treatment)·week + a + b·week.

    The score is level + e. The rating cuts level + e′ at 22, 30 and 38, where e′ is a second
    error of SD 3. Everyone attends week 2, and then leaves for good before each later visit with
    log odds −1.5 − 0.8·treatment + selection·b/0.8.
    """
    rng = np.random.default_rng(seed)
    shape = (subjects, len(WEEKS))
    treatment = rng.permutation(np.arange(subjects) % 2)[:, None]
    baseline = rng.normal(36, 5, (subjects, 1)).round(1)
    a, b = rng.standard_normal((2, subjects, 1))
    level = 4 + 0.9 * baseline + 3 * a + (0.8 * b - 0.5 - 0.5 * treatment) * WEEKS
    score, judged = level + rng.normal(0, 3, (2, *shape))
    stays = rng.random(shape) >= expit(-1.5 - 0.8 * treatment + selection * b)
    stays[:, 0] = True
    attends = np.logical_and.accumulate(stays | (not dropout), axis=1)
    subject, visit = np.nonzero(attends)
    rating = np.digitize(judged[attends], [22, 30, 38])
    return pd.DataFrame(
        {
            "id": subject + 1,
            "week": WEEKS[visit],
            "treatment": treatment[subject, 0],
            "baseline": baseline[subject, 0],
            "score": score[attends].round(1),
            "rating": pd.Categorical.from_codes(rating, RATINGS, ordered=True),
        }
    )


def load_trial() -> pd.DataFrame:
    """Load a simulated trial: 240 subjects, seen at weeks 2, 4, 6 and 8 until they drop out.

    Subjects who fare worse leave sooner. `simulate_trial` gives the true model.

    Returns
    -------
    DataFrame
        One row for each visit attended: the subject's ``id``, the ``week``, ``treatment`` (1, or
        0 for placebo), the ``baseline`` score, the symptom ``score``, and the ``rating``, an
        ordered Categorical: none, mild, moderate, severe.
    """
    return read_data("trial.csv").astype({"rating": pd.CategoricalDtype(RATINGS, ordered=True)})
