"""The tree's formulas against their definitions, and the sampler against importance sampling."""

import itertools
from functools import partial

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import betaln, ndtr, ndtri

from ordqr.engines.mcmc.chains import RunOptions, run_chains
from ordqr.engines.mcmc.priors import coef_prior
from ordqr.engines.numerics.basis import Basis
from ordqr.engines.polya import tree as polya_tree
from ordqr.engines.polya.sampler import PolyaChain, Posterior
from ordqr.inference.convergence import diagnose
from ordqr.priors import SpikeSlabPrior


def regression(n, seed=0):
    rng = np.random.default_rng(seed)
    w = rng.uniform(-1, 1, (n, 1))
    w = (w - w.mean()) / w.std()
    return (1 + 0.2 * w[:, 0]) * (rng.gamma(2, 0.7, n) - 1.2), np.c_[np.ones(n), w], w


def marginal(rows, theta, c):
    depth, n = polya_tree.tree_depth(rows), rows.columns.shape[1]
    counts, table = np.empty(2 << depth, np.int32), np.zeros((depth + 1, polya_tree.TABULATED))
    normal = polya_tree.count_rows(rows, theta, counts, polya_tree.scratch())
    polya_tree.tabulate(c, n, table)
    return normal + polya_tree.log_tree_factor(counts, c, table) - n * np.log(2 * np.pi) / 2


def counts_of(errors, depth):
    rows = polya_tree.lay_out(errors, np.ones((len(errors), 1)), np.empty((len(errors), 0)), depth)
    return polya_tree.node_counts(rows, np.zeros((1, 2)))


def predictive(errors, depth, c):
    return polya_tree.leaf_probabilities(counts_of(errors, depth), np.array([c]), None)


@pytest.mark.parametrize(("n", "depth", "c"), [(40, 5, 0.3), (100, 2, 2.0), (1300, 8, 0.05)])
def test_marginal_likelihood_is_the_product_of_predictive_densities(n, depth, c):
    y, X, w = regression(n)
    theta = np.array([0.1, -0.2, 0.3, 0.7])
    scales = np.exp(theta[3]) * (1 + theta[2] * w[:, 0])
    errors = (y - X @ theta[:2]) / scales
    sequential = stats.norm.logpdf(errors[0]) - np.log(scales).sum()
    for i in range(1, n):
        sequential += polya_tree.log_density(predictive(errors[:i], depth, c), errors[None, [i]])
    found = marginal(polya_tree.lay_out(y, X, w, depth), theta, c)
    assert found == pytest.approx(sequential.item(), abs=1e-8)


@pytest.mark.parametrize("depth", [2, 7, 14])
def test_leaves_are_those_of_the_normal_cdf(depth):
    edges = ndtri(np.arange(1, 2**depth) / 2**depth)
    errors = np.r_[edges - 1e-10, edges + 1e-10, np.linspace(-6.01, 6, 999), -1e9, 1e9]
    leaves = np.minimum((ndtr(errors) * 2**depth).astype(int), 2**depth - 1)
    counts = counts_of(errors, depth)[0]
    np.testing.assert_array_equal(counts[2**depth :], np.bincount(leaves))
    assert counts[1] == len(errors)


def test_a_large_concentration_gives_the_normal_likelihood():
    y, X, w = regression(700)
    rows, theta = polya_tree.lay_out(y, X, w, 8), np.array([0.1, -0.2, 0.3, 0.2])
    normal = stats.norm.logpdf(y, X @ theta[:2], np.exp(0.2) * (1 + 0.3 * w[:, 0])).sum()
    gaps = [abs(marginal(rows, theta, c) - normal) for c in (1e2, 1e4, 1e6)]
    assert gaps[0] > 1 and gaps[1] < gaps[0] / 50 and gaps[2] < gaps[1] / 50


def test_a_scale_that_is_not_positive_has_no_likelihood():
    y, X, w = regression(50)
    rows, counts = polya_tree.lay_out(y, X, w, 3), np.empty(16, np.int32)
    theta = np.array([0.0, 0.0, -1.001 / w.max(), 0.0])
    assert polya_tree.count_rows(rows, theta, counts, polya_tree.scratch()) == -np.inf


def test_predictive_density_integrates_to_its_cdf_and_to_one():
    mass = predictive(regression(60)[0], 4, 0.2)
    edges = np.r_[-12, ndtri(np.arange(1, 16) / 16), 12]
    knots = np.sort(np.r_[edges, -0.77, 0.123, 2.5])

    def density(error):
        return np.exp(polya_tree.log_density(mass, np.array([[error]]))).item()

    areas = np.cumsum([integrate.quad(density, a, b)[0] for a, b in itertools.pairwise(knots)])
    assert areas[-1] == pytest.approx(1, abs=1e-9)
    np.testing.assert_allclose(polya_tree.cdf(mass, knots[None, 1:])[0], areas, atol=1e-9)


@pytest.mark.parametrize("q", [1e-9, 0.01, 0.25, 0.4999, 0.5, 0.62, 0.999])
def test_quantile_and_cdf_invert_each_other(q):
    counts = np.repeat(counts_of(regression(60)[0], 6), 50, axis=0)
    mass = polya_tree.leaf_probabilities(counts, np.full(50, 0.2), np.random.default_rng(1))
    errors = polya_tree.quantile(mass, q)
    np.testing.assert_allclose(polya_tree.cdf(mass, errors[:, None]), q, rtol=1e-6)


def test_drawn_trees_have_the_moments_of_their_beta_posteriors():
    errors, size = regression(60)[0], 20_000
    counts = np.repeat(counts_of(errors, 3), size, axis=0)
    mass = polya_tree.leaf_probabilities(counts, np.full(size, 0.5), np.random.default_rng(1))
    z = (mass.mean(axis=0) - predictive(errors, 3, 0.5)[0]) / stats.sem(mass)
    assert np.abs(z).max() < 4
    low = errors < ndtri(0.25)
    distribution = stats.beta(2 + low.sum(), 2 + (~low & (errors < 0)).sum())
    assert stats.kstest(2 * mass[:, :2].sum(axis=1), distribution.cdf).pvalue > 1e-3


def exact_log_posterior(y, w, points, depth, slopes_prior):
    """The posterior of (β, γ, log σ, log c), written out from the model's definition."""
    intercept, slope, gamma, log_sigma, log_c = points.T[:, :, None]
    scales = np.exp(log_sigma) * (1 + gamma * w)
    value = stats.norm.logpdf(y, intercept + slope * w, scales).sum(axis=1)
    uniform = ndtr((y - intercept - slope * w) / scales)
    for level in range(2, depth + 1):
        cell = np.minimum((uniform * 2**level).astype(int), 2**level - 1)
        alpha = np.exp(log_c[:, 0]) * level**2
        for node in range(0, 2**level, 2):
            a, b = (cell == node).sum(axis=1), (cell == node + 1).sum(axis=1)
            value += (a + b) * np.log(2) + betaln(alpha + a, alpha + b) - betaln(alpha, alpha)
    for log in (log_sigma[:, 0], log_c[:, 0]):
        value += stats.gamma.logpdf(np.exp(log), 0.5, scale=2) + log
    return value + slopes_prior(points[:, 1:3]).sum(axis=1)


def spike_slab(values):
    return np.log(0.6 * stats.norm.pdf(values, 0, 0.04) + 0.4 * stats.norm.pdf(values, 0, 0.8))


@pytest.mark.parametrize(
    ("prior", "density"), [(None, np.zeros_like), (SpikeSlabPrior(0.4, 0.04, 0.8), spike_slab)]
)
def test_sampler_matches_importance_sampling(prior, density):
    y, X, w = regression(30, seed=3)
    basis = Basis(np.zeros(4), np.eye(4), 1.0, np.array([0.0, 1.0, 1.0, 0.0]))
    posterior = Posterior(polya_tree.lay_out(y, X, w, 3), coef_prior(prior, basis, ()), 0.0)
    run = RunOptions(draws=5000, n_jobs=1)
    draws = run_chains(partial(PolyaChain, posterior), run).draws["state"][:, :, 0]
    draws[..., -1] = np.log(draws[..., -1])

    flat = draws.reshape(-1, 5)
    proposal = stats.multivariate_t(flat.mean(axis=0), np.cov(flat.T), df=4, seed=0)
    points = proposal.rvs(200_000)
    points = points[((1 + points[:, [2]] * w[:, 0]) > 0).all(axis=1) & (np.abs(points) < 15).all(1)]
    log_weights = exact_log_posterior(y, w[:, 0], points, 3, density) - proposal.logpdf(points)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()

    def features(values):
        centred = values - flat.mean(axis=0)
        return np.concatenate([centred, np.abs(centred), np.abs(values[..., 1:3]) < 0.05], axis=-1)

    exact = weights @ features(points)
    exact_error = np.sqrt(weights**2 @ (features(points) - exact) ** 2)
    sampled = np.moveaxis(features(draws), 2, 0)
    z = (sampled.mean(axis=(1, 2)) - exact) / np.hypot(exact_error, diagnose(sampled)["mcse"])
    assert np.abs(z).max() < 4


def test_draws_do_not_depend_on_how_a_run_is_cut_up():
    y, X, w = regression(30)
    flat = coef_prior(None, Basis(np.zeros(4), np.eye(4), 1.0, np.ones(4)), ())
    posterior = Posterior(polya_tree.lay_out(y, X, w, 4), flat, 0.0)
    whole, pieces = (PolyaChain(posterior, np.random.default_rng(0)) for _ in range(2))
    parts = [pieces.advance(size, 1)["state"] for size in (3, 17)]
    np.testing.assert_array_equal(whole.advance(20, 1)["state"], np.concatenate(parts))
