"""The location-scale model with a Polya tree error."""
