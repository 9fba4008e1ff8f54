"""The noise that is added to the completed data sets' estimates."""

import numpy as np
import pytest

from ordqr.inference.completed_data import noise_root

WITHIN = np.array([[2.0, 0.6], [0.6, 1.0]])


@pytest.mark.parametrize("hidden", [0.0, 0.5, 1.0])
def test_the_variance_leaves_out_the_noise_of_completing(hidden):
    # θ = hidden·m + e with var(m) = I, so W + cov(θ, m) is W + hidden·I. Rubin's rule adds var(e).
    rng, shape = np.random.default_rng(0), (4, 50_000)
    own = rng.standard_normal((*shape, 2))
    estimates = hidden * own + rng.multivariate_normal([0, 0], 0.8 * hidden * WITHIN, shape)
    root = noise_root(estimates, own, WITHIN)
    total = np.cov(estimates.reshape(-1, 2).T) + root.T @ root
    np.testing.assert_allclose(total, WITHIN + hidden * np.eye(2), atol=5 * (4 / 200_000) ** 0.5)
