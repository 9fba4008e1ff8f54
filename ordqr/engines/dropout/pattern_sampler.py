"""Sample a pattern mixture's posterior by Hamiltonian Monte Carlo.

The prior is flat on θ. The sensitivity parameters are ξ = mean + loadings·u with u ~ N(0, I). The
data say little about u, but γ depends on it strongly and not linearly. So u has a Metropolis step
of its own, which carries γ along the ridge: γ moves by T(ξ′) − T(ξ), where T is the γ that ξ
implies for a fixed Δ. T does not depend on the current γ, so the move preserves volume.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ordqr._typing import Array
from ordqr.engines.dropout.pattern_likelihood import Panel, implied_coefficients, log_likelihood
from ordqr.engines.dropout.pattern_mixture import PatternMixture
from ordqr.engines.mcmc.adaptation import blended_factor
from ordqr.engines.mcmc.chains import Chain, Draws
from ordqr.engines.numerics.jit import fast_kernel
from ordqr.engines.numerics.linalg import dot
from ordqr.engines.numerics.quasi_newton import Maximum

ACCEPTANCE, MOST_LEAPS = 0.85, 40


class Target(NamedTuple):
    """The posterior. `delta` holds the coefficients of the fixed Δ behind T."""

    panel: Panel
    ridge: Array
    departure: Array
    loadings: Array
    delta: Array


@fast_kernel
def _add_rows(base: Array, weights: Array, rows: Array, factor: float) -> Array:
    """Return base + factor·weightsᵀrows."""
    total = base.copy()
    for a in range(weights.size):
        for b in range(total.size):
            total[b] += factor * weights[a] * rows[a, b]
    return total


@fast_kernel
def _log_density(target: Target, flat: Array, departure: Array) -> tuple[float, Array]:
    scores = np.zeros((1, flat.size))
    value = log_likelihood(target.panel, flat, departure, scores)
    for a in range(flat.size):
        value -= 0.5 * target.ridge[a] * flat[a] ** 2
        scores[0, a] -= target.ridge[a] * flat[a]
    return value, scores[0]


@fast_kernel
def _carried(target: Target, flat: Array, departure: Array) -> Array:
    """Return T."""
    linear = flat.copy()
    for a in range(target.delta.size):
        linear[a] = target.delta[a]
    return implied_coefficients(target.panel, linear, departure)


@fast_kernel
def _advance(
    rng: np.random.Generator,
    target: Target,
    flat: Array,
    u: Array,
    directions: Array,
    step: float,
    draws: int,
    thin: int,
) -> tuple[Array, Array, Array, Array, Array]:
    """Return draws of the flat vector, u, T(ξ) − T(mean), the acceptance chance and the density."""
    size = target.delta.size
    flats, us = np.empty((draws, flat.size)), np.empty((draws, u.size))
    carried, chances, values = np.zeros((draws, size)), np.empty(draws), np.empty(draws)
    momentum = np.empty(directions.shape[0])
    departure = _add_rows(target.departure, u, target.loadings, 1.0)
    value, gradient = _log_density(target, flat, departure)
    for draw in range(draws):
        for _ in range(thin):
            for a in range(momentum.size):
                momentum[a] = rng.standard_normal()
            energy = 0.5 * dot(momentum, momentum) - value
            # Random lengths avoid resonance, and the odd short step escapes a narrow corner.
            leap = step * (1.2 - rng.random() ** 2)
            leaps = 1 + int(min((1.0 + 1.4 * rng.random()) / step, MOST_LEAPS))
            new, new_value, new_gradient = flat, value, gradient
            for _ in range(leaps):
                for a in range(momentum.size):
                    momentum[a] += 0.5 * leap * dot(directions[a], new_gradient)
                new = _add_rows(new, momentum, directions, leap)
                new_value, new_gradient = _log_density(target, new, departure)
                if new_value == -math.inf:
                    break
                for a in range(momentum.size):
                    momentum[a] += 0.5 * leap * dot(directions[a], new_gradient)
            gain = energy - 0.5 * dot(momentum, momentum) + new_value
            chances[draw] = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
            if rng.random() < chances[draw]:
                flat, value, gradient = new, new_value, new_gradient
            if u.size == 0:
                continue
            # Rotating u toward fresh noise keeps its prior; a right angle draws from the prior.
            angle = 0.5 * math.pi * min(1.0, 2 * rng.random())
            new_u, new = u.copy(), flat.copy()
            for a in range(u.size):
                new_u[a] = math.cos(angle) * u[a] + math.sin(angle) * rng.standard_normal()
            new_departure = _add_rows(target.departure, new_u, target.loadings, 1.0)
            before, after = _carried(target, flat, departure), _carried(target, flat, new_departure)
            for a in range(size):
                new[a] += after[a] - before[a]
            new_value, new_gradient = _log_density(target, new, new_departure)
            if math.log(rng.random()) < new_value - value:
                flat, value, gradient = new, new_value, new_gradient
                u, departure, before = new_u, new_departure, after
            centre = _carried(target, flat, target.departure)
            for a in range(size):
                carried[draw, a] = before[a] - centre[a]
        for a in range(flat.size):
            flats[draw, a] = flat[a]
        for a in range(u.size):
            us[draw, a] = u[a]
        values[draw] = value
    return flats, us, carried, chances, values


class PatternChain(Chain):
    """Draws ``theta``, ``u``, ``llf``, and ``carried``, the part of γ that u explains."""

    default_warmup = 400

    def __init__(self, problem: PatternMixture, mode: Maximum, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        delta = problem.linear_fit()[: problem.origin.size].copy()
        self.target = Target(
            problem.panel, problem.ridge, problem.departure, problem.loadings, delta
        )
        self.factor = np.linalg.cholesky(mode.cov)
        self.step = 1.2 * mode.point.size**-0.25
        self.u = np.zeros(len(problem.loadings))
        away = self.factor @ rng.standard_normal(mode.point.size)
        while not np.isfinite(problem.objective(mode.point + away)[0]):
            away /= 2
        self.theta = mode.point + away
        self.step_seconds = 5e-5 + 4e-7 * problem.panel.present.sum() * len(problem.counts)

    def advance(self, draws: int, thin: int) -> Draws:
        expand = self.problem.expand
        directions = np.ascontiguousarray((expand @ self.factor).T)
        flats, u, carried, chance, density = _advance(
            self.rng, self.target, expand @ self.theta, self.u, directions, self.step, draws, thin
        )
        theta = flats[:, self.problem.free]
        self.theta, self.u = theta[-1].copy(), u[-1].copy()
        llf = density + 0.5 * flats**2 @ self.problem.ridge + self.problem.log_constant
        return {"theta": theta, "u": u, "carried": carried, "chance": chance, "llf": llf}

    def adapt(self, window: Draws) -> None:
        rate = np.clip(window["chance"].mean(), 0.05, 0.98)
        # The acceptance rate is about 2Φ(−c·step²).
        self.step *= float(np.sqrt(ndtri(ACCEPTANCE / 2) / ndtri(rate / 2)).clip(0.3, 1.5))
        self.step = min(self.step, 1.0)
        theta = window["theta"].copy()
        # The last window is left to settle the step for the final shape.
        if 50 <= len(theta) <= 100 and rate > 0.3:
            theta[:, : self.target.delta.size] -= window["carried"]
            self.factor = blended_factor(self.factor, theta, rate * len(theta) / 10)
