import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import norm

from ordqr.engines.dropout.normal_mixture import Roots, solve_mixtures


def solve(gaps, sd, probs, q, fixed=0):
    out = Roots(np.empty(len(gaps)), *np.empty((3, *gaps.shape)))
    return solve_mixtures(gaps, sd, probs, len(gaps), fixed, q, float(ndtri(q)), out), out


@pytest.mark.parametrize("q", [1e-6, 0.1, 0.5, 0.999])
@pytest.mark.parametrize("apart", [0.1, 30.0])
def test_roots_solve_the_equation_even_for_far_apart_components(q, apart):
    rng = np.random.default_rng(1)
    gaps, probs = apart * rng.normal(size=(500, 3)), rng.dirichlet(np.ones(3), 500)
    sd = np.array([0.02, 1.0, 3.0])
    solved, out = solve(gaps, sd, probs, q)
    z = (gaps - out.root[:, None]) / sd
    assert solved
    np.testing.assert_allclose((probs * norm.cdf(z)).sum(axis=1), q, rtol=1e-9)
    np.testing.assert_allclose(out.cdf, norm.cdf(z), atol=1e-11)
    np.testing.assert_allclose(out.pdf, norm.pdf(z), atol=1e-11)


def test_a_row_whose_fixed_component_already_exceeds_q_has_no_root():
    gaps, probs = np.array([[0.0, 0.0], [-2.0, 0.0]]), np.full((2, 2), 0.5)
    solved, out = solve(gaps, np.ones(2), probs, 0.1, fixed=1)
    assert not solved
    assert np.isnan(out.root[0])
    assert out.root[1] == pytest.approx(-norm.ppf(0.2 - norm.cdf(-2)))
