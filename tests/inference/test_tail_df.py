"""Degrees of freedom for each combination of the coefficients."""

import numpy as np
import pandas as pd
import pytest
from every_model import CASES, study
from scipy import stats

import ordqr
from ordqr.inference import tail_df


def by_definition(X, weights, contrasts, q, residuals=None):
    a = weights[:, None] * X @ np.linalg.solve(X.T * weights @ X, contrasts.T)
    df = min(q, 1 - q) * (a**2).sum(axis=0) ** 2 / (a**4).sum(axis=0) + 1
    if residuals is not None:
        roots = np.sqrt(np.abs(residuals))
        ratio = np.maximum((roots @ a**2 / (a**2).sum(axis=0) / roots.mean()) ** 2 / 1.25, 1)
        df = np.maximum(df / np.sqrt(ratio), 8 / ratio**2)
    return np.maximum(df, 1.5)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    columns = {"x": rng.lognormal(size=200), "g": np.arange(200) < 30, "w": rng.uniform(1, 3, 200)}
    return pd.DataFrame(columns).assign(y=rng.normal(size=200))


def test_few_and_many_combinations_follow_the_definition(data):
    fit = ordqr.qrem("y ~ x + g", data.eval("y = y * (1 + 2 * g)"), 0.2, weights="w").fit()
    X, weights, residuals = fit.model.exog, data.w.to_numpy(), fit.resid.to_numpy()
    for found, rows in ((fit.summary_frame().df, np.eye(3)), (fit.get_prediction().df, X)):
        np.testing.assert_allclose(found, by_definition(X, weights, rows, 0.2, residuals), 1e-6)


def test_a_predictor_far_from_zero_changes_no_predictions_degrees_of_freedom():
    rng = np.random.default_rng(2)
    data = {"x": rng.lognormal(size=300), "y": rng.normal(size=300)}
    near, far = (ordqr.qrem(f"y ~ I(x + {shift})", data).fit() for shift in (0, 1e7))
    np.testing.assert_allclose(far.get_prediction().df, near.get_prediction().df, rtol=1e-6)


def test_a_wide_design_is_sampled_whatever_the_order_of_its_rows():
    rng, (n, p) = np.random.default_rng(1), (12_000, 45)
    assert n * p**4 / 4 > tail_df.MOST_PRODUCTS
    X = rng.normal(size=(n, p)) * np.tile([3, 1, 1], n // 3)[:, None]
    ones, bread = np.ones(n), np.linalg.inv(X.T @ X)
    given, shuffled = (
        tail_df.TailDf(rows, ones, ones, bread, 0.1, 1.0).each(np.eye(p))
        for rows in (X, rng.permutation(X))
    )
    np.testing.assert_allclose(given, shuffled)
    np.testing.assert_allclose(given, by_definition(X, ones, np.eye(p), 0.1), rtol=0.1)


@pytest.mark.parametrize("entry", [ordqr.qrem, ordqr.bqr])
def test_intervals_tests_and_bands_agree(data, entry):
    fit = entry("y ~ x + g", data, 0.1).fit(seed=0)
    table, tests = fit.summary_frame(), fit.t_test(np.eye(3))
    assert table.df["g[T.True]"] == tail_df.FLOOR
    np.testing.assert_allclose(table.p_value, 2 * stats.t.sf(abs(table.statistic), table.df))
    np.testing.assert_allclose(tests.pvalue, table.p_value)
    np.testing.assert_allclose(tests.conf_int(), fit.conf_int())
    assert fit.wald_test("x = 0").pvalue == pytest.approx(fit.pvalues["x"])
    band = fit.get_prediction({"x": [2.0, np.nan], "g": [True, True]}).conf_int()
    np.testing.assert_allclose(band[:1], fit.t_test([1, 1, 2]).conf_int())
    assert band.iloc[1].isna().all()
    joint, recoded = fit.f_test(np.eye(3)[1:]), fit.f_test(np.array([[0, 1, 5], [0, 1, -1]]))
    assert joint.pvalue == pytest.approx(recoded.pvalue)


def test_a_large_sample_is_normal_unless_a_level_is_rare():
    rng = np.random.default_rng(2)
    X = np.column_stack([np.ones(120_000), rng.normal(size=120_000), np.arange(120_000) < 40])
    y = rng.normal(size=120_000)
    assert not ordqr.EMQuantReg(y, X[:, :2]).fit().use_t
    assert ordqr.EMQuantReg(y, X).fit().summary_frame().df.iloc[2] == pytest.approx(21, abs=0.1)


def test_a_small_noisy_group_is_covered_in_the_tail():
    rng, x = np.random.default_rng(3), 1.0 * (np.arange(200) < 30)
    X, truth = np.column_stack([np.ones(200), x]), 3 * stats.norm.ppf(0.05)
    fits = (ordqr.EMQuantReg((1 + 3 * x) * rng.normal(size=200), X, 0.05).fit() for _ in range(300))
    low, high = np.array([fit.conf_int().iloc[1] for fit in fits]).T
    assert np.mean((low < truth) & (truth < high)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 300)


@pytest.mark.parametrize("name", CASES)
def test_members_inherited_from_statsmodels_work_or_are_absent(name):
    fit = CASES[name].fit(study())
    for owner, member in ((fit, "initialize"), (fit.model, "predict")):
        assert not hasattr(owner, member)
        assert member not in dir(owner)
        for listed in dir(owner):
            home = next((c for c in type(owner).__mro__ if listed in vars(c)), type(owner))
            assert listed.startswith("_") or home.__module__.startswith("ordqr"), listed
