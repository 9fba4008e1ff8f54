"""Average marginal effects on the probabilities of ordered categories."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from ordqr._typing import Array
from ordqr.design.frame import is_factor
from ordqr.design.record import Design
from ordqr.exceptions import Note, warn
from ordqr.inference.ordinal_categories import Setting
from ordqr.results.base import interval_labels
from ordqr.results.prediction import critical_value
from ordqr.results.summary import QuantileSummary, frame_table

# Maps a predictor's name and a value of it for each fitted row to the rows that result.
Setter = Callable[[str, pd.Series], Setting]
# A label, the rows at a lower and a higher value, and how far apart those count as being.
Contrast = tuple[str, Setting, Setting, Array | float]


def _derivative(name: str, column: pd.Series, setter: Setter) -> Iterator[Contrast]:
    """Yield a central difference, kept within the observed range, where a spline is defined."""

    def difference(step: float) -> Contrast:
        low, high = ((column + s).clip(column.min(), column.max()) for s in (-step, step))
        return name, setter(name, low), setter(name, high), (high - low).fillna(1.0).to_numpy()

    step = 1e-5 * np.nanmedian(np.abs(column - column.mean())) or 1e-5 * column.std()
    fine, coarse = difference(step), difference(1000 * step)
    slopes = [np.abs((b.X - a.X).T / width).mean(axis=1) for _, a, b, width in (fine, coarse)]
    if np.allclose(slopes[0], slopes[1], rtol=0.5, atol=0):
        yield fine
    else:
        text = (
            f"{name!r} has no marginal effect, since its terms jump or rise vertically, as a "
            "threshold or a square root at zero does. Put the transformed column in the data."
        )
        warn([Note(text)])


def contrasts(design: Design, setter: Setter, dummy: bool) -> Iterator[Contrast]:
    """Yield a derivative for each numeric predictor, and a change for each level of a factor."""
    terms = design.fixed.terms
    for name in design.predictors:
        column = design.column(name).reset_index(drop=True) if terms is None else terms.rows[name]
        levels = column.drop_duplicates().dropna().sort_values()
        named_factor = terms is not None and name in terms.factors
        categorical = named_factor or is_factor(column) or column.dtype.kind not in "fiu"
        if len(levels) < 2:
            continue
        if not (categorical or (dummy and len(levels) == 2)):
            yield from _derivative(name, column.astype(float), setter)
            continue
        everywhere = (column.iloc[np.full(len(column), row)] for row in levels.index)
        first = setter(name, next(everywhere))
        for level, values in zip(levels.iloc[1:], everywhere, strict=True):
            yield f"{name}[T.{level}]" if categorical else name, first, setter(name, values), 1.0


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects:
    """Average effects of each predictor on each category's probability. Every row adds to zero.

    Attributes
    ----------
    margeff, margeff_se : DataFrame
        The effects and their standard errors, with a row for each predictor and a column for
        each category.
    """

    margeff: pd.DataFrame
    margeff_se: pd.DataFrame
    _df: float | None
    _caption: str

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects with Wald tests and intervals, indexed by predictor and category."""
        effect, error = self.margeff.to_numpy().ravel(), self.margeff_se.to_numpy().ravel()
        distribution = stats.norm if self._df is None else stats.t(self._df)
        statistic = effect / np.where(error > 0, error, np.nan)
        reach = critical_value(alpha, self._df) * error
        columns = {
            "effect": effect,
            "std_err": error,
            "statistic": statistic,
            "p_value": 2 * distribution.sf(np.abs(statistic)),
            "ci_lower": effect - reach,
            "ci_upper": effect + reach,
        }
        return pd.DataFrame(columns, pd.MultiIndex.from_product(self.margeff.axes))

    def summary(self, alpha: float = 0.05) -> QuantileSummary:
        """Return the table for printing."""
        table, statistic = self.summary_frame(alpha), "z" if self._df is None else "t"
        table.columns = [
            "effect",
            "std err",
            statistic,
            f"P>|{statistic}|",
            *interval_labels(alpha),
        ]
        title = "Average marginal effects on the probability of each category"
        return QuantileSummary([frame_table(table, title)], [self._caption])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
