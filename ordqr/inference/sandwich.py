"""Sandwich covariances, for one quantile and jointly for several."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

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


def _matching(own: Array, wanted: Array) -> Array:
    """Return the map (VM⁻¹)^½ from covariance M to V, on the directions in which M varies."""
    sd = np.sqrt(np.diag(own + wanted))
    sd = np.where(sd > 0, sd, 1.0)
    sizes, axes = np.linalg.eigh((own + wanted) / np.outer(sd, sd))
    kept = sizes > 1e-13 * sizes.max()
    roots, axes = np.sqrt(sizes[kept]), axes[:, kept]
    # In these coordinates M + V = I, so that one rotation makes both diagonal.
    forward, back = axes / roots / sd[:, None], axes * roots * sd[:, None]
    shares, rotation = np.linalg.eigh(forward.T @ own @ forward)
    ratios = np.maximum(1 - shares, 0.0) / np.where(shares > 1e-9, shares, np.inf)
    return back @ rotation * np.sqrt(ratios) @ (forward @ rotation).T


def with_diagonal_blocks(joint: Array, blocks: Sequence[Array]) -> Array:
    """Rescale a joint covariance so that its diagonal blocks are `blocks`.

    No change of units or origin affects the result. A direction in which a block of `joint` does
    not vary is taken as independent of the other blocks.
    """
    parts = [slice(k * len(block), (k + 1) * len(block)) for k, block in enumerate(blocks)]
    pairs = list(zip(parts, blocks, strict=True))
    scaling = block_diag(*(_matching(joint[part, part], block) for part, block in pairs))
    matched = scaling @ joint @ scaling.T
    for part, block in pairs:
        matched[part, part] = block
    return matched
