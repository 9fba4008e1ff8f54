"""Checks of a fit, each returning the notes that `fit` warns with and the summary prints."""
