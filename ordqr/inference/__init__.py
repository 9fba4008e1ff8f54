"""Covariances, the bootstrap, convergence and fit measures: arrays in, arrays out."""
