"""Covariances of the check-loss minimiser, from the density of the residuals at zero.

Each is B·J·B, where J is the covariance of the score and the bread B inverts Σ wᵢfᵢzᵢzᵢᵀ, with
fᵢ row i's density. Everything here is in whitened coordinates, and every sum runs over
observations: a row with a count gives what that many rows would.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtri, ndtri

from ordqr._typing import Array, BoolArray, IntArray
from ordqr.engines.classical import plain
from ordqr.engines.classical import residuals as compiled
from ordqr.engines.classical.exact import Solution
from ordqr.engines.classical.rows import PlainRows, WhitenedRows
from ordqr.engines.classical.sparse_columns import (
    SparseColumns,
    formed,
    gram_solver,
    lengths,
    weighted_gram,
)
from ordqr.engines.numerics import counted
from ordqr.inference.sampling_design import SamplingDesign
from ordqr.inference.sandwich import squared_signs

ROOT_TWO_PI = math.sqrt(2 * math.pi)
# The Gaussian kernel's SD as a share of Hall and Sheather's window, and its cut-off in SDs.
KERNEL_SHARE, KERNEL_REACH = 0.4, 3.5
# A row's bandwidth is at most this multiple of a typical row's: a log-linear spread overshoots.
MOST_WIDENING = 1.35
# This share of the residuals' geometric mean is added to each before its logarithm is taken.
LOG_FLOOR = 0.03
# Sparse rows on the fit are left sparse if there are more than this many for each column.
MANY_TIES = 8


def hall_sheather(n: float, q: float) -> float:
    """Return the half-width, in probability, that suits 95% intervals (Hall and Sheather, 1988)."""
    z = ndtri(q)
    return (1.5 * 1.96**2 * math.exp(-z * z) / (2 * math.pi) / (2 * z * z + 1) / n) ** (1 / 3)


class Observations(NamedTuple):
    """Whitened rows, each standing for `counts` of the n observations.

    Attributes
    ----------
    weights : ndarray
        Sampling weights, of mean 1 over the observations.
    gram, norms : ndarray
        Σzzᵀ, and the root of n times an observation's leverage.
    effective : float
        Kish's effective sample size.
    is_plain : bool
        Whether the rows are `PlainRows`.
    """

    columns: Array
    weights: Array
    counts: Array
    gram: Array
    norms: Array
    n: float
    effective: float
    is_plain: bool

    @classmethod
    def of(cls, rows: WhitenedRows, counts: Array | None) -> "Observations":
        """Take the `counts` out of the rows' weights, which are their product with any others."""
        columns, _, weights, norms = rows
        n, is_plain = float(weights.size), isinstance(rows, PlainRows)
        gram: Array = n * np.eye(len(columns))
        if counts is None:
            counts = weights if weights.min() == weights.max() == 1 else np.ones(weights.size)
            effective = n * n / float(weights @ weights)
            return cls(columns, weights, counts, gram, norms, n, effective, is_plain)
        n, gram = float(counts.sum()), weighted_gram(columns, counts)
        weights = weights / counts * (n / counts.size)
        norms = lengths(columns, np.linalg.inv(np.linalg.cholesky(gram / n))) + 1e-15
        effective = n * n / float(counts @ weights**2)
        return cls(columns, weights, counts, gram, norms, n, effective, is_plain)

    @property
    def passes(self) -> Any:
        """The module whose functions make the passes over these rows."""
        return plain if self.is_plain else compiled

    def on_fit(self, rows: IntArray) -> Any:
        """Return the columns of the rows on a fit: as an array, unless that would be large."""
        columns = self.columns[:, rows]
        return columns if rows.size > MANY_TIES * len(columns) else formed(columns)

    @property
    def is_weighted(self) -> bool:
        """Whether the sampling weights differ."""
        return self.weights is not self.counts and bool(np.ptp(self.weights) > 1e-12)

    def least_df(self, q: float) -> float:
        """Return about a lower bound on the degrees of freedom of any combination."""
        leverages = (self.weights * self.norms if self.is_weighted else self.norms) ** 2
        if self.weights is self.counts:
            fourth = leverages @ leverages
        else:
            fourth = (self.counts * leverages) @ leverages
        total = self.n**2 / self.effective
        return min(q, 1 - q) * total / min(float(leverages.max()), float(fourth) / total)


def _window(residuals: Array, counts: Array, share: float, guess: float) -> float:
    """Return the mean distance from zero that takes in `share` of the observations on either side.

    Only the rows within `guess` of zero are sorted, if they prove enough.
    """
    wanted, ends = max(1, round(share * counts.sum())) * (1 - 1e-12), []
    for reach in (guess, 8 * guess, np.inf) if residuals.size > 2000 else (np.inf,):
        close = np.flatnonzero((-reach < residuals) & (residuals < reach))
        sides = close[residuals[close] < 0], close[residuals[close] > 0]
        if min(counts[near].sum() for near in sides) >= wanted:
            break
    for near in sides:
        if not near.size:
            continue
        sizes, held = np.abs(residuals[near]), counts[near]
        if (held == 1).all():
            rank = min(math.ceil(wanted), near.size) - 1
            ends.append(np.partition(sizes, rank)[rank])
        else:
            order = np.argsort(sizes)
            ends.append(sizes[order[np.cumsum(held[order])[:-1].searchsorted(wanted)]])
    return sum(ends) / len(ends)


def _log_spread(data: Observations, residuals: Array, on_fit: IntArray, floor: float) -> Array:
    """Return γ, for a spread proportional to exp(zᵀγ), from a regression of log|u| on z.

    It is zero unless the regression is significant at 1%, and whole from twice that χ² on.
    """
    p, ties, passes = len(data.columns), data.counts[on_fit], data.passes
    if (left := data.n - ties.sum() - p) < 1:
        return np.zeros(p)
    mean = passes.mean_log_size(residuals, data.counts, floor)
    score, squares = passes.log_size_sums(data.columns, residuals, data.counts, floor, mean)
    coef = np.linalg.solve(1.01 * data.gram - weighted_gram(data.columns[:, on_fit], ties), score)
    explained = score @ coef
    statistic = explained * left / max(squares - explained, 1e-9 * left)
    return coef * min(max(statistic / chdtri(max(p - 1, 1), 0.01) - 1, 0.0), 1.0)


def _placed_shares(data: Observations, on_fit: IntArray) -> Array:
    """Return how far each observation on the fit is there only because the fit was put on it.

    They are the leverages among those observations, and so add up to p.
    """
    counts = data.counts[on_fit]
    if on_fit.size == len(data.columns):
        return np.minimum(1 / counts, 1.0)
    if isinstance(columns := data.on_fit(on_fit), SparseColumns):
        root = np.linalg.cholesky(weighted_gram(columns, counts))
        return np.minimum(lengths(columns, np.linalg.inv(root)) ** 2, 1.0)
    orthonormal = np.linalg.qr((columns * np.sqrt(counts)).T)[0]
    return np.minimum((orthonormal**2).sum(axis=1) / counts, 1.0)


def local_bread(data: Observations, fit: Solution, q: float) -> Array:
    """Return the bread by Powell's (1991) kernel estimate, which allows fᵢ to vary with x.

    A row's bandwidth follows the spread of the residuals around it. It also grows as the cube
    root of the row's leverage: a level with k rows then gets the bandwidth of a sample of k,
    however large n is.
    """
    columns, counts, residuals, passes = data.columns, data.counts, fit.residuals, data.passes
    p, on_fit = len(columns), np.flatnonzero(residuals == 0)
    if on_fit.size == residuals.size:
        return np.zeros((p, p))
    typical = math.exp(passes.mean_log_size(residuals, counts, 1e-300))
    coef, standard = _log_spread(data, residuals, on_fit, LOG_FLOOR * typical), residuals
    if coef.any():
        passes.standardise(columns, coef, residuals, standard := np.empty(residuals.size))
    share = hall_sheather(data.effective, q)
    width = KERNEL_SHARE * _window(standard, counts, share, 4 * typical * share / min(q, 1 - q))

    near = np.flatnonzero(passes.within_reach(standard, data.norms, KERNEL_REACH * width))
    Z = columns[:, near] if data.is_plain else columns.take(near, axis=1)
    spreads = np.exp(np.clip(coef @ Z, -compiled.LOG_RANGE, math.log(MOST_WIDENING)))
    widths = width * spreads * np.cbrt(data.norms[near] ** 2)
    density = np.exp(-0.5 * (residuals[near] / widths) ** 2) / (ROOT_TWO_PI * widths)
    # The fit put p observations at zero, so they say nothing of the density there. They take the
    # average density instead, which also keeps the matrix definite.
    at, placed = np.searchsorted(near, on_fit), _placed_shares(data, on_fit)
    density[at] *= 1 - placed
    total = float((counts[near] * spreads) @ density)
    density[at] += placed * max(total / max(data.n - p, 1), 1e-3 / (data.n * width)) / spreads[at]
    return np.linalg.inv(weighted_gram(Z, counts[near] * data.weights[near] * density))


def common_bread(data: Observations, residuals: Array) -> Array:
    """Return the bread when all rows share one density: a Gaussian kernel, Silverman's rule."""
    n, counts = data.n, None if data.counts.min() == data.counts.max() == 1 else data.counts
    lower, upper = counted.quantile(residuals, [0.25, 0.75], counts)
    sd = float(counted.std(residuals, counts)) * math.sqrt(n / (n - 1))
    width = 0.9 * (min(sd, (upper - lower) / 1.34) or sd) * n**-0.2
    if width == 0:
        return np.zeros((len(data.columns),) * 2)
    density = data.counts @ np.exp(-0.5 * (residuals / width) ** 2) / (n * ROOT_TWO_PI * width)
    return np.linalg.inv(weighted_gram(data.columns, data.counts * data.weights)) / density


def _signs(data: Observations, fit: Solution, q: float) -> Array:
    """Return ψ = q − 1[u < 0], and on the fit the fractions that make the total score zero."""
    signs, on_fit = q - (fit.residuals < 0), np.flatnonzero(fit.residuals == 0)
    if on_fit.size == fit.basis.size:
        signs[fit.basis] = fit.duals
        return signs
    signs[on_fit], weights = 0.0, data.counts * data.weights
    columns, excess = data.on_fit(on_fit), -(data.columns @ (weights * signs))
    if isinstance(columns, SparseColumns):
        least = gram_solver(columns, weights[on_fit])(excess) @ columns
    else:
        root = np.sqrt(weights[on_fit])
        least = np.linalg.lstsq(columns * root, excess)[0] / root
    signs[on_fit] = np.clip(least, q - 1, q)
    return signs


def _dependent_score_cov(columns: Any, factors: Array, dependence: SamplingDesign) -> Array:
    if not isinstance(columns, SparseColumns):
        return dependence.score_cov(columns.T, factors)
    factors, units = dependence.units(factors)
    sums = sparse.csr_array((factors, (units, np.arange(units.size)))) @ columns.X
    root = dependence.root(sums.toarray())
    return columns.rotated(root.T @ root)


def cancelled(data: Observations, q: float, effects: Array, variances: Array) -> BoolArray:
    """Mark the variances that are only rounding, beside those that independent rows would give.

    `effects` maps the total score to the coefficients. The scores of a factor's level add up to
    zero, so a level that lies within one cluster leaves that cluster nothing to vary.
    """
    return variances < 1e-8 * q * (1 - q) * np.einsum("ij,ij->i", effects @ data.gram, effects)


def total_score_cov(
    data: Observations, fit: Solution, q: float, dependence: SamplingDesign, iid: bool
) -> Array:
    """Return J. For independent rows it is q(1−q)Σzzᵀ, unless weights may be related to errors."""
    if not dependence.is_independent:
        return _dependent_score_cov(data.columns, data.weights * _signs(data, fit, q), dependence)
    if not data.is_weighted:
        return q * (1 - q) * data.gram
    squares = q * (1 - q) if iid else squared_signs(_signs(data, fit, q), q)
    return weighted_gram(data.columns, data.counts * data.weights**2 * squares)
