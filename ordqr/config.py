"""Limits that a user may change, for example ``ordqr.config.max_design_gb = 8``.

They lie well above real use, and turn a slip of the keyboard into a prompt ValueError.
"""

#: The largest design matrix that a formula may ask for, in gigabytes. A fit needs a few times this.
max_design_gb: float = 2.0
#: The most terms that a formula may expand to.
max_terms: int = 10_000
#: The most columns of one spline or polynomial.
max_spline_columns: int = 1_000
#: The most quantiles of one model.
max_quantiles: int = 10_000
#: The most draws that one fit may keep over all its chains, and the longest warm-up.
max_draws: int = 20_000_000
#: The most memory that those draws may take at one quantile, in gigabytes.
max_draws_gb: float = 4.0
#: The most chains.
max_chains: int = 1_000
#: The most steps between two kept draws.
max_thin: int = 1_000_000_000
#: The most bootstrap replicates.
max_replicates: int = 1_000_000
#: The most points of a grid that is tabulated or plotted.
max_points: int = 100_000
