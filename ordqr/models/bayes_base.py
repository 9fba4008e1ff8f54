"""What the models that are fitted by Markov chains share."""

from ordqr.models.base import BayesianModel

__all__ = ["BayesianModel"]
