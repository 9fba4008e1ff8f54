"""The Bayesian mixed model against JAGS, and its cost as the groups multiply."""

import time
import tracemalloc
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ordqr
from benchmarks.common import report, shared_data, timed
from benchmarks.jags import has_jags, run_jags
from ordqr.datasets.trial import simulate_trial

Q = 0.5
ONE_CORE: dict[str, Any] = {"seed": 0, "n_jobs": 1, "progress": False}
# A Poisson count of zero has likelihood exp(−mean), which gives JAGS the Laplace density.
MODEL = """model {
  for (row in 1:length(y)) {
    error[row] <- y[row] - beta[1] - beta[2] * x[row] - effect[group[row]]
    zeros[row] ~ dpois(20 + log_scale + max(q * error[row], (q - 1) * error[row]) / exp(log_scale))
  }
  for (g in 1:max(group)) { effect[g] ~ dnorm(0, pow(effect_sd, -2)) }
  beta[1] ~ dnorm(0, 1e-10)
  beta[2] ~ dnorm(0, 1e-10)
  effect_sd ~ dt(0, pow(sd(y), -2), 3) T(0, )
  log_scale ~ dunif(-10, 10)
}"""


def against_jags() -> list[str | pd.DataFrame]:
    """Return the least ESS per second of each sampler on the sleep study."""
    sleep = shared_data("sleepstudy.csv")
    if sleep is None or not has_jags():
        return []
    y, groups = sleep.Reaction, pd.factorize(sleep.Subject)[0] + 1
    data = {"y": y, "x": sleep.Days, "group": groups, "q": Q, "zeros": np.zeros(len(y), int)}
    inits = {"beta": np.polyfit(sleep.Days, y, 1)[::-1], "log_scale": 2.5, "effect_sd": 30}
    peer = run_jags(MODEL, data, inits, ["beta", "effect_sd", "log_scale"], 50_000, 1000)
    rows = [("JAGS", peer.seconds, peer.least_ess)]

    def fit(method: str, thin: int) -> Any:
        model = ordqr.bqr("Reaction ~ Days + (1 | Subject)", sleep, Q)
        return model.fit(method, thin=thin, **ONE_CORE)

    for method, thin in (("mh", 50), ("gibbs", 50), ("auto", 1)):
        fit(method, 1)
        seconds, res = timed(partial(fit, method, thin), 5 if method == "auto" else 1)
        rows.append((f'"{method}"', seconds, res.diagnostics.ess_bulk.min()))
    table = pd.DataFrame(rows, columns=["sampler", "seconds", "least ESS"])
    table["ESS/s"] = table["least ESS"] / table.seconds
    table["against JAGS"] = table["ESS/s"] / table["ESS/s"][0]
    text = (
        f"The sleep study of Belenky et al. (2003), `Reaction ~ Days + (1 | Subject)` at q = {Q}. "
        'Whole fits on one core, warm-up included; "mh" and "gibbs" are thinned by 50.'
    )
    return [text, table]


def scaling() -> list[str | pd.DataFrame]:
    """Return the time and memory of a fixed number of sweeps as the trial grows."""
    formula, rows = "score ~ baseline + treatment * week + (1 + week | id)", []
    dropout = {"time": "week", "dropout": "~ treatment"}

    def fit(data: pd.DataFrame, keywords: dict[str, str]) -> Any:
        model = ordqr.bqr(formula, data, **keywords)
        return model.fit(chains=1, draws=425, warmup=75, **ONE_CORE)

    for name, keywords in (("mixed", {}), ("shared-parameter", dropout)):
        fit(simulate_trial(seed=0), keywords)
        for groups in (200, 2000, 20_000):
            data = simulate_trial(groups, seed=0)
            start = time.perf_counter()
            res = fit(data, keywords)
            seconds = time.perf_counter() - start
            tracemalloc.start()
            fit(data, keywords)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            per_row = [1e6 * seconds / len(data), peak / len(data)]
            ess = res.diagnostics.ess_bulk[res.params.index].min()
            rows.append([name, groups, len(data), seconds, peak / 1e6, *per_row, ess])
    names = ["model", "groups", "rows", "seconds", "peak MB", "µs per row", "bytes per row"]
    text = "Simulated trials with a random intercept and slope; one chain of 500 sweeps."
    return [text, pd.DataFrame(rows, columns=[*names, "least ESS of a coefficient"])]


def main() -> None:
    """Run both comparisons and write their tables."""
    warnings.simplefilter("ignore", ordqr.ConvergenceWarning)
    report("speed_mixed", "Bayesian mixed model: speed", *against_jags(), *scaling())


if __name__ == "__main__":
    main()
