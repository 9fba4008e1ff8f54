"""Category probabilities on the unit scale, and their derivatives."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from ordqr._typing import Array
from ordqr.engines.errors.laplace import ald_cdf, check_loss


def latent_distribution(u: Array, q: float, sd: Array) -> tuple[Array, Array, Array]:
    """Return F, its density, and ∂F/∂log sd at u, for an ALD plus a normal of SD `sd`."""
    if not np.any(sd):
        return ald_cdf(u, q), q * (1 - q) * np.exp(-check_loss(u, q)), np.zeros_like(u)
    sd = np.maximum(sd, 1e-100)
    with np.errstate(invalid="ignore"):
        left = np.exp((1 - q) * u + ((1 - q) * sd) ** 2 / 2 + log_ndtr(-u / sd - (1 - q) * sd))
        right = np.exp(-q * u + (q * sd) ** 2 / 2 + log_ndtr(u / sd - q * sd))
    return (
        np.clip(ndtr(u / sd) + q * left - (1 - q) * right, 0.0, 1.0),
        q * (1 - q) * (left + right),
        q * (1 - q) * sd**2 * ((1 - q) * left - q * right),
    )


def probabilities(eta: Array, cutpoints: Array, q: float, sd: Array) -> Array:
    """Return each row's probability of each category, averaged over a normal shift of SD `sd`."""
    below = latent_distribution(cutpoints - eta[:, None], q, sd[:, None])[0]
    return np.maximum(np.diff(below, prepend=0.0, append=1.0), 0.0)


def share_below(a: Array, b: Array, q: float) -> Array:
    """Return P(ε < 0 | a < ε ≤ b) for an ALD error ε."""
    left, right = q - ald_cdf(np.minimum(a, 0.0), q), ald_cdf(np.maximum(b, 0.0), q) - q
    straddles = (a < 0) & (b > 0)
    return np.where(straddles, left / np.where(straddles, left + right, 1.0), b <= 0)


class Setting(NamedTuple):
    """The rows' design matrix and the SDs of their random parts, at some value of a predictor."""

    X: Array
    sd: Array


def average_probabilities(
    setting: Setting, weights: Array, unit: Array, cuts: int, q: float
) -> tuple[Array, Array]:
    """Return Σ weight·P(y = c) for each category c, and its derivative in the vector `unit`.

    An entry of `unit` after the cutpoints is one to which every SD is proportional.
    """
    X, p = setting.X, setting.X.shape[1]
    eta, table = X @ unit[:p], np.zeros((cuts + 2, unit.size + 1))
    for c in range(cuts):
        below, density, widening = latent_distribution(unit[p + c] - eta, q, setting.sd)
        table[c + 1, -1] = weights @ below
        table[c + 1, :p], table[c + 1, p + c] = -(weights * density) @ X, weights @ density
        table[c + 1, p + cuts : -1] = weights @ widening / unit[p + cuts :]
    table[-1, -1] = weights.sum()
    table = np.diff(table, axis=0)
    return table[:, -1], table[:, :-1]
