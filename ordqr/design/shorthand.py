"""R's shorthand in a formula: names such as ``Solar.R``, backticks, and ``.`` for other columns."""

import json
import re
from collections.abc import Iterable, Sequence
from keyword import iskeyword
from typing import Any

import pandas as pd

from ordqr.design import formula as syntax
from ordqr.design.frame import as_frame
from ordqr.design.messages import listed

# Python's keywords that have no place in a term, and so can only be columns there.
STATEMENTS = {"as", "break", "class", "continue", "del", "from", "global", "import", "pass"}
STATEMENTS |= {"raise", "return", "try", "while", "with", "yield"}
NUMBER = re.compile(r"[\d_]*\.?[\d_]*(e\d+)?", re.IGNORECASE)
DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.])")


def _is_r_name(name: Any) -> bool:
    """Tell whether a column may be written bare although Python cannot read its name."""
    if not isinstance(name, str) or not re.fullmatch(r"[\w.]+", name):
        return False
    return name in STATEMENTS or not (name.isidentifier() or NUMBER.fullmatch(name))


def _quoted(written: str) -> str:
    return f"Q({json.dumps(written.strip('`'), ensure_ascii=False)})"


def quote_names(text: str, columns: Iterable[Any]) -> tuple[str, tuple[str, ...]]:
    """Return `text` with Q("...") around R's names, and those names as they were written."""
    names = [name for name in columns if isinstance(name, str) and not name.isidentifier()]
    names += STATEMENTS.intersection(columns)
    names = sorted(filter(_is_r_name, names), key=len, reverse=True)
    # A name ends where no more of one follows, or where a method is called on it.
    bare = "|".join(re.escape(name) for name in names if name in text) or "(?!)"
    pattern = rf"{syntax.STRING.pattern}|(?<![\w.])(?:{bare})(?:(?![\w.(])|(?=\.\w+\())"
    found: dict[str, None] = {}

    def quote(match: re.Match[str]) -> str:
        if match[0][0] in "\"'":
            return match[0]
        found[match[0]] = None
        return _quoted(match[0])

    return re.sub(pattern, quote, text), tuple(found)


def as_written(name: str, written: Iterable[str]) -> str:
    """Undo `quote_names` in the name of a term or a coefficient."""
    for each in written:
        name = name.replace(_quoted(each), each)
    return name


def _term(column: str) -> str:
    is_bare = _is_r_name(column) or (column.isidentifier() and not iskeyword(column))
    return column if is_bare else _quoted(column)


def _mentioned(text: str, columns: Sequence[str]) -> set[str]:
    """Return the columns that a piece of a formula reads."""
    text = quote_names(text, columns)[0]
    strings = {match[1:-1] for match in syntax.STRING.findall(text)}
    words = re.findall(r"(?<![\w.])\w+(?![\w(])", syntax.without_strings(text))
    return strings.union(words).intersection(columns)


def _is_label(column: Any) -> bool:
    """Tell whether a column is text that names each row."""
    is_text = isinstance(column, pd.Series) and column.dtype.kind in "OU"
    return is_text and column.nunique() == len(column)


def expand_dot(text: Any, data: Any, reserved: Iterable[Any]) -> Any:
    """Spell out ``.``: every column but the response, the groups and those in `reserved`."""
    if not isinstance(text, str) or not DOT.search(syntax.without_strings(text)):
        return text
    parsed, frame = syntax.parse(text), as_frame(data)
    if unnamed := [name for name in frame.columns if not isinstance(name, str)]:
        raise ValueError(f"'.' needs columns that are named by text, unlike {listed(unnamed)}.")
    columns = list(dict.fromkeys(frame.columns))
    used = _mentioned(parsed.response, columns) | {n for n in reserved if isinstance(n, str)}
    used |= {name for bar in parsed.bars for name in bar.factor}
    for term in syntax.split(parsed.fixed, "+"):
        used |= {syntax.column_name(removed) for removed in syntax.split(term, "-")[1:]}
    if not (others := [name for name in columns if name not in used]):
        raise ValueError("'.' stands for all other columns, and the data has none. Write y ~ 1.")
    if labels := [name for name in others if _is_label(frame[name])]:
        raise ValueError(
            f"'.' takes in {listed(labels)}, with a different text in every row. Leave it out, "
            f"as in {parsed.response} ~ . - {_term(labels[0])}."
        )
    terms, right = " + ".join(map(_term, others)), syntax.split(text, "~")[1]
    for dot in reversed(list(DOT.finditer(syntax.without_strings(right)))):
        before, after = right[: dot.start()], right[dot.end() :]
        is_alone = before.rstrip()[-1:] in "+" and after.lstrip()[:1] in "+-"
        right = before + (terms if is_alone else f"({terms})") + after
    return f"{parsed.response} ~ {right}"
