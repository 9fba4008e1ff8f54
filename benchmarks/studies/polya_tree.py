"""Liu's simulation of the Polya tree model, with interval coverage, convergence and larger n.

Name parts to run only those: homogeneous, heterogeneous, mixture, convergence, size.
"""

import sys
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ordqr
from benchmarks.common import report, simulate
from benchmarks.polya_designs import DESIGNS, KEY, simulate_design, true_coefficients
from ordqr.datasets import load_engel

QUANTILES = [0.5, 0.9]
PRIORS = {"PT": None, "PTSS": ordqr.SpikeSlabPrior()}
SHORT = {"chains": 1, "warmup": 250, "n_jobs": 1}


def _covers(fit: Any, truth: np.ndarray) -> np.ndarray:
    ends = fit.conf_int().to_numpy()
    return (ends[:, 0] <= truth) & (truth <= ends[:, 1])


def _one_data_set(
    name: str, n: int, priors: Iterable[str], draws: int, rng: np.random.Generator
) -> list[list]:
    """Return a record for each method, quantile and coefficient."""
    data, records = simulate_design(name, rng, n), []
    fits = {"qrem": ordqr.qrem("y ~ x", data, QUANTILES).fit(n_jobs=1)}
    for method in priors:
        model = ordqr.ptqr("y ~ x", data, QUANTILES, prior=PRIORS[method])
        # A robust fit also holds the draws, so one run gives both kinds of interval.
        fits[method] = model.fit(draws=draws, seed=rng, cov_type="robust", **SHORT)
    for method, process in fits.items():
        for fit in process:
            truth = true_coefficients(name, fit.q)
            covered = robust = _covers(fit, truth)
            if method != "qrem":
                lower, upper = np.quantile(fit.draws["coef"], [0.025, 0.975], axis=(0, 1))
                covered = (lower <= truth) & (truth <= upper)
            warned = any("far from normal" in note for note in fit.notes)
            for j, term in enumerate(["intercept", "slope"]):
                square = (fit.params.iloc[j] - truth[j]) ** 2
                records.append([method, fit.q, term, square, covered[j], robust[j], warned])
    return records


def _records(name: str, n: int, priors: Iterable[str], draws: int, reps: int) -> pd.DataFrame:
    task = partial(_one_data_set, name, n, priors, draws)
    rows = [row for each in simulate(task, reps, DESIGNS.index(name) + n) for row in each]
    columns = ["method", "q", "term", "square", "covered", "robust", "warned"]
    return pd.DataFrame(rows, columns=columns).set_index(["q", "term", "method"]).sort_index()


def _mse(squares: pd.Series) -> str:
    return f"{100 * squares.mean():.2f} ({100 * squares.sem():.2f})"


def accuracy(
    part: str, title: str, names: Sequence[str], draws: int, remark: str, reps: int = 100
) -> None:
    """Report the MSE and the coverage of the three methods on these designs."""
    errors, coverage = [], []
    for name in names:
        records = _records(name, 200, PRIORS, draws, reps)
        for q, term in records.index.droplevel("method").unique():
            by = {method: records.loc[q, term, method] for method in ("qrem", *PRIORS)}
            key = {"design": name, "q": q, "coefficient": term}
            ratios = {f"{m} / qrem": by[m].square.mean() / by["qrem"].square.mean() for m in PRIORS}
            errors.append(key | {method: _mse(each.square) for method, each in by.items()} | ratios)
            shares = {method: each.covered.mean() for method, each in by.items()}
            shares |= {"PT robust": by["PT"].robust.mean(), "PT warned": by["PT"].warned.mean()}
            coverage.append(key | {label: f"{share:.0%}" for label, share in shares.items()})
    report(
        f"study_polya_tree_{part}",
        f"Polya tree: {title}",
        f"{reps} simulated data sets of 200 rows for each design. PT has the diffuse prior and "
        f"PTSS the spike-and-slab. Each fit is one chain of {draws:,} draws, shorter than the "
        f"default. {remark}",
        "100 × mean squared error, with its Monte Carlo error:",
        pd.DataFrame(errors),
        "Coverage of 95% intervals, good to about 2 to 4 points. PT and PTSS have credible "
        "intervals. The last column counts fits that warned of errors far from normal.",
        pd.DataFrame(coverage),
    )


def _default_fit(name: str, rng: np.random.Generator) -> tuple[float, float, bool]:
    data = load_engel().rename(columns={"income": "x", "foodexp": "y"}) if name == "Engel" else None
    data = simulate_design(name, rng) if data is None else data
    fits = ordqr.ptqr("y ~ x", data, [0.1, 0.5, 0.9]).fit(seed=rng, n_jobs=1)
    table = fits.summary_frame()
    return table.ess_bulk.min(), table.r_hat.max(), all(fit.converged for fit in fits)


def convergence(reps: int = 20) -> None:
    """Report how often the default settings converge."""
    rows = []
    for number, name in enumerate(["Engel", *DESIGNS[:4]]):
        ess, r_hat, quiet = np.transpose(simulate(partial(_default_fit, name), reps, number))
        passed = int(((ess > 400) & (r_hat < 1.01)).sum())
        rows.append([name, passed, int(quiet.sum()), ess.min(), f"{r_hat.max():.3f}"])
    columns = ["data", "coefficients converged", "all parameters", "least ESS", "largest R-hat"]
    report(
        "study_polya_tree_convergence",
        "Polya tree: convergence with the default settings",
        f"Of {reps} fits each (Engel: seeds; M1 to M4: simulated data sets), those with R-hat "
        "below 1.01 and ESS above 400. Any other fit warns. The last two columns are the worst "
        "over all the fits, for the coefficients at q = 0.1, 0.5 and 0.9.",
        KEY,
        pd.DataFrame(rows, columns=columns),
    )


def _bootstrap_variance(name: str, n: int, rng: np.random.Generator) -> float:
    model = ordqr.ptqr("y ~ x", simulate_design(name, rng, n))
    return model.fit(draws=100, seed=rng, **SHORT).bootstrap(6, rng, 1).bse["x"] ** 2


def size(reps: int = 40) -> None:
    """Report what becomes of the median's slope with more rows."""
    rows = []
    for name, n in [("M1", 2000), ("M2", 500), ("M2", 2000), ("M4", 1000)]:
        records = _records(name, n, ["PT"], 500, reps).loc[0.5, "slope"]
        ours, theirs = records.loc["PT"], records.loc["qrem"]
        bootstrap = np.mean(simulate(partial(_bootstrap_variance, name, n), 4, n))
        errors = np.sqrt([theirs.square.mean(), ours.square.mean(), bootstrap])
        shares = [f"{ours[key].mean():.0%}" for key in ("covered", "robust", "warned")]
        rows.append([name, f"{n:,}", *errors, *shares])
    columns = ["design", "n", "RMSE, qrem", "RMSE, PT", "bootstrap SE", "credible", "robust"]
    report(
        "study_polya_tree_size",
        "Polya tree: larger samples",
        f"The slope at q = 0.5 over {reps} simulated data sets, each fitted by one chain of 500 "
        "draws. The bootstrap SE, which should match PT's RMSE, is pooled over 4 data sets of 6 "
        "replicates. Then come the coverage of two kinds of 95% interval, and the fits that warned "
        "of errors far from normal.",
        KEY,
        pd.DataFrame(rows, columns=[*columns, "warned"]),
    )


PARTS = {
    "homogeneous": partial(
        accuracy,
        "homogeneous",
        "four shapes of error",
        DESIGNS[:4],
        1000,
        f"{KEY} Liu's "
        "summary has no table: it finds the tree best in M1, and competitive at the median of M3 "
        "and at q = 0.9 of M4.",
    ),
    "heterogeneous": partial(
        accuracy,
        "heterogeneous",
        "a spread that grows with x",
        DESIGNS[4:8],
        1000,
        f"{KEY} An H marks that ε is multiplied by 1 + 0.2x.",
    ),
    "mixture": partial(
        accuracy,
        "mixture",
        "a mixture of two lines",
        DESIGNS[8:],
        300,
        "In Liu's design M5, y = ±(2 + x) + N(0, 1), which is not a location-scale model. Liu "
        "finds a loss at q = 0.9 and a large gain at the median.",
    ),
    "convergence": convergence,
    "size": size,
}


def main() -> None:
    """Run the parts named on the command line, or all."""
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()


if __name__ == "__main__":
    main()
