import numpy as np
from scipy import integrate, stats

from ordqr.engines.errors import learned, normal


def test_the_normal_tail_and_its_inverse():
    z = np.linspace(-20, 20, 801)
    found = np.array([normal.tail_and_density(each) for each in z])
    np.testing.assert_allclose(found.T, [stats.norm.sf(np.abs(z)), stats.norm.pdf(z)], rtol=1e-9)
    z = np.linspace(0, 15, 301)
    np.testing.assert_allclose([normal.upper_point(p) for p in stats.norm.sf(z)], z, atol=1e-6)


def test_a_linear_height_is_the_log_normal():
    error, z = learned.LearnedError(0.4 * learned.KNOTS[None], 1.0), np.linspace(-3, 3, 301)[None]
    u = error.from_normal(z)
    np.testing.assert_allclose(u, np.expm1(0.4 * z) / 0.4, atol=1e-12)
    expected = stats.lognorm(0.4, loc=-2.5, scale=2.5).logpdf(u)
    np.testing.assert_allclose(error.log_density(u), expected, atol=1e-10)


def test_any_shape_inverts_and_has_unit_mass():
    heights = np.random.default_rng(0).normal(0, 0.7, (1, 11)) * (learned.KNOTS != 0)
    error, z = learned.LearnedError(heights, 1.0), np.linspace(-7, 7, 20_001)[None]
    u = error.from_normal(z)
    np.testing.assert_allclose(error.to_normal(u), z, atol=1e-9)
    assert abs(integrate.trapezoid(np.exp(error.log_density(u)), u).item() - 1) < 1e-5
