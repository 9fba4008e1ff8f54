"""The exact minimiser of the weighted check loss.

A fit to a sample of the rows says roughly where the plane lies. Rows far from it will stay on
their side, so they merge into one linear term, and the simplex method finishes on the band that
remains (Portnoy and Koenker, 1997). A last pass confirms the side of every row.

The passes and the steps are compiled, except for small problems and compressed ones: see `plain`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ordqr._typing import Array, IntArray
from ordqr.compressed import Stored, compress, in_full, intercept_of, is_compressed
from ordqr.engines.classical import plain, plain_simplex
from ordqr.engines.classical import rows as compiled
from ordqr.engines.classical.interior import interior_vertex, smoothed_start
from ordqr.engines.classical.rows import (
    DEPENDENT,
    WIDE,
    PlainRows,
    WhitenedRows,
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
from ordqr.engines.classical.sparse_columns import formed, weighted_gram
from ordqr.engines.numerics.jit import kernel
from ordqr.engines.numerics.linalg import cholesky, solve_lower, solve_upper
from ordqr.engines.numerics.parallel import checkpoint
from ordqr.intercept import Intercept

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
# Interior-point steps need a tilt this much larger to head for the same minimiser.
LEAN = 1e3
# Up to this many cells, a few fits in NumPy take less time than loading the compiled solver.
SMALL = 25_000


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
    sides: IntArray


# From a band, its rows' places, a plane and the band's half-width to a vertex, and the steps taken.
Approach = Callable[[Program, IntArray, Array, float], tuple[Vertex, int]]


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
    if isinstance(rows := program.rows, PlainRows):
        status, steps = plain_simplex.minimise(program, vertex)
        if status == UNFINISHED:
            columns = np.ascontiguousarray(formed(rows.columns))
            program = program._replace(rows=WhitenedRows(columns, *rows[1:]))
    elif len(rows.columns) < WIDE and (budget := brief_budget(*rows.columns.shape)):
        status, steps = minimise(program, vertex, budget)
    if status == UNFINISHED:
        status, more = minimise_in_spells(program, vertex, MAX_STEPS)
        steps += more
    if status == UNFINISHED:
        raise RuntimeError("The simplex method did not finish. Please report this, with the data.")
    return status, steps


def _passes(rows: WhitenedRows) -> Any:
    return plain if isinstance(rows, PlainRows) else compiled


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


def _afresh(band: Program, chosen: IntArray, start: Array, cut: float) -> tuple[Vertex, int]:
    return plain_simplex.start_at(start, chosen.size), 0


def _resume(
    fit: _Fit, band: Program, chosen: IntArray, start: Array, cut: float
) -> tuple[Vertex, int]:
    """Return the vertex of an earlier `fit`, among the `chosen` rows, which are in order."""
    vertex, held = plain_simplex.start_at(start, chosen.size), fit.vertex.basis
    vertex.basis[:] = np.where(np.isin(held, chosen), chosen.searchsorted(held), -1)
    vertex.sides[fit.sides[chosen] < 0] = -1.0
    return vertex, 0


def _lean(
    tilt: Array, band: Program, chosen: IntArray, start: Array, cut: float
) -> tuple[Vertex, int]:
    """Do as `_approach`, toward the lowest minimiser. A factor's levels often have several."""
    return _approach(band._replace(score=band.score + LEAN * tilt), chosen, start, cut)


def _approach(band: Program, chosen: IntArray, start: Array, cut: float) -> tuple[Vertex, int]:
    """Return a vertex at or near the optimum of a band of half-width `cut`, and the steps taken.

    Simplex steps cost a pass each. Two Newton steps, with the curvature that the band's own
    density implies, come so close that a small part of the band is enough for them.
    """
    rows, q, score = band
    p, m = rows.columns.shape
    if p >= WIDE and m > p:
        return interior_vertex(band, start), 0
    share = 3 * math.sqrt(p / max(m, 1))
    if share > 0.4 or not _tie(start) < cut < EVERY_ROW or isinstance(rows, PlainRows):
        return _afresh(band, chosen, start, cut)
    scaled = rows.columns * np.sqrt(rows.weights / rows.norms)
    factor, theta, sides = scaled @ scaled.T, start.copy(), np.empty(m, np.int8)
    del scaled
    if not cholesky(factor):
        return _afresh(band, chosen, start, cut)
    for _ in range(2):
        step = score + screen(rows, q, theta, 0.0, sides)
        solve_lower(factor, step)
        solve_upper(factor, step)
        theta += 2 * cut * step
    inner = _solve_band(band, theta, share, _afresh)
    vertex = plain_simplex.start_at(inner.vertex.theta if inner.bounded else start, m)
    if inner.bounded:
        vertex.basis[:] = inner.vertex.basis
    return vertex, inner.steps


def _solve_band(program: Program, start: Array, share: float, approach: Approach) -> _Fit:
    """Solve on the `share` of rows nearest to `start`, and on any others that then change side."""
    rows, q, score = program
    n, cut, passes = rows.y.size, _cut(rows, start, share), _passes(rows)
    sides, residuals = np.empty(n, np.int8), np.empty(n)
    score = score + passes.screen(rows, q, start, cut, sides)
    chosen = np.flatnonzero(sides == 0)
    band = Program(rows if chosen.size == n else passes.gather(rows, chosen), q, score)
    vertex, steps = approach(band, chosen, start, cut)
    while True:
        status, taken = run_simplex(band, vertex)
        steps += taken
        if status == UNBOUNDED:
            return _Fit(vertex, residuals, False, steps, sides)
        strays = passes.count_strays(rows, vertex.theta, _tie(vertex.theta), sides, residuals)
        if strays == 0:
            vertex.basis[:] = chosen[vertex.basis]
            if not rows.y[vertex.basis].any():
                # Ties are judged relative to θ, so a θ that is all rounding would hide them.
                vertex.theta[:], residuals[:] = 0.0, rows.y
            residuals[vertex.basis] = 0.0
            sides[chosen] = vertex.sides
            return _Fit(vertex, residuals, True, steps, sides)
        if strays > chosen.size:
            # The plane ran away through too thin a band.
            return _Fit(vertex, residuals, False, steps, sides)
        added = np.flatnonzero(np.signbit(residuals) != (sides < 0))
        added = added[sides[added] != 0]
        score = score - rows.columns[:, added] @ (rows.weights[added] * (q - (sides[added] < 0)))
        sides[added] = 0
        chosen = np.concatenate([chosen, added])
        band = Program(passes.gather(rows, chosen), q, score)
        vertex = vertex._replace(sides=np.concatenate([vertex.sides, np.ones(added.size)]))


def solve_near(
    rows: WhitenedRows,
    q: float,
    start: Array,
    variance: float,
    score: Array | float = 0.0,
    approach: Approach = _approach,
) -> _Fit:
    """Solve from a start whose error is that of a fit to 1/`variance` rows."""
    p, n = rows.columns.shape
    share, steps = 2 * REACH * math.sqrt(q * (1 - q) * p * variance) + (50 + 4 * p) / n, 0
    while True:
        fit = _solve_band(Program(rows, q, np.zeros(p) + score), start, share, approach)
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
    if (chosen := np.flatnonzero(fit.residuals == 0)).size == duals.size:
        return False
    tied = _passes(rows).gather(rows, chosen)
    tied.y[:] = 0.0
    tied.weights[:] *= slack
    score = rows.columns @ (rows.weights * (q - (fit.residuals < 0)) * (fit.residuals != 0))
    program = Program(tied, q, score)
    vertex, _ = _resume(fit, program, chosen, np.zeros(score.size), 0.0)
    return run_simplex(program, vertex)[0] == OPTIMAL


def _tilt(rows: WhitenedRows) -> Array:
    """Return the score of a slight preference for a low mean of the fitted values.

    The mean is weighted unevenly, by the response, so that it also decides between planes that
    turn about the centre of the data.
    """
    centred = rows.y - np.average(rows.y, weights=rows.weights)
    size = math.sqrt(np.average(centred**2, weights=rows.weights)) or 1.0
    return -TILT * (rows.columns @ (rows.weights * (1 + 0.5 * np.sin(1 + 2 * centred / size))))


def _first_approach(rows: WhitenedRows) -> Approach:
    return partial(_lean, _tilt(rows)) if len(rows.columns) >= WIDE else _approach


def _lowest(rows: WhitenedRows, q: float, fit: _Fit) -> _Fit:
    """Return the minimiser with the least fitted values, which no order of the rows changes."""
    tilt = _tilt(rows)
    tilted = solve_near(rows, q, fit.vertex.theta, 0.0, tilt, partial(_resume, fit))
    if not tilted.bounded:
        return fit
    _, basis, _, duals = tilted.vertex
    duals += np.linalg.solve(formed(rows.columns[:, basis]), tilt) / rows.weights[basis]
    # The vertex must be optimal without the tilt too.
    if duals.max() > q + 1e-7 or duals.min() < q - 1 - 1e-7:
        return fit
    np.clip(duals, q - 1, q, out=duals)
    return tilted._replace(steps=fit.steps + tilted.steps)


class Problem:
    """Data made ready for exact fits at any number of quantiles.

    Parameters
    ----------
    X : ndarray or compressed rows
        Of full column rank.
    y : ndarray
    weights : ndarray, optional
        Positive.
    intercept : Intercept, optional
        That of X, if it is known.
    few_fits : bool
        Whether only `solve` will be called, a few times. A small problem then compiles nothing.

    Attributes
    ----------
    rows : WhitenedRows
        The whitened data, with weights of mean 1.
    basis : Basis
        The map from coefficients on `rows` to those on X.
    """

    def __init__(
        self,
        X: Stored,
        y: Array,
        weights: Array | None = None,
        intercept: Intercept | None = None,
        few_fits: bool = False,
    ) -> None:
        (n, p), self.X, self.y = X.shape, X, y
        weights = np.ones(n) if weights is None else weights / weights.mean()
        intercept = intercept_of(X) if intercept is None else intercept
        is_small = few_fits and n * p <= SMALL and p < WIDE
        whitened = plain.sparse_rows(X, y, weights, intercept) if is_compressed(X) else None
        self.rows, self.basis = whitened or whitened_rows(
            in_full(X), y, weights, intercept, PlainRows if is_small else WhitenedRows
        )
        self._samples = [self.rows]
        is_sampled = p < WIDE and not isinstance(self.rows, PlainRows)
        while is_sampled and self._samples[0].y.size > max(1500, 200 * p):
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
            fit = solve_near(rows, q, theta, variance, approach=_first_approach(rows))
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
        coef += self.basis.matrix @ np.linalg.solve(formed(self.rows.columns[:, on_plane]).T, gaps)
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
            rows = _passes(self.rows).gather(self.rows, drawn)
            checkpoint()
            if not gram_spans(weighted_gram(rows.columns, np.ones(drawn.size)), drawn.size):
                continue
            rows.weights[:] *= count[drawn]
            variance = rows.weights @ rows.weights / n**2
            fit = solve_near(rows, q, theta, variance, approach=_first_approach(rows))
            if fit.bounded:
                out[b] = fit.vertex.theta
        return self.basis.to_user(out)


def solve(X: Array, y: Array, q: float, weights: Array | None = None) -> Solution:
    """Return an exact minimiser of Σ wᵢρ(yᵢ − xᵢᵀβ). Weights may be zero."""
    X, y, q = np.asarray(X, float), np.asarray(y, float), float(q)
    if weights is None:
        return Problem(compress(X), y, few_fits=True).solve(q)
    kept = np.flatnonzero(weights)
    weights = np.asarray(weights, float)[kept]
    solution = Problem(compress(X[kept]), y[kept], weights, few_fits=True).solve(q)
    residuals = y - X @ solution.coef
    residuals[kept] = solution.residuals
    return solution._replace(residuals=residuals, basis=kept[solution.basis])
