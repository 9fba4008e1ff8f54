"""The term ``s(x)``: a cubic spline whose coefficients are a slope and its second differences."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ordqr._typing import Array
from ordqr.design import checks
from ordqr.design.messages import counted, listed
from ordqr.intercept import find_combination
from ordqr.notes import Note, warn

MOST_COLUMNS, FEWEST_VALUES = 20, 6
# A name, the term's first column, and the one after its last. The first column is the slope.
Block = tuple[str, int, int]


def _numbers(x: Any) -> Array:
    if np.ndim(x) != 1 or pd.Series(x).dtype.kind not in "fiu":
        raise ValueError(
            "s() smooths one column of numbers, not a factor. Enter a factor as it is, or give "
            "each of its levels a curve with s(x, by=factor)."
        )
    return np.asarray(x, dtype=float)


def extended(spline: Any, x: Array, low: float, high: float) -> Array:
    """Evaluate a scipy spline, and continue it as a straight line beyond `low` and `high`."""
    inside = np.clip(x, low, high)
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


class _Curve:
    """The basis of one curve, with knots at the quantiles of some distinct values."""

    def __init__(self, values: Array, size: int) -> None:
        from scipy.interpolate import BSpline

        self.low, self.span = values[0], values[-1] - values[0]
        scaled = (values - self.low) / self.span
        knots = np.r_[
            0.0, 0.0, 0.0, np.quantile(scaled, np.linspace(0, 1, size - 1)), 1.0, 1.0, 1.0
        ]
        # B-splines reproduce a line from its values at these points (Greville's).
        points = np.convolve(knots[1:-1], np.ones(3) / 3, "valid")
        # A unit of column k is a unit second difference of the B-splines' coefficients at point k.
        hinges = np.maximum(points[:, None] - points[1:-1], 0) / ((points[2:] - points[:-2]) / 2)
        basis, line = (
            BSpline.design_matrix(scaled, knots, 3),
            np.column_stack([np.ones(points.size), points]),
        )
        hinges -= line @ np.linalg.lstsq(basis @ line, basis @ hinges, rcond=None)[0]
        self.spline = BSpline(
            knots, np.column_stack([self.span * (points - scaled.mean()), hinges]), 3
        )

    def __call__(self, x: Array) -> Array:
        scaled = (x - self.low) / self.span
        return extended(self.spline, scaled, 0, 1)


class Smooth:
    """``s(x)``, or ``s(x, by=factor)`` for a curve at each level. It is linear beyond the data."""

    def memorize_chunk(self, x: Any, *, by: Any = None) -> None:
        x = _numbers(x)
        checks.finite(x, ["its argument"])
        codes, levels = pd.factorize(np.zeros(len(x)) if by is None else pd.Series(by), sort=True)
        self.levels, self.ends = list(levels), (x.min(), x.max())
        # Values that differ by rounding alone are one.
        rounded = self.ends[0] + np.ptp(x) * ((x - self.ends[0]) / (np.ptp(x) or 1.0)).round(10)
        values = [np.unique(rounded[codes == k]) for k in range(len(levels))]
        fewest = min(range(len(values)), key=lambda k: values[k].size)
        if (count := values[fewest].size) < FEWEST_VALUES:
            where = "" if by is None else f" at the level {listed([self.levels[fewest]])} of by"
            raise ValueError(
                f"It has {counted(count, 'distinct value')}{where}, and a smooth needs "
                f"{FEWEST_VALUES}. Enter it as a number, or as a factor with C(...)."
            )
        size = int(np.clip(count // 3, 4, MOST_COLUMNS))
        checks.design_size(len(x), {"s()": size * len(values)})
        self.curves = [_Curve(each, size) for each in values]

    def memorize_finish(self) -> None:
        """Do nothing: the rows come in one chunk."""

    def transform(self, x: Any, *, by: Any = None) -> pd.DataFrame:
        x, (low, high) = _numbers(x), self.ends
        if outside := int(
            ((x < low - 1e-9 * (high - low)) | (x > high + 1e-9 * (high - low))).sum()
        ):
            text = (
                f"A smooth is extended as a straight line for {counted(outside, 'row')} beyond its "
                f"data, which run from {low:g} to {high:g}."
            )
            warn([Note(text, "extrapolation")])
        codes = np.zeros(len(x)) if by is None else pd.Index(self.levels).get_indexer(pd.Index(by))
        if (codes < 0).any():
            raise ValueError(
                f"by has a level that the fit has not seen: its levels are {listed(self.levels)}."
            )
        table = pd.DataFrame(
            np.hstack([curve(x) * (codes == k)[:, None] for k, curve in enumerate(self.curves)])
        )
        table.attrs["levels"] = [None] if by is None else self.levels
        return table


def calls_smooth(terms: Any) -> bool:
    """Tell whether a `Terms` uses our ``s``, and not a function of the user's own."""
    return "s" in terms.called and "s" not in terms.variables


def refuse(*sides: Any) -> None:
    """Refuse a smooth in any of these `Terms`, where nothing would penalise it."""
    if any(calls_smooth(side) for side in sides):
        raise ValueError(
            "s() belongs among the main formula's predictors. Elsewhere, use bs(x, df=4)."
        )


def blocks(terms: Any) -> tuple[Block, ...]:
    """Return each curve of a built `Terms`."""
    found: list[Block] = []
    for term in terms.termlist if calls_smooth(terms) else ():
        codes = [factor.code for factor in term.factors]
        if not any(re.search(r"(?<![\w.])s\(", code) for code in codes):
            continue
        values = terms.evaluate(codes[0]) if len(codes) == 1 and codes[0].startswith("s(") else None
        if "levels" not in getattr(values, "attrs", {}) or not codes[0].endswith(")"):
            raise ValueError(
                f"A smooth must be a term of its own, unlike {term.name()}. For a curve at each "
                "level of a factor, write g + s(x, by=g); for other interactions, use bs(x, df=5)."
            )
        levels, (start, stop) = values.attrs["levels"], terms.slices[term.name()]  # type: ignore[union-attr]
        size = (stop - start) // len(levels)
        for k, level in enumerate(levels):
            name = codes[0] if level is None else f"{codes[0]}[{level}]"
            found.append((name, start + k * size, start + (k + 1) * size))
    return tuple(found)


def check_by_factor(X: Array, curves: tuple[Block, ...]) -> list[Note]:
    """Warn of ``s(x, by=g)`` without the term g, which gives each centred curve its level."""
    for name, start, stop in curves:
        inside = X[:, start:stop].any(axis=1).astype(float)
        if not inside.all() and find_combination(X, inside) is None:
            text = (
                f"Each curve is centred, so {name} has no height of its own. Add the factor too: "
                "g + s(x, by=g)."
            )
            return [Note(text, "missing_by_factor")]
    return []
