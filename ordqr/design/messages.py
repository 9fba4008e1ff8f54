"""Phrases that error messages share."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np


def listed(values: Iterable[Any], most: int = 8) -> str:
    """Quote the first few values."""
    shown = [repr(v.item() if isinstance(v, np.generic) else v) for v in values]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def counted(count: int, noun: str) -> str:
    """Return '1 row' or '3 rows'."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def folded(text: Any) -> str:
    """Return text with differences of case and spacing removed."""
    return " ".join(str(text).split()).casefold()


def unknown_column(name: Any, columns: Iterable[Any], where: str = "the data") -> ValueError:
    """Return the error for a missing column, with the nearest name."""
    known = {folded(column): column for column in columns}
    nearest = get_close_matches(folded(name), known, n=1)
    hint = (
        f"Did you mean {known[nearest[0]]!r}?"
        if nearest
        else f"Its columns are {listed(known.values(), 12)}."
    )
    return ValueError(f"{name!r} is not a column of {where}. {hint}")
