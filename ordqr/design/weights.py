"""Sampling weights and counts, read from the user's arguments."""

from typing import Any

import numpy as np
import pandas as pd

from ordqr._typing import Array
from ordqr.design import checks
from ordqr.design.frame import as_numbers, column_or_values
from ordqr.design.messages import counted


def read_weights(frame: pd.DataFrame, values: Any) -> Array | None:
    """Return `weights` for every row of `frame`, with NaN where one is missing."""
    if values is None:
        return None
    weights = as_numbers(column_or_values(frame, values, "weights"), "weights")
    checks.weights(weights)
    return weights


def read_counts(frame: pd.DataFrame, values: Any) -> Array | None:
    """Return `freq_weights` for every row of `frame`, with NaN where one is missing."""
    if values is None:
        return None
    counts = as_numbers(column_or_values(frame, values, "freq_weights"), "freq_weights")
    whole = np.round(counts)
    with np.errstate(invalid="ignore"):
        bad = (whole < 0) | np.isinf(whole) | (np.abs(counts - whole) > 1e-9 * (1 + whole))
    if bad.any():
        raise ValueError(
            "freq_weights must be counts, 0 or more, but are not in "
            f"{counted(int(bad.sum()), 'row')}, such as {counts[bad][0]:g}. "
            "For sampling weights use weights=."
        )
    return whole
