"""Samplers and solvers: arrays in, arrays out."""
