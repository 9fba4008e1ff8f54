"""Example data: real sets that statsmodels ships, and simulated ones with their generators."""

from ordqr.datasets.real import load_anes96, load_engel, load_grunfeld
from ordqr.datasets.trial import load_trial, simulate_trial

__all__ = ["load_anes96", "load_engel", "load_grunfeld", "load_trial", "simulate_trial"]
