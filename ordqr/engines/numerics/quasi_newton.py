"""Maximise a smooth function of a few dozen parameters, given its gradient.

The function may be −∞ outside its support, as a pattern mixture's likelihood is. scipy's BFGS stops
when its line search meets such a point; this one backtracks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ordqr._typing import Array
from ordqr.engines.numerics.parallel import checkpoint

Objective = Callable[[Array], tuple[float, Array]]

# On the squared distance to the maximum, measured in standard errors.
TOLERANCE = 1e-12


class Maximum(NamedTuple):
    """Where the search ended. `cov` inverts minus the Hessian there."""

    point: Array
    value: float
    cov: Array
    converged: bool


def _curvature_row(objective: Objective, point: Array, gradient: Array, move: Array) -> Array:
    """Difference the gradient over a step short enough for it to be nearly linear."""
    checkpoint()
    for shrink in (1.0, 3e-2, 1e-3, 3e-5):
        before, after = objective(point - shrink * move)[1], objective(point + shrink * move)[1]
        if np.abs(before + after - 2 * gradient).max() < 2e-3 * np.abs(before - after).max():
            break
    return (before - after) / (2 * shrink * move.max())


def _inverse_curvature(
    objective: Objective, point: Array, gradient: Array, steps: Array
) -> tuple[Array, bool]:
    """Invert minus the Hessian, made definite if need be; tell whether it was definite."""
    rows = [_curvature_row(objective, point, gradient, move) for move in np.diag(steps)]
    curvature = np.array(rows)
    if not (np.isfinite(curvature).all() and np.diag(curvature).all()):
        return np.diag((1e3 * steps) ** 2), False
    size = np.sqrt(np.abs(np.diag(curvature)))
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 / np.outer(size, size))
    vectors /= size[:, None]
    return vectors / np.maximum(np.abs(values), 1e-10) @ vectors.T, bool(values[0] > 1e-10)


def climb(
    objective: Objective, point: Array, cov: Array, tolerance: float = TOLERANCE / 10
) -> Maximum:
    """Take BFGS steps from `point`. `cov` is a guess at the inverse curvature, and stays rough."""
    value, gradient = objective(point)
    for _ in range(150):
        checkpoint()
        step = cov @ gradient
        if step @ gradient < tolerance:
            return Maximum(point, value, cov, True)
        for _ in range(50):
            new_value, new_gradient = objective(point + step)
            # Near the maximum the rise is lost in rounding, though the gradient is still accurate.
            if new_value - value > 1e-4 * (step @ gradient) - 1e-11 * (1 + abs(value)):
                break
            step = step / 3
        else:
            break
        change = gradient - new_gradient
        point, value, gradient = point + step, new_value, new_gradient
        if (curvature := step @ change) > 0:
            image = cov @ change
            half = np.outer(step, (1 + change @ image / curvature) / 2 * step - image) / curvature
            cov = cov + half + half.T
    return Maximum(point, value, cov, False)


def maximise(objective: Objective, point: Array, cov: Array, steps: Array) -> Maximum:
    """Maximise `objective`, which returns a value and a gradient, and is finite at `point`.

    `cov` is a guess at the inverse curvature. `steps` are for differencing the gradient: about
    1e-4 of each parameter's natural scale.
    """
    for _ in range(6):
        point = climb(objective, point, cov).point
        value, gradient = objective(point)
        cov, definite = _inverse_curvature(objective, point, gradient, steps)
        if converged := definite and bool(gradient @ cov @ gradient < 100 * TOLERANCE):
            break
    return Maximum(point, value, cov, converged)
