"""Whitened columns that are never formed: compressed rows, and the rotation that whitens them.

Whitening fills in a factor's zeros. Kept apart, a pass over the rows costs only their other cells.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from ordqr._typing import Array, IntArray
from ordqr.compressed import Stored
from ordqr.engines.classical.rows import spells
from ordqr.engines.numerics.jit import fast_kernel

CHUNK = 16_384


@fast_kernel
def _add_gram(ends: IntArray, places: IntArray, values: Array, weights: Array, out: Array) -> None:
    """Add Σ wᵢxᵢxᵢᵀ to `out`."""
    for i in range(weights.size):
        for a in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
            j, weighted = np.uint64(places[a]), weights[i] * values[a]
            for b in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
                out[j, np.uint64(places[b])] += weighted * values[b]


@fast_kernel
def _forms(ends: IntArray, places: IntArray, values: Array, matrix: Array, out: Array) -> None:
    """Set `out` to xᵢᵀMxᵢ."""
    for i in range(out.size):
        total = 0.0
        for a in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
            j = np.uint64(places[a])
            for b in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
                total += values[a] * matrix[j, np.uint64(places[b])] * values[b]
        out[i] = total


def _by_rows(work: Callable[..., None], X: Stored) -> Any:
    """Yield `work` bound to each run of X's rows, with that run."""
    for first, end in spells(X.shape[0], (1 + X.nnz // max(X.shape[0], 1)) ** 2):
        yield partial(work, X.indptr[first : end + 1], X.indices, X.data), slice(first, end)


def compressed_gram(X: Stored, weights: Array) -> Array:
    """Return Σ wᵢxᵢxᵢᵀ over compressed rows."""
    gram = np.zeros((X.shape[1],) * 2)
    for add, part in _by_rows(_add_gram, X):
        add(weights[part], gram)
    return gram


class SparseColumns:
    """Zᵀ = R·Xᵀ, for compressed rows X and a lower triangular R.

    Like the array that it stands for, it takes ``@`` with a vector on either side, and
    ``[:, rows]``.
    """

    # NumPy then leaves ``vector @ self`` to this class.
    __array_ufunc__ = None

    def __init__(self, X: Stored, rotation: Array) -> None:
        self.X, self.rotation, self.shape = X, rotation, X.shape[::-1]

    @cached_property
    def _transposed(self) -> Stored:
        return self.X.T

    def __len__(self) -> int:
        return len(self.rotation)

    def __matmul__(self, values: Array) -> Array:
        return self.rotation @ (self._transposed @ values)

    def __rmatmul__(self, theta: Array) -> Array:
        return self.X @ (theta @ self.rotation)

    def __getitem__(self, key: tuple[slice, Any]) -> Any:
        rows = key[1]
        if isinstance(rows, int):
            cells = slice(*self.X.indptr[rows : rows + 2])
            return self.rotation[:, self.X.indices[cells]] @ self.X.data[cells]
        return SparseColumns(self.X[rows], self.rotation)

    def rotated(self, gram: Array) -> Array:
        """Map a sum of products xxᵀ to that of zzᵀ."""
        return self.rotation @ gram @ self.rotation.T


def formed(columns: Any) -> Array:
    """Return columns of either kind as an array."""
    if isinstance(columns, SparseColumns):
        return np.ascontiguousarray((columns.X @ columns.rotation.T).T)
    return columns


def weighted_gram(columns: Any, weights: Array) -> Array:
    """Return Σ wᵢzᵢzᵢᵀ without a second copy of Z."""
    if isinstance(columns, SparseColumns):
        return columns.rotated(compressed_gram(columns.X, weights))
    gram = np.zeros((len(columns), len(columns)))
    for start in range(0, weights.size, CHUNK):
        part = columns[:, start : start + CHUNK] * np.sqrt(weights[start : start + CHUNK])
        gram += part @ part.T
    return gram


def gram_solver(columns: Any, weights: Array) -> Callable[[Array], Array]:
    """Return the function that multiplies by the inverse of `weighted_gram`, or LinAlgError."""
    if not isinstance(columns, SparseColumns):
        factor = cho_factor(weighted_gram(columns, weights), check_finite=False)
        return partial(cho_solve, factor, check_finite=False)
    factor = cho_factor(compressed_gram(columns.X, weights), check_finite=False)
    back = partial(solve_triangular, columns.rotation, lower=True, check_finite=False)
    return lambda b: back(cho_solve(factor, back(b), check_finite=False), trans="T")


def lengths(columns: Any, matrix: Array | None = None) -> Array:
    """Return ‖Mzᵢ‖ for each row. The default M is the identity."""
    if not isinstance(columns, SparseColumns):
        return np.linalg.norm(columns if matrix is None else matrix @ columns, axis=0)
    root = columns.rotation if matrix is None else matrix @ columns.rotation
    form, squares = root.T @ root, np.empty(columns.shape[1])
    for fill, part in _by_rows(_forms, columns.X):
        fill(form, squares[part])
    return np.sqrt(np.maximum(squares, 0.0))
