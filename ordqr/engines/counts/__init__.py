"""Quantile regression for counts."""
