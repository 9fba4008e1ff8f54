"""The results of the ordinal models: cutpoints, scales, categories and their probabilities."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from ordqr._typing import Array
from ordqr.design.messages import counted, listed
from ordqr.engines.ordinal.likelihood import log_probabilities
from ordqr.inference import ordinal_categories as categories
from ordqr.inference.sandwich import draws_cov, with_diagonal_blocks
from ordqr.notes import Note, warn
from ordqr.results.averages import Evaluator
from ordqr.results.base import Blocks, Facts
from ordqr.results.bayes import BayesResults
from ordqr.results.categories import CategoryResults
from ordqr.results.prediction import critical_value
from ordqr.results.process import QuantileProcessResults
from ordqr.results.protocols import OrdinalModel

# A quantile that leaves its commonest category in a smaller share of the rows earns a remark.
FEW_BEYOND = 0.02


class OrdinalResults(CategoryResults, BayesResults):
    """An ordinal fit at one quantile.

    `params`, `cutpoints`, `draws` and `get_prediction` describe a latent response on the model's
    `scale`. Predicted categories, probabilities and marginal effects are the same on every scale.
    `resid` and `G` count in categories: the rank of the observed one less that of the fitted one.
    """

    model: OrdinalModel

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

    def _latent_deviations(self, X: Array, newdata: Any, level: str) -> Callable[[slice], Array]:
        """Return the map from a slice of the rows to the deviations (row, k) of `_unit_latent`.

        The first k are the columns of `_unit_root`; one more may hold a group's own error.
        """
        return lambda part: X[part] @ self._unit_root[: X.shape[1]]

    @cached_property
    def _unit_root(self) -> Array:
        """A matrix R such that RRᵀ is `_unit_cov`."""
        return square_root(self._unit_cov)

    def _excess(self, newdata: Any, level: str, spread: bool = True) -> Evaluator:
        X, cutpoints = self._all_columns(newdata)[0], self._unit[1]
        eta = self._unit_latent(X, newdata, level)
        latent = self._latent_deviations(X, newdata, level) if spread else None

        def evaluate(part: slice) -> tuple[Array, Array]:
            excess = eta[part, None] - cutpoints
            if latent is None:
                return excess, np.empty((*excess.shape, 0))
            deviations = np.repeat(latent(part)[:, None], len(cutpoints), axis=1)
            cuts = self._unit_root[X.shape[1] :][: len(cutpoints)]
            deviations[..., : cuts.shape[1]] -= cuts
            return excess, deviations

        return evaluate

    def _probabilities(self, newdata: Any, level: str, spread: bool = True) -> Evaluator:
        X, cutpoints = self._all_columns(newdata)[0], self._unit[1]
        eta, sd = self._unit_latent(X, newdata, level), self._random_sd(newdata, level, len(X))
        latent = self._latent_deviations(X, newdata, level) if spread else None

        def evaluate(part: slice) -> tuple[Array, Array]:
            table = categories.probabilities(eta[part], cutpoints, self.q, sd[part])
            if latent is None:
                return table, np.empty((*table.shape, 0))
            # An entry after the cutpoints is one to which every SD is proportional.
            cuts, others = np.split(self._unit_root[X.shape[1] :], [len(cutpoints)])
            log_sd = 1 / self._centres[1, X.shape[1] + len(cutpoints) :] @ others
            slopes = categories.probability_slopes(eta[part], cutpoints, self.q, sd[part])
            shared, own = np.split(latent(part), [len(log_sd)], axis=1)
            deviations = slopes[..., :1] * shared[:, None]
            deviations += slopes[..., 1:] @ np.vstack([cuts, log_sd])
            if own.size:
                more = categories.shift_deviations(
                    eta[part], cutpoints, self.q, sd[part], own[:, 0]
                )
                deviations = np.dstack([deviations, more])
            return table, deviations

        return evaluate

    def _joint_deviations(self, fits: Sequence[Self], parts: Sequence[Array]) -> Array:
        # Each quantile has its own parameters, so find how the axes of their deviations correlate.
        if self.cov_type == "bootstrap":
            units = np.hstack([fit._estimate.extras["unit_replicates"][:, 1] for fit in fits])
            joint = draws_cov(units[~np.isnan(units).any(axis=1)])
        else:
            model: Any = self.model
            influence = np.hstack([model._unit_influence(fit._estimate) for fit in fits])
            joint = influence.T @ influence
        sizes = [np.sqrt(np.diag(fit._unit_cov)) for fit in fits]
        free = np.concatenate(sizes) > 0
        own = [fit._unit_cov[np.ix_(s > 0, s > 0)] for fit, s in zip(fits, sizes, strict=True)]
        joint = joint[np.ix_(free, free)]
        if self.cov_type != "bootstrap":
            joint = with_diagonal_blocks(joint, own)
        slopes = [
            part @ np.linalg.pinv(fit._unit_root[s > 0] / s[s > 0, None], 1e-7) / s[s > 0]
            for fit, part, s in zip(fits, parts, sizes, strict=True)
        ]
        return np.hstack(slopes) @ square_root(joint)

    @property
    def _sigma(self) -> float:
        """What turns a length on the unit scale into one on the model's."""
        scale = self.model._scale
        return float(1.0 / scale.length(scale.centre(self._centres)))

    def _on_coefficients(self, rows: Array) -> Array:
        shown = self.model._scale.shown
        if rows[:, ~shown].any():
            raise ValueError("The scale 'borps' lacks these coefficients. Use rescale('unit').")
        return rows[:, shown]

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = None,
    ) -> Any:
        """Test each term of the formula; see `QuantileResults.wald_test_terms`.

        On the scale ``"borps"``, which has no intercept, the terms are tested on the unit scale.
        """
        if self.model._scale.shown.all():
            return super().wald_test_terms(skip_single, extra_constraints, combine_terms)
        if extra_constraints:
            raise ValueError("On the scale 'borps', test further constraints with wald_test.")
        return self._rescaled("unit").wald_test_terms(skip_single, None, combine_terms)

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
        design, counts = self.model.design, np.bincount(self._ranks, self.model.design.counts)
        others, level = self.nobs - round(counts.max()), listed([self.levels[counts.argmax()]])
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
        return self._row_weights * logs


def square_root(cov: Array) -> Array:
    """Return R such that RRᵀ is `cov`, which may be singular and in any units."""
    sd = np.sqrt(np.diag(cov))
    size = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(size, size))
    return sd[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


class OrdinalProcessResults(QuantileProcessResults):
    """Ordinal fits at several quantiles."""

    cutpoints = property(lambda self: self._each("cutpoints"), doc="A column for each quantile.")

    def _notes(self) -> list[Note]:
        text = (
            "The assumed error distribution alone can move ordinal slopes by 30% or more, so a "
            "difference between quantiles is no evidence of a changing effect, even if it is "
            "significant. errors='learned' does not assume one."
        )
        return super()._notes() + ([Note(text, "remark")] if len(self) > 1 else [])

    def _test_equal(self, slopes: Array) -> Any:
        test = super()._test_equal(slopes)
        if at := [fit.q for fit in self._fits if fit._estimate.extras.get("other_errors")]:
            text = (
                f"At q = {listed(at, 20)} another error fits clearly better than the Laplace one, "
                "and moves a slope beyond its interval. This test would take that bias for a "
                "changing effect. Fit again with errors='learned'."
            )
            warn([Note(text)])
        return test

    def rescale(self, scale: Any) -> Self:
        """Return the same fits on another scale; see `OrdinalResults.rescale`."""
        fits = [fit._rescaled(scale) for fit in self._fits]
        warn(Note(f"At q = {fit.q:g}: {note.text}") for fit in fits for note in fit._scale_notes())
        return type(self)(fits[0].model, fits)
