"""The working model's density, its sampler, and the second stage's solver."""

from types import SimpleNamespace

import numpy as np
import pytest
from joint_distribution import LIMIT, draw_block_prior, joint_distribution_z
from scipy import stats

from ordqr.engines.classical.exact import Problem as ExactProblem
from ordqr.engines.classical.mixed_em import Term
from ordqr.engines.classical.warm_start import solve_from
from ordqr.engines.effects.covariance import free_entries, root_parameters
from ordqr.engines.errors.learned import LearnedError
from ordqr.engines.flexible import sampler
from ordqr.engines.flexible.posterior import GAP_SD, merge_equal_rows
from ordqr.engines.flexible.problem import Data, Problem
from ordqr.engines.flexible.rows import EXACT, LOWER, UPPER
from ordqr.engines.mcmc.hamiltonian import Metric
from ordqr.priors import InverseGamma, NormalPrior, SpikeSlabPrior


def evaluate(target, position, gradient):
    shifts = sampler.Shifts(*np.empty((2, 0, 0)), *np.empty((2, 0, 0), np.int64))
    return sampler.log_posterior(target, shifts)(position, gradient)


def problem(kind, structure, n=16, weighted=False, prior=None, re_var=None):
    """Return a model with slopes on four groups, which lie within two that have intercepts."""
    rng = np.random.default_rng(0)
    x, y, codes = rng.normal(size=n), 2 * rng.normal(size=n), np.arange(n) % 4
    X, bounds = np.column_stack([np.ones(n), x]), np.column_stack([y, y])
    bounds[::3, 1], bounds[1::4, 0], bounds[2::5] = (
        np.inf,
        -np.inf,
        bounds[2::5] + np.array([0, 0.5]),
    )
    bounds[np.isinf(bounds).all(axis=1), 0] = 0.0
    response = (bounds, None) if kind == "censored" else (None, np.arange(n) * 4 // n)
    weights = rng.uniform(0.3, 2, n) if weighted else np.ones(n)
    terms = [Term(codes, X, structure), Term(codes // 2, X[:, :1], "full")]
    return Problem(
        Data(X, X[:, 1:], *response, weights, np.ones(n), terms), True, prior, re_var, ("a", "b")
    )


def size(model):
    last = model.target.terms.layout[-1]
    return last[4] + 1 + model.target.effects.size


@pytest.mark.parametrize("kind", ["censored", "ordinal"])
@pytest.mark.parametrize(
    ("structure", "prior", "re_var"),
    [
        ("full", None, None),
        ("diagonal", SpikeSlabPrior(spike=0.3), None),
        ("isotropic", NormalPrior(1, 2), InverseGamma(2, 3)),
    ],
)
def test_the_gradient_matches_finite_differences(kind, structure, prior, re_var):
    # More rows than a tile holds.
    model = problem(kind, structure, 700, True, prior, re_var)
    point = np.random.default_rng(1).normal(0, 0.6, size(model))
    gradient, unused = np.empty((2, point.size))
    assert np.isfinite(evaluate(model.target, point, gradient))
    differences = [
        (evaluate(model.target, point + h, unused) - evaluate(model.target, point - h, unused))
        / 2e-6
        for h in 1e-6 * np.eye(point.size)
    ]
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("kind", ["censored", "ordinal"])
def test_merging_equal_rows_leaves_the_density(kind):
    rng = np.random.default_rng(0)
    X, y = np.column_stack([np.ones(900), rng.integers(5, size=900)]), rng.integers(4, size=900)
    bounds = np.column_stack([np.where(y == 0, -np.inf, y), y + (y == 2)])
    response = (bounds, None) if kind == "censored" else (None, y)
    data = Data(X, X[:, 1:], *response, rng.uniform(0.3, 2, 900), np.ones(900), [])
    whole = Problem(data, True, None, None, ("a", "b")).target
    merged, point = merge_equal_rows(whole), rng.normal(0, 0.5, 14 + (kind == "ordinal"))
    one, other = np.empty((2, point.size))
    assert merged.rows.weights.size == 20
    assert evaluate(merged, point, one) == pytest.approx(evaluate(whole, point, other), rel=1e-10)
    np.testing.assert_allclose(one, other, rtol=1e-8)


def drift(kind, structure, re_var=None, spoil=0.0):
    """Return the joint-distribution test's largest z-score. `spoil` widens the data's error."""
    rng, model = (
        np.random.default_rng(2),
        problem(kind, structure, 12, False, NormalPrior(0, 1), re_var),
    )
    target, shifts, n = model.target, model.shifts(), 12
    assert len(shifts.theta) == 3 and len(shifts.pairs) == (structure != "isotropic")
    form, terms = target.form, target.terms
    if kind == "censored":
        runs = np.column_stack([np.arange(n), np.arange(n) + 1, np.zeros(n, int)])
        target = target._replace(rows=target.rows._replace(runs=runs))
    state, unused = np.empty((2, 2, size(model)))
    position, dense = state[0], size(model) - target.effects.size
    metric = Metric(np.eye(dense), np.ones(target.effects.size))
    theta_cov = np.linalg.inv(target.prior.precision)

    def draw_prior():
        sigma = [form.sigma_scale * abs(rng.standard_t(3))]
        scales = np.log(GAP_SD * np.abs(rng.normal(size=2)) if form.cuts else sigma)
        roots = []
        for prior in model.cov_priors:
            r = len(prior.scale)
            block = SimpleNamespace(cov=np.empty((r, r)), effects=np.empty((r, 1)))
            draw_block_prior(rng, block, prior)
            roots += list(root_parameters(np.linalg.cholesky(block.cov), free_entries(prior)))
        theta = rng.multivariate_normal(theta_cov @ target.prior.shift, theta_cov)
        gamma, shape = rng.normal(0, form.gamma_sd), rng.normal(size=form.shapes)
        position[:] = np.r_[
            theta, gamma, scales, shape, roots, rng.normal(size=target.effects.size)
        ]
        evaluate(target, position, unused[0])
        position[0] += target.scales[1] if form.cuts else 0.0

    def step():
        evaluate(target, position, unused[0])
        error = LearnedError(target.scales[None, 1 + form.cuts :], 1.0)
        y = (
            target.work[0]
            + (1 + spoil) * error.from_normal(rng.normal(size=(1, n)))[0] / target.work[1]
        )
        if form.cuts:
            order = np.argsort(y)
            edges = np.r_[0, np.searchsorted(y[order], target.scales[1:4]), n]
            target.rows.runs[:, 0], target.rows.runs[:, 1] = edges[:-1], edges[1:]
            for rows in (target.columns, terms.columns, terms.codes):
                rows[:] = rows[:, order]
        else:
            target.rows.bounds[:] = np.clip(y, -2, 2)
            runs[:, 2] = np.where(y > 2, LOWER, np.where(y < -2, UPPER, EXACT))
        tuning = np.array([0.08, 0.0, 0.6])
        sampler.advance(rng, target, shifts, metric, tuning, 2, state, unused, sampler.NO_TERMS)
        position[:] = state[1]

    def statistics():
        evaluate(target, position, unused[0])
        covs = [cov[np.tril_indices(len(cov))] for cov in model.covariances(position)]
        own = position[: terms.layout[0, 4]]
        return np.r_[own, *covs, target.effects[[0, 5, -1]], np.sum(position[dense:] ** 2)].round(9)

    with np.errstate(invalid="ignore"):
        return np.nanmax(np.abs(joint_distribution_z(draw_prior, step, statistics, 250, 6)))


@pytest.mark.parametrize(
    ("kind", "structure", "re_var"),
    [
        ("censored", "full", None),
        ("censored", "isotropic", InverseGamma(2, 3)),
        ("ordinal", "diagonal", None),
    ],
)
def test_the_sampler_leaves_the_joint_distribution_unchanged(kind, structure, re_var):
    assert drift(kind, structure, re_var) < LIMIT


def test_the_joint_test_rejects_data_from_another_model():
    assert drift("censored", "full", spoil=0.7) > LIMIT


@pytest.mark.parametrize("cut", [1e-6, 0.05, 100.0])
def test_a_warm_start_reaches_the_exact_minimiser_from_any_band(cut):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(4000), rng.lognormal(size=(4000, 3))])
    exact = ExactProblem(X, stats.t(2).rvs(4000, rng), rng.uniform(0.2, 3, 4000))
    best = exact.solve(0.15).theta
    theta = best + rng.normal(0, 0.5, 4)
    solve_from(exact.rows.arrays(), 0.15, cut, theta)
    np.testing.assert_allclose(theta, best, atol=1e-9)
