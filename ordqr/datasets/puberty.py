"""Simulated data on early puberty, in the shape of the study of Grabski et al. (2019)."""

import numpy as np
import pandas as pd

from ordqr.datasets.files import read_data

STAGES = ["none", "barely", "definite"]


def simulate_puberty(
    children: int = 1500, *, seed: int | np.random.Generator | None = None
) -> pd.DataFrame:
    """Simulate the stage of puberty of nine-year-old girls. No real child's data goes in.

    Parameters
    ----------
    children : int
        The number of rows.
    seed : int or Generator, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        As `load_puberty`, which holds the result for ``seed=0``.

    Notes
    -----
    The predictors are normal z-scores with correlation −0.2. The stage cuts

        0.15 + 0.48·bmi − 0.08·income + 0.8·N(0, 1)

    at 0 and 1. So on the default scale the slopes are 0.48 and −0.08 at every quantile.
    """
    rng = np.random.default_rng(seed)
    bmi, other, error = rng.standard_normal((3, children))
    bmi, income = bmi.round(2), (np.sqrt(0.96) * other - 0.2 * bmi).round(2)
    stage = np.digitize(0.15 + 0.48 * bmi - 0.08 * income + 0.8 * error, [0, 1])
    puberty = pd.Categorical.from_codes(stage, STAGES, ordered=True)
    return pd.DataFrame({"puberty": puberty, "bmi": bmi, "income": income})


def load_puberty() -> pd.DataFrame:
    """Load simulated data on the stage of puberty of 1,500 nine-year-old girls.

    It stands in for the restricted data of Grabski, De Vito and Engelhardt (2019), and says
    nothing about real children. `simulate_puberty` gives the true model.

    Returns
    -------
    DataFrame
        ``puberty``, an ordered Categorical (none, barely, definite), and z-scores of the child's
        ``bmi`` and the household's ``income``.
    """
    return read_data("puberty.csv").astype({"puberty": pd.CategoricalDtype(STAGES, ordered=True)})
