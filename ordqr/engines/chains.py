"""Where pickles of earlier releases look for `RunOptions`."""

from ordqr.engines.mcmc.chains import RunOptions

__all__ = ["RunOptions"]
