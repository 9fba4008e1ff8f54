"""Checks of a fit to imputed visits: enough subjects to impute from, and ties."""

import numpy as np
from scipy.special import expit

from ordqr._typing import Array, BoolArray
from ordqr.design.messages import counted, listed
from ordqr.engines.dropout.imputation import Imputer
from ordqr.engines.numerics.basis import whiten_columns
from ordqr.inference.density import hall_sheather
from ordqr.notes import Note

# An absent subject has few donors if a prediction for them is less precise than the mean of so
# many, or if subjects like them attend with less than this chance.
FEWEST_DONORS, LEAST_CHANCE = 4, 0.1
# Such subjects matter once they are this share of everyone.
SHARE = 0.05


def _chance_of_attending(Z: Array, attended: BoolArray) -> Array:
    """Fit a logistic regression, with a weak ridge since the two groups may not overlap at all."""
    coef, ridge = np.zeros(Z.shape[1]), 0.2
    for _ in range(25):
        chance = expit(Z @ coef)
        curvature = (Z.T * (chance * (1 - chance))) @ Z + ridge * np.eye(len(coef))
        step = np.linalg.solve(curvature, Z.T @ (attended - chance) - ridge * coef)
        coef += step / max(1.0, np.abs(step).max() / 2)
        if np.abs(step).max() < 1e-3:
            break
    return expit(Z @ coef)


def check_few_donors(imputer: Imputer, paths: Array) -> list[Note]:
    """Warn of the visits at which much of what is imputed is extrapolated."""
    filled, visits = imputer.y.copy(), imputer.names
    filled[imputer.incomplete] = paths[:, 0]
    remote, unlikely = np.zeros((2, *filled.shape), bool)
    for each in imputer.plan:
        subjects = np.concatenate([each.donors, each.takers])
        Z = whiten_columns(imputer.predictors(each, subjects, filled))[0]
        attended = np.arange(len(Z)) < len(each.donors)
        inverse = np.linalg.pinv(Z[attended].T @ Z[attended], hermitian=True)
        leverage = np.einsum("ij,ij->i", Z[~attended] @ inverse, Z[~attended])
        remote[each.takers, each.visit] = leverage > 1 / FEWEST_DONORS
        chance = _chance_of_attending(Z, attended)[~attended]
        unlikely[each.takers, each.visit] = chance < LEAST_CHANCE
    # In any small study a few subjects are remote, so they count only where they are typical.
    absent = (~imputer.seen).sum(axis=0)
    counts = (unlikely | remote & (remote.sum(axis=0) > absent / 3)).sum(axis=0)
    if not (thin := np.flatnonzero(counts > SHARE * len(filled))).size:
        return []
    worst = int(counts.argmax())
    names = listed([visits[j] for j in thin.tolist()])
    text = (
        f"Too few subjects like the absent ones remain to impute {names} from. "
        f"Of {counted(int(absent[worst]), 'subject')} who missed {visits[worst]!r}, "
        f"{counts[worst]:,} have hardly anyone with like covariates and earlier responses among "
        f"the {len(filled) - absent[worst]:,} who attended. Their values are extrapolated, and the "
        "intervals do not allow for that. Use fewer terms or visits, and try sensitivity()."
    )
    return [Note(text)]


def check_tied_visits(imputer: Imputer, coefs: Array, q: float) -> list[Note]:
    """Warn of visits at which so many responses lie on the fit that resamples hardly move it."""
    on_fit = (np.abs(imputer.raw - imputer.X @ coefs.T) <= 1e-9 * imputer.unit).sum(axis=0)
    p = imputer.X.shape[1]
    tied = [
        name
        for name, count, n in zip(imputer.names, on_fit, imputer.seen.sum(axis=0), strict=True)
        if count - p > max(p, 4, n * hall_sheather(n, q))
    ]
    if not tied:
        return []
    text = (
        f"The response is heavily tied at {listed(tied)}: many subjects lie exactly on the fit. "
        "The bootstrap then moves in jumps or not at all, so standard errors and p-values may be "
        "far off. Choose a q away from the tied value."
    )
    return [Note(text)]
