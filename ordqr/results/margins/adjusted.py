"""Adjusted quantiles: the average prediction with some predictors set in every row."""

from collections.abc import Sequence
from itertools import product
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ordqr.design.grid import Predictors, as_list, as_settings, find_level
from ordqr.design.messages import listed
from ordqr.graphics.canvas import short
from ordqr.notes import each_warning_once
from ordqr.results.margins.sums import stacked, sums
from ordqr.results.margins.table import RESERVED, Margins, every_combination
from ordqr.results.quantity import Quantity
from ordqr.results.report import concerning

if TYPE_CHECKING:
    from ordqr.results.base import QuantileResults

MOST_CELLS = 10_000


def _settings(
    predictors: Predictors, by: Any, at: dict[str, Any], special: list[str]
) -> dict[str, list[Any]]:
    """Return the values to which each predictor is set. `special` names are not predictors."""
    settings = {}
    for name in [*as_list(by), *at]:
        if name in special:
            continue
        if predictors.known(name, special) in at:
            settings[name] = predictors.checked(name, at[name])
        elif predictors.is_discrete(name):
            settings[name] = predictors.levels(name)
        else:
            example = [float(f"{v:.3g}") for v in predictors.quantiles(name, [0.25, 0.75])]
            raise ValueError(
                f"{name!r} is a number with many values. Choose some, as in "
                f"at={{{name!r}: {example}}}."
            )
    if (cells := prod(map(len, settings.values()))) > MOST_CELLS:
        raise ValueError(f"by and at give {cells:,} combinations. Use {MOST_CELLS:,} or fewer.")
    return settings


def _average_lines(
    predictors: Predictors, settings: dict[str, list[Any]], quantity: Quantity
) -> list[str]:
    """Say what was averaged over, and which values lie outside the data."""
    lines = []
    if free := [name for name in predictors.names if name not in settings]:
        weighted = "weighted " if np.ptp(predictors.weights) else ""
        lines.append(f"Averaged over the {weighted}rows' own values of {listed(free)}.")
        if quantity.which == "latent":
            lines[0] += " An average of conditional quantiles is not the population's quantile."
    for name, values in settings.items():
        if not predictors.is_factor(name):
            low, high = predictors.rows[name].min(), predictors.rows[name].max()
            if beyond := [value for value in values if not low <= value <= high]:
                lines.append(
                    f"{name!r} at {listed(beyond)} is outside the data, which run from "
                    f"{short(low)} to {short(high)}."
                )
    return lines


@each_warning_once()
def margins(fits: Sequence["QuantileResults"], by: Any, at: Any, quantity: Quantity) -> Margins:
    """Return the table of `QuantileResults.margins` for one model's fits."""
    fit, at = fits[0], as_settings(at)
    predictors, outcomes = Predictors(fit.model.design), fit._response.outcomes(quantity)
    outcome = "category" if quantity.which != "latent" else "visit"
    is_visit = outcomes is not None and outcome == "visit" and "visit" not in predictors.names
    settings = _settings(predictors, by, at, ["visit"] if is_visit else [])
    rows, weights = predictors.distinct(settings)
    cells = (dict(zip(settings, values, strict=True)) for values in product(*settings.values()))
    totals = [sums(fits, predictors.assign(rows, cell), weights, quantity) for cell in cells]
    source = stacked(fits, totals, quantity)

    last = {} if outcomes is None else {outcome: outcomes.tolist()}
    taken = (*RESERVED, *last)
    values = {f"{name}_" if name in taken else name: v for name, v in settings.items()}
    values = {"q": [each.q for each in fits], **values, **last}
    places = np.arange(len(source)).reshape([len(each) for each in values.values()])
    if is_visit and "visit" in at:
        if not (chosen := [find_level("visit", v, last["visit"]) for v in as_list(at["visit"])]):
            raise ValueError("at gives no value for 'visit'.")
        values["visit"] = list(dict.fromkeys(chosen))
        places = places[..., [last["visit"].index(visit) for visit in values["visit"]]]
    lines = [*_average_lines(predictors, settings, quantity), *fit._effects.table_lines(quantity)]
    return Margins(
        source,
        every_combination(values),
        sparse.eye_array(len(source), format="csr")[places.ravel()],
        fit._response.name(quantity),
        tuple(lines),
        fit.cov_type,
        quantity.which != "latent",
        _warnings=concerning(fits, source if quantity.is_linear else None),
    )
