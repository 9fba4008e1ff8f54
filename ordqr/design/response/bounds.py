"""What is known of each response: bands with known limits, censored times and detection limits."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ordqr._typing import Array
from ordqr.design.data.frame import as_numbers
from ordqr.design.messages import counted, listed
from ordqr.design.record import Design
from ordqr.design.response import values as response


def _declared_levels(design: Design, levels: Any) -> list[Any]:
    """Return the categories as the user declared them, empty ones included."""
    if levels is not None:
        return list(levels)
    column = design.frame.get(design.responses[0])
    if column is not None and response.is_ordered(column) and column.dtype == "category":
        return list(column.cat.categories)
    return list(pd.Index(design.levels))


def bands(design: Design, cutpoints: Any, levels: Any) -> Array:
    """Return the lower and upper limit of each category that occurs, as (category, 2)."""
    try:
        cuts = np.array(cutpoints, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        cuts = np.array([np.nan])
    if cuts.ndim != 1 or not np.isfinite(cuts).all():
        raise ValueError(
            f"cutpoints must be a list of finite numbers, not {cutpoints!r}. The outer categories "
            "are open-ended, so leave their outer limits out."
        )
    if (np.diff(cuts) <= 0).any():
        raise ValueError(f"cutpoints must be in increasing order, not {cuts.tolist()}.")
    used, declared = list(pd.Index(design.levels)), _declared_levels(design, levels)
    if cuts.size == len(used) - 1 or not set(used) <= set(declared):
        declared = used
    if cuts.size != len(declared) - 1:
        raise ValueError(
            f"cutpoints has {counted(cuts.size, 'number')}, but the {len(declared)} categories of "
            f"{design.responses[0]!r} ({listed(declared)}) need {len(declared) - 1}: one between "
            "each and the next. If a band has no rows, list every band in levels=."
        )
    if cuts.size == 1:
        raise ValueError(
            "One cutpoint does not fix the units of the slopes. Leave cutpoints out, or use three "
            "or more bands."
        )
    edges, places = np.r_[-np.inf, cuts, np.inf], np.array([declared.index(k) for k in used])
    return np.column_stack([edges[places], edges[places + 1]])


def _events(design: Design, status: Any) -> Array:
    column = design.aligned(status, "status")
    if unknown := [value for value in column.unique().tolist() if value not in (0, 1)]:
        hint = " R's coding of 1 and 2 needs 1 taken off." if unknown == [2] else ""
        raise ValueError(
            f"status must be 1 for an event and 0 for a censored time, but it has "
            f"{listed(unknown)}.{hint} For several kinds of event, make it 1 for those of "
            "interest."
        )
    return np.array(column.tolist(), dtype=float)


def _limit(design: Design, value: Any, absent: float) -> Array:
    """Return one limit for each row; a row that lacks it has none."""
    if value is None or isinstance(value, Real):
        limit = np.full(len(design.y), np.nan if value is None else float(value))
    else:
        limit = as_numbers(design.aligned(value, "limits"), "limits")
    return np.where(np.isnan(limit), absent, limit)


def censoring(design: Design, status: Any, limits: Any) -> Array:
    """Return each row's lower and upper end, and its two detection limits, as (rows, 4)."""
    if limits is None:
        limits = None, None
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise ValueError(
            f"limits must be a pair (low, high), each a number, a column or None, not {limits!r}."
        )
    y, low, high = design.y, _limit(design, limits[0], -np.inf), _limit(design, limits[1], np.inf)
    if crossed := int((low >= high).sum()):
        raise ValueError(
            f"limits must have low below high, but do not in {counted(crossed, 'row')}."
        )
    # A limit that was typed, or logged apart from the response, can differ from it by rounding.
    slack = 1e-7 * np.minimum(np.abs(y), y.std())
    under, over = y <= low + slack, y >= high - slack
    lower, upper = np.where(over, high, y), np.where(under, low, y)
    lower[under], upper[over] = -np.inf, np.inf
    if status is not None:
        cut_short = _events(design, status) == 0
        if unknown := int((cut_short & under).sum()):
            raise ValueError(
                f"In {counted(unknown, 'row')} the response is both censored by status and at the "
                "lower limit, which says nothing of it. Drop those rows."
            )
        upper[cut_short] = np.inf
    exact, needed = int((lower == upper).sum()), len(design.names) + 2
    if exact < needed:
        state = (
            "Every row is censored"
            if exact == 0
            else f"All but {counted(exact, 'row')} are censored"
        )
        raise ValueError(
            f"{state}, and the model needs at least {needed} exact responses. Check that status is "
            "1 for an event, and that limits are on the scale of the response as the formula has "
            "it."
        )
    return np.column_stack([lower, upper, low, high])
