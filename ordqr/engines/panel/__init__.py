"""Fixed effects with any number of levels, eliminated instead of given a column each."""
