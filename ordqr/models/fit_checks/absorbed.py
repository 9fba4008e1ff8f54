"""Checks of absorbed fixed effects: what they take from the data, and whether enough is left."""

import numpy as np

from ordqr._typing import BoolArray, IntArray
from ordqr.design.messages import counted, listed
from ordqr.design.record import Design
from ordqr.engines.panel.factors import Factors
from ordqr.notes import Note


def _factor_names(design: Design) -> str:
    return listed(term.name for term in design.absorbed)


def check_absorbed_columns(design: Design, names: list[str]) -> list[Note]:
    """Warn of the columns that have no coefficient."""
    if not names:
        return []
    text = (
        f"The effects of {_factor_names(design)} absorb {listed(names)}: the effects and the "
        "earlier terms determine such a column, as they do one that is constant within groups. It "
        "has no coefficient, and predictions and margins do not move with it. Remove it, or use "
        f"random effects, (1 | {design.absorbed[0].name})."
    )
    return [Note(text, "absorbed_predictor")]


def require_slopes(design: Design, factors: Factors, slopes: BoolArray) -> None:
    """Refuse a design that leaves no slope to estimate, or no residual."""
    names = _factor_names(design)
    if not design.fixed.intercept.explicit:
        raise ValueError(f"The effects of {names} hold an intercept. Leave out the 0 or the -1.")
    if design.fixed.is_constant:
        raise ValueError(
            f"There is no predictor beside the effects of {names}. Add one, or for each group's "
            f"quantile write 0 + C({design.absorbed[0].name}) with no bar."
        )
    if len(design.y) <= factors.rank + slopes.sum():
        raise ValueError(
            f"There are too few rows: {counted(len(design.y), 'row')} for "
            f"{counted(factors.rank, 'effect')} of {names} and the slopes. Groups need two or more "
            "rows. Check the columns after the bar."
        )
    if not slopes.any():
        lost = np.array(design.names)[design.fixed.intercept.slopes]
        raise ValueError(
            f"The effects of {names} absorb every predictor ({listed(lost)}), as they do any that "
            f"is constant within groups. Use random effects, (1 | {design.absorbed[0].name})."
        )


def require_same_slopes(design: Design, wanted: BoolArray, slopes: BoolArray) -> None:
    """Refuse a resample in which the effects absorb a column that has a coefficient in the fit."""
    if (lost := wanted & ~slopes & design.fixed.intercept.slopes).any():
        raise ValueError(f"The effects absorb {listed(np.array(design.names)[lost])}.")


def check_levels(design: Design, factors: Factors) -> list[Note]:
    """Remark on groups of one row, and on effects that cannot be told apart."""
    notes = []
    for term in design.absorbed:
        if (alone := np.bincount(term.codes, design.counts) == 1).any():
            text = (
                f"{term.name!r} has {counted(int(alone.sum()), 'group')} of one row "
                f"({listed(term.labels[alone], 5)}). Such a row is fitted exactly by its own "
                "effect, and says nothing about the slopes."
            )
            rows = tuple(np.flatnonzero(alone[term.codes]).tolist())
            notes.append(Note(text, "singletons", is_remark=True, rows=rows))
    if redundant := factors.size - len(factors.parts) + 1 - factors.rank:
        text = (
            f"The factors {_factor_names(design)} are nested, or link the rows into separate sets, "
            f"which leaves {counted(redundant, 'effect')} arbitrary. The slopes and the fitted "
            "values are not affected, but predictions for new combinations of levels may be."
        )
        notes.append(Note(text, "redundant_effects", is_remark=True))
    return notes


def varying_in_one_cluster(design: Design, slopes: BoolArray, clusters: IntArray) -> BoolArray:
    """Mark the slopes whose column varies within some factor's groups in one cluster only."""
    columns, marked = design.X.T[slopes], np.zeros(slopes.sum(), bool)
    for term in design.absorbed:
        member = np.empty(len(term.labels), np.int64)
        member[term.codes] = np.arange(len(term.codes))
        other = member[term.codes]
        for j, column in enumerate(columns):
            marked[j] |= not np.ptp(clusters[column != column[other]])
    return marked
