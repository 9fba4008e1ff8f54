"""The results of the ordinal model with random effects."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ordqr._typing import Array
from ordqr.engines.ordinal.likelihood import log_probabilities
from ordqr.inference.sandwich import draws_cov
from ordqr.results.estimate import pooled
from ordqr.results.mixed import Effects, MixedBayesResults
from ordqr.results.ordinal import OrdinalResults


class MixedOrdinalResults(OrdinalResults, MixedBayesResults):  # type: ignore[misc]
    """An ordinal fit with random effects, which are on the same scale as `params`."""

    @property
    def _unit_effects(self) -> dict[str, Array]:
        """The fields of `Effects` on the unit scale, with slopes on the draws "_regressors"."""
        return self._estimate.extras["random"][0]

    @cached_property
    def _effects(self) -> list[Effects]:  # type: ignore[override]
        """The effects σα, to first order in σ, with α tied to σ through those regressors."""
        unit, draws, sigma = self._unit_effects, self._estimate.draws, self._sigma
        values, p, k = unit["values"], draws["_regressors"].shape[2], draws["coef"].shape[2]
        joint = draws_cov(np.dstack([draws["_regressors"], draws["sigma"], draws["coef"]]))
        loadings = np.dstack([sigma * unit["slopes"], values])
        moved = loadings @ joint[: p + 1]
        cov = sigma**2 * unit["cov_given_params"] + moved[..., : p + 1] @ loadings.swapaxes(1, 2)
        size = np.sqrt(np.diag(joint)[-k:])
        inverse = np.linalg.pinv(joint[-k:, -k:] / np.outer(size, size), hermitian=True)
        slopes = moved[..., -k:] / size @ inverse / size
        sd = np.sqrt(np.diag(unit["cov_re"]))
        growth = draws["re_sd"].mean(axis=(0, 1)) / sd
        cov_re = unit["cov_re"] * np.outer(growth, growth)
        left = cov - slopes @ moved[..., -k:].swapaxes(1, 2)
        return [Effects(sigma * values, cov_re, cov, slopes, left)]

    def _random_mean(self, newdata: Any, level: str) -> Any:
        return self._offset(newdata, level)

    def _random_sd(self, newdata: Any, level: str, count: int) -> Array:
        term = self.model.design.random[0]
        if level == "group":
            Z, codes = self._group_rows(term, newdata)
            Z = Z * (codes < 0)[:, None]
        elif newdata is None:
            Z = term.Z
        elif term.effects.is_constant:
            Z = np.tile(term.Z[0], (count, 1))
        elif hasattr(newdata, "columns") or isinstance(newdata, dict):
            Z = term.effects.new(newdata)
        else:
            raise ValueError("Probabilities need the columns of exog_re: pass newdata as a table.")
        return np.sqrt(np.sum(Z @ self._unit_effects["cov_re"] * Z, axis=1))

    def _latent_deviations(self, X: Array, newdata: Any, level: str) -> Callable[[slice], Array]:
        fixed = super()._latent_deviations(X, newdata, level)
        if level != "group":
            return fixed
        # A known group's effects move with the parameters, and have an uncertainty of their own.
        Z, codes = self._group_rows(self.model.design.random[0], newdata)
        Z, codes = Z * (codes >= 0)[:, None], np.maximum(codes, 0)
        unit, draws = self._unit_effects, self._estimate.draws
        size = draws["_unit"].shape[2]
        joint = draws_cov(np.dstack([draws["_unit"], draws["_regressors"]]))
        sd = np.sqrt(np.diag(joint)[:size])
        sd = np.where(sd > 0, sd, 1.0)
        inverse = np.linalg.pinv(joint[:size, :size] / np.outer(sd, sd), 1e-10, hermitian=True)
        regression = joint[size:, :size] / sd @ inverse / sd
        left = joint[size:, size:] - regression @ joint[:size, size:]
        moved = unit["slopes"] @ regression @ self._unit_root
        own = unit["cov_given_params"] + unit["slopes"] @ left @ unit["slopes"].swapaxes(1, 2)

        def deviations(part: slice) -> Array:
            z, groups = Z[part], codes[part]
            variance = np.einsum("ik,ikj,ij->i", z, own[groups], z)
            shared = fixed(part) + np.einsum("ik,ikj->ij", z, moved[groups])
            return np.column_stack([shared, np.sqrt(np.maximum(variance, 0.0))])

        return deviations

    def random_effect_draws(self) -> Array:
        """Return the draws of the effects, as (chain, draw, group, effect).

        See `MixedBayesResults.random_effect_draws`.
        """
        return super().random_effect_draws() * self._estimate.draws["sigma"][..., None, None]

    def _effect_parameters(self) -> tuple[Array, Array]:
        return self._estimate.draws["_unit_re_sd"], self._estimate.draws["_regressors"]

    def _row_likelihood(self, part: slice) -> Callable[[Array], Array]:
        design, scale = self.model.design, self.model._scale
        unit, codes = pooled(self._estimate.draws["_unit"])[part], design.y.astype(int)
        eta, cutpoints = unit[:, : scale.p] @ design.X.T, unit[:, scale.p : scale.p + scale.cuts]
        return lambda offset: log_probabilities(eta + offset, cutpoints, codes, self.q)

    def _unit_latent_draws(self) -> Array:
        term, effects = self.model.design.random[0], super().random_effect_draws()
        parts = (effects[:, :, term.codes, k] * column for k, column in enumerate(term.Z.T))
        return sum(parts, super()._unit_latent_draws())
