"""Formula and DataFrame in, checked arrays out. The only code that knows patsy."""
