"""The exact minimiser of the weighted check loss.

A fit to a sample of the rows says roughly where the plane lies. The simplex method then finishes
on the rows near it: see `bands`.

The passes and the steps are compiled, except for small problems and compressed ones: see `plain`.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ordqr._typing import Array, IntArray
from ordqr.compressed import Stored, compress, in_full, intercept_of, is_compressed
from ordqr.engines.classical import plain
from ordqr.engines.classical.bands import (
    MAX_STEPS,
    Approach,
    BandFit,
    newton_approach,
    passes_for,
    resume,
    run_simplex,
    solve_near,
)
from ordqr.engines.classical.interior import smoothed_start
from ordqr.engines.classical.rows import (
    DEPENDENT,
    WIDE,
    PlainRows,
    WhitenedRows,
    gather,
    gram_spans,
    sample,
    spans,
    whitened_rows,
)
from ordqr.engines.classical.simplex import (
    OPTIMAL,
    ZERO,
    Program,
    Vertex,
    brief_budget,
    minimise,
    start_at,
)
from ordqr.engines.classical.sparse_columns import formed, weighted_gram
from ordqr.engines.numerics.jit import kernel
from ordqr.engines.numerics.parallel import checkpoint
from ordqr.intercept import Intercept

# Each sample has at most about this share of the rows of the next larger one.
THINNING = 0.125
# The smoothed start's distance from the minimiser, as a share of the latter's own variance.
SMOOTHED = 0.2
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


def _is_unique(rows: WhitenedRows, q: float, fit: BandFit) -> bool:
    """Tell whether the rows on the plane could hold it even if they were slightly weaker."""
    slack = 1 - 1e-7
    duals = fit.vertex.duals
    if duals.max() < q * slack and duals.min() > (q - 1) * slack:
        return True
    if (chosen := np.flatnonzero(fit.residuals == 0)).size == duals.size:
        return False
    tied = passes_for(rows).gather(rows, chosen)
    tied.y[:] = 0.0
    tied.weights[:] *= slack
    score = rows.columns @ (rows.weights * (q - (fit.residuals < 0)) * (fit.residuals != 0))
    program = Program(tied, q, score)
    vertex, _ = resume(fit, program, chosen, np.zeros(score.size), 0.0)
    return run_simplex(program, vertex)[0] == OPTIMAL


def _tilt(rows: WhitenedRows) -> Array:
    """Return the score of a slight preference for a low mean of the fitted values.

    The mean is weighted unevenly, by the response, so that it also decides between planes that
    turn about the centre of the data.
    """
    centred = rows.y - np.average(rows.y, weights=rows.weights)
    size = math.sqrt(np.average(centred**2, weights=rows.weights)) or 1.0
    return -TILT * (rows.columns @ (rows.weights * (1 + 0.5 * np.sin(1 + 2 * centred / size))))


def _lean(
    tilt: Array, band: Program, chosen: IntArray, start: Array, cut: float
) -> tuple[Vertex, int]:
    """Do as `newton_approach`, toward the lowest minimiser, since a factor often gives several."""
    return newton_approach(band._replace(score=band.score + LEAN * tilt), chosen, start, cut)


def _first_approach(rows: WhitenedRows) -> Approach:
    return partial(_lean, _tilt(rows)) if len(rows.columns) >= WIDE else newton_approach


def _lowest(rows: WhitenedRows, q: float, fit: BandFit) -> BandFit:
    """Return the minimiser with the least fitted values, which no order of the rows changes."""
    tilt = _tilt(rows)
    tilted = solve_near(rows, q, fit.vertex.theta, 0.0, tilt, partial(resume, fit))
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
        while is_sampled and (size := self._samples[0].y.size) > max(1500, 200 * p):
            # A sample of (np)^⅔ rows leaves a band of about as many.
            share = min(THINNING, (p * p / size) ** (1 / 3))
            self._samples.insert(0, sample(self._samples[0], share))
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
            rows = passes_for(self.rows).gather(self.rows, drawn)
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
