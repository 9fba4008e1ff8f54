"""Folds for choosing a penalty, in which the training rows can predict every held-out row."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ordqr._typing import Array, IntArray
from ordqr.engines.classical import folds


class Folds(NamedTuple):
    """The share (fold, row) that is held out, and the rows' clusters if those are kept whole."""

    held: Array
    clusters: IntArray | None


def _predictable(held: Array, basis: Array) -> Array:
    """Return `held` without the rows that leave the span of their fold's training rows."""
    held = held.copy()
    for shares in held:
        rows = np.flatnonzero(shares == 1)
        # The basis is orthonormal, so an eigenvalue of 1 marks a direction absent from training.
        lengths, axes = np.linalg.eigh(basis[rows].T @ basis[rows])
        unseen = basis[rows] @ axes[:, lengths > 1 - 1e-10]
        shares[rows[np.linalg.norm(unseen, axis=1) > 1e-7]] = 0.0
    return held[held.any(axis=1)]


def held_out(free: Array, counts: Array, clusters: IntArray | None, number: int) -> Folds:
    """Return at most `number` folds, for rows in canonical order.

    A row stays in training where the unpenalised columns `free` could not be estimated without
    it, as when it is alone in its level. Clusters are held out whole, unless that is so of most of
    their rows: with a term for each cluster, the prediction is within clusters.
    """
    basis = np.linalg.qr(free)[0]
    if clusters is not None:
        # Numbered as they appear, so that their labels do not matter.
        held = _predictable(folds.held_out(counts, pd.factorize(clusters)[0], number), basis)
        if held.sum(axis=0) @ counts > counts.sum() / 2:
            return Folds(held, clusters)
    held = _predictable(folds.held_out(counts, None, number), basis)
    if not len(held):
        raise ValueError(
            "There are too few rows for each unpenalised term to choose a penalty by "
            "cross-validation. Use fewer terms."
        )
    return Folds(held, None)
