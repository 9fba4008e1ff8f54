"""A group's weight acts on the whole group, effects included."""

import warnings

import numpy as np
import pandas as pd
import pytest
from every_model import CASES, study

import ordqr
from ordqr.engines.effects import population

pytestmark = pytest.mark.filterwarnings("ignore::ordqr.ConvergenceWarning")
MIXED = ["mixed_bayes", "mixed_em", "mixed_ordinal"]


def panel(subjects, rng):
    """Return five rows for each subject, whose level drives a treatment that has no effect."""
    level = rng.normal(size=subjects)
    chance = np.where(level > 0, 0.8, 0.2)
    arm, i = 1 * (rng.random(subjects) < chance), np.repeat(np.arange(subjects), 5)
    y = level[i] + 0.5 * rng.normal(size=i.size)
    weights = np.where(arm, 1 / chance, 1 / (1 - chance))
    columns = {"id": i, "arm": arm[i], "w": weights[i], "y": y}
    return pd.DataFrame(columns).assign(r=np.digitize(y, [-0.8, 0, 0.8]))


def fit(name, data, q, method="auto", **keywords):
    case = CASES[name]._replace(options={"seed": 0, "n_jobs": 1})
    options = {} if name == "mixed_em" else {"draws": 1000, "chains": 2, "method": method}
    return case.fit(data, "arm", q, options, **keywords)


@pytest.mark.parametrize("q", [0.15, 0.5])
@pytest.mark.parametrize("name", MIXED)
def test_a_weighted_subject_acts_as_that_many_subjects(name, q):
    data = panel(120, np.random.default_rng(0))
    # Weights that follow the arm as well would expose any change in the effects' distribution.
    data["w"] = np.where(data.w > 2, 3, 1) * (1 + data.arm)
    copies = data.loc[data.index.repeat(data.w)]
    copies = copies.assign(id=10 * copies.id + copies.groupby(level=0).cumcount())
    weighted, expected = fit(name, data, q, weights="w"), fit(name, copies, q)
    unweighted = fit(name, data, q)
    bias = abs(unweighted.params["arm"] - expected.params["arm"])
    assert abs(weighted.params - expected.params).max() < 0.06 * bias
    np.testing.assert_allclose(weighted.cov_re, expected.cov_re, rtol=0.12)
    own = expected.random_effects.loc[10 * weighted.random_effects.index]
    assert np.std(weighted.random_effects.to_numpy() - own.to_numpy()) < 0.08 * own.std().item()
    if name != "mixed_em":
        clusters = {"cov_type": "cluster", "cov_kwds": {"groups": copies.id.to_numpy() // 10}}
        # The ratio of two runs' errors has a Monte Carlo SD of about 8% with 2,000 draws each.
        run = {"draws": 4000, "chains": 2, "seed": 0, "n_jobs": 1}
        clustered = expected.model.fit(**run, **clusters)
        np.testing.assert_allclose(weighted.model.fit(**run).bse, clustered.bse, rtol=0.2)


def test_the_published_gibbs_sampler_takes_the_weights_too():
    data = panel(60, np.random.default_rng(1))
    fast, slow = (
        fit("mixed_bayes", data, 0.5, method, weights="w") for method in ("auto", "gibbs")
    )
    assert (abs(fast.params - slow.params) < 0.3 * fast.bse).all()


def test_roundings_average_to_the_weights_and_keep_the_sample_size():
    rng = np.random.default_rng(2)
    weights = rng.lognormal(size=500)
    weights /= weights.mean()
    copies = population.roundings(weights, rng.normal(size=500))
    assert (copies.sum(axis=1) == 500).all()
    assert np.abs(copies.mean(axis=0) - weights).max() < 1 / len(copies)
    assert np.abs(copies - weights).max() < 1 + 1 / len(copies)


def test_light_subjects_have_effects_but_no_say_and_a_rare_level_is_kept():
    data = panel(60, np.random.default_rng(3))
    data["w"] = np.select([data.id < 10, data.id < 13], [1e-6, 0.2], 1.0)
    data["rare"] = data.id.between(10, 12)
    data.loc[data.id < 10, "y"] += 3
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ordqr.ModelWarning)
        model = ordqr.bqr("y ~ rare + (1 | id)", data, weights="w")
        res = model.fit(seed=0, chains=2, draws=1000, n_jobs=1)
        without = ordqr.bqr("y ~ rare + (1 | id)", data[data.id >= 10]).fit(seed=0, n_jobs=1)
    assert (abs(res.params - without.params) < 0.5 * without.bse).all()
    assert res.random_effects.iloc[:10, 0].mean() > 2
    assert "leaves out 10 of them" in " ".join(res.notes)


@pytest.mark.parametrize("name", [*MIXED, "shared_parameter"])
def test_the_bootstrap_refuses_clusters_that_split_a_subject(name):
    with pytest.raises(ValueError, match="split"):
        CASES[name].fit(study()).bootstrap(5, 0, groups="t")
    with pytest.raises(ValueError, match="split"):
        CASES[name].fit(study(), options={"cov_type": "cluster", "cov_kwds": {"strata": "t"}})
