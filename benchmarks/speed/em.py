"""The speed and memory of qrem beside other exact solvers, standard errors included."""

import tempfile
import tracemalloc
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.regression.quantile_regression import QuantReg

import ordqr
from benchmarks.common import has_python_package, has_r_package, report, run_r, timed
from ordqr._typing import Array

NINETEEN = tuple(np.arange(1, 20) / 20)
# quantreg's cheapest robust standard errors, "ker", need no further fits.
QUANTREG = """
suppressMessages(library(quantreg)); options(warn = -1); set.seed(1)
data <- matrix(readBin("{path}", "double", {size}), ncol = {width}, byrow = TRUE)
y <- data[, 1]; X <- data[, -1]
kernel_cov <- function(u, q) {{
  h <- bandwidth.rq(q, length(u))
  h <- (qnorm(q + h) - qnorm(q - h)) * min(sd(u), IQR(u) / 1.34)
  bread <- solve(crossprod(X * sqrt(dnorm(u / h) / h)))
  q * (1 - q) * bread %*% crossprod(X) %*% bread
}}
for (method in c("fn", "pfn")) cat(system.time(for (q in c({quantiles})) {{
  kernel_cov(c(y - X %*% rq.fit(X, y, q, method = method)$coefficients), q)
}})[["elapsed"]], "")
"""
BOOT_RQ = """
suppressMessages(library(quantreg)); data(engel); X <- cbind(1, engel$income)
once <- function() system.time(boot.rq(X, engel$foodexp, 0.5, R = 1000))[["elapsed"]]
cat(median(replicate(7, once())))
"""


def simulated(n: int, p: int = 10) -> tuple[Array, Array]:
    """Return normal predictors, and a response whose spread depends on one of them."""
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.standard_normal((n, p - 1))])
    return X, X.sum(axis=1) + np.exp(0.3 * X[:, 1]) * rng.standard_normal(n)


def ours(X: Array, y: Array, quantiles: Sequence[float]) -> object:
    """Fit from arrays, checks included."""
    return ordqr.EMQuantReg(y, X, quantiles if len(quantiles) > 1 else quantiles[0]).fit().bse


def each_quantile(model: Callable, X: Array, y: Array, quantiles: Sequence[float]) -> object:
    """Fit a peer that has statsmodels' interface."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        built = model(y, X)
        return [built.fit(q).bse for q in quantiles]


def peers(X: Array, y: Array, quantiles: Sequence[float]) -> dict[str, float]:
    """Return the seconds that each installed peer takes."""
    seconds = {}
    if has_python_package("pyqreg"):
        import pyqreg

        seconds["pyqreg2"] = timed(partial(each_quantile, pyqreg.QuantReg, X, y, quantiles))[0]
    if has_r_package("quantreg"):
        with tempfile.TemporaryDirectory() as folder:
            np.column_stack([y, X]).tofile(path := Path(folder) / "data")
            code = QUANTREG.format(
                path=path.as_posix(),
                size=X.size + y.size,
                width=X.shape[1] + 1,
                quantiles=", ".join(map(str, quantiles)),
            )
            seconds["quantreg fn"], seconds["quantreg pfn"] = map(float, run_r(code).split())
    if len(quantiles) == 1:
        seconds["statsmodels"] = timed(partial(each_quantile, QuantReg, X, y, quantiles), 1)[0]
    return seconds


def peak_memory(work: Callable[[], object]) -> int:
    """Return the most bytes that `work` holds at once, in NumPy and in compiled code."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    """Time everything and publish it."""
    rows = []
    for n, quantiles in [(100_000, (0.5,)), (1_000_000, (0.5,)), (100_000, NINETEEN)]:
        X, y = simulated(n)
        work = partial(ours, X, y, quantiles)
        work()
        seconds, others = timed(work, 7)[0], peers(X, y, quantiles)
        rows.append(
            {"rows": f"{n:,}", "quantiles": len(quantiles), "ordqr": seconds, **others}
            | {"fastest peer / ordqr": min(others.values(), default=np.nan) / seconds}
            | {"peak memory / X": peak_memory(work) / X.nbytes}
        )
    fit = ordqr.qrem("foodexp ~ income", ordqr.datasets.load_engel()).fit()
    fit.bootstrap(10)
    seconds = timed(lambda: fit.bootstrap(1000, seed=1).bse, 7)[0]
    theirs = float(run_r(BOOT_RQ)) if has_r_package("quantreg") else np.nan
    report(
        "speed_em",
        "qrem: speed and memory",
        "Seconds for an exact fit with robust standard errors, from simulated arrays with 10 "
        "columns. Memory is the peak beyond the data, in multiples of the design matrix. "
        "statsmodels' fit is approximate, and was not run on 19 quantiles.",
        pd.DataFrame(rows),
        "Seconds for 1,000 bootstrap replicates of the median fit to the Engel data:",
        pd.DataFrame([{"ordqr": seconds, "quantreg boot.rq": theirs, "ratio": theirs / seconds}]),
    )


if __name__ == "__main__":
    main()
