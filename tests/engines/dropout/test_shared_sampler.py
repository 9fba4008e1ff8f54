import numpy as np
import pytest
from joint_distribution import (
    LIMIT,
    block_statistics,
    draw_ald,
    draw_block_prior,
    joint_distribution_z,
)
from scipy.special import log_softmax

from ordqr.engines.continuous.mixed import MixedPosterior, Outcome
from ordqr.engines.dropout.shared_parameter import Missingness, SharedChain
from ordqr.engines.dropout.transitions import add_derivatives, evaluate, new_transitions
from ordqr.engines.effects.covariance import covariance_prior
from ordqr.engines.errors.laplace import SigmaPrior
from ordqr.engines.mcmc.priors import coef_prior
from ordqr.engines.numerics.basis import Basis
from ordqr.priors import InverseGamma, NormalPrior, SpikeSlabPrior

SUBJECTS, VISITS, Q, SIGMA = 6, 5, 0.3, SigmaPrior(4.0, 2.0)
COLUMNS = np.column_stack([np.ones(VISITS), np.linspace(-1, 1, VISITS)])
SD = np.array([1.0, 1.0, 1.5, 1.5])


def simulate_attendance(rng, coefs, effects):
    """Return which visits were attended, and the steps; states are observed, gap, dropout."""
    state, seen, steps = np.zeros(SUBJECTS, int), [np.ones(SUBJECTS, bool)], []
    for visit in range(1, VISITS):
        odds = (coefs[:, :2] @ COLUMNS[visit])[:, None] + coefs[:, 2:] @ effects
        allowed = np.array([np.full(SUBJECTS, visit < VISITS - 1), state == 0])
        utility = np.vstack([np.zeros(SUBJECTS), np.where(allowed, odds, -np.inf)])
        after = np.where(state == 2, 2, (utility + rng.gumbel(size=utility.shape)).argmax(axis=0))
        steps += [(g, visit, after[g], *allowed[:, g]) for g in np.flatnonzero(state != 2)]
        state = after
        seen.append(state == 0)
    subject, visit, after, *allowed = np.array(steps).T
    chosen = np.array([after == 1, after == 2])
    return np.array(seen).T, Missingness(COLUMNS[visit], subject, chosen, np.array(allowed), SD**-2)


@pytest.mark.parametrize(
    ("structure", "re_var", "prior"),
    [
        ("full", None, NormalPrior(0, 1)),
        ("isotropic", InverseGamma(3, 2), SpikeSlabPrior(spike=0.2)),
    ],
)
def test_sampler_leaves_the_joint_distribution_unchanged(structure, re_var, prior):
    rng = np.random.default_rng(0)
    priors = (
        coef_prior(prior, Basis(np.zeros(2), np.eye(2), 1.0, np.ones(2)), ("a", "b")),
        covariance_prior(structure, re_var, np.eye(2), 0.8),
    )
    anchors = rng.normal(size=(2, 2, SUBJECTS))

    def chain_for(coefs, theta, effects, sigma):
        seen, missingness = simulate_attendance(rng, coefs, effects)
        subject, visit = np.nonzero(seen)
        X = COLUMNS[visit]
        y = (X * (theta + effects.T[subject])).sum(axis=1) + draw_ald(
            rng, Q, np.full(len(X), sigma)
        )
        outcome = Outcome(y, np.ones(len(y)), Q, SIGMA)
        return SharedChain(
            MixedPosterior(X, X, subject, SUBJECTS, outcome, *priors), missingness, rng
        )

    state = chain_for(np.zeros((2, 4)), np.zeros(2), np.zeros((2, SUBJECTS)), 1.0)

    def draw_prior():
        spike = isinstance(prior, SpikeSlabPrior) & (rng.random(2) < 0.5)
        state.block.theta[:] = rng.normal(0, np.where(spike, 0.2, 1.0))
        state.link.coefs[:] = rng.normal(0, SD, (2, 4))
        state.sigma = SIGMA.scale / rng.gamma(SIGMA.shape)
        draw_block_prior(rng, state.block, priors[1])

    def step():
        old = state.block
        chain = chain_for(state.link.coefs, old.theta, old.effects, state.sigma)
        chain.block.theta[:], chain.block.effects[:] = old.theta, old.effects
        chain.block.cov[:], chain.link.coefs[:] = old.cov, state.link.coefs
        chain.link.anchors[:] = anchors
        state.sigma = chain.advance(1, 4)["sigma"][0]
        state.block, state.link = chain.block, chain.link

    def statistics():
        log_odds = state.link.coefs[:, 2:] @ state.block.effects.mean(axis=1)
        own = [state.sigma, *state.link.coefs.ravel(), *log_odds]
        return [*own, *block_statistics(state.block, priors[1])]

    assert np.abs(joint_distribution_z(draw_prior, step, statistics, 400, 8)).max() < LIMIT


@pytest.mark.parametrize("size", [1.0, 300.0])
def test_the_likelihood_and_its_derivatives_match_a_softmax(size):
    rng = np.random.default_rng(1)
    effects, coefs = rng.normal(size=(2, SUBJECTS)), size * rng.normal(size=(2, 4))
    W, codes, chosen, allowed, _ = simulate_attendance(rng, np.zeros((2, 4)), effects)[1]
    steps = new_transitions(W, codes, chosen, allowed, 2)

    def by_subject(effects):
        odds = np.where(allowed, coefs @ np.vstack([W.T, effects[:, codes]]), -np.inf)
        logs = log_softmax(np.vstack([np.zeros(len(W)), odds]), axis=0)
        return np.bincount(codes, logs[chosen[0] + 2 * chosen[1], np.arange(len(W))])

    assert evaluate(steps, coefs, effects) == pytest.approx(by_subject(effects).sum(), rel=1e-11)
    gradient, information = np.zeros((2, SUBJECTS)), np.zeros((2, 2, SUBJECTS))
    add_derivatives(steps, coefs, gradient, information)
    h, direction = 1e-3 / size, np.array([0.6, 0.8])
    up, here, down = (by_subject(effects + k * h * direction[:, None]) for k in (1, 0, -1))
    np.testing.assert_allclose(direction @ gradient, (up - down) / (2 * h), atol=1e-5 * size)
    curvature = np.einsum("k,kjg,j->g", direction, information, direction)
    np.testing.assert_allclose(curvature, (2 * here - up - down) / h**2, atol=1e-4 * size**2)
