"""Predicted quantiles with their uncertainty."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ordqr._typing import Array
from ordqr.design import checks


def critical_value(alpha: float, df: Array | float | None) -> Any:
    """Return the half-width of a two-sided interval in standard errors: t, or normal if no df."""
    tail = checks.significance(alpha) / 2
    return stats.norm.isf(tail) if df is None else stats.t.isf(tail, df)


@dataclass(frozen=True, eq=False)
class Prediction:
    """Linear combinations X·β + offset, with intervals of the same kind as the coefficients'.

    The intervals are for the quantile itself, not for a new observation. `df` holds the degrees
    of freedom of t intervals, for all rows or for each, and is None for normal ones.
    """

    X: Array
    index: pd.Index
    params: Array
    cov: Array
    df: Array | float | None = None
    sample: Array | None = None
    offset: Array | float = 0.0

    @property
    def predicted(self) -> pd.Series:
        """The estimates."""
        return pd.Series(self.X @ self.params + self.offset, self.index, name="predicted")

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        variances = np.einsum("ij,ij->i", self.X @ self.cov, self.X)
        return pd.Series(np.sqrt(np.maximum(variances, 0)), self.index, name="se")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each being zero, from its ratio to `se`."""
        size = np.abs(self.predicted / self.se).to_numpy()
        tail = stats.norm.sf(size) if self.df is None else stats.t.sf(size, self.df)
        return pd.Series(2 * tail, self.index, name="p_value")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower and upper ends of 1 − `alpha` intervals, as columns 0 and 1."""
        reach = critical_value(alpha, self.df) * self.se.to_numpy()
        ends = self.X @ self.params + np.array([-reach, reach])
        if self.sample is not None:
            block = max(1, 2_000_000 // len(self.sample))
            for start in range(0, len(self.X), block):
                values = self.X[start : start + block] @ self.sample.T
                ends[:, start : start + block] = np.quantile(values, [alpha / 2, 1 - alpha / 2], 1)
        return pd.DataFrame((ends + self.offset).T, self.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``."""
        columns = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(columns, self.index, ["predicted", "se", "ci_lower", "ci_upper"])
