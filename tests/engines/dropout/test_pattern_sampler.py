from functools import partial

import numpy as np
import pytest
from scipy import stats

from benchmarks.pattern_reference import covariates, example
from ordqr.engines.dropout.pattern_mixture import Assumptions, PatternMixture
from ordqr.engines.dropout.pattern_sampler import PatternChain
from ordqr.engines.mcmc.chains import RunOptions, run_chains
from ordqr.inference.convergence import diagnose


def sample(problem):
    start = partial(PatternChain, problem, problem.maximise())
    return run_chains(start, RunOptions(seed=3, n_jobs=1)).draws


def mcse(draws):
    return diagnose(np.ascontiguousarray(np.moveaxis(draws, 2, 0)))["mcse"]


def test_without_dropout_the_first_visit_has_the_normal_models_exact_posterior():
    rng, n = np.random.default_rng(0), 30
    X = covariates(n, rng)
    y = X[:, 1:2] + rng.standard_normal((n, 2)).cumsum(axis=1)
    problem = PatternMixture(
        y, X, X[:, :1], 0.8, Assumptions(np.zeros(10), np.zeros((10, 0)), False)
    )
    coef = problem.coefficients(sample(problem)["theta"])[..., :3]
    beta, (rss,), *_ = np.linalg.lstsq(X, y[:, 0], rcond=None)
    variance = stats.invgamma((n - 3) / 2, scale=rss / 2)
    sd_mean, z = variance.expect(np.sqrt), stats.norm.ppf(0.8)
    mean = beta + np.array([z * sd_mean, 0, 0])
    spread = variance.mean() * np.diag(np.linalg.inv(X.T @ X))
    spread[0] += z**2 * (variance.mean() - sd_mean**2)
    moments = np.concatenate([coef - mean, (coef - mean) ** 2 - spread], axis=2)
    assert (np.abs(moments.mean(axis=(0, 1))) < 4 * mcse(moments)).all()


@pytest.mark.parametrize("anchored", [False, True])
def test_uncertain_sensitivity_matches_importance_sampling(anchored):
    rng = np.random.default_rng(1)
    X = covariates(150, rng)[:, :2]
    truth = example(2, 0.5)
    y = truth.simulate(np.column_stack([X, np.zeros(150)]), rng).to_numpy()[:, :2]
    mean, loadings = np.zeros(8), np.zeros((8, 2))
    mean[2], loadings[2, 0], loadings[7, 1] = 0.5, 0.4, 0.3
    problem = PatternMixture(y, X, X[:, :1], 0.5, Assumptions(mean, loadings, anchored))
    draws = sample(problem)
    chain = np.concatenate([draws["theta"], draws["u"]], axis=2)
    size, flat = draws["theta"].shape[2], chain.reshape(-1, chain.shape[2])

    # Any proposal gives the right limit, so taking its shape from the chain assumes nothing.
    proposal = stats.multivariate_t(flat.mean(axis=0), 1.2 * np.cov(flat.T), df=8, seed=0)
    points = proposal.rvs(12_000)
    target = [
        problem.given(x[size:]).objective(x[:size])[0] - x[size:] @ x[size:] / 2 for x in points
    ]
    weights = np.exp(np.array(target) - proposal.logpdf(points) - max(target))
    weights /= weights.sum()
    for power in (1, 2):
        ours, theirs = (chain - proposal.loc) ** power, (points - proposal.loc) ** power
        expected = weights @ theirs
        error = np.hypot(mcse(ours), np.sqrt(weights**2 @ (theirs - expected) ** 2))
        assert (np.abs(ours.mean(axis=(0, 1)) - expected) < 4 * error).all()
