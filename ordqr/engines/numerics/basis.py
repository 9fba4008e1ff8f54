"""Centring and whitening, which make every engine indifferent to units."""

from typing import NamedTuple

import numpy as np

from ordqr._typing import Array


class Basis(NamedTuple):
    """The map β = origin + matrix·θ from an engine's coefficients θ to the user's β.

    Attributes
    ----------
    origin, matrix : ndarray
    unit : float
        What the response was divided by.
    standard : ndarray
        What turns each β into the coefficient of a standardised column and response: the
        column's SD over the response's. Zero for the intercept.
    """

    origin: Array
    matrix: Array
    unit: float
    standard: Array

    def to_user(self, theta: Array) -> Array:
        """Map coefficients, along the last axis, to the user's units."""
        return self.origin + theta @ self.matrix.T

    def from_user(self, beta: Array) -> Array:
        """Map one vector of the user's coefficients to the engine's."""
        size = np.abs(self.matrix).max(axis=1)
        return np.linalg.solve(self.matrix / size[:, None], (beta - self.origin) / size)

    def cov_to_user(self, cov: Array) -> Array:
        """Map a covariance matrix of θ to one of β."""
        return self.matrix @ cov @ self.matrix.T


def spread(values: Array) -> float:
    """Return a positive measure of scale that outliers hardly move; the SD, for normal data."""
    values = values[:: 1 + values.size // 50_000]
    deviations = np.abs(values - np.median(values))
    return float(1.4826 * np.median(deviations) or deviations.mean() or 1.0)


def whiten_columns(X: Array) -> tuple[Array, Basis]:
    """Return Z = X·T with ZᵀZ/n = I, and the basis β = Tθ.

    T is triangular once the intercept is taken first, so an intercept stays a constant column
    and the other columns of Z are centred.
    """
    n, p = X.shape
    mean = np.ones(n) @ X / n
    suspects = np.flatnonzero((X[:64] == X[0]).all(axis=0))
    intercept = [j for j in suspects if (X[:, j] == X[0, j]).all()][:1]
    transform = np.eye(p)
    centre = np.zeros(p)
    for j in intercept:
        centre = np.where(np.arange(p) == j, 0.0, mean)
        transform[j] -= centre / X[0, j]
    Z = X - centre
    gram = Z.T @ Z / n
    size = np.sqrt(np.diag(gram))
    sd = size.copy() if intercept else X.std(axis=0)
    sd[intercept] = 0.0
    correlation = gram / np.outer(size, size)
    if np.linalg.eigvalsh(correlation)[0] > 1e-7:
        triangle = np.linalg.cholesky(correlation).T
    else:
        # The Gram matrix squares the condition number; QR does not.
        triangle = np.linalg.qr(Z / size, mode="r") / np.sqrt(n)
        triangle *= np.sign(np.diag(triangle))[:, None]
    rotation = np.linalg.inv(triangle) / size[:, None]
    for start in range(0, n, 8192):
        Z[start : start + 8192] = Z[start : start + 8192] @ rotation
    return np.ascontiguousarray(Z), Basis(np.zeros(p), transform @ rotation, 1.0, sd)


def whiten(X: Array, y: Array) -> tuple[Array, Array, Basis]:
    """Return whitened columns Z, the scaled least-squares residuals r, and their basis.

    y − Xβ = unit·(r − Zθ), so a fit of r on Z is a fit of y on X.
    """
    Z, basis = whiten_columns(X)
    least_squares = y @ Z / y.size
    residuals = y - Z @ least_squares
    unit = spread(residuals)
    origin = basis.matrix @ least_squares
    return Z, residuals / unit, Basis(origin, basis.matrix * unit, unit, basis.standard / spread(y))
