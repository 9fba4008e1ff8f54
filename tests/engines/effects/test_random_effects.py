import numpy as np
import pytest
from scipy import stats

from ordqr.engines.effects import block as block_of
from ordqr.engines.effects.covariance import covariance_prior, log_covariance_prior
from ordqr.engines.mcmc.adaptation import autocorrelation_time
from ordqr.priors import InverseGamma


def test_centres_and_scores_match_dense_algebra():
    rng = np.random.default_rng(0)
    X, Z, codes = rng.normal(size=(30, 2)), rng.normal(size=(30, 3)), rng.permutation(30) % 5
    response, precision = rng.normal(size=30), rng.uniform(0.2, 5, 30)
    block = block_of.new_block(X, Z, codes)
    block.theta[:], block.cov[:] = [0.3, -1], np.cov(rng.normal(size=(3, 6)))
    block_of.collect(block, response, precision)
    block_of.factorise(block)
    block_of.find_centre(block)
    scores = np.zeros((2, 5))
    block_of.add_scores(block, response, precision, scores)
    for g in range(5):
        rows = codes == g
        marginal = Z[rows] @ block.cov @ Z[rows].T + np.diag(1 / precision[rows])
        solved = np.linalg.solve(marginal, (response - X @ block.theta)[rows])
        np.testing.assert_allclose(block.centre[:, g], block.cov @ Z[rows].T @ solved)
        np.testing.assert_allclose(scores[:, g], X[rows].T @ solved)


def half_t_variance(v):
    return stats.t.logpdf(np.sqrt(v), 3, scale=0.7) - 0.5 * np.log(v)


@pytest.mark.parametrize(
    ("structure", "re_var", "density"),
    [
        ("full", InverseGamma(2, 3), lambda c: stats.invwishart.logpdf(c, 5, 6 * np.eye(2))),
        ("diagonal", None, lambda c: half_t_variance(np.diag(c)).sum()),
        ("isotropic", None, lambda c: half_t_variance(c[0, 0])),
        ("isotropic", InverseGamma(2, 3), lambda c: stats.invgamma.logpdf(c[0, 0], 2, scale=3)),
    ],
)
def test_the_log_prior_matches_scipy(structure, re_var, density):
    prior = covariance_prior(structure, re_var, np.eye(2), 0.7)
    shape = {"full": [[2, 0.5], [0.5, 1]], "diagonal": np.diag([2, 1]), "isotropic": np.eye(2)}
    a, b = np.eye(2), 0.3 * np.array(shape[structure])
    change = log_covariance_prior(prior, b) - log_covariance_prior(prior, a)
    assert change == pytest.approx(density(b) - density(a))


def test_the_longest_autocorrelation_is_that_of_the_slowest_column():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=40_009)
    # A moving average of ten has an autocorrelation time of ten.
    window = np.column_stack([noise[9:], np.convolve(noise, np.ones(10), "valid"), np.ones(40_000)])
    assert autocorrelation_time(window) == pytest.approx(10, rel=0.15)
