"""The bootstrap of any model's fits: what is drawn, and how the replicates are kept."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ordqr._typing import Array
from ordqr.design import checks
from ordqr.design.arguments import work_arguments
from ordqr.design.data import survey
from ordqr.engines.mcmc.chains import RunOptions
from ordqr.inference.bootstrap import bootstrap
from ordqr.inference.sampling_design import SamplingDesign
from ordqr.notes import Note, warn
from ordqr.results.estimate import BootstrapRecord, Estimate
from ordqr.results.parts.uncertainty import replicates_cov, units_text

if TYPE_CHECKING:
    from ordqr.results.base import QuantileResults


def _plan(fit: "QuantileResults", groups: Any) -> SamplingDesign:
    """Return what the bootstrap draws: the fit's own units, or else `groups` in its strata."""
    design = fit.model.design
    own = SamplingDesign.of(fit._estimate.options, design.counts)
    if groups is None:
        return replace(own, clusters=fit.model._units(fit._estimate))
    if own.strata is None:
        return SamplingDesign(design.clusters(groups))
    strata = own.strata if own.clusters is None else own.strata[own.clusters]
    return SamplingDesign(**survey.clustered(design, groups, strata)._asdict())


def _failure_text(failures: Counter[str], reps: int) -> str:
    reasons = "; ".join(f"{reason} ({count:,})" for reason, count in failures.most_common(3))
    return f"{failures.total():,} of {reps:,} bootstrap replicates failed: {reasons}."


def with_replicates(
    estimate: Estimate, replicates: Array, failures: Counter[str], plan: SamplingDesign
) -> Estimate:
    """Return `estimate` with bootstrap replicates (replicate, parameter) and their covariance."""
    if len(replicates) - failures.total() < 2:
        raise ValueError(f"{_failure_text(failures, len(replicates))} Use fewer terms.")
    groups = None if plan.clusters is None else int(plan.clusters.max()) + 1
    record: BootstrapRecord = {"groups": groups, "failures": dict(failures)}
    if plan.lags:
        record["design"] = f"blocks of {plan.lags + 1:,} periods"
    elif not plan.is_simple:
        record["design"] = units_text(plan)
    return replace(
        estimate,
        cov=replicates_cov(replicates),
        df=plan.df,
        extras=estimate.extras | {"bootstrap": record},
        replicates=np.ascontiguousarray(replicates),
    )


def resampled(
    fits: Sequence["QuantileResults"], reps: int, work: tuple[Any, Any, Any], groups: Any
) -> list[Any]:
    """Bootstrap one model's fits on the same resamples; `work` is (seed, n_jobs, progress)."""
    reps, run = checks.whole_number("reps", reps, 2), RunOptions(**work_arguments(*work))
    model, plan, done = fits[0].model, _plan(fits[0], groups), []
    units, draw = plan.clusters, None if plan.is_simple else plan.draw
    count = len(model.design.y) if units is None else int(units.max()) + 1
    # Where one chain serves every quantile, one refit does too.
    for together in [fits] if fits[0]._shares_draws else [[fit] for fit in fits]:
        first = together[0]._estimate
        first = replace(first, extras=first.extras | {"quantiles": tuple(f.q for f in together)})
        refit, size = model._refitter(first, units), sum(f._replicate_size for f in together)
        replicates, failures = bootstrap(refit, count, size, reps, run, draw)
        for fit, own in zip(together, np.split(replicates, len(together), axis=1), strict=True):
            done.append(fit._with_estimate(with_replicates(fit._estimate, own, failures, plan)))
    warn(dict.fromkeys(note for fit in done for note in notes(fit._estimate)))
    return done


def notes(estimate: Estimate) -> list[Note]:
    """Return the warnings on an estimate's bootstrap, if it has one."""
    replicates = estimate.replicates
    if replicates is None or not (failures := estimate.extras["bootstrap"]["failures"]):
        return []
    text = _failure_text(Counter(failures), len(replicates))
    text += " The intervals rest on the others, and may be too narrow."
    return [Note(text, "failed_replicates")]
