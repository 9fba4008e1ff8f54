"""Starts for the simplex method on many columns, where each of its steps is a slow pass.

Gradient steps on a smoothed loss (He et al., 2023) find the band of rows that matter. On that band,
interior-point steps (Portnoy and Koenker, 1997) come close enough to name the rows of the optimal
vertex. Both run on BLAS, and neither has to be right: the simplex method checks and finishes.
"""

import numpy as np
from scipy.special import expit

from ordqr._typing import Array
from ordqr.engines.classical.rows import Rows
from ordqr.engines.classical.vertex import Vertex, start_at
from ordqr.engines.numerics.parallel import checkpoint

GRADIENT_STEPS, NEWTON_STEPS = 6, 50
# The interior-point steps stop at this share of their first duality gap.
GAP = 1e-9


def smoothed_start(rows: Rows, q: float) -> Array:
    """Return about the minimiser of the check loss smoothed by a logistic kernel."""
    (n, p), y, weights = rows.shape, rows.y, rows.weights
    theta = rows.total(np.clip(y, *np.quantile(y, [0.001, 0.999]))) / n
    # Least squares of a constant on the columns, which is Zᵀ1/n because ZᵀZ = n·I.
    level = rows.total(np.ones(n)) / n
    theta += level * np.quantile(y - rows.fitted(theta), q)
    residuals = y - rows.fitted(theta)
    for _ in range(GRADIENT_STEPS):
        share = min(0.2 * (q * (1 - q) * p / n) ** 0.25, 0.2)
        if not (width := np.quantile(np.abs(residuals), share)):
            break
        below = expit(-residuals / width)
        curvatures = weights * below * (1 - below) / width
        direction = rows.total(weights * (q - below))
        rates = rows.fitted(direction)
        # A Newton step along the gradient, halved while the loss rises at its end.
        step = direction @ direction / (curvatures @ rates**2 + 1e-300)
        for _ in range(30):
            slope = (weights * (q - expit((step * rates - residuals) / width))) @ rates
            if slope > -0.5 * (direction @ direction):
                break
            step /= 2
        else:
            break
        theta, residuals = theta + step * direction, residuals - step * rates
        checkpoint()
    return theta


def _longest(*pairs: tuple[Array, Array]) -> float:
    """Return the share of a step, at most 1, that keeps every value positive."""
    return 0.9995 / max(0.9995, *(float(np.max(-change / value)) for value, change in pairs))


@np.errstate(all="ignore")
def interior_vertex(rows: Rows, q: float, score: Array, start: Array) -> Vertex:
    """Return the vertex that Mehrotra's predictor-corrector steps point to, or else `start`.

    Each row's dual is a − w(1 − q), with 0 < a < w and `slack` = w − a.
    Its residual is `above` − `below`.
    """
    y, weights = rows.y, rows.weights
    theta, a, slack = start.copy(), (1 - q) * weights, q * weights
    target, residuals = rows.total(a) - score, y - rows.fitted(start)
    margin = np.abs(residuals).mean()
    above, below = np.maximum(residuals, 0) + margin, np.maximum(-residuals, 0) + margin
    first = a @ below + slack @ above
    for _ in range(NEWTON_STEPS):
        gap = a @ below + slack @ above
        if not GAP * first < gap < 1e6 * first:
            break
        scaling = 1 / (above / slack + below / a)
        try:
            solve = rows.gram_solver(scaling)
        except np.linalg.LinAlgError:
            break
        lower, upper, infeasibility = np.zeros(y.size), np.zeros(y.size), target - rows.total(a)
        for is_predictor in (True, False):
            target_residuals = above - below + lower - upper
            move = solve(rows.total(scaling * target_residuals) - infeasibility)
            da = scaling * (target_residuals - rows.fitted(move))
            d_below, d_above = lower - below * (1 + da / a), upper - above * (1 - da / slack)
            dual = _longest((a, da), (slack, -da))
            primal = _longest((below, d_below), (above, d_above))
            if is_predictor:
                after = (a + dual * da) @ (below + primal * d_below)
                after += (slack - dual * da) @ (above + primal * d_above)
                centre = (after / gap) ** 3 * gap / (2 * y.size)
                lower, upper = (centre - da * d_below) / a, (centre + da * d_above) / slack
        a, slack, theta = a + dual * da, slack - dual * da, theta + primal * move
        below, above = below + primal * d_below, above + primal * d_above
        checkpoint()
    if not (gap < 1e-3 * first and np.isfinite(theta).all() and y.size >= theta.size):
        return start_at(start, y.size)
    vertex = start_at(theta, y.size)
    nearness = np.minimum(a, slack) / weights * rows.norms / (above + below)
    vertex.basis[:] = np.argsort(-nearness)[: theta.size]
    vertex.sides[a < slack] = -1.0
    return vertex
