"""The numbers behind the QQ and flat QQ plots of Bar, Booth and Wells.

If the model is right, a predictor has one distribution among the rows above the fitted quantile
and those below it. `below` is 1 for a row below, 0 for one above, or the probability of below.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ordqr._typing import Array, IntArray

# A cell is marked outside the 99% null band, and not judged if a side expects under five rows.
MARKED_Z = float(stats.norm.isf(0.005))
LEAST_EXPECTED = 5


class Sides(NamedTuple):
    """Each row's side of the fit at quantile q, and its weight."""

    below: Array
    weights: Array
    q: float

    def take(self, rows: IntArray) -> "Sides":
        """Return these rows."""
        return Sides(self.below[rows], self.weights[rows], self.q)

    @property
    def share(self) -> float:
        """The share of all rows that are below."""
        return float(np.average(self.below, weights=self.weights))

    @property
    def variance(self) -> float:
        """The variance of `below`: q(1−q) for an indicator, and less for a probability."""
        softness = np.average(self.below * (1 - self.below), weights=self.weights)
        return max(self.q * (1 - self.q) - float(softness), float(np.var(self.below)) / 2, 1e-12)


def side_quantiles(x: Array, sides: Sides) -> tuple[Array, Array, Array]:
    """Return quantiles of x above the fit and below it, and a 95% null band for the latter."""
    above, below = sides.weights * (1 - sides.below), sides.weights * sides.below
    if not (above.any() and below.any()):
        raise ValueError(
            f"Every row is on one side of the fit at q = {sides.q:g}; q is too extreme."
        )
    n = sides.weights.sum() ** 2 / (sides.weights**2).sum()
    points = int(np.clip(n * min(sides.q, 1 - sides.q), 5, 100))
    levels = (np.arange(points) + 0.5) / points
    error = np.sqrt(sides.variance * levels * (1 - levels) / n) / (sides.q * (1 - sides.q))
    band = np.clip(levels + 1.96 * np.array([[-1], [1]]) * error, 0, 1)
    return (
        np.quantile(x, levels, weights=above, method="inverted_cdf"),
        np.quantile(x, levels, weights=below, method="inverted_cdf"),
        np.quantile(x, band, weights=sides.weights, method="inverted_cdf"),
    )


def _cells(x: Array, n: np.ndarray, z: Array, fewest: Array, q: float) -> dict[str, np.ndarray]:
    sparse = fewest * min(q, 1 - q) < LEAST_EXPECTED
    return {"x": x, "n": n, "z": z, "sparse": sparse, "marked": ~sparse & (np.abs(z) > MARKED_Z)}


def binned_cells(bins: IntArray, sides: Sides) -> dict[str, np.ndarray]:
    """Return each bin's share below, its z score against q, and a 95% null band for the share."""
    total = np.bincount(bins, sides.weights)
    effective = total**2 / np.bincount(bins, sides.weights**2)
    share = np.bincount(bins, sides.weights * sides.below) / total
    z = (share - sides.q) / np.sqrt(sides.variance / effective)
    trials = np.round(effective * sides.q * (1 - sides.q) / sides.variance)
    lower, upper = np.array(stats.binom.interval(0.95, trials, sides.q)) / trials
    cells = _cells(np.arange(len(total), dtype=float), np.bincount(bins), z, effective, sides.q)
    return cells | {"share_below": share, "lower": lower, "upper": upper}


def equal_count_bins(x: Array, bins: int) -> tuple[IntArray, Array]:
    """Cut x into at most `bins` bins of about one size; return the codes and the upper edges."""
    edges = np.unique(np.quantile(x, np.arange(1, bins + 1) / bins, method="inverted_cdf"))
    return np.searchsorted(edges, x), edges


def ratio_cells(x: Array, sides: Sides, points: int) -> dict[str, np.ndarray]:
    """Return r(ξ) = F_below(ξ)/F_above(ξ) at values ξ that cut x into equal counts."""
    # Equal steps of x would spend most cells on the thin tail of a skewed predictor.
    grid = equal_count_bins(x, points + 1)[1][:-1]
    grid = grid if grid.size else x.min(keepdims=True)
    bins = np.searchsorted(grid, x)
    w = sides.weights
    n, total, squares, below = (
        np.cumsum(np.bincount(bins, values, grid.size + 1))
        for values in (None, w, w**2, w * sides.below)
    )
    above, part = total - below, total[:-1] / total[-1]
    with np.errstate(all="ignore"):
        ratio = (below[:-1] / below[-1]) / (above[:-1] / above[-1])
    # The weight below among rows up to ξ, against a draw of those rows without replacement.
    spread = squares[:-1] * (1 - part) ** 2 + (squares[-1] - squares[:-1]) * part**2
    z = (below[:-1] - part * below[-1]) / np.sqrt(sides.variance * spread)
    return _cells(grid, n[:-1], z, np.minimum(n, n[-1] - n)[:-1], sides.q) | {"ratio": ratio}
