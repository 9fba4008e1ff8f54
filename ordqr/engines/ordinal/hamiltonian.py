"""Hamiltonian Monte Carlo on the ordinal likelihood, for posteriors that no t resembles."""

import math

import numpy as np

from ordqr._typing import Array
from ordqr.engines.mcmc.adaptation import blended_factor
from ordqr.engines.mcmc.chains import Chain, Draws
from ordqr.engines.mcmc.priors import SPIKE_SLAB, CoefPrior, add_row, draw_variances, flip_odds
from ordqr.engines.numerics.jit import kernel
from ordqr.engines.numerics.linalg import cholesky, dot, solve_lower, solve_upper
from ordqr.engines.ordinal.likelihood import CategoryRows, EdgeDerivatives, fill_gradient
from ordqr.engines.ordinal.posterior import OrdinalPosterior, gaussian_precision

# A quarter of a normal target's period is π/2, which would give independent draws.
PATH_LENGTH = 1.7
MOST_LEAPS, LONGEST_STEP = 64, 1.2
TARGET_ACCEPTANCE = 0.8


@kernel
def trajectory(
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

    The target is the likelihood times exp(−xᵀ·precision·x/2 + xᵀ·shift), from the lower triangle.
    A parameter x with a positive entry in `powers` moves as log x, in which its density has the
    further factor x^power. The mass matrix is LLᵀ, with L the lower triangle of `factor`.
    """
    d, work = point.size, np.empty((3, rows.weights.size))
    step *= 0.6 + 0.6 * rng.random()
    leaps = int(min(PATH_LENGTH / step + 0.5, MOST_LEAPS))
    momentum, force = np.empty(d), np.zeros(d)
    for j in range(d):
        momentum[j] = rng.standard_normal()
    log_ratio, first, last = 0.5 * dot(momentum, momentum), 0.0, 0.0
    for leap in range(leaps + 1):
        value = last = fill_gradient(rows, point, work, force)
        if not last > -np.inf:
            return -np.inf, first, last
        for j in range(d):
            pull = 0.0
            for k in range(d):
                pull += precision[max(j, k), min(j, k)] * point[k]
            value += point[j] * (shift[j] - 0.5 * pull)
            force[j] += shift[j] - pull
            if powers[j] > 0.0:
                value += powers[j] * math.log(point[j])
                force[j] = force[j] * point[j] + powers[j]
        solve_lower(factor, force)
        for j in range(d):
            momentum[j] += (step if 0 < leap < leaps else 0.5 * step) * force[j]
            force[j] = step * momentum[j]
        if leap == 0:
            first, log_ratio = last, log_ratio - value
        if leap == leaps:
            log_ratio += value - 0.5 * dot(momentum, momentum)
        else:
            solve_upper(factor, force)
            for j in range(d):
                point[j] = point[j] * math.exp(force[j]) if powers[j] > 0.0 else point[j] + force[j]
    return (-np.inf if math.isnan(log_ratio) else log_ratio), first, last


@kernel
def tune_step(tuning: Array, log_ratio: float, target: float) -> None:
    """Nudge tuning[0], the step, toward the acceptance `target` at the rate tuning[1]."""
    error = math.exp(min(log_ratio, 0.0)) - target if log_ratio > -np.inf else -target
    tuning[0] = min(tuning[0] * math.exp(tuning[1] * error), LONGEST_STEP)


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
        log_ratio, value, trial_value = trajectory(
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
        self.tuning = np.array([0.5, 0.5])
        self.step_seconds = 15 * posterior.pass_seconds + 1e-9 * posterior.size**3
        self.mass = posterior.normal_approximation()[1]
        self.curvature, self.slope = np.zeros_like(self.mass), np.zeros(posterior.size)
        if posterior.prior.offset.size:
            self._approximate_likelihood(self.point[None])

    def _approximate_likelihood(self, points: Array) -> None:
        """Average the likelihood's curvature and gradient over `points`, and take that as mass."""
        rows, logged = self.posterior.rows, self.posterior.logged
        self.curvature = 1e-3 * gaussian_precision(self.posterior.prior)
        self.curvature += sum(EdgeDerivatives(rows, each).curvature(0.01) for each in points) / len(
            points
        )
        work, gradients = np.empty((3, rows.weights.size)), np.empty(points.shape)
        for point, gradient in zip(points, gradients, strict=True):
            fill_gradient(rows, point, work, gradient)
        self.slope = gradients.mean(axis=0) + self.curvature @ points.mean(axis=0)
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
        self.tuning[1] = max(0.5 * self.tuning[1], 0.05)
        if self.posterior.prior.offset.size:
            self._approximate_likelihood(points[:: -1 - len(points) // 16].copy())
            return
        points[:, logged] = np.log(points[:, logged])
        root = np.linalg.inv(np.linalg.cholesky(self.mass)).T
        inverse = np.linalg.inv(blended_factor(root, points, len(points) / 6))
        self.mass = inverse.T @ inverse

    def end_warmup(self) -> None:
        self.tuning[1] = 0.0
