"""What a fit did not store is drawn given what it did, whatever the samplers have become."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from every_model import BAYESIAN, CASES, study

import ordqr
from ordqr.inference.convergence import diagnose

SAVED = Path(__file__).parent / "saved" / "v1"
pytestmark = pytest.mark.filterwarnings(
    "ignore::ordqr.ModelWarning",
    "ignore::ordqr.ConvergenceWarning",
    "ignore:::arviz",
    "ignore:\\s*ArviZ is undergoing",
)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("mixed_bayes", {"re_formula": "t"}),
        ("mixed_bayes", {"freq_weights": "w"}),
        ("mixed_ordinal", {}),
        ("shared_parameter", {}),
    ],
)
def test_redrawn_effects_have_the_joint_distribution_of_kept_ones(name, keywords):
    options = {"draws": 1500, "warmup": 300, "keep_effects": True}
    kept = CASES[name].fit(study(), options=options, **keywords)
    draws = {key: value for key, value in kept._estimate.draws.items() if key != "_effects"}
    lean = type(kept)(kept.model, replace(kept._estimate, draws=draws))

    def features(res):
        effects = res.random_effect_draws()
        centred = effects - kept.random_effects.to_numpy()
        level = kept.draws["coef"][..., :1] - kept.params.iloc[0]
        size = np.mean((effects / kept.draws["re_sd"][:, :, None]) ** 2, axis=2)
        flat = centred.reshape(2, 1500, -1)
        return np.dstack([flat, np.abs(flat), level * centred.mean(axis=2), size])

    gaps = np.moveaxis(features(kept) - features(lean), 2, 0)
    # At most 204 scores: a right answer passes 4.5 once in 700 tries.
    assert np.abs(gaps.mean(axis=(1, 2)) / diagnose(gaps)["mcse"]).max() < 4.5


@pytest.mark.parametrize("name", [n for n in BAYESIAN if (SAVED / f"{n}.ordqr").exists()])
def test_files_of_format_1_need_no_sampler(name, monkeypatch):
    res = ordqr.load(SAVED / f"{name}.ordqr")
    monkeypatch.delattr("ordqr.engines.mcmc.chains._run_chain")
    pointwise = res.to_arviz().log_likelihood["y"].to_numpy()
    assert pointwise.shape == (2, 30, res.nobs) and np.isfinite(pointwise).all()
    if res.model.design.random:
        means = res.random_effect_draws().mean(axis=(0, 1))
        assert np.corrcoef(means[:, 0], res.random_effects.iloc[:, 0])[0, 1] > 0.9


def test_polya_quantiles_stay_with_the_stored_ones_when_the_generator_changes():
    saved = ordqr.load(SAVED / "polya_tree.ordqr")
    options = replace(saved._estimate.options, seed=12345)
    res = type(saved)(saved.model, replace(saved._estimate, options=options))
    later = res.at([0.39, 0.4, 0.41, 0.9])
    np.testing.assert_allclose(later[0.4].draws["coef"], saved.draws["coef"], atol=1e-9)
    lines = np.array([fit.draws["coef"] @ res.model.exog.T for fit in later])
    assert (np.diff(lines, axis=0) >= -1e-9).all()
    before = saved.at(0.9)
    assert (np.abs(later[0.9].params - before.params) < 4 * before.bse / np.sqrt(30)).all()
