"""A table that compares fits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordqr.notes import Note, each_warning_once, warn
from ordqr.results.base import QuantileResults
from ordqr.results.process import QuantileProcessResults


def _rows(fit: QuantileResults) -> np.ndarray:
    """Fingerprint each fitted row's label, response and weight, whatever their order."""
    design = fit.model.design
    weights = np.ones(len(design.y)) if design.case_weights is None else design.case_weights
    rows = pd.DataFrame(
        np.column_stack([design.observed.astype(np.float32), weights]), design.index
    )
    return np.sort(pd.util.hash_pandas_object(rows).to_numpy())


def _measure(fit: QuantileResults, name: str) -> float:
    """Return a measure of fit, or NaN if this model has none of that name."""
    if name == "dic" and name not in fit._estimate.extras:
        return np.nan
    return getattr(fit, name, np.nan)


def _labels(fits: Sequence[QuantileResults]) -> list[str]:
    """Name fits by their formulas, and by their models as well if that tells them apart."""
    formulas = [fit.model.description for fit in fits]
    both = [f"{fit.model.title}: {fit.model.description}" for fit in fits]
    if len(set(both)) == len(set(formulas)):
        return formulas
    return [fit.model.title for fit in fits] if len(set(formulas)) == 1 else both


def compare(*fits: Any, names: list[str] | None = None) -> pd.DataFrame:
    """Tabulate G and the information criteria of fits to the same rows at the same quantiles.

    Parameters
    ----------
    *fits : results
        Two or more fits, all at one quantile or all at the same several.
    names : list of str, optional
        Row labels. The default is each fit's formula, and its model where formulas repeat.

    Returns
    -------
    DataFrame
        One row for each fit, or for each quantile and fit. Lower ``G``, ``aic``, ``bic`` and
        ``dic`` are better. G never rises when a term is added; the criteria charge for it. A
        criterion that does not apply is NaN. ``coefficients`` counts those that a lasso selects,
        and a smooth's effective number.
    """
    kinds = (QuantileResults, QuantileProcessResults)
    if len(fits) < 2 or not any(all(isinstance(fit, kind) for fit in fits) for kind in kinds):
        raise ValueError(
            "compare takes two or more fitted results, as in compare(a, b): at one quantile each, "
            "or all at several. From a fit at several, a[0.5] takes one."
        )
    if len({fit.q for fit in fits}) > 1:
        raise ValueError(
            f"The fits are at different quantiles, {[fit.q for fit in fits]}, and G depends on q. "
            "Compare them at the same quantiles."
        )
    if isinstance(fits[0], QuantileProcessResults):
        with each_warning_once():
            tables = [compare(*each, names=names) for each in zip(*fits, strict=True)]
        return fits[0]._gather(tables, axis=0)
    if len({fit.model.design.levels is None for fit in fits}) > 1:
        raise ValueError(
            "Some fits take the response as categories and some as a number. A probability cannot "
            "be compared with a density, so compare fits of one kind."
        )
    if any(not np.array_equal(_rows(fit), _rows(fits[0])) for fit in fits[1:]):
        raise ValueError(
            f"The fits have different rows, responses or weights (rows: "
            f"{[fit.nobs for fit in fits]}), so their losses cannot be compared. If missing values "
            "are the cause, drop those rows from the data before fitting."
        )
    labels = _labels(fits) if names is None else list(names)
    if len(labels) != len(fits):
        raise ValueError(f"names has {len(labels)} entries for {len(fits)} fits.")
    if len(set(labels)) < len(labels):
        labels = [f"{label} ({k + 1})" for k, label in enumerate(labels)]
    measures = ["G", "mean_check_loss", "prsquared", "aic", "bic", "dic"]
    table = pd.DataFrame([[_measure(f, m) for m in measures] for f in fits], labels, measures)
    sizes = np.array([fit._size for fit in fits], float)
    table.insert(0, "coefficients", sizes if (sizes % 1).any() else sizes.astype(int))
    table = table.dropna(axis=1, how="all")
    if abs(fits[0].q - 0.5) > 0.25 and np.ptp(sizes) and {"aic", "dic"} & set(table):
        text = (
            "Away from the median, AIC and DIC charge too little for a term, and so favour large "
            "models: at q = 0.1, AIC keeps three columns of noise more often than not. Compare by "
            "cross-validation, with cv=10."
        )
        warn([Note(text, "criteria_in_tail")])
    return table
