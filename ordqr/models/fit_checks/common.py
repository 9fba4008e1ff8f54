"""The fit checks that every model gets."""

from ordqr.design.record import Design
from ordqr.notes import Note
from ordqr.results.estimate import Estimate


def check_fit(design: Design, estimate: Estimate) -> list[Note]:
    """Return the notes on one quantile's fit that do not depend on the model."""
    return []
