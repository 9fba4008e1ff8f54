"""Every representation of `Rows` gives what the definitions give on the matrix itself."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse

from ordqr.engines.classical.rows import CompiledRows, DenseRows
from ordqr.engines.classical.sparse_rows import SparseRows
from ordqr.engines.classical.whitening import whitened_rows

N, P = 3000, 7
assert_close = partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-9)


@pytest.fixture(params=[DenseRows, CompiledRows, SparseRows])
def case(request):
    """Return rows, the matrix Z that they stand for, and a generator."""
    rng, kind = np.random.default_rng(0), request.param
    X = np.c_[np.ones(N), rng.normal(5, size=N), rng.integers(0, P, (N, 1)) == np.arange(P - 2)]
    stored = sparse.csr_array(X) if kind is SparseRows else X
    y, weights = rng.normal(size=N), rng.lognormal(size=N)
    rows, basis = whitened_rows(stored, y, weights, few_fits=kind is DenseRows)
    assert type(rows) is kind
    return rows, X @ basis.matrix, rng


def test_the_columns_are_whitened(case):
    rows, Z, _ = case
    assert rows.shape == (N, P)
    assert_close(Z.T @ Z, N * np.eye(P))
    assert_close(rows.transposed(), Z.T)
    assert_close(rows.norms, np.linalg.norm(Z, axis=1))
    assert_close(rows.row(11), Z[11])


@pytest.mark.parametrize("size", [3, 500])
def test_taken_rows_are_a_copy(case, size):
    rows, Z, rng = case
    chosen = rng.integers(0, N, size)
    part = rows.take(chosen)
    assert_close(part.transposed(), Z[chosen].T)
    assert_close(part.y, rows.y[chosen])
    part.weights[:] *= 2
    assert_close(part.weights, 2 * rows.weights[chosen])


def test_products(case):
    rows, Z, rng = case
    thetas, factors, units = rng.normal(size=(80, P)), rng.normal(size=N), np.arange(N) % 9
    assert_close(rows.fitted(thetas[0]), Z @ thetas[0])
    assert_close(np.hstack([part for _, part in rows.fitted_by_block(thetas)]), thetas @ Z.T)
    assert_close(rows.squared_lengths(thetas), np.square(Z @ thetas.T).sum(axis=1))
    assert_close(rows.total(factors), factors @ Z)
    assert_close(rows.totals_by(units, factors), ((units == np.c_[:9]) * factors) @ Z)


def test_gram_matrix_and_its_inverses(case):
    rows, Z, rng = case
    gram, target = Z.T * rows.weights @ Z, rng.normal(size=P)
    root = rows.inverse_root(rows.weights)
    assert_close(rows.gram(rows.weights), gram)
    assert_close(root @ gram @ root.T, np.eye(P))
    assert_close(gram @ rows.gram_solver(rows.weights)(target), target)


def test_screening_and_sign_violations(case):
    rows, Z, rng = case
    first, second = 0.3 * rng.normal(size=(2, P))
    before, after = rows.y - Z @ first, rows.y - Z @ second
    far, sides, residuals = np.abs(before) > 0.1 * rows.norms, np.empty(N, np.int8), np.empty(N)
    score = rows.screen(0.3, first, 0.1, sides)
    assert_close(score, (rows.weights * (0.3 - (before < 0)))[far] @ Z[far])
    assert_close(sides, np.where(far, np.sign(before), 0))
    count = rows.count_sign_violations(second, 0.0, sides, residuals)
    assert count == np.count_nonzero(far & (before * after < 0)) > 0
    assert_close(residuals, after)
