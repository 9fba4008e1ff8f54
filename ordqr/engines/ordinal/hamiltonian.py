"""Hamiltonian Monte Carlo on the ordinal likelihood, for posteriors that no t resembles."""

import math
from typing import NamedTuple

import numpy as np

from ordqr._typing import Array
from ordqr.engines.mcmc.adaptation import (
    blended_factor,
    freeze_tuning,
    new_tuning,
    slow_tuning,
    tune_step,
)
from ordqr.engines.mcmc.chains import Chain, Draws
from ordqr.engines.mcmc.hamiltonian import (
    PATH_LENGTH,
    TARGET_ACCEPTANCE,
    dense_metric,
    log_density,
    trajectory,
)
from ordqr.engines.mcmc.priors import SPIKE_SLAB, CoefPrior, add_row, draw_variances, flip_odds
from ordqr.engines.numerics.jit import implements, kernel
from ordqr.engines.numerics.linalg import cholesky, dot, solve_lower, solve_upper
from ordqr.engines.ordinal.likelihood import CategoryRows, EdgeDerivatives, fill_gradient
from ordqr.engines.ordinal.posterior import OrdinalPosterior, gaussian_precision


class Target(NamedTuple):
    """The likelihood times exp(−xᵀ·precision·x/2 + xᵀ·shift), from the lower triangle.

    A parameter x with a positive entry in `powers` moves as log x, in which its density has the
    further factor x^power. `point`, `work` and `log_likelihood` hold what was last evaluated.
    """

    rows: CategoryRows
    precision: Array
    shift: Array
    powers: Array
    point: Array
    work: Array
    log_likelihood: Array


@implements(log_density, Target)
@kernel
def _log_density(target: Target, position: Array, gradient: Array) -> float:
    rows, precision, shift, powers, point, work, log_likelihood = target
    for j in range(point.size):
        point[j] = math.exp(position[j]) if powers[j] > 0.0 else position[j]
    value = log_likelihood[0] = fill_gradient(rows, point, work, gradient)
    for j in range(point.size):
        penalty = 0.0
        for k in range(point.size):
            penalty += precision[max(j, k), min(j, k)] * point[k]
        value += point[j] * (shift[j] - 0.5 * penalty)
        gradient[j] += shift[j] - penalty
        if powers[j] > 0.0:
            value += powers[j] * position[j]
            gradient[j] = gradient[j] * point[j] + powers[j]
    return value


@kernel
def propose(
    rng: np.random.Generator,
    rows: CategoryRows,
    precision: Array,
    shift: Array,
    powers: Array,
    factor: Array,
    step: float,
    point: Array,
) -> tuple[float, float, float]:
    """Overwrite `point` with a proposal. Return its log acceptance ratio and both log likelihoods.

    The posterior is a `Target`. The mass matrix is LLᵀ, with L the lower triangle of `factor`.
    """
    position, gradient, likelihood = np.empty(point.size), np.zeros(point.size), np.empty(1)
    for j in range(point.size):
        position[j] = math.log(point[j]) if powers[j] > 0.0 else point[j]
    work = np.empty((3, rows.weights.size))
    target = Target(rows, precision, shift, powers, point, work, likelihood)
    value = _log_density(target, position, gradient)
    first, metric, length = likelihood[0], dense_metric(factor), np.float64(PATH_LENGTH)
    log_ratio = trajectory(rng, target, metric, step, length, position, gradient, value)[0]
    return log_ratio, first, likelihood[0]


@kernel
def _flip_indicators(
    rng: np.random.Generator,
    rows: CategoryRows,
    prior: CoefPrior,
    variances: Array,
    curvature: Array,
    slope: Array,
    point: Array,
) -> None:
    """Offer each coefficient the move between spike and slab, carrying the parameters along.

    Under the approximation exp(−xᵀ·curvature·x/2 + xᵀ·slope) to the likelihood, the coefficient
    keeps its z-score and the others follow their regression on it. A move must pass a test on that
    approximation, which is cheap, and then one on its error, which makes it exact.
    """
    d, work = point.size, np.empty((3, rows.weights.size))
    gradient, factor, centre = np.empty(d), curvature.copy(), slope.copy()
    value, stale = fill_gradient(rows, point, work, gradient), True
    for k in range(variances.size):
        if stale:
            factor, centre, stale = curvature.copy(), slope.copy(), False
            for j in range(variances.size):
                add_row(prior, j, 1.0 / variances[j], factor, centre)
            cholesky(factor)
            solve_lower(factor, centre)
        direction = prior.rows[k].copy()
        solve_lower(factor, direction)
        mean, variance = dot(direction, centre) + prior.offset[k], dot(direction, direction)
        other, shrink, log_odds = flip_odds(prior.hyper, variances[k], mean, variance)
        if rng.random() * (1.0 + math.exp(-log_odds)) > 1.0:
            continue
        before = dot(prior.rows[k], point) + prior.offset[k]
        after = mean / shrink + (before - mean) / math.sqrt(shrink)
        solve_upper(factor, direction)
        trial, expected = point.copy(), 0.0
        for j in range(d):
            trial[j] += direction[j] * (after - before) / variance
        for j in range(d):
            expected += trial[j] * (slope[j] - 0.5 * dot(curvature[j], trial))
            expected -= point[j] * (slope[j] - 0.5 * dot(curvature[j], point))
        trial_value = fill_gradient(rows, trial, work, gradient)
        if math.log(rng.random()) < trial_value - value - expected:
            value, variances[k], stale = trial_value, other, True
            for j in range(d):
                point[j] = trial[j]


@kernel
def _advance(
    rng: np.random.Generator,
    rows: CategoryRows,
    prior: CoefPrior,
    powers: Array,
    mass: Array,
    curvature: Array,
    slope: Array,
    tuning: Array,
    point: Array,
    thin: int,
    out: Array,
) -> None:
    """Fill `out` with states and, last, their log likelihoods.

    A shrinkage prior is normal given its variances, which are drawn first and join the mass.
    """
    d = point.size
    for step in range(len(out) * thin):
        precision, shift, factor = prior.precision.copy(), prior.shift.copy(), mass.copy()
        if prior.offset.size:
            variances, unused = draw_variances(rng, prior, point), np.zeros(d)
            if prior.kind == SPIKE_SLAB:
                _flip_indicators(rng, rows, prior, variances, curvature, slope, point)
            for k in range(variances.size):
                add_row(prior, k, 1.0 / variances[k], precision, shift)
                add_row(prior, k, 1.0 / variances[k], factor, unused)
        cholesky(factor)
        trial = point.copy()
        log_ratio, value, trial_value = propose(
            rng, rows, precision, shift, powers, factor, tuning[0], trial
        )
        tune_step(tuning, log_ratio, TARGET_ACCEPTANCE)
        accepted = math.log(rng.random()) < log_ratio
        for j in range(d):
            point[j] = out[step // thin, j] = trial[j] if accepted else point[j]
        out[step // thin, d] = trial_value if accepted else value


class HamiltonianChain(Chain):
    """A chain for any prior. Its draws are ``"point"`` and ``"log_likelihood"``."""

    def __init__(self, posterior: OrdinalPosterior, rng: np.random.Generator) -> None:
        self.posterior, self.rng = posterior, rng
        self.point = posterior.peak[0].copy()
        self.tuning = new_tuning()
        self.step_seconds = 15 * posterior.pass_seconds + 1e-9 * posterior.size**3
        self.mass = posterior.normal_approximation()[1]
        self.curvature, self.slope = np.zeros_like(self.mass), np.zeros(posterior.size)
        if posterior.prior.offset.size:
            self._approximate_likelihood(self.point[None])

    def _approximate_likelihood(self, points: Array) -> None:
        """Average the likelihood's curvature and gradient over `points`, and take that as mass."""
        rows, logged = self.posterior.rows, self.posterior.logged
        self.curvature = 1e-3 * gaussian_precision(self.posterior.prior)
        gradients = []
        for point in points:
            derivatives = EdgeDerivatives(rows, point)
            self.curvature += derivatives.curvature(0.01) / len(points)
            gradients.append(derivatives.gradient())
        self.slope = np.mean(gradients, axis=0) + self.curvature @ points.mean(axis=0)
        size = np.where(logged, points.mean(axis=0), 1.0)
        self.mass = self.curvature * np.outer(size, size)

    def advance(self, draws: int, thin: int) -> Draws:
        posterior, out = self.posterior, np.empty((draws, self.point.size + 1))
        _advance(
            self.rng,
            posterior.rows,
            posterior.prior,
            posterior.logged.astype(float),
            self.mass,
            self.curvature,
            self.slope,
            self.tuning,
            self.point,
            thin,
            out,
        )
        return {"point": out[:, :-1], "log_likelihood": out[:, -1]}

    def adapt(self, window: Draws) -> None:
        points, logged = window["point"].copy(), self.posterior.logged
        slow_tuning(self.tuning)
        if self.posterior.prior.offset.size:
            self._approximate_likelihood(points[:: -1 - len(points) // 16].copy())
            return
        points[:, logged] = np.log(points[:, logged])
        root = np.linalg.inv(np.linalg.cholesky(self.mass)).T
        inverse = np.linalg.inv(blended_factor(root, points, len(points) / 6))
        self.mass = inverse.T @ inverse

    def end_warmup(self) -> None:
        freeze_tuning(self.tuning)
