"""Moves of the mixed ordinal model that use the closed-form likelihood, and no latent response.

Some take `gaussian`: a block that shares the chain's state, and whose sums are those of a fixed
Gaussian approximation to each row's likelihood. It shapes proposals and never changes the target.
"""

import math
from typing import NamedTuple

import numpy as np

from ordqr._typing import Array
from ordqr.engines.effects.block import (
    Block,
    draw_theta_marginally,
    factorise,
    fill_linear,
    find_centre,
    move_covariance,
    place_effects,
    standard_scores,
)
from ordqr.engines.effects.covariance import (
    FULL,
    ISOTROPIC,
    CovariancePrior,
    log_covariance_prior,
)
from ordqr.engines.effects.walk import accept_effects, propose_effects
from ordqr.engines.mcmc.adaptation import LONGEST_STEP, tune_step
from ordqr.engines.mcmc.hamiltonian import TARGET_ACCEPTANCE
from ordqr.engines.mcmc.priors import CoefPrior, log_prior
from ordqr.engines.numerics.jit import kernel
from ordqr.engines.numerics.linalg import dot
from ordqr.engines.ordinal.hamiltonian import propose
from ordqr.engines.ordinal.likelihood import (
    CategoryRows,
    fill_edges,
    fill_log_probabilities,
    fill_predictor,
)


class Rescaling(NamedTuple):
    """The move of the intercept, the size of the slopes, the size of the effects, and the gaps.

    Along these directions the model is an ordinal regression on three columns, held in `rows`:
    ones, the slopes' part of η and the effects' part. The rest is as `propose` takes it.
    """

    rows: CategoryRows
    powers: Array
    factor: Array
    tuning: Array


@kernel
def fill_parts(block: Block, rows: CategoryRows) -> None:
    """Set the last two of the `Rescaling` columns from the block's state."""
    parts = rows.columns
    fill_predictor(block.X, block.theta, rows.starts[0], parts[1])
    fill_linear(block, block.effects, parts[2])
    for i in range(parts.shape[1]):
        parts[2, i] -= parts[1, i]
        parts[1, i] -= block.theta[0]


@kernel
def _multiply(matrix: Array, factor: float) -> None:
    for k in range(len(matrix)):
        for j in range(matrix.shape[1]):
            matrix[k, j] *= factor


@kernel
def prior_along_rescaling(prior: CoefPrior, theta: Array, size: int) -> tuple[Array, Array]:
    """Return the precision and shift of the prior's normal part in the move's coordinates."""
    precision, shift = np.zeros((size, size)), np.zeros(size)
    for j in range(theta.size):
        row, loading = min(j, 1), theta[j] if j else 1.0
        shift[row] += loading * prior.shift[j]
        for k in range(theta.size):
            precision[row, min(k, 1)] += loading * prior.precision[j, k] * (theta[k] if k else 1.0)
    return precision, shift


@kernel
def _normal_term(precision: Array, shift: Array, point: Array) -> float:
    value = 0.0
    for j in range(2):
        value += point[j] * (shift[j] - 0.5 * dot(precision[j], point))
    return value


@kernel
def rescale(
    rng: np.random.Generator,
    block: Block,
    prior: CoefPrior,
    cov_prior: CovariancePrior,
    move: Rescaling,
    edges: Array,
) -> None:
    """Make the `Rescaling` move, with z and v integrated out.

    Given z the cutpoints are wedged between neighbouring rows, and they pin the scale of all else.
    """
    theta, d, r = block.theta, move.powers.size, len(block.cov)
    fill_parts(block, move.rows)
    point = np.ones(d)
    point[0] = theta[0]
    for c in range(d - 3):
        point[3 + c] = edges[c + 2] - edges[c + 1]
    precision, shift = prior_along_rescaling(prior, theta, d)
    # The trajectory counts the normal part, which `log_prior` will count again.
    counted = -_normal_term(precision, shift, point)
    log_ratio = propose(
        rng, move.rows, precision, shift, move.powers, move.factor, move.tuning[0], point
    )[0]
    log_ratio -= counted + _normal_term(precision, shift, point)
    trial, cov = theta.copy(), block.cov.copy()
    if log_ratio > -np.inf:
        for j in range(theta.size):
            trial[j] = theta[j] * point[1] if j else point[0]
        _multiply(cov, point[2] ** 2)
        # The effects' Jacobian cancels their density. Ψ's is s^(2·entries), of which the
        # trajectory has counted s^power.
        entries = r * (r + 1) // 2 if cov_prior.structure == FULL else r
        entries = 1 if cov_prior.structure == ISOTROPIC else entries
        log_ratio += (2 * entries - move.powers[2]) * math.log(point[2])
        log_ratio += log_covariance_prior(cov_prior, cov) + log_prior(prior, trial)
        log_ratio -= log_covariance_prior(cov_prior, block.cov) + log_prior(prior, theta)
    log_ratio = -np.inf if math.isnan(log_ratio) else log_ratio
    tune_step(move.tuning, log_ratio, TARGET_ACCEPTANCE)
    if math.log(rng.random()) < log_ratio:
        for j in range(theta.size):
            theta[j] = trial[j]
        _multiply(block.cov, point[2] ** 2)
        _multiply(block.effects, point[2])
        fill_edges(point[3:], move.rows.ceiling, edges)


@kernel
def walk_effects(
    rng: np.random.Generator, gaussian: Block, rows: CategoryRows, edges: Array, eta: Array
) -> None:
    """Take a random-walk step in every group's effects, and leave each row's η in `eta`.

    A group whose rows all lie in an end category can range as far as Ψ allows, whereas its
    latent responses would let it move only by the size of an error at a time.
    """
    codes, work = gaussian.codes, np.empty((3, eta.size))
    trial = propose_effects(rng, gaussian, 2.0 / math.sqrt(len(gaussian.effects)))
    gain = np.zeros(trial.shape[1])
    fill_linear(gaussian, gaussian.effects, eta)
    fill_linear(gaussian, trial, work[0])
    fill_log_probabilities(rows, eta, edges, work[1])
    fill_log_probabilities(rows, work[0], edges, work[2])
    for i in range(eta.size):
        gain[codes[i]] += rows.weights[i] * (work[2, i] - work[1, i])
    accept_effects(rng, gaussian, trial, gain)
    for i in range(eta.size):
        eta[i] = work[0, i] if gain[codes[i]] > 0.0 else eta[i]


class Approximation(NamedTuple):
    """The Gaussian approximation to each row's likelihood, and the means to shorten moves of θ.

    `root`·`root`ᵀ is about θ's posterior precision, and `tuning` is as `tune_step` takes it.
    """

    response: Array
    precision: Array
    root: Array
    tuning: Array


@kernel
def _misfit(
    gaussian: Block, rows: CategoryRows, edges: Array, normal: Approximation, eta: Array
) -> float:
    """Return the log likelihood less its normal approximation."""
    fill_linear(gaussian, gaussian.effects, eta)
    value = fill_log_probabilities(rows, eta, edges, np.empty(eta.size))
    for i in range(eta.size):
        value += 0.5 * normal.precision[i] * (eta[i] - normal.response[i]) ** 2
    return value


@kernel
def _propose_theta(
    rng: np.random.Generator, gaussian: Block, prior: CoefPrior, normal: Approximation
) -> None:
    """Redraw θ under the approximation, near a noisy copy of it, and carry the effects along."""
    p, root, count = gaussian.theta.size, normal.root, prior.offset.size
    hold = max(normal.tuning[0] ** -2 - LONGEST_STEP**-2, 0.0)
    anchor, precision, shift = np.empty(p), prior.precision.copy(), prior.shift.copy()
    for k in range(p):
        anchor[k] = math.sqrt(hold) * rng.standard_normal()
        for j in range(p):
            anchor[k] += hold * root[j, k] * gaussian.theta[j]
    for j in range(p):
        shift[j] += dot(root[j], anchor)
        for k in range(p):
            precision[j, k] += hold * dot(root[j], root[k])
    # A scan over spike-or-slab choices is reversible only if it runs either way at random.
    rows, offset = prior.rows.copy(), prior.offset.copy()
    for k in range(count if rng.random() < 0.5 else 0):
        offset[k] = prior.offset[count - 1 - k]
        for j in range(p):
            rows[k, j] = prior.rows[count - 1 - k, j]
    factorise(gaussian)
    find_centre(gaussian)
    scores = standard_scores(gaussian)
    held = CoefPrior(prior.kind, precision, shift, rows, offset, prior.hyper)
    draw_theta_marginally(rng, gaussian, held)
    find_centre(gaussian)
    place_effects(gaussian, scores)


@kernel
def _restore(saved: Array, state: Array) -> None:
    for j in range(state.size):
        state[j] = saved[j]


@kernel
def approximate_moves(
    rng: np.random.Generator,
    gaussian: Block,
    prior: CoefPrior,
    cov_prior: CovariancePrior,
    moves: int,
    rows: CategoryRows,
    edges: Array,
    normal: Approximation,
) -> None:
    """Make the block's `moves` of Ψ and its move of θ, each accepted on the approximation's error.

    Each is reversible under the approximation, which makes the result exact.
    """
    eta = np.empty(rows.weights.size)
    misfit = _misfit(gaussian, rows, edges, normal, eta)
    for move in range(moves + 1):
        theta, cov, effects = gaussian.theta.copy(), gaussian.cov.copy(), gaussian.effects.copy()
        if move < moves:
            move_covariance(rng, gaussian, cov_prior, move)
        else:
            _propose_theta(rng, gaussian, prior, normal)
        change = _misfit(gaussian, rows, edges, normal, eta) - misfit
        if move == moves:
            tune_step(normal.tuning, change, 0.4)
        if math.log(rng.random()) < change:
            misfit += change
        else:
            _restore(theta, gaussian.theta)
            _restore(cov.ravel(), gaussian.cov.ravel())
            _restore(effects.ravel(), gaussian.effects.ravel())
