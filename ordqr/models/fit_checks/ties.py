"""Checks of a response that is fitted as continuous but has tied values."""

import numpy as np
from scipy.ndimage import minimum_filter1d

from ordqr._typing import Array
from ordqr.design.record import Design
from ordqr.inference.density import hall_sheather
from ordqr.notes import Note

MOST_ORDINAL_VALUES = 7
# Multiples of the golden ratio fill an interval evenly, however few of them are taken.
GOLDEN = (5**0.5 - 1) / 2


def check_few_values(design: Design) -> list[Note]:
    """Warn of a response with only a few whole values."""
    if len(np.unique(design.y[:200])) > MOST_ORDINAL_VALUES + 1:
        return []
    values = np.unique(design.y[~np.isnan(design.y)])
    if len(values) > MOST_ORDINAL_VALUES or (values != np.round(values)).any():
        return []
    text = (
        f"The response {design.responses[0]!r} has only {len(values)} distinct whole values, "
        "and was fitted as continuous. So many ties can draw slopes to zero and put standard "
        "errors far off. If the values are ordered categories, use ordqr.oqr."
    )
    return [Note(text, "few_values")]


def check_tied_at_quantile(design: Design, params: Array) -> list[Note]:
    """Warn when the fit has settled on one much-repeated value of the response."""
    if design.random and len(params) == 1:
        # With only an intercept, rows that equal it still lie off their own group's fitted line.
        return []
    y, frequencies = design.y, np.ones(len(design.y)) if design.counts is None else design.counts
    distance, total = np.abs(y - design.X @ params), frequencies.sum()
    window = min(max(0.05, (10 + 2 * len(params)) / total), 1.0)
    reach = np.quantile(distance, window, method="inverted_cdf", weights=design.counts)
    nearest = distance <= reach
    values, position = np.unique(y[nearest], return_inverse=True)
    values += 0.0  # Not −0.
    counts = np.bincount(position, frequencies[nearest])
    share = frequencies[y == values[counts.argmax()]].sum() / total
    if counts.max() < 0.9 * counts.sum() or share * total < 10 or check_few_values(design):
        return []
    text = (
        f"The response is heavily tied: the fit sits on the value {values[counts.argmax()]:g}, "
        f"which {share:.0%} of rows share. Slopes are drawn to zero and standard errors can be "
        "far too small. Try a quantile away from that value, or ordqr.oqr."
    )
    return [Note(text, "tied_response")]


def too_many_on_fit(count: int, n: int, p: int, q: float) -> bool:
    """Tell whether `count` zero residuals of n fill the window that estimates the density."""
    return count - p > max(p, 4, n * hall_sheather(n, q))


def check_tied_on_fit(design: Design, count: int, q: float) -> list[Note]:
    """Warn when so many rows, `count`, lie on an exact fit that its standard errors fail."""
    n = design.nobs
    if not too_many_on_fit(count, n, len(design.names), q) or check_few_values(design):
        return []
    text = (
        f"The response is heavily tied: {count:,} of {n:,} rows lie exactly on the fit. "
        "Standard errors assume a continuous response, and may be far off. Compare them "
        "with bootstrap(), or use ordqr.oqr."
    )
    return [Note(text, "tied_response")]


def break_ties(design: Design, residual_spread: float, depth: int) -> tuple[Array, list[Note]]:
    """Return the response with rounded values spread over their rounding step, and notes on ties.

    A Polya tree reads tied errors as spikes in the density. These raise its likelihood so much
    that a response rounded to one decimal can otherwise force every slope to zero.
    """
    y, name = design.y, design.responses[0]
    values, position, counts = np.unique(y, return_inverse=True, return_counts=True)
    notes, tied = [], counts[position] > 1
    beside = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
    heaps = counts * (counts >= np.maximum(3 * beside + 5, max(10, len(y) / 2**depth)))
    if heaps.any():
        text = (
            f"The response {name!r} is heavily tied: {heaps.max():,} of {len(y):,} rows are "
            f"{values[heaps.argmax()]:g}. The tree takes that for a spike in the density, which "
            "can draw slopes to zero and make intervals far too narrow. Use ordqr.qrem."
        )
        notes.append(Note(text, "tied_response"))
    if tied.mean() >= 0.2:
        # The step is local, since the response may be the logarithm of a rounded value.
        gaps = np.diff(values)
        steps = minimum_filter1d(np.r_[gaps, gaps[-1]], 6)[position] * tied
        # Each row's shift follows from its values, not from its place in the table. Random shifts
        # would be correlated with the predictors by chance, and move the slopes.
        rank = np.argsort(np.lexsort([*design.X.T, y]))
        y = y + steps * ((0.5 + rank * GOLDEN) % 1 - 0.5)
        notes = notes or [_rounding_note(name, float(np.median(steps[tied])), residual_spread)]
    return y, check_few_values(design) or notes


def _rounding_note(name: str, step: float, residual_spread: float) -> Note:
    if step <= residual_spread / 2:
        return Note(
            f"Tied values of {name!r} were taken as rounded, and spread evenly over their step "
            f"(typically {step:.3g}), since the tree needs a continuous response.",
            "rounded_response",
            is_remark=True,
        )
    return Note(
        f"The response {name!r} is heavily tied: its values lie {step:.3g} apart, and the "
        f"residuals' spread is only {residual_spread:.3g}. The fit is to values spread evenly "
        "over that step, whose quantiles differ from the response's own. Consider ordqr.oqr.",
        "tied_response",
    )
