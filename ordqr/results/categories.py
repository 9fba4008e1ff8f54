"""What a fit to ordered categories offers, whatever its error distribution."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ordqr._typing import Array, IntArray
from ordqr.design import checks
from ordqr.graphics import categories as category_plots
from ordqr.notes import each_warning_once
from ordqr.results.adjusted import Target
from ordqr.results.averages import (
    Estimates,
    Evaluator,
    NonlinearPrediction,
    blocks,
    values_and_errors,
)
from ordqr.results.base import QuantileResults
from ordqr.results.plots import Layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CategoryResults(QuantileResults):
    """A fit whose response may be ordered categories. If it is not, this class changes nothing.

    A subclass supplies ``_probabilities``. With random effects, it lists this class before
    `MixedResults` among its bases.
    """

    def _probabilities(self, newdata: Any, level: str, spread: bool = True) -> Evaluator:
        """Return the evaluator of the categories' probabilities, for new rows or the fitted ones.

        It maps a slice of the rows to probabilities (row, category) and deviations
        (row, category, k), both NaN for a row that lacks a value. Without `spread` the deviations
        are not read, and k may be 0.
        """
        raise NotImplementedError

    def _excess(self, newdata: Any, level: str, spread: bool = True) -> Evaluator:
        """Return the evaluator of numbers (row, cutpoint) that are positive below the quantile."""
        probabilities = self._probabilities(newdata, level, spread)

        def evaluate(part: slice) -> tuple[Array, Array]:
            values, deviations = (each.cumsum(axis=1)[:, :-1] for each in probabilities(part))
            return self.q - values, -deviations

        return evaluate

    @property
    def levels(self) -> pd.Index:
        """The categories, from low to high."""
        if (levels := self.model.design.levels) is None:
            raise AttributeError("The response is continuous, so it has no levels.")
        return levels

    def _checked_level(self, level: str) -> str:
        checks.choice("level", level, ("group", "population", "marginal"))
        return level if self.model.design.random else "population"

    def _which(self, which: str | None, choices: tuple[str, ...]) -> str:
        """Return `which`, or the first of `choices`; a continuous response has only "latent"."""
        if self.model.design.levels is None:
            return self._target(which, "population", None).which
        return checks.choice("which", choices[0] if which is None else which, choices)

    def _codes(self, newdata: Any, level: str, count: int) -> IntArray:
        """Return the rank of each row's category at the quantile; −1 where a value is missing."""
        parts = blocks(self._excess(newdata, level, False), count)
        return np.concatenate(
            [np.where(np.isnan(e[:, 0]), -1, (e > 0).sum(axis=1)) for _, e, _ in parts]
        )

    def predict(self, newdata: Any = None, which: str | None = None, level: str = "group") -> Any:
        """Predict for each row of `newdata`, or for the fitted rows.

        Parameters
        ----------
        newdata : DataFrame, optional
            A row with a missing value gets a missing prediction.
        which : {"category", "latent", "prob"}, optional
            For an ordinal response: its q-th quantile, as an ordered Categorical, which is the
            default; that of the latent response; or a column of probabilities for each category.
            Under the asymmetric Laplace distribution, the probabilities are best near the quantile.
        level : {"group", "population", "marginal"}
            With random effects, ``"group"`` uses those of each row's group. For a new group, and
            under ``"population"``, the category and the quantile are those of a typical group,
            whose effects are zero, and the probabilities are averaged over all groups. For the
            quantile over all groups use ``"marginal"``, which needs ``errors="learned"`` or
            ``"normal"``.
        """
        which, level = (
            self._which(which, ("category", "latent", "prob")),
            self._checked_level(level),
        )
        if which == "latent":
            return super().predict(newdata, **self._level_option(level))
        index = self._rows(newdata)[1]
        if which == "prob":
            parts = blocks(self._probabilities(newdata, level, False), len(index))
            return pd.DataFrame(np.concatenate([p for _, p, _ in parts]), index, self.levels)
        codes = self._codes(newdata, level, len(index))
        return pd.Series(pd.Categorical.from_codes(codes, self.levels, ordered=True), index)

    def get_prediction(
        self, newdata: Any = None, level: str = "group", *, which: str | None = None
    ) -> Any:
        """Return predictions with standard errors; see their ``summary_frame()``.

        Parameters
        ----------
        newdata, level
            As for `predict`.
        which : {"latent", "prob"}, optional
            For an ordinal response: the latent quantile, which is the default, or the probability
            of each category, whose interval is symmetric in the log odds.
        """
        which, level = self._which(which, ("latent", "prob")), self._checked_level(level)
        if which == "latent":
            return super().get_prediction(newdata, **self._level_option(level))
        index = self._rows(newdata)[1]
        values, se = values_and_errors(self._probabilities(newdata, level), len(index))
        tables = (pd.DataFrame(each, index, self.levels) for each in (values, se))
        return NonlinearPrediction(next(tables), next(tables), self._deviation_df)

    def _evaluator(self, rows: pd.DataFrame, target: Target) -> Evaluator:
        if target.which == "prob":
            return self._probabilities(rows, target.level)
        return super()._evaluator(rows, target)

    @cached_property
    def _ranks(self) -> IntArray:
        """The rank of each fitted row's predicted category."""
        return self._codes(None, self._checked_level("group"), len(self.model.design.y))

    @cached_property
    def _residuals(self) -> Array:
        design = self.model.design
        return super()._residuals if design.levels is None else design.y - self._ranks

    def _below(self) -> Array:
        """Return each row's probability that its latent response is below the fit."""
        if self.model.design.levels is None:
            return super()._below()
        table, codes = self.predict(which="prob").to_numpy(), self.model.design.y.astype(int)
        at = np.arange(len(codes)), codes
        own, lower = table[at], (table.cumsum(axis=1) - table)[at]
        return np.clip((self.q - lower) / np.maximum(own, 1e-300), 0.0, 1.0)

    def _curve(
        self, grid: pd.DataFrame, alpha: float | None, level: str, visit: int | None
    ) -> pd.DataFrame:
        """Return the rank of the quantile's category, and the ranks that the data allow."""
        if self.model.design.levels is None:
            return super()._curve(grid, alpha, level, visit)
        excess, se = values_and_errors(self._excess(grid, level, alpha is not None), len(grid))
        columns = {"predicted": excess}
        if alpha is not None:
            ends = Estimates(excess, se, np.array(self._deviation_df)).interval(alpha)
            columns |= {"ci_lower": ends[0], "ci_upper": ends[1]}
        return pd.DataFrame({name: (values > 0).sum(axis=1) for name, values in columns.items()})

    def plot_probabilities(
        self,
        name: str | None = None,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        bands: bool = True,
        level: str = "population",
    ) -> "Figure":
        """Draw each category's probability, with its interval, along one predictor.

        The arguments are those of `plot_fit`. Each level of `by` has a panel.
        """
        return self._plot_probabilities([self], name, ax, alpha, by, at, bands, level)

    @each_warning_once()
    def _plot_probabilities(
        self,
        fits: Sequence[Self],
        name: str | None,
        ax: Any,
        alpha: float,
        by: str | None,
        at: Any,
        bands: bool,
        level: str,
    ) -> "Figure":
        if self.model.design.levels is None:
            raise ValueError("The response is continuous, so it has no categories. Use plot_fit.")
        level, alpha = self._target("prob", level, None).level, checks.significance(alpha)
        layout, tables = Layout(self.model.design, name, by, at, 100), {}
        for fit in fits:
            for label, grid in layout.grids.items():
                found = fit.get_prediction(grid, level, which="prob").summary_frame(alpha)
                shown = ["predicted", "ci_lower", "ci_upper"] if bands else ["predicted"]
                parts = [f"q = {fit.q:g}"] if len(fits) > 1 else []
                key = ", ".join(filter(None, [*parts, layout.heading(label)]))
                tables[key] = found[shown].to_numpy().T.reshape(len(shown), len(grid), -1)
        title = "Category probabilities"
        title += (
            f" from the fit at q = {self.q:g}" if len(fits) == 1 and not self._shares_draws else ""
        )
        title += f", with {100 * (1 - alpha):g}% intervals" if bands else ""
        lines = [title, layout.held_text]
        lines += ["Averaged over the random effects"] if self.model.design.random else []
        return category_plots.probabilities(layout.steps, tables, self.levels, lines, ax)
