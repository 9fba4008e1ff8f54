from functools import partial

import numpy as np
import pytest
from scipy import special, stats

from ordqr.engines.mcmc.chains import RunOptions, run_chains
from ordqr.engines.mcmc.independence import (
    IndependenceChain,
    StudentT,
    fit_proposal,
    holding_efficiency,
)
from ordqr.inference.convergence import diagnose


def log_gamma_density(points):
    """The logarithms of independent Gamma(2) variables, which are skewed."""
    return (2 * points - np.exp(np.minimum(points, 50))).sum(axis=1)


def test_the_proposal_density_is_scipys():
    factor = np.array([[2.0, 0.0], [-1.0, 0.5]])
    proposal = StudentT(np.array([1.0, -3.0]), factor, 5.0)
    points, values = proposal.draw(np.random.default_rng(0), 50)
    expected = stats.multivariate_t(proposal.centre, factor @ factor.T, df=5).logpdf(points)
    np.testing.assert_allclose(values, expected)
    np.testing.assert_allclose(proposal.log_density(points), expected)


@pytest.mark.parametrize("thin", [1, 3])
def test_chains_find_a_skewed_target_from_a_poor_guess(thin):
    run = RunOptions(n_jobs=1, thin=thin)
    pilot = fit_proposal(run.rng(), log_gamma_density, np.full(3, 1.2), 0.3 * np.eye(3))
    assert pilot.efficiency > 0.5
    draws = run_chains(partial(IndependenceChain, log_gamma_density, pilot, 1e-3), run).draws
    x = np.moveaxis(draws["position"], 2, 0)
    np.testing.assert_allclose(log_gamma_density(draws["position"][0]), draws["log_density"][0])
    centred = x - special.digamma(2)
    for values, truth in ((centred, 0.0), (centred**2, special.polygamma(1, 2))):
        assert (np.abs(values.mean(axis=(1, 2)) - truth) < 4 * diagnose(values)["mcse"]).all()


def test_holding_efficiency_falls_with_one_long_stay():
    values = np.arange(1000.0).reshape(2, 500)
    assert holding_efficiency(values) == 1
    values[0, :100] = -1
    assert holding_efficiency(values) == pytest.approx(1000 / (900 + 100**2))
