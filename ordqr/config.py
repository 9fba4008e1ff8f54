"""Limits that a user may change, for example ``ordqr.config.max_design_gb = 8``."""

#: The largest design matrix that a formula may ask for, in gigabytes. A fit needs a few times this.
max_design_gb: float = 2.0
