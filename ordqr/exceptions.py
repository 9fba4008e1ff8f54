"""The package's own warning and errors."""

from statsmodels.tools.sm_exceptions import ConvergenceWarning

__all__ = ["ConvergenceWarning", "FormatError", "ModelWarning"]


class ModelWarning(UserWarning):
    """The fit ran, but there is reason to doubt it. The summary repeats the message."""


class FormatError(ValueError):
    """A file is not a whole result that this version of ordqr can read."""
