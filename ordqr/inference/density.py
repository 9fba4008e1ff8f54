"""Covariances of the check-loss minimiser, from the density of the residuals at zero.

Each is B·J·B, where J is the covariance of the score and the bread B inverts Σ wᵢfᵢzᵢzᵢᵀ, with
fᵢ row i's density. Everything here is in whitened coordinates.
"""

import math

import numpy as np
from scipy.special import ndtri

from ordqr._typing import Array, IntArray
from ordqr.engines.classical.exact import Solution
from ordqr.engines.classical.rows import WhitenedRows
from ordqr.inference.sandwich import score_cov

ROOT_TWO_PI = math.sqrt(2 * math.pi)
# The Gaussian kernel is cut off at this many bandwidths, where it has fallen to 0.2%.
KERNEL_REACH = 3.5
CHUNK = 16_384


def hall_sheather(n: float, q: float) -> float:
    """Return the half-width, in probability, that suits 95% intervals (Hall and Sheather, 1988)."""
    z = ndtri(q)
    return (1.5 * 1.96**2 * math.exp(-z * z) / (2 * math.pi) / (2 * z * z + 1) / n) ** (1 / 3)


def _gram(columns: Array, weights: Array) -> Array:
    """Return Σ wᵢzᵢzᵢᵀ without a second copy of Z."""
    gram = np.zeros((len(columns), len(columns)))
    for start in range(0, weights.size, CHUNK):
        part = columns[:, start : start + CHUNK] * np.sqrt(weights[start : start + CHUNK])
        gram += part @ part.T
    return gram


def _window(residuals: Array, share: float) -> float:
    """Return the mean distance from zero that takes in `share` of the rows on either side."""
    # A sample that leaves some 400 rows in the window places it to within 5%.
    ordered = np.sort(residuals[:: int(residuals.size * share / 400) | 1])
    count = max(1, round(share * ordered.size))
    below, above = ordered[ordered < 0][-count:], ordered[ordered > 0][:count]
    ends = [np.abs(side).max() for side in (below, above) if side.size]
    return sum(ends) / len(ends) if ends else 0.0


def local_bread(rows: WhitenedRows, fit: Solution, q: float) -> Array:
    """Return the bread by Powell's (1991) kernel estimate, which allows fᵢ to vary with x.

    A row's bandwidth grows as the cube root of its leverage ‖z‖²/n: a level with k rows then
    gets the bandwidth of a sample of k, however large n is.
    """
    p, n = rows.columns.shape
    effective = n * n / (rows.weights @ rows.weights)
    width = 0.5 * _window(fit.residuals, hall_sheather(effective, q))
    if width == 0:
        return np.zeros((p, p))
    gram, total = np.zeros((p, p)), 0.0
    for start in range(0, n, 4 * CHUNK):
        part = slice(start, start + 4 * CHUNK)
        reach = np.abs(fit.residuals[part]) / (KERNEL_REACH * width)
        near = start + np.flatnonzero(reach * reach * reach < rows.norms[part] ** 2)
        widths = width * np.exp(2 / 3 * np.log(rows.norms[near]))
        density = np.exp(-0.5 * (fit.residuals[near] / widths) ** 2) / (ROOT_TWO_PI * widths)
        # The fit put the basis rows at zero, so they say nothing of the density there.
        own = fit.basis[(fit.basis >= part.start) & (fit.basis < part.stop)]
        density[np.searchsorted(near, own)] = 0.0
        total += density.sum()
        gram += _gram(rows.columns.take(near, axis=1), rows.weights[near] * density)
    # They take the average density instead, which also keeps the matrix definite.
    average = max(total / (n - p), 1e-3 / (n * width))
    gram += _gram(rows.columns[:, fit.basis], rows.weights[fit.basis] * average)
    return np.linalg.inv(gram)


def common_bread(rows: WhitenedRows, residuals: Array) -> Array:
    """Return the bread when all rows share one density: a Gaussian kernel, Silverman's rule."""
    lower, upper = np.quantile(residuals, [0.25, 0.75])
    sd = residuals.std(ddof=1)
    width = 0.9 * (min(sd, (upper - lower) / 1.34) or sd) * residuals.size**-0.2
    if width == 0:
        return np.zeros((len(rows.columns),) * 2)
    density = np.exp(-0.5 * (residuals / width) ** 2).mean() / (ROOT_TWO_PI * width)
    return np.linalg.inv(_gram(rows.columns, rows.weights)) / density


def total_score_cov(
    rows: WhitenedRows, fit: Solution, q: float, clusters: IntArray | None
) -> Array:
    """Return J, for independent rows or independent clusters."""
    p, n = rows.columns.shape
    if clusters is None:
        equal = rows.weights.min() == rows.weights.max()
        return q * (1 - q) * (n * np.eye(p) if equal else _gram(rows.columns, rows.weights**2))
    duals = (q - (fit.residuals < 0)) * (fit.residuals != 0)
    duals[fit.basis] = fit.duals
    duals *= rows.weights
    sums = np.column_stack([np.bincount(clusters, column * duals) for column in rows.columns])
    return score_cov(np.asarray(sums, float), np.arange(len(sums)))
