"""Effective draws per second from JAGS, the general-purpose peer of the mixed models."""

import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import has_r_package, run_r
from ordqr.inference.convergence import diagnose

SCRIPT = """
suppressMessages(library(rjags))
job <- jsonlite::fromJSON("{folder}/job.json")
start <- c(job$inits, .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
seconds <- system.time({{
  model <- jags.model("{folder}/model.bug", job$data, start, n.adapt = job$warmup, quiet = TRUE)
  draws <- coda.samples(model, job$monitor, job$draws, progress.bar = "none")
}})[["elapsed"]]
write.csv(as.matrix(draws), "{folder}/draws.csv", row.names = FALSE)
cat(seconds)
"""


class JagsRun(NamedTuple):
    """One chain's draws, a column for each monitored number, and its time with warm-up."""

    draws: pd.DataFrame
    seconds: float

    @property
    def least_ess(self) -> float:
        """The least bulk ESS, by the estimator that ordqr uses on its own draws."""
        return float(np.nanmin(diagnose(self.draws.to_numpy().T[:, None])["ess_bulk"]))


def has_jags() -> bool:
    """Tell whether JAGS can be run, and say what is missing if not."""
    return has_r_package("rjags") and has_r_package("jsonlite")


def run_jags(
    model: str,
    data: dict[str, Any],
    inits: dict[str, Any],
    monitor: list[str],
    draws: int,
    warmup: int,
) -> JagsRun:
    """Run one chain of a BUGS `model`. `data` and `inits` hold numbers, vectors and matrices."""
    job = {"data": data, "inits": inits, "monitor": monitor, "draws": draws, "warmup": warmup}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.bug").write_text(model)
        (folder / "job.json").write_text(json.dumps(job, default=lambda a: np.asarray(a).tolist()))
        seconds = float(run_r(SCRIPT.format(folder=folder.as_posix())).split()[-1])
        return JagsRun(pd.read_csv(folder / "draws.csv"), seconds)
