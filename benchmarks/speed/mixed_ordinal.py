"""The mixed ordinal model's speed: against JAGS on the NIMH study, and with the groups."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ordqr
from benchmarks.common import report, shared_data, timed
from benchmarks.jags import has_jags, run_jags
from benchmarks.speed.oqr import cost

MODEL = """
model {
  for (i in 1:rows) {
    latent[i] <- inprod(X[i, ], beta) + effect[group[i]]
    seen[i] ~ dbern(PROBABILITY)
  }
  for (g in 1:groups) { effect[g] ~ dnorm(0, pow(spread, -2)) }
  for (j in 1:4) { beta[j] ~ dnorm(0, 1e-4) }
  for (k in 1:2) { width[k] ~ dunif(0, 50) }
  spread ~ dt(0, 0.02, 3) T(0, )
  cut <- c(-1000, 0, width[1], width[1] + width[2], 1000)
}
"""
# The error's distribution function at a cutpoint: written out for any q, as in the reference
# posteriors, and by JAGS's own Laplace distribution, which serves only at the median.
BELOW = {
    "JAGS, any q": "ifelse(U <= 0, 0.5 * exp(0.5 * min(U, 0)), 1 - 0.5 * exp(-0.5 * max(U, 0)))",
    "JAGS, median only": "pdexp(CUT, latent[i], 0.5)",
}


def jags_model(below: str) -> str:
    """Return the model with a category's probability as a difference of `below`."""
    below = below.replace("(U", "((CUT - latent[i])")
    high, low = (below.replace("CUT", cut) for cut in ("cut[y[i] + 1]", "cut[y[i]]"))
    return MODEL.replace("PROBABILITY", f"{high} - {low}")


def against_jags(data: pd.DataFrame) -> pd.DataFrame:
    """Time a default fit, and one chain of JAGS started at our estimates."""
    model = ordqr.oqr("imps79o ~ TxDrug * SqrtWeek + (1 | id)", data, scale="unit")
    model.fit(draws=10, warmup=0, seed=0)
    seconds, res = timed(partial(model.fit, seed=0))
    codes, labels = pd.factorize(data.id, sort=True)
    inputs = {"X": model.exog, "y": data.imps79o, "group": codes + 1, "seen": np.ones(len(data))}
    start = {
        "beta": res.params,
        "width": np.diff(res.cutpoints),
        "effect": res.random_effects.Intercept,
        "spread": res.draws["re_sd"].mean(),
    }
    sizes = {"rows": len(data), "groups": len(labels)}
    runs = {"ordqr": (seconds, res.diagnostics.ess_bulk.min(), res.params.iloc[3])}
    monitor = ["beta", "cut[3:4]", "spread"]
    for name, below in BELOW.items():
        jags = run_jags(jags_model(below), inputs | sizes, start, monitor, 3000, 200)
        runs[name] = jags.seconds, jags.least_ess, jags.draws["beta[4]"].mean()
    table = pd.DataFrame(runs, ["seconds", "least ESS", "TxDrug:SqrtWeek"]).T
    table["ESS/s"] = table["least ESS"] / table.seconds
    table["ordqr's ratio"] = table["ESS/s"]["ordqr"] / table["ESS/s"]
    return table.reset_index(names="engine")


def short_fit(groups: int) -> Any:
    """Return a fit of a fixed number of sweeps to simulated groups of four rows."""
    trial = ordqr.datasets.simulate_trial(groups, dropout=False, seed=0)
    model = ordqr.oqr("rating ~ baseline + treatment * week + (1 | id)", trial)
    return partial(model.fit, chains=2, draws=200, warmup=75, seed=0)


def main() -> None:
    """Run the comparisons and write their tables."""
    warnings.simplefilter("ignore", ordqr.ConvergenceWarning)
    parts: list[Any] = []
    if (data := shared_data("schizophrenia.csv")) is not None and has_jags():
        text = (
            "The NIMH study (1,603 rows, 437 patients) at q = 0.5 on the unit scale: a whole "
            "default `fit()` on all cores, against one chain of JAGS, which has one core. JAGS's "
            "ESS is too small to be more than rough, and it starts at our estimates. Its first "
            "model writes the likelihood out for any q; the second uses its built-in Laplace "
            "distribution, which is faster but serves only at the median."
        )
        parts += [text, against_jags(data)]
    short_fit(50)()
    rows = [[groups, *cost(short_fit(groups))] for groups in (2000, 20_000)]
    parts += [
        "Two chains of 275 sweeps on simulated groups of four rows:",
        pd.DataFrame(rows, columns=["groups", "seconds", "peak MB"]),
    ]
    report("speed_mixed_ordinal", "Mixed ordinal model: speed", *parts)


if __name__ == "__main__":
    main()
