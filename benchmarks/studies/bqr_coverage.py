"""How often bqr's 95% intervals for a slope cover the truth, over 18 settings."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import ordqr
from benchmarks.common import report, simulate

ERRORS = ("normal", "heteroscedastic", "log-normal")
REPS = 1000


def covers(n: int, errors: str, q: float, rng: np.random.Generator) -> list[bool]:
    """Fit one simulated data set; tell whether the robust and the posterior interval cover."""
    x, noise, slope = rng.uniform(0, 2, n), rng.standard_normal(n), 2.0
    if errors == "heteroscedastic":
        noise, slope = noise * (0.5 + x), slope + stats.norm.ppf(q)
    elif errors == "log-normal":
        noise = np.exp(noise)
    model = ordqr.BayesQuantReg(1 + 2 * x + noise, np.column_stack([np.ones(n), x]), q)
    fit = model.fit(seed=rng, n_jobs=1)
    intervals = fit.conf_int().iloc[1], np.quantile(fit.draws["coef"][..., 1], [0.025, 0.975])
    return [bool(lower <= slope <= upper) for lower, upper in intervals]


def main() -> None:
    """Run the study."""
    rows = []
    for number, (n, errors) in enumerate(product((200, 1000), ERRORS)):
        row: dict[str, object] = {"n": n, "errors": errors}
        for k, q in enumerate((0.1, 0.5, 0.9)):
            hits = simulate(partial(covers, n, errors, q), REPS, seed=3 * number + k)
            row[f"q = {q}"] = "{:.1f} ({:.1f})".format(*100 * np.mean(hits, axis=0))
        rows.append(row)
    report(
        "study_bqr_coverage",
        "`bqr`: coverage",
        "Percent of 95% intervals for the slope that cover it: the default robust ones, with "
        f"posterior ones in parentheses. {REPS:,} simulated data sets a cell (Monte Carlo error "
        "about 0.8) of y = 1 + 2x + e, x uniform on (0, 2), and e = z, (0.5 + x)z or exp(z) for "
        "standard normal z.",
        pd.DataFrame(rows),
    )


if __name__ == "__main__":
    main()
