"""The fast sampler for `LaplacePosterior`: Metropolis sweeps along the posterior's own axes.

σ is integrated out. In coordinates z where the posterior is close to N(0, I), each z_j in turn
gets a proposal from a t distribution, or now and then a random walk of random size. A sweep
costs what one likelihood costs, yet its acceptance does not decay with the dimension.
"""

import math
from typing import NamedTuple

import numpy as np

from ordqr._typing import Array
from ordqr.engines.continuous.posterior import LaplacePosterior
from ordqr.engines.errors.laplace import SigmaPrior, marginal_log_likelihood
from ordqr.engines.mcmc.adaptation import (
    autocorrelation_time,
    batch_ess,
    blended_factor,
    pilot_stride,
)
from ordqr.engines.mcmc.chains import Chain, Draws, advance_in_blocks
from ordqr.engines.mcmc.priors import FLAT, LASSO, CoefPrior, log_prior, shifted
from ordqr.engines.numerics.jit import fast_kernel

# The proposal has density proportional to (WIDTH + z²)^(−(DEGREES + 1)/2), and an SD just over 1.
DEGREES, WIDTH = 8.0, 7.0


class Screen(NamedTuple):
    """The total loss at z, as constant + slope·z + ½Σ|near − columnsᵀz| while ‖z‖ ≤ radius.

    A row whose residual at z = 0 exceeds radius·‖row‖ cannot change sign inside the ball, so
    all such rows add up to the linear term. Outside it the formula is a lower bound, and the
    exact loss comes from `rows` and `residuals`, which hold every row.
    """

    constant: float
    slope: Array
    near: Array
    columns: Array
    radius: float
    rows: Array
    residuals: Array
    q: float


def screen(posterior: LaplacePosterior, centre: Array, factor: Array) -> Screen:
    """Screen the rows for coordinates z, θ = centre + factor·z."""
    n, p = posterior.Z.shape
    rows, residuals = posterior.Z @ factor, posterior.y - posterior.Z @ centre
    radius = math.sqrt(p) + 2.0 + 0.25 * math.log10(n)
    is_near = residuals**2 <= radius**2 * np.einsum("ij,ij->i", rows, rows)
    if is_near.mean() > 0.7:
        is_near[:], radius = True, math.inf
    # ρ(u) = (q − ½)u + ½|u|, and far rows keep their sign.
    weights = posterior.q - 0.5 + np.where(is_near, 0.0, np.copysign(0.5, residuals))
    columns = np.ascontiguousarray(rows[is_near].T)
    linear = float(weights @ residuals), -(weights @ rows)
    return Screen(*linear, residuals[is_near], columns, radius, rows, residuals, posterior.q)


@fast_kernel
def _exact_loss(rows: Array, residuals: Array, z: Array, q: float) -> float:
    total = 0.0
    for i in range(residuals.size):
        u = residuals[i]
        for j in range(z.size):
            u -= rows[i, j] * z[j]
        total += 0.5 * abs(u) + (q - 0.5) * u
    return total


@fast_kernel
def _sweeps(
    rng: np.random.Generator,
    data: Screen,
    sigma: SigmaPrior,
    prior: CoefPrior,
    z: Array,
    walk_share: float,
    thin: int,
    kept: Array,
    losses: Array,
) -> None:
    """Fill `kept` and `losses` with every thin-th sweep from z, which is updated in place."""
    n, m, columns = float(data.residuals.size), data.near.size, data.columns
    # Row `now` holds the near rows' residuals at z, and the other row those of the proposal.
    u, now = np.empty((2, m)), 0
    linear, norm, total = data.constant, 0.0, 0.0
    for i in range(m):
        u[0, i] = data.near[i]
    for j in range(z.size):
        linear += data.slope[j] * z[j]
        norm += z[j] * z[j]
        for i in range(m):
            u[0, i] -= columns[j, i] * z[j]
    for i in range(m):
        total += abs(u[0, i])
    loss = linear + 0.5 * total
    if norm > data.radius**2:
        loss = _exact_loss(data.rows, data.residuals, z, data.q)
    density = marginal_log_likelihood(sigma, n, loss) + log_prior(prior, z)

    for sweep in range(losses.size * thin):
        for j in range(z.size):
            old, kind = z[j], rng.random()
            threshold = density - rng.standard_exponential()
            if kind < walk_share:
                size = 4.0 * math.exp(-4.0 * kind / walk_share)
                z[j] += size * rng.standard_normal()
            else:
                z[j] = rng.standard_normal() / math.sqrt(
                    2 * rng.standard_gamma(DEGREES / 2) / WIDTH
                )
                threshold += (DEGREES + 1) / 2 * math.log((WIDTH + old**2) / (WIDTH + z[j] ** 2))
            step, total = z[j] - old, 0.0
            for i in range(m):
                moved = u[now, i] - step * columns[j, i]
                u[1 - now, i] = moved
                total += abs(moved)
            new_linear, new_norm = linear + step * data.slope[j], norm + step * (z[j] + old)
            new_loss = new_linear + 0.5 * total
            new_prior = 0.0 if prior.kind == FLAT else log_prior(prior, z)
            new_density = marginal_log_likelihood(sigma, n, new_loss) + new_prior
            # A proposal that fails on the lower bound needs no pass over the far rows.
            if new_norm > data.radius**2 and not new_density < threshold:
                new_loss = _exact_loss(data.rows, data.residuals, z, data.q)
                new_density = marginal_log_likelihood(sigma, n, new_loss) + new_prior
            if new_density > threshold:
                now, linear, norm = 1 - now, new_linear, new_norm
                loss, density = new_loss, new_density
            else:
                z[j] = old
        losses[sweep // thin] = loss
        for j in range(z.size):
            kept[sweep // thin, j] = z[j]


class Geometry(NamedTuple):
    """Coordinates z, θ = centre + factor·z, and how to move in them."""

    centre: Array
    factor: Array
    screen: Screen
    walk_share: float = 0.2
    stride: int = 1


class SweepChain(Chain):
    """One chain; each of its steps is `geometry.stride` sweeps."""

    default_warmup = 60

    def __init__(
        self, posterior: LaplacePosterior, geometry: Geometry, rng: np.random.Generator
    ) -> None:
        self.posterior, self.geometry, self.rng = posterior, geometry, rng
        self.prior = shifted(posterior.prior, geometry.centre, geometry.factor)
        p, m = geometry.screen.columns.shape
        # Chains start further apart than the posterior is wide, so that R-hat means something.
        self.z: Array = 1.5 * rng.standard_normal(size=(p,))
        self.z /= max(1.0, 1.1 * float(np.linalg.norm(self.z)) / geometry.screen.radius)
        prior_cost = 0 if self.prior.kind == FLAT else 2 * p * p + 4000 * (self.prior.kind == LASSO)
        self.step_seconds = 1.5e-10 * geometry.stride * p * (m + 400 + prior_cost)

    def advance(self, draws: int, thin: int) -> Draws:
        """Return θ and the total loss."""
        centre, factor, data, walk_share, stride = self.geometry
        kept, losses = np.empty((draws, len(self.z))), np.empty(draws)
        sigma = self.posterior.sigma
        _sweeps(self.rng, data, sigma, self.prior, self.z, walk_share, thin * stride, kept, losses)
        sigmas = self.posterior.draw_sigmas(self.rng, losses)
        return {"theta": centre + kept @ factor.T, "sigma": sigmas, "loss": losses}


def tune(
    posterior: LaplacePosterior, centre: Array, factor: Array, rng: np.random.Generator
) -> Geometry:
    """Correct a guess at the posterior's mean and shape by pilot runs, until they bear it out."""
    p = len(centre)
    steps, state = 400 + 4 * p, centre
    for attempt in range(12):
        geometry = Geometry(centre, factor, screen(posterior, centre, factor))
        chain = SweepChain(posterior, geometry, rng)
        chain.z = np.linalg.solve(factor, state - centre)
        thetas = advance_in_blocks(chain, steps)["theta"][steps // 10 :]
        z = np.linalg.solve(factor, (thetas - centre).T).T
        state, time = thetas[-1], autocorrelation_time(np.hstack([z, np.abs(z)]))
        miss = max(np.abs(z.mean(axis=0)).max(), 1.7 * np.abs(np.log(z.std(axis=0) + 1e-99)).max())
        # The first guess rests on a smoothed loss: refine it, unless screening again is costly.
        if miss < (0.4 if attempt or posterior.Z.size > 3e6 else 0.22) and time < 4.5:
            return geometry._replace(walk_share=0.04)
        if miss < 0.5 and len(z) > max(80 * time, 2000):
            break
        centre, factor = thetas.mean(axis=0), blended_factor(factor, thetas, max(len(z) / time, 8))
        steps = min(steps * 3 // 2, 6000)
    return geometry._replace(stride=pilot_stride(time))


def retune(posterior: LaplacePosterior, geometry: Geometry, thetas: Array) -> Geometry | None:
    """Return a geometry to start afresh with, if the chains found a tail that the pilots missed."""
    chains, length, p = thetas.shape
    if chains * length < 4000 or length < 400:
        return None
    pooled = thetas.reshape(-1, p)
    z = (np.linalg.inv(geometry.factor) @ (pooled - pooled.mean(axis=0)).T).reshape(p, chains, -1)
    share = batch_ess(np.concatenate([z, np.abs(z)])).min() / len(pooled)
    if not share < 0.17:
        return None
    centre = pooled.mean(axis=0)
    factor = blended_factor(geometry.factor, pooled, max(share * len(pooled), 8))
    stride = pilot_stride(1.5 * geometry.stride / share)
    return Geometry(centre, factor, screen(posterior, centre, factor), stride=stride)
