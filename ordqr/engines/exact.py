"""The exact minimiser of the weighted check loss.

A fit to a sample of the rows says roughly where the plane lies. Rows far from it will stay on
their side, so they merge into one linear term, and the simplex method finishes on the band that
remains (Portnoy and Koenker, 1997). A last pass confirms the side of every row.
"""

import math
from typing import NamedTuple

import numpy as np

from ordqr._typing import Array, BoolArray, IntArray
from ordqr.engines.basis import whiten_columns
from ordqr.engines.exact_simplex import (
    OPTIMAL,
    TIE,
    UNBOUNDED,
    UNFINISHED,
    Program,
    Vertex,
    minimise,
    scramble,
)
from ordqr.engines.jit import fast_kernel, kernel
from ordqr.engines.parallel import checkpoint

# Each sample has about this share of the rows of the next larger one.
THINNING = 0.2
# The band reaches this many standard errors of the start's fitted values to either side.
REACH = 2.5
MAX_STEPS = 10_000_000


class Rows(NamedTuple):
    """Whitened rows, with their responses, weights and lengths ‖z‖."""

    Z: Array
    y: Array
    weights: Array
    norms: Array


class Solution(NamedTuple):
    """A minimiser.

    Attributes
    ----------
    coef, theta : ndarray
        The coefficients, for the user's columns and for the whitened ones.
    residuals : ndarray
        Exactly zero for the rows on the plane.
    basis : ndarray
        The p rows that fix the plane.
    forces : ndarray
        Their fractional signs: the numbers in [q − 1, q] that stand for q − 1[u < 0] in the
        condition Σ wᵢxᵢ(q − 1[uᵢ < 0]) = 0.
    unique : bool
        False if other coefficients have the same loss.
    """

    coef: Array
    theta: Array
    residuals: Array
    basis: IntArray
    forces: Array
    unique: bool
    steps: int


@fast_kernel
def _residuals(rows: Rows, theta: Array, tie: float, out: Array) -> None:
    """Overwrite `out` with y − Zθ, and with zero where that is within `tie`·‖z‖."""
    Z = rows.Z
    for i in range(out.size):
        value = rows.y[i]
        for j in range(theta.size):
            value -= Z[i, j] * theta[j]
        out[i] = value if abs(value) > tie * rows.norms[i] else 0.0


@fast_kernel
def _merge(rows: Rows, residuals: Array, band: BoolArray, q: float) -> Array:
    """Return the summed force of the rows outside the band."""
    n, p = rows.Z.shape
    pull, forces = np.zeros(p), np.empty(128)
    for start in range(0, n, 128):
        size = min(128, n - start)
        for k in range(size):
            i = start + k
            force = rows.weights[i] * (q - 0.5 + math.copysign(0.5, residuals[i]))
            forces[k] = 0.0 if band[i] else force
        block = rows.Z[start : start + size]
        for j in range(p):
            total = 0.0
            for k in range(size):
                total += forces[k] * block[k, j]
            pull[j] += total
    return pull


@kernel
def _gather(rows: Rows, chosen: IntArray, q: float, pull: Array) -> Program:
    m, p = chosen.size, pull.size
    program = Program(np.empty((p, m)), np.empty(m), np.empty(m), np.empty(m), q, pull)
    for k in range(m):
        i = chosen[k]
        program.y[k], program.weights[k] = rows.y[i], rows.weights[i]
        program.norms[k] = rows.norms[i]
        for j in range(p):
            program.columns[j, k] = rows.Z[i, j]
    return program


@kernel
def _start_at(theta: Array, m: int) -> Vertex:
    p = theta.size
    vertex = Vertex(np.empty(p), np.empty(p, np.int64), np.empty(m), np.empty(p))
    for j in range(p):
        vertex.theta[j], vertex.basis[j], vertex.forces[j] = theta[j], -1, 0.0
    for i in range(m):
        vertex.sides[i] = 1.0
    return vertex


@kernel
def _draw_sample(rows: Rows, share: float) -> tuple[IntArray, Array]:
    """Return about `share` of the rows and their new weights, favouring influential rows."""
    n = rows.y.size
    mean = 0.0
    for i in range(n):
        mean += rows.weights[i] * rows.norms[i] ** 2 / n
    chosen, weights, count = np.empty(n, np.int64), np.empty(n), 0
    for i in range(n):
        chance = min(1.0, 0.5 * share * (1.0 + rows.weights[i] * rows.norms[i] ** 2 / mean))
        chosen[count], weights[count] = i, rows.weights[i] / chance
        count += scramble(i + n) < chance
    return chosen[:count], weights[:count]


@kernel
def _refit_small(rows: Rows, q: float, theta: Array, counts: IntArray, out: Array) -> None:
    """Fit each row of `counts` as further weights. Leave `out` alone where the rank falls."""
    chosen, pull = np.empty(rows.y.size, np.int64), np.zeros(theta.size)
    for b in range(counts.shape[0]):
        m = 0
        for i in range(chosen.size):
            chosen[m] = i
            m += counts[b, i] > 0
        program, vertex = _gather(rows, chosen[:m], q, pull), _start_at(theta, m)
        for k in range(m):
            program.weights[k] *= counts[b, chosen[k]]
        if minimise(program, vertex, np.int64(MAX_STEPS))[0] == OPTIMAL:
            for j in range(theta.size):
                out[b, j] = vertex.theta[j]


def _run(program: Program, vertex: Vertex) -> tuple[int, int]:
    """Run the simplex method in spells short enough to interrupt."""
    budget, total = 100 + int(1e9 / program.columns.size), 0
    while total < MAX_STEPS:
        status, steps = minimise(program, vertex, budget)
        total += steps
        if status != UNFINISHED:
            return status, total
        checkpoint()
        budget += budget // 2
    raise RuntimeError("The simplex method did not finish. Please report this, with the data.")


def _tie(theta: Array) -> float:
    return 4 * TIE * math.sqrt(theta @ theta)


class _Fit(NamedTuple):
    vertex: Vertex
    residuals: Array
    bounded: bool
    steps: int


def _finish(rows: Rows, q: float, start: Array, share: float) -> _Fit:
    """Solve exactly on the `share` of rows nearest to `start`, adding rows until none strays."""
    n, p = rows.Z.shape
    before, after = np.empty(n), np.empty(n)
    _residuals(rows, start, _tie(start), before)
    probe = slice(None, None, (n // 2000) | 1)
    distances = np.sort(np.abs(before[probe]) / rows.norms[probe])
    band = np.zeros(n, bool)
    theta, basis, sides, steps, widen = start, None, before, 0, True
    while True:
        if widen:
            cut = distances[int(share * distances.size)] if share < 0.6 else np.inf
            band |= np.abs(before) <= cut * rows.norms
        chosen = np.flatnonzero(band)
        program = _gather(rows, chosen, q, _merge(rows, before, band, q))
        vertex = _start_at(theta, chosen.size)
        if basis is not None:
            vertex.basis[:] = np.searchsorted(chosen, basis)
            vertex.sides[:] = np.copysign(1.0, sides[chosen])
        status, taken = _run(program, vertex)
        steps += taken
        del program
        if status == UNBOUNDED and chosen.size < n:
            share, widen = 2 * share, True
            continue
        vertex.basis[:] = chosen[vertex.basis]
        _residuals(rows, vertex.theta, _tie(vertex.theta), after)
        strays = (np.sign(before) * after < 0) & ~band
        count = np.count_nonzero(strays)
        if count == 0:
            after[vertex.basis] = 0.0
            return _Fit(vertex, after, status == OPTIMAL, steps)
        # Many strays mean that the plane ran away through too thin a band.
        widen = count > chosen.size // 2
        if widen:
            share *= 2
        else:
            band |= strays
            theta, basis, sides = vertex.theta, vertex.basis, after


def _band_share(rows: Rows, q: float, variance: float) -> float:
    """Return the share of rows to keep, for a start whose error is that of 1/`variance` rows."""
    n, p = rows.Z.shape
    return 2 * REACH * math.sqrt(q * (1 - q) * p * variance) + (50 + 4 * p) / n


def _is_unique(rows: Rows, q: float, fit: _Fit) -> bool:
    """Tell whether the rows on the plane could hold it even if they were slightly weaker."""
    slack = 1 - 1e-7
    forces = fit.vertex.forces
    if (forces < q * slack).all() and (forces > (q - 1) * slack).all():
        return True
    tied = fit.residuals == 0
    program = _gather(rows, np.flatnonzero(tied), q, _merge(rows, fit.residuals, tied, q))
    program.y[:] = 0.0
    program.weights[:] *= slack
    return _run(program, _start_at(np.zeros(forces.size), program.y.size))[0] == OPTIMAL


class Problem:
    """Data made ready for exact fits at any number of quantiles.

    Parameters
    ----------
    X : ndarray
        Of full column rank.
    y : ndarray
    weights : ndarray, optional
        Positive.

    Attributes
    ----------
    rows : Rows
        The whitened data, with weights of mean 1.
    basis : Basis
        The map from coefficients on `rows` to those on X.
    """

    def __init__(self, X: Array, y: Array, weights: Array | None = None) -> None:
        n, p = X.shape
        self.X, self.y = X, y
        Z, basis = whiten_columns(X)
        # With an intercept, taking out the response's level keeps its digits for the residuals.
        origin, level = np.zeros(p), 0.0
        for j in np.flatnonzero(basis.standard == 0)[:1]:
            some = y[:: 1 + n // 500]
            level = np.partition(some, some.size // 2)[some.size // 2]
            origin[j] = level / X[0, j]
        self.basis = basis._replace(origin=origin)
        weights = np.ones(n) if weights is None else weights / weights.mean()
        norms = np.sqrt(np.einsum("ij,ij->i", Z, Z) + 1e-30)
        self.rows = Rows(Z, y - level, weights, norms)
        self._samples = [self.rows]
        while (rows := self._samples[0]).y.size > max(1500, 150 * p):
            chosen, weights = _draw_sample(rows, THINNING)
            sample = Rows(rows.Z.take(chosen, 0), rows.y[chosen], weights.copy(), rows.norms[chosen])
            self._samples.insert(0, sample)

    def solve(self, q: float) -> Solution:
        """Return a minimiser of Σ wᵢρ(yᵢ − xᵢᵀβ) at the quantile q."""
        theta, variance, steps = np.zeros(self.X.shape[1]), math.inf, 0
        for rows in self._samples:
            fit = _finish(rows, q, theta, _band_share(rows, q, variance))
            theta, steps = fit.vertex.theta, steps + fit.steps
            variance = (1 - THINNING) * (rows.weights @ rows.weights) / rows.weights.sum() ** 2
        if not fit.bounded:
            raise ValueError("The columns of the design matrix are linearly dependent. Remove one.")
        on_plane = fit.vertex.basis
        coef = self.basis.to_user(theta)
        # One step of refinement in the user's own numbers removes the rounding of the whitening.
        gaps = self.y[on_plane] - self.X[on_plane] @ coef
        coef += self.basis.matrix @ np.linalg.solve(self.rows.Z[on_plane], gaps)
        unique = _is_unique(self.rows, q, fit)
        return Solution(coef, theta, fit.residuals, on_plane, fit.vertex.forces, unique, steps)

    def refit(self, q: float, start: Array, counts: IntArray) -> Array:
        """Return the coefficients for each row of `counts`, which says how often each row is drawn.

        `start` is the fit to all rows. A sample with dependent columns gives NaN.
        """
        theta = self.basis.from_user(start)
        n, p = self.X.shape
        out = np.full((len(counts), p), np.nan)
        if len(self._samples) == 1:
            _refit_small(self.rows, q, theta, np.ascontiguousarray(counts, np.int64), out)
            return self.basis.to_user(out)
        for b, count in enumerate(counts):
            drawn = np.flatnonzero(count)
            Z, y, weights, norms = (array.take(drawn, 0) for array in self.rows)
            rows = Rows(Z, y, weights * count[drawn], norms)
            fit = _finish(rows, q, theta, _band_share(rows, q, 1 / n))
            if fit.bounded:
                out[b] = fit.vertex.theta
        return self.basis.to_user(out)


def solve(X: Array, y: Array, q: float, weights: Array | None = None) -> Solution:
    """Return an exact minimiser of Σ wᵢρ(yᵢ − xᵢᵀβ). Weights may be zero."""
    X, y, q = np.asarray(X, float), np.asarray(y, float), float(q)
    if weights is None:
        return Problem(X, y).solve(q)
    kept = np.flatnonzero(weights)
    solution = Problem(X[kept], y[kept], np.asarray(weights, float)[kept]).solve(q)
    residuals = y - X @ solution.coef
    residuals[kept] = solution.residuals
    return solution._replace(residuals=residuals, basis=kept[solution.basis])
