"""qrem on many columns and on a large factor, beside the fastest peers."""

import tempfile
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import ordqr
from benchmarks.common import has_python_package, has_r_package, least_seconds, report, run_r
from benchmarks.speed.em import each_quantile, ours, simulated

SFN = """
suppressMessages(library(quantreg)); d <- read.csv("{path}"); d$g <- factor(d$g)
cat(sum(system.time(rq(y ~ x + g, data = d, method = "sfn"))[1:2]))
"""
CONQUER = """
data <- matrix(readBin("{path}", "double", {size}), ncol = {width}, byrow = TRUE)
cat(sum(system.time(conquer::conquer(data[, -(1:2)], data[, 1]))[1:2]))
"""


def dense(n: int, p: int) -> list[dict]:
    """Time a fit with standard errors."""
    X, y = simulated(n, p)
    seconds, peers = least_seconds(partial(ours, X, y, (0.5,)), 2), {}
    if has_python_package("pyqreg"):
        import pyqreg

        peers["pyqreg2"] = least_seconds(partial(each_quantile, pyqreg.QuantReg, X, y, (0.5,)), 1)
    if has_r_package("conquer"):
        with tempfile.NamedTemporaryFile() as file:
            np.column_stack([y, X]).tofile(file.name)
            code = CONQUER.format(path=file.name, size=X.size + n, width=p + 1)
            peers["conquer (approximate)"] = float(run_r(code))
    return [_row(f"{n:,} × {p}", seconds, *peer) for peer in peers.items()]


def factor(n: int = 100_000, levels: int = 300) -> list[dict]:
    """Time a fit from a formula. Ours includes standard errors, and the peer's does not."""
    if not has_r_package("quantreg"):
        return []
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(0, levels, n), "x": rng.normal(size=n)})
    data["y"] = data.x + rng.normal(size=levels)[data.g] + rng.standard_t(3, n)
    seconds = least_seconds(lambda: ordqr.qrem("y ~ x + C(g)", data).fit().bse, 1)
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name)
        theirs = float(run_r(SFN.format(path=file.name)))
    return [_row(f"{n:,} rows, {levels} levels", seconds, "quantreg's sfn", theirs)]


def _row(data: str, seconds: float, peer: str, theirs: float) -> dict:
    return {
        "data": data,
        "peer": peer,
        "ordqr": seconds,
        "theirs": theirs,
        "ratio": theirs / seconds,
    }


if __name__ == "__main__":
    with threadpool_limits(1):
        table = pd.DataFrame([*dense(20_000, 400), *dense(1_000_000, 10), *factor()])
    report(
        "speed_wide",
        "qrem: many columns, and large factors",
        "Processor seconds for the median of simulated data, with standard errors except in R. "
        "A ratio above 1 favours ordqr. It stores a factor's columns in full, where `sfn` does "
        "not.",
        table,
    )
