import numpy as np
import pandas as pd
import pytest

from ordqr import NormalPrior, Sensitivity
from ordqr.sensitivity import read_settings, stack_settings, unknowns

VISITS, NAMES = ("a", "b", "c"), ("Intercept", "arm")


def settings(visits=VISITS, **values):
    return read_settings(Sensitivity(**values), visits, NAMES, np.array([1.0, 0.0]))


@pytest.mark.parametrize(
    ("shift", "expected"),
    [
        (2, [[2, 0], [2, 0]]),
        (np.float32(2), [[2, 0], [2, 0]]),
        ((1, 2), [[1, 0], [2, 0]]),
        (np.array([0, 1, 2]), [[1, 0], [2, 0]]),
        ({"arm": 3}, [[0, 3], [0, 3]]),
        (pd.Series({"arm": 3, "Intercept": 1}), [[1, 3], [1, 3]]),
        ({"arm": [3, 4], "Intercept": 1}, [[1, 3], [1, 4]]),
        (np.array([[1, 2], [3, 4]]), [[1, 2], [3, 4]]),
    ],
)
def test_forms_of_shift(shift, expected):
    mean, loadings = stack_settings(settings(shift=shift, slope=[5, 6], log_scale=0.5), 3, 2)
    np.testing.assert_array_equal(mean, [0, 0, *np.ravel(expected), 0, 5, 6, 0, 0.5, 0.5])
    assert loadings.shape == (12, 0)


@pytest.mark.parametrize(
    ("prior", "cov", "names"),
    [
        (NormalPrior(1, 4), [[4, 4], [4, 4]], ["slope"]),
        (NormalPrior([1, 1], 4), [[4, 0], [0, 4]], ["slope at b", "slope at c"]),
        (NormalPrior(1, [[4, 1], [1, 2]]), [[4, 1], [1, 2]], ["slope at b", "slope at c"]),
        ([1, NormalPrior(1, 4)], [[0, 0], [0, 4]], ["slope at c"]),
    ],
)
def test_forms_of_prior(prior, cov, names):
    read = settings(slope=prior)
    mean, loadings = stack_settings(read, 3, 2)
    np.testing.assert_array_equal(mean[7:9], 1)
    np.testing.assert_allclose((loadings @ loadings.T)[7:9, 7:9], cov)
    assert unknowns(read, VISITS)[0] == names


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"shift": [1, 2, 3]}, "wrong shape.*2 later visits"),
        ({"shift": [0, 3], "visits": ("a", "b")}, "pass a dict"),
        ({"slope": [[1, 2], [3, 4]]}, "wrong shape"),
        ({"shift": [[1, 2, 3], [1, 2, 3]]}, "a column for each coefficient"),
        ({"shift": {"treatment": 1}}, "'treatment', but the coefficients are"),
        ({"shift": NormalPrior([1, 2, 3], 1)}, "wrong shape"),
        ({"shift": np.nan}, "finite number"),
        ({"log_scale": "big"}, "finite number"),
        ({"log_scale": NormalPrior()}, "is a logarithm"),
        ({"shift": 1, "mean_change": 2}, "Give one of them"),
        ({"shift": 1, "slope": 0.1, "only": {"arm": 1}}, "restricts shift alone"),
        ({"shift": {"arm": 1}, "only": {"arm": 1}}, "not both"),
        ({"shift": 1, "only": "drug"}, "name a column"),
    ],
)
def test_bad_values(values, message):
    with pytest.raises(ValueError, match=message):
        settings(**values)


def test_later_changes_to_the_callers_list_do_not_reach_it():
    values = [1, 2]
    sensitivity = Sensitivity(shift=values)
    values[0] = 9
    assert repr(sensitivity) == "Sensitivity(shift=[1, 2])"
