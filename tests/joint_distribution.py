"""Geweke's (2004) test that a sampler leaves its posterior unchanged.

Alternating "data given parameters" with "one step of the sampler" leaves the prior unchanged if
the step is right. Many short chains, each started from the prior, make the comparison a paired
test on independent replicates, which needs no estimate of autocorrelation.
"""

import numpy as np
from scipy import stats

from ordqr.engines.effects.covariance import DIAGONAL, FULL, HALF_T_DF

# A right sampler exceeds this in any of 100 statistics with probability 0.006.
LIMIT = 4.0


def joint_distribution_z(draw_prior, step, statistics, chains=400, steps=12):
    """Return a z-score for the drift of each statistic's location and of its spread.

    `draw_prior()` sets the sampler's state to a draw from the prior. `step()` simulates data
    from that state and advances the sampler. `statistics()` returns a vector of functions of the
    state; they are compared by rank, so heavy tails do no harm.
    """
    draw_prior()
    values = np.empty((chains, steps + 1, len(statistics())))
    for chain in values:
        draw_prior()
        chain[0] = statistics()
        for row in chain[1:]:
            step()
            row[:] = statistics()
    # Parameters that move slowly drift slowly too, so the paired differences stay sensitive.
    flat = values.reshape(-1, values.shape[-1])
    ranks = (stats.rankdata(flat, axis=0) / len(flat)).reshape(values.shape) - 0.5
    features = np.concatenate([ranks, ranks**2], axis=-1)
    drift = features[:, 1 + steps // 2 :].mean(axis=1) - features[:, 0]
    return drift.mean(axis=0) / stats.sem(drift)


def draw_ald(rng, q, scale):
    """Draw asymmetric Laplace errors as a difference of exponentials."""
    size = np.shape(scale)
    return scale * (rng.exponential(size=size) / q - rng.exponential(size=size) / (1 - q))


def draw_block_prior(rng, block, prior):
    """Set a block's Ψ and effects to a draw from a `CovariancePrior`, by scipy's generators."""
    r, groups = block.effects.shape
    scale = prior.scale
    if prior.half_t:
        scale = np.diag(2 * HALF_T_DF * rng.gamma(0.5, prior.half_t**2, size=r))
    if prior.structure == FULL:
        block.cov[:] = stats.invwishart.rvs(prior.df, scale, random_state=rng)
    else:
        variances = np.diag(scale) / rng.chisquare(prior.df, size=r)
        block.cov[:] = np.diag(variances if prior.structure == DIAGONAL else [variances[0]] * r)
    block.effects[:] = np.linalg.cholesky(block.cov) @ rng.standard_normal((r, groups))


def block_statistics(block, prior):
    """Return θ, Ψ's free entries, one group's effects, and the effects' size relative to Ψ."""
    sd = np.sqrt(np.diag(block.cov))
    pairs = np.triu_indices(len(sd) if prior.structure == FULL else 0, 1)
    correlations = (block.cov / np.outer(sd, sd))[pairs]
    size = np.sum(block.effects * np.linalg.solve(block.cov, block.effects))
    return [*block.theta, *sd, *correlations, *block.effects[:, 0], size]
