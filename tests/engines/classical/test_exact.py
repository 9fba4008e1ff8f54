import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from ordqr.engines.classical import exact, numpy_simplex, whitening
from ordqr.engines.errors.laplace import check_loss

QUANTILES = st.sampled_from([0.01, 0.1, 0.25, 1 / 3, 0.5, 0.9, 0.99])


def least_loss(X, y, q, weights):
    """The optimum of the dual linear program, by HiGHS."""
    bounds = np.column_stack([weights * (q - 1), weights * q])
    return -linprog(-y, A_eq=X.T, b_eq=np.zeros(X.shape[1]), bounds=bounds).fun


def assert_optimal(X, y, q, weights, scales=1.0):
    least, rounding = least_loss(X, y, q, weights), 1e-13 * weights @ np.abs(y)
    fits = [exact.solve(X * scales, y, q, weights)]
    if X.size <= whitening.SMALL:
        kept = weights > 0
        fits.append(exact.Problem((X * scales)[kept], y[kept], weights[kept]).solve(q))
    for fit in fits:
        loss = weights @ check_loss(y - X @ (fit.coef * scales), q)
        assert loss == pytest.approx(least, rel=1e-9, abs=rounding)
    # NumPy's solver and the compiled one choose the same minimiser.
    assert fits[0].unique == fits[-1].unique
    np.testing.assert_allclose(fits[0].coef * scales, fits[-1].coef * scales, 1e-7, 1e-9)


@st.composite
def problems(draw, extra_rows=(1, 2, 10, 60, 300)):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    p = draw(st.integers(1, 7))
    n = p + draw(st.sampled_from(extra_rows))
    X = rng.integers(0, 3, (n, p)) * 1.0 if draw(st.booleans()) else rng.normal(size=(n, p))
    if draw(st.integers(0, 3)):
        X[:, 0] = 1.0
    errors = {
        "ties": rng.integers(0, 3, n),
        "mostly zero": rng.normal(size=n) * (rng.random(n) < 0.2),
        "heavy": rng.standard_cauchy(n),
    }
    weights = {
        "equal": np.ones(n),
        "zeros": rng.integers(0, 4, n) * 1.0,
        "wide": 10 ** rng.uniform(-2, 2, n),
    }[draw(st.sampled_from(["equal", "zeros", "wide"]))]
    assume(np.linalg.matrix_rank(X * (weights > 0)[:, None]) == p)
    return X, X.sum(axis=1) + errors[draw(st.sampled_from(list(errors)))], weights


@settings(max_examples=400)
@given(problems(), QUANTILES)
def test_loss_equals_the_linear_program(problem, q):
    X, y, weights = problem
    assert_optimal(X, y, q, weights)


@settings(max_examples=100)
@given(problems(), QUANTILES, st.lists(st.integers(-12, 12), min_size=7, max_size=7))
def test_badly_scaled_columns(problem, q, powers):
    X, y, weights = problem
    assert_optimal(X, y, q, weights, 10.0 ** np.array(powers[: X.shape[1]]))


@settings(max_examples=25)
@given(problems(extra_rows=(4000,)), QUANTILES)
def test_screened_rows_change_nothing(problem, q):
    X, y, weights = problem
    assert_optimal(X, y, q, weights)


def hard_problem(kind, n, rng):
    X, error = np.column_stack([np.ones(n), rng.normal(size=(n, 3))]), rng.normal(size=n)
    if kind == "rare levels":
        X[:, 2], X[:, 3] = np.arange(n) == 7, np.arange(n) >= n - 3
    elif kind == "sorted and curved":
        X[:, 1] = np.linspace(-3, 3, n)
        error = 0.01 * error + X[:, 1] ** 2
    elif kind == "heavy leverage":
        X[:, 1:] = rng.standard_cauchy((n, 3))
    elif kind == "spread varies":
        error *= np.exp(3 * X[:, 1])
    elif kind == "outliers":
        error[::100] = 1e12
    elif kind == "gap at the quantile":
        error += 100 * (rng.random(n) < 0.5)
    elif kind == "powers":
        X = np.vander(rng.uniform(1990, 2020, n), 4)
        return X, error
    return X, X.sum(axis=1) + error


@pytest.mark.parametrize("q", [0.001, 0.5, 0.8])
@pytest.mark.parametrize(
    "kind",
    [
        "rare levels",
        "sorted and curved",
        "heavy leverage",
        "spread varies",
        "outliers",
        "gap at the quantile",
        "powers",
    ],
)
def test_large_problems_meet_the_subgradient_condition(kind, q):
    X, y = hard_problem(kind, 60_000, np.random.default_rng(1))
    fit = exact.solve(X, y, q)
    duals = q - (y < X @ fit.coef)
    duals[fit.basis] = fit.duals
    assert np.all((q - 1 - 1e-6 <= fit.duals) & (fit.duals <= q + 1e-6))
    assert np.abs(duals @ np.linalg.qr(X / np.abs(X).max(axis=0))[0]).max() < 1e-6
    np.testing.assert_allclose(X[fit.basis] @ fit.coef, y[fit.basis], rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("q", [0.02, 0.5])
@pytest.mark.parametrize("n", [70, 1500])
@pytest.mark.parametrize("kind", ["plain", "factor", "ties", "heavy", "no intercept", "exact"])
def test_wide_problems_equal_the_linear_program(kind, n, q):
    rng, p = np.random.default_rng(2), exact.WIDE + 4
    X, weights = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))]), np.ones(n)
    if kind in ("factor", "ties"):
        levels = np.r_[np.arange(p), rng.geometric(0.1, n - p) % p]
        X[:, 1:] = levels[:, None] == np.arange(1, p)
    if kind == "heavy":
        X[:, 1:], weights = rng.standard_t(1.5, (n, p - 1)), rng.lognormal(0, 2, n)
    if kind == "no intercept":
        X[:, 0] = rng.normal(size=n)
    y = X.sum(axis=1) + (kind != "exact") * np.exp(np.tanh(X[:, 1])) * rng.standard_cauchy(n)
    assert_optimal(X, y.round() if kind == "ties" else y, q, weights)


def test_the_interior_point_start_leaves_few_simplex_steps():
    rng = np.random.default_rng(3)
    X = np.column_stack([np.ones(6000), rng.normal(size=(6000, 99))])
    assert exact.solve(X, X.sum(axis=1) + rng.standard_t(3, 6000), 0.3).steps < 50


@pytest.mark.parametrize("q", [0.25, 0.5])
def test_massive_ties_take_few_steps(q):
    rng = np.random.default_rng(2)
    X = np.column_stack([np.ones(50_000), rng.integers(0, 2, (50_000, 7))])
    y = X @ np.arange(8) + rng.integers(0, 5, len(X))
    fit = exact.solve(X, y, q)
    np.testing.assert_allclose(fit.coef, [int(5 * q), *range(1, 8)], atol=1e-12)
    assert fit.unique
    assert fit.steps < 500


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from([0.25, 0.5]), st.integers(4, 12))
def test_uniqueness_agrees_with_the_extent_of_the_optimal_face(seed, q, n):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.integers(0, 3, n)])
    y = rng.integers(0, 4, n) * 1.0
    assume(np.ptp(X[:, 1]) > 0)
    face = {
        "A_eq": np.hstack([X, np.eye(n), -np.eye(n)]),
        "b_eq": y,
        "A_ub": [[0, 0] + [q] * n + [1 - q] * n],
        "b_ub": [least_loss(X, y, q, np.ones(n)) + 1e-9],
        "bounds": [(None, None)] * 2 + [(0, None)] * 2 * n,
    }
    direction = np.r_[1, np.pi, np.zeros(2 * n)]
    extent = -linprog(direction, **face).fun - linprog(-direction, **face).fun
    assert exact.solve(X, y, q).unique == (extent < 1e-5)


@pytest.mark.parametrize("n", [200, 5000])
def test_refits_equal_fresh_fits_and_flag_a_lost_level(n):
    rng = np.random.default_rng(3)
    X = np.column_stack([np.ones(n), rng.normal(size=n), np.arange(n) == 0])
    y = rng.normal(size=n)
    counts = rng.multinomial(n, np.full(n, 1 / n), 12)
    problem = exact.Problem(X, y)
    refits = problem.refit(0.3, problem.solve(0.3).theta, counts)
    lost = counts[:, 0] == 0
    assert 0 < lost.sum() < len(counts)
    assert np.isnan(refits[lost]).all()
    fresh = [exact.solve(X, y, 0.3, count).coef for count in counts[~lost]]
    np.testing.assert_allclose(refits[~lost], fresh, atol=1e-10)


def test_the_compiled_solver_finishes_what_numpy_leaves(monkeypatch):
    X, y = hard_problem("spread varies", 300, np.random.default_rng(5))
    whole = exact.solve(X, y, 0.3)
    monkeypatch.setattr(numpy_simplex, "ROUNDS", 1)
    np.testing.assert_allclose(exact.solve(X, y, 0.3).coef, whole.coef, rtol=1e-12)


def test_dependent_columns_are_refused():
    x = np.random.default_rng(4).normal(size=(50, 2))
    with pytest.raises(ValueError, match="linearly dependent"):
        exact.solve(np.column_stack([np.ones(50), x, x @ [0.3, 0.7]]), x[:, 0] ** 2, 0.5)
