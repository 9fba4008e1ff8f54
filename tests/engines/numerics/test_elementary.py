import math

import numpy as np
import pytest

from ordqr.engines.numerics.elementary import decay, log, sine


def test_decay_is_exp_of_minus_x():
    x = np.concatenate([[0.0, 1e-300, 1e-9], np.random.default_rng(0).uniform(0, 229, 2000)])
    np.testing.assert_allclose([decay(each) for each in x], np.exp(-x), rtol=3e-14)
    assert decay(0.0) == 1.0
    assert 0 < decay(math.inf) < 1e-99


def test_log_holds_over_the_whole_range():
    x = np.exp(np.random.default_rng(0).uniform(-700, 700, 2000))
    x = np.concatenate([x, np.linspace(0.5, 2, 1001)])
    assert [log(each) for each in x] == pytest.approx(np.log(x), rel=1e-15, abs=1e-13)


def test_sine_holds_over_half_a_turn():
    x = np.append(np.linspace(-np.pi / 2, np.pi / 2, 2000), 1e-200)
    np.testing.assert_allclose([sine(each) for each in x], np.sin(x), rtol=1e-11)
