import numpy as np
import pytest
from scipy import integrate, stats

from ordqr.engines.errors import laplace


@pytest.mark.parametrize("q", [0.03, 0.5, 0.8])
def test_cdf_is_the_integral_of_the_density(q):
    def density(u):
        return np.exp(laplace.ald_logpdf(np.array(u), q, 1.0))

    assert integrate.quad(density, -np.inf, 0)[0] == pytest.approx(q)
    for u in (-3.0, 0.0, 2.0):
        assert laplace.ald_cdf(np.array(u), q) == pytest.approx(
            q + integrate.quad(density, 0, u)[0]
        )


def mixing_weights(residuals, q, sigmas):
    y, response, precision = np.ones(len(residuals)), residuals.copy(), sigmas.copy()
    laplace.draw_working_rows(np.random.default_rng(0), y, q, response, precision)
    v = q * (1 - q) / (2 * sigmas * precision)
    np.testing.assert_allclose(response, y - (1 - 2 * q) / (q * (1 - q)) * v, atol=1e-12)
    return v


def test_mixing_weights_are_reciprocals_of_independent_inverse_gaussians():
    rng, q, n = np.random.default_rng(1), 0.2, 100_003
    u, sigmas = rng.normal(size=n), rng.uniform(0.5, 2, n)
    mean, shape = 1 / (q * (1 - q) * abs(u)), 2 / (q * (1 - q)) / (4 * sigmas)
    ranks = stats.invgauss(mean / shape, scale=shape).cdf(1 / mixing_weights(u, q, sigmas))
    assert stats.kstest(ranks, "uniform").pvalue > 0.001
    for each in (ranks, abs(ranks - 0.5)):
        assert stats.pearsonr(each[1:], each[:-1]).pvalue > 0.001


@pytest.mark.parametrize("u", [0.0, 1e-200, 1e-12])
def test_mixing_weight_survives_a_vanishing_residual(u):
    v = mixing_weights(np.full(3000, u), 0.5, np.ones(3000))
    assert v.min() > 0
    assert stats.kstest(v, stats.chi2(1, scale=0.5).cdf).pvalue > 0.001
