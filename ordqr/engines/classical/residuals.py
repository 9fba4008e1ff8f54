"""The passes over the residuals that the estimate of their density needs."""

import numpy as np

from ordqr._typing import Array, BoolArray
from ordqr.engines.classical.rows import BLOCK, add_products, combine
from ordqr.engines.numerics.elementary import decay, log
from ordqr.engines.numerics.jit import fast_kernel, kernel

# The bound on the logarithm of a row's relative spread.
LOG_RANGE = 12.0


@fast_kernel
def mean_log_size(residuals: Array, counts: Array, floor: float) -> float:
    """Return the mean of log(|u| + floor) over the residuals that are not zero."""
    total = size = 0.0
    for i in range(residuals.size):
        count = counts[i] * (residuals[i] != 0.0)
        total += count * log(abs(residuals[i]) + floor)
        size += count
    return total / size


@fast_kernel
def log_size_sums(
    columns: Array, residuals: Array, counts: Array, floor: float, mean: float
) -> tuple[Array, float]:
    """Return Σzd and Σd², for d = log(|u| + floor) − mean, over the residuals that are not zero."""
    score, squares, work = np.zeros(len(columns)), 0.0, np.empty(2 * BLOCK)
    for start in range(0, residuals.size, work.size):
        u, count, terms = residuals[start:], counts[start:], work[: residuals.size - start]
        for i in range(terms.size):
            deviation = log(abs(u[i]) + floor) - mean
            terms[i] = count[i] * (u[i] != 0.0) * deviation
            squares += terms[i] * deviation
        add_products(columns, start, terms, score)
    return score, squares


@fast_kernel
def standardise(columns: Array, coef: Array, residuals: Array, out: Array) -> None:
    """Set `out` to u·exp(−zᵀcoef)."""
    top = np.exp(LOG_RANGE)
    for start in range(0, residuals.size, 2 * BLOCK):
        u, part = residuals[start:], out[start : start + 2 * BLOCK]
        combine(columns, start, coef, part)
        for i in range(part.size):
            part[i] = u[i] * top * decay(LOG_RANGE + min(max(part[i], -LOG_RANGE), LOG_RANGE))


@kernel
def within_reach(residuals: Array, norms: Array, reach: float) -> BoolArray:
    """Mark the rows with |u| < reach·‖z‖^⅔."""
    near, inverse = np.empty(residuals.size, np.bool_), 1.0 / reach
    for i in range(residuals.size):
        ratio = abs(residuals[i]) * inverse
        near[i] = ratio * ratio * ratio < norms[i] * norms[i]
    return near
