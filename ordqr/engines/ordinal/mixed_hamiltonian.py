"""The default sampler for ordered categories with random effects, under a normal prior.

Hamiltonian steps move every parameter and effect at once, on the closed-form likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from ordqr._typing import Array
from ordqr.engines.effects.block import add_by_group, fill_linear, new_block
from ordqr.engines.effects.standardised import Space, place, pull_back
from ordqr.engines.effects.standardised_chain import (
    Quadratic,
    Record,
    StandardisedChain,
    State,
    record,
)
from ordqr.engines.mcmc.adaptation import tune_step
from ordqr.engines.mcmc.chains import Draws
from ordqr.engines.mcmc.hamiltonian import TARGET_ACCEPTANCE, log_density, trajectory
from ordqr.engines.numerics.jit import fast_kernel, implements, inlined, kernel
from ordqr.engines.numerics.linalg import copy_into
from ordqr.engines.ordinal.likelihood import (
    CategoryRows,
    assemble,
    edge_loadings,
    fill_edges,
    fill_log_probabilities,
    row_categories,
)
from ordqr.engines.ordinal.mixed import MixedOrdinalPosterior, free_entries
from ordqr.engines.ordinal.posterior import error_sd

# Somewhat over a quarter of a normal target's period, to make up for rejections and long tails.
PATH_LENGTH = 2.3
# The groups' scores are averaged over one draw in so many.
SPACING = 4


class Target(NamedTuple):
    """The posterior, and what was found at the position last evaluated.

    `slopes` are the log likelihood's derivatives in each row's η, and `lower` and `upper` are as
    in `fill_edge_derivatives`.
    """

    rows: CategoryRows
    space: Space
    edges: Array
    eta: Array
    slopes: Array
    lower: Array
    upper: Array


@inlined
def rough_growth(x: float) -> float:
    """Return about eˣ − 1 for x ≥ 0. It gives e⁻ˣ within 5e-5, and a small x keeps its digits."""
    y = 0.25 * (x if x < 60.0 else 60.0)
    value = y * (1.0 + y * (0.5 + y * (0.161 + y * 0.058)))
    value *= value + 2.0
    return value * (value + 2.0)


@fast_kernel
def _category_slopes(target: Target, c: int) -> tuple[float, float]:
    """Fill in the rows of category c. Return the log likelihood's derivatives in its two edges."""
    rows, _, edges, eta, slopes, lower, upper = target
    low, high, q, on_low, on_high = edges[c], edges[c + 1], rows.q, 0.0, 0.0
    for i in range(np.uint64(rows.starts[c]), np.uint64(rows.starts[c + 1])):
        nearest = eta[i] if eta[i] > low else low
        nearest = nearest if nearest < high else high
        left, right = rough_growth((1.0 - q) * (nearest - low)), rough_growth(q * (high - nearest))
        peak = q * (1.0 - q) / (left * right + q * left + (1.0 - q) * right)
        a, b, weight = peak * (right + 1.0), peak * (left + 1.0), rows.weights[i]
        lower[i], upper[i], slopes[i] = a, b, weight * (a - b)
        on_low, on_high = on_low - weight * a, on_high + weight * b
    return on_low, on_high


@implements(log_density, Target)
@kernel
def _log_prior_and_gradient(target: Target, position: Array, gradient: Array) -> float:
    """Return the log prior, and set nearly the gradient of the log posterior.

    A trajectory is reversible and keeps volume under any gradient, and only its two ends need
    the likelihood, so `_advance` adds that.
    """
    space, edges, block = target.space, target.edges, target.space.block
    place(space, position)
    p, above = len(block.X), 0.0
    if not fill_edges(block.theta[p:], target.rows.ceiling, edges):
        return -math.inf
    fill_linear(block, block.effects, target.eta)
    # A gap lifts the upper edge of its own category and both edges of those above.
    for c in range(edges.size - 2, -1, -1):
        on_low, on_high = _category_slopes(target, c)
        if 0 < c < edges.size - 2:
            gradient[p + c - 1] = above + on_high
        above += on_low + (on_high if c < edges.size - 2 else 0.0)
    return pull_back(space, position, target.slopes, gradient)


@kernel
def _add_row_terms(target: Target, totals: Array) -> None:
    """Add each row's η, its two edge derivatives, and minus its Hessian in the edges."""
    starts, q, edges, eta = target.rows.starts, target.rows.q, target.edges, target.eta
    for c in range(starts.size - 1):
        for i in range(starts[c], starts[c + 1]):
            a, b = target.lower[i], target.upper[i]
            totals[0, i] += eta[i]
            totals[1, i] += a
            totals[2, i] += b
            totals[3, i] += a * (a + (edges[c] < eta[i]) - q)
            totals[4, i] -= a * b
            totals[5, i] += b * (b - (edges[c + 1] < eta[i]) + q)


@fast_kernel
def _add_score_terms(target: Target, scores: Array, totals: Array) -> None:
    """Add each group's (1, t)·(t, s)ᵀ, for its scores s and the gradient t in its effects.

    The scores are for θ, every entry of L = chol(Ψ) with L⁻¹α held fixed, and the cutpoints.
    `scores` is scratch for (t, s).
    """
    block, matrices, t = target.space.block, target.space.matrices, target.space.by_group[0]
    starts, weights, effects = target.rows.starts, target.rows.weights, block.effects
    r, groups = effects.shape
    p, codes, first_cut = len(block.X), block.codes, r + len(block.X) + r * r
    for j in range(len(scores)):
        for g in range(groups):
            scores[j, g] = t[j, g] if j < r else 0.0
    for j in range(p):
        add_by_group(codes, target.slopes, block.X[j], scores[r + j])
    for k in range(r):
        for j in range(k + 1):
            for g in range(groups):
                on_effect, standard = t[k, g], 0.0
                for m in range(r):
                    on_effect += matrices[1, k, m] * effects[m, g]
                    standard += matrices[0, j, m] * effects[m, g]
                scores[r + p + r * k + j, g] = on_effect * standard
    for c in range(starts.size - 3):
        for i in range(starts[c + 1], starts[c + 3]):
            slope = target.upper[i] if i < starts[c + 2] else -target.lower[i]
            scores[first_cut + c, codes[i]] += weights[i] * slope
    for j in range(len(scores)):
        for k in range(r + 1):
            for g in range(groups):
                totals[k, j, g] += scores[j, g] * (t[k - 1, g] if k else 1.0)


@kernel
def _advance(
    rng: np.random.Generator,
    target: Target,
    state: State,
    steps: int,
    kept: Record,
    first: int,
    row_totals: Array,
    score_totals: Array,
) -> None:
    """Fill `kept`, the start of which is draw number `first` of the totals."""
    (position, metric, tuning), rows, edges, eta = state, target.rows, target.edges, target.eta
    gradient, saved, logs = np.empty(position.size), np.empty(position.size), np.empty(eta.size)
    prior = _log_prior_and_gradient(target, position, gradient)
    likelihood, length = fill_log_probabilities(rows, eta, edges, logs), np.float64(PATH_LENGTH)
    for draw in range(len(kept.dense)):
        for _ in range(steps):
            copy_into(position, saved)
            log_ratio, prior = trajectory(
                rng, target, metric, tuning[0], length, position, gradient, prior
            )
            trial = fill_log_probabilities(rows, eta, edges, logs)
            log_ratio += trial - likelihood
            tune_step(tuning, log_ratio, TARGET_ACCEPTANCE)
            if math.log(rng.random()) < log_ratio:
                likelihood = trial
            else:
                copy_into(saved, position)
                prior = _log_prior_and_gradient(target, position, gradient)
        record(kept, draw, target.space.block, position, likelihood)
        if row_totals.size:
            _add_row_terms(target, row_totals)
        elif (first + draw) % SPACING == 0:
            _add_score_terms(target, score_totals[-1], score_totals)


class StandardisedOrdinalChain(StandardisedChain):
    """Its draws and summaries are those of `CollapsedOrdinalChain`."""

    def __init__(
        self, posterior: MixedOrdinalPosterior, rng: np.random.Generator, keep_effects: bool = False
    ) -> None:
        rows = posterior.rows
        block = new_block(rows.columns.T, posterior.Z, posterior.codes, posterior.groups)
        (r, groups), n = block.effects.shape, posterior.codes.size
        # Each chain starts at its own scale, and with its own size of effects.
        block = block._replace(theta=posterior.start * math.exp(rng.uniform(0.0, 0.5)))
        block.cov[:] *= (error_sd(rows.q) * math.exp(rng.uniform(-1.5, -0.5))) ** 2
        super().__init__(rng, block, (posterior.prior, posterior.cov_prior), keep_effects)
        self.target = Target(rows, self.space, np.empty(rows.starts.size), *np.zeros((4, n)))
        self.row_totals = np.zeros((6, n))
        # The last of these is scratch.
        self.score_totals = np.zeros((r + 2, r + r * r + block.theta.size, groups))
        self.approach()

    def _run(self, steps: int, kept: Record) -> None:
        totals = self.recorded - len(kept.dense), self.row_totals, self.score_totals
        _advance(self.rng, self.target, self.state, steps, kept, *totals)

    def _named(self, positive: Array) -> Draws:
        return {"gaps": positive}

    def _quadratic(self, phi: Array) -> Quadratic:
        rows, (low, high) = self.target.rows, edge_loadings(self.target.rows)
        eta, a, b, aa, ab, bb = self.row_totals / self.recorded
        self.row_totals[:] = 0.0
        # log P is linear outside the row's category, so few states may show it no curvature.
        floor = 0.01 + 1.0 / self.recorded**2
        aa, ab, bb = rows.weights * [aa + floor * a * a, ab - floor * a * b, bb + floor * b * b]
        codes, weight = row_categories(rows), np.maximum(aa + 2.0 * ab + bb, 0.0)
        cross = -low.T[:, codes] * (aa + ab) - high.T[:, codes] * (ab + bb)
        response = rows.weights * (a - b) + weight * eta + phi[len(rows.columns) :] @ cross
        return Quadratic(response, weight, cross, assemble(rows, aa, ab, bb))

    def end_warmup(self) -> None:
        """Turn from the rows' terms to the groups' scores."""
        super().end_warmup()
        self.row_totals = np.zeros((0, 0))

    def summaries(self) -> Draws:
        """Return the means over the kept draws."""
        means, r, p = super().summaries(), len(self.block.cov), len(self.block.X)
        products = means["effect_products"]
        moments = self.score_totals[:-1] / math.ceil(self.recorded / SPACING)
        plain, root, cuts = np.split(moments.transpose(2, 0, 1), [r + p, r + p + r * r], axis=2)
        entries = free_entries(self.space.cov_prior).reshape(-1, r * r)
        scores = plain, root @ entries.T, cuts @ np.tri(cuts.shape[2])
        return means | {
            "effect_products": np.vstack([products[: r + p], products[r + p :].sum(axis=0)[None]]),
            "score_moments": np.concatenate(scores, axis=2),
        }
