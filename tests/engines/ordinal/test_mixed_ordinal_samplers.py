from functools import partial

import numpy as np
import pytest
from joint_distribution import (
    LIMIT,
    block_statistics,
    draw_ald,
    draw_block_prior,
    joint_distribution_z,
)

from ordqr.engines.effects import standardised_chain
from ordqr.engines.effects.covariance import covariance_prior
from ordqr.engines.mcmc.priors import coef_prior
from ordqr.engines.numerics.basis import Basis
from ordqr.engines.ordinal import mixed as engine
from ordqr.engines.ordinal.likelihood import CategoryRows
from ordqr.engines.ordinal.mixed_gibbs import AlhamzawiChain
from ordqr.engines.ordinal.mixed_hamiltonian import StandardisedOrdinalChain, rough_growth
from ordqr.priors import InverseGamma, LassoPrior, NormalPrior, SpikeSlabPrior

Q, CEILING, ROWS = 0.3, 8.0, 12
NORMAL = NormalPrior(0.5, 2.0)
SPIKE = SpikeSlabPrior(0.4, 0.3, 2.0, standardize=False)
LASSO = LassoPrior(3.0, 2.0, standardize=False)
COPIES = np.tile([1, 3, 2], ROWS // 3)


def small_posterior(rng, structure, r, re_var, prior, weighted):
    codes = rng.permutation(np.repeat(np.arange(4), [1, 2, 4, 5]))
    X = np.column_stack([np.ones(ROWS), rng.normal(0.5, 1, (ROWS, 2))])
    if weighted:
        # A row of weight k stands for k responses. Each row appears under every category, with
        # the number of its responses that fell there as its weight.
        X, codes = np.tile(X, (4, 1)), np.tile(codes, 4)
    n, basis = len(X), Basis(np.zeros(3), np.eye(3), 1.0, np.array([0.0, 1.0, 1.0]))
    theta_prior = coef_prior(prior, basis, ("a", "b", "c"))
    if prior is not NORMAL:
        theta_prior = theta_prior._replace(precision=np.diag([0.5, 0, 0]))
    rows = CategoryRows(X.T.copy(), np.arange(5) * n // 4, np.ones(n), Q, CEILING)
    cov_prior = covariance_prior(structure, re_var, np.eye(r), 1.5)
    Z = np.asfortranarray(X[:, :r].copy())
    return engine.MixedOrdinalPosterior(rows, Z, codes, 4, theta_prior, cov_prior, np.ones(5))


def draw_theta_and_gaps(rng, prior):
    if prior is SPIKE:
        slopes = rng.normal(0, np.where(rng.random(2) < 0.4, 2.0, 0.3))
    elif prior is LASSO:
        slopes = rng.laplace(0, rng.gamma(3.0, 1 / 2.0) ** -0.5, 2)
    else:
        slopes = rng.normal(0.5, np.sqrt(2), 2)
    gaps = np.diff(np.sort(rng.uniform(0, CEILING, 2)), prepend=0)
    return np.array([rng.normal(0.5 if prior is NORMAL else 0.0, np.sqrt(2)), *slopes, *gaps])


def simulate(rng, rows, block):
    """Draw new categories in place. Without weights, return the rows' latent responses."""
    X, Z, codes, effects = block.X, block.Z, block.codes, block.effects
    theta, edges = block.theta[:3], np.array([-np.inf, 0, *np.cumsum(block.theta[3:]), np.inf])
    eta = theta @ X + (Z * effects[:, codes]).sum(axis=0)
    if eta.size > ROWS:
        owners = np.repeat(np.arange(ROWS), COPIES)
        latent = eta[owners] + draw_ald(rng, Q, np.ones(owners.size))
        cells = ROWS * np.digitize(latent, edges[1:-1]) + owners
        rows.weights[:] = np.bincount(cells, minlength=eta.size)
        return 0.0
    latent = eta + draw_ald(rng, Q, np.ones(ROWS))
    order = np.argsort(latent)
    rows.starts[:] = np.searchsorted(latent[order], edges)
    X[:], Z[:], codes[:] = X[:, order], Z[:, order], codes[order]
    return latent[order]


@pytest.mark.parametrize(
    ("structure", "r", "re_var", "prior"),
    [("full", 1, InverseGamma(2, 3), NORMAL), ("full", 2, None, SPIKE)],
)
def test_gibbs_sweeps_leave_the_joint_distribution_unchanged(structure, r, re_var, prior):
    rng = np.random.default_rng(0)
    posterior = small_posterior(rng, structure, r, re_var, NORMAL, False)
    chain = AlhamzawiChain(posterior, rng)
    theta_prior = small_posterior(rng, structure, r, re_var, prior, False).prior
    block, chain.posterior = chain.block, posterior._replace(prior=theta_prior)

    def draw_prior():
        block.theta[:] = draw_theta_and_gaps(rng, prior)
        chain.edges[2:4] = np.cumsum(block.theta[3:])
        draw_block_prior(rng, block, posterior.cov_prior)

    def step():
        chain.latent[:] = simulate(rng, posterior.rows, block)
        chain.advance(1, 3)

    statistics = partial(block_statistics, block, posterior.cov_prior)
    assert np.abs(joint_distribution_z(draw_prior, step, statistics, 300, 6)).max() < LIMIT


def covariance_coordinates(cov, structure):
    """Return the x and y of `precision_roots`."""
    root, x, y = np.linalg.inv(np.linalg.cholesky(cov)), [], []
    for k, row in enumerate(root):
        t = row[:k] * np.exp(x)
        x.append(0.5 * np.log1p(t @ t) - np.log(row[k]))
        y.extend(np.arcsinh(t))
    return {"full": x + y, "diagonal": x, "isotropic": x[:1]}[structure]


def hamiltonian_drift(structure, r, re_var, weighted, prior=NORMAL, spare_df=0):
    """Return the largest z-score of the default sampler. A `spare_df` spoils Ψ's Jacobian."""
    rng = np.random.default_rng(0)
    posterior = small_posterior(rng, structure, r, re_var, prior, weighted)
    cov_prior = posterior.cov_prior
    spoilt = posterior._replace(cov_prior=cov_prior._replace(df=cov_prior.df + spare_df))
    chain = StandardisedOrdinalChain(spoilt, rng)
    chain.end_warmup()
    block, chain.state.tuning[0] = chain.block, 0.25

    def draw_prior():
        block.theta[:] = draw_theta_and_gaps(rng, prior)
        gaps = block.theta[3:]
        draw_block_prior(rng, block, cov_prior)
        dense = [*block.theta[:3], *np.log(gaps), *covariance_coordinates(block.cov, structure)]
        chain.state.position[: chain.dense] = dense
        chain.standardise()

    def step():
        simulate(rng, posterior.rows, block)
        block.cov[:] = chain.advance(1, 2)["cov"][0]

    statistics = partial(block_statistics, block, cov_prior)
    return np.abs(joint_distribution_z(draw_prior, step, statistics, 500, 4)).max()


HAMILTONIAN_CASES = [
    ("full", 3, None, False),
    ("full", 2, InverseGamma(2, 3), True),
    ("diagonal", 2, None, False),
    ("isotropic", 2, InverseGamma(2, 3), False),
]


@pytest.mark.parametrize("case", HAMILTONIAN_CASES)
def test_hamiltonian_steps_leave_the_joint_distribution_unchanged(case):
    assert hamiltonian_drift(*case) < LIMIT


@pytest.mark.parametrize(("weighted", "prior"), [(False, SPIKE), (True, SPIKE), (True, LASSO)])
def test_so_do_they_under_a_shrinkage_prior(weighted, prior):
    assert hamiltonian_drift("full", 2, None, weighted, prior) < LIMIT


@pytest.mark.parametrize("case", HAMILTONIAN_CASES[:2])
def test_so_do_the_updates_of_single_groups_that_large_data_get(case, monkeypatch):
    monkeypatch.setattr(standardised_chain, "MOST_MOVED", 0)
    assert hamiltonian_drift(*case) < LIMIT


def test_the_joint_test_rejects_a_prior_that_is_one_power_off():
    assert hamiltonian_drift("full", 2, InverseGamma(2, 3), False, spare_df=1) > LIMIT


@pytest.mark.parametrize("case", HAMILTONIAN_CASES)
def test_short_steps_keep_the_energy_as_only_the_true_gradient_would(case):
    rng = np.random.default_rng(0)
    posterior = small_posterior(rng, *case[:3], NORMAL, case[3])
    posterior = posterior._replace(rows=posterior.rows._replace(ceiling=np.inf))
    chain = StandardisedOrdinalChain(posterior, rng)
    chain.state.tuning[:] = 0.02, 0.0
    assert np.mean(np.diff(chain.advance(300, 1)["log_likelihood"]) != 0) > 0.98


def test_the_rough_exponential_is_as_close_as_it_says():
    x = np.concatenate([np.geomspace(1e-12, 100, 500), [np.inf]])
    growth = np.array([rough_growth.py_func(each) for each in x])
    np.testing.assert_allclose(1 / (1 + growth), np.exp(-x), atol=5e-5, rtol=0)
    np.testing.assert_allclose(growth[x < 1], np.expm1(x[x < 1]), rtol=3e-4)


def test_group_scores_lose_the_noise_that_follows_the_effects():
    rng = np.random.default_rng(0)
    t = rng.normal(0, 100, (50, 3, 1))
    truth = rng.normal(size=(3, 2))
    both = np.concatenate([t, truth + t * [2.0, -1.0]], axis=2)
    controls = np.concatenate([np.ones_like(t), t], axis=2)
    moments = np.einsum("dgj,dgk->gjk", controls, both) / 50
    np.testing.assert_allclose(engine.group_scores(moments), truth, atol=1e-9)
