"""Marginal quantiles of repeated visits with dropout."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ordqr._typing import Array, Fit, IntArray
from ordqr.design import checks
from ordqr.design.build import Reading, as_design
from ordqr.design.formula.namespace import caller_namespace
from ordqr.design.messages import listed
from ordqr.design.record import Design
from ordqr.design.response import visits as reader
from ordqr.engines.dropout.imputation import Imputer
from ordqr.engines.dropout.pattern_fitted import FittedMixture
from ordqr.engines.dropout.pattern_mixture import Assumptions, PatternMixture
from ordqr.engines.dropout.pattern_sampler import PatternChain
from ordqr.engines.mcmc.chains import RunOptions, run_chains
from ordqr.engines.numerics.parallel import map_tasks, one_blas_thread
from ordqr.engines.numerics.quasi_newton import Maximum
from ordqr.inference import fit_measures, sandwich
from ordqr.inference.bootstrap import Refit
from ordqr.keywords import Errors, KeywordError, Missing
from ordqr.models import imputed
from ordqr.models.base import cluster_df
from ordqr.models.bayes_base import BayesianModel
from ordqr.models.fit_checks import pattern as pattern_checks
from ordqr.models.fit_checks import ties
from ordqr.results.estimate import Estimate, Extras, Settings, StoredDraws
from ordqr.results.imputed import ImputedResults
from ordqr.results.pattern_mixture import (
    PatternMixtureBayesResults,
    PatternMixtureProcessResults,
    PatternMixtureResults,
)
from ordqr.sensitivity import Sensitivity, read_settings, stack_settings, unknowns


class PatternMixtureQuantReg(BayesianModel[Fit]):
    """Quantile regression at each visit, for everyone who started, dropouts included.

    The responses are normal within each dropout pattern (Liu), or with ``errors="learned"`` the
    missed visits are imputed by quantile regression (Bottai and Zhen, 2013). What dropouts would
    have shown is an assumption, `sensitivity`, and ``res.sensitivity(...)`` varies it.

    Parameters
    ----------
    endog : array_like
        A row for each subject and a column for each visit, with NaN where it was missed. For
        long data use `from_formula`.
    exog : array_like
        A row for each subject, with a column of ones.
    q : float or sequence of float
    sensitivity : Sensitivity, optional
        The default is missing at random.
    exog_dropout : array_like, optional
        The columns of `exog`, the ones among them, on which the chance of each pattern depends.
        By default it is the same for everyone. With learned errors, any further columns to impute
        from.
    errors : {"normal", "learned"}
        ``"learned"`` assumes no distribution, and allows gaps followed by a return.
    visits : sequence, optional
        Labels for the columns of `endog`.
    missing : {"drop", "raise"}
        What to do with subjects who lack a covariate.

    Attributes
    ----------
    errors : str
    visits : tuple
    sensitivity : Sensitivity
    """

    title = "Pattern-mixture quantile regression"
    _results_class = PatternMixtureResults
    _process_class = PatternMixtureProcessResults
    _methods = ("auto", "mle", "bayes")
    _cov_types: ClassVar[Any] = ("robust", "cluster", "iid", "posterior")
    _weighted = False

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        q: Any = 0.5,
        *,
        sensitivity: Sensitivity | None = None,
        exog_dropout: Any = None,
        errors: Errors = "normal",
        visits: Sequence[Any] | None = None,
        missing: Missing = "drop",
    ) -> None:
        sensitivity = Sensitivity() if sensitivity is None else sensitivity
        if not isinstance(sensitivity, Sensitivity):
            raise ValueError(
                f"sensitivity must be an ordqr.Sensitivity, such as Sensitivity(shift=3), not "
                f"{sensitivity!r}."
            )
        design = as_design(endog, exog, Reading("incomplete", missing), dropout=exog_dropout)
        design = reader.from_arrays(design, _is_learned(errors))
        labels = design.responses if visits is None else tuple(pd.Index(visits).tolist())
        if not len(labels) == len(set(labels)) == len(design.responses):
            raise ValueError(
                f"visits must have a distinct label for each of {listed(design.responses)}."
            )
        shifted = reader.subgroup(design, sensitivity.only)
        settings = {"sensitivity": vars(sensitivity), "visits": labels, "shifted": shifted}
        self._set_up(design, q, errors=errors, **settings)

    def _set_up(self, design: Design, q: Any, **settings: Any) -> None:
        """Finish a model whose `only` is resolved, since a resample lacks the columns for that."""
        super().__init__(design, q, **settings)
        self.errors = settings.get("errors", "normal")
        (reader.check_donors if self.errors == "learned" else reader.check_patterns)(design)
        self.visits, self.sensitivity = settings["visits"], Sensitivity(**settings["sensitivity"])
        self._departures = read_settings(
            self.sensitivity, self.visits, design.names, settings["shifted"]
        )
        self._assumptions = Assumptions(
            *stack_settings(self._departures, len(self.visits), len(design.names)),
            anchored=self.sensitivity.mean_change is not None,
        )
        self.notes += ties.check_few_values(design)

    @classmethod
    def _rebuild(cls, design: Design, q: Any, settings: Settings) -> Self:
        model = cls.__new__(cls)
        model._set_up(design, q, **settings)
        return model

    def _assuming(self, sensitivity: Sensitivity) -> Self:
        """Return the same model under another assumption about the dropouts."""
        settings = self.settings | {"sensitivity": vars(sensitivity)}
        settings["shifted"] = reader.subgroup(self.design, sensitivity.only)
        return self._rebuild(self.design, self.q, settings)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        q: Any = 0.5,
        *,
        groups: Any = None,
        time: Any = None,
        sensitivity: Sensitivity | None = None,
        dropout: str | None = None,
        errors: Errors = "normal",
        missing: Missing = "drop",
        eval_env: Any = None,
    ) -> Self:
        """Make the model from wide or long data.

        Parameters
        ----------
        formula : str
            ``"y1 + y2 + y3 ~ x"``, with the visits in order, or ``"y ~ x"`` for long data.
            Covariates are fixed for each subject; every visit has its own coefficients.
        data : DataFrame, dict of columns or polars frame
        q : float or sequence of float
        groups, time : str or array_like, optional
            For long data, the subject and the planned visit. A missed visit is an absent row or
            a missing response. Results then have one row for each subject.
        sensitivity : Sensitivity, optional
            The default is missing at random.
        dropout : str, optional
            Terms of `formula` on which the chance of each pattern depends, such as
            ``"~ treatment"``. By default it is the same for everyone. With learned errors the
            imputation always uses the terms of `formula`, and `dropout` may add any others.
        errors : {"normal", "learned"}
            ``"learned"`` assumes no distribution, and allows gaps followed by a return.
        missing : {"drop", "raise"}
            What to do with subjects who lack a covariate. Those with no first visit, or with
            learned errors no visit at all, are always dropped and counted.
        eval_env : dict, optional
            Names for the formula to see in place of the caller's.
        """
        checks.quantiles(q)
        layout = {"groups": groups, "time": time, "dropout": dropout, "missing": missing}
        layout["gaps"] = _is_learned(errors)
        design, labels = reader.from_formula(formula, data, caller_namespace(eval_env), **layout)
        return cls(design, q=q, sensitivity=sensitivity, errors=errors, visits=labels)

    @property
    def param_index(self) -> pd.Index:
        """The index of ``params``: (visit, coefficient)."""
        # With the levels in order of appearance, pandas looks labels up without complaint.
        levels = [list(self.visits), list(self.design.names)]
        codes = np.divmod(
            np.arange(len(self.visits) * len(self.design.names)), len(self.design.names)
        )
        return pd.MultiIndex(levels, codes, names=["visit", "coefficient"])

    def fit(  # type: ignore[override]
        self,
        method: str = "auto",
        *,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        **options: Any,
    ) -> Fit:
        """Fit by maximum likelihood, sample the posterior, or impute and bootstrap.

        Parameters
        ----------
        method : {"auto", "mle", "bayes"}
            ``"auto"`` is ``"mle"``. ``"bayes"`` also takes priors as sensitivity values.
            Learned errors have only ``"auto"``, which takes them too.
        cov_type : {"robust", "cluster", "iid", "posterior"}, optional
            The default is the robust sandwich over subjects; ``"iid"`` trusts the normal
            likelihood. With uncertain sensitivity values, each includes that uncertainty.
            Learned errors always bootstrap: subjects, or with ``"cluster"`` whole clusters.
        cov_kwds : dict, optional
            ``{"groups": name or array}`` for ``cov_type="cluster"``, such as a trial's sites.
        **options
            ``n_jobs`` and ``progress``; for ``"bayes"`` also ``draws``, ``chains``, ``warmup``,
            ``thin`` and ``seed``, as in `BayesQuantReg.fit`. Learned errors take ``reps=500``
            bootstrap replicates (0 leaves 200 to be run when first needed), their ``seed``, and
            ``imputations=20`` completed paths for each subject who missed a visit.

        Returns
        -------
        PatternMixtureResults, or ImputedResults with learned errors
            Or a `QuantileProcessResults` if `q` is a sequence.
        """
        if self.errors == "learned":
            method, cov_type, work, extra = imputed.fit_arguments(method, cov_type, **options)
            return self._fit(self._options(method, cov_type, cov_kwds, work, extra=extra))
        if given := [key for key in ("reps", "imputations") if key in options]:
            raise KeywordError(
                f"{given[0]}= is for pmqr(..., errors='learned'). To bootstrap the normal model, "
                "call bootstrap() on its results."
            )
        if checks.choice("method", method, self._methods) != "bayes":
            method = "mle"
            sampling = [
                f"{key}=" for key in ("draws", "chains", "warmup", "thin") if key in options
            ]
            if cov_type == "posterior":
                sampling.append("cov_type='posterior'")
            if sampling:
                raise ValueError(f"{sampling[0]} is for sampling. Pass method='bayes' as well.")
        return super().fit(method, cov_type=cov_type, cov_kwds=cov_kwds, **options)

    def _wrap(self, estimates: Sequence[Estimate], several: bool) -> Any:
        normal = PatternMixtureBayesResults if estimates[0].draws else PatternMixtureResults
        kind = ImputedResults if self.errors == "learned" else normal
        fits = [kind(self, estimate) for estimate in estimates]
        return self._process_class(self, fits) if several else fits[0]

    def _problem(self, q: float) -> PatternMixture:
        design = self.design
        W = design.extra["dropout"].values if design.extra else np.ones((len(design.y), 1))
        return PatternMixture(design.y, design.X, W, q, self._assumptions)

    def _imputer(self, options: RunOptions) -> Imputer:
        return imputed.imputer_for(self.design, options)

    def _estimate_all(self, quantiles: tuple[float, ...], options: RunOptions) -> list[Estimate]:
        if self.errors == "learned":
            return imputed.estimates(self.design, [self._assumptions], quantiles, options)
        return super()._estimate_all(quantiles, options)

    def _estimate_under(
        self, models: Sequence[Self], quantiles: Sequence[float], options: RunOptions
    ) -> list[Estimate]:
        """Fit each quantile of each of `models` in turn, which differ in `sensitivity` alone."""
        if self.errors == "learned":
            extra = options.extra | {"reps": options.extra["reps"] or imputed.DEFERRED_REPS}
            assumptions = [model._assumptions for model in models]
            with one_blas_thread():
                options = replace(options, extra=extra)
                return imputed.estimates(self.design, assumptions, quantiles, options)
        return map_tasks(
            partial(_estimate_one, options),
            list(product(models, quantiles)),
            n_jobs=options.n_jobs,
            progress=options.progress,
            holds_gil=options.method != "bayes",
        )

    def _refitter(self, estimate: Estimate, units: IntArray | None) -> Refit:
        if self.errors != "learned":
            return super()._refitter(estimate, units)
        imputer = self._imputer(estimate.options)
        return imputed.refitter(imputer, [self._assumptions], [estimate.q], estimate.params, units)

    def _estimate(self, q: float, options: RunOptions) -> Estimate:
        if self.errors == "learned":
            return self._estimate_all((q,), options)[0]
        if self._assumptions.loadings.size and options.method != "bayes":
            raise ValueError(
                "A NormalPrior as a sensitivity value needs fit(method='bayes'). For maximum "
                "likelihood, give a number."
            )
        problem, names = self._problem(q), self.design.responses
        mode = problem.maximise()
        fitted = FittedMixture(problem, mode.point)
        bread = _bread(problem, mode)
        if options.cov_type == "iid":
            cov = bread @ np.linalg.solve(mode.cov, bread.T)
        else:
            cov = sandwich.score_cov(problem.scores(mode.point) @ bread.T, options.clusters)
        extras: Extras = {
            "theta": mode.point,
            "u": np.zeros(len(problem.loadings)),
            "bread": bread,
            "llf": problem.log_likelihood(mode.point),
            "converged": mode.converged,
        }
        params = problem.coefficients(mode.point)
        notes = (
            *pattern_checks.check_small_patterns(problem, self.visits),
            *pattern_checks.check_dropout_covariates(problem),
            *pattern_checks.check_share_below(fitted, names),
            *pattern_checks.check_normality(fitted, self.design),
            *pattern_checks.check_against_qrem(self.design, params, q),
            *pattern_checks.check_maximum(fitted, mode.converged),
        )
        estimate = Estimate(q, params, cov, options, cluster_df(options), {}, extras, notes)
        return self._sample(estimate, problem, mode) if options.method == "bayes" else estimate

    def _sample(self, estimate: Estimate, problem: PatternMixture, mode: Maximum) -> Estimate:
        """Return `estimate`, the one at the mode, with posterior means and draws."""
        chains = run_chains(partial(PatternChain, problem, mode), estimate.options).draws
        thetas, us = chains["theta"], chains["u"]
        coef, theta, u = (
            problem.coefficients(thetas),
            thetas.mean(axis=(0, 1)),
            us.mean(axis=(0, 1)),
        )
        if estimate.options.cov_type == "posterior":
            cov = sandwich.draws_cov(coef)
        else:
            between = sandwich.draws_cov(chains["carried"] @ problem.jacobian.T)
            cov = np.asarray(estimate.cov) + between
        draws: StoredDraws = {
            "coef": coef,
            "sigma": problem.residual_sds(thetas),
            "_theta": thetas,
            "_u": us,
        }
        if u.size:
            _, mean, root = unknowns(self._departures, self.visits)
            draws["sensitivity"] = mean + us @ root.T
        dic = fit_measures.dic(chains["llf"].mean(), problem.given(u).log_likelihood(theta))
        extras = estimate.extras | {"theta": theta, "u": u, "dic": dic}
        return replace(estimate, params=coef.mean(axis=(0, 1)), cov=cov, draws=draws, extras=extras)

    def _refit(self, estimate: Estimate, options: RunOptions) -> Array:
        """Maximise the likelihood, at a draw from their prior of any uncertain values."""
        problem = self._problem(estimate.q)
        problem = problem.given(options.rng().standard_normal(len(problem.loadings)))
        mode = problem.maximise(curvature=False)
        if not mode.converged:
            raise ValueError("The likelihood has no clear maximum.")
        return problem.coefficients(mode.point)

    def _influence(self, estimate: Estimate) -> Array:
        if estimate.draws:
            return super()._influence(estimate)
        scores = self._problem(estimate.q).scores(estimate.extras["theta"])
        scores, clusters = scores @ estimate.extras["bread"].T, estimate.options.clusters
        return scores if clusters is None else sandwich.cluster_sums(scores, clusters)


def _is_learned(errors: str) -> bool:
    return checks.choice("errors", errors, ("normal", "learned")) == "learned"


def _estimate_one(options: RunOptions, task: tuple[PatternMixtureQuantReg, float]) -> Estimate:
    return task[0]._estimate(task[1], options)


def _bread(problem: PatternMixture, mode: Maximum) -> Array:
    """Return the matrix that turns a score into its effect on the user's coefficients.

    Each visit's rows are inflated for the degrees of freedom that its regression uses up.
    """
    (J, p), present = problem.origin.shape, problem.panel.present
    inflation = np.sqrt(present / (present - p - np.arange(J)))
    return np.repeat(inflation, p)[:, None] * problem.jacobian @ mode.cov[: J * p]
