"""How much selection bias propensity weights on whole subjects remove, in the mixed models."""

from functools import partial

import numpy as np
import pandas as pd

import ordqr
from benchmarks.common import report, simulate

SUBJECTS, ROWS, REPS = 200, 5, 10
EFFECT = 0.5
CHAIN = {"chains": 1, "draws": 600, "n_jobs": 1}
MODELS = {"bqr": ("y", CHAIN), "qrem": ("y", {}), "oqr": ("r", CHAIN)}


def population(rng: np.random.Generator) -> pd.DataFrame:
    """Return every subject under both arms, with the arm that they took and its weight."""
    level, i = rng.normal(size=SUBJECTS), np.repeat(np.arange(SUBJECTS), ROWS)
    x, noise = rng.normal(size=(2, i.size))
    chance = np.where(level > 0, 0.8, 0.2)
    treated = rng.random(SUBJECTS) < chance
    arms = []
    for arm, share in enumerate((1 - chance, chance)):
        y = level[i] + EFFECT * (arm + x) + 0.5 * noise
        # Weights that differ between the arms must not move the coefficient of the arm.
        columns = {"id": 2 * i + arm, "arm": arm, "x": x, "y": y, "w": (3 - 2 * arm) / share[i]}
        arms.append(pd.DataFrame(columns | {"taken": (treated == arm)[i]}))
    data = pd.concat(arms, ignore_index=True)
    return data.assign(r=np.digitize(data.y, [-0.75, 0.25, 1.25]))


def one_study(name: str, q: float, rng: np.random.Generator) -> list[float]:
    """Return the arm's coefficient without and with weights, and then that of x with them."""
    data, (response, options) = population(rng).query("taken"), MODELS[name]
    scale = {"scale": (-0.75, 1.25)} if name == "oqr" else {}
    model = partial(getattr(ordqr, name), f"{response} ~ arm + x + (1 | id)", data, q, **scale)
    plain, weighted = (model(weights=w).fit(seed=rng, **options) for w in (None, "w"))
    # Weighted means are unbiased here. Their error is shared, and taking it out sharpens the study.
    means = [np.average(d.y - EFFECT * d.x, weights=d.w) for _, d in data.groupby("arm")]
    chance = means[1] - means[0] - EFFECT
    covers = np.nan
    if name != "qrem":
        low, high = weighted.conf_int().loc["arm"]
        covers = low < EFFECT < high
    return [
        plain.params["arm"] - chance,
        weighted.params["arm"] - chance,
        weighted.params.x,
        covers,
    ]


def main() -> None:
    """Run the study."""
    rows = []
    for name in MODELS:
        for seed, q in enumerate((0.1, 0.5, 0.75)):
            found = np.array(simulate(partial(one_study, name, q), REPS, seed))
            plain, weighted, slope, covers = found.mean(axis=0)
            row = {"model": name, "q": q, "unweighted": plain, "weighted": weighted}
            row["Monte Carlo error"] = found[:, 1].std(ddof=1) / np.sqrt(REPS)
            row["bias removed, %"] = 100 * (1 - abs((weighted - EFFECT) / (plain - EFFECT)))
            rows.append(row | {"slope of x": slope, "coverage, %": 100 * covers})
    report(
        "study_subject_weights",
        "Weights on subjects",
        f"The mean estimate of a treatment's effect, which is {EFFECT} like the slope of x, over "
        f"{REPS} simulated studies of {SUBJECTS} subjects with {ROWS} rows each. Subjects with a "
        "high level are treated four times as often as the others. The weights are the inverse "
        "propensities, tripled for the untreated. `oqr` sees four categories, with its outer "
        "cutpoints fixed at their true values. The weighted difference in means is a control "
        "variate. The samplers ran one chain of 600 draws, and `qrem` was not bootstrapped."
        " So few studies measure coverage only to about 7 points.",
        pd.DataFrame(rows),
    )


if __name__ == "__main__":
    main()
