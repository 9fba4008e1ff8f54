"""The plots that every fit at one quantile offers."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ordqr._typing import Array, IntArray
from ordqr.design import checks
from ordqr.design.grid import Predictors, as_list, as_settings, find_level, suggestion
from ordqr.design.messages import counted, listed
from ordqr.design.record import Design
from ordqr.graphics import coefficients as coefficient_plots
from ordqr.graphics import curves as curve_plots
from ordqr.graphics import fit as fit_plots
from ordqr.graphics import qq as qq_plots
from ordqr.graphics.canvas import panels, short
from ordqr.inference import qq
from ordqr.notes import each_warning_once
from ordqr.results.adjusted import AdjustedResults, Target, transformed_name
from ordqr.results.averages import Transform, transformed, with_slope
from ordqr.results.summary import label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CURVES = 12
MOST_HELD = 6


class Layout:
    """The new rows along which a plot draws its curves.

    A predictor in `idle`, whose coefficient is zero, is the last choice for the axis.

    Attributes
    ----------
    name, by : str
        The predictor along the axis, and the one with a curve for each level, or None.
    steps : Series
        The values along the axis: floats, or a Categorical.
    held : dict
        The value of each other predictor.
    grids : dict
        The rows for each level of `by`; without it, one table under None.
    """

    def __init__(
        self,
        design: Design,
        name: str | None,
        by: Any,
        at: Any,
        points: int,
        idle: Collection[str] = (),
    ) -> None:
        self.predictors = predictors = Predictors(design)
        if by is not None:
            predictors.known(by)
        given = {
            key: predictors.checked(predictors.known(key), values)
            for key, values in as_settings(at).items()
        }
        if name is None:
            free = [n for n in predictors.names if n != by and n not in given and design.varies(n)]
            free.sort(key=lambda n: n in idle)
            name = free[0] if free else design.default_predictor()
        self.name = predictors.known(name)
        if by == name:
            raise ValueError(f"{name!r} is along the axis, so by must be another predictor.")
        self.x, self.filled = design.predictor(name)
        self.steps = self._steps(given.pop(name, None), points)
        for key, values in given.items():
            if len(values) > 1 and by not in (None, key):
                raise ValueError(
                    f"Only one of {key!r} and {by!r} can vary. Give the other one value."
                )
            by = key if len(values) > 1 else by
        self.by = by
        others = [other for other in predictors.names if other not in (name, by)]
        self._given = list(given)
        self.held = {n: given[n][0] if n in given else predictors.typical(n) for n in others}
        along = self.steps.tolist()
        self.grids = {
            level: predictors.grid(name, along, self.held | ({} if by is None else {by: level}))
            for level in ([None] if by is None else given.get(by) or self._levels(by))
        }

    def _steps(self, given: list[Any] | None, points: int) -> pd.Series:
        if self.x.dtype == "category" and (given is None or self.predictors.is_factor(self.name)):
            levels = given or self.x.cat.categories
            return pd.Series(pd.Categorical(levels, levels), name=self.name)
        if given is not None and len(given) < 2:
            raise ValueError(f"{self.name!r} is along the axis, so at must give its two ends.")
        ends = np.asarray(self.x if given is None else given, dtype=float)
        return pd.Series(np.linspace(ends.min(), ends.max(), points), name=self.name)

    def _levels(self, by: str) -> list[Any]:
        if not self.predictors.is_discrete(by):
            return list(dict.fromkeys(self.predictors.quantiles(by, [0.1, 0.5, 0.9])))
        if len(levels := self.predictors.levels(by)) > MOST_CURVES:
            raise ValueError(
                f"{by!r} has {len(levels)} levels, too many to draw. Choose some, as in "
                f"at={{{by!r}: [{listed(levels[:2])}]}}."
            )
        return levels

    def heading(self, level: Any) -> str:
        """Name one level of `by`."""
        return "" if self.by is None else f"{self.by} = {short(level, 4)}"

    @property
    def held_text(self) -> str:
        """The values at which the other predictors are held."""
        names = list(self.held)
        if len(names) > MOST_HELD:
            names = [name for name in names if name in self._given]
        values = [f"{name} = {short(self.held[name], 4)}" for name in names]
        if rest := len(self.held) - len(names):
            values.append(f"the median or commonest level of {counted(rest, 'other predictor')}")
        return f"Held at {', '.join(values)}" if values else ""

    def points(self, y: Array) -> curve_plots.Points:
        """Return the data to draw, with each row as often as its frequency weight."""
        predictors, x = self.predictors, self.x
        if self.steps.dtype == "category":
            places = x.cat.set_categories(self.steps.cat.categories).cat.codes.to_numpy()
            shown = places >= 0
        else:
            places = x.to_numpy(float)
            shown = (self.steps.iloc[0] <= places) & (places <= self.steps.iloc[-1])
        chosen = np.flatnonzero(shown & np.isfinite(y[self.filled]))
        chosen = chosen[fit_plots.even_sample(predictors.design.frequencies[self.filled[chosen]])]
        rows = predictors.rows.iloc[self.filled[chosen]]
        alike = np.ones(len(rows), bool)
        for name, value in self.held.items():
            if predictors.is_discrete(name) and value in predictors.levels(name):
                alike &= (rows[name] == value).to_numpy()
        group: IntArray | None = None
        if self.by is not None and predictors.is_discrete(self.by):
            group = pd.Index(list(self.grids)).get_indexer(rows[self.by])
        drawn = self.filled[chosen]
        sides = _censored_sides(predictors.design)[drawn]
        return curve_plots.Points(places[chosen], y[drawn], group, alike, sides)


def _censored_sides(design: Design) -> IntArray:
    """Return 1 for a row whose response lies above its recorded value, −1 below, and else 0."""
    if "censoring" not in design.extra:
        return np.zeros(len(design.y), np.int64)
    below, above = np.isinf(design.extra["censoring"].values[:, :2]).T
    return above.astype(np.int64) - below


class FitPlots(AdjustedResults):
    """The plots of a fit. A subclass supplies ``_residuals``, ``predict`` and the like."""

    def _below(self) -> Array:
        """Return 1 for rows below the fit and 0 above. Rows on it count as q, which is neutral."""
        on_fit = np.abs(self._residuals) <= 1e-9 * np.abs(self._residuals).mean()
        return np.where(on_fit, self.q, self._residuals < 0)

    def _sides(self) -> qq.Sides:
        design = self.model.design
        return qq.Sides(self._below(), design.sampling_weights, self.q, design.counts)

    def plot_qq(self, name: str, ax: Any = None) -> "Figure":
        """Compare a column's distribution above the fitted quantile with that below it.

        If the model is right, the points follow the diagonal. For a factor, the share of rows
        below the fit is near q at every level. `name` may be any column of the data. A factor
        with its own term in the model passes by construction, and the title says so.
        """
        values, rows = self.model.design.predictor(name)
        sides = self._sides().take(rows)
        if values.dtype == "category":
            cells = qq.binned_cells(values.cat.codes.to_numpy(), sides)
            levels, forced = list(values.cat.categories), self._cannot_fail(name)
            return qq_plots.shares(cells, levels, name, self.q, forced, ax)
        return qq_plots.quantiles(*qq.side_quantiles(values.to_numpy(), sides), name, self.q, ax)

    def _cannot_fail(self, name: str) -> bool:
        """Tell whether fitting puts a share q below the fit at every value of a column."""
        design = self.model.design
        return qq.is_saturated(design.X, pd.factorize(design.column(name))[0])

    def _level_option(self, level: str) -> dict[str, Any]:
        """Return the keyword for `level`, which only a fit with random effects takes."""
        return {"level": level} if self.model.design.random else {}

    def _curve(
        self, grid: pd.DataFrame, alpha: float | None, level: str, visit: int | None
    ) -> pd.DataFrame:
        """Return the prediction table that `plot_fit` draws; with no `alpha`, no intervals."""
        options = self._level_option(level)
        if visit is not None:
            options["visit"] = self.model.param_index.unique(0)[visit]
        if alpha is None:
            return self.predict(grid, **options).to_frame("predicted")
        table = self.get_prediction(grid, **options).summary_frame(alpha)
        return table[["predicted", "ci_lower", "ci_upper"]]

    def plot_fit(
        self,
        name: str | None = None,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        bands: bool | None = None,
        transform: Transform | None = None,
        level: str = "population",
    ) -> "Figure":
        """Draw the data, the quantile curve and its band along one predictor.

        The title names the values at which the other predictors are held. Rows at other levels of
        a held factor, or of a number with few values, are paler.

        Parameters
        ----------
        name : str, optional
            The default is the first predictor whose coefficient is not zero.
        ax : Axes or sequence of Axes, optional
            A sequence has one for each level of `by`.
        alpha : float
            The bands are pointwise 1 − `alpha` intervals for the quantile.
        by : str, optional
            Draw a curve for each level of this predictor, or with several quantiles a panel. A
            number with many values is taken at its 10th, 50th and 90th percentiles.
        at : dict, optional
            Values for the other predictors, in place of their median or commonest level. It may
            also list the levels of `by`, or give the two ends of the axis.
        bands : bool, optional
            The default is to draw them for fewer than five quantiles.
        transform : callable, optional
            An increasing function for the data and the curves, such as ``np.exp``.
        level : {"population", "marginal"}
            With random effects, ``"population"`` draws a typical group's quantiles, which lie
            closer together than those of all the rows. ``"marginal"`` draws the quantiles over
            all groups, and needs ``errors="learned"`` or ``"normal"``.
        """
        return self._plot_fits(
            [self], name, ax, alpha, by=by, at=at, bands=bands, transform=transform, level=level
        )

    @each_warning_once()
    def _plot_fits(
        self,
        fits: Sequence[Self],
        name: str | None,
        ax: Any,
        alpha: float,
        *,
        by: str | None = None,
        at: Any = None,
        bands: bool | None = None,
        transform: Transform | None = None,
        level: str = "population",
        visit: Any = None,
    ) -> "Figure":
        """Draw the data and a curve for each of `fits`, which share this one's model."""
        design, target = self.model.design, self._target(None, level, transform)
        if isinstance(ax, str) and by is None:
            ax, by = None, ax
        if design.levels is not None and transform is not None:
            raise ValueError("The plot shows categories, which have no transform. Leave it out.")
        at, y, response, j = as_settings(at), design.y, design.responses[0], None
        if (visits := self._visit_index) is not None:
            visit = visit if "visit" in design.predictors else at.pop("visit", visit)
            visit = visits[-1] if visit is None else find_level("visit", visit, visits.tolist())
            j = visits.get_loc(visit)
            y, response = y[:, j], design.responses[j]
        is_zero = np.all([fit.params == 0 for fit in fits], axis=0)
        idle = set(self.model.param_index[is_zero])
        layout = Layout(design, name, by, at, 100 if design.levels is None else 400, idle)
        bands = len(fits) < curve_plots.MANY if bands is None else bands
        band = checks.significance(alpha) if bands else None
        curves = {
            short(key, 4): {
                fit.q: _on_scale(fit._curve(grid, band, target.level, j), transform) for fit in fits
            }
            for key, grid in layout.grids.items()
        }
        for fitted in curves.values() if design.smooths else ():
            # Sorting the curves at each point keeps them from crossing, and never makes them worse.
            for table, values in zip(
                fitted.values(), np.sort(list(fitted.values()), axis=0), strict=True
            ):
                table[:] = values
        points = layout.points(y if transform is None else transformed(transform, y))
        title = f"Fitted quantile at q = {self.q:g}" if len(fits) == 1 else "Fitted quantiles"
        title += f", with {100 * (1 - alpha):g}% intervals" if bands else ""
        held = layout.held_text + ("" if points.alike.all() else " (other rows are paler)")
        lines = [title, self._whose(target), held]
        lines += [] if j is None else ["The dots are those still observed"]
        if points.censored.any():
            lines.append("A triangle is a censored row, and points to where its response lies")
        chart = curve_plots.Chart(
            layout.steps, curves, layout.by, transformed_name(response, transform), design.levels
        )
        return curve_plots.draw(chart, points, lines, ax)

    def _whose(self, target: Target) -> str:
        """Say in a title whose quantiles a mixed model's lines are."""
        if not (groups := " and ".join(term.name for term in self.model.design.random)):
            return ""
        if target.level == "marginal":
            return f"Over all groups of {groups}"
        return f"For a typical {groups} (random effects zero), not for all rows together"

    def _intervals(self, alpha: float) -> pd.DataFrame:
        """Return the coefficients and their intervals, by name."""
        table = np.column_stack([self.params, self.conf_int(alpha)])
        return pd.DataFrame(table, self.model.param_names, ["coef", "ci_lower", "ci_upper"])

    def _interval_key(self, alpha: float) -> str:
        """Say what a plot of the coefficients shows."""
        level = f"{100 * (1 - checks.significance(alpha)):g}%"
        return f"Estimate and {level} {self.cov_type} interval" if self._has_errors else "Estimate"

    def plot_coefficients(
        self, names: str | Sequence[str] | None = None, alpha: float = 0.05, ax: Any = None
    ) -> "Figure":
        """Draw the coefficients and their 1 − `alpha` intervals, one above another.

        The default `names` are the summary's, less the intercept. They share one axis, so choose
        those whose units are alike.
        """
        chosen, bare = (
            chosen_coefficients([self], names),
            self.model.param_index.get_level_values(-1),
        )
        if names is None:
            chosen = [j for j in chosen if bare[j] not in ("Intercept", "const")] or chosen
        title = f"{self._interval_key(alpha)} at q = {self.q:g}"
        return coefficient_plots.forest(self._intervals(alpha).iloc[chosen], title, ax)

    def plot_diagnostics(self, fig: Any = None) -> "Figure":
        """Draw the residuals against the fit, and the QQ plots of up to five predictors.

        A predictor whose plot cannot fail has none: a factor with its own term, or one that is
        constant within groups whose random intercepts absorb any misfit.
        """
        design = self.model.design
        names: list[str] = []
        groups = [term.codes for term in design.random if term.effects.intercept]
        for name in filter(design.varies, design.predictors):
            codes = pd.factorize(design.column(name))[0]
            absorbed = any(qq.is_constant_within(codes, each) for each in groups)
            if len(names) < 5 and not absorbed and not self._cannot_fail(name):
                names.append(name)
        figure, axes = panels(1 + len(names), fig)
        fitted = design.y - self._residuals
        # With a free quantile for each distinct fitted value, the running quantile is zero.
        forced = qq.is_saturated(
            design.X, pd.factorize(design.X @ np.cos(range(design.X.shape[1])))[0]
        )
        fit_plots.residuals(fitted, self._residuals, self._sides(), not forced, axes[0])
        for name, ax in zip(names, axes[1:], strict=True):
            self.plot_qq(name, ax)
        return figure


def chosen_coefficients(fits: Sequence[Any], names: Any) -> list[int]:
    """Return the positions of these coefficients, or for None of those that a summary lists."""
    model = fits[0].model
    index = model.param_index
    if names is None:
        return np.flatnonzero(np.any([fit._shown() for fit in fits], axis=0)).tolist()
    full, bare = model.param_names, list(index.get_level_values(-1))
    chosen = []
    for name in map(label, as_list(names)):
        if not (found := [j for j in range(len(index)) if name in (full[j], bare[j])]):
            choices = suggestion(name, bare, "coefficients")
            raise ValueError(f"There is no coefficient {name!r}. {choices}")
        chosen += found
    if not chosen:
        raise ValueError("names is empty. Name a coefficient, or leave it out for all.")
    return list(dict.fromkeys(chosen))


def _on_scale(table: pd.DataFrame, transform: Transform | None) -> pd.DataFrame:
    """Transform a curve and the ends of its band, which is exact for an increasing function."""
    if transform is None:
        return table
    with_slope(transform, table.predicted.to_numpy())
    return pd.DataFrame(transformed(transform, table), table.index, table.columns)
