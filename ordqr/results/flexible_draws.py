"""What the working model's draws say of any row: its distribution, and its group's effects."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ordqr._typing import Array
from ordqr.engines.errors.learned import LearnedError
from ordqr.engines.flexible.rows import floored_spread
from ordqr.inference.working_model import RowDistributions
from ordqr.results.estimate import pooled
from ordqr.results.mixed import Effects, MixedBayesResults, variance_labels
from ordqr.results.protocols import FlexibleModel

# Probabilities and marginal quantiles average over a quarter of the draws, or at least so many.
PREDICTION_DRAWS = 1000


class WorkingDraws(MixedBayesResults):
    """The draws of a `FlexibleQuantReg`'s working model, on the scale of `params`."""

    model: FlexibleModel

    def _spaced(self, count: int) -> slice:
        """Pick about `count` of the pooled draws, evenly."""
        return slice(None, None, max(1, self._estimate.draws["sigma"].size // count))

    @property
    def _for_prediction(self) -> slice:
        return self._spaced(max(PREDICTION_DRAWS, self._sigmas.size // 4))

    def _error(self, part: slice) -> LearnedError:
        tail = float(self.model.settings["errors"] == "learned")
        return LearnedError(pooled(self._estimate.draws["_heights"])[part], tail)

    @cached_property
    def _stretches(self) -> Array:
        """What turns each draw's working lengths into those of `params`."""
        return pooled(self._estimate.draws["sigma"] / self._estimate.draws["_working_spread"])

    @cached_property
    def _sigmas(self) -> Array:
        """The draws of T's multiplier."""
        return self._stretches * pooled(self._estimate.draws["_working_sigma"])

    @property
    def _cutpoint_draws(self) -> Array:
        if (bands := self.model.settings["bands"]) is None:
            return pooled(self._estimate.draws["cutpoints"])
        return np.broadcast_to(bands[:-1, 1], (self._sigmas.size, len(bands) - 1))

    def _bounds(self, cutpoints: Array) -> tuple[Array, Array]:
        """Return the fitted rows' two ends; for a latent response, under each of `cutpoints`."""
        arrays = self.model._arrays
        if arrays.bounds is not None:
            return arrays.bounds[:, 0], arrays.bounds[:, 1]
        far, codes = np.full((*cutpoints.shape[:-1], 1), np.inf), np.asarray(arrays.categories)
        edges = np.concatenate([-far, cutpoints, far], axis=-1)
        return edges[..., codes], edges[..., codes + 1]

    @property
    def _mean_bounds(self) -> Array:
        cutpoints = self._cutpoint_draws.mean(axis=0) if self.model._is_latent else np.empty(0)
        return np.column_stack(self._bounds(cutpoints))

    def _scales(self, W: Array, part: slice) -> Array:
        """Return the error's multiplier (draw, row) at these values of the spread's columns."""
        sigma, arrays = self._sigmas[part, None], self.model._arrays
        if not W.shape[1]:
            return np.tile(sigma, len(W))
        centred = W - np.average(arrays.W, axis=0, weights=arrays.counts)
        return sigma * floored_spread(1 + pooled(self._estimate.draws["gamma"])[part] @ centred.T)

    def _spread_rows(self, newdata: Any, X: Array) -> Array:
        matrix = self.model._spread_matrix
        if matrix.is_constant:
            return np.empty((len(X), 0))
        if matrix is not self.model.design.fixed:
            X = matrix.values if newdata is None else matrix.new(newdata)
        return X[:, self.model._spread_columns]

    def _cov_draws(self, part: slice) -> Iterator[Array]:
        """Yield each term's Ψ, as (draw, r, r)."""
        draws, sd_at, corr_at = self._estimate.draws, 0, 0
        for term in self.model.design.random:
            r, structure = term.Z.shape[1], term.structure(self.model.settings["re_cov"])
            count = 1 if structure == "isotropic" else r
            sd = pooled(draws["re_sd"])[part, sd_at : (sd_at := sd_at + count)]
            cov = np.tile(np.eye(r), (len(sd), 1, 1))
            if structure == "full" and r > 1:
                above, left = np.triu_indices(r, 1)
                pairs = pooled(draws["re_corr"])[part, corr_at : (corr_at := corr_at + above.size)]
                cov[:, above, left] = cov[:, left, above] = pairs
            yield cov * sd[:, :, None] * sd[:, None, :]

    @cached_property
    def _effects(self) -> list[Effects]:  # type: ignore[override]
        found = []
        for fitted, covs in zip(
            self._estimate.extras.get("random", []), self._cov_draws(slice(None)), strict=True
        ):
            sd = np.sqrt(np.diagonal(covs, axis1=1, axis2=2))
            correlation = np.mean(covs / (sd[:, :, None] * sd[:, None, :]), axis=0)
            found.append(Effects(cov_re=correlation * np.outer(sd.mean(0), sd.mean(0)), **fitted))
        return found

    def _by_factor(self, tables: list[Any]) -> Any:
        if not tables:
            raise AttributeError("This model has no random effects.")
        return super()._by_factor(tables)

    def _random_rows(self, newdata: Any, level: str, count: int) -> Iterator[tuple[Array, Any]]:
        """Yield each term's Z, and each row's group, negative where it is to be averaged over."""
        for term in self.model.design.random:
            if level == "group":
                yield self._group_rows(term, newdata)
            elif term.effects.is_constant:
                yield np.tile(term.Z[0], (count, 1)), np.full(count, -1)
            else:
                yield term.Z if newdata is None else term.effects.new(newdata), np.full(count, -1)

    def _distributions(
        self, newdata: Any, level: str, part: slice
    ) -> Callable[[slice], RowDistributions]:
        """Return the map from a block of the rows to their distributions under `part` of the draws.

        A known group's effects are at their mean given the coefficients; others are averaged over.
        """
        draws, X = self._estimate.draws, self._rows(newdata)[0]
        W, error, beta = (
            self._spread_rows(newdata, X),
            self._error(part),
            pooled(draws["_beta"])[part],
        )
        stretch = (self._stretches / self._stretches.mean())[part, None]
        working = pooled(draws["_working_beta"])
        shifts = (working[part] - working.mean(axis=0)) * self._stretches.mean()
        terms = list(
            zip(
                self._random_rows(newdata, level, len(X)),
                self._effects,
                self._cov_draws(part),
                strict=True,
            )
        )

        def of_rows(rows: slice) -> RowDistributions:
            location = beta @ X[rows].T
            variance = np.zeros_like(location)
            for (Z, codes), effects, cov in terms:
                known, groups = Z[rows] * (codes[rows] >= 0)[:, None], np.maximum(codes[rows], 0)
                moved = shifts @ np.einsum("ik,ikj->ji", known, np.asarray(effects.slopes)[groups])
                location += stretch * (np.sum(known * effects.values[groups], axis=1) + moved)
                variance += np.einsum("ik,dkj,ij->di", Z[rows] - known, cov, Z[rows] - known)
            return RowDistributions(error, location, self._scales(W[rows], part), np.sqrt(variance))

        return of_rows

    def _draw_labels(self) -> dict[str, Sequence[str]]:
        sds: list[str] = []
        pairs: list[str] = []
        terms = self.model.design.random
        for term in terms:
            suffix, structure = (
                f" | {term.name}" if len(terms) > 1 else "",
                term.structure(self.model.settings["re_cov"]),
            )
            own, correlations = variance_labels(term, suffix)
            sds += (
                [f"sd(every effect{suffix})"] if structure == "isotropic" and len(own) > 1 else own
            )
            pairs += correlations if structure == "full" else []
        return {"coef": self.model.param_names, "re_sd": sds, "re_corr": pairs}

    def _stored_effects(self) -> dict[str, Array]:
        return self._effects[0]._asdict()

    def _row_likelihood(self, part: slice) -> Callable[[Array], Array]:
        arrays, error = self.model._arrays, self._error(part)
        fixed, scales = (
            pooled(self._estimate.draws["_beta"])[part] @ arrays.X.T,
            self._scales(arrays.W, part),
        )
        ends = self._bounds(self._cutpoint_draws[part] if self.model._is_latent else np.empty(0))
        return lambda offset: RowDistributions(
            error, fixed + offset, scales, np.zeros(1)
        ).log_likelihood(*ends)

    def random_effect_draws(self) -> Any:
        """Return the effects' draws, as (chain, draw, group, effect); for several factors, a dict.

        Unless the fit kept them, they are drawn now, each given the stored draw of the other
        parameters. With several factors that is not possible, so all but large fits keep them.
        """
        draws, terms = self._estimate.draws, self.model.design.random
        if "_working_effects" not in draws:
            if len(terms) > 1:
                raise ValueError(
                    "This fit kept only summaries of its random effects. Fit again with "
                    "keep_effects=True, or pass log_likelihood=False to to_arviz()."
                )
            return self._by_factor([super(WorkingDraws, self).random_effect_draws() for _ in terms])
        lead = draws["sigma"].shape
        flat = draws["_working_effects"] * self._stretches.reshape(*lead, 1)
        parts = np.split(
            flat, np.cumsum([len(t.labels) * t.Z.shape[1] for t in terms])[:-1], axis=2
        )
        return self._by_factor(
            [each.reshape(*lead, len(t.labels), -1) for each, t in zip(parts, terms, strict=True)]
        )

    def _log_likelihood(self) -> Array:
        terms, arrays, offset = self.model.design.random, self.model._arrays, np.zeros(1)
        drawn: Any = self.random_effect_draws() if terms else {}
        for term in terms:
            effects = pooled(drawn[term.name] if len(terms) > 1 else drawn)
            offset = offset + np.einsum("dik,ik->di", effects[:, term.codes], term.Z)
        values = arrays.weights * arrays.counts * self._row_likelihood(slice(None))(offset)
        return values.reshape(*self._estimate.draws["sigma"].shape, -1)
