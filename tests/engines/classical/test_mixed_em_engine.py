import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize

from ordqr.engines.classical import mixed_em, mixed_equations


def layout(kind, n, rng):
    """Return the codes of each factor, the one with most groups first."""
    ids = np.arange(n) % 24
    codes = {
        "one": [ids],
        "nested": [ids, ids // 4],
        "crossed": [ids, rng.integers(9, size=n)],
        "banded": [ids, (ids // 2 + rng.integers(2, size=n)) % 12, ids // 8],
    }[kind]
    order = rng.permutation(n)
    return [each[order] for each in codes]


@pytest.mark.parametrize("kind", ["one", "nested", "crossed", "banded"])
def test_sparse_solution_and_inverse_equal_the_dense_ones(kind):
    rng, n = np.random.default_rng(0), 100
    codes = layout(kind, n, rng)
    firsts = np.cumsum([0] + [2 * (each.max() + 1) for each in codes])
    index = np.hstack([f + 2 * c[:, None] + [0, 1] for f, c in zip(firsts, codes, strict=False)])
    X, weights, m = rng.normal(size=(n, 3)), rng.exponential(size=n), firsts[-1]
    system = mixed_equations.new_equations(X, index)
    system.Z[:] = rng.normal(size=index.shape)
    A = np.hstack([np.zeros((n, m)), X])
    np.put_along_axis(A, index, system.Z, axis=1)
    inverse = np.linalg.inv(A.T * weights @ A + np.diag(np.arange(m + 3) < m))

    right = rng.normal(size=m + 3)
    random, fixed = right[:m].copy(), right[m:].copy()
    mixed_equations.factorise(system, weights)
    mixed_equations.solve(system, random, fixed)
    np.testing.assert_allclose(np.r_[random, fixed], inverse @ right, atol=1e-11)

    blocks = np.empty((m // 2, 2, 2))
    mixed_equations.invert(system)
    mixed_equations.inverse_blocks(system, 0, blocks)
    expected = [inverse[j : j + 2, j : j + 2] for j in range(0, m, 2)]
    np.testing.assert_allclose(blocks, expected, atol=1e-11)


def test_nested_factors_keep_the_factor_linear_in_the_groups():
    ids = np.repeat(np.arange(20_000), 2)
    index = np.column_stack([ids, 20_000 + ids // 5])
    assert (
        mixed_equations.new_equations(np.ones((ids.size, 1)), index).entries.size
        == 2 * 20_000 + 4000
    )


def covariance(structure, numbers):
    if structure == "isotropic":
        return np.eye(2) * numbers[0] ** 2
    root = np.array([[numbers[0], 0], [numbers[2] * (structure == "full"), numbers[1]]])
    return root @ root.T


@pytest.mark.parametrize(
    ("kind", "structure", "q"),
    [
        ("one", "full", 0.3),
        ("one", "diagonal", 0.5),
        ("one", "isotropic", 0.8),
        ("nested", "full", 0.7),
        ("crossed", "diagonal", 0.4),
    ],
)
def test_one_more_step_of_the_published_iteration_changes_nothing(kind, structure, q):
    """The M-step here is REML on the dense marginal covariance, by a general optimiser."""
    rng, n = np.random.default_rng(1), 168
    codes = layout(kind, n, rng)
    X = np.column_stack([np.ones(n), rng.normal(1, 2, n)])
    columns = [X, X[:, :1]][: len(codes)]
    designs = [
        (np.eye(c.max() + 1)[c][:, :, None] * Z[:, None, :]).reshape(n, -1)
        for c, Z in zip(codes, columns, strict=True)
    ]
    Z = np.hstack(designs)
    y = X @ [1, 2] + Z @ rng.normal(0, 2, Z.shape[1]) + rng.normal(size=n)
    weights = rng.uniform(0.5, 1.5, n)
    weights /= weights.mean()
    terms = [mixed_em.Term(c, z, structure) for c, z in zip(codes, columns, strict=True)]
    fit = mixed_em.fit(X, y, weights, terms, q, 1e-8, 500)
    assert fit.converged
    assert not any(fit.singular)

    effects = np.concatenate([each.ravel() for each in fit.effects])
    u = y - X @ fit.coef - Z @ effects
    scales = np.hypot(u, mixed_em.FLOOR * np.sqrt(4 * q * (1 - q)) * weights @ np.abs(u) / n)
    target = y - (1 - 2 * q) * scales

    def m_step(numbers):
        covs = [covariance(structure, numbers[1:]), [[numbers[4] ** 2]]][: len(codes)]
        G = block_diag(*(np.kron(np.eye(c.max() + 1), v) for c, v in zip(codes, covs, strict=True)))
        V = Z @ G @ Z.T + np.diag(np.exp(numbers[0]) * scales / weights)
        inverse = np.linalg.inv(V)
        information = X.T @ inverse @ X
        coef = np.linalg.solve(information, X.T @ inverse @ target)
        score = inverse @ (target - X @ coef)
        deviance = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1] + score @ V @ score
        return deviance, coef, G @ Z.T @ score, covs

    start = [0.0, 2.0, 2.0, 0.0, 2.0]
    best = minimize(lambda v: m_step(v)[0], start, method="L-BFGS-B", options={"eps": 1e-5})
    _, coef, blups, covs = m_step(best.x)
    np.testing.assert_allclose(coef, fit.coef, atol=2e-3)
    np.testing.assert_allclose(blups, effects, atol=2e-3)
    assert np.exp(best.x[0]) == pytest.approx(fit.scale, rel=5e-3)
    for theirs, ours in zip(covs, fit.covs, strict=True):
        np.testing.assert_allclose(theirs, ours, atol=5e-3 * ours.max())
    assert weights @ fit.below / n == pytest.approx(q, abs=1e-4)
