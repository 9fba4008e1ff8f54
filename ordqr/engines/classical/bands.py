"""The simplex method on the band of rows near a plane.

Rows far from the plane will stay on their side, so they merge into one linear term (Portnoy and
Koenker, 1997). A last pass confirms the side of every row.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ordqr._typing import Array, IntArray
from ordqr.engines.classical import plain, plain_simplex
from ordqr.engines.classical import rows as compiled
from ordqr.engines.classical.interior import interior_vertex
from ordqr.engines.classical.rows import (
    WIDE,
    PlainRows,
    WhitenedRows,
    screen,
)
from ordqr.engines.classical.simplex import (
    TIE,
    UNBOUNDED,
    UNFINISHED,
    Program,
    Vertex,
    brief_budget,
    minimise,
    minimise_in_spells,
)
from ordqr.engines.classical.sparse_columns import formed
from ordqr.engines.numerics.linalg import cholesky, solve_lower, solve_upper

# The band reaches this many standard errors of the start's fitted values to either side.
REACH = 2.5
EVERY_ROW = 1e290
MAX_STEPS = 10_000_000


class BandFit(NamedTuple):
    """The last vertex, each row's residual and side, and whether the loss had a minimum."""

    vertex: Vertex
    residuals: Array
    bounded: bool
    steps: int
    sides: IntArray


# From a band, its rows' places, a plane and the band's half-width to a vertex, and the steps taken.
Approach = Callable[[Program, IntArray, Array, float], tuple[Vertex, int]]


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


def passes_for(rows: WhitenedRows) -> Any:
    """Return the module whose functions make the passes over these rows."""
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


def resume(
    fit: BandFit, band: Program, chosen: IntArray, start: Array, cut: float
) -> tuple[Vertex, int]:
    """Return the vertex of an earlier `fit`, among the `chosen` rows, which are in order."""
    vertex, held = plain_simplex.start_at(start, chosen.size), fit.vertex.basis
    vertex.basis[:] = np.where(np.isin(held, chosen), chosen.searchsorted(held), -1)
    vertex.sides[fit.sides[chosen] < 0] = -1.0
    return vertex, 0


def newton_approach(
    band: Program, chosen: IntArray, start: Array, cut: float
) -> tuple[Vertex, int]:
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


def _solve_band(program: Program, start: Array, share: float, approach: Approach) -> BandFit:
    """Solve on the `share` of rows nearest to `start`, and on any others that then change side."""
    rows, q, score = program
    n, cut, passes = rows.y.size, _cut(rows, start, share), passes_for(rows)
    sides, residuals = np.empty(n, np.int8), np.empty(n)
    score = score + passes.screen(rows, q, start, cut, sides)
    chosen = np.flatnonzero(sides == 0)
    band = Program(rows if chosen.size == n else passes.gather(rows, chosen), q, score)
    vertex, steps = approach(band, chosen, start, cut)
    while True:
        status, taken = run_simplex(band, vertex)
        steps += taken
        if status == UNBOUNDED:
            return BandFit(vertex, residuals, False, steps, sides)
        strays = passes.count_strays(rows, vertex.theta, _tie(vertex.theta), sides, residuals)
        if strays == 0:
            vertex.basis[:] = chosen[vertex.basis]
            if not rows.y[vertex.basis].any():
                # Ties are judged relative to θ, so a θ that is all rounding would hide them.
                vertex.theta[:], residuals[:] = 0.0, rows.y
            residuals[vertex.basis] = 0.0
            sides[chosen] = vertex.sides
            return BandFit(vertex, residuals, True, steps, sides)
        if strays > chosen.size:
            # The plane ran away through too thin a band.
            return BandFit(vertex, residuals, False, steps, sides)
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
    approach: Approach = newton_approach,
) -> BandFit:
    """Solve from a start whose error is that of a fit to 1/`variance` rows."""
    p, n = rows.columns.shape
    share, steps = 2 * REACH * math.sqrt(q * (1 - q) * p * variance) + (50 + 4 * p) / n, 0
    while True:
        fit = _solve_band(Program(rows, q, np.zeros(p) + score), start, share, approach)
        steps += fit.steps
        if fit.bounded or share > 0.6:
            return fit._replace(steps=steps)
        share *= 2.5
