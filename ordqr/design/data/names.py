"""Coefficients' names, which may also be looked up with patsy's '.0' after a whole-number level."""

import re
from collections.abc import Container, Iterable, Sequence
from typing import Any

import pandas as pd

# The '.0' that ends a level in brackets, or a visit before its colon.
WITH_POINT = re.compile(r"(?:(\[(?:[TSHD]\.)?-?\d+)\.0(?=\])|(?<![\w.])(\d+)\.0(?=:))")


def respelled(name: Any, known: Container[Any]) -> Any:
    """Return `name`, or its form without '.0' in the levels if only that is `known`."""
    if not isinstance(name, str) or name in known:
        return name
    return short if (short := WITH_POINT.sub(r"\1\2", name)) in known else name


def respelled_in(text: Any, names: Iterable[str]) -> Any:
    """Return restrictions, in any form that patsy reads, with levels spelled as in `names`."""
    if isinstance(text, dict):
        return {respelled_in(key, names): value for key, value in text.items()}
    if isinstance(text, list):
        return [respelled_in(each, names) for each in text]
    if not isinstance(text, str) or any(map(WITH_POINT.search, names)):
        return text
    return WITH_POINT.sub(r"\1\2", text)


def name_index(names: Sequence[str]) -> pd.Index:
    """Return an index of coefficients in which the single label 'C(x)[T.2.0]' finds 'C(x)[T.2]'.

    It is a plain index, equal to any other of these names. A copy knows only the names themselves.
    """
    index = pd.Index(names)
    if any(name.endswith("]") or "]:" in name for name in names):
        plain = index.copy()
        index.get_loc = lambda key: plain.get_loc(respelled(key, plain))
    return index
