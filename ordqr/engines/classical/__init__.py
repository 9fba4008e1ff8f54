"""Minimisers of the check loss."""
