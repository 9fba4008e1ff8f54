import numpy as np
from scipy.optimize import rosen, rosen_der, rosen_hess

from ordqr.engines.numerics.quasi_newton import maximise


def test_finds_the_top_of_a_curved_valley_and_its_curvature():
    top = maximise(
        lambda x: (-rosen(x), -rosen_der(x)), np.array([-1.2, 2.0]), np.eye(2), np.full(2, 1e-5)
    )
    assert top.converged
    np.testing.assert_allclose(top.point, 1, atol=1e-5)
    np.testing.assert_allclose(top.cov, np.linalg.inv(rosen_hess(np.ones(2))), rtol=1e-3)


def test_a_maximum_beside_a_wall_is_found():
    def objective(x):
        if x[0] <= 0:
            return -np.inf, np.full(1, np.nan)
        return np.log(x[0]) - 1e6 * x[0], 1 / x - 1e6

    top = maximise(objective, np.ones(1), np.eye(1), np.full(1, 1e-4))
    assert top.converged
    np.testing.assert_allclose(top.point, 1e-6, rtol=1e-4)


def test_a_saddle_is_not_called_a_maximum():
    signs = np.array([-1.0, 1.0])
    top = maximise(
        lambda x: (signs @ x**2, 2 * signs * x), np.array([1.0, 0.0]), np.eye(2), np.full(2, 1e-4)
    )
    assert not top.converged
