"""The response: numbers as they are, or ordered categories as the codes 0 to C − 1."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordqr._typing import Array
from ordqr.design import checks
from ordqr.design.disguises import refuse_dates, refuse_text_numbers
from ordqr.design.frame import as_numbers, is_factor, plain
from ordqr.design.messages import counted, folded, listed
from ordqr.exceptions import Note

MOST_LEVELS = 50


class Response(NamedTuple):
    """The response's values, and its categories from low to high if it is ordinal."""

    y: Array
    levels: pd.Index | None = None


def is_ordered(column: pd.Series) -> bool:
    """Tell whether a column declares its own order."""
    return bool(getattr(getattr(column.dtype, "pyarrow_dtype", column.dtype), "ordered", False))


def continuous(column: pd.Series, name: str) -> Response:
    """Read a numeric response, keeping NaN where it is missing."""
    if column.dtype.kind not in "fiub":
        labels = plain(column.dropna())
        if is_ordered(labels):
            raise ValueError(
                f"The response {name!r} is an ordered Categorical, and this model needs numbers. "
                "Use ordqr.oqr for an ordinal response."
            )
        refuse_dates(labels, name)
        refuse_text_numbers(labels, name)
        if is_factor(labels) and any(str(label).strip() for label in labels.cat.categories):
            raise ValueError(
                f"The response {name!r} is not numeric: it holds "
                f"{listed(labels.cat.categories)}. If these are ordered, use ordqr.oqr with "
                "levels=[...] from lowest to highest."
            )
    return Response(as_numbers(column, name))


def ordinal(column: pd.Series, name: str, levels: Any, notes: list[Note]) -> Response:
    """Code an ordinal response with no missing values, adding remarks to `notes`."""
    values = plain(column)
    if values.dtype.kind == "f":
        checks.finite(values.to_numpy(), [name])
    codes, seen = pd.factorize(values)
    order = _declared_order(column, values, name) if levels is None else _given_order(levels)
    position = {level: k for k, level in enumerate(order)}
    if strangers := [value for value in seen if value not in position]:
        raise _outside_levels(name, strangers, order)
    used = sorted(position[value] for value in seen)
    if len(used) < 2:
        raise ValueError(
            f"The response {name!r} is constant: it has the one category {listed(seen)} in the "
            "rows used. An ordinal model needs two or more."
        )
    if len(used) > MOST_LEVELS:
        raise ValueError(
            f"The response {name!r} has {len(used):,} categories, more than {MOST_LEVELS}. "
            "Merge some, or fit it as a number with ordqr.bqr or ordqr.qrem."
        )
    if empty := [level for k, level in enumerate(order) if k not in used]:
        notes.append(Note(f"Empty categories of {name!r} were dropped: {listed(empty)}.", "remark"))
    ranks = np.searchsorted(used, [position[value] for value in seen])
    return Response(ranks[codes].astype(float), pd.Index([order[k] for k in used], name=name))


def _declared_order(column: pd.Series, values: pd.Series, name: str) -> list[Any]:
    if is_ordered(values):
        return list((column if is_factor(column) else values).cat.categories)
    if values.dtype.kind in "fib":
        return np.unique(values).tolist()
    raise ValueError(
        f"The order of the categories of {name!r} is not known. They are "
        f"{listed(values.unique(), MOST_LEVELS)}. Pass them as levels=[...] from lowest to "
        "highest, or make the column an ordered Categorical."
    )


def _given_order(levels: Any) -> list[Any]:
    if isinstance(levels, str | set | frozenset) or not isinstance(levels, Iterable):
        raise ValueError(f"levels must list the categories from lowest to highest, not {levels!r}.")
    order = list(levels)
    if len(set(order)) < len(order):
        raise ValueError(f"levels repeats a category: {listed(order, MOST_LEVELS)}.")
    return order


def _outside_levels(name: str, strangers: list[Any], order: list[Any]) -> ValueError:
    near = {folded(level): level for level in order}
    hint = "Add them to levels, or set them to missing."
    for value in strangers:
        if (match := near.get(folded(value))) is not None:
            difference = "case or spaces" if isinstance(value, type(match)) else "its type"
            hint = f"{value!r} differs from {match!r} only in {difference}: clean the column."
            break
    return ValueError(
        f"The response {name!r} has {counted(len(strangers), 'value')} not in levels: "
        f"{listed(strangers)}. {hint}"
    )
