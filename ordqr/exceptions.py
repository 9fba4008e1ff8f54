"""Warnings, errors, and the notes that a summary prints."""

import contextlib
import os
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from inspect import currentframe
from typing import Any, Literal

from statsmodels.tools.sm_exceptions import ConvergenceWarning


class ModelWarning(UserWarning):
    """The fit ran, but there is reason to doubt it. The summary repeats the message."""


class FormatError(ValueError):
    """A file is not a whole result that this version of ordqr can read."""


@dataclass(frozen=True)
class Note:
    """A line under the summary. Unless it is a mere remark, ``fit`` also warns with it."""

    text: str
    kind: Literal["model", "convergence", "remark"] = "model"


def user_frame() -> tuple[Any, int]:
    """Return the nearest calling frame outside this package, and its stack level."""
    ours = os.path.dirname(__file__) + os.sep, contextlib.__file__
    frame: Any = currentframe()
    level = 0
    # A formula's own code has no file, and patsy calls it.
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(ours)
        or any(f.f_globals.get("__name__", "").startswith("patsy.") for f in (frame, frame.f_back))
    ):
        frame, level = frame.f_back, level + 1
    return frame, level


_issued: ContextVar[set[Note] | None] = ContextVar("issued", default=None)


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """Issue no note twice within a block, or within a call of a function so decorated."""
    outer = _issued.get()
    token = _issued.set(set() if outer is None else outer)
    try:
        yield
    finally:
        _issued.reset(token)


def warn(notes: Iterable[Note]) -> None:
    """Issue a warning, at the user's line, for each note that is more than a remark."""
    issued = _issued.get()
    for note in notes:
        if note.kind != "remark" and note not in (issued or ()):
            if issued is not None:
                issued.add(note)
            category = ConvergenceWarning if note.kind == "convergence" else ModelWarning
            warnings.warn(note.text, category, stacklevel=user_frame()[1])
