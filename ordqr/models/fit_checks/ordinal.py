"""Checks of a fit to ordered categories."""

import numpy as np

from ordqr.design.messages import listed
from ordqr.design.record import Design
from ordqr.engines.ordinal.posterior import OrdinalPosterior
from ordqr.exceptions import Note


def separation(design: Design, posterior: OrdinalPosterior) -> list[Note]:
    """Warn when some predictor sorts the categories perfectly."""
    if posterior.separation is None:
        return []
    reach = np.abs(posterior.basis.to_user(posterior.separation)) * np.ptp(design.X, axis=0)
    names = [name for name, far in zip(design.names, reach > 0.2 * reach.max(), strict=True) if far]
    text = (
        f"Separation: the categories of {design.responses[0]!r} are predicted perfectly, or "
        f"nearly, for some or all rows by {listed(names)}. The data give the direction of that "
        "effect but not its size, which comes from the prior. Check it for miscoded values; "
        "then merge rare levels or categories, drop it, or set a prior that you can defend."
    )
    return [Note(text)]


def fixed_within_groups(design: Design) -> list[Note]:
    """Warn of each grouping factor within whose groups the response never changes."""
    notes = []
    for term in design.random:
        some = np.empty(len(term.labels))
        some[term.codes] = design.y
        if (some[term.codes] == design.y).all():
            text = (
                f"The response never changes within a group of {term.name!r}, so the size of the "
                "random effects comes from the prior. Fit one row for each group, without them."
            )
            notes.append(Note(text))
    return notes
