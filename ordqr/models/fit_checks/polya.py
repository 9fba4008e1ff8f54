"""Checks of a Polya tree: leaves stretched by outliers, and a missed quantile."""

from scipy.stats import binom

from ordqr._typing import Array
from ordqr.exceptions import Note


def too_coarse(fullest: float, depth: int) -> list[Note]:
    """Warn when σ has grown to cover outliers, so that one leaf holds the share `fullest`."""
    if fullest < max(0.25, 4 / 2**depth):
        return []
    return [
        Note(
            f"One leaf of the tree holds {fullest:.0%} of the error distribution, so the tree "
            "cannot resolve its quantiles. The usual cause is extreme responses, which stretch the "
            "leaves. Check for miscoded values, transform the response, or use ordqr.qrem."
        )
    ]


def misses_quantile(residuals: Array, q: float) -> list[Note]:
    """Warn when the share of rows below the line is too far from q to be chance."""
    n, below = len(residuals), int((residuals < 0).sum())
    if min(binom.cdf(below, n, q), binom.sf(below - 1, n, q)) > 1e-4:
        return []
    return [
        Note(
            f"{below / n:.1%} of rows lie below the fitted line, where {100 * q:g}% should. The "
            "model or its prior does not suit the data. Compare it with ordqr.qrem."
        )
    ]
