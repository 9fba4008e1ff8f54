"""Simulated designs, and the coverage and width of the default intervals on them."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats

import ordqr
from benchmarks.common import simulate
from ordqr._typing import Array

# Data sets for qrem; the first so many of them for bqr, and for the bootstrap.
REPS, BAYES_REPS, BOOTSTRAP_REPS = 600, 300, 60


class Sample(NamedTuple):
    """A data set, the true slope, and the weights and arguments of ``fit`` that it needs."""

    x: Array
    y: Array
    slope: float
    weights: Array | None = None
    options: dict[str, Any] | None = None

    @property
    def X(self) -> Array:
        """The design matrix."""
        return np.column_stack([np.ones(len(self.x)), self.x])


class Setting(NamedTuple):
    """A named way to draw a sample, and the quantile to fit."""

    name: str
    q: float
    draw: Callable[[float, np.random.Generator], Sample]


def independent(kind: str, n: int, q: float, rng: np.random.Generator) -> Sample:
    """Draw y = 1 + 2x + (a + bx)e."""
    x, noise, (a, b) = rng.uniform(0, 2, n), rng.standard_normal(n), (1.0, 0.0)
    if kind == "spread 0.5 + x":
        a, b = 0.5, 1.0
    elif kind == "log-normal x, spread 0.05 + x":
        x, a, b = rng.lognormal(size=n), 0.05, 1.0
    elif kind == "30 rows with four times the spread":
        x, b = 1.0 * (np.arange(n) < 30), 3.0
    elif kind == "log-normal errors":
        noise = np.exp(noise)
    return Sample(x, 1 + 2 * x + (a + b * x) * noise, 2 + b * stats.norm.ppf(q))


def informative(q: float, rng: np.random.Generator) -> Sample:
    """Draw about 950 of 5,000 rows, five times as readily where a proxy of the error is low."""
    x, noise, other = rng.standard_normal((3, 5000))
    chance = np.where(0.8 * noise + 0.6 * other < 0.5, 0.25, 0.05)
    seen = rng.random(5000) < chance
    return Sample(x[seen], (1 + 2 * x + noise)[seen], 2.0, 1 / chance[seen])


def stratified(q: float, rng: np.random.Generator) -> Sample:
    """Draw two clusters of 20 rows from each of 25 strata, which differ in level and weight."""
    cluster = np.repeat(np.arange(50), 20)
    stratum = cluster // 2
    x = rng.standard_normal(50)[cluster] + rng.standard_normal(1000)
    level = np.linspace(-1, 1, 25)[stratum]
    y = 1 + 2 * x + level + 0.6 * rng.standard_normal(50)[cluster] + rng.standard_normal(1000)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": cluster % 2, "strata": stratum}}
    return Sample(x, y, 2.0, 1.0 + stratum % 3, options)


def series(correlation: float, q: float, rng: np.random.Generator) -> Sample:
    """Draw 500 periods in which the predictor and the error are both AR(1)."""
    x, noise = signal.lfilter([1.0], [1.0, -correlation], rng.standard_normal((2, 600)))[:, 100:]
    return Sample(x, 1 + 2 * x + noise, 2.0, None, {"cov_type": "hac"})


SPREADS = (
    "normal",
    "spread 0.5 + x",
    "log-normal x, spread 0.05 + x",
    "30 rows with four times the spread",
)
THIN_TAILS = [
    Setting(kind, q, partial(independent, kind, 200))
    for kind, q in product(SPREADS, (0.05, 0.1, 0.5, 0.75))
]
ERRORS = [
    Setting(f"n = {n:,}, {kind}", q, partial(independent, kind, n))
    for n, kind, q in product((200, 1000), (*SPREADS[:2], "log-normal errors"), (0.1, 0.5, 0.9))
]
DEPENDENT = [
    Setting(name, q, draw)
    for (name, draw), q in product(
        {
            "informative sampling": informative,
            "stratified clusters": stratified,
            "AR(1), correlation 0.7": partial(series, 0.7),
        }.items(),
        (0.5, 0.9),
    )
]
METHOD = (
    f"Percent of default 95% intervals for the slope that cover it, in {REPS:,} simulated data "
    f"sets for `qrem` (Monte Carlo error 0.9) and {BAYES_REPS} for `bqr` (1.3), which ran one "
    "chain of 2,500 draws. ν is the median of `qrem`'s degrees of freedom. Widths are medians over "
    f"the first {BOOTSTRAP_REPS} data sets, and the bootstrap's is that of `qrem`'s percentile "
    "interval from 400 resamples. "
    "The last column is the coverage of `bqr`'s posterior interval."
)


def _fit(setting: Setting, model: Any, rng: np.random.Generator, **chain: int) -> tuple[Any, float]:
    sample = setting.draw(setting.q, rng)
    made = model(sample.y, sample.X, setting.q, weights=sample.weights)
    # This is ``fit`` without its convergence diagnostics, which would take most of the time.
    design = {"cov_type": "robust", "cov_kwds": None} | (sample.options or {})
    options = made._options("auto", **design, work=(rng, 1, False), **chain)
    return made._wrap([made._estimate(setting.q, options)], several=False), sample.slope


def _exact(setting: Setting, rng: np.random.Generator) -> list[float]:
    fit, slope = _fit(setting, ordqr.EMQuantReg, rng)
    prediction = fit.get_prediction([0, 1])
    low, high = prediction.conf_int().to_numpy()[0]
    return [low <= slope <= high, high - low, prediction.df[0]]


def _sampled(setting: Setting, rng: np.random.Generator) -> list[float]:
    fit, slope = _fit(setting, ordqr.BayesQuantReg, rng, chains=1, draws=2500)
    low, high = fit.conf_int().iloc[1]
    ends = np.quantile(fit.draws["coef"][..., 1], [0.025, 0.975])
    return [low <= slope <= high, high - low, ends[0] <= slope <= ends[1]]


def _bootstrap_width(setting: Setting, rng: np.random.Generator) -> float:
    fit = _fit(setting, ordqr.EMQuantReg, rng)[0].bootstrap(400, rng, n_jobs=1)
    return float(np.ptp(fit.conf_int().to_numpy()[1]))


def coverage_table(settings: list[Setting]) -> pd.DataFrame:
    """Return a row for each setting."""
    rows = []
    for seed, setting in enumerate(settings):
        exact = np.array(simulate(partial(_exact, setting), REPS, seed))
        sampled = np.array(simulate(partial(_sampled, setting), BAYES_REPS, seed))
        width = np.median(simulate(partial(_bootstrap_width, setting), BOOTSTRAP_REPS, seed))
        row = {"design": setting.name, "q": setting.q, "ν": np.median(exact[:, 2])}
        row |= {"qrem": 100 * exact[:, 0].mean(), "bqr": 100 * sampled[:, 0].mean()}
        row["bootstrap width"] = width
        for name, found in (("qrem", exact), ("bqr", sampled)):
            row[f"{name} / bootstrap"] = np.median(found[:BOOTSTRAP_REPS, 1]) / width
        rows.append(row | {"posterior": 100 * sampled[:, 2].mean()})
    return pd.DataFrame(rows)
