"""Samplers for a continuous response with asymmetric Laplace errors."""
