"""Samplers for ordered categories with asymmetric Laplace errors."""
