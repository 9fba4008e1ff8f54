"""Bias and coverage of pmqr with learned and with normal errors, in trials that are not normal."""

from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import ordqr
from benchmarks.common import report, simulate
from ordqr._typing import Array
from ordqr.engines.mcmc.chains import RunOptions
from ordqr.results.estimate import Estimate

N, REPS = 500, 39
QUANTILES = (0.1, 0.5, 0.9)
ERRORS = {
    "normal": stats.norm(),
    "t(3)": stats.t(3, scale=3**-0.5),
    "gamma": stats.gamma(2, loc=-(2**0.5), scale=2**-0.5),
}
ASSUMPTIONS = {
    "MAR": ordqr.Sensitivity(),
    "MNAR": ordqr.Sensitivity(shift={"Intercept": 0.5, "arm": 0.5}, log_scale=0.2),
}
# By the number of visits, the log odds of leaving that lose 35% of subjects by the last.
LEAVING = {2: -0.23, 3: -1.1, 4: -1.6}
TERMS = ["Intercept", "arm", "x"]


class Trial(NamedTuple):
    """A design of the study. With `copula`, a visit is not linear in the earlier ones."""

    errors: str
    visits: int
    gaps: float = 0.0
    copula: bool = False

    def draw(self, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Array]]:
        """Return the observed data, and the complete responses less 0.5·x under each assumption."""
        arm, x, shape = np.arange(n) % 2, rng.normal(size=n), (self.visits, n)
        if self.copula:
            normal = 0.6**0.5 * rng.normal(size=n) + 0.4**0.5 * rng.normal(size=shape)
            shocks, carried = ERRORS[self.errors].ppf(stats.norm.cdf(normal)), 0.0
        else:
            shocks, carried = ERRORS[self.errors].rvs(shape, random_state=rng), 0.6
        shocks *= 1 + 0.6 * arm
        mar, mnar, gone = shocks.copy(), shocks.copy(), np.zeros(shape, bool)
        for j in range(1, self.visits):
            chance = expit(LEAVING[self.visits] - arm + 0.6 * mar[j - 1])
            gone[j] = gone[j - 1] | (rng.random(n) < chance)
            mar[j] += carried * mar[j - 1]
            departed = 0.5 + 0.5 * arm + np.exp(0.2) * shocks[j]
            mnar[j] = carried * mnar[j - 1] + np.where(gone[j], departed, shocks[j])
        gone[1:-1] |= ~gone[2:] & (rng.random(shape)[2:] < self.gaps)
        mean = 1 - 0.3 * np.arange(self.visits)[:, None] * arm
        seen = np.where(gone, np.nan, mean + 0.5 * x + mar)
        data = pd.DataFrame({f"y{j + 1}": y for j, y in enumerate(seen)}).assign(arm=arm, x=x)
        return data, {"MAR": mean + mar, "MNAR": mean + mnar}


@cache
def truth(trial: Trial, n: int = 2_000_000) -> Array:
    """Return the last visit's coefficients (assumption, q, term), from n complete subjects."""
    complete = trial.draw(n, np.random.default_rng(0))[1]
    table = np.full((len(ASSUMPTIONS), len(QUANTILES), 3), 0.5)
    for rows, y in zip(table, complete.values(), strict=True):
        rows[:, 0] = np.quantile(y[-1, ::2], QUANTILES)
        rows[:, 1] = np.quantile(y[-1, 1::2], QUANTILES) - rows[:, 0]
    return table


def _last_visit(model: Any, estimate: Estimate) -> Array:
    """Return (term, estimate | lower | upper | warned); a bootstrap's ends are its extremes."""
    coef = estimate.params[-3:]
    if estimate.replicates is None:
        reach = stats.norm.isf(0.025) * np.sqrt(np.diag(np.asarray(estimate.cov))[-3:])
        ends = coef - reach, coef + reach
    else:
        ends = np.nanmin(estimate.replicates[:, -3:], 0), np.nanmax(estimate.replicates[:, -3:], 0)
    warned = any(note.warns for note in model._wrap([estimate], False)._notes())
    return np.column_stack([coef, *ends, [warned] * 3])


def outcome(method: str, trial: Trial, rng: np.random.Generator) -> Array:
    """Fit one trial as a tipping table does; return `_last_visit` for each assumption and q."""
    data, errors = trial.draw(N, rng)[0], "normal" if method == "normal" else "learned"
    X = np.column_stack([np.ones(N), data.arm, data.x])
    model = ordqr.PatternMixtureQuantReg(
        data.filter(like="y"), pd.DataFrame(X, columns=TERMS), exog_dropout=X[:, :2], errors=errors
    )
    extra = {"reps": 2 if method == "warp" else REPS, "imputations": 20}
    options = RunOptions(seed=int(rng.integers(2**63)), n_jobs=1, progress=False, extra=extra)
    models = [model._assuming(each) for each in ASSUMPTIONS.values()]
    rows = [_last_visit(model, each) for each in model._estimate_under(models, QUANTILES, options)]
    return np.reshape(rows, (len(models), len(QUANTILES), 3, 4))


def measures(method: str, trial: Trial, trials: int) -> dict[str, Array]:
    """Simulate "normal", "learned" or "warp"; return each measure as (assumption, q, term)."""
    seed = 10 * trial.visits + list(ERRORS).index(trial.errors)
    coef, low, high, warned = np.moveaxis(
        simulate(partial(outcome, method, trial), trials, seed), -1, 0
    )
    if method == "warp":
        pooled = np.concatenate([low - coef, high - coef])
        low, high = coef + np.quantile(pooled, [0.025, 0.975], axis=0)[:, None]
    true, sd = truth(trial), coef.std(axis=0, ddof=1)
    bias, cover = coef.mean(axis=0) - true, 100 * ((low <= true) & (true <= high)).mean(axis=0)
    return {
        "bias": bias,
        "sd": sd,
        "ratio": bias / sd,
        "cover": cover,
        "warned": 100 * warned.mean(0),
    }


def cells(found: dict[str, Array], at: tuple[int, int], prefix: str = "") -> dict[str, str]:
    """Lay out one assumption and quantile."""
    return {
        f"{prefix}treatment bias (SE)": f"{found['bias'][at][1]:.3f} ({found['sd'][at][1]:.3f})",
        f"{prefix}bias / SE": " / ".join(f"{each:.2f}" for each in found["ratio"][at]),
        f"{prefix}coverage %": " / ".join(f"{each:.1f}" for each in found["cover"][at]),
        f"{prefix}warned %": f"{found['warned'][at][0]:.0f}",
    }


def main(trials: int = 300, normal_trials: int = 20, further_trials: int = 100) -> None:
    """Run the study and write its tables."""
    rows: dict[str, list] = {name: [] for name in ASSUMPTIONS}
    everything = []
    for visits, errors in product((2, 4), ERRORS):
        trial = Trial(errors, visits)
        ours, theirs = measures("warp", trial, trials), measures("normal", trial, normal_trials)
        everything.append([ours["ratio"], ours["cover"], theirs["cover"], theirs["warned"]])
        for (a, name), (k, q) in product(enumerate(ASSUMPTIONS), enumerate(QUANTILES)):
            setting = {"visits": visits, "errors": errors, "q": q}
            rows[name].append(setting | cells(ours, (a, k)) | cells(theirs, (a, k), "normal: "))
    ratio, cover, normal_cover, warned = np.swapaxes(everything, 0, 1)
    further = []
    designs = {"gaps": Trial("gamma", 4, gaps=0.15), "copula": Trial("gamma", 2, copula=True)}
    for name, trial in designs.items():
        found = measures("warp", trial, further_trials)
        further += [
            {"design": name, "q": q} | cells(found, (0, k)) for k, q in enumerate(QUANTILES)
        ]
    checked = []
    for trial, count in ((Trial("normal", 2), 200), (Trial("gamma", 4), 80)):
        row = {"visits": trial.visits, "errors": trial.errors, "trials": count}
        own = measures("learned", trial, count)["cover"]
        row |= {f"q = {q}": own[:, k].mean() for k, q in enumerate(QUANTILES)}
        checked.append(row | {"least": own.min(), "greatest": own.max()})
    report(
        "study_learned_dropout",
        "Pattern mixture with learned errors: bias and coverage",
        f"Simulated trials of {N} subjects in two arms, with a normal covariate. A visit's error "
        "is 0.6 times the one before plus a shock of SD 1, or 1.6 under treatment; the gamma has "
        "shape 2. By the last visit 35% have left, with log odds that rise by 0.6 for a unit of "
        "the last error and are 1 lower under treatment. The truth comes from two million complete "
        "subjects. Figures are for the last visit, and triples for the intercept / treatment / the "
        "covariate. SE is the SD of the estimates over trials.",
        f"Learned errors have {trials} trials a row. A full bootstrap of each is costly, so "
        "their coverage is by the warp-speed method (Giacomini, Politis and White, 2013): two "
        "replicates of each trial, whose departures from its estimate are pooled into one "
        "percentile interval. That ignores how intervals vary between trials, which the last "
        f"table checks. The Monte Carlo error is {trials**-0.5:.2f} for bias / SE, and about "
        f"{100 * (1.5 * 0.95 * 0.05 / trials) ** 0.5:.1f} points for coverage, the pooled "
        'percentiles included. The normal model, with `dropout="~ arm"`, is fitted to the first '
        f"{normal_trials} trials, so its percentages have errors of up to "
        f"{50 * normal_trials**-0.5:.0f} points.",
        f"Over all {ratio.size} coefficients below, learned errors have a bias of at most "
        f"{np.abs(ratio).max():.2f} SE and cover {cover.min():.1f}–{cover.max():.1f}% (mean "
        f"{cover.mean():.1f}%). Of them, {(cover < 91).sum()} are below 91% and "
        f"{(cover.round(1) > 98).sum()} above 98%. Among the rows in which the normal model "
        "covers a "
        "coefficient under 50% of the time, the least share of fits that warn is "
        f"{warned[normal_cover < 50].min():.0f}%.",
        "**Dropout at random.**",
        pd.DataFrame(rows["MAR"]),
        "**Dropout not at random.** The observed data are the same. Each missed visit has a shift "
        "of 0.5, or 1 under treatment, and a log_scale of 0.2; both models are given those values.",
        pd.DataFrame(rows["MNAR"]),
        f"**Harder designs** ({further_trials} trials a row; gamma errors; at random). "
        "Under “gaps”, "
        "with four visits, 15% of those who attend the next visit miss a middle one, although it "
        "may decide their leaving. Under “copula”, with two, the errors are joined by a normal "
        "copula with correlation 0.6, so the linear imputation model is wrong.",
        pd.DataFrame(further),
        "**A bootstrap of each trial.** Each interval runs from the least to the greatest of "
        f"{REPS} replicates, which are unbiased for the 2.5% and 97.5% levels. The table has the "
        "coverage in %, averaged over the three coefficients and both assumptions, and the "
        "extremes of all 18. A single coverage has a Monte Carlo error of 1.5 points with 200 "
        "trials, and 2.4 with 80.",
        pd.DataFrame(checked),
    )


if __name__ == "__main__":
    main()
