"""Warnings, errors, and the notes that a summary prints."""

import os
import warnings
from collections.abc import Iterable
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
    package = os.path.dirname(__file__) + os.sep
    frame: Any = currentframe()
    level = 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(notes: Iterable[Note]) -> None:
    """Issue a warning, at the user's line, for each note that is more than a remark."""
    for note in notes:
        if note.kind != "remark":
            category = ConvergenceWarning if note.kind == "convergence" else ModelWarning
            warnings.warn(note.text, category, stacklevel=user_frame()[1])
