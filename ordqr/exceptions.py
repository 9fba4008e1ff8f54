"""Warnings and errors."""


class ModelWarning(UserWarning):
    """The fit ran, but there is reason to doubt it. The summary repeats the message."""


class FormatError(ValueError):
    """A file is not a whole result that this version of ordqr can read."""
