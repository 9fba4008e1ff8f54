"""Predictions with their uncertainty, as tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ordqr._typing import Array
from ordqr.design import checks
from ordqr.inference.uncertainty import Estimates, Uncertainty

if TYPE_CHECKING:
    from ordqr.results.process import QuantileProcessResults


def _table(found: Estimates, index: pd.Index, alpha: float, probability: bool) -> pd.DataFrame:
    ends = found.interval(checks.significance(alpha), probability)
    names = ["predicted", "se", "ci_lower", "ci_upper"]
    return pd.DataFrame(np.column_stack([found.values, found.se, *ends]), index, names)


@dataclass(frozen=True, eq=False)
class Prediction:
    """Linear combinations X·β + offset, with intervals of the same kind as the coefficients'.

    The intervals are for the quantile itself, not for a new observation. `df` holds the degrees
    of freedom of t intervals, for all rows or for each, and is None for normal ones. `sample`
    holds draws of β, if the intervals are percentiles. `variance` is a further one for each row,
    such as that of a group's effects.
    """

    X: Array
    index: pd.Index
    params: Array
    cov: Array
    df: Array | float | None = None
    sample: Array | None = None
    offset: Array | float = 0.0
    variance: Array | float = 0.0

    @cached_property
    def _estimates(self) -> Estimates:
        deviations = None if self.sample is None else self.sample - self.params
        uncertainty = Uncertainty(self.cov, np.inf if self.df is None else self.df, deviations)
        return Estimates(self.X @ self.params + self.offset, self.X, uncertainty, self.variance)

    @property
    def predicted(self) -> pd.Series:
        """The estimates."""
        return pd.Series(self._estimates.values, self.index, name="predicted", copy=True)

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(self._estimates.se, self.index, name="se", copy=True)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each being zero, from its ratio to `se`."""
        return pd.Series(self._estimates.pvalues, self.index, name="p_value")

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``."""
        return _table(self._estimates, self.index, alpha, False)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower and upper ends of 1 − `alpha` intervals, as columns 0 and 1."""
        return self.summary_frame(alpha).iloc[:, 2:4].set_axis([0, 1], axis=1)


@dataclass(frozen=True, eq=False)
class NonlinearPrediction:
    """Predicted probabilities, or quantiles that are not linear in the coefficients.

    Attributes
    ----------
    predicted, se : Series or DataFrame
        The estimates and their standard errors. Probabilities have a column for each category,
        and intervals that are symmetric in the log odds.
    """

    predicted: Any
    se: Any
    _df: float

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, by row and any category."""
        values, se = self.predicted.to_numpy().ravel(), self.se.to_numpy().ravel()
        index, is_table = self.predicted.index, self.predicted.ndim == 2
        if is_table:
            rows, levels = index.repeat(self.predicted.shape[1]), self.predicted.columns
            outer = [rows.get_level_values(k) for k in range(rows.nlevels)]
            inner = levels[np.tile(np.arange(len(levels)), len(index))]
            index = pd.MultiIndex.from_arrays([*outer, inner])
        return _table(Estimates.of_errors(values, se, self._df), index, alpha, is_table)

    conf_int = Prediction.conf_int


@dataclass(frozen=True, eq=False)
class ProcessPrediction:
    """Predictions at several quantiles. ``prediction[0.25]`` is that of one fit."""

    _process: "QuantileProcessResults"
    _parts: Sequence[Any]

    def __getitem__(self, q: float) -> Any:
        return self._parts[self._process.q.index(self._process[q].q)]

    @property
    def predicted(self) -> pd.DataFrame:
        """The estimates, with a column for each quantile."""
        return self._process._gather([part.predicted for part in self._parts])

    @property
    def se(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._process._gather([part.se for part in self._parts])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals as columns 0 and 1, indexed by quantile and row."""
        return self._process._gather([part.conf_int(alpha) for part in self._parts], axis=0)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, by quantile and row."""
        return self._process._gather([part.summary_frame(alpha) for part in self._parts], axis=0)
