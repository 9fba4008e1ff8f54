"""What a Polya tree fits badly, and how to notice it: ties, outliers and a missed quantile."""

import numpy as np
from scipy.ndimage import minimum_filter1d
from scipy.stats import binom

from ordqr._typing import Array
from ordqr.design.record import Design
from ordqr.exceptions import Note
from ordqr.models.fit_checks import continuous as fit_checks

# The noise is part of the model's data, so it does not follow the seed of a fit.
NOISE_SEED = 0x9E3779B97F4A7C15


def untied(design: Design, residual_spread: float, depth: int) -> tuple[Array, list[Note]]:
    """Return the response with rounded values spread over their rounding step, and notes on ties.

    The tree takes tied errors for spikes in the density. It gains so much by them that, left
    alone, a response with one decimal can pin every slope to zero.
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
            "can pull slopes to zero and make intervals far too narrow. Use ordqr.qrem."
        )
        notes.append(Note(text))
    if tied.mean() >= 0.2:
        # The step is local, since the response may be the logarithm of a rounded value.
        gaps = np.diff(values)
        steps = minimum_filter1d(np.r_[gaps, gaps[-1]], 6)[position] * tied
        y = y + steps * np.random.default_rng(NOISE_SEED).uniform(-0.5, 0.5, len(y))
        notes = notes or [_rounding_note(name, float(np.median(steps[tied])), residual_spread)]
    return y, fit_checks.looks_ordinal(design) or notes


def _rounding_note(name: str, step: float, residual_spread: float) -> Note:
    if step <= residual_spread / 2:
        return Note(
            f"Tied values of {name!r} were taken as rounded, and spread at random over their step "
            f"(typically {step:.3g}), since the tree needs a continuous response.",
            "remark",
        )
    return Note(
        f"The response {name!r} is heavily tied: its values lie {step:.3g} apart, and the "
        f"residuals' spread is only {residual_spread:.3g}. The fit is to values spread at random "
        "over that step, whose quantiles differ from the response's own. Consider ordqr.oqr."
    )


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
