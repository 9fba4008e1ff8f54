"""The results of the model with learned errors."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from ordqr._typing import Array
from ordqr.design import checks
from ordqr.design.messages import listed
from ordqr.graphics import error_density as density_plots
from ordqr.inference import working_model
from ordqr.inference.working_model import RowDistributions
from ordqr.notes import Note, warn
from ordqr.results.averages import Evaluator
from ordqr.results.base import Blocks, Facts
from ordqr.results.categories import CategoryResults
from ordqr.results.estimate import pooled
from ordqr.results.flexible_draws import WorkingDraws
from ordqr.results.shared_draws import SharedDrawsResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A quantile that is beyond the data's reach in these shares of the rows earns a remark; a warning.
PARTLY_EXTRAPOLATED, MOSTLY_EXTRAPOLATED = 0.5, 0.75


class FlexibleResults(CategoryResults, WorkingDraws):  # type: ignore[misc]
    """A fit of `FlexibleQuantReg` at one quantile.

    ``draws["coef"]`` holds each completed data set's estimate, with its sampling noise. The other
    draws, the cutpoints, the probabilities and the random effects belong to the working model, and
    are the same at every quantile. ``"sigma"`` is half the distance between the error's 16th and
    84th percentiles, which for a normal error is its SD; ``"skewness"`` is how far their midpoint
    is above the median, over ``"sigma"``; and ``"gamma"`` is the spread's change for a unit of each
    column, as a share of the spread at the mean.
    """

    _shares_draws = True

    @cached_property
    def _sample(self) -> Array | None:
        if self.cov_type == "bootstrap" or self.model._arrays.is_complete:
            return super()._sample
        return pooled(self._estimate.draws["coef"])

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: twice the share of the draws beyond zero, which `conf_int` matches.

        Where there are under ten such draws, it is a normal tail on the sampler's own scale.
        """
        if self.cov_type == "bootstrap" or self._sample is None:
            return super().pvalues
        sample, draws = self._sample, self._estimate.draws
        beyond = np.minimum((sample <= 0).sum(axis=0), (sample >= 0).sum(axis=0))
        steady = sample * pooled(draws["_working_spread"] / draws["sigma"])[:, None]
        tail = np.minimum(
            stats.norm.sf(np.abs(steady.mean(axis=0)) / steady.std(axis=0)), 10 / len(sample)
        )
        return self._series(np.minimum(2 * np.where(beyond < 10, tail, beyond / len(sample)), 1.0))

    @property
    def working_params(self) -> pd.Series:
        """The working model's own coefficients, which describe its median.

        With normal errors and ``scale_formula="1"`` they are those of ordered probit, a linear
        mixed model or a Tobit model. `params` add what the data say of this quantile.
        """
        return self._series(self._estimate.draws["_beta"].mean(axis=(0, 1)))

    @property
    def cutpoints(self) -> pd.Series:
        """The C − 1 values of the latent response at which one category gives way to the next."""
        if (levels := self.model.design.levels) is None:
            raise AttributeError("Only an ordinal response has cutpoints.")
        return pd.Series(
            self._cutpoint_draws.mean(axis=0), [f"{a}/{b}" for a, b in pairwise(levels)]
        )

    def rescale(self, scale: Any) -> Self:
        """Return the same fit on another scale, without sampling again.

        Parameters
        ----------
        scale : {"span", "unit"} or a pair of numbers
            As for `FlexibleQuantReg`.
        """
        old = self.model
        if not old._is_latent:
            raise ValueError("This fit is in the response's own units, so it has no other scale.")
        if self.cov_type == "bootstrap":
            raise ValueError("The replicates are on this scale. Call rescale() before bootstrap().")
        model = old._rebuild(old.design, old.q, old.settings | {"scale": scale})
        return type(self)(model, model._on_scale(self._estimate))

    def _over_draws(
        self, newdata: Any, level: str, function: Callable[[RowDistributions], Array]
    ) -> Evaluator:
        """Return the evaluator of a `function` (draw, row, ...) of the rows' distributions."""
        distributions = self._distributions(newdata, level, self._for_prediction)

        def evaluate(rows: slice) -> tuple[Array, Array]:
            draws = np.moveaxis(function(distributions(rows)), 0, -1)
            mean = draws.mean(axis=-1)
            return mean, (draws - mean[..., None]) / np.sqrt(draws.shape[-1] - 1)

        return evaluate

    def _marginal_quantiles(self, newdata: Any) -> Evaluator:
        return self._over_draws(newdata, "marginal", lambda rows: rows.quantile(self.q))

    def _probabilities(self, newdata: Any, level: str, spread: bool = True) -> Evaluator:
        cutpoints = self._cutpoint_draws[self._for_prediction]
        if spread and self.cov_type == "bootstrap":
            text = (
                "The intervals of probabilities come from the working model, not the bootstrap, so "
                "they allow for clusters only if those have a random effect, as in (1 | site)."
            )
            warn([Note(text)])

        def probabilities(rows: RowDistributions) -> Array:
            below = np.stack([rows.cdf(cut[:, None]) for cut in cutpoints.T], axis=-1)
            return np.maximum(np.diff(below, prepend=0.0, append=1.0), 0.0)

        return self._over_draws(newdata, level, probabilities)

    def _excess(self, newdata: Any, level: str, spread: bool = True) -> Evaluator:
        if level == "marginal":
            return super()._excess(newdata, level, spread)
        X, part, cutpoints = self._rows(newdata)[0], self._for_prediction, self._cutpoint_draws
        latent, means = self.predict(newdata, "latent", level).to_numpy(), cutpoints.mean(axis=0)
        coef = pooled(self._estimate.draws["coef"])[part] - self._estimate.params
        count = len(coef) if spread else 0

        def evaluate(rows: slice) -> tuple[Array, Array]:
            deviations = (X[rows] @ coef[:count].T)[:, None] - (cutpoints[part][:count] - means).T
            return latent[rows, None] - means, deviations / np.sqrt(len(coef))

        return evaluate

    @cached_property
    def _fitted(self) -> Array:
        which = None if self.model.design.levels is None else "latent"
        return self.predict(which=which).to_numpy()

    @cached_property
    def _residuals(self) -> Array:
        design, fitted = self.model.design, self._fitted
        if design.levels is not None:
            return super()._residuals
        # A fit that lies within a censored row's interval has no residual there (Powell, 1986).
        return np.clip(fitted, *np.asarray(self.model._arrays.bounds).T) - fitted

    def _below(self) -> Array:
        """Return each row's probability that its response, latent or not, is below the fit."""
        (lower, upper), fitted = self._mean_bounds.T, self._fitted
        if (lower == upper).all():
            return super()._below()
        # These shares are only added up for checks, so few draws serve.
        distributions = self._distributions(None, "group", self._spaced(200))
        shares = np.empty(len(fitted))
        for start in range(0, len(fitted), 2000):
            rows = slice(start, start + 2000)
            each, points = distributions(rows), (lower, np.clip(fitted, lower, upper), upper)
            low, middle, high = (each.cdf(point[rows]).mean(axis=0) for point in points)
            shares[rows] = (middle - low) / np.maximum(high - low, 1e-300)
        return np.where(fitted >= upper, 1.0, np.where(fitted <= lower, 0.0, shares))

    def error_density(self, points: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the distribution of the error, y less its median, where the spread is average.

        Parameters
        ----------
        points : array_like, optional
            In the units of the coefficients. The default is a grid over the distribution.
        alpha : float
            For the pointwise credible band.

        Returns
        -------
        DataFrame
            Indexed by the points: the posterior mean ``density``, its band ``ci_lower`` and
            ``ci_upper``, and the ``cdf``.
        """
        alpha, part = checks.significance(alpha), self._spaced(1000)
        error, sigma = self._error(part), self._sigmas[part, None]
        if points is None:
            ends = np.median(sigma * error.from_normal(np.array([[-2.7, 2.7]])), axis=0)
            low, high = ends + 0.05 * np.diff(ends) * [-1, 1]
            points = np.linspace(low, high, 200)
        points = np.atleast_1d(np.asarray(points, dtype=float))
        if points.ndim != 1 or not np.isfinite(points).all():
            raise ValueError("points must be a list of finite numbers.")
        density = np.exp(error.log_density(points / sigma)) / sigma
        lower, upper = np.quantile(density, [alpha / 2, 1 - alpha / 2], axis=0)
        table = {"density": density.mean(axis=0), "ci_lower": lower, "ci_upper": upper}
        cdf = stats.norm.cdf(error.to_normal(points / sigma)).mean(axis=0)
        return pd.DataFrame(table | {"cdf": cdf}, pd.Index(points, name="error"))

    def plot_error_density(self, ax: Any = None, alpha: float = 0.05) -> "Figure":
        """Draw `error_density`, a normal of its spread and, for complete data, the residuals."""
        model, table, errors = self.model, self.error_density(alpha=alpha), None
        if (
            model._arrays.is_complete
            and model.design.weights is None
            and model.design.counts is None
        ):
            arrays, draws = model._arrays, self._estimate.draws
            spread = self._scales(arrays.W, self._spaced(10)) / self._sigmas[self._spaced(10), None]
            errors = (model.design.y - arrays.X @ draws["_beta"].mean(axis=(0, 1))) / spread.mean(
                axis=0
            )
        name = f"Latent {model.endog_names}" if model._is_latent else model.endog_names
        label, normal = (
            f"{model.settings['errors'].capitalize()} error",
            (0.0, float(np.median(self.draws["sigma"]))),
        )
        return density_plots.draw(table, errors, name, alpha, ax, label, normal)

    def _extrapolation(self) -> list[Note]:
        """Say when the quantile lies where the data give only a bound, for most rows."""
        design, fitted, arrays = self.model.design, self._fitted, self.model._arrays
        weights, shares = arrays.weights * arrays.counts, {}
        if design.levels is not None:
            cuts = self.cutpoints.to_numpy()
            shares[f"in the open-ended category {listed(design.levels[:1])}"] = fitted < cuts[0]
            shares[f"in the open-ended category {listed(design.levels[-1:])}"] = fitted > cuts[-1]
        elif "censoring" in design.extra:
            lower, upper, low, high = design.extra["censoring"].values.T
            times, lost = (
                np.where(np.isfinite(lower), lower, upper),
                np.isinf(upper) & (lower < high),
            )
            followed = working_model.censoring_survival(times, lost, weights, fitted)
            shares["below the detection limit"] = fitted < low
            shares["beyond the censoring"] = np.maximum(fitted > high, 1 - followed)
        for where, rows in shares.items():
            if (share := np.average(rows, weights=weights)) > PARTLY_EXTRAPOLATED:
                text = f"This quantile lies {where} for {share:.0%} of the rows, so it is "
                # Categories are wide, so half the rows in one still leave many at its edge.
                if share <= MOSTLY_EXTRAPOLATED and design.levels is not None:
                    return [Note(f"{text}partly extrapolated.", "remark")]
                return [
                    Note(
                        f"{text}mostly extrapolated, and rests on the model of the error more "
                        "than on the data."
                    )
                ]
        return []

    def _scale_notes(self) -> list[Note]:
        """Remark when the span, which every coefficient is divided by, is hardly determined."""
        draws = self._estimate.draws
        if not self.model._is_latent or self.model.scale == "unit":
            return []
        if np.log(draws["sigma"]).std() < 0.4:
            return []
        text = (
            "The data hardly determine the error's spread against the distance between cutpoints, "
            "so the slopes' sizes are uncertain, though their signs and ratios are not. "
            "errors='normal' is the narrower choice."
        )
        return [Note(text, "remark")]

    def _notes(self) -> list[Note]:
        return [*super()._notes(), *self._extrapolation(), *self._scale_notes()]

    def _draw_labels(self) -> dict[str, Sequence[str]]:
        labels = super()._draw_labels() | {"gamma": [f"gamma[{n}]" for n in self.model.scale_names]}
        if self.model._is_latent:
            labels["cutpoints"] = [f"cut {name}" for name in self.cutpoints.index]
        return labels

    def _model_facts(self) -> Facts:
        (response, *others), model, facts = super()._model_facts(), self.model, []
        if (levels := model.design.levels) is not None:
            scale = model.scale if len(levels) > 2 else "unit"
            name = f"{scale[0]:g} to {scale[1]:g}" if isinstance(scale, tuple) else scale
            facts = [
                ("Categories", len(levels)),
                ("Scale", name if model._is_latent else "cutpoints"),
            ]
        elif "censoring" in model.design.extra:
            below, above = model._arrays.counts @ np.isinf(np.asarray(model._arrays.bounds))
            sides = ("Left-censored", int(below)), ("Right-censored", int(above))
            facts = [side for side in sides if side[1]]
        return [response, *facts, *others]

    @cached_property
    def prsquared(self) -> float:
        """1 − G/G₀, where G₀ is the G of an intercept alone; NaN for censored rows."""
        return np.nan if "censoring" in self.model.design.extra else super().prsquared

    def _fit_facts(self) -> Facts:
        return [fact for fact in super()._fit_facts() if not pd.isna(fact[1])]

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table = super()._coefficient_table(alpha)
        if self._sample is None or self.cov_type == "bootstrap":
            return table
        # The p-values come from the draws, so no statistic stands behind them.
        return table.drop(columns=table.columns[2]).rename(columns={table.columns[3]: "P(2-sided)"})

    def _blocks(self, alpha: float) -> Blocks:
        keys = [key for key in ("cutpoints", "sigma", "skewness", "gamma") if key in self.draws]
        shared = ("Working model (posterior)", self._posterior_table(keys, alpha))
        return [self._variance_table(alpha), shared]

    def _interval_text(self, alpha: float) -> list[str]:
        lines = super()._interval_text(alpha)
        if self._sample is not None and self.cov_type != "bootstrap":
            lines[0] = (
                f"The coefficients have {100 * (1 - alpha):g}% robust intervals, which allow "
                "for what is unobserved."
            )
        lines.append("The working model describes the error, and is the same at every quantile.")
        if "gamma" in self.draws:
            lines.append("gamma[x] is the relative change in the error's spread for a unit of x.")
        return lines


class FlexibleProcessResults(SharedDrawsResults):
    """Fits of `FlexibleQuantReg` at several quantiles, which share one working model."""

    cutpoints = property(lambda self: self._fits[0].cutpoints, doc="The same at every quantile.")
    random_effects = property(
        lambda self: self._fits[0].random_effects, doc="The same at every quantile."
    )
    cov_re = property(lambda self: self._fits[0].cov_re, doc="The same at every quantile.")
    converged = property(
        lambda self: all(fit.converged for fit in self._fits), doc="Whether the chains agree."
    )

    def rescale(self, scale: Any) -> Self:
        """Return the same fits on another scale; see `FlexibleResults.rescale`."""
        fits = [fit.rescale(scale) for fit in self._fits]
        return type(self)(fits[0].model, fits)

    def error_density(self, points: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the distribution of the error; see `FlexibleResults.error_density`."""
        return self._fits[0].error_density(points, alpha)

    def plot_error_density(self, ax: Any = None, alpha: float = 0.05) -> "Figure":
        """Draw the density of the error."""
        return self._fits[0].plot_error_density(ax, alpha)
