"""The pattern-mixture likelihood against finite differences and a plain NumPy version of it."""

import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.pattern_reference import Reference, covariates, example
from ordqr.engines.dropout.pattern_fitted import FittedMixture
from ordqr.engines.dropout.pattern_likelihood import pattern_probabilities
from ordqr.engines.dropout.pattern_mixture import Assumptions, PatternMixture

DEPARTURES = {
    "mar": {},
    "mnar": {"shift": np.array([0.7, 0.1, -0.4]), "slope": 0.15, "log_scale": 0.3},
    "anchored": {"mean_change": 0.8, "slope": -0.1, "log_scale": 0.2},
}


def problem_for(visits, q, departure, n=200, dropout_columns=1):
    rng = np.random.default_rng(visits)
    X, truth = covariates(n, rng), example(visits, q, **departure)
    y = truth.simulate(X, rng).to_numpy()[:, :visits]
    table = np.zeros((visits, 5))
    table[1:, :3] = truth.shift if truth.mean_change is None else [truth.mean_change, 0, 0]
    table[1:, 3:] = truth.slope, truth.log_scale
    mean = np.concatenate([table[:, :3].ravel(), table[:, 3], table[:, 4]])
    assumptions = Assumptions(mean, np.zeros((mean.size, 0)), truth.mean_change is not None)
    return PatternMixture(y, X, X[:, :dropout_columns], q, assumptions), y, X


def as_reference(problem, theta, departure):
    parts = problem.parts(problem.expand @ theta)
    return Reference(
        problem.panel.q,
        problem.coefficients(theta).reshape(-1, 3),
        problem.unit * parts.effects @ problem.transform.T,
        problem.unit * np.exp(parts.log_first_sd),
        parts.lags,
        problem.unit * np.exp(parts.log_sd),
        pattern_probabilities(problem.panel.W, parts.logits)[np.argsort(problem.order)],
        **departure,
    )


def near_the_top(problem):
    top = problem.maximise()
    noise = np.random.default_rng(0).standard_normal(top.point.size)
    return top.point + 0.5 * np.linalg.cholesky(top.cov) @ noise


@pytest.mark.parametrize("dropout_columns", [1, 3])
@pytest.mark.parametrize("kind", DEPARTURES)
@pytest.mark.parametrize(("visits", "q"), [(2, 0.3), (4, 0.65)])
def test_value_and_gradients(visits, q, kind, dropout_columns):
    problem, y, X = problem_for(visits, q, DEPARTURES[kind], dropout_columns=dropout_columns)
    theta = near_the_top(problem)
    expected = as_reference(problem, theta, DEPARTURES[kind]).log_likelihood(y, X)
    assert problem.log_likelihood(theta) == pytest.approx(expected, abs=1e-7)
    assert FittedMixture(problem, theta).log_likelihoods().sum() == pytest.approx(
        expected, abs=1e-7
    )

    moves = 1e-5 * np.eye(theta.size)
    total = [problem.objective(theta + h)[0] - problem.objective(theta - h)[0] for h in moves]
    np.testing.assert_allclose(problem.objective(theta)[1], np.divide(total, 2e-5), atol=1e-5)
    each = [
        FittedMixture(problem, theta + h).log_likelihoods()
        - FittedMixture(problem, theta - h).log_likelihoods()
        for h in moves
    ]
    np.testing.assert_allclose(problem.scores(theta), np.transpose(each) / 2e-5, atol=1e-5)


def test_no_other_start_finds_a_higher_maximum():
    problem, _, _ = problem_for(4, 0.9, DEPARTURES["mnar"], n=120)
    top, rng = problem.maximise(), np.random.default_rng(0)

    def loss(theta):
        value, gradient = problem.objective(theta)
        return -value, -gradient

    for _ in range(3):
        other = minimize(loss, rng.normal(0, 0.3, top.point.size), jac=True, method="BFGS")
        assert -other.fun == pytest.approx(top.value, abs=1e-6)
    np.testing.assert_allclose(problem.maximise(curvature=False).point, top.point, atol=1e-5)


def test_effects_sum_to_zero_and_small_patterns_borrow():
    problem, _, _ = problem_for(4, 0.5, {}, n=70)
    assert 0 < problem.large.sum() < 4
    parts = problem.parts(problem.expand @ problem.maximise().point)
    np.testing.assert_allclose(parts.effects.sum(axis=0), 0, atol=1e-12)
    assert not parts.effects[~problem.large, 1:].any()
    assert parts.effects[~problem.large, 0].all()
    pooled = np.average(parts.log_first_sd[problem.large], weights=problem.counts[problem.large])
    np.testing.assert_allclose(parts.log_first_sd[~problem.large], pooled)
