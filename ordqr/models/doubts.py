"""Reasons to doubt a fit to a continuous response, whatever the engine."""

import numpy as np

from ordqr._typing import Array
from ordqr.design.record import Design
from ordqr.exceptions import Note

MOST_ORDINAL_VALUES = 7


def looks_ordinal(design: Design) -> list[Note]:
    """Warn of a response with only a few whole values."""
    if len(np.unique(design.y[:200])) > MOST_ORDINAL_VALUES + 1:
        return []
    values = np.unique(design.y[~np.isnan(design.y)])
    if len(values) > MOST_ORDINAL_VALUES or (values != np.round(values)).any():
        return []
    return [
        Note(
            f"The response {design.responses[0]!r} has only {len(values)} distinct whole values, "
            "and was fitted as continuous. If they are ordered categories, use ordqr.oqr."
        )
    ]


def thin_tail(design: Design, q: float) -> list[Note]:
    """Remark on a quantile with hardly any rows beyond it."""
    beyond = len(design.y) * min(q, 1 - q)
    if beyond >= max(5, len(design.names)):
        return []
    return [
        Note(
            f"Only about {beyond:.2g} rows lie beyond this quantile, too few for the intervals "
            "to be more than rough.",
            "remark" if beyond >= 1 else "model",
        )
    ]


def tied_at_quantile(design: Design, params: Array) -> list[Note]:
    """Warn when the fit has settled on one much-repeated value of the response."""
    step = 1 + len(design.y) // 5000
    y = design.y[::step]
    distance = np.abs(y - design.X[::step] @ params)
    nearest = np.argsort(distance)[: max(len(y) // 20, 10 + 2 * len(params))]
    values, counts = np.unique(y[nearest], return_counts=True)
    share = np.mean(y == values[counts.argmax()])
    if counts.max() < 0.9 * len(nearest) or share * len(y) < 10 or looks_ordinal(design):
        return []
    return [
        Note(
            f"The response is heavily tied: the fit sits on the value {values[counts.argmax()]:g}, "
            f"which {share:.0%} of rows share. Slopes are drawn to zero and standard errors can be "
            "far too small. Try a quantile away from that value, or ordqr.oqr."
        )
    ]
