"""Design-based standard errors beside those of R's survey package, by replicate weights."""

import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import ordqr
from benchmarks.common import has_r_package, report, run_r
from benchmarks.interval_designs import stratified

REPLICATES = 500
SCHOOLS = """
suppressMessages(library(survey)); data(api)
d <- with({name}, data.frame(y = api00, x = meals, w = pw, psu = {psu}, stratum = {stratum}))
write.csv(d, stdout(), row.names = FALSE)
"""
REPLICATED = """
suppressMessages({{library(survey); library(quantreg)}}); options(warn = -1); set.seed(1)
d <- read.csv("{path}")
design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
design <- as.svrepdesign(design, type = "subbootstrap", replicates = {replicates})
fit <- function(w, data) {{
  kept <- w > 0
  rq.wfit(cbind(1, data$x)[kept, ], data$y[kept], {q}, w[kept])$coefficients
}}
cat(SE(withReplicates(design, fit)))
"""


def samples() -> dict[str, pd.DataFrame]:
    """Return the surveys, each with the columns y, x, w, psu and stratum."""
    x, y, _, w, options = stratified(0.5, np.random.default_rng(0))
    design = (options or {})["cov_kwds"]
    columns = {"y": y, "x": x, "w": w, "psu": design["groups"], "stratum": design["strata"]}
    found = {"simulated: 25 strata of 2 clusters": pd.DataFrame(columns)}
    for label, name, psu, stratum in (
        ("apistrat: 200 schools in 3 strata", "apistrat", "snum", "stype"),
        ("apiclus1: 15 districts", "apiclus1", "dnum", "1"),
    ):
        text = run_r(SCHOOLS.format(name=name, psu=psu, stratum=stratum))
        found[label] = pd.read_csv(io.StringIO(text))
    return found


def compare(data: pd.DataFrame, q: float) -> pd.DataFrame:
    """Return R's standard errors, and ours over them."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "survey.csv"), index=False)
        printed = run_r(REPLICATED.format(path=path, replicates=REPLICATES, q=q))
    theirs = np.array(printed.split(), float)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "psu", "strata": "stratum"}}
    exact = ordqr.qrem("y ~ x", data, q, weights="w").fit(**options)
    fits = {
        "qrem bootstrap": exact.bootstrap(2000, 0, n_jobs=1),
        "qrem": exact,
        "bqr": ordqr.bqr("y ~ x", data, q, weights="w").fit(seed=0, n_jobs=1, **options),
    }
    ratios = {name: fit.bse.to_numpy() / theirs for name, fit in fits.items()}
    return pd.DataFrame({"q": q, "term": exact.params.index, "survey": theirs, **ratios})


def main() -> None:
    """Run the comparison."""
    if not (has_r_package("survey") and has_r_package("quantreg")):
        return
    tables = [
        pd.concat(compare(data, q) for q in (0.25, 0.5)).assign(sample=name)
        for name, data in samples().items()
    ]
    table = pd.concat(tables)
    report(
        "study_survey",
        "Design-based standard errors",
        f"Standard errors from R's survey package (`withReplicates` around `rq`, with {REPLICATES} "
        "Rao–Wu replicates, so a Monte Carlo error of about 4%), and ours as multiples of them. "
        "The school samples come with that package, and relate the score `api00` to `meals`. A "
        "sandwich and a bootstrap also differ by chance in any one sample, since both rest on "
        "the few rows next to the fit.",
        table[["sample", *table.columns[:-1]]],
    )


if __name__ == "__main__":
    main()
