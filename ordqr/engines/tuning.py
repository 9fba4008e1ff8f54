"""Tuning of proposals from warm-up draws."""

import numpy as np
from scipy.special import ndtri

from ordqr._typing import Array


def blended_factor(factor: Array, draws: Array, effective: float) -> Array:
    """Return a root of the covariance of `draws`, shrunk toward factor·factorᵀ.

    `effective` is roughly how many independent draws there are. Variances are trusted sooner
    than correlations, of which there are more to estimate.
    """
    p = len(factor)
    z = np.linalg.solve(factor, (draws - draws.mean(axis=0)).T)
    cov = z @ z.T / len(draws) + 1e-6 * np.eye(p)
    sd = np.sqrt(np.diag(cov))
    trust = effective / (effective + p)
    correlation = trust * cov / np.outer(sd, sd) + (1 - trust) * np.eye(p)
    sd **= effective / (effective + 4)
    return factor @ (sd[:, None] * np.linalg.cholesky(correlation))


class RandomWalk:
    """A normal random-walk proposal, θ + step·N(0, I), that learns the posterior's shape.

    Parameters
    ----------
    factor : ndarray
        A square root of a first guess at the posterior covariance.
    """

    def __init__(self, factor: Array) -> None:
        self.factor = factor
        self.size = 2.38 / np.sqrt(len(factor))
        self.target = 0.234 + 0.2 / len(factor)

    @property
    def step(self) -> Array:
        """The matrix that multiplies standard normal noise."""
        return np.ascontiguousarray(self.size * self.factor)

    def adapt(self, window: Array) -> None:
        """Retune from consecutive states (step, parameter), one proposal apart."""
        if len(window) < 2:
            return
        moves = np.any(window[1:] != window[:-1], axis=1).sum()
        rate = (moves + 0.5) / len(window)
        # For a normal target the acceptance rate is about 2Φ(−c·size).
        self.size *= np.clip(ndtri(self.target / 2) / ndtri(rate / 2), 0.1, 10.0)
        factor = blended_factor(self.factor, window, moves / len(self.factor))
        # The window corrects the shape; the acceptance rate alone corrects the volume.
        volume = np.linalg.slogdet(factor)[1] - np.linalg.slogdet(self.factor)[1]
        self.factor = factor * np.exp(-volume / len(factor))


def autocorrelation_time(draws: Array) -> float:
    """Return a rough count of steps per independent draw, for the slowest column of one chain."""
    n = len(draws)
    centred = draws - draws.mean(axis=0)
    power = np.abs(np.fft.rfft(centred, 2 * n, axis=0)) ** 2
    covariance = np.fft.irfft(power, axis=0)[: n // 2]
    if not covariance[0].all():
        return float(n)
    correlation = covariance / covariance[0]
    # Beyond the first lag that is lost in noise, the sum would only gather more noise.
    clear = np.minimum.accumulate(correlation > 1 / np.sqrt(n), axis=0)
    return float(2 * (correlation * clear).sum(axis=0).max() - 1)


def pilot_stride(time: float) -> int:
    """Return how many steps to take per draw, so that about one draw in three is effective."""
    return int(np.clip(np.ceil(time / 3), 1, 100))
