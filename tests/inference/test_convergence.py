import numpy as np
import pytest
from scipy.signal import lfilter

from ordqr.inference import convergence


def chains(rng, phi, count=4):
    return lfilter([1], [1, -phi], rng.standard_normal((2, count, 2000)))


@pytest.mark.parametrize("count", [1, 4])
def test_ess_of_an_autoregression_in_any_units(count):
    draws = 1e-20 * chains(np.random.default_rng(0), 0.5, count)
    table = convergence.diagnose(draws)
    np.testing.assert_allclose(table["ess_bulk"], count * 2000 / 3, rtol=0.3)
    assert (table["r_hat"] < 1.01).all()


def test_the_quick_screen_never_passes_what_the_full_check_fails():
    rng, passed, failed = np.random.default_rng(0), 0, 0
    for _ in range(150):
        draws = chains(rng, rng.uniform(0, 0.93))
        draws[0, 0] = draws[0, 0] * np.exp(rng.normal(0, 0.2)) + rng.normal(0, 0.2)
        table = convergence.diagnose(draws)
        good = table["r_hat"].max() < 1.01 and table["ess_bulk"].min() > 400
        quick = convergence.plainly_converged(draws)
        assert good or not quick
        passed, failed = passed + quick, failed + (not good)
    assert min(passed, failed) > 10


def test_mpsrf_finds_chains_that_differ_in_a_direction_no_single_parameter_shows():
    rng = np.random.default_rng(0)
    common, gap = chains(rng, 0)
    assert convergence.mpsrf(np.array([common, common + 0.01 * gap])) < 1.005
    gap[0] += 3
    draws = np.array([common, common + 0.01 * gap])
    assert convergence.diagnose(draws)["r_hat"].max() < 1.01
    # The chains' means along `gap` have variance 9/4, against 1 within a chain.
    assert convergence.mpsrf(draws) == pytest.approx(np.sqrt(1 + 5 / 4 * 9 / 4), rel=0.03)
