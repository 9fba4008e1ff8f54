"""Reasons to doubt a fit to a continuous response, whatever the engine."""

import numpy as np
from scipy.stats import rankdata

from ordqr._typing import Array
from ordqr.design.messages import listed
from ordqr.design.record import Design
from ordqr.engines.numerics.basis import whiten_columns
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


def few_rows_in_a_group(design: Design, q: float) -> float:
    """Return the mean size of a group if it is too small for this quantile, and otherwise 0."""
    size, tail = len(design.y) / max(len(term.labels) for term in design.random), min(q, 1 - q)
    return size if size * tail < 1 and tail < 0.2 else 0.0


def biased_slopes(design: Design, residuals: Array, q: float) -> list[Note]:
    """Warn when groups are too small for this quantile and a covariate changes the spread."""
    if not few_rows_in_a_group(design, q):
        return []
    # Glejser's test, on ranks: regress the size of each residual on the covariates.
    Z, basis = whiten_columns(design.X)
    sizes = rankdata(np.abs(residuals))
    sizes = (sizes - sizes.mean()) / (sizes.std() or 1.0)
    scores = basis.matrix @ (sizes @ Z) / np.sqrt(len(Z) * (basis.matrix**2).sum(axis=1))
    names = np.array(design.names)[(np.abs(scores) > 2.6) & (basis.standard > 0)]
    if not names.size:
        return []
    return [
        Note(
            f"The spread of the response changes with {listed(names)}, and the groups have too few "
            "rows for this quantile. Such a slope is biased toward the median's, and its interval "
            "covers too seldom. Use a q nearer 0.5."
        )
    ]
