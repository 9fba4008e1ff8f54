"""A long-step simplex method for  min Σ wᵢρ(yᵢ − zᵢᵀθ) − gᵀθ,  on whitened columns.

A vertex is a plane through p rows, the basis. Every other row has a side, +1 above or −1 below,
and a score of w·q or w·(q − 1). The vertex is optimal when the basis rows can balance the total
score with duals inside the same bounds. If one cannot, the plane lets go of it and
turns, past any number of rows, to where the loss is least (Barrodale and Roberts, 1973).

Ties are broken by a small perturbation of each row toward its own side. Each step then lowers the
loss, so no vertex comes twice. The answer is always checked afresh, on the data as they are.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ordqr._typing import Array, IntArray
from ordqr.engines.classical.rows import SPELL, WIDE, WhitenedRows, combine, scramble, spells
from ordqr.engines.numerics.jit import fast_kernel, kernel
from ordqr.engines.numerics.linalg import dot

OPTIMAL, UNBOUNDED, UNFINISHED = 0, 1, 2
# A residual below this share of ‖z‖·‖θ‖ is rounding, and counts as a tie.
TIE = 2e-14
# LAPACK's inverse of a basis is trusted unless some row is this close to the span of the others.
LEAST_PIVOT = 1e-10
# Given a literal 0, numba would compile the kernel that receives it a second time.
ZERO: Any = np.int64(0)


class Program(NamedTuple):
    """The problem. `score` is g, the summed score of the rows that were left out."""

    rows: WhitenedRows
    q: float
    score: Array


class Vertex(NamedTuple):
    """The solver's state, which it overwrites.

    Attributes
    ----------
    basis : ndarray
        The rows on the plane. A slot of −1 is empty, and holds its coordinate of θ in place.
    sides : ndarray
        +1 or −1 for each row, and 0 in the basis.
    duals : ndarray
        The score of each basis row, over its weight: between q − 1 and q at the optimum.
    """

    theta: Array
    basis: IntArray
    sides: Array
    duals: Array


class _Work(NamedTuple):
    """What one round of steps carries from each step to the next, and its scratch space."""

    edges: Array
    score: Array
    gaps: Array
    rates: Array
    scratch: tuple[Array, Array, IntArray]


class Round(NamedTuple):
    """The settings of a round of steps, after `failed` rounds that ended short of the optimum."""

    tie: float
    perturbation: float
    limit: int
    failed: int


@kernel
def start_at(theta: Array, m: int) -> Vertex:
    """Return the state of a solver that begins at θ, with an empty basis, on m rows."""
    p = theta.size
    vertex = Vertex(np.empty(p), np.empty(p, np.int64), np.empty(m), np.empty(p))
    for j in range(p):
        vertex.theta[j], vertex.basis[j], vertex.duals[j] = theta[j], -1, 0.0
    for i in range(m):
        vertex.sides[i] = 1.0
    return vertex


@fast_kernel
def _exchange(edges: Array, slot: int, row: Array) -> None:
    """Put `row` in the basis at `slot`. Edge j lifts the plane by 1 at row j and 0 at the rest."""
    p = row.size
    scale = 1.0 / dot(edges[slot], row)
    for k in range(p):
        edges[slot, k] *= scale
    for j in range(p):
        if j != slot:
            lift = dot(edges[j], row)
            for k in range(p):
                edges[j, k] -= lift * edges[slot, k]


@kernel
def _empty_basis(vertex: Vertex, m: int) -> tuple[_Work, IntArray]:
    """Begin a round on m rows, so that the basis is inverted afresh; return the rows it had."""
    basis, p = vertex.basis, vertex.theta.size
    scratch = (np.empty(m), np.empty(m), np.empty(m, np.int64))
    work = _Work(np.empty((p, p)), np.empty(p), np.empty(m), np.empty(m), scratch)
    before = np.empty(p, np.int64)
    for j in range(p):
        before[j], basis[j] = basis[j], -1
        for k in range(p):
            work.edges[j, k] = 1.0 if j == k else 0.0
    return work, before


@kernel
def _fill_basis(rows: WhitenedRows, vertex: Vertex, edges: Array, before: IntArray) -> None:
    """Put these rows in the basis, with pivoting."""
    basis, p = vertex.basis, vertex.theta.size
    row = np.empty(p)
    for i in before:
        if i < 0:
            continue
        for k in range(p):
            row[k] = rows.columns[k, i]
        slot, largest = ZERO - 1, 1e-15 * rows.norms[i]
        for j in range(p):
            if basis[j] < 0 and abs(dot(edges[j], row)) > largest:
                slot, largest = j, abs(dot(edges[j], row))
        vertex.sides[i] = 1.0
        if slot >= 0:
            _exchange(edges, slot, row)
            basis[slot], vertex.sides[i] = i, 0.0


@kernel
def _place_plane(rows: WhitenedRows, vertex: Vertex, edges: Array) -> None:
    """Put the plane through the rows of the basis."""
    theta, basis, p = vertex.theta, vertex.basis, vertex.theta.size
    # The second sweep removes the rounding that a distant start leaves in the first.
    for _ in range(2):
        for j in range(p):
            if basis[j] >= 0:
                gap = rows.y[basis[j]]
                for k in range(p):
                    gap -= rows.columns[k, basis[j]] * theta[k]
                for k in range(p):
                    theta[k] += gap * edges[j, k]


@fast_kernel
def _take_sides(
    program: Program, vertex: Vertex, tie: float, gaps: Array, work: Array, score: Array
) -> tuple[float, float]:
    """Find each row's side and distance, and their total score. A tied row keeps its side.

    Return the mean distance, and the size of the terms summed in the score.
    """
    columns, y, weights, norms = program.rows
    sides = vertex.sides
    combine(columns, ZERO, vertex.theta, work)
    tie *= math.sqrt(dot(vertex.theta, vertex.theta))
    distance = size = 0.0
    for i in range(y.size):
        residual, free = y[i] - work[i], abs(sides[i])
        clear = abs(residual) > tie * norms[i]
        sides[i] = math.copysign(free, residual) if clear else sides[i]
        gaps[i] = abs(residual) if clear else 0.0
        work[i] = weights[i] * (0.5 * sides[i] + (program.q - 0.5) * free)
        distance += gaps[i]
        size += abs(work[i]) * norms[i]
    for j in range(score.size):
        score[j] = program.score[j] + dot(columns[j], work)
        size += abs(program.score[j])
    return distance / y.size, size


@kernel
def _select(nearness: Array, mass: Array, rows: IntArray, count: int, need: float) -> int:
    """Move the nearest entries to the front until their mass reaches `need`; return the last.

    Return −1 if all of them fall short.
    """
    low, high, found = 0, count, -1
    while low < high:
        pivot = nearness[low + int(scramble(low + high) * (high - low))]
        # Three parts, so that equal entries cost no more than distinct ones.
        nearer, at, farther, passed = low, low, high, 0.0
        while at < farther:
            value, other = nearness[at], at
            if value > pivot:
                other = nearer
                passed += mass[at]
                nearer += 1
            elif value < pivot:
                farther -= 1
                other = farther
            nearness[at], nearness[other] = nearness[other], value
            mass[at], mass[other] = mass[other], mass[at]
            rows[at], rows[other] = rows[other], rows[at]
            if not value < pivot:
                at += 1
        if nearer > low and passed >= need:
            high, found = nearer, nearer - 1
            continue
        need -= passed
        for at in range(nearer, farther):
            need -= mass[at]
            if need <= 0.0:
                return at
        low = farther
    return found


@kernel
def _line_search(
    rates: Array, gaps: Array, weights: Array, need: float, least: float, scratch: tuple
) -> int:
    """List the rows that the plane crosses until the loss stops falling; return the last place.

    Row i is met at gap/rate, and adds weight·rate to the slope of the loss, which starts at
    −`need`. Rates below `least` are rounding.
    """
    nearness, mass, rows = scratch
    count, room, bar = ZERO, 24, 0.0
    for i in range(rates.size):
        if rates[i] > bar * gaps[i] + least:
            nearness[count] = rates[i] / (gaps[i] + 1e-290)
            mass[count], rows[count] = weights[i] * rates[i], i
            count += 1
            if count == room:
                last = _select(nearness, mass, rows, count, need)
                if last >= 0:
                    # Rows beyond this one can no longer matter.
                    count = last + 1
                    bar = nearness[last]
                    for k in range(last):
                        bar = min(bar, nearness[k])
                room = 2 * count + 24
    return _select(nearness, mass, rows, count, need)


@fast_kernel
def _steepest_edge(
    program: Program, vertex: Vertex, edges: Array, score: Array, rounding: float
) -> tuple[int, float, float]:
    """Return the slot to free, or −1; the way the plane moves there; and the loss's descent."""
    slot, way, descent, steepest = -1, 0.0, 0.0, -1.0
    filling = False
    for i in vertex.basis:
        filling = filling or i < 0
    for j in range(score.size):
        i = vertex.basis[j]
        if filling and i >= 0:
            continue
        lift, length = dot(edges[j], score), math.sqrt(dot(edges[j], edges[j]))
        fall = abs(lift) - rounding * length
        if i >= 0:
            vertex.duals[j] = -lift / program.rows.weights[i]
            fall -= program.rows.weights[i] * (1.0 - program.q if lift > 0.0 else program.q)
        if (filling or fall > 0.0) and max(fall, 0.0) / length > steepest:
            descent = max(fall, 0.0)
            slot, way, steepest = j, math.copysign(1.0, lift), descent / length
    return slot, way, descent


@fast_kernel
def _measure(program: Program, vertex: Vertex, work: _Work, now: Round) -> tuple[float, float]:
    """Compute the round's numbers afresh; return the score's rounding and the perturbation."""
    _place_plane(program.rows, vertex, work.edges)
    distance, size = _take_sides(program, vertex, now.tie, work.gaps, work.rates, work.score)
    return 4e-15 * size, now.perturbation * (distance if distance > 0.0 else 1.0)


@fast_kernel
def _descend(
    program: Program, vertex: Vertex, work: _Work, sizes: tuple, span: tuple, limit: int
) -> tuple[int, int]:
    """Take the steps `span` of a round of `limit`; return the status and the round's count."""
    columns, weights, q, sides = program.rows.columns, program.rows.weights, program.q, vertex.sides
    p, m = columns.shape
    edges, score, gaps, rates, scratch = work
    row, crossed = np.empty(p), scratch[2]
    rounding, perturbation = sizes
    for steps in range(span[0], span[1]):
        slot, way, descent = _steepest_edge(program, vertex, edges, score, rounding)
        if slot < 0:
            return OPTIMAL, steps
        if steps == 0:
            for i in range(m):
                gaps[i] += perturbation * (1.0 + scramble(i + limit))
        combine(columns, ZERO, edges[slot], rates)
        for i in range(m):
            rates[i] *= way * sides[i]
        least = 3e-13 * math.sqrt(p * dot(edges[slot], edges[slot]))
        last = _line_search(rates, gaps, weights, descent, least, scratch)
        if last < 0:
            return UNBOUNDED, steps
        enters, leaves = crossed[last], vertex.basis[slot]
        step = gaps[enters] / rates[enters]
        for i in range(m):
            gaps[i] = abs(gaps[i] - step * rates[i])
        for k in range(p):
            vertex.theta[k] += way * step * edges[slot, k]
        for i in crossed[:last]:
            for k in range(p):
                score[k] -= sides[i] * weights[i] * columns[k, i]
            sides[i] = -sides[i]
        for k in range(p):
            row[k] = columns[k, enters]
            score[k] -= weights[enters] * (q - 0.5 + 0.5 * sides[enters]) * row[k]
        if leaves >= 0:
            sides[leaves], gaps[leaves] = -way, step
            for k in range(p):
                score[k] += weights[leaves] * (q - 0.5 - 0.5 * way) * columns[k, leaves]
        sides[enters], vertex.basis[slot] = 0.0, enters
        _exchange(edges, slot, row)
    return UNFINISHED, span[1]


@kernel
def first_round(p: int) -> Round:
    """Return the settings with which a solver on p columns begins."""
    return Round(TIE, 1e-10, 100 + 10 * p, ZERO)


@kernel
def next_round(now: Round, status: int) -> Round:
    """Return the settings that follow a round which ended with `status`."""
    if status == UNFINISHED:
        return Round(now.tie, now.perturbation, now.limit + now.limit // 2, now.failed)
    # If the check fails, the perturbation was too large or the ties are rougher than thought.
    tie = now.tie * (4.0 if now.failed >= 2 else 1.0)
    return Round(tie, max(1e-3 * now.perturbation, 1e-40), now.limit, now.failed + 1)


@kernel
def minimise(program: Program, vertex: Vertex, budget: int) -> tuple[int, int]:
    """Move `vertex` to the optimum in about `budget` steps; return the status and the steps.

    Without a score, UNBOUNDED means that the columns are linearly dependent.
    """
    total, now = 0, first_round(vertex.theta.size)
    while total < budget:
        work, before = _empty_basis(vertex, program.rows.y.size)
        _fill_basis(program.rows, vertex, work.edges, before)
        sizes = _measure(program, vertex, work, now)
        status, steps = _descend(program, vertex, work, sizes, (ZERO, now.limit), now.limit)
        total += steps
        if status == UNBOUNDED or steps == 0:
            return status, total
        now = next_round(now, status)
    return UNFINISHED, total


def _step_cost(p: int, m: int) -> int:
    return (p + 8) * m + 4 * p * p


def brief_budget(p: int, m: int) -> int:
    """Return the steps on m rows for which Ctrl-C can wait, or 0 if one round is too many."""
    steps = SPELL // _step_cost(p, m)
    return steps if steps >= 100 + 10 * p else 0


def edges_of(columns: Array, norms: Array) -> Array | None:
    """Return the edges of a full basis from LAPACK, or None if its rows are all but dependent."""
    try:
        edges = np.linalg.inv(columns)
    except np.linalg.LinAlgError:
        return None
    return edges if (np.abs(edges).max(axis=1) * norms).max() < 1 / LEAST_PIVOT else None


def _refill(rows: WhitenedRows, vertex: Vertex, edges: Array, before: IntArray) -> None:
    """Do as `_fill_basis`, in short calls; on many columns, in one to LAPACK."""
    p = before.size
    if p >= WIDE and before.min() >= 0:
        inverse = edges_of(rows.columns[:, before], rows.norms[before])
        if inverse is not None:
            edges[:], vertex.basis[:], vertex.sides[before] = inverse, before, 0.0
            return
    for first, end in spells(p, 3 * p * p):
        _fill_basis(rows, vertex, edges, before[first:end])


def minimise_in_spells(program: Program, vertex: Vertex, budget: int) -> tuple[int, int]:
    """Take the same steps as `minimise`, in calls short enough to interrupt."""
    p, m = program.rows.columns.shape
    total, now = 0, first_round(p)
    while total < budget:
        work, before = _empty_basis(vertex, m)
        _refill(program.rows, vertex, work.edges, before)
        sizes = _measure(program, vertex, work, now)
        for span in spells(now.limit, _step_cost(p, m)):
            status, steps = _descend(program, vertex, work, sizes, span, now.limit)
            if status != UNFINISHED:
                break
        total += steps
        if status == UNBOUNDED or steps == 0:
            return status, total
        now = next_round(now, status)
    return UNFINISHED, total
