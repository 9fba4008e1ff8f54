"""The working model with a learned error, and quantile regression on the data it completes."""
