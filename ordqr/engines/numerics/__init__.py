"""Compilation, linear algebra, whitening, optimisers and parallel work."""
