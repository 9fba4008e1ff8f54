"""Every engine against the exact posterior of a straight line, by quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

import ordqr
from ordqr.engines.continuous import sweep as bayes_sweep
from ordqr.engines.continuous.posterior import laplace_posterior, normal_approximation
from ordqr.engines.mcmc.chains import advance_in_blocks
from ordqr.inference.convergence import diagnose

Q = 0.3
RNG = np.random.default_rng(1)
x = RNG.normal(3, 2, 40)
y = 1 + 0.15 * x + RNG.standard_t(4, 40)
X = np.column_stack([np.ones(40), x])
WEIGHTS = RNG.uniform(0.2, 3, 40)


def lasso_density(slope):
    def given(rate):
        return (
            rate / 2 * np.exp(-rate * np.abs(slope)) * stats.gamma.pdf(rate**2, 3, scale=20) * rate
        )

    return integrate.quad_vec(given, 0, 60)[0]


def spike(slope):
    return 0.7 * stats.norm.pdf(slope, 0, 0.02)


def slab(slope):
    return 0.3 * stats.norm.pdf(slope, 0, 0.5)


NORMAL = stats.multivariate_normal([0.0, 0.5], [[1.0, 0.05], [0.05, 0.02]])
CASES = {
    "flat": ({}, lambda a, b: 1.0),
    "fixed sigma": ({"sigma": 0.8}, lambda a, b: 1.0),
    "sigma prior": ({"sigma": ordqr.InverseGamma(20, 20)}, lambda a, b: 1.0),
    "weights": ({"weights": WEIGHTS}, lambda a, b: 1.0),
    "normal": (
        {"prior": ordqr.NormalPrior(NORMAL.mean, NORMAL.cov)},
        lambda a, b: NORMAL.pdf(np.stack(np.broadcast_arrays(a, b), axis=-1)),
    ),
    "lasso": (
        {"prior": ordqr.LassoPrior(3, 0.05, standardize=False)},
        lambda a, b: lasso_density(b),
    ),
    "spike and slab": (
        {"prior": ordqr.SpikeSlabPrior(0.3, 0.02, 0.5, standardize=False)},
        lambda a, b: spike(b) + slab(b),
    ),
}


def exact_posterior(keywords, prior):
    """Return a grid of intercepts and slopes, E[σ | them], and their posterior probabilities."""
    a, b = np.linspace(-4, 4, 401)[:, None], np.linspace(-0.8, 1.2, 501)[None, :]
    weights = keywords.get("weights", np.ones(40))
    u = y - a[..., None] - b[..., None] * x
    loss = (u * (Q - (u < 0))) @ (weights / weights.mean())
    sigma = keywords.get("sigma")
    if isinstance(sigma, float):
        log_likelihood, mean_sigma = -loss / sigma, sigma
    else:
        shape, scale = (sigma.shape, sigma.scale) if sigma else (0, 0)
        log_likelihood = -(40 + shape) * np.log(scale + loss)
        mean_sigma = (scale + loss) / (39 + shape)
    mass = np.exp(log_likelihood - log_likelihood.max()) * prior(a, b)
    return a, b, mean_sigma, mass / mass.sum()


def assert_mean(draws, truth):
    error = diagnose(draws[None])["mcse"][0] if np.ptp(draws) else 1e-9
    assert abs(draws.mean() - truth) < 4 * error


@pytest.mark.parametrize("method", ["auto", "gibbs", "mh"])
@pytest.mark.parametrize("case", CASES)
def test_engines_match_quadrature(case, method):
    keywords, prior = CASES[case]
    a, b, sigma, mass = exact_posterior(keywords, prior)
    fit = ordqr.BayesQuantReg(y, X, Q, **keywords).fit(method, draws=5000, thin=3, seed=0)
    for draws, grid in zip(np.moveaxis(fit.draws["coef"], 2, 0), (a, b), strict=True):
        mean = (grid * mass).sum()
        assert_mean(draws, mean)
        assert_mean((draws - mean) ** 2, ((grid - mean) ** 2 * mass).sum())
    assert_mean(fit.draws["sigma"], (sigma * mass).sum())
    if case == "spike and slab":
        inclusion = (mass * slab(b) / prior(a, b)).sum()
        slopes = fit.draws["coef"][..., 1]
        assert_mean(slab(slopes) / prior(0, slopes), inclusion)
        reported = fit.inclusion_probabilities.to_numpy()
        assert reported == pytest.approx([1, (slab(slopes) / prior(0, slopes)).mean()])


@pytest.mark.parametrize("narrowing", [1.0, 0.15])
def test_screening_keeps_the_loss_exact_inside_and_outside_its_ball(narrowing):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(20_000), rng.normal(size=(20_000, 2))])
    posterior, _ = laplace_posterior(design, rng.normal(size=20_000), None, 0.2, None, None, ())
    centre, factor = normal_approximation(posterior)
    screen = bayes_sweep.screen(posterior, centre, narrowing * factor)
    geometry = bayes_sweep.Geometry(centre, narrowing * factor, screen, walk_share=0.8)
    draws = advance_in_blocks(bayes_sweep.SweepChain(posterior, geometry, rng), 300)

    assert screen.near.size < 2000
    z = np.linalg.solve(geometry.factor, (draws["theta"] - centre).T)
    outside = np.mean(np.linalg.norm(z, axis=0) > screen.radius)
    assert outside > 0.3 if narrowing < 1 else outside < 0.05
    exact = [posterior.loss(posterior.y - posterior.Z @ theta) for theta in draws["theta"]]
    np.testing.assert_allclose(draws["loss"], exact, rtol=1e-12)
