"""Coverage with learned errors beside the Laplace models, on simulated data.

``python -m benchmarks.studies.learned_errors [part [data sets]]``; the parts are ordinal, mixed,
mixed_ordinal and censored.
"""

import io
import sys
import tempfile
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import ordqr
from benchmarks.common import has_r_package, report, run_r, simulate
from benchmarks.learned_designs import CHANGE, EFFECT_SD, ERRORS, QUANTILES, Setting
from ordqr.engines.mcmc.chains import RunOptions

RUN = {"chains": 1, "draws": 300, "warmup": 290, "n_jobs": 1, "progress": False}
SHAPES = {
    "ordinal": [{"rows": n, "categories": c} for c in (3, 5) for n in (300, 1500)],
    "mixed": [{"rows": 4 * g, "groups": g} for g in (60, 200)],
    "mixed_ordinal": [{"rows": 4 * g, "groups": g, "categories": 5} for g in (60, 200)],
    "censored": [{"rows": 500, "censored": True}],
}
TITLES = {
    "ordinal": "ordered categories",
    "mixed": "a continuous response in groups of four",
    "mixed_ordinal": "five categories in groups of four",
    "censored": "30% censoring",
}
# The Laplace models with random effects need a run for each quantile, so they get fewer data sets.
MIXED_LAPLACE_SETS, LAPLACE_SETS, CRQ_SETS = 8, 25, 25
CRQ = """
suppressMessages(library(quantreg)); suppressMessages(library(survival)); set.seed(1)
for (d in split(read.csv("{path}"), ~set)) {{
  fit <- crq(Surv(y, event) ~ x + arm, data = d, method = "Portnoy")
  for (q in c(0.1, 0.5, 0.9)) {{
    s <- try(summary(fit, taus = c(q, q), R = 50)[[1]]$coefficients[2:3, 1:3], silent = TRUE)
    cat(if (is.matrix(s)) s else rep(NA, 6), "\\n")
  }}
}}
"""


def scores(setting: Setting, res: ordqr.QuantileProcessResults) -> np.ndarray:
    """Return the slopes' errors, coverage and widths, as (measure, quantile, slope)."""
    truth = np.array([setting.truth(q) for q in QUANTILES])
    low, high = np.array([fit.conf_int().to_numpy()[1:] for fit in res]).transpose(2, 0, 1)
    return np.array(
        [res.params.to_numpy()[1:].T - truth, (low < truth) & (truth < high), high - low]
    )


def learned(setting: Setting, rng: np.random.Generator) -> tuple[np.ndarray, float, float]:
    """Return the scores, the p-value of equal slopes, and the effects' SD over the true one."""
    status = "event" if setting.censored else None
    model = ordqr.bqr(
        setting.formula, setting.simulate(rng), QUANTILES, errors="learned", status=status
    )
    # This is `fit` without its convergence check, which would double the study's time.
    options = RunOptions(seed=int(rng.integers(2**32)), **RUN)
    res = model._wrap(model._estimate_all(QUANTILES, options), True)
    sd = res[0.5].draws["re_sd"].mean() * setting.span / EFFECT_SD if setting.groups else np.nan
    return scores(setting, res), float(res.test_equal_slopes().pvalue), sd


def laplace(
    setting: Setting, rng: np.random.Generator, error: object = None
) -> tuple[np.ndarray, list]:
    """Return the scores, and whether each quantile's fit warned of its error."""
    options = RUN | {"warmup": 100} if setting.groups else {"chains": 1, "draws": 1000, "n_jobs": 1}
    res = ordqr.bqr(setting.formula, setting.simulate(rng, error), QUANTILES).fit(
        seed=rng, **options
    )
    return scores(setting, res), [
        any("clearly better" in note for note in fit.notes) for fit in res
    ]


def crq(setting: Setting, sets: int, seed: int) -> np.ndarray:
    """Return the scores of quantreg's crq on the same data sets, NaN where it gave no answer."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        frames = simulate(setting.simulate, sets, seed)
        pd.concat(frames, keys=range(sets), names=["set"]).to_csv(file.name)
        rows = np.genfromtxt(io.StringIO(run_r(CRQ.format(path=file.name)))).reshape(sets, 3, 3, 2)
    (value, low, high), truth = (
        rows.transpose(2, 0, 1, 3),
        np.array([setting.truth(q) for q in QUANTILES]),
    )
    covers = np.where(np.isnan(low + high), np.nan, (low < truth) & (truth < high))
    return np.stack([value - truth, covers, high - low], axis=1)


def cells(setting: Setting, sets: int, seed: int) -> list[dict]:
    """Return a row for each quantile. Each setting has its own `seed`, so their errors average."""
    found, p_values, sds = map(
        np.array, zip(*simulate(partial(learned, setting), sets, seed), strict=True)
    )
    peer, other, warned = "Laplace", np.full((1, *found.shape[1:]), np.nan), np.zeros((1, 3))
    if not setting.censored:
        count = MIXED_LAPLACE_SETS if setting.groups else LAPLACE_SETS
        other, warned = map(
            np.array, zip(*simulate(partial(laplace, setting), count, seed), strict=True)
        )
    elif has_r_package("quantreg"):
        peer, other = "crq", crq(setting, CRQ_SETS, seed)
    rows = []
    for k, q in enumerate(QUANTILES):
        row = {"error": setting.error, "spread": "changing" if setting.change else "constant"}
        row |= {"groups": setting.groups} if setting.groups else {"n": setting.rows}
        row |= (
            {"categories": setting.categories} if setting.categories and not setting.groups else {}
        )
        row |= {
            "q": q,
            "bias": round(found[:, 0, k, 0].mean(), 3),
            "covers": 100 * found[:, 1, k].mean(),
        }
        row["width"] = np.median(found[:, 2, k, 0])
        answered = other[~np.isnan(other[:, 1, k]).any(axis=1), :, k]
        row[f"{peer} bias"] = round(answered[:, 0, 0].mean(), 3) if len(answered) else np.nan
        row[f"{peer} covers"] = 100 * answered[:, 1].mean() if len(answered) else np.nan
        if setting.censored:
            row |= {"crq width": np.median(answered[:, 2, 0]) if len(answered) else np.nan}
            row["crq answers"] = 100.0 * len(answered) / len(other)
        elif setting.groups:
            row["SD ratio"] = sds.mean()
        else:
            row["Laplace covers x"], row["warns"] = (
                100 * other[:, 1, k, 0].mean(),
                100 * warned[:, k].mean(),
            )
        row["rejects"] = np.nan if setting.change or k else 100 * np.mean(p_values < 0.05)
        rows.append(row)
    print(pd.DataFrame(rows).round(3).to_string(header=False), flush=True)
    return rows


def false_alarms(sets: int) -> pd.DataFrame:
    """Return how often the ordinal fit's check warns when its error is right."""
    rows = []
    for shape, (k, q) in product(SHAPES["ordinal"], enumerate(QUANTILES)):
        kappa = (q / (1 - q)) ** 0.5
        error = stats.laplace_asymmetric(kappa, scale=(kappa**2 + kappa**-2) ** -0.5)
        task = partial(_warns, Setting("normal", 0.0, **shape), error, k)
        rows.append({"n": shape["rows"], "categories": shape["categories"], "q": q})
        rows[-1]["warns"] = 100 * np.mean(simulate(task, sets, len(rows)))
    return pd.DataFrame(rows)


def _warns(setting: Setting, error: object, k: int, rng: np.random.Generator) -> bool:
    model = ordqr.oqr(setting.formula, setting.simulate(rng, error), QUANTILES[k])
    return any("clearly better" in note for note in model.fit(seed=rng, chains=1, draws=1000).notes)


def pooled(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Return the mean of each measure over the settings that share the columns `by`."""
    measures = list(table.columns[table.columns.get_loc("q") + 1 :])
    return table.groupby([*by, "q"], sort=False)[measures].mean().round(3).reset_index()


def main(part: str, sets: int) -> None:
    settings = [Setting(e, c, **s) for s, e, c in product(SHAPES[part], ERRORS, (0.0, CHANGE))]
    table = pd.DataFrame([row for k, each in enumerate(settings) for row in cells(each, sets, k)])
    by_error, count = pooled(table, ["error", "spread"]), sets * len(SHAPES[part])
    text = (
        f"Simulated: y* = x/2 + arm/2 + (1 + {CHANGE}·x or 1)·error, plus a N(0, 1) effect where "
        f"there are groups. Each row has {count} data sets, and each fit one chain of "
        f"{RUN['draws']} draws. `covers` is the percentage of default 95% intervals that cover, "
        "over both slopes; its Monte Carlo error is about "
        f"{100 * (0.0475 / (2 * count)) ** 0.5:.1f}"
        ". `bias` and the median `width` are those of x. `rejects` is the percentage of data sets "
        "in which `test_equal_slopes` rejects its true null at 5%."
    )
    covers = by_error.covers
    summary = (
        f"Over these {len(covers)} rows, coverage is {covers.min():.1f}–{covers.max():.1f}%, with "
        f"a mean of {covers.mean():.1f}%; {(covers < 90).sum()} are below 90% and "
        f"{(covers > 99).sum()} above 99%."
    )
    if len(SHAPES[part]) > 1:
        each, chance = table.covers, stats.binom(2 * sets, covers.mean() / 100)
        summary += (
            f" Taking each size apart gives {len(each)} cells of {sets} data sets, which cover "
            f"{each.min():.0f}–{each.max():.0f}%; {(each < 90).sum()} are below 90% and "
            f"{(each > 99).sum()} above 99%. If every cell had the mean coverage, chance would put "
            f"about {len(each) * chance.sf(0.99 * 2 * sets):.0f} above 99%."
        )
    more = {
        "ordinal": "`warns` is how often the Laplace fit says that another error fits better. That "
        f"model has {LAPLACE_SETS * len(SHAPES[part])} data sets.",
        "censored": f"crq is quantreg's, by Portnoy's method with 50 resamples, on {CRQ_SETS} "
        "sets.",
    }.get(
        part,
        "`SD ratio` is the effects' mean SD over the truth. The Laplace model has "
        f"{MIXED_LAPLACE_SETS * len(SHAPES[part])} data sets.",
    )
    parts: list = [f"{text} {more}", summary, by_error]
    if sizes := list(table.columns[2 : table.columns.get_loc("q")]) * (len(SHAPES[part]) > 1):
        parts += ["The same fits, by the size of the data:", pooled(table, sizes)]
    if part == "ordinal":
        wrong = table[table["Laplace covers"] < 50].warns
        parts += [
            f"In the {len(wrong)} cells where the Laplace intervals cover under 50%, that fit "
            "warns "
            f"{wrong.mean():.0f}% of the time, and {wrong.min():.0f}% in the worst cell. This is "
            "how "
            f"often it warns when the error is its own, in {2 * LAPLACE_SETS} sets:"
        ]
        parts += [false_alarms(2 * LAPLACE_SETS)]
    report(f"study_learned_{part}", f"Learned errors: {TITLES[part]}", *parts)


if __name__ == "__main__":
    for name in sys.argv[1:2] or SHAPES:
        main(name, int(sys.argv[2]) if len(sys.argv) > 2 else 100)
