import numpy as np
import pytest
from joint_distribution import (
    LIMIT,
    block_statistics,
    draw_ald,
    draw_block_prior,
    joint_distribution_z,
)
from scipy import stats
from scipy.special import softmax

from ordqr.engines.continuous.coordinates import step_coefficients
from ordqr.engines.continuous.mixed import (
    SAMPLERS,
    LaplaceChain,
    MixedPosterior,
    Outcome,
    augment,
    find_residuals,
)
from ordqr.engines.effects.block import update_block
from ordqr.engines.effects.covariance import covariance_prior
from ordqr.engines.errors.laplace import SigmaPrior, check_loss, mixture_constants
from ordqr.engines.mcmc.priors import coef_prior
from ordqr.engines.numerics.basis import Basis
from ordqr.priors import InverseGamma, NormalPrior

Q, SIGMA = 0.3, SigmaPrior(4.0, 1.0)


def small_posterior(rng, structure, r, re_var, weighted=True):
    codes = rng.permutation(np.repeat(np.arange(4), [1, 2, 4, 5]))
    columns = np.column_stack([np.ones(12), rng.normal(0.5, 1, size=(12, 2))])
    weights = rng.uniform(0.5, 1.5, 12) if weighted else np.ones(12)
    basis = Basis(np.zeros(2), np.eye(2), 1.0, np.array([0.0, 1.0]))
    to_user = np.eye(r) + (0.5 * np.eye(r, k=1) if structure == "full" else 0)
    return MixedPosterior(
        columns[:, :2],
        columns[:, :r],
        codes,
        4,
        Outcome(np.zeros(12), weights, Q, SIGMA),
        coef_prior(NormalPrior(0.5, 1.0), basis, ("a", "b")),
        covariance_prior(structure, re_var, to_user, 0.8),
    )


def drift(chain, posterior, rng, **size):
    block, outcome = chain.block, posterior.outcome

    def draw_prior():
        block.theta[:] = rng.normal(0.5, 1.0, size=2)
        draw_block_prior(rng, block, posterior.cov_prior)
        chain.sigma = SIGMA.scale / rng.gamma(SIGMA.shape)

    def step():
        linear = posterior.X @ block.theta + (block.Z * block.effects[:, block.codes]).sum(axis=0)
        outcome.y[:] = linear + draw_ald(rng, Q, chain.sigma / outcome.weights)
        chain.sigma = chain.advance(1, 2)["sigma"][0]

    def statistics():
        return [chain.sigma, *block_statistics(block, posterior.cov_prior)]

    return np.abs(joint_distribution_z(draw_prior, step, statistics, **size)).max()


@pytest.mark.parametrize(
    ("method", "structure", "r", "re_var"),
    [
        ("auto", "full", 1, None),
        ("auto", "full", 3, None),
        ("auto", "full", 2, InverseGamma(2, 1)),
        ("auto", "diagonal", 2, None),
        ("auto", "diagonal", 2, InverseGamma(2, 1)),
        ("auto", "isotropic", 2, None),
        ("auto", "isotropic", 2, InverseGamma(2, 1)),
        ("gibbs", "full", 2, None),
        ("gibbs", "isotropic", 2, InverseGamma(2, 1)),
        ("mh", "full", 2, None),
        ("mh", "isotropic", 2, InverseGamma(2, 1)),
    ],
)
def test_sampler_leaves_the_joint_distribution_unchanged(method, structure, r, re_var):
    rng = np.random.default_rng(0)
    posterior = small_posterior(rng, structure, r, re_var)
    chain = SAMPLERS[method](posterior, rng)
    if (ridges := getattr(chain, "ridges", None)) is not None:
        # Any direction must be valid, however badly warm-up chose it.
        ridges.shifts[:] = rng.normal(0, 0.5, ridges.shifts.shape)
    assert drift(chain, posterior, rng) < LIMIT


def test_steps_along_a_ridge_keep_the_posterior_on_that_line():
    rng = np.random.default_rng(0)
    posterior = small_posterior(rng, "full", 2, None)
    chain, t = SAMPLERS["auto"](posterior, rng), np.linspace(-5, 5, 20_001)
    block, ridges, rates = chain.block, chain.ridges, posterior.outcome.weights
    block.cov[:] = [[1.0, 0.5], [0.5, 2.0]]
    ridges.shifts[:], ridges.information[:] = rng.normal(size=ridges.shifts.shape), [0.0, 1.0]
    thetas = 0.3 + np.outer(t, [0, 1])
    effects = block.effects + t[:, None, None] * ridges.shifts[1]
    fits = thetas @ block.X + (block.Z * effects[:, :, block.codes]).sum(axis=1)
    residuals = rng.normal(size=12) - fits
    logs = stats.multivariate_normal(cov=block.cov).logpdf(effects.transpose(0, 2, 1)).sum(axis=1)
    logs += stats.norm(0.5).logpdf(thetas[:, 1]) - check_loss(residuals, Q) @ rates
    cdf = np.cumsum(softmax(logs))
    starts, ends = cdf.searchsorted(rng.random(20_000)), []
    for at in starts:
        block.theta[:], block.effects[:], left = thetas[at], effects[at], residuals[at].copy()
        step_coefficients(rng, block, posterior.prior, ridges, rates, Q, left)
        ends.append(block.theta[1] - 0.3)
    assert np.mean(np.abs(ends - t[starts]) > 1e-9) > 0.5
    assert stats.kstest(np.interp(ends, t, cdf), "uniform").pvalue > 0.001
    end = np.abs(t - ends[-1]).argmin()
    np.testing.assert_allclose(block.effects, effects[end], atol=0.005)
    np.testing.assert_allclose(left, residuals[end], atol=0.005)


def test_warm_up_finds_how_the_effects_follow_a_slope():
    rng = np.random.default_rng(0)
    codes, x = np.repeat(np.arange(20), 10), np.tile(np.linspace(-1.5, 1.5, 10), 20)
    y = rng.normal(size=20)[codes] + x * rng.normal(size=20)[codes] + 0.3 * rng.normal(size=200)
    X, outcome = np.column_stack([np.ones(200), x]), Outcome(y, np.ones(200), Q, SIGMA)
    posterior = small_posterior(rng, "full", 1, None)
    posterior = posterior._replace(X=X, Z=X[:, :1], codes=codes, groups=20, outcome=outcome)
    chain = SAMPLERS["auto"](posterior, rng, keep_effects=True)
    chain.adapt(chain.advance(500, 1))
    draws = chain.advance(10_000, 1)
    columns = np.column_stack([draws["theta"], np.ones(10_000)])
    regression = np.linalg.lstsq(columns, draws["effects"][:, 0], rcond=None)[0][1]
    assert np.linalg.norm(chain.ridges.shifts[1, 0] - regression) < 0.5 * np.linalg.norm(regression)
    assert chain.ridges.information[0] == 0 < chain.ridges.information[1]


class SigmaGivenWeights(LaplaceChain):
    """Luo's sampler with σ drawn given the mixing weights, rightly or as Bagwell et al. print."""

    as_printed = False

    def advance(self, draws, thin):
        block, outcome, working = self.block, self.outcome, self.working
        skew, kappa = mixture_constants(Q)
        n = len(outcome.y)
        for _ in range(thin):
            find_residuals(block, outcome, working.residuals)
            augment(self.rng, block, outcome, self.sigma, working)
            v = 1 / (kappa * self.sigma * working.precision)
            update_block(self.rng, block, self.prior, self.cov_prior, False)
            find_residuals(block, outcome, working.residuals)
            squares = np.sum((working.residuals - skew * v) ** 2 / (kappa * v))
            shape, scale = (n / 2, squares) if self.as_printed else (1.5 * n, v.sum() + squares / 2)
            self.sigma = (SIGMA.scale + scale) / self.rng.gamma(SIGMA.shape + shape)
        return {"sigma": [self.sigma]}


@pytest.mark.parametrize("as_printed", [False, True])
def test_the_joint_test_rejects_the_sigma_step_as_printed(as_printed):
    rng = np.random.default_rng(0)
    posterior = small_posterior(rng, "isotropic", 2, InverseGamma(2, 1), weighted=False)
    chain = SigmaGivenWeights(posterior, rng)
    chain.as_printed = as_printed
    assert (drift(chain, posterior, rng, chains=200, steps=6) > LIMIT) == as_printed
