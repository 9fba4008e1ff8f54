"""Speed ratios and simulation studies; each module writes a table in docs/benchmarks."""
