import numpy as np
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from ordqr.engines.ordinal.latent import draw_latent_marginally, truncated_normal
from ordqr.engines.ordinal.likelihood import (
    CategoryRows,
    EdgeDerivatives,
    fill_gradient,
    log_likelihoods,
    log_probabilities,
    row_categories,
)

POINT = np.array([1.0, 2.0, -1.0, 0.5, 0.7, 2.0, 0.1])


def ald(q):
    return stats.laplace_asymmetric(np.sqrt(q / (1 - q)), scale=1 / np.sqrt(q * (1 - q)))


@pytest.fixture(params=[0.1, 0.5, 0.8])
def rows(request):
    rng = np.random.default_rng(0)
    columns = np.vstack([np.ones(700), rng.normal(size=(3, 700))])
    starts = np.array([0, 300, 301, 380, 420, 700])
    return CategoryRows(columns, starts, rng.uniform(0.5, 2, 700), request.param, 100.0)


def row_logs(point, rows):
    edges = np.concatenate([[-np.inf, 0], np.cumsum(point[4:]), [np.inf]])
    codes, eta, distribution = row_categories(rows), point[:4] @ rows.columns, ald(rows.q)
    return np.log(distribution.cdf(edges[codes + 1] - eta) - distribution.cdf(edges[codes] - eta))


def gradient(point, rows):
    out = np.empty(point.size)
    fill_gradient(rows, point, np.empty((3, 700)), out)
    return out


def test_the_likelihood_is_a_difference_of_scipys_distribution_functions(rows):
    points = np.array([POINT, 0.5 * POINT])
    expected = [rows.weights @ row_logs(point, rows) for point in points]
    np.testing.assert_allclose(log_likelihoods(rows, points), expected, rtol=1e-10)


def test_disordered_cutpoints_and_those_past_the_ceiling_are_impossible(rows):
    points = np.array([POINT * [1, 1, 1, 1, 1, -1, 1], POINT * [1, 1, 1, 1, 1, 50, 1]])
    assert (log_likelihoods(rows, points) == -np.inf).all()
    assert all(EdgeDerivatives(rows, point).log_likelihood == -np.inf for point in points)


def test_far_tails_neither_underflow_nor_cancel():
    eta, codes = np.array([1e5, -1e5, -1e5]), np.array([1, 2, 1])
    expected = [
        np.log(0.3) + 0.7 * (2 - 1e5) + np.log(-np.expm1(-0.7 * 2)),
        np.log(0.7) - 0.3 * (2 + 1e5),
        np.log(0.7) - 0.3 * 1e5 + np.log(-np.expm1(-0.3 * 2)),
    ]
    logs = log_probabilities(eta, np.array([0.0, 2.0]), codes, 0.3)
    np.testing.assert_allclose(logs, expected, rtol=1e-14)


def test_derivatives_match_differences(rows):
    scores = approx_fprime(POINT, row_logs, 1e-6, args=(rows,), centered=True)
    w, derivatives, clusters = rows.weights, EdgeDerivatives(rows, POINT), np.arange(700) % 9
    np.testing.assert_allclose(gradient(POINT, rows), w @ scores, atol=1e-3)
    np.testing.assert_allclose(derivatives.gradient(), w @ scores, atol=1e-3)
    np.testing.assert_allclose(derivatives.information(w), scores.T * w @ scores, atol=1e-2)
    sums = np.eye(9)[clusters].T * w @ scores
    np.testing.assert_allclose(
        derivatives.cluster_scores(np.arange(700), w, clusters), sums, atol=1e-3
    )
    hessian = approx_fprime(POINT, gradient, 1e-7, args=(rows,), centered=True)
    np.testing.assert_allclose(derivatives.curvature(), -hessian, atol=1e-3)
    slope, curvature = derivatives.in_predictor()
    assert (w @ slope, w @ curvature) == pytest.approx((w @ scores[:, 0], -hessian[0, 0]), abs=1e-3)


@pytest.mark.parametrize(
    ("a", "b"), [(-np.inf, 0.3), (-0.5, 1), (-3, 2), (0.2, 0.9), (6, np.inf), (-31, -30), (1, 2.5)]
)
def test_truncated_normal_draws(a, b):
    rng = np.random.default_rng(0)
    draws = [truncated_normal(rng, float(a), float(b)) for _ in range(3000)]
    assert stats.kstest(draws, stats.truncnorm(a, b).cdf).pvalue > 1e-3


@pytest.mark.parametrize("eta", [-2.0, 0.7, 5.0])
def test_latent_draws_follow_the_truncated_ald(eta):
    rows = CategoryRows(np.ones((1, 9000)), np.arange(0, 9001, 3000), np.ones(9000), 0.3, 100.0)
    edges, latent = np.array([-np.inf, 0, 2, np.inf]), np.empty(9000)
    draw_latent_marginally(np.random.default_rng(0), rows, np.full(9000, eta), edges, latent)
    codes, below = row_categories(rows), ald(0.3).cdf(edges - eta)
    uniform = (ald(0.3).cdf(latent - eta) - below[codes]) / np.diff(below)[codes]
    assert min(stats.kstest(part, "uniform").pvalue for part in uniform.reshape(3, -1)) > 1e-3
