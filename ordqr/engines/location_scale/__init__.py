"""The location-scale model, fitted by moments."""
