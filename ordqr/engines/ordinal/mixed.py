"""Samplers for ordered categories with random effects (Alhamzawi, 2016).

The latent response η + ALD(0, 1, q) is cut at 0, δ₂, ..., with η = xᵀθ + zᵀα_g and α_g ~ N(0, Ψ).
"""

import math
from typing import NamedTuple

import numpy as np

from ordqr._typing import Array, IntArray
from ordqr.engines.effects.block import (
    Block,
    collect,
    count_covariance_moves,
    fill_linear,
    new_block,
    update_block,
)
from ordqr.engines.effects.chain import EffectsChain, Trace, record
from ordqr.engines.effects.covariance import FULL, ISOTROPIC, CovariancePrior, draw_covariance
from ordqr.engines.mcmc.adaptation import blended_factor, freeze_tuning, new_tuning, slow_tuning
from ordqr.engines.mcmc.chains import Draws, advance_in_blocks
from ordqr.engines.mcmc.priors import CoefPrior
from ordqr.engines.numerics.jit import kernel
from ordqr.engines.ordinal.latent import (
    draw_latent_and_cutpoints,
    draw_latent_marginally,
    draw_working_latent,
)
from ordqr.engines.ordinal.likelihood import (
    CategoryRows,
    EdgeDerivatives,
    fill_edges,
    fill_log_probabilities,
)
from ordqr.engines.ordinal.mixed_moves import (
    Approximation,
    Rescaling,
    approximate_moves,
    fill_parts,
    prior_along_rescaling,
    rescale,
    walk_effects,
)
from ordqr.engines.ordinal.posterior import error_sd

# The rows' derivatives are averaged over one draw in so many.
SPACING = 10


class MixedOrdinalPosterior(NamedTuple):
    """Everything that defines the posterior, with `Z` and `codes` in the order of `rows`.

    `start` is a guess at θ and the gaps.
    """

    rows: CategoryRows
    Z: Array
    codes: IntArray
    groups: int
    prior: CoefPrior
    cov_prior: CovariancePrior
    start: Array


def free_entries(prior: CovariancePrior) -> Array:
    """Return one matrix for each free parameter of Ψ's Cholesky factor, marking where it enters."""
    unit, full = np.eye(len(prior.scale)), prior.structure == FULL
    if prior.structure == ISOTROPIC:
        return unit[None]
    pairs = zip(*np.tril_indices(len(unit)), strict=True)
    return np.array([np.outer(unit[k], unit[j]) for k, j in pairs if full or j == k])


def root_parameters(root: Array, entries: Array) -> Array:
    """Return the `free_entries` of Cholesky factors (..., r, r)."""
    return np.einsum("ekj,...kj->...e", entries, root) / entries.sum(axis=(1, 2))


@kernel
def _record_gaps(
    rows: CategoryRows, eta: Array, edges: Array, effects: Array, spanned: Array, out: Array
) -> None:
    """Set `out` to the gaps and the log likelihood, and add α times their span to `spanned`."""
    for k in range(len(effects)):
        for g in range(effects.shape[1]):
            spanned[k, g] += edges[-2] * effects[k, g]
    for c in range(out.size - 1):
        out[c] = edges[c + 2] - edges[c + 1]
    out[-1] = fill_log_probabilities(rows, eta, edges, np.empty(eta.size))


@kernel
def _latent_sweeps(
    rng: np.random.Generator,
    gaussian: Block,
    prior: CoefPrior,
    cov_prior: CovariancePrior,
    move: Rescaling,
    edges: Array,
    spanned: Array,
    block: Block,
    latent: Array,
    collapsed: bool,
    thin: int,
    trace: Trace,
    out: Array,
) -> None:
    rows, eta, working = move.rows, np.empty(latent.size), np.empty((2, latent.size))
    fill_linear(block, block.effects, eta)
    for draw in range(len(out)):
        for _ in range(thin):
            if collapsed:
                rescale(rng, block, prior, cov_prior, move, edges)
                walk_effects(rng, gaussian, rows, edges, eta)
                draw_latent_marginally(rng, rows, eta, edges, latent)
            draw_working_latent(rng, eta, latent, rows.q, 1.0, working)
            collect(block, working[0], working[1])
            update_block(rng, block, prior, cov_prior, collapsed)
            fill_linear(block, block.effects, eta)
            if not collapsed:
                draw_latent_and_cutpoints(rng, rows, eta, working, True, edges, latent)
        record(trace, draw, block, working[0], working[1])
        _record_gaps(rows, eta, edges, gaussian.effects, spanned, out[draw])


@kernel
def _weighted_sweeps(
    rng: np.random.Generator,
    gaussian: Block,
    prior: CoefPrior,
    cov_prior: CovariancePrior,
    move: Rescaling,
    edges: Array,
    spanned: Array,
    normal: Approximation,
    thin: int,
    trace: Trace,
    out: Array,
) -> None:
    rows, eta = move.rows, np.empty(normal.response.size)
    moves = count_covariance_moves(cov_prior)
    for draw in range(len(out)):
        for _ in range(thin):
            rescale(rng, gaussian, prior, cov_prior, move, edges)
            walk_effects(rng, gaussian, rows, edges, eta)
            draw_covariance(rng, cov_prior, gaussian.cov, gaussian.effects)
            approximate_moves(rng, gaussian, prior, cov_prior, moves, rows, edges, normal)
            walk_effects(rng, gaussian, rows, edges, eta)
        record(trace, draw, gaussian, normal.response, normal.precision)
        _record_gaps(rows, eta, edges, gaussian.effects, spanned, out[draw])


class CollapsedOrdinalChain(EffectsChain):
    """The sampler for shrinkage priors. Besides the block's, it draws "gaps" and "log_likelihood".

    Its "effect_products" end with α times the gaps' sum, and `group_scores` reads its further
    summary, "score_moments".
    """

    max_sweeps = 20
    collapsed = True

    def __init__(
        self, posterior: MixedOrdinalPosterior, rng: np.random.Generator, keep_effects: bool = False
    ) -> None:
        rows = posterior.rows
        block, gaussian = (
            new_block(rows.columns.T, posterior.Z, posterior.codes, posterior.groups)
            for _ in range(2)
        )
        super().__init__(rng, block, keep_effects)
        self.gaussian = gaussian._replace(theta=block.theta, effects=block.effects, cov=block.cov)
        (p, n), r = rows.columns.shape, len(block.cov)
        self.posterior, self.edges, self.latent = posterior, np.empty(rows.starts.size), np.empty(n)
        self.step_seconds = 1e-5 * r + 1e-9 * n * (80 + p * p / 4 + 3 * r * (p + r))

        # Each chain starts at its own scale, and with its own size of effects.
        start = posterior.start * math.exp(rng.uniform(0.0, 0.5))
        block.theta[:] = start[:p]
        fill_edges(start[p:], np.inf, self.edges)
        sd = error_sd(rows.q) * math.exp(rng.uniform(-1.5, -0.5))
        block.cov[:] *= sd**2
        block.effects[:] = sd * rng.standard_normal(block.effects.shape)

        powers = np.concatenate([[0.0, p - 1.0, r], np.ones(self.edges.size - 3)])
        parts = rows._replace(columns=np.ones((3, n)))
        self.move = Rescaling(parts, powers, np.eye(powers.size), new_tuning())
        root = np.eye(p) * math.sqrt(posterior.groups) / error_sd(rows.q)
        self.normal = Approximation(np.empty(n), np.empty(n), root, new_tuning())
        self.warming, self.seen, self.spanned = True, 0, np.zeros_like(block.effects)
        self.totals: Array | float = 0.0
        self._observe()
        self._reshape(np.ones(2))

    @property
    def gaps(self) -> Array:
        """The current gaps between cutpoints."""
        return np.diff(self.edges[1:-1])

    def _derivatives(self) -> EdgeDerivatives:
        """Return the rows' derivatives at the current state, as the `Rescaling` move sees them."""
        fill_parts(self.block, self.move.rows)
        return EdgeDerivatives(
            self.move.rows, np.concatenate([self.block.theta[:1], [1.0, 1.0], self.gaps])
        )

    def _row_terms(self) -> Array:
        """Return each row's η, slope and curvature; the last is kept from zero."""
        derivatives = self._derivatives()
        slope, curvature = derivatives.in_predictor()
        return np.array([derivatives.eta, slope, curvature + 0.02 * slope**2 + 1e-12])

    def _score_terms(self) -> Array:
        """Return each group's (1, t)·(t, s)ᵀ, for its scores s and the gradient t in its effects.

        The scores are for θ, the free entries of L = chol(Ψ) with L⁻¹α held fixed, and the gaps.
        """
        block, rows, codes = self.block, self.posterior.rows, self.posterior.codes
        root, entries = np.linalg.cholesky(block.cov), free_entries(self.posterior.cov_prior)
        inverse, r = np.linalg.inv(root), len(root)
        standard = inverse @ block.effects
        loadings = np.einsum("ekj,ki,ji->ei", entries, block.Z, standard[:, codes])
        point = np.concatenate(
            [np.zeros(r), block.theta, root_parameters(root, entries), self.gaps]
        )
        derivatives = EdgeDerivatives(
            rows._replace(columns=np.vstack([block.Z, block.X, loadings])), point
        )
        scores = derivatives.cluster_scores(np.arange(codes.size), rows.weights, codes)
        scores[:, :r] -= (inverse.T @ standard).T
        controls = np.column_stack([np.ones(len(scores)), scores[:, :r]])
        return controls[:, :, None] * scores[:, None, :]

    def _observe(self) -> None:
        self.totals = self.totals + (self._row_terms() if self.warming else self._score_terms())
        self.seen += 1

    def _reshape(self, growth: Array) -> None:
        """Fit the Gaussian approximation to the rows' recent terms, and reshape the rescaling.

        `growth` says how much larger than now the move's two parts may well be.
        """
        rows, powers = self.posterior.rows, self.move.powers
        eta, slope, curvature = np.divide(self.totals, self.seen)
        self.totals, self.seen = 0.0, 0
        self.normal.response[:] = eta + slope / curvature
        self.normal.precision[:] = rows.weights * curvature
        collect(self.gaussian, self.normal.response, self.normal.precision)

        size = np.concatenate([[1.0], growth, self.gaps])
        prior = prior_along_rescaling(self.posterior.prior, self.block.theta, size.size)[0]
        mass = (self._derivatives().curvature(0.01) + prior) * np.outer(size, size)
        # A density that goes as s^k near zero leaves log s a precision of about 2k.
        ridge, df = 2.0 * powers + 1.0, self.posterior.cov_prior.df
        ridge[0] = 1e-3 / error_sd(rows.q) ** 2
        # The trajectory does not feel the prior on Ψ, so under a tight one it must move Ψ little.
        ridge[2] = 2.0 * powers[2] * df * min(1.0 + df / 5, 50.0)
        self.move.factor[:] = np.linalg.cholesky(mass + np.diag(ridge))

    @property
    def _model(self) -> tuple[Block, CoefPrior, CovariancePrior, Rescaling, Array, Array]:
        priors = self.posterior.prior, self.posterior.cov_prior
        return self.gaussian, *priors, self.move, self.edges, self.spanned

    def _run(self, thin: int, trace: Trace, out: Array) -> None:
        latent = self.block, self.latent, self.collapsed
        _latent_sweeps(self.rng, *self._model, *latent, thin, trace, out)

    def advance(self, draws: int, thin: int) -> Draws:
        """Take draws × thin steps, each of `sweeps` sweeps."""
        trace, out = self.trace(draws), np.empty((draws, self.edges.size - 2))
        first = self.recorded - draws
        # The pauses come at the same draws however the run is cut into calls.
        stops = [*range(-first % SPACING + 1, draws, SPACING), draws]
        for start, stop in zip([0, *stops], stops, strict=False):
            kept = {name: values[start:stop] for name, values in trace.draws().items()}
            self._run(thin * self.sweeps, trace._replace(**kept), out[start:stop])
            if (first + stop - 1) % SPACING == 0 or not self.seen:
                self._observe()
        return {**trace.draws(), "gaps": out[:, :-1], "log_likelihood": out[:, -1]}

    def adapt(self, window: Draws) -> None:
        """Reshape the proposals, and choose `sweeps`."""
        super().adapt(window)
        for tuning in (self.move.tuning, self.normal.tuning):
            slow_tuning(tuning)
        thetas, covs = (window[name][len(window[name]) // 3 :] for name in ("theta", "cov"))
        squares = np.sum(thetas[:, 1:] ** 2, axis=1), np.einsum("dkk->d", covs)
        self._reshape(np.sqrt([np.quantile(s, 0.7) / (s[-1] or 1.0) for s in squares]))
        factor = blended_factor(np.linalg.inv(self.normal.root).T, thetas, len(thetas) / 10)
        self.normal.root[:] = np.linalg.inv(factor).T

    def end_warmup(self) -> None:
        """Freeze the proposals, and start the summaries."""
        super().end_warmup()
        freeze_tuning(self.move.tuning)
        freeze_tuning(self.normal.tuning)
        self.warming, self.totals, self.seen = False, 0.0, 0
        self.spanned[:] = 0.0

    def summaries(self) -> Draws:
        """Return the means over the kept draws."""
        means, spanned = super().summaries(), self.spanned[None] / self.recorded
        return means | {
            "effect_products": np.concatenate([means["effect_products"], spanned]),
            "score_moments": np.divide(self.totals, self.seen),
        }


class WeightedChain(CollapsedOrdinalChain):
    """The sampler for unequal weights, under which a row has no latent response."""

    default_warmup = 800

    def _run(self, thin: int, trace: Trace, out: Array) -> None:
        _weighted_sweeps(self.rng, *self._model, self.normal, thin, trace, out)


class AlhamzawiChain(CollapsedOrdinalChain):
    """Alhamzawi's sampler: every parameter from its full conditional.

    Its cutpoints would take very long to arrive, so it starts by collapsed sweeps.
    """

    default_warmup = 2000
    max_sweeps = 1

    def __init__(
        self, posterior: MixedOrdinalPosterior, rng: np.random.Generator, keep_effects: bool = False
    ) -> None:
        super().__init__(posterior, rng, keep_effects)
        for _ in range(3):
            self.adapt(advance_in_blocks(self, 40))
        self.collapsed = False
        draw_latent_marginally(
            rng, posterior.rows, self._derivatives().eta, self.edges, self.latent
        )


def group_scores(score_moments: Array) -> Array:
    """Return each group's posterior mean score, as (groups, parameters).

    The gradient t in a group's own effects has posterior mean zero. Regressing the scores on it
    removes the Monte Carlo noise that would swamp them where the groups are large.
    """
    r = score_moments.shape[1] - 1
    means = score_moments[:, :1]
    centred = score_moments[:, 1:] - means[:, 0, :r, None] * means
    slopes = np.linalg.pinv(centred[:, :, :r], rcond=1e-10, hermitian=True) @ centred[:, :, r:]
    return (means[:, :, r:] - means[:, :, :r] @ slopes)[:, 0]
