"""How the rows depend on one another, and what follows for covariances and resampling."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ordqr._typing import Array, IntArray
from ordqr.engines.mcmc.chains import RunOptions
from ordqr.inference.sandwich import cluster_sums

# Above this many observations, a stratum of counts is resampled with replacement.
LARGE_STRATUM = 2000


def default_lags(periods: int) -> int:
    """Return the lags for Bartlett's window of width 1.3√T (Lazarus et al., 2018)."""
    return max(0, min(math.ceil(1.3 * math.sqrt(periods)), periods // 2) - 1)


def independent(options: RunOptions) -> RunOptions:
    """Return these options without clusters, strata or lags."""
    extra = {key: value for key, value in options.extra.items() if key not in ("strata", "lags")}
    return replace(options, clusters=None, extra=extra)


@dataclass(frozen=True, eq=False)
class SamplingDesign:
    """The units in which the data were sampled: observations, clusters, or the periods of a series.

    Attributes
    ----------
    clusters : ndarray or None
        Each row's cluster or period. With None, every observation is a unit.
    strata : ndarray or None
        The stratum of each cluster, or without clusters of each row.
    lags : int or None
        For a series, how far apart two periods can be and still count as correlated.
    counts : ndarray or None
        How many observations each row stands for.
    """

    clusters: IntArray | None = None
    strata: IntArray | None = None
    lags: int | None = None
    counts: Array | None = None

    @classmethod
    def of(cls, options: RunOptions, counts: Array | None = None) -> "SamplingDesign":
        """Return what the options of a fit say."""
        return cls(options.clusters, options.extra.get("strata"), options.extra.get("lags"), counts)

    @property
    def is_independent(self) -> bool:
        """Whether the observations are a simple sample."""
        return self.clusters is None and self.strata is None

    @property
    def df(self) -> float | None:
        """The degrees of freedom of the score's covariance; None for a simple sample."""
        if self.strata is not None:
            return int(self._stratum_sizes.sum()) - len(self._stratum_sizes)
        if self.clusters is None:
            return None
        last = int(self.clusters.max())
        # This t is close to Kiefer and Vogelsang's (2005) limit for Bartlett's window.
        return min(last, max(0.8 * (last + 1) / (self.lags + 1), 1.5)) if self.lags else last

    @property
    def _copies(self) -> Array | None:
        """How many units each row stands for."""
        return self.counts if self.clusters is None else None

    @property
    def _stratum_sizes(self) -> Array:
        return np.bincount(np.asarray(self.strata), self._copies).astype(float)

    def units(self, weights: Array) -> tuple[Array, IntArray]:
        """Return what each row's score counts for in its unit's sum, and that unit."""
        if self.clusters is None:
            return weights, np.arange(len(weights))
        return weights if self.counts is None else weights * self.counts, self.clusters

    def root(self, sums: Array) -> Array:
        """Return R such that RᵀR is the covariance of the total of the units' scores `sums`."""
        if self.lags is not None:
            # Sums over a moving window have Newey and West's (1987) matrix as their scatter.
            width = self.lags + 1
            totals = np.cumsum(np.pad(sums, ((width, width - 1), (0, 0))), axis=0)
            return (totals[width:] - totals[:-width]) / math.sqrt(width)
        copies = np.ones(len(sums)) if self._copies is None else self._copies
        if self.strata is not None:
            sizes = self._stratum_sizes
            means = cluster_sums(sums * copies[:, None], self.strata) / sizes[:, None]
            sums, copies = sums - means[self.strata], copies * (sizes / (sizes - 1))[self.strata]
        elif self.clusters is not None:
            copies = copies * len(sums) / (len(sums) - 1)
        return sums * np.sqrt(copies)[:, None]

    def root_of_rows(self, rows: Array, factors: Array | None = None) -> Array:
        """Return `root`, where one observation's score is its row of `rows` times its factor."""
        factors, units = self.units(np.ones(len(rows)) if factors is None else factors)
        return self.root(np.column_stack([np.bincount(units, factors * each) for each in rows.T]))

    def score_cov(self, rows: Array, factors: Array | None = None) -> Array:
        """Return the covariance of the total of those scores."""
        root = self.root_of_rows(rows, factors)
        return root.T @ root

    @property
    def is_simple(self) -> bool:
        """Whether a resample draws rows or clusters with replacement, all with equal chances."""
        return self.strata is None and not self.lags and self._copies is None

    def draw(self, rng: np.random.Generator, reps: int) -> IntArray:
        """Return how often each row or cluster is in `reps` resamples, unless `is_simple`."""
        if self.lags:
            return _blocks(rng, reps, int(np.max(np.asarray(self.clusters))) + 1, self.lags + 1)
        if self.strata is None:
            return _with_replacement(rng, reps, np.asarray(self._copies))
        copies = np.ones(len(self.strata)) if self._copies is None else self._copies
        drawn, order = np.empty((reps, len(copies)), np.int64), self.strata.argsort(kind="stable")
        for units in np.split(order, np.cumsum(np.bincount(self.strata))[:-1]):
            sizes = copies[units].astype(np.int64)
            if sizes.sum() > LARGE_STRATUM:
                drawn[:, units] = _with_replacement(rng, reps, copies[units])
            else:
                halves = _half_samples(rng, reps, int(sizes.sum()))
                drawn[:, units] = np.add.reduceat(halves, np.cumsum(sizes) - sizes, axis=1)
        return drawn


def _with_replacement(rng: np.random.Generator, reps: int, counts: Array) -> IntArray:
    return rng.multinomial(round(counts.sum()), counts / counts.sum(), reps)


def _half_samples(rng: np.random.Generator, reps: int, n: int) -> IntArray:
    """Take a random half of n units twice, so that each unit's count has mean 1 and variance 1.

    Drawing n with replacement gives the variance (n − 1)/n: half the truth with two clusters to a
    stratum. For odd n one unit is taken once, or one time in four goes to another that has two.
    """
    counts = np.tile(np.repeat([2, 0, 1], [n // 2, n // 2, n % 2]), (reps, 1))
    if n % 2:
        moved = rng.random(reps) < 0.25
        counts[moved, 0], counts[moved, -1] = 3, 0
    return rng.permuted(counts, axis=1)


def _blocks(rng: np.random.Generator, reps: int, periods: int, length: int) -> IntArray:
    """Draw circular blocks of consecutive periods (Politis and Romano, 1992)."""
    starts = rng.integers(periods, size=(reps, -(-periods // length), 1))
    picks = ((starts + np.arange(length)) % periods).reshape(reps, -1)[:, :periods]
    return np.array([np.bincount(each, minlength=periods) for each in picks])
