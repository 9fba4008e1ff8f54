"""What every fit at one quantile offers."""

import os
from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from ordqr._typing import Array
from ordqr.design import checks
from ordqr.design.arguments import work_arguments
from ordqr.design.data import survey
from ordqr.design.data.frame import row_index
from ordqr.design.messages import counted
from ordqr.engines.mcmc.chains import RunOptions
from ordqr.inference import fit_measures
from ordqr.inference.bootstrap import bootstrap
from ordqr.inference.sampling_design import SamplingDesign
from ordqr.io import storage
from ordqr.notes import Note, warn
from ordqr.results import error_check
from ordqr.results.coefficients import Absent
from ordqr.results.estimate import BootstrapRecord
from ordqr.results.plots import FitPlots
from ordqr.results.prediction import Prediction
from ordqr.results.summary import (
    QuantileSummary,
    disagreement,
    facts_table,
    frame_table,
    interval_labels,
)

FEW_CLUSTERS = 15
SEVERAL = "It needs a fit at several quantiles, such as q=[0.25, 0.5, 0.75]."

Facts = list[tuple[str, Any]]
Blocks = list[tuple[str, pd.DataFrame]]


class QuantileResults(FitPlots):
    """A fit at one quantile.

    Attributes
    ----------
    model : QuantileModel
        The model that was fitted.
    """

    test_equal_slopes = Absent(SEVERAL)
    centile = Absent(SEVERAL)
    flat_qq = Absent(SEVERAL)
    plot_flat_qq = Absent(SEVERAL)

    def _rows(self, newdata: Any) -> tuple[Array, pd.Index]:
        """Return the design matrix and index of `newdata`, or of the fitted rows for None."""
        design = self.model.design
        if newdata is None:
            return design.X, design.index
        X = design.fixed.new(newdata)
        return X, row_index(newdata, len(X))

    def predict(self, newdata: Any = None) -> Any:
        """Return the fitted quantile for each row of `newdata`; NaN where a value is missing."""
        X, index = self._rows(newdata)
        return pd.Series(X @ self._estimate.params, index)

    def get_prediction(self, newdata: Any = None) -> Prediction:
        """Return the fitted quantiles with standard errors; see its ``summary_frame()``."""
        return self._combinations(*self._rows(newdata))

    @property
    def fittedvalues(self) -> Any:
        """The predictions for the fitted rows."""
        return self.predict()

    @cached_property
    def _residuals(self) -> Array:
        """The design's y less its fitted value on the same scale."""
        return self.model.design.y - self.fittedvalues.to_numpy()

    @property
    def _row_weights(self) -> Array:
        """Each row's power in the likelihood, given any random effects."""
        design = self.model.design
        if self._estimate.extras.get("group_weights"):
            return design.split_weights(design.random[0].codes)[1]
        return design.relative_weights

    @property
    def resid(self) -> Any:
        """The response less the fitted quantile."""
        design = self.model.design
        if self._residuals.ndim == 2:
            return pd.DataFrame(self._residuals, design.index, design.responses, copy=True)
        return pd.Series(self._residuals, design.index, copy=True)

    @cached_property
    def G(self) -> float:
        """Twice the total check loss. Compare it only at one q, on the same rows."""
        return 2 * fit_measures.total_loss(self._residuals, self.q, self.model.design.case_weights)

    @property
    def mean_check_loss(self) -> float:
        """The weighted mean of the check loss."""
        weights = self.model.design.case_weights
        size = (~np.isnan(self._residuals)).sum() if weights is None else weights.sum()
        return float(self.G / 2 / size)

    @cached_property
    def prsquared(self) -> float:
        """1 − G/G₀, where G₀ is the G of an intercept alone (Koenker and Machado, 1999)."""
        design = self.model.design
        return 1 - self.G / 2 / fit_measures.null_loss(design.y, self.q, design.case_weights)

    def bootstrap(
        self,
        reps: int = 1000,
        seed: Any = None,
        n_jobs: int | None = None,
        *,
        groups: Any = None,
        progress: bool | None = None,
    ) -> Self:
        """Return these results with bootstrap standard errors and percentile intervals.

        Parameters
        ----------
        reps : int
            The number of replicates. Those that fail are counted, reported and left out.
        seed : int or Generator, optional
        n_jobs : int, optional
            Workers; the numbers do not depend on it.
        groups : str or array_like, optional
            Resample these whole groups. The default is the fit's clusters or random-effect
            groups, blocks of a series, and otherwise rows. The fit's strata are kept.
        progress : bool, optional
            Force the progress bar on or off.
        """
        reps = checks.whole_number("reps", reps, 2)
        run = RunOptions(**work_arguments(seed, n_jobs, progress))
        estimate, plan = self._estimate, self._resampling(groups)
        units = plan.clusters
        count = len(self.model.design.y) if units is None else int(units.max()) + 1
        refit, draw = self.model._refitter(estimate, units), None if plan.is_simple else plan.draw
        replicates, failures = bootstrap(refit, count, len(estimate.params), reps, run, draw)
        if reps - failures.total() < 2:
            raise ValueError(_failure_text(failures, reps))
        record: BootstrapRecord = {
            "groups": None if units is None else count,
            "failures": dict(failures),
        }
        if plan.lags:
            record["design"] = f"blocks of {plan.lags + 1:,} periods"
        elif not plan.is_simple:
            record["design"] = _units_text(plan)
        estimate = replace(
            estimate,
            cov=np.atleast_2d(np.cov(replicates[~np.isnan(replicates[:, 0])].T)),
            df=plan.df,
            extras=estimate.extras | {"bootstrap": record},
            replicates=replicates,
        )
        results = type(self)(self.model, estimate)
        warn(results._bootstrap_notes())
        return results

    def _resampling(self, groups: Any) -> SamplingDesign:
        """Return what the bootstrap draws: the fit's own units, or else `groups` in its strata."""
        design = self.model.design
        own = SamplingDesign.of(self._estimate.options, design.counts)
        if groups is None:
            return replace(own, clusters=self.model._units(self._estimate))
        if own.strata is None:
            return SamplingDesign(design.clusters(groups))
        strata = own.strata if own.clusters is None else own.strata[own.clusters]
        return SamplingDesign(*survey.stratified(design, design.clusters(groups), strata))

    def _bootstrap_notes(self) -> list[Note]:
        replicates = self._estimate.replicates
        if replicates is None or not (failures := self._estimate.extras["bootstrap"]["failures"]):
            return []
        text = _failure_text(Counter(failures), len(replicates))
        return [Note(f"{text} The intervals rest on the others, and may be too narrow.")]

    def _notes(self) -> list[Note]:
        """Return the warnings and remarks on this fit. ``fit`` issues the warnings."""
        return [*self.model.notes, *self._estimate.notes, *self._bootstrap_notes()]

    @property
    def notes(self) -> list[str]:
        """The warnings and remarks that the summary prints."""
        return [note.text for note in self._notes()]

    def _interval_text(self, alpha: float) -> list[str]:
        """Say which kind of interval the table shows."""
        estimate, level = self._complete, f"{100 * (1 - alpha):g}%"
        groups = None if estimate.df is None else int(estimate.df) + 1
        plan = SamplingDesign.of(estimate.options, self.model.design.counts)
        if self._estimate.replicates is not None:
            units = "rows" if groups is None else counted(groups, "group")
            units = estimate.extras.get("bootstrap", {}).get("design", units)
            size = len(np.asarray(self._sample))
            text = f"{level} bootstrap percentile intervals ({size:,} resamples of {units})"
        elif self.cov_type == "posterior":
            text = f"{level} equal-tailed posterior credible intervals"
        elif self.cov_type == "iid":
            text = f"{level} iid intervals, which assume one error distribution for all rows"
        elif plan.lags is not None:
            text = f"{level} Newey–West (HAC) t intervals with {counted(plan.lags, 'lag')}"
        elif plan.strata is not None:
            text = f"{level} design-based (sandwich) t intervals from {_units_text(plan)}"
        elif groups is None:
            text = f"{level} robust (sandwich) {'t ' if self.use_t else ''}intervals"
        else:
            text = f"{level} cluster-robust (sandwich) t intervals from {groups:,} clusters"
        lines = [f"The coefficients have {text}."]
        if self._has_tail_df and groups is None:
            lines.append("Each has its own degrees of freedom, which summary_frame() shows.")
        if groups is not None and groups < FEW_CLUSTERS and plan.lags is None:
            few = f"{groups} groups" if plan.strata is None else f"{groups - 1} degrees of freedom"
            lines.append(f"With only {few}, cluster intervals are rough.")
        return lines

    def _model_facts(self) -> Facts:
        """Return the summary's header entries that are the same at every quantile."""
        design, options = self.model.design, self._estimate.options
        facts: Facts = [("Response", ", ".join(design.responses)), ("Observations", self.nobs)]
        facts += [(f"Dropped ({reason})", count) for reason, count in design.dropped.items()]
        kinds = {"sampling": design.weights, "frequency": design.counts}
        if used := [kind for kind, values in kinds.items() if values is not None]:
            facts.append(("Weights", ", ".join(used)))
        if design.counts is not None:
            facts.append(("Rows", len(design.y)))
        return [*facts, ("Method", options.method), ("Intervals", self.cov_type)]

    def _fit_facts(self) -> Facts:
        """Return the header entries that belong to this quantile."""
        return [("G", self.G), ("Pseudo R-squared", self.prsquared)]

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table, statistic = self.summary_frame(alpha).iloc[:, :6], "t" if self.use_t else "z"
        table.columns = ["coef", "std err", statistic, f"P>|{statistic}|", *interval_labels(alpha)]
        if self.cov_type == "posterior":
            table = table.iloc[:, [0, 1, 4, 5]].rename(columns={"std err": "sd"})
        return table

    def _blocks(self, alpha: float) -> Blocks:
        """Return the titled tables that follow the coefficients."""
        return []

    @property
    def smooths(self) -> pd.DataFrame:
        """Each ``s(x)`` curve's effective degrees of freedom, which is 1 for a straight line."""
        design = self.model.design
        names = [name for name, _, _ in design.smooths]
        if design.fixed.terms is not None:
            names = [design.fixed.terms.as_written(name) for name in names]
        return pd.DataFrame({"effective df": self._estimate.extras.get("smooth_df", [])}, names)

    def _all_blocks(self, alpha: float) -> Blocks:
        smooths = [("Smooths", self.smooths)] if self.model.design.smooths else []
        return [*smooths, *self._blocks(alpha)]

    def _shown(self) -> Array:
        """Mark the coefficients that summaries list: all but those of smooths."""
        design, shown = self.model.design, np.ones(len(self._estimate.params), bool)
        for _, start, stop in design.smooths:
            shown &= ~self.model.param_index.isin(design.names[start:stop])
        return shown

    @property
    def _size(self) -> float:
        """The number of coefficients, with a smooth's effective number in place of its own."""
        return float(self._shown().sum() + self.smooths.to_numpy().sum())

    def summary(self, alpha: float = 0.05) -> QuantileSummary:
        """Return the summary, which has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        coefficients = self._coefficient_table(alpha)[self._shown()]
        response, *others = self._model_facts()
        facts = [response, ("Quantile", f"{self.q:g}"), *others, *self._fit_facts()]
        blocks = [
            frame_table(table, title) for title, table in self._all_blocks(alpha) if len(table)
        ]
        return QuantileSummary(
            [facts_table(facts, self.model.title), frame_table(coefficients), *blocks],
            self._interval_text(alpha) + disagreement(coefficients, alpha) + printed(self._notes()),
        )

    def check_errors(self, alpha: float = 0.05, **options: Any) -> pd.DataFrame:
        """Fit again with ``errors="learned"``, and set the coefficients beside these.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 − `alpha`.
        **options
            For the other model's ``fit``, such as ``draws``.

        Returns
        -------
        DataFrame
            ``laplace`` and ``learned``, each with ``_lower`` and ``_upper``, and ``agrees``:
            whether the learned estimate lies within this fit's interval. Ordinal coefficients are
            on the scale ``"span"``; with two categories, on this fit's.
        """
        return error_check.check_errors([self], alpha, options)[0]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.model.description}, q={self.q:g}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def save(self, path: str | os.PathLike, *, other_columns: bool = True) -> None:
        """Write the results, with the data that was fitted, to a file for `ordqr.load`.

        Parameters
        ----------
        path : str or path
            Replaced only once the new file is whole.
        other_columns : bool
            False leaves out the columns that the model does not use, such as names. A loaded
            result then cannot plot against them.
        """
        storage.save(path, self.model, [self._estimate], False, other_columns)


class LaplaceCriteria(QuantileResults):
    """Information criteria for a continuous response with independent rows."""

    @property
    def llf(self) -> float:
        """The asymmetric Laplace log likelihood at `params`, with σ profiled out."""
        loss = self.mean_check_loss * self.nobs
        return fit_measures.laplace_log_likelihood(loss, self.nobs, self.q)

    @property
    def aic(self) -> float:
        """Akaike's criterion from `llf`, counting the coefficients as quantreg does."""
        return -2 * self.llf + 2 * self._size

    @property
    def bic(self) -> float:
        """Schwarz's criterion from `llf`."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._size


def printed(notes: list[Note]) -> list[str]:
    """Return the lines under a summary: remarks first, then warnings."""
    remarks = [note.text for note in notes if not note.warns]
    return remarks + [f"Warning: {note.text}" for note in notes if note.warns]


def _units_text(plan: SamplingDesign) -> str:
    units = "observations"
    if plan.clusters is not None:
        units = counted(int(plan.clusters.max()) + 1, "cluster")
    if plan.strata is None:
        return units
    size = int(plan.strata.max()) + 1
    return f"{units} within {size:,} {'stratum' if size == 1 else 'strata'}"


def _failure_text(failures: Counter[str], reps: int) -> str:
    reasons = "; ".join(f"{reason} ({count:,})" for reason, count in failures.most_common(3))
    return f"{failures.total():,} of {reps:,} bootstrap replicates failed: {reasons}."
