"""The rows of a large problem, whitened and stored by column, and the passes over them.

A pass costs what it takes to read the matrix from memory, so each one does all its work on a
block of rows while that block is in the cache.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ordqr._typing import Array, IntArray
from ordqr.compressed import Stored, in_full
from ordqr.engines.numerics.basis import Basis
from ordqr.engines.numerics.jit import fast_kernel, kernel
from ordqr.engines.numerics.linalg import cholesky, dot
from ordqr.engines.numerics.noise import uniform
from ordqr.engines.numerics.parallel import checkpoint
from ordqr.intercept import Intercept

BLOCK = 1024
# From this many columns on, matrix products on BLAS beat passes over the rows.
WIDE = 48
# A kernel cannot be interrupted, so one call does about this many multiplications at most.
SPELL = 300_000_000
DEPENDENT = "The columns of the design matrix are linearly dependent. Remove one."


class WhitenedRows(NamedTuple):
    """Zᵀ, with each row's response, weight and length ‖z‖."""

    columns: Array
    y: Array
    weights: Array
    norms: Array


class PlainRows(WhitenedRows):
    """Rows that are solved by matrix products, and never handed to a kernel."""


@kernel
def scramble(index: int) -> float:
    """Return a fixed number between 0 and 1 that looks random, so that fits need no seed."""
    return uniform(np.uint64(0), index + 1)


@fast_kernel
def _add_columns(columns: Array, start: int, coef: Array, out: Array) -> None:
    """Add Z·coef to `out`. A last group of fewer than four columns repeats one with no weight."""
    last = coef.size - 1
    for j in range(0, coef.size, 4):
        k, m, n = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        a, b, c, d = columns[j, start:], columns[k, start:], columns[m, start:], columns[n, start:]
        ca, cb, cc, cd = coef[j], coef[k] * (k > j), coef[m] * (m > k), coef[n] * (n > m)
        for i in range(out.size):
            out[i] += ca * a[i] + cb * b[i] + cc * c[i] + cd * d[i]


@fast_kernel
def add_products(columns: Array, start: int, values: Array, out: Array) -> None:
    """Add Zᵀ·values to `out`, for the rows from `start` on and as many columns as it has room."""
    last = out.size - 1
    for j in range(0, out.size, 4):
        k, m, n = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        a, b, c, d = columns[j, start:], columns[k, start:], columns[m, start:], columns[n, start:]
        sa = sb = sc = sd = 0.0
        for i in range(values.size):
            sa += values[i] * a[i]
            sb += values[i] * b[i]
            sc += values[i] * c[i]
            sd += values[i] * d[i]
        out[j] += sa
        out[k] += sb * (k > j)
        out[m] += sc * (m > k)
        out[n] += sd * (n > m)


@fast_kernel
def combine(columns: Array, start: int, coef: Array, out: Array) -> None:
    """Overwrite `out` with Z·coef for the rows from `start` on, four columns at a time."""
    for i in range(out.size):
        out[i] = 0.0
    _add_columns(columns, start, coef, out)


def spells(count: int, cost: int, unit: int = 1) -> Iterator[tuple[int, int]]:
    """Cut `count` items of this `cost` each into runs of whole `unit`s, brief enough for Ctrl-C."""
    size = unit * max(1, SPELL // max(1, cost * unit))
    for first in range(0, count, size):
        yield first, min(first + size, count)
        checkpoint()


@fast_kernel
def _transpose(X: Array, centre: Array, columns: Array, gram: Array, first: int, end: int) -> None:
    """Write (X − centre)ᵀ to `columns`, and add its Gram matrix to the lower triangle of `gram`."""
    p = X.shape[1]
    for start in range(first, end, BLOCK):
        block, stop = X[start : start + BLOCK], start + BLOCK
        for j in range(0, p, 4):
            k, m, n = min(j + 1, p - 1), min(j + 2, p - 1), min(j + 3, p - 1)
            a, b, c, d = (
                columns[j, start:],
                columns[k, start:],
                columns[m, start:],
                columns[n, start:],
            )
            ca, cb, cc, cd = centre[j], centre[k], centre[m], centre[n]
            for i in range(len(block)):
                a[i], b[i] = block[i, np.uint64(j)] - ca, block[i, np.uint64(k)] - cb
                c[i], d[i] = block[i, np.uint64(m)] - cc, block[i, np.uint64(n)] - cd
        for j in range(p):
            add_products(columns, start, columns[j, start:stop], gram[j, : j + 1])


@fast_kernel
def _rotate(columns: Array, triangle: Array, norms: Array, first: int, end: int) -> None:
    """Multiply `columns` in place by a lower triangular matrix, and find the rows' lengths."""
    p = columns.shape[0]
    for start in range(first, end, BLOCK):
        lengths = norms[start : start + BLOCK]
        for i in range(lengths.size):
            lengths[i] = 1e-30
        for j in range(p - 1, -1, -1):
            column, own = columns[j, start : start + BLOCK], triangle[j, j]
            for i in range(column.size):
                column[i] *= own
            _add_columns(columns, start, triangle[j, :j], column)
            for i in range(column.size):
                lengths[i] += column[i] * column[i]
        for i in range(lengths.size):
            lengths[i] = math.sqrt(lengths[i])


def _transpose_wide(
    X: Array, centre: Array, columns: Array, gram: Array, first: int, end: int
) -> None:
    block = X[first:end] - centre
    columns[:, first:end] = block.T
    gram += block.T @ block


def _rotate_wide(columns: Array, triangle: Array, norms: Array, first: int, end: int) -> None:
    columns[:, first:end] = block = triangle @ columns[:, first:end]
    norms[first:end] = np.sqrt(np.einsum("ji,ji->i", block, block) + 1e-30)


def centring(X: Stored, y: Array, intercept: Intercept) -> tuple[Array, float, Basis]:
    """Return what to subtract from X and from y, and the map from the new coefficients to β."""
    stride, p = 1 + len(y) // 500, X.shape[1]
    some = in_full(X[::stride])
    # Values from the data serve as centres: the differences from them are then exact.
    middle = len(some) // 2
    centre = np.partition(some, middle, axis=0)[middle] * (bool(intercept) & ~intercept.columns)
    level = np.partition(y[::stride], middle)[middle] * bool(intercept)
    matrix = np.eye(p) - np.outer(intercept.combination, centre)
    return centre, level, Basis(level * intercept.combination, matrix, 1.0, np.ones(p))


def _lower_factor(matrix: Array) -> Array:
    """Return the Cholesky factor, with any pivot that is lost to rounding floored."""
    with contextlib.suppress(np.linalg.LinAlgError):
        if np.diag(factor := np.linalg.cholesky(matrix)).min() > 1e-7:
            return factor
    cholesky(matrix)
    return np.tril(matrix)


def whitened_rows(
    X: Array, y: Array, weights: Array, intercept: Intercept, kind: type[WhitenedRows]
) -> tuple[WhitenedRows, Basis]:
    """Return rows of this `kind` with ZᵀZ = n·I, and the map from their θ to X's β."""
    n, p = X.shape
    X = np.require(X, float, ["C", "W"])
    centre, level, basis = centring(X, y, intercept)
    columns, norms, gram = np.empty((p, n)), np.empty(n), np.zeros((p, p))
    on_blas = p >= WIDE or kind is PlainRows
    transpose, rotate = (_transpose_wide, _rotate_wide) if on_blas else (_transpose, _rotate)
    for first, end in spells(n, p * p, BLOCK):
        transpose(X, centre, columns, gram, first, end)
    lengths, rotation = np.sqrt(np.diag(gram) / n), np.eye(p)
    for _ in range(3):
        size = np.sqrt(np.diag(gram) / n)
        if not size.all():
            raise ValueError(DEPENDENT)
        inverse = np.tril(np.linalg.inv(_lower_factor(gram / np.outer(size, n * size))))
        triangle = inverse / size
        for first, end in spells(n, p * p, BLOCK):
            rotate(columns, triangle, norms, first, end)
        rotation = triangle @ rotation
        # The Gram matrix squares the condition number, so a bad one takes a second rotation.
        if np.abs(inverse).max() < 1e3:
            break
        gram = columns @ columns.T
    if (np.abs(rotation) * lengths).max() > 1e13:
        raise ValueError(DEPENDENT)
    return kind(columns, y - level, weights, norms), basis._replace(
        matrix=basis.matrix @ rotation.T
    )


@kernel
def gather(rows: WhitenedRows, chosen: IntArray) -> WhitenedRows:
    """Return a copy of the chosen rows."""
    m, p = chosen.size, rows.columns.shape[0]
    part = WhitenedRows(np.empty((p, m)), np.empty(m), np.empty(m), np.empty(m))
    for k in range(m):
        i = chosen[k]
        part.y[k], part.weights[k], part.norms[k] = rows.y[i], rows.weights[i], rows.norms[i]
    for j in range(p):
        source, target = rows.columns[j], part.columns[j]
        for k in range(m):
            target[k] = source[np.uint64(chosen[k])]
    return part


@fast_kernel
def spans(rows: WhitenedRows) -> bool:
    """Tell whether some of the whitened rows are still clearly of full rank."""
    p, m = rows.columns.shape
    gram = np.empty((p, p))
    for j in range(p):
        for k in range(j + 1):
            gram[j, k] = dot(rows.columns[j], rows.columns[k])
    return gram_spans(gram, m)


@fast_kernel
def gram_spans(gram: Array, m: int) -> bool:
    """Do as `spans`, from the Gram matrix of m rows, which is overwritten."""
    cholesky(gram)
    least = np.inf
    for j in range(len(gram)):
        least = min(least, gram[j, j] ** 2)
    return least > 1e-8 * m


@fast_kernel
def _draw(rows: WhitenedRows, share: float, chosen: IntArray, chances: Array) -> int:
    """List the rows that are drawn, with the chance that each had; return how many."""
    n, total, size = rows.y.size, 0.0, 0
    for i in range(n):
        total += rows.weights[i] * rows.norms[i] ** 2
    scale = n / total
    for i in range(n):
        chance = min(1.0, 0.5 * share * (1.0 + rows.weights[i] * rows.norms[i] ** 2 * scale))
        chosen[np.uint64(size)], chances[np.uint64(size)] = i, chance
        size += scramble(i + n) < chance
    return size


def sample(rows: WhitenedRows, share: float) -> WhitenedRows:
    """Return about `share` of the rows, reweighted. Influential rows have a greater chance."""
    chosen, chances = np.empty(rows.y.size, np.int64), np.empty(rows.y.size)
    size = _draw(rows, share, chosen, chances)
    part = gather(rows, chosen[:size])
    part.weights[:] /= chances[:size]
    return part


@fast_kernel
def screen(rows: WhitenedRows, q: float, theta: Array, cut: float, sides: IntArray) -> Array:
    """Set `sides` to 0 within `cut`·‖z‖ of the plane, else ±1; return the score of the far rows."""
    p, n = rows.columns.shape
    score, work = np.zeros(p), np.empty(2 * BLOCK)
    for start in range(0, n, work.size):
        y, weights, norms = rows.y[start:], rows.weights[start:], rows.norms[start:]
        side, row_scores = sides[start:], work[: n - start]
        combine(rows.columns, start, theta, row_scores)
        for i in range(row_scores.size):
            residual, reach = y[i] - row_scores[i], cut * norms[i]
            above, below = residual > reach, residual < -reach
            side[i] = np.int8(above) - np.int8(below)
            row_scores[i] = weights[i] * (q * above + (q - 1.0) * below)
        add_products(rows.columns, start, row_scores, score)
    return score


@fast_kernel
def count_strays(
    rows: WhitenedRows, theta: Array, tie: float, sides: IntArray, residuals: Array
) -> int:
    """Write the residuals, zero within `tie`·‖z‖, and count those that are not on their side."""
    strays = 0
    for start in range(0, residuals.size, 2 * BLOCK):
        y, norms, side = rows.y[start:], rows.norms[start:], sides[start:]
        out = residuals[start : start + 2 * BLOCK]
        combine(rows.columns, start, theta, out)
        for i in range(out.size):
            residual = y[i] - out[i]
            residual = residual if abs(residual) > tie * norms[i] else 0.0
            out[i] = residual
            strays += residual * side[i] < 0.0
    return strays
