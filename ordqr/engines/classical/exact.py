"""The exact minimiser of the weighted check loss.

A fit to a sample of the rows says roughly where the plane lies. Rows far from it will stay on
their side, so they merge into one linear term, and the simplex method finishes on the band that
remains (Portnoy and Koenker, 1997). A last pass confirms the side of every row.
"""

import math
from typing import NamedTuple

import numpy as np

from ordqr._typing import Array, IntArray
from ordqr.engines.classical.interior import interior_vertex, smoothed_start
from ordqr.engines.classical.rows import (
    DEPENDENT,
    WIDE,
    WhitenedRows,
    count_strays,
    gather,
    gram_spans,
    sample,
    screen,
    spans,
    whitened_rows,
)
from ordqr.engines.classical.simplex import (
    OPTIMAL,
    TIE,
    UNBOUNDED,
    UNFINISHED,
    ZERO,
    Program,
    Vertex,
    brief_budget,
    minimise,
    minimise_in_spells,
    start_at,
)
from ordqr.engines.numerics.jit import kernel
from ordqr.engines.numerics.linalg import cholesky, solve_lower, solve_upper
from ordqr.engines.numerics.parallel import checkpoint

# Each sample has about this share of the rows of the next larger one.
THINNING = 0.125
# The band reaches this many standard errors of the start's fitted values to either side.
REACH = 2.5
# The smoothed start's distance from the minimiser, as a share of the latter's own variance.
SMOOTHED = 0.2
EVERY_ROW = 1e290
MAX_STEPS = 10_000_000
# To choose among minimisers, each row's quantile is lowered by about this much.
TILT = 1e-9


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
    duals : ndarray
        Their fractional signs: the numbers in [q − 1, q] that stand for q − 1[u < 0] in the
        condition Σ wᵢxᵢ(q − 1[uᵢ < 0]) = 0.
    unique : bool
        False if other coefficients have the same loss. The lowest plane is then returned.
    """

    coef: Array
    theta: Array
    residuals: Array
    basis: IntArray
    duals: Array
    unique: bool
    steps: int


class _Fit(NamedTuple):
    vertex: Vertex
    residuals: Array
    bounded: bool
    steps: int


@kernel
def _refit_small(rows: WhitenedRows, q: float, theta: Array, counts: IntArray, out: Array) -> None:
    """Fit each row of `counts` as further weights. Leave `out` alone where the rank falls."""
    chosen, score = np.empty(rows.y.size, np.int64), np.zeros(theta.size)
    for b in range(counts.shape[0]):
        m = ZERO
        for i in range(chosen.size):
            chosen[m] = i
            m += counts[b, i] > 0
        drawn, vertex = gather(rows, chosen[:m]), start_at(theta, m)
        for k in range(m):
            drawn.weights[k] *= counts[b, chosen[k]]
        if (
            spans(drawn)
            and minimise(Program(drawn, q, score), vertex, ZERO + MAX_STEPS)[0] == OPTIMAL
        ):
            for j in range(theta.size):
                out[b, j] = vertex.theta[j]


def run_simplex(program: Program, vertex: Vertex) -> tuple[int, int]:
    """Run the simplex method in spells short enough to interrupt."""
    status, steps = UNFINISHED, 0
    if budget := brief_budget(*program.rows.columns.shape):
        status, steps = minimise(program, vertex, budget)
    if status == UNFINISHED:
        status, more = minimise_in_spells(program, vertex, MAX_STEPS)
        steps += more
    if status == UNFINISHED:
        raise RuntimeError("The simplex method did not finish. Please report this, with the data.")
    return status, steps


def _tie(theta: Array) -> float:
    return 4 * TIE * math.sqrt(theta @ theta)


def _cut(rows: WhitenedRows, theta: Array, share: float) -> float:
    """Return the distance from the plane, per unit of ‖z‖, that holds `share` of the rows."""
    if share > 0.6:
        return EVERY_ROW
    probe = slice(None, None, int(rows.y.size * share / 60) | 1)
    distances = np.abs(rows.y[probe] - theta @ rows.columns[:, probe]) / rows.norms[probe]
    rank = int(share * distances.size)
    return max(np.partition(distances, rank)[rank], _tie(theta))


def _approach(band: Program, start: Array, cut: float) -> tuple[Vertex, int]:
    """Return a vertex at or near the optimum of a band of half-width `cut`, and the steps taken.

    Simplex steps cost a pass each. Two Newton steps, with the curvature that the band's own
    density implies, come so close that a small part of the band is enough for them.
    """
    rows, q, score = band
    p, m = rows.columns.shape
    if p >= WIDE and m > p:
        return interior_vertex(band, start), 0
    share = 3 * math.sqrt(p / max(m, 1))
    if share > 0.4 or not _tie(start) < cut < EVERY_ROW:
        return start_at(start, m), 0
    scaled = rows.columns * np.sqrt(rows.weights / rows.norms)
    factor, theta, sides = scaled @ scaled.T, start.copy(), np.empty(m, np.int8)
    del scaled
    if not cholesky(factor):
        return start_at(start, m), 0
    for _ in range(2):
        step = score + screen(rows, q, theta, 0.0, sides)
        solve_lower(factor, step)
        solve_upper(factor, step)
        theta += 2 * cut * step
    inner = _solve_band(band, theta, share, approach=False)
    vertex = start_at(inner.vertex.theta if inner.bounded else start, m)
    if inner.bounded:
        vertex.basis[:] = inner.vertex.basis
    return vertex, inner.steps


def _solve_band(program: Program, start: Array, share: float, approach: bool = True) -> _Fit:
    """Solve on the `share` of rows nearest to `start`, and on any others that then change side."""
    rows, q, score = program
    n, cut = rows.y.size, _cut(rows, start, share)
    sides, residuals = np.empty(n, np.int8), np.empty(n)
    score = score + screen(rows, q, start, cut, sides)
    chosen = np.flatnonzero(sides == 0)
    band = Program(rows if chosen.size == n else gather(rows, chosen), q, score)
    vertex, steps = _approach(band, start, cut) if approach else (start_at(start, chosen.size), 0)
    while True:
        status, taken = run_simplex(band, vertex)
        steps += taken
        if status == UNBOUNDED:
            return _Fit(vertex, residuals, False, steps)
        strays = count_strays(rows, vertex.theta, _tie(vertex.theta), sides, residuals)
        if strays == 0:
            vertex.basis[:] = chosen[vertex.basis]
            if not rows.y[vertex.basis].any():
                # Ties are judged relative to θ, so a θ that is all rounding would hide them.
                vertex.theta[:], residuals[:] = 0.0, rows.y
            residuals[vertex.basis] = 0.0
            return _Fit(vertex, residuals, True, steps)
        if strays > chosen.size:
            # The plane ran away through too thin a band.
            return _Fit(vertex, residuals, False, steps)
        added = np.flatnonzero(np.signbit(residuals) != (sides < 0))
        added = added[sides[added] != 0]
        score = score - rows.columns[:, added] @ (rows.weights[added] * (q - (sides[added] < 0)))
        sides[added] = 0
        chosen = np.concatenate([chosen, added])
        band = Program(gather(rows, chosen), q, score)
        vertex = vertex._replace(sides=np.concatenate([vertex.sides, np.ones(added.size)]))


def solve_near(
    rows: WhitenedRows, q: float, start: Array, variance: float, score: Array | float = 0.0
) -> _Fit:
    """Solve from a start whose error is that of a fit to 1/`variance` rows."""
    p, n = rows.columns.shape
    share, steps = 2 * REACH * math.sqrt(q * (1 - q) * p * variance) + (50 + 4 * p) / n, 0
    while True:
        fit = _solve_band(Program(rows, q, np.zeros(p) + score), start, share)
        steps += fit.steps
        if fit.bounded or share > 0.6:
            return fit._replace(steps=steps)
        share *= 2.5


def _is_unique(rows: WhitenedRows, q: float, fit: _Fit) -> bool:
    """Tell whether the rows on the plane could hold it even if they were slightly weaker."""
    slack = 1 - 1e-7
    duals = fit.vertex.duals
    if duals.max() < q * slack and duals.min() > (q - 1) * slack:
        return True
    tied = gather(rows, np.flatnonzero(fit.residuals == 0))
    tied.y[:] = 0.0
    tied.weights[:] *= slack
    score = rows.columns @ (rows.weights * (q - (fit.residuals < 0)) * (fit.residuals != 0))
    return (
        run_simplex(Program(tied, q, score), start_at(np.zeros(score.size), tied.y.size))[0]
        == OPTIMAL
    )


def _lowest(rows: WhitenedRows, q: float, fit: _Fit) -> _Fit:
    """Return the minimiser with the least fitted values, which no order of the rows changes.

    Their mean is weighted unevenly, by the response, so that it also decides between planes that
    turn about the centre of the data.
    """
    centred = rows.y - np.average(rows.y, weights=rows.weights)
    size = math.sqrt(np.average(centred**2, weights=rows.weights)) or 1.0
    tilt = -TILT * (rows.columns @ (rows.weights * (1 + 0.5 * np.sin(1 + 2 * centred / size))))
    tilted = solve_near(rows, q, fit.vertex.theta, 0.0, tilt)
    if not tilted.bounded:
        return fit
    _, basis, _, duals = tilted.vertex
    duals += np.linalg.solve(rows.columns[:, basis], tilt) / rows.weights[basis]
    # The vertex must be optimal without the tilt too.
    if duals.max() > q + 1e-7 or duals.min() < q - 1 - 1e-7:
        return fit
    np.clip(duals, q - 1, q, out=duals)
    return tilted._replace(steps=fit.steps + tilted.steps)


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
    rows : WhitenedRows
        The whitened data, with weights of mean 1.
    basis : Basis
        The map from coefficients on `rows` to those on X.
    """

    def __init__(self, X: Array, y: Array, weights: Array | None = None) -> None:
        self.X, self.y = X, y
        self.rows, self.basis = whitened_rows(X, y, weights)
        self._samples = [self.rows]
        while X.shape[1] < WIDE and self._samples[0].y.size > max(1500, 200 * X.shape[1]):
            self._samples.insert(0, sample(self._samples[0], THINNING))
        # How uncertain the fit to each sample is, as the start for the next.
        spreads = [float(part.weights @ part.weights) / len(y) ** 2 for part in self._samples[:-1]]
        self._variances = [math.inf, *spreads]

    def solve(self, q: float) -> Solution:
        """Return a minimiser of Σ wᵢρ(yᵢ − xᵢᵀβ) at the quantile q."""
        theta: Array = np.zeros(self.X.shape[1])
        steps, stages = 0, list(zip(self._samples, self._variances, strict=True))
        if theta.size >= WIDE:
            theta, stages = smoothed_start(self.rows, q), [(self.rows, SMOOTHED / self.y.size)]
        for rows, variance in stages:
            fit = solve_near(rows, q, theta, variance)
            theta, steps = fit.vertex.theta, steps + fit.steps
        if not fit.bounded:
            raise ValueError(DEPENDENT)
        fit = fit._replace(steps=steps)
        if not (unique := _is_unique(self.rows, q, fit)):
            fit = _lowest(self.rows, q, fit)
        theta, on_plane = fit.vertex.theta, fit.vertex.basis
        coef = self.basis.to_user(theta)
        # One step of refinement in the user's own numbers removes the rounding of the whitening.
        gaps = self.y[on_plane] - self.X[on_plane] @ coef
        coef += self.basis.matrix @ np.linalg.solve(self.rows.columns[:, on_plane].T, gaps)
        return Solution(coef, theta, fit.residuals, on_plane, fit.vertex.duals, unique, fit.steps)

    def refit(self, q: float, theta: Array, counts: IntArray) -> Array:
        """Return the coefficients for each row of `counts`, which says how often each row is drawn.

        `theta` is the fit to all rows. A sample with all but dependent columns gives NaN.
        """
        n, p = self.X.shape
        out = np.full((len(counts), p), np.nan)
        if len(self._samples) == 1 and p < WIDE and brief_budget(p, n):
            _refit_small(self.rows, q, theta, np.ascontiguousarray(counts, np.int64), out)
            return self.basis.to_user(out)
        for b, count in enumerate(counts):
            drawn = np.flatnonzero(count)
            rows = gather(self.rows, drawn)
            checkpoint()
            if not gram_spans(rows.columns @ rows.columns.T, drawn.size):
                continue
            rows.weights[:] *= count[drawn]
            fit = solve_near(rows, q, theta, rows.weights @ rows.weights / n**2)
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
