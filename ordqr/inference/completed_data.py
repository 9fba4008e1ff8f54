"""Rubin's rule by simulation: each draw's estimate, plus noise from its sandwich."""

import numpy as np

from ordqr._typing import Array
from ordqr.engines.mcmc.priors import CoefPrior, draw_coefficients, draw_variances
from ordqr.engines.numerics.parallel import checkpoint

# Terms of the Brownian bridge's sine series.
WAVES = 60


def score_noise(rng: np.random.Generator, shape: tuple[int, ...], quantiles: Array) -> Array:
    """Return standard normals (quantile, *shape) that are correlated as the check loss's scores.

    Those form a Brownian bridge in q. A quantile's noise does not depend on which others are asked.
    """
    orders = np.arange(1, WAVES + 1)
    loadings = np.sin(np.pi * np.outer(quantiles, orders)) / orders
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    noise = np.zeros((len(loadings), *shape))
    for column in loadings.T:
        noise += np.multiply.outer(column, rng.standard_normal(shape))
    return noise - noise.mean(axis=(1, 2), keepdims=True)


def symmetric_root(cov: Array) -> Array:
    """Return the symmetric square root, which keeps the correlations between quantiles' noise."""
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T


def with_prior(
    rng: np.random.Generator, prior: CoefPrior, estimates: Array, cov: Array, noise: Array
) -> Array:
    """Draw θ from `prior` times N(estimate, cov), for each of `estimates` (chain, draw, p).

    A shrinkage prior is normal given its variances. Those are sampled, and θ is then made from the
    standard `noise`, which ties the quantiles together.
    """
    information, draws = np.linalg.inv(cov), np.empty_like(estimates)
    theta = estimates[0, 0].copy()
    for at in np.ndindex(estimates.shape[:2]):
        precision, shift = information + prior.precision, information @ estimates[at] + prior.shift
        if prior.offset.size:
            for _ in range(2):
                draw_coefficients(
                    rng, prior, theta, information.copy(), information @ estimates[at]
                )
            scaled = prior.rows.T / draw_variances(rng, prior, theta)
            precision, shift = precision + scaled @ prior.rows, shift - scaled @ prior.offset
        spread = np.linalg.inv(precision)
        draws[at] = spread @ shift + symmetric_root(spread) @ noise[at]
        checkpoint()
    return draws
