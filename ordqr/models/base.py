"""What every model shares: reading data, fitting one or several quantiles, and refitting."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, ClassVar, Generic, Self, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from ordqr._typing import Array, BoolArray, Fit, IntArray
from ordqr.compile_notice import compile_notice
from ordqr.design import arguments, build, checks
from ordqr.design.data import survey
from ordqr.design.data.weights import look_like_counts
from ordqr.design.formula.namespace import caller_namespace
from ordqr.design.messages import listed
from ordqr.design.record import Design
from ordqr.engines.mcmc.chains import RunOptions
from ordqr.engines.numerics.basis import whiten_columns
from ordqr.engines.numerics.parallel import map_tasks, one_blas_thread
from ordqr.inference import sandwich
from ordqr.inference.bootstrap import Refit, one_by_one
from ordqr.inference.sampling_design import SamplingDesign, default_lags, independent
from ordqr.inference.tail_df import TailDf
from ordqr.intercept import Intercept
from ordqr.keywords import ADVICE, explains_keywords
from ordqr.models.fit_checks.clusters import check_single_cluster_terms, single_cluster_columns
from ordqr.models.smoothing import SmoothPrior
from ordqr.notes import Note, warn
from ordqr.results.base import QuantileResults
from ordqr.results.coefficients import Absent
from ordqr.results.estimate import Estimate, Settings
from ordqr.results.process import QuantileProcessResults
from ordqr.results.summary import label

READING_KEYWORDS = ("missing", "weights", "freq_weights", "levels", "groups", "re_formula")
FIT_FIRST = "This is the model. Call its fit(), and use the results that it returns."


class QuantileModel(Model, Generic[Fit]):
    """The base of every model: a checked design, the quantiles, and settings.

    A subclass takes ``(endog, exog, q, *, ...)``, where `endog` may be a finished design, and
    passes on as `settings` every keyword that the design does not absorb. It can then be rebuilt
    from those three things, which is how it is pickled, saved and refitted.

    Attributes
    ----------
    design : Design
    q : float or tuple of float
    settings : dict
    notes : list of Note
        Warnings and remarks that hold for every fit of this model.
    """

    title: ClassVar[str]
    _results_class: ClassVar[type[QuantileResults]]
    _process_class: ClassVar[type[QuantileProcessResults]] = QuantileProcessResults
    _methods: ClassVar[tuple[str, ...]] = ("auto",)
    _cov_types: ClassVar[tuple[str, ...]] = ("robust", "cluster")
    # Whether `fit` looks for levels that lie within one cluster.
    _checks_clusters: ClassVar[bool] = True
    # How `from_formula` reads the response, and whether the model takes weights and groups.
    _response: ClassVar[Any] = "continuous"
    _weighted: ClassVar[bool] = True
    _grouped: ClassVar[bool] = False
    # Whether the covariance follows `SamplingDesign`, and so can take strata.
    _stratified: ClassVar[bool] = False
    _takes_smooths: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("__init__", "fit"):
            if name in vars(cls) and cls.__module__.startswith("ordqr."):
                setattr(cls, name, explains_keywords(vars(cls)[name]))

    def __init__(self, design: Design, q: Any, **settings: Any) -> None:
        self.q = checks.quantiles(q)
        self.design, self.settings = design, cast(Settings, settings)
        self.notes: list[Note] = [*design.notes, *look_like_counts(design.weights, design.counts)]
        name = type(self).__name__
        if design.random and not self._grouped:
            raise ValueError(
                f"{name} does not take random effects or groups, such as (1 | "
                f"{design.random[0].name}). ordqr.bqr, ordqr.oqr and ordqr.qrem do."
            )
        if self._grouped and not design.random:
            raise ValueError(
                f"{name} needs groups: write (1 | id) in the formula, or pass groups=."
            )
        if design.weights is not None and not self._weighted:
            raise ValueError(f"{name} does not take weights. Leave them out, or use ordqr.qrem.")
        if design.smooths and not self._takes_smooths:
            raise ValueError(
                f"{name} cannot take a smooth such as {design.smooths[0][0]}. Use a spline of "
                "fixed size, such as bs(x, df=5). ordqr.bqr, ordqr.oqr, and ordqr.qrem without "
                "random effects or a penalty, do take s()."
            )
        if design.smooths and not isinstance(settings.get("prior"), SmoothPrior | None):
            raise ValueError(
                "A smooth sets the coefficients' prior itself. Leave prior out, or use bs(x, df=5)."
            )
        if design.counts is not None and not self._weighted:
            raise ValueError(f"{name} {ADVICE['freq_weights']}")

    @classmethod
    def from_formula(  # type: ignore[override]
        cls, formula: str, data: Any, q: Any = 0.5, *, eval_env: Any = None, **keywords: Any
    ) -> Self:
        """Make the model from a formula and a table.

        Parameters
        ----------
        formula : str
            A patsy formula, with lme4's bars for random effects. It is Python code, and sees the
            caller's functions and variables.
        data : DataFrame, dict of columns or polars frame
        q : float or sequence of float
        eval_env : dict, optional
            Names for the formula to see in place of the caller's.
        **keywords
            Those of the class. `weights`, `freq_weights` and `groups` may name columns, and
            `re_formula` gives the random effects that go with `groups`.
        """
        checks.quantiles(q)
        reading = cls._reading(keywords)
        return cls(
            build.from_formula(formula, data, reading, caller_namespace(eval_env)), q=q, **keywords
        )

    @classmethod
    def _reading(cls, keywords: dict[str, Any]) -> build.Reading:
        """Take the keywords that say how to read the data out of `keywords`."""
        if cls._response not in ("ordinal", "detect") and keywords.get("levels") is not None:
            raise TypeError(
                f"{cls.__name__} takes no levels. Use ordqr.oqr for an ordinal response."
            )
        if not cls._weighted and keywords.get("freq_weights") is not None:
            raise ValueError(f"{cls.__name__} {ADVICE['freq_weights']}")
        taken = {key: keywords.pop(key) for key in READING_KEYWORDS if key in keywords}
        return build.Reading(cls._response, **taken)

    @classmethod
    def _rebuild(cls, design: Design, q: Any, settings: Settings) -> Self:
        build_model: Any = cls
        return build_model(design, q=q, **settings)

    def __reduce__(self) -> tuple[Any, tuple]:
        return self._rebuild, (self.design, self.q, self.settings)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.description}, q={self.q}; call .fit()>"

    # Predictions need a fit's scale, effects or visits, so they belong to the results.
    predict = Absent(FIT_FIRST)
    summary = Absent(FIT_FIRST)
    params = Absent(FIT_FIRST)

    def __dir__(self) -> list[str]:
        return Absent.visible(self)

    endog = property(lambda self: self.design.y, doc="The response.")
    exog = property(lambda self: self.design.X, doc="The design matrix.")
    weights = property(lambda self: self.design.weights, doc="The weights, or None.")
    freq_weights = property(lambda self: self.design.counts, doc="The counts, or None.")
    formula = property(lambda self: self.design.formula, doc="The formula, or None.")

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return ", ".join(self.design.responses)

    @property
    def exog_names(self) -> list[str]:
        """The names of the design matrix's columns."""
        return list(self.design.names)

    @property
    def description(self) -> str:
        """The formula, or for arrays the like of one."""
        return self.design.formula or f"{self.endog_names} ~ {' + '.join(self.design.names)}"

    @property
    def param_index(self) -> pd.Index:
        """The index of ``params``."""
        return pd.Index(self.design.names)

    @cached_property
    def _param_names(self) -> tuple[str, ...]:
        return tuple(label(key) for key in self.param_index)

    @property
    def param_names(self) -> list[str]:
        """The coefficients' names, as ``t_test`` reads them."""
        return list(self._param_names)

    @property
    def data(self) -> Any:
        """The names that statsmodels' tests and tables look for."""
        names = self.param_names
        return SimpleNamespace(
            param_names=names, cov_names=names, xnames=names, ynames=self.endog_names
        )

    @property
    def _intercept(self) -> Intercept:
        """The intercept among the columns that have a coefficient."""
        return self.design.fixed.intercept

    @property
    def k_constant(self) -> int:
        """1 if the model has an intercept, even an implicit one as in ``y ~ 0 + g``; else 0."""
        return int(bool(self._intercept))

    def _slope_contrasts(self, names: str | Sequence[str] | None = None) -> Array:
        """Return the rows that pick these coefficients from ``params``; None means the slopes."""
        size = len(self.param_names)
        if names is not None:
            return np.eye(size)[self._positions(names)]
        contrasts = self._intercept.slope_contrasts
        return np.kron(np.eye(size // contrasts.shape[1]), contrasts)

    def _positions(self, names: str | Sequence[str]) -> list[int]:
        """Return where these coefficients are in ``params``."""
        known = self.param_names
        names = [names] if isinstance(names, str) else [label(name) for name in names]
        if unknown := [name for name in names if name not in known]:
            raise ValueError(
                f"There is no coefficient {listed(unknown)}. Choose from {listed(known, 20)}."
            )
        return [known.index(name) for name in names]

    def _options(
        self, method: str, cov_type: str, cov_kwds: Any, work: tuple[Any, Any, Any], **rest: Any
    ) -> RunOptions:
        """Check the arguments of ``fit``; `work` is (seed, n_jobs, progress)."""
        method = checks.choice("method", method, self._methods)
        # statsmodels spells it in capitals.
        cov_type = "hac" if isinstance(cov_type, str) and cov_type == "HAC" else cov_type
        cov_type = checks.choice("cov_type", cov_type, self._cov_types)
        clusters, strata, lags = survey.read(self.design, cov_type, cov_kwds)
        extra = dict(rest.pop("extra", {}))
        if strata is not None:
            if not self._stratified:
                raise ValueError(
                    f"{type(self).__name__} does not take strata. Clusters alone, with labels that "
                    "differ between strata, give intervals that err wide."
                )
            extra["strata"] = strata
        if cov_type == "hac":
            extra["lags"] = (
                default_lags(int(np.asarray(clusters).max()) + 1) if lags is None else lags
            )
        work_arguments = arguments.work_arguments(*work)
        return RunOptions(method, cov_type, clusters, **work_arguments, **rest, extra=extra)

    def _dependence(self, options: RunOptions) -> SamplingDesign:
        return SamplingDesign.of(options, self.design.counts)

    def _fit(self, options: RunOptions) -> Fit:
        several = isinstance(self.q, tuple)
        with one_blas_thread(), compile_notice(options.progress):
            estimate = self._estimate_smooths if self.design.smooths else self._estimate_all
            estimates = estimate(tuple(np.atleast_1d(self.q).tolist()), options)
            if self._checks_clusters and (
                notes := check_single_cluster_terms(self.design, self._confined(options))
            ):
                estimates = [replace(each, notes=(*each.notes, *notes)) for each in estimates]
            results = self._wrap(estimates, several)
            warn(results._notes())
        return results

    def _confined(self, options: RunOptions) -> BoolArray:
        """Mark the coefficients whose scores cancel within one of the fit's clusters, if any."""
        if options.cov_type != "cluster" or options.clusters is None:
            return np.zeros(len(self.design.names), bool)
        return single_cluster_columns(self.design, options.clusters)

    def _wrap(self, estimates: Sequence[Estimate], several: bool) -> Any:
        fits = [self._results_class(self, estimate) for estimate in estimates]
        return self._process_class(self, fits) if several else fits[0]

    def _estimate(self, q: float, options: RunOptions) -> Estimate:
        """Fit one quantile. Its fit checks go in the estimate's notes; nothing is warned here."""
        raise NotImplementedError

    def _estimate_all(self, quantiles: tuple[float, ...], options: RunOptions) -> list[Estimate]:
        """Fit each quantile from the same seed, so that it equals that quantile fitted alone."""
        if len(quantiles) == 1:
            return [self._estimate(quantiles[0], options)]
        task = partial(self._estimate, options=options)
        return map_tasks(task, quantiles, n_jobs=options.n_jobs, progress=options.progress)

    def _estimate_smooths(
        self, quantiles: tuple[float, ...], options: RunOptions
    ) -> list[Estimate]:
        """Fit a design that has smooths, choosing how smooth each is."""
        raise NotImplementedError

    def _units(self, estimate: Estimate) -> IntArray | None:
        """Return each row's group for the bootstrap, or None to resample rows."""
        clusters = estimate.options.clusters
        return self.design.outer_groups if clusters is None else clusters

    def _refitter(self, estimate: Estimate, units: IntArray | None) -> Refit:
        """Return the bootstrap's way to refit: by default, `_refit` on each resampled design."""
        bare = self._rebuild(
            self.design.take(np.arange(len(self.design.y))), estimate.q, self.settings
        )
        return Refit(
            partial(one_by_one, partial(bare._replicate, replace(estimate, draws={}), units))
        )

    def _replicate(
        self, estimate: Estimate, units: IntArray | None, counts: IntArray, rng: np.random.Generator
    ) -> Array:
        model = self._rebuild(self.design.resample(counts, units), estimate.q, self.settings)
        quiet: dict[str, Any] = {"n_jobs": 1, "progress": False, "seed": arguments.fixed_seed(rng)}
        options = replace(independent(estimate.options), cov_type=self._cov_types[0], **quiet)
        return model._refit(estimate, options)

    def _refit(self, estimate: Estimate, options: RunOptions) -> Array:
        """Return the coefficients for this model's design, a resample of the one in `estimate`."""
        return self._estimate(estimate.q, options).params

    def _influence(self, estimate: Estimate) -> Array:
        """Return each independent unit's effect on the coefficients, as (unit, coefficient)."""
        raise ValueError(
            f"{type(self).__name__} has no joint covariance across quantiles of its own. Call "
            "bootstrap() first."
        )

    def _joint_cov(self, estimates: Sequence[Estimate]) -> Array:
        """Return the covariance of all the quantiles' coefficients, one quantile after another."""
        influence = np.hstack([self._influence(estimate) for estimate in estimates])
        return self._match_blocks(influence.T @ influence, estimates)

    def _match_blocks(self, joint: Array, estimates: Sequence[Estimate]) -> Array:
        try:
            return sandwich.with_diagonal_blocks(joint, [np.asarray(e.cov) for e in estimates])
        except np.linalg.LinAlgError:
            raise ValueError(
                "There are too few groups for a joint covariance of this many coefficients."
            ) from None

    def _tail_df(self, estimate: Estimate) -> TailDf:
        """Return the degrees of freedom of an estimate that has ``extras["tail_df"]``."""
        design = self.design
        # Without the spare degree, intervals in the thinnest tails cover about 98%.
        weights, counts = design.sampling_weights, design.frequencies
        return TailDf(design.stored, weights, counts, None, estimate.q, 1.0)

    def _least_squares(self) -> Array | None:
        """Return the least-squares coefficients, where they are on the same scale as ours."""
        design = self.design
        if design.levels is not None or design.y.ndim > 1 or np.isnan(design.y).any():
            return None
        root = np.sqrt(design.relative_weights)
        Z, basis = whiten_columns(design.X * root[:, None])
        return basis.to_user(design.y * root @ Z / len(Z))


def cluster_df(options: RunOptions) -> float | None:
    """Return the degrees of freedom that clusters, strata or lags allow; None without any."""
    return SamplingDesign.of(options).df
