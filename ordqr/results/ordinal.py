"""The results of the ordinal models: cutpoints, scales, categories and their probabilities."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ordqr._typing import Array, IntArray
from ordqr.design import checks
from ordqr.design.messages import counted, listed
from ordqr.engines.ordinal.likelihood import log_probabilities
from ordqr.exceptions import Note, warn
from ordqr.graphics import categories as category_plots
from ordqr.inference import ordinal_categories as categories
from ordqr.inference.sandwich import draws_cov
from ordqr.results import margins
from ordqr.results.base import Blocks, Facts
from ordqr.results.bayes import BayesResults
from ordqr.results.prediction import critical_value
from ordqr.results.process import QuantileProcessResults
from ordqr.results.protocols import OrdinalModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A quantile that leaves its commonest category in a smaller share of the rows earns a remark.
FEW_BEYOND = 0.02


class OrdinalResults(BayesResults):
    """An ordinal fit at one quantile.

    `params`, `cutpoints`, `draws` and `get_prediction` describe a latent response on the model's
    `scale`. Predicted categories, probabilities and marginal effects are the same on every scale.
    `resid` and `G` count in categories: the rank of the observed one less that of the fitted one.
    """

    model: OrdinalModel

    @property
    def levels(self) -> pd.Index:
        """The categories, from low to high."""
        return self.model.design.levels

    @cached_property
    def _centres(self) -> Array:
        return self.model._scale.centres(self._estimate.draws["_unit"])

    @property
    def _unit(self) -> tuple[Array, Array]:
        """The unit-scale coefficients and cutpoints from which categories are predicted."""
        p, cuts = self.model._scale.p, self.model._scale.cuts
        return self._centres[1, :p], self._centres[1, p : p + cuts]

    @property
    def _unit_cov(self) -> Array:
        """The covariance of the unit-scale vector, of the kind that `cov_type` names."""
        if (replicates := self._estimate.extras.get("unit_replicates")) is None:
            return self._estimate.extras["unit_cov"]
        return draws_cov(replicates[~np.isnan(replicates[:, 1, 0]), 1])

    @property
    def cutpoints(self) -> pd.Series:
        """The C − 1 values of the latent response at which one category gives way to the next."""
        scale, levels = self.model._scale, self.levels
        names = [f"{low}/{high}" for low, high in pairwise(levels)]
        return pd.Series(scale.apply(scale.centre(self._centres))[1], names)

    def rescale(self, scale: Any) -> Self:
        """Return the same fit on another scale, without sampling again.

        Parameters
        ----------
        scale : {"span", "unit", "borps"} or a pair of numbers
            As for `OrdinalQuantReg`.
        """
        results = self._rescaled(scale)
        warn(results._scale_notes())
        return results

    def _rescaled(self, scale: Any) -> Self:
        old = self.model
        model = old._rebuild(old.design, old.q, old.settings | {"scale": scale})
        return type(self)(model, model._on_scale(self._estimate))

    def bootstrap(
        self,
        reps: int = 1000,
        seed: Any = None,
        n_jobs: int | None = None,
        *,
        groups: Any = None,
        progress: bool | None = None,
    ) -> Self:
        # Replicates are kept on the unit scale, so that they outlive a change of scale.
        wide = type(self)(self.model, replace(self._estimate, params=self._centres.ravel()))
        work = {"groups": groups, "progress": progress}
        done = BayesResults.bootstrap(wide, reps, seed, n_jobs, **work)._estimate
        replicates = np.asarray(done.replicates).reshape(-1, *self._centres.shape)
        done = replace(done, extras=done.extras | {"unit_replicates": replicates})
        return type(self)(self.model, self.model._on_scale(done))

    bootstrap.__doc__ = BayesResults.bootstrap.__doc__

    def _all_columns(self, newdata: Any) -> tuple[Array, pd.Index]:
        return super()._rows(newdata)

    def _rows(self, newdata: Any) -> tuple[Array, pd.Index]:
        """Return only the columns that have a coefficient on the model's scale."""
        (X, index), shown = self._all_columns(newdata), self.model._scale.shown
        return X if shown.all() else X[:, shown], index

    def _random_mean(self, newdata: Any, level: str) -> Any:
        """Return what random effects add to each row's latent quantile, on the model's scale."""
        return 0.0

    def _random_sd(self, newdata: Any, level: str, count: int) -> Array:
        """Return the unit-scale SD of the random effects that each row's probabilities span."""
        return np.zeros(count)

    def _unit_latent(self, X: Array, newdata: Any, level: str) -> Array:
        return X @ self._unit[0] + self._random_mean(newdata, level) / self._sigma

    def _predict(self, newdata: Any, which: str, level: str) -> Any:
        if checks.choice("which", which, ("category", "latent", "prob")) == "latent":
            X, index = self._rows(newdata)
            return pd.Series(X @ self._estimate.params + self._random_mean(newdata, level), index)
        (X, index), cutpoints = self._all_columns(newdata), self._unit[1]
        eta = self._unit_latent(X, newdata, level)
        if which == "prob":
            sd = self._random_sd(newdata, level, len(X))
            table = categories.probabilities(eta, cutpoints, self.q, sd)
            return pd.DataFrame(table, index, self.levels)
        codes = np.where(np.isnan(eta), -1, np.searchsorted(cutpoints, eta))
        return pd.Series(pd.Categorical.from_codes(codes, self.levels, ordered=True), index)

    @property
    def _sigma(self) -> float:
        """What turns a length on the unit scale into one on the model's."""
        scale = self.model._scale
        return float(1.0 / scale.length(scale.centre(self._centres)))

    def predict(self, newdata: Any = None, which: str = "category") -> Any:
        """Predict for each row of `newdata`, or for the fitted rows.

        Parameters
        ----------
        newdata : DataFrame, optional
            A row with a missing value gets a missing prediction.
        which : {"category", "latent", "prob"}
            The q-th quantile of the response, as an ordered Categorical; that of the latent
            response; or a column of probabilities for each category. The probabilities rest on
            the asymmetric Laplace shape, and so are best near the quantile.
        """
        return self._predict(newdata, which, "group")

    def wald_test_terms(self) -> Any:
        """Test each term of the formula, taking all the columns of a factor or spline together.

        On the scale ``"borps"``, which has no intercept, the terms are tested on the unit scale.
        """
        fit = self if self.model._scale.shown.all() else self._rescaled("unit")
        return super(OrdinalResults, fit).wald_test_terms()

    @cached_property
    def _eta(self) -> Array:
        """Each fitted row's latent quantile on the unit scale."""
        return self._unit_latent(self.model.design.X, None, "group")

    @cached_property
    def _ranks(self) -> IntArray:
        return np.searchsorted(self._unit[1], self._eta)

    @cached_property
    def _residuals(self) -> Array:
        return self.model.design.y - self._ranks

    def _below(self) -> Array:
        """Return each row's probability that its latent response is below the fit."""
        edges = np.concatenate([[-np.inf], self._unit[1], [np.inf]])
        codes = self.model.design.y.astype(int)
        return categories.share_below(
            edges[codes] - self._eta, edges[codes + 1] - self._eta, self.q
        )

    def _setting(self, name: str, values: pd.Series) -> categories.Setting:
        """Return the fitted rows as they would be with one predictor at `values`."""
        design = self.model.design
        if design.fixed.terms is None:
            X = design.X.copy()
            X[:, design.names.index(name)] = values
            return categories.Setting(X, self._random_sd(None, "population", len(X)))
        frame = design.frame.copy(deep=False)
        frame[name] = values.array
        sd = self._random_sd(frame, "population", len(frame))
        return categories.Setting(design.fixed.new(frame), sd)

    def get_margeff(self, dummy: bool = False) -> margins.MarginalEffects:
        """Return each predictor's effect on each category's probability, averaged over the rows.

        A predictor is a column of the data, moved in every term that it enters. For a number the
        effect is a derivative, and for a factor the change from its first level. Random effects
        are averaged over. Standard errors follow `cov_type`, by the delta method.

        Parameters
        ----------
        dummy : bool
            For a number with only two values, take the change between them instead.
        """
        design, cuts, cov = self.model.design, self.model._scale.cuts, self._unit_cov
        effects, errors = {}, {}
        for name, *settings, width in margins.contrasts(design, self._setting, dummy):
            weights = design.relative_weights / width / self.nobs
            low, high = (
                categories.average_probabilities(each, weights, self._centres[1], cuts, self.q)
                for each in settings
            )
            effects[name], slope = high[0] - low[0], high[1] - low[1]
            errors[name] = np.sqrt(np.maximum(np.sum(slope @ cov * slope, axis=1), 0.0))
        if not effects:
            raise ValueError("The model has no predictor with a marginal effect.")
        index = pd.Index(list(effects), name="predictor")
        tables = (pd.DataFrame(list(t.values()), index, self.levels) for t in (effects, errors))
        caption = f"From the fit at q = {self.q:g}, with {self.cov_type} standard errors."
        return margins.MarginalEffects(next(tables), next(tables), self._estimate.df, caption)

    def _curve(self, grid: pd.DataFrame, alpha: float) -> pd.DataFrame:
        """Return the rank of the quantile's category, and the ranks that the data allow."""
        X, (coefficients, cutpoints), cov = self._all_columns(grid)[0], self._unit, self._unit_cov
        p, cuts = X.shape[1], slice(X.shape[1], X.shape[1] + cutpoints.size)
        excess = (X @ coefficients)[:, None] - cutpoints
        variance = np.sum(X @ cov[:p, :p] * X, axis=1)[:, None] - 2 * X @ cov[:p, cuts]
        sd = np.sqrt(np.maximum(variance + np.diag(cov)[cuts], 0.0))
        reach = critical_value(alpha, self._estimate.df) * sd
        bars = {"predicted": 0.0, "ci_lower": reach, "ci_upper": -reach}
        return pd.DataFrame({name: (excess > bar).sum(axis=1) for name, bar in bars.items()})

    def _plot_curves(self, fits: list[Self], name: str | None, alpha: float, ax: Any) -> "Figure":
        design = self.model.design
        name = design.default_predictor() if name is None else name
        grid, (values, rows) = design.grid(name, 400), design.predictor(name)
        curves = {fit.q: fit._curve(grid, alpha) for fit in fits}
        ranks, held = (
            pd.Series(design.y[rows], name=design.responses[0]),
            len(design.predictors) > 1,
        )
        return category_plots.curves(
            values, ranks, self.levels, grid[name], curves, held, alpha, ax
        )

    def plot_probabilities(self, name: str | None = None, ax: Any = None) -> "Figure":
        """Draw each category's probability along one predictor.

        Other predictors are held at their median or commonest level.
        """
        design = self.model.design
        name = design.default_predictor() if name is None else name
        grid = design.grid(name)
        title = f"Category probabilities from the fit at q = {self.q:g}"
        title += "\nOther predictors at their median or commonest level" * (grid.shape[1] > 1)
        is_factor = design.predictor(name)[0].dtype == "category"
        table = self._predict(grid, "prob", "population")
        return category_plots.probabilities(grid[name], table, is_factor, title, ax)

    def _draw_labels(self) -> dict[str, Sequence[str]]:
        return super()._draw_labels() | {"cutpoints": [f"cut {k}" for k in self.cutpoints.index]}

    def _model_facts(self) -> Facts:
        response, *others = super()._model_facts()
        return [
            response,
            ("Categories", len(self.levels)),
            ("Scale", self.model._scale_name),
            *others,
        ]

    def _blocks(self, alpha: float) -> Blocks:
        table = self._posterior_table(["cutpoints", "sigma"], alpha)
        # On the scale "borps" the estimates are ratios of means, not the means of the draws.
        table["mean"] = [*self.cutpoints, self._sigma]
        others = [block for block in super()._blocks(alpha) if block[0] != "Scale (posterior)"]
        return [("Cutpoints and scale (posterior)", table), *others]

    def _scale_notes(self) -> list[Note]:
        """Warn when the length that the scale divides by is not clearly positive."""
        scale, levels = self.model._scale, self.levels
        lengths = scale.length(self._estimate.draws["_unit"])
        if scale.kind == "borps":
            slope = scale.length(np.eye(self._centres.shape[1]))
            reach = critical_value(0.05, self._estimate.df) * np.sqrt(
                slope @ self._unit_cov @ slope
            )
            if min(lengths.mean() - reach, np.quantile(lengths, 0.025)) > 0:
                return []
            state = (
                "is negative, so every sign in this table is reversed"
                if lengths.mean() < 0
                else "may be zero or negative, so the sizes and signs in this table are unstable"
            )
            text = (
                f"The scale 'borps' divides by the last cutpoint, which {state}. That happens "
                f"when this quantile is in or near the top category, {listed(levels[-1:])}, with "
                "all predictors at zero; it says nothing about their effects. Use "
                "rescale('span'), which keeps the signs."
            )
            return [Note(text)]
        if scale.kind == "span" and lengths.std() > 0.45 * lengths.mean():
            text = (
                f"The scale divides by the width of {listed(levels[1:-1])}, which the data hardly "
                "determine, so all the coefficients are unstable in size. Use rescale('unit'), or "
                "merge categories that have few rows."
            )
            return [Note(text)]
        return []

    def _reach_notes(self) -> list[Note]:
        """Warn when the fitted quantile never changes category, and remark when it hardly does."""
        design, counts = self.model.design, np.bincount(self._ranks)
        others, level = self.nobs - counts.max(), listed([self.levels[counts.argmax()]])
        if others >= FEW_BEYOND * self.nobs or design.fixed.is_constant:
            return []
        if others:
            text = (
                f"This quantile is in the category {level} for all but {counted(others, 'row')}, "
                "so its slopes rest mostly on the assumed error distribution."
            )
            return [Note(text, "remark")]
        shares = (
            np.bincount(design.y.astype(int), design.relative_weights).cumsum()[:-1] / self.nobs
        )
        boundaries = [round(share, 2 if 0.01 < share < 0.99 else 4) for share in shares]
        text = (
            f"The data do not show how this quantile moves: it is in the category {level} for "
            "every row. The slopes come from the assumed error distribution alone, so do not read "
            "them as effects at this quantile. Try a q near a boundary between categories: "
            f"{listed(boundaries)}."
        )
        return [Note(text)]

    def _notes(self) -> list[Note]:
        return [*super()._notes(), *self._reach_notes(), *self._scale_notes()]

    def _unit_latent_draws(self) -> Array:
        """Return the latent quantiles on the unit scale, as (chain, draw, row)."""
        X = self.model.design.X
        return self._estimate.draws["_unit"][..., : X.shape[1]] @ X.T

    def _log_likelihood(self) -> Array:
        design, scale = self.model.design, self.model._scale
        cutpoints = self._estimate.draws["_unit"][..., scale.p : scale.p + scale.cuts]
        logs = log_probabilities(self._unit_latent_draws(), cutpoints, design.y.astype(int), self.q)
        return design.relative_weights * logs


class OrdinalProcessResults(QuantileProcessResults):
    """Ordinal fits at several quantiles."""

    cutpoints = property(lambda self: self._each("cutpoints"), doc="A column for each quantile.")

    def _notes(self) -> list[Note]:
        text = (
            "The assumed error distribution alone can move ordinal slopes by 20% or more between "
            "quantiles, so a small difference is no evidence of a changing effect, even if it is "
            "significant."
        )
        return super()._notes() + [Note(text, "remark")] * (len(self) > 1)

    def rescale(self, scale: Any) -> Self:
        """Return the same fits on another scale; see `OrdinalResults.rescale`."""
        fits = [fit._rescaled(scale) for fit in self._fits]
        warn(Note(f"At q = {fit.q:g}: {note.text}") for fit in fits for note in fit._scale_notes())
        return type(self)(fits[0].model, fits)
