"""Margins with ``unconditional=True``: the quantile of all the rows' responses together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import ordqr
from ordqr._typing import Array
from ordqr.design.grid import Predictors
from ordqr.engines.numerics.parallel import checkpoint, one_blas_thread
from ordqr.inference.population import Population, levels_for
from ordqr.inference.sampling_design import independent
from ordqr.inference.uncertainty import Estimates, Uncertainty
from ordqr.results import resampling
from ordqr.results.estimate import Estimate
from ordqr.results.margins.sums import Cells
from ordqr.results.quantity import Transform, with_slope

if TYPE_CHECKING:
    from ordqr.results.base import QuantileResults

# The most estimates in one table, and the most influence values: one for each of them and each row.
MOST_ESTIMATES, MOST_INFLUENCE_VALUES = 2000, 100_000_000
# Censored data are completed by two chains of at least this many draws, on a coarser grid.
CENSORED_DRAWS, CENSORED_STEPS = 150, 50
AVERAGES = "Without it, margins() averages the rows' conditional quantiles."


def _refusal(fit: "QuantileResults") -> tuple[str, str] | None:
    """Return what keeps a fit from giving the population's quantile, and what to use instead."""
    model, design = fit.model, fit.model.design
    if design.levels is not None:
        return "an ordinal response", "which='cumprob' gives the population's distribution."
    if design.y.ndim > 1:
        return (
            "a pattern mixture",
            f"{AVERAGES} With the arm as the only predictor they are the same.",
        )
    if design.random or design.absorbed:
        advice = (
            "Leave the effects out, and fit with cov_type='cluster' and cov_kwds={'groups': "
            f"{design.default_cluster[0]!r}}}."
        )
        if design.random:
            advice += " With errors='learned', level='marginal' gives a quantile over all groups."
        return f"{'random' if design.random else 'absorbed'} effects", advice
    if "penalty" in model.settings:
        return "a penalty", f"Fit the chosen terms again without it. {AVERAGES}"
    if model.settings.get("prior") is not None:
        return "a prior", f"It refits at every quantile, so leave prior= out. {AVERAGES}"
    if type(model) in (ordqr.EMQuantReg, ordqr.BayesQuantReg, ordqr.FlexibleQuantReg):
        return None
    return type(model).__name__, f"It needs a continuous response in qrem or bqr. {AVERAGES}"


def check_offered(fit: "QuantileResults") -> None:
    """Refuse a fit that does not give the population's quantile."""
    if refusal := _refusal(fit):
        raise ValueError("unconditional=True is not available with {}. {}".format(*refusal))


class Process(NamedTuple):
    """A fit's model at a grid of quantiles."""

    model: Any
    levels: Array
    estimates: list[Estimate]

    @classmethod
    def of(cls, fit: "QuantileResults") -> "Process":
        """Fit the grid: exactly, unless some responses are censored."""
        model: Any = fit.model
        design = replace(model.design, smooths=())
        options = replace(independent(fit._estimate.options), method="auto", cov_type="robust")
        if isinstance(model, ordqr.FlexibleQuantReg) and not model._arrays.is_complete:
            levels = levels_for(design.nobs, CENSORED_STEPS)
            # The influence values regress these draws on the working model's parameters.
            draws = max(CENSORED_DRAWS, 20 * len(design.names))
            options = replace(options, chains=2, draws=draws, thin=1)
        else:
            model, levels = ordqr.EMQuantReg(replace(design, extra={})), levels_for(design.nobs)
        with one_blas_thread():
            return cls(model, levels, model._estimate_all(tuple(levels.tolist()), options))


def _check_size(fits: Sequence["QuantileResults"], cells: Cells) -> None:
    design, count = fits[0].model.design, len(fits) * cells.count
    if count > (most := min(MOST_ESTIMATES, max(MOST_INFLUENCE_VALUES // len(design.y), 4))):
        raise ValueError(
            f"With unconditional=True and {len(design.y):,} rows a table holds at most {most:,} "
            f"estimates, not {count:,}. Ask for fewer values or quantiles at once."
        )
    low, high = levels_for(design.nobs)[[0, -1]]
    if beyond := [fit.q for fit in fits if not low <= fit.q <= high]:
        raise ValueError(
            f"With {design.nobs:,} observations, unconditional=True needs q from {low:g} to "
            f"{high:g}, not {beyond[0]:g}. Too few lie further out to show the tail."
        )


def _linearised(
    fits: Sequence["QuantileResults"], predictors: Predictors, cells: Cells
) -> tuple[Array, Array]:
    """Return the quantiles, running over (fit, cell), and each observation's influence on them."""
    design, (model, levels, estimates) = predictors.design, fits[0]._process
    coefs, weights = np.array([each.params for each in estimates]), design.sampling_weights
    size = design.nobs**2 / float(design.relative_weights @ weights)
    values = np.empty((len(fits), cells.count))
    gradients = np.empty((*values.shape, *coefs.shape))
    influence, cell = np.zeros((len(design.y), *values.shape)), 0
    for members in cells.subgroups:
        rows, shares = predictors.among(members)
        each_share = shares / design.frequencies[members]
        for setting in cells.combinations():
            X = fits[0]._rows(predictors.assign(rows, setting))[0]
            population = Population(X, 0.0, shares, levels, coefs, size)
            for k, fit in enumerate(fits):
                values[k, cell], gradients[k, cell], effects = population.quantile(fit.q)
                influence[members, k, cell] = each_share * effects
            del population
            cell += 1
            checkpoint()
    total = influence.reshape(len(design.y), -1)
    for estimate, gradient in zip(estimates, np.moveaxis(gradients, 2, 0), strict=True):
        if gradient.any():
            total += model._influence_values(estimate) @ gradient.reshape(values.size, -1).T
    return values.ravel(), total


def quantiles(
    fits: Sequence["QuantileResults"],
    predictors: Predictors,
    cells: Cells,
    transform: Transform | None,
) -> tuple[Estimates, str, list[str]]:
    """Return the population's quantiles, the kind of their standard errors, and lines on them."""
    _check_size(fits, cells)
    fit = fits[0]
    sampling = resampling.plan_of(fit)
    with one_blas_thread():
        values, influence = _linearised(fits, predictors, cells)
    if transform is not None:
        values, slopes = with_slope(transform, values)
        influence *= slopes
    uncertainty = Uncertainty(sampling.cov(influence), sampling.df or np.inf)
    lines = [f"The model was refitted at {len(fit._process.levels)} quantiles."]
    if fit.cov_type == "bootstrap":
        lines[0] += " That is too slow to repeat in every resample, so the standard errors come "
        lines[0] += "from the influence of the units that the bootstrap resampled."
    if fit.model.design.smooths:
        lines.append("The smooths had no penalty there: it would bias an average over the rows.")
    kind = "robust" if sampling.is_independent else "design-based"
    return Estimates.of_parameters(values, uncertainty), kind, lines
