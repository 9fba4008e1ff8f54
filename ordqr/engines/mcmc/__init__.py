"""Chains, adaptation, priors on coefficients, and the kernels that know no model."""
