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


def test_mixing_weight_is_the_reciprocal_of_an_inverse_gaussian():
    rng, u, q, sigma = np.random.default_rng(0), -0.7, 0.2, 1.6
    v = np.array([laplace.draw_mixing_weight(rng, u, q, sigma) for _ in range(5000)])
    mean, shape = 1 / (q * (1 - q) * abs(u)), 2 / (q * (1 - q)) / (4 * sigma)
    assert stats.kstest(1 / v, stats.invgauss(mean / shape, scale=shape).cdf).pvalue > 0.001


@pytest.mark.parametrize("u", [0.0, 1e-200, 1e-12])
def test_mixing_weight_survives_a_vanishing_residual(u):
    rng = np.random.default_rng(0)
    v = np.array([laplace.draw_mixing_weight(rng, u, 0.5, 1.0) for _ in range(3000)])
    assert v.min() > 0
    assert stats.kstest(v, stats.chi2(1, scale=0.5).cdf).pvalue > 0.001
