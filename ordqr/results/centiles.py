"""The fitted quantiles in order, and where observed responses lie among them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ordqr._typing import Array
from ordqr.design.data.frame import as_frame, as_numbers, get_column, has_column
from ordqr.design.formula.namespace import caller_namespace
from ordqr.design.formula.terms import Terms
from ordqr.design.messages import counted
from ordqr.design.record import Design
from ordqr.notes import Note, warn


def check_order(parts: list[Any], rearrange: bool) -> None:
    """Sort the predictions at several quantiles in place, or else warn if they cross."""
    ordinal = isinstance(getattr(parts[0], "dtype", None), pd.CategoricalDtype)
    values = np.array([part.cat.codes if ordinal else part for part in parts])
    falls = np.diff(values, axis=0) < -(0 if ordinal else 1e-12 * np.abs(values[1:]))
    crossed = np.any(np.atleast_3d(falls), axis=(0, 2)).ravel()
    if rearrange:
        for part, ordered in zip(parts, np.sort(values, axis=0), strict=True):
            part.iloc[:] = (
                pd.Categorical.from_codes(ordered, dtype=part.dtype) if ordinal else ordered
            )
    elif crossed.any():
        text = (
            f"The predicted quantiles cross in {counted(int(crossed.sum()), 'row')} of "
            f"{crossed.size:,}: a higher q gives a lower value. Pass rearrange=True to sort them."
        )
        warn([Note(text, "crossing")])


def observed(design: Design, newdata: Any) -> Array:
    """Return the response of new rows, on the scale on which the formula has it."""
    if newdata is None:
        return design.y
    frame, name = as_frame(newdata, "newdata"), design.responses[0]
    if design.formula is None or has_column(frame, name):
        return as_numbers(get_column(frame, name, "newdata"), name)
    # The formula's own reader gives a term such as standardize(y) its fitted meaning.
    terms = Terms.read(f"0 + {name}", design.frame.copy(deep=False), caller_namespace(None))
    terms.attach(design.frame, np.arange(len(design.y)), len(design.y))
    terms.build([])
    return terms.new(frame)[:, 0]


def centiles(y: Array, curves: Array, quantiles: tuple[float, ...]) -> Array:
    """Interpolate each y among its row of sorted `curves`, linearly in the normal score.

    The outer two curves may all but touch by chance. So beyond them, the spread is taken as at
    least half of that between the outermost curve and the middle one.
    """
    scores, rows = ndtri(quantiles), np.arange(len(y))
    upper = np.clip((curves < y[:, None]).sum(axis=1), 1, len(scores) - 1)
    low, high = curves[rows, upper - 1], curves[rows, upper]
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where((y == low) & (y == high), 0.5, (y - low) / (high - low))
        found = scores[upper - 1] + share * (scores[upper] - scores[upper - 1])
        for end, middle, side in ((0, len(scores) // 2, -1), (-1, (len(scores) - 1) // 2, 1)):
            spread = 0.5 * abs(
                (curves[:, end] - curves[:, middle]) / (scores[end] - scores[middle])
            )
            beyond = side * (y - curves[:, end])
            furthest = side * scores[end] + beyond / spread
            found = np.where(beyond > 0, side * np.minimum(side * found, furthest), found)
    return 100 * ndtr(found)
