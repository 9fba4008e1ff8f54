"""Influence values of a fit with absorbed effects."""

import math

import numpy as np

from ordqr._typing import Array
from ordqr.engines.panel.factors import Projection
from ordqr.inference.density import hall_sheather


def sparsity(projection: Projection, residuals: Array, q: float) -> float:
    """Return the reciprocal of the errors' density at their q-th quantile, pooled over the rows.

    The fit puts a row of most groups at zero, so the residuals are taken about their group means.
    """
    factors, n = projection.factors, float(projection.weights.sum())
    deviations = projection.demean(residuals)
    if not (deviations := deviations[np.abs(deviations) > 1e-9 * np.abs(residuals).mean()]).size:
        return 0.0
    share = min(hall_sheather(n, q), q, 1 - q)
    low, high = np.quantile(deviations, [q - share, q + share])
    return float(high - low) / (2 * share) * math.sqrt(n / max(n - factors.rank, 1))
