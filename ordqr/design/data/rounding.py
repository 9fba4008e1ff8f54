"""Values that are equal but for rounding error, such as 7.3 − 7.2 and 6.1 − 6.0.

No fixed tolerance finds them: the size of the error depends on the operands that the values were
computed from, and on their precision, and both are unknown. So the values are sorted, and rounding
error is recognised as gaps between neighbours that are far smaller than all the other gaps.
"""

import numpy as np

from ordqr._typing import Array, BoolArray, IntArray

# Rounding error is at least this many times smaller than the least real difference.
SEPARATION = 2**9
# In data with few exact ties, a gap counts as rounding error only below this share of the values.
DOUBLE_ERROR = 1e-12
FEW_VARIANTS = 8


def _is_short(values: Array) -> BoolArray:
    """Mark the numbers that someone may have typed: whole, or of five digits at most."""
    unit = 10.0 ** (np.floor(np.log10(np.abs(values) + (values == 0))) - 4)
    near = np.abs(np.round(values / unit) * unit - values) <= 0.6 * np.spacing(np.abs(values))
    return near & (np.abs(values) > 1e-9 * np.abs(values).max()) | (values == np.round(values))


def _is_rounding(distinct: Array, first: IntArray, last: IntArray, many_ties: bool) -> bool:
    """Tell whether the runs from `first` to `last` of sorted values are each one number."""
    sizes, width = last - first + 1, (distinct[last] - distinct[first]).max()
    if width * SEPARATION > (distinct[first[1:]] - distinct[last[:-1]]).min():
        return False
    is_tiny = width <= DOUBLE_ERROR * np.median(np.abs(distinct[first]))
    if (sizes > 1).sum() < 2:
        # A single run could be all the real data, which look close together beside a far outlier.
        is_tiny &= sizes.max() <= FEW_VARIANTS
        many_ties &= sizes.max() == 2 and len(sizes) > 2
    if not (is_tiny or (many_ties and len(sizes) > 2)):
        return False
    exact = distinct == np.round(distinct) if is_tiny else _is_short(distinct)
    return bool(np.add.reduceat(exact.astype(int), first).max() <= 1)


def _runs(distinct: Array, many_ties: bool) -> tuple[IntArray, IntArray] | None:
    """Return the ends of the runs of sorted values that differ by rounding, if there are any."""
    gaps = np.diff(distinct)
    if not gaps.size or not np.isfinite(gaps).all() or gaps.min() * SEPARATION > gaps.max():
        return None
    powers = np.frexp(gaps)[1]
    present = np.flatnonzero(np.bincount(powers - powers.min())) + powers.min()
    for power in present[:-1][np.diff(present) >= np.log2(SEPARATION)][::-1]:
        ends = np.flatnonzero(powers > power)
        first, last = np.r_[0, ends + 1], np.r_[ends, gaps.size]
        if _is_rounding(distinct, first, last, many_ties):
            return first, last
    return None


def _simplest(values: Array, error: Array | float) -> Array:
    """Return the numbers with the fewest decimals that lie within `error` of `values`."""
    simplest, open_ = values.copy(), np.ones(values.size, bool)
    for decimals in range(23):
        rounded = np.round(values, decimals) + 0.0
        found = open_ & (np.abs(rounded - values) <= error)
        simplest[found], open_ = rounded[found], open_ & ~found
        if not open_.any():
            break
    return simplest


@np.errstate(all="ignore")
def merged(values: Array) -> Array:
    """Return `values` with those that differ only by rounding error made equal. NaN stays."""
    ordered = np.sort(values)
    ordered = ordered[: np.searchsorted(ordered, np.nan)]
    differs = ordered[1:] != ordered[:-1]
    # Rounding gives a number only a few variants, so a long column without exact ties has none.
    if not ordered.size or (ordered.size > 1000 and differs.all()):
        return values
    distinct = ordered[np.r_[True, differs]]
    many_ties = 2 * distinct.size <= ordered.size
    if (runs := _runs(distinct, many_ties)) is None:
        return values
    first, last = runs
    widths = distinct[last] - distinct[first]
    centres = distinct[first] + widths / 2
    # In heavily tied data, a value with a single variant is rounded too: it has the same error.
    moved = (widths > 0) | (2 * first.size <= ordered.size)
    centres[moved] = _simplest(centres[moved], 2 * widths.max())
    run = np.searchsorted(distinct[first], values, side="right") - 1
    return np.where(np.isnan(values), np.nan, centres[run])


@np.errstate(all="ignore")
def readable(levels: Array) -> Array:
    """Return distinct numbers as they were typed: 0.1, not single precision's 0.10000000149."""
    is_single = (levels.astype(np.float32) == levels).all()
    simplest = _simplest(levels, np.abs(levels) * (6e-8 if is_single else 1e-13))
    # A number such as 2⁻¹⁰ is exact as it is.
    simplest = np.where(_is_short(simplest), simplest, levels)
    return simplest if np.unique(simplest).size == levels.size else levels


@np.errstate(all="ignore")
def nearest(values: Array, levels: Array) -> IntArray:
    """Return the position of the level that each value is but for rounding error, or else −1."""
    order = np.argsort(levels)
    ordered = levels[order]
    found = np.searchsorted(ordered[:-1] / 2 + ordered[1:] / 2, values)
    spacing = np.diff(ordered).min(initial=np.inf)
    error = min(spacing / SEPARATION, 1e-4 * np.abs(ordered).max())
    # Whole numbers, such as ids, have no rounding error.
    slack = np.where(values == np.round(values), min(error, 1e-9), error)
    return np.where(np.abs(values - ordered[found]) <= slack, order[found], -1)
