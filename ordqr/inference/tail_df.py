"""Degrees of freedom for a sandwich that rests on few rows beyond the quantile.

An observation moves the combination cᵀβ by about aᵢ = wᵢxᵢᵀMc times its score. (Σa²)²/Σa⁴ of them
share in the estimate, and min(q, 1 − q) of those lie beyond it.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ordqr._typing import Array, IntArray
from ordqr.compressed import Stored, in_full, is_compressed, scale_rows
from ordqr.engines.classical.sparse_columns import SparseColumns, compressed_gram, lengths
from ordqr.engines.numerics.basis import gram_factor, triangular_factor

LEAST_DF = 1.5
# Clusters and series keep their own degrees of freedom unless the tail has fewer than this.
THIN_DF = 20
# From this many observations on, intervals are normal if every combination has this many or more.
LARGE_SAMPLE, AMPLE_DF = 100_000, 500
# Σa⁴ comes from a sample of about this many rows where all of them would take this many products.
SAMPLE_ROWS, MOST_PRODUCTS = 5000, 1e10
CELLS = 250_000


class TailDf:
    """The degrees of freedom of any combination of one fit's coefficients.

    Parameters
    ----------
    X, weights, counts : ndarray
        The rows, their sampling weights, and how many observations each stands for. X may be
        compressed.
    bread : ndarray
        M: any multiple of the matrix that turns the total score into the coefficients' error.
    q : float
    spare : float
        Degrees of freedom to add.
    """

    def __init__(
        self, X: Stored, weights: Array, counts: Array, bread: Array, q: float, spare: float
    ) -> None:
        self.tail, self.spare = min(q, 1 - q), spare
        # In these coordinates Σaaᵀ = I, so that a unit vector has Σa² = 1.
        rows, (n, p) = scale_rows(X, weights), X.shape
        factor = gram_factor(compressed_gram(rows, counts)) if is_compressed(X) else None
        triangle, size = factor or triangular_factor(scale_rows(in_full(rows), np.sqrt(counts)))
        self.to_unit = bread.T @ (triangle * size).T
        rotation = np.linalg.inv(triangle) / size[:, None]
        if n > 2 * SAMPLE_ROWS and n * p**4 / 4 > MOST_PRODUCTS:
            columns = SparseColumns(rows, rotation.T) if factor else (in_full(rows) @ rotation).T
            picks, counts = _thinned(_key(X, size), weights, counts, lengths(columns) ** 4)
            rows = rows[picks]
        # The rows stay compressed, and the directions take the rotation in their place.
        self.rotation = rotation if factor else np.eye(p)
        self.rows, self.counts = rows if factor else rows @ rotation, counts

    def _df(self, fourth: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.maximum(self.tail / fourth + self.spare, LEAST_DF)

    @cached_property
    def _moments(self) -> Array:
        """The fourth moments of the rows, as a matrix over pairs of columns."""
        p = self.rows.shape[1]
        moments, length = np.zeros((p * (p + 1) // 2,) * 2), max(256, CELLS // p**2)
        for start in range(0, self.counts.size, length):
            part = slice(start, start + length)
            pairs = _pairs(self.rows[part] @ self.rotation) * np.sqrt(self.counts[part])[:, None]
            moments += pairs.T @ pairs
        return moments

    def each(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each row of `contrasts`."""
        directions = _unit(contrasts @ self.to_unit)
        (m, p), n, fourth = directions.shape, self.counts.size, np.zeros(len(directions))
        if (n + m) * p**3 / 8 < n * m:
            for start in range(0, m, length := max(256, CELLS // p**2)):
                pairs = _pairs(directions[start : start + length])
                fourth[start : start + length] = np.einsum("ij,ij->i", pairs @ self._moments, pairs)
        else:
            mapped = self.rotation @ directions.T
            for start in range(0, n, length := max(16, CELLS // max(m, 1))):
                squares = np.square(self.rows[start : start + length] @ mapped)
                fourth += self.counts[start : start + length] @ (squares * squares)
        return self._df(np.maximum(fourth, 0))

    def joint(self, contrasts: Array) -> float:
        """Return the denominator's degrees of freedom for a test of all the rows of `contrasts`.

        It depends only on the space that they span. For coefficients that rest on separate rows,
        it is the harmonic mean of their own.
        """
        directions = contrasts @ self.to_unit
        _, values, axes = np.linalg.svd(_unit(directions))
        axes = axes[: max(1, np.count_nonzero(values > 1e-10))]
        leverages = np.square(self.rows @ (self.rotation @ axes.T)).sum(axis=1)
        return float(self._df(self.counts @ leverages**2 / len(axes)))


def _unit(directions: Array) -> Array:
    sizes = np.linalg.norm(directions, axis=1, keepdims=True)
    return directions / np.where(sizes > 0, sizes, 1.0)


def _key(X: Stored, size: Array) -> Array:
    """Return a number for each row that only its values fix. BLAS's sums vary with its place."""
    mix = np.sin(1.0 + np.arange(size.size)) / size
    if is_compressed(X):
        return X @ mix
    key: Any = sum(factor * column for factor, column in zip(mix, X.T, strict=True))
    return key


def _thinned(key: Array, weights: Array, counts: Array, squares: Array) -> tuple[IntArray, Array]:
    """Return a systematic sample in proportion to leverage², in order of `key`, and its counts."""
    order = np.lexsort((weights, key))
    mass = np.cumsum((counts * squares)[order])
    step = mass[-1] / SAMPLE_ROWS
    picks = order[np.searchsorted(mass, (np.arange(SAMPLE_ROWS) + np.sqrt(0.2)) * step)]
    return picks, step / squares[picks]


def _pairs(values: Array) -> Array:
    """Return the products of pairs of columns, scaled so that their dot products are squares."""
    j, k = np.triu_indices(values.shape[1])
    return values[:, j] * values[:, k] * np.where(j == k, 1.0, np.sqrt(2))
