"""Bayesian quantile regression for a continuous response."""

from typing import Any

import numpy as np

from ordqr._typing import Fit
from ordqr.design.build import Reading, as_design
from ordqr.engines.continuous.posterior import laplace_posterior
from ordqr.engines.continuous.sampling import sample
from ordqr.engines.mcmc import priors
from ordqr.engines.mcmc.chains import RunOptions
from ordqr.inference import fit_measures, sandwich
from ordqr.keywords import Missing
from ordqr.models.base import BayesianModel, IndependentRowsModel, cluster_df
from ordqr.models.fit_checks import tails, ties
from ordqr.priors import InverseGamma, Prior, check_priors
from ordqr.results.bayes import BayesQuantRegResults
from ordqr.results.estimate import Estimate, Extras


class BayesQuantReg(BayesianModel[Fit], IndependentRowsModel[Fit]):
    """Bayesian quantile regression under the asymmetric Laplace working likelihood.

    ``fit`` takes ``method="auto"``, ``"gibbs"`` (Kozumi and Kobayashi, 2011) or ``"mh"`` (Yu and
    Moyeed, 2001). All three sample the same posterior.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design matrix, with a column of ones for an intercept.
    q : float or sequence of float
    weights : array_like, optional
        Case weights. Only their ratios matter.
    missing : {"drop", "raise"}
    prior : NormalPrior, LassoPrior or SpikeSlabPrior, optional
        On the coefficients. The default is flat.
    sigma : float or InverseGamma, optional
        A fixed scale, or its prior. The default prior is proportional to 1/σ.
    """

    title = "Bayesian quantile regression"
    _results_class = BayesQuantRegResults
    _methods = ("auto", "gibbs", "mh")

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        q: Any = 0.5,
        *,
        weights: Any = None,
        missing: Missing = "drop",
        prior: Prior = None,
        sigma: float | InverseGamma | None = None,
    ) -> None:
        design = as_design(endog, exog, Reading(missing=missing, weights=weights))
        super().__init__(design, q, prior=prior, sigma=sigma)
        check_priors(prior, sigma, design.names)
        self.notes += ties.looks_ordinal(design)

    def _estimate(self, q: float, options: RunOptions) -> Estimate:
        design, n = self.design, len(self.design.y)
        weights = None if design.weights is None else design.relative_weights
        posterior, basis = laplace_posterior(
            design.X,
            design.y,
            weights,
            q,
            self.settings["prior"],
            self.settings["sigma"],
            design.names,
        )
        draws = sample(posterior, options)
        thetas, sigmas = draws["theta"], draws["sigma"]
        theta, sigma = thetas.mean(axis=(0, 1)), float(sigmas.mean())
        residuals = posterior.y - posterior.Z @ theta

        cov = posterior_cov = sandwich.draws_cov(thetas)
        if options.cov_type != "posterior":
            scores = sandwich.check_score_cov(posterior.Z, residuals, q, options.clusters)
            prior_precision = priors.prior_precision(posterior.prior, thetas)
            cov = sandwich.posterior_sandwich(posterior_cov, scores / sigma**2, prior_precision)

        log_likelihoods = n * np.log(q * (1 - q) / (sigmas * basis.unit)) - draws["loss"] / sigmas
        at_mean = fit_measures.laplace_log_likelihood(
            posterior.loss(residuals) * basis.unit, n, q, sigma * basis.unit
        )
        extras: Extras = {
            "dic": fit_measures.dic(log_likelihoods.mean(), at_mean),
            "bread": basis.cov_to_user(posterior_cov) / (sigma * basis.unit),
        }
        if posterior.prior.kind == priors.SPIKE_SLAB:
            extras["inclusion"] = priors.inclusion_probabilities(posterior.prior, basis, thetas)
        notes = tails.thin_tail(design, q) + ties.tied_at_quantile(design, basis.to_user(theta))
        return Estimate(
            q,
            basis.to_user(theta),
            basis.cov_to_user(cov),
            options,
            cluster_df(options),
            {"coef": basis.to_user(thetas), "sigma": sigmas * basis.unit},
            extras,
            tuple(notes + tails.smeared(residuals, sigma, posterior_cov)),
        )
