"""Rubin's rules for estimates from several imputed data sets."""

from typing import NamedTuple

import numpy as np

from ordqr._typing import Array


class Combined(NamedTuple):
    """Pooled estimates, with the fraction of missing information and relative variance increase."""

    values: Array
    se: Array
    df: Array
    fmi: Array
    riv: Array


def rubin(values: Array, variances: Array, complete_df: Array) -> Combined:
    """Pool estimates (imputation, quantity), with Barnard and Rubin's (1999) degrees of freedom."""
    m, within = len(values), variances.mean(axis=0)
    added = (1 + 1 / m) * values.var(axis=0, ddof=1)
    total = within + added
    share = added / np.where(total > 0, total, 1.0)
    observed = (1 - 2 / (complete_df + 3)) * complete_df * (1 - share)
    with np.errstate(divide="ignore"):
        df = 1 / (share**2 / (m - 1) + 1 / observed)
        riv = share / (1 - share)
    fmi = share + (1 - share) * 2 / (df + 3)
    return Combined(values.mean(axis=0), np.sqrt(total), df, fmi, riv)
