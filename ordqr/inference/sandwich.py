"""Sandwich covariances, for one quantile and jointly for several."""

from collections.abc import Sequence

import numpy as np

from ordqr._typing import Array, IntArray


def draws_cov(draws: Array) -> Array:
    """Return the covariance matrix of draws (..., parameter)."""
    return np.atleast_2d(np.cov(np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)))


def cluster_sums(scores: Array, clusters: IntArray) -> Array:
    """Add up the rows of `scores` within each cluster."""
    return np.column_stack([np.bincount(clusters, column) for column in scores.T])


def score_cov(scores: Array, clusters: IntArray | None = None) -> Array:
    """Return Σ sᵢsᵢᵀ over rows, or G/(G − 1)·Σ s_g s_gᵀ over the G clusters' summed scores."""
    if clusters is None:
        return scores.T @ scores
    sums = cluster_sums(scores, clusters)
    return len(sums) / (len(sums) - 1) * sums.T @ sums


def squared_signs(signs: Array, q: float) -> Array:
    """Return the mean of ψ² for a ψ = q − 1[u < 0] whose mean is `signs`."""
    return np.maximum(q * (1 - q) - (1 - 2 * q) * signs, 0.0)


def posterior_sandwich(posterior_cov: Array, score_cov: Array, prior_precision: Array) -> Array:
    """Return Σ(J + P₀)Σ, after Yang, Wang and He (2016)."""
    return posterior_cov @ (score_cov + prior_precision) @ posterior_cov


def with_diagonal_blocks(joint: Array, blocks: Sequence[Array]) -> Array:
    """Rescale a joint covariance so that its diagonal blocks are `blocks`.

    Block M is mapped to V by (VM⁻¹)^½, which no change of units or origin affects.
    """
    p = len(blocks[0])
    scaling = np.zeros_like(joint)
    for k, block in enumerate(blocks):
        part = slice(k * p, (k + 1) * p)
        sd = np.sqrt(np.diag(joint[part, part]))
        root = np.linalg.cholesky(joint[part, part] / np.outer(sd, sd))
        inverse = np.linalg.inv(root) / sd
        values, vectors = np.linalg.eigh(inverse @ block @ inverse.T)
        middle = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        scaling[part, part] = sd[:, None] * root @ middle @ inverse
    return scaling @ joint @ scaling.T
