"""Phrases that error messages share."""

import re
import unicodedata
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


def rough(count: float) -> str:
    """Return a count that need not be whole, with no exponent: '0.4', '7.5' or '1,500'."""
    return (
        f"{count:,.0f}" if count >= 10 else np.format_float_positional(count, 2, True, False, "-")
    )


def folded(text: Any) -> str:
    """Return text without what a reader overlooks: case, spacing, encoding, a final full stop."""
    visible = "".join(filter(str.isprintable, " ".join(str(text).split())))
    return unicodedata.normalize("NFKC", visible).casefold().strip().removesuffix(".")


def suggestion(value: Any, known: Iterable[Any], plural: str) -> str:
    """Return sentences that give the nearest of `known` to `value`, and list them."""
    by_text = {folded(each): each for each in known}
    nearest = get_close_matches(folded(value), by_text, n=1)
    hint = f"Did you mean {listed([by_text[nearest[0]]])}? " if nearest else ""
    return f"{hint}The {plural} are {listed(by_text.values(), 12) or 'none'}."


def unknown_column(name: Any, columns: Iterable[Any], where: str = "the data") -> ValueError:
    """Return the error for a missing column, with the nearest name."""
    known = list(columns)
    hint = suggestion(name, known, "columns")
    if len(known) == 1 and re.search(r"[;\t]", str(known[0])):
        hint += " The file was read with the wrong separator: pass sep= to read_csv."
    return ValueError(f"{name!r} is not a column of {where}. {hint}")
