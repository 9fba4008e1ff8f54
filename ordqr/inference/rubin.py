"""Rubin's rules for estimates from several imputed data sets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ordqr._typing import Array
from ordqr.inference.uncertainty import Estimates, Uncertainty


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


class PooledUncertainty(Uncertainty):
    """That of the mean of the same estimates from several imputations.

    A combination is formed in each imputation, and then pooled. `df` is the user's figure for the
    complete data; by default each estimate's own is used, and `residual_df` if that is infinite.
    """

    uses_t = True
    deviations = None

    def __init__(self, parts: Sequence[Estimates], df: float | None, residual_df: float) -> None:
        self.parts, self.given_df, self.residual_df = parts, df, residual_df

    @property
    def size(self) -> int:
        """The number of estimates."""
        return len(self.parts[0])

    def pooled(self, loadings: Any) -> Combined:
        """Return Rubin's rules for each combination."""
        parts = [part.combine(loadings) for part in self.parts]
        df = np.mean([np.where(np.isinf(p.df), self.residual_df, p.df) for p in parts], axis=0)
        values, se = np.array([p.values for p in parts]), np.array([p.se for p in parts])
        return rubin(
            values, se**2, df if self.given_df is None else np.full(len(df), self.given_df)
        )

    def variances(self, loadings: Any) -> Array:
        """Return the total variance of each combination."""
        return self.pooled(loadings).se ** 2

    def each_df(self, loadings: Any) -> Array:
        """Return Barnard and Rubin's degrees of freedom."""
        return self.pooled(loadings).df


def pool_estimates(parts: Sequence[Estimates], df: float | None, residual_df: float) -> Estimates:
    """Return the mean of the same estimates from several imputations."""
    mean = np.mean([part.values for part in parts], axis=0)
    return Estimates.of_parameters(mean, PooledUncertainty(parts, df, residual_df))
