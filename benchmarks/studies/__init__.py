"""Bias and coverage, on simulated and real data."""
