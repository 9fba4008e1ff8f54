"""Quantiles of the learned error plus a normal effect."""

import numpy as np
import pytest
from scipy import stats

from ordqr.engines.errors.learned import KNOTS, LearnedError
from ordqr.inference.working_model import RowDistributions

SKEWS = np.array([[0.5], [-0.3]])
SDS = np.array([[0.0, 0.05, 0.7, 1.0, 4.0, 1e3], [0.3, 0.0, 2.0, 0.9, 1e9, 0.5]])


def rows(sds):
    error, ones = LearnedError(SKEWS * KNOTS, 1.0), np.ones(sds.shape)
    return RowDistributions(error, 3 * ones, 0.8 * ones, sds)


@pytest.mark.parametrize("q", [0.05, 0.5, 0.9])
def test_a_quantile_has_its_probability_under_a_fine_grid(q):
    each = rows(SDS)
    errors = each.error.from_normal(stats.norm.ppf((np.arange(50_000) + 0.5) / 50_000)[None])
    gaps = each.quantile(q)[..., None] - 3 - 0.8 * errors[:, None]
    below = stats.norm.cdf(gaps / np.maximum(SDS, 1e-12)[..., None]).mean(axis=-1)
    np.testing.assert_allclose(below, q, atol=1e-3)


def test_a_rows_quantile_does_not_depend_on_the_other_rows():
    together = rows(SDS).quantile(0.25)
    for k in range(SDS.shape[1]):
        beside_a_gap = rows(np.c_[SDS[:, k], [np.nan, np.nan]]).quantile(0.25)
        np.testing.assert_allclose(beside_a_gap[:, 0], together[:, k], rtol=1e-12)
        assert np.isnan(beside_a_gap[:, 1]).all()
    assert np.isnan(rows(np.full((2, 3), np.nan)).quantile(0.25)).all()
    assert rows(SDS[:, :0]).quantile(0.25).shape == (2, 0)
