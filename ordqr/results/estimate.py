"""The plain record that one fit leaves behind."""

from dataclasses import dataclass, field
from typing import Any

from ordqr._typing import Array
from ordqr.engines.mcmc.chains import Draws, RunOptions
from ordqr.exceptions import Note


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that a results object knows beyond its model. It is what ``save`` writes.

    Attributes
    ----------
    params, cov : ndarray
        The coefficients in the user's units, and their covariance under `options.cov_type`.
        `cov` is None where only the bootstrap gives one; that is then run on first use.
    df : float or None
        Degrees of freedom for t intervals; None for normal ones.
    draws : dict
        Arrays (chain, draw, ...). Keys that start with an underscore are not shown to the user.
    extras : dict
        Whatever else the results class needs: arrays, numbers, text, and lists or dicts of them.
    replicates : ndarray or None
        Bootstrap replicates (replicate, coefficient), NaN where one failed.
    """

    q: float
    params: Array
    cov: Array | None
    options: RunOptions
    df: float | None = None
    draws: Draws = field(default_factory=dict)
    extras: dict[str, Any] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    replicates: Array | None = None
