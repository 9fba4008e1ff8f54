"""Weighted sums of predictions over rows, and the uncertainty of any combination of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse, stats

from ordqr._typing import Array
from ordqr.design import checks
from ordqr.inference.sandwich import draws_cov

# Maps a slice of some rows to their values (row, ...) and deviations (row, ..., k). The products
# of two values' deviations, summed over k, are their covariance.
Evaluator = Callable[[slice], tuple[Array, Array]]
Transform = Callable[[Array], Any]

BLOCK = 2_000_000
# Beyond this many rows times draws, a transformed average is taken as linear in the draws.
MOST_TRANSFORMED = 20_000_000


def blocks(evaluate: Evaluator, count: int) -> Iterator[tuple[slice, Array, Array]]:
    """Yield the values and deviations of `count` rows, a few megabytes at a time."""
    start, size = 0, 64
    while start < count or not start:
        part = slice(start, min(start + size, count))
        values, deviations = evaluate(part)
        yield part, values, deviations
        start, size = start + size, max(1, BLOCK // max(deviations[:1].size, values[:1].size, 1))


def values_and_errors(evaluate: Evaluator, count: int) -> tuple[Array, Array]:
    """Return the values of `count` rows, and their standard errors."""
    parts = [(v, np.linalg.norm(d, axis=-1)) for _, v, d in blocks(evaluate, count)]
    return np.concatenate([v for v, _ in parts]), np.concatenate([se for _, se in parts])


def transformed(transform: Transform, values: Any) -> Array:
    """Apply the user's function to an array of any shape."""
    if not callable(transform):
        raise ValueError(f"transform must be a function such as np.exp, not {transform!r}.")
    values = np.asarray(values, dtype=float)
    with np.errstate(all="ignore"):
        result = np.asarray(transform(values.flatten()), dtype=float)
    if result.shape != (values.size,):
        raise ValueError("transform must return one number for each that it is given.")
    return result.reshape(values.shape)


def with_slope(transform: Transform, values: Array) -> tuple[Array, Array]:
    """Return an increasing function of fitted quantiles, and its derivative there."""
    # A smaller step leaves rounding error, which a marginal effect differences once more.
    step = 2e-5 * np.maximum(np.abs(values), 1e-3 * np.abs(values).max() or 1.0)
    low, result, high = (transformed(transform, values + s) for s in (-step, 0.0, step))
    if not (finite := np.isfinite(low + result + high)).all():
        raise ValueError(
            f"transform is not finite at the fitted quantile {values[~finite][0]:.4g}. It should "
            "undo the formula's transformation of the response, as np.exp undoes np.log."
        )
    if (falls := high < low).any():
        raise ValueError(
            f"transform decreases at the fitted quantile {values[falls][0]:.4g}. Only an "
            "increasing function turns a quantile into the same quantile on another scale."
        )
    return result, (high - low) / (2 * step)


class Sums(NamedTuple):
    """One fit's sums over rows, one for each outcome: a category, a visit, or just the quantile.

    Attributes
    ----------
    values : ndarray
    loadings : ndarray
        (outcome, k): derivatives in the coefficients, or else deviations.
    sample : ndarray or None
        (outcome, draw), where the intervals are percentiles.
    """

    values: Array
    loadings: Array
    sample: Array | None = None

    def less(self, other: "Sums") -> "Sums":
        """Return the differences."""
        sample = None if self.sample is None or other.sample is None else self.sample - other.sample
        return Sums(self.values - other.values, self.loadings - other.loadings, sample)


def aligned_sample(fit: Any) -> Array | None:
    """Return a fit's `_sample`, with NaN for a failed replicate so that fits line up."""
    is_bootstrap = fit.cov_type == "bootstrap" and fit._sample is not None
    return fit._complete.replicates if is_bootstrap else fit._sample


def linear_sums(fit: Any, X: Array, weights: Array, transform: Transform | None) -> Sums:
    """Return Σ weight·transform(xᵀβ), for each visit's β if there are several."""
    params, draws = fit._estimate.params, aligned_sample(fit)
    betas = params.reshape(-1, X.shape[1])
    values, loadings = np.zeros(len(betas)), np.zeros((len(betas), *betas.shape))
    for j, beta in enumerate(betas):
        fitted, slope = (X @ beta, 1.0) if transform is None else with_slope(transform, X @ beta)
        values[j], loadings[j, j] = weights @ fitted, (weights * slope) @ X
    loadings = loadings.reshape(len(betas), -1)
    if draws is None:
        return Sums(values, loadings)
    if transform is None or len(X) * len(draws) > MOST_TRANSFORMED:
        return Sums(values, loadings, values[:, None] + loadings @ (draws - params).T)
    sample, size = np.zeros((len(betas), len(draws))), 1 + BLOCK // len(draws)
    for j, own in enumerate(np.split(draws, len(betas), axis=1)):
        for start in range(0, len(X), size):
            part = slice(start, start + size)
            sample[j] += weights[part] @ transformed(transform, X[part] @ own.T)
    return Sums(values, loadings, sample)


def deviation_sums(evaluate: Evaluator, weights: Array, transform: Transform | None) -> Sums:
    """Return the weighted sums of what `evaluate` gives, and of its deviations."""
    total: Any = 0.0
    spread: Any = 0.0
    for part, values, deviations in blocks(evaluate, len(weights)):
        if transform is not None:
            values, slope = with_slope(transform, values)
            deviations = deviations * slope[..., None]
        total = total + weights[part] @ values
        spread = spread + np.tensordot(weights[part], deviations, 1)
    return Sums(np.atleast_1d(total), np.atleast_2d(spread))


def joint_cov(fits: Sequence[Any]) -> Array:
    """Return the covariance of the coefficients of one model's fits, one after another."""
    if not fits[0]._has_errors:
        # A lasso has none, even after a bootstrap, whose replicates only show what is selected.
        return np.full((len(fits) * len(fits[0].params),) * 2, np.nan)
    if fits[0].cov_type != "bootstrap":
        return fits[0].model._joint_cov([fit._estimate for fit in fits])
    replicates = np.hstack([fit._complete.replicates for fit in fits])
    return draws_cov(replicates[~np.isnan(replicates).any(axis=1)])


class Estimates(NamedTuple):
    """Numbers with standard errors and degrees of freedom, which are infinite for the normal."""

    values: Array
    se: Array
    df: Array
    sample: Array | None = None

    @property
    def statistic(self) -> Array:
        """The values over their standard errors; NaN where the model fixes the value."""
        return self.values / np.where(self.se > 0, self.se, np.nan)

    @property
    def pvalues(self) -> Array:
        """Two-sided Wald p-values."""
        return 2 * stats.t.sf(np.abs(self.statistic), self.df)

    def interval(self, alpha: float, probability: bool = False) -> Array:
        """Return the lower and the upper ends. A probability's are symmetric in its log odds."""
        tail = checks.significance(alpha) / 2
        if self.sample is not None:
            return np.nanquantile(self.sample, [tail, 1 - tail], axis=1)
        reach = stats.t.isf(tail, self.df) * self.se
        if not probability:
            return np.array([self.values - reach, self.values + reach])
        p = np.clip(self.values, 0.0, 1.0)
        odds = np.exp(np.minimum(reach / np.maximum(p * (1 - p), 1e-300), 300))
        ends = np.array([p / (p + (1 - p) * odds), p * odds / (p * odds + 1 - p)])
        # A probability that has rounded to 0 or 1 has no log odds.
        return np.where((p == 0) | (p == 1), np.clip([p - reach, p + reach], 0, 1), ends)


class Source(Protocol):
    """Some estimates whose linear combinations have standard errors."""

    def combine(self, matrix: Any) -> Estimates:
        """Return the combinations in the rows of a sparse matrix."""


@dataclass(frozen=True, eq=False)
class Averages:
    """The same sums from each of several fits of one model: fit after fit, in the order given.

    Attributes
    ----------
    fits : sequence of results
    sums : sequence of sequence of Sums
        For each fit.
    linear : bool
        Whether the loadings are derivatives in the coefficients, not deviations.
    """

    fits: Sequence[Any]
    sums: Sequence[Sequence[Sums]]
    linear: bool

    @classmethod
    def of_coefficients(cls, fits: Sequence[Any]) -> "Averages":
        """Return the fits' coefficients themselves."""
        sums = []
        for fit in fits:
            params, draws = fit._estimate.params, aligned_sample(fit)
            sums.append([Sums(params, np.eye(len(params)), None if draws is None else draws.T)])
        return cls(fits, sums, True)

    @cached_property
    def _stacked(self) -> list[Sums]:
        return [
            Sums(*(None if f[0] is None else np.concatenate(f) for f in zip(*own, strict=True)))  # type: ignore[arg-type]
            for own in self.sums
        ]

    def __len__(self) -> int:
        return len(self.fits) * len(self._stacked[0].values)

    def combine(self, matrix: Any = None) -> Estimates:
        """Return the combinations in the rows of a sparse matrix, or the sums themselves."""
        matrix = sparse.csc_array(sparse.identity(len(self)) if matrix is None else matrix)
        size, count = len(self._stacked[0].values), matrix.shape[0]
        parts = [matrix[:, k * size : (k + 1) * size].tocsr() for k in range(len(self.fits))]
        used = np.array([np.diff(part.indptr) > 0 for part in parts])
        terms = np.concatenate([sums.values for sums in self._stacked])
        values = matrix @ terms
        se, df, gross = np.zeros(count), np.full(count, np.inf), np.zeros(count)
        for fit, part, sums, rows in zip(self.fits, parts, self._stacked, used, strict=True):
            se[rows], own_df = self._errors(fit, part[np.flatnonzero(rows)] @ sums.loadings)
            df[rows] = np.minimum(df[rows], own_df)
            gross += abs(part) @ self._errors(fit, sums.loadings)[0]
        sample = None
        if (across := used.sum(axis=0) > 1).any():
            rows = np.flatnonzero(across)
            loadings = [p[rows] @ s.loadings for p, s in zip(parts, self._stacked, strict=True)]
            se[across] = self._joint_errors(loadings)
        lined_up = self.fits[0].cov_type == "bootstrap" or self.fits[0]._shares_draws
        if self._stacked[0].sample is not None and (lined_up or not across.any()):
            sample = matrix @ np.concatenate([sums.sample for sums in self._stacked])
        # What the model fixes at zero, such as an interaction that it lacks, is rounding error.
        fixed = (se < 1e-6 * gross) & (np.abs(values) <= 1e-11 * (abs(matrix) @ np.abs(terms)))
        values[fixed], se[fixed] = 0.0, 0.0
        if sample is not None:
            sample[fixed] = 0.0
        return Estimates(values, se, df, sample)

    def _errors(self, fit: Any, loadings: Array) -> tuple[Array, Any]:
        """Return the standard errors and degrees of freedom of combinations within one fit."""
        if not self.linear:
            return np.linalg.norm(loadings, axis=1), fit._deviation_df
        prediction = fit._combinations(loadings, pd.RangeIndex(len(loadings)))
        return prediction.se.to_numpy(), np.inf if prediction.df is None else prediction.df

    def _joint_errors(self, loadings: list[Array]) -> Array:
        if not self.linear:
            return np.linalg.norm(self.fits[0]._joint_deviations(self.fits, loadings), axis=1)
        joint = np.hstack(loadings)
        return np.sqrt(np.maximum(np.sum(joint @ joint_cov(self.fits) * joint, axis=1), 0.0))


@dataclass(frozen=True, eq=False)
class NonlinearPrediction:
    """Predicted probabilities, or quantiles that are not linear in the coefficients.

    Attributes
    ----------
    predicted, se : Series or DataFrame
        The estimates and their standard errors. Probabilities have a column for each category,
        and intervals that are symmetric in the log odds.
    """

    predicted: Any
    se: Any
    _df: float

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, by row and any category."""
        values, se = self.predicted.to_numpy().ravel(), self.se.to_numpy().ravel()
        index, is_table = self.predicted.index, self.predicted.ndim == 2
        if is_table:
            rows, levels = index.repeat(self.predicted.shape[1]), self.predicted.columns
            outer = [rows.get_level_values(k) for k in range(rows.nlevels)]
            inner = levels[np.tile(np.arange(len(levels)), len(index))]
            index = pd.MultiIndex.from_arrays([*outer, inner])
        ends = Estimates(values, se, np.array(self._df)).interval(alpha, is_table)
        names = ["predicted", "se", "ci_lower", "ci_upper"]
        return pd.DataFrame(np.column_stack([values, se, *ends]), index, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower and upper ends of 1 − `alpha` intervals, as columns 0 and 1."""
        return self.summary_frame(alpha).iloc[:, 2:].set_axis([0, 1], axis=1)
