"""The posterior of a linear quantile regression under the asymmetric Laplace likelihood."""

from typing import Any, NamedTuple

import numpy as np

from ordqr._typing import Array
from ordqr.engines.errors.laplace import SigmaPrior, sigma_prior
from ordqr.engines.mcmc.priors import CoefPrior, coef_prior
from ordqr.engines.numerics.basis import Basis, ExactFit, fits_exactly, whiten
from ordqr.priors import Prior


class LaplacePosterior(NamedTuple):
    """prior(θ)·prior(σ)·σ⁻ⁿ·exp(−Σρ(y − Zθ)/σ), on whitened rows.

    Since wρ(u) = ρ(wu), rows are multiplied by their weights once, and no sampler sees a weight.
    """

    Z: Array
    y: Array
    q: float
    sigma: SigmaPrior
    prior: CoefPrior

    def loss(self, residuals: Array) -> float:
        """Return Σρ(residuals)."""
        return float(0.5 * np.abs(residuals).sum() + (self.q - 0.5) * residuals.sum())

    def typical_sigma(self, loss: float) -> float:
        """Return about the posterior mean of σ, given the total loss."""
        return self.sigma.fixed or (self.sigma.scale + loss) / (self.sigma.shape + len(self.y))

    def draw_sigmas(self, rng: np.random.Generator, losses: Array) -> Array:
        """Draw σ for each of several total losses."""
        if self.sigma.fixed:
            return np.full(losses.shape, self.sigma.fixed)
        gammas = rng.standard_gamma(self.sigma.shape + len(self.y), losses.shape)
        return (self.sigma.scale + losses) / gammas


def laplace_posterior(
    X: Array, y: Array, weights: Array | None, q: float, prior: Prior, sigma: Any, names: tuple
) -> tuple[LaplacePosterior, Basis]:
    """Whiten the data and translate the priors. `weights` have mean 1."""
    Z, scaled, basis = whiten(X, y)
    if sigma is None and fits_exactly(scaled * basis.unit, y):
        raise ExactFit
    if weights is not None:
        Z *= weights[:, None]
        scaled *= weights
    priors = sigma_prior(sigma, basis.unit), coef_prior(prior, basis, names)
    return LaplacePosterior(Z, scaled, q, *priors), basis


def normal_approximation(posterior: LaplacePosterior) -> tuple[Array, Array]:
    """Return a point near the mode, and a root of a guess at the posterior covariance.

    This is Newton's method, with the curvature taken from the rows nearest the plane. Only the
    samplers' speed depends on how close it gets.
    """
    Z, y, q, _, prior = posterior
    n, p = Z.shape
    stride = 1 + n // 20_000
    theta = np.quantile(y[::stride], q) * Z[::stride].mean(axis=0)
    share = min(1.0, max(4 * p + 10, 2 * (n * min(q, 1 - q)) ** 0.8) / n)
    u = y - Z @ theta
    loss = posterior.loss(u)
    for _ in range(50):
        sigma = posterior.typical_sigma(loss)
        size = np.abs(u)
        sample = size[::stride]
        rank = int(share * (sample.size - 1))
        width = max(np.partition(sample, rank)[rank], sigma * p / n)
        near = Z[size <= width]
        curvature = (near.T @ near + 2 * np.eye(p)) / (2 * width * sigma) + prior.precision
        prior_score = prior.shift - prior.precision @ theta
        gradient = (q - (u < 0)) @ Z / sigma + prior_score
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step < 0.1 * p:
            break
        change = Z @ step
        for length in 0.3 ** np.arange(12):
            moved = u - length * change
            new_loss = posterior.loss(moved)
            gain = (loss - new_loss) / sigma
            gain += length * step @ (prior_score - 0.5 * length * prior.precision @ step)
            if gain > 0:
                theta, u, loss = theta + length * step, moved, new_loss
                break
        if gain < 0.02:
            break
    return theta, np.linalg.cholesky(np.linalg.inv(curvature))
