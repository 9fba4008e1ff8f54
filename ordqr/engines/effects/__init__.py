"""Random effects and their covariance."""
