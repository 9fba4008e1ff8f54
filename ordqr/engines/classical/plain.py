"""The passes of `rows` and `residuals` as matrix products, for `PlainRows`.

They need no compiling, which a small problem would never repay, and they take `SparseColumns`.
Each function has the name, arguments and result of the kernel that it stands in for.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ordqr._typing import Array, BoolArray, IntArray
from ordqr.compressed import Stored
from ordqr.engines.classical.residuals import LOG_RANGE
from ordqr.engines.classical.rows import PlainRows, centring
from ordqr.engines.classical.sparse_columns import SparseColumns, compressed_gram, lengths
from ordqr.engines.numerics.basis import Basis, gram_factor
from ordqr.intercept import Intercept


def sparse_rows(
    X: Stored, y: Array, weights: Array, intercept: Intercept
) -> tuple[PlainRows, Basis] | None:
    """Do as `whitened_rows` for compressed X; None if one rotation cannot whiten it."""
    n = X.shape[0]
    centre, level, basis = centring(X, y, intercept)
    # A median that is not zero belongs to a column that is half full already.
    X = X - sparse.csr_array(np.ones((n, 1))) @ sparse.csr_array(centre[None])
    if (factor := gram_factor(compressed_gram(X, np.full(n, 1 / n)))) is None:
        return None
    rotation = np.tril(np.linalg.inv(factor[0]).T) / factor[1]
    columns: Any = SparseColumns(X, rotation)
    rows = PlainRows(columns, y - level, weights, lengths(columns) + 1e-15)
    return rows, basis._replace(matrix=basis.matrix @ rotation.T)


def gather(rows: PlainRows, chosen: IntArray) -> PlainRows:
    """Return a copy of the chosen rows."""
    columns, y, weights, norms = rows
    return PlainRows(columns[:, chosen], y[chosen], weights[chosen], norms[chosen])


def screen(rows: PlainRows, q: float, theta: Array, cut: float, sides: IntArray) -> Array:
    """Set `sides` to 0 within `cut`·‖z‖ of the plane, else ±1; return the score of the far rows."""
    residuals = rows.y - theta @ rows.columns
    far = np.abs(residuals) > cut * rows.norms
    sides[:] = np.sign(residuals) * far
    return rows.columns @ (rows.weights * (q - (residuals < 0)) * far)


def count_strays(
    rows: PlainRows, theta: Array, tie: float, sides: IntArray, residuals: Array
) -> int:
    """Write the residuals, zero within `tie`·‖z‖, and count those that are not on their side."""
    residuals[:] = rows.y - theta @ rows.columns
    residuals[np.abs(residuals) <= tie * rows.norms] = 0.0
    return int(np.count_nonzero(residuals * sides < 0))


def mean_log_size(residuals: Array, counts: Array, floor: float) -> float:
    """Return the mean of log(|u| + floor) over the residuals that are not zero."""
    counts = counts * (residuals != 0)
    return float(counts @ np.log(np.abs(residuals) + floor) / counts.sum())


def log_size_sums(
    columns: Array, residuals: Array, counts: Array, floor: float, mean: float
) -> tuple[Array, float]:
    """Return Σzd and Σd², for d = log(|u| + floor) − mean, over the residuals that are not zero."""
    deviations = np.log(np.abs(residuals) + floor) - mean
    terms = counts * (residuals != 0) * deviations
    return columns @ terms, float(terms @ deviations)


def standardise(columns: Array, coef: Array, residuals: Array, out: Array) -> None:
    """Set `out` to u·exp(−zᵀcoef)."""
    out[:] = residuals * np.exp(-np.clip(coef @ columns, -LOG_RANGE, LOG_RANGE))


def within_reach(residuals: Array, norms: Array, reach: float) -> BoolArray:
    """Mark the rows with |u| < reach·‖z‖^⅔."""
    return np.abs(residuals) < reach * np.cbrt(norms * norms)
