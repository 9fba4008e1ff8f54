"""What `cov_kwds` says of how the rows depend on one another."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordqr._typing import IntArray
from ordqr.design import checks
from ordqr.design.data.frame import plain
from ordqr.design.data.groups import group_codes
from ordqr.design.messages import counted, listed
from ordqr.design.record import Design

KEYS = {"cluster": ("groups", "strata"), "hac": ("maxlags", "time")}


class Sampling(NamedTuple):
    """Each row's cluster or period, the stratum of each cluster or else row, and a series' lags."""

    clusters: IntArray | None = None
    strata: IntArray | None = None
    lags: int | None = None


def read(design: Design, cov_type: str, cov_kwds: Any) -> Sampling:
    """Check `cov_kwds` against `cov_type` and the data."""
    cov_kwds = {} if cov_kwds is None else cov_kwds
    homes = {key: name for name, keys in KEYS.items() for key in keys}
    if not isinstance(cov_kwds, Mapping) or set(cov_kwds) - set(homes):
        raise ValueError(
            "cov_kwds takes 'groups' and 'strata' for cov_type='cluster', as in cov_kwds="
            "{'groups': 'id'}, or 'maxlags' and 'time' for cov_type='hac'."
        )
    for key in cov_kwds:
        if homes[key] != cov_type:
            raise ValueError(
                f"cov_kwds has no effect with cov_type={cov_type!r}: "
                f"for {key!r} use {homes[key]!r}."
            )
    if cov_type == "hac":
        return _series(design, cov_kwds.get("time"), cov_kwds.get("maxlags"))
    if cov_type != "cluster":
        return Sampling()
    groups, strata = cov_kwds.get("groups"), cov_kwds.get("strata")
    clusters = design.outer_groups if groups is None else design.clusters(groups)
    if strata is not None:
        codes, labels = group_codes([design.complete(strata, "strata")])
        return stratified(design, clusters, codes, labels)
    if clusters is None:
        raise ValueError("cov_type='cluster' needs the clusters: cov_kwds={'groups': 'id'}.")
    return Sampling(clusters)


def stratified(
    design: Design, clusters: IntArray | None, strata: IntArray, labels: pd.Index | None = None
) -> Sampling:
    """Renumber the clusters, so that one label in two strata means two clusters."""
    if clusters is not None:
        size = int(clusters.max()) + 1
        keys, clusters = np.unique(strata.astype(np.int64) * size + clusters, return_inverse=True)
        strata = keys // size
    lonely = np.flatnonzero(np.bincount(strata, design.counts if clusters is None else None) < 2)
    if lonely.size:
        which = "" if labels is None else f" ({listed(labels[lonely], 4)})"
        raise ValueError(
            f"There is only one {'row' if clusters is None else 'cluster'} in {lonely.size:,} of "
            f"the strata{which}, so the variance within them cannot be estimated. Merge each with "
            "a similar stratum, keeping its clusters' labels distinct."
        )
    return Sampling(clusters, strata)


def _series(design: Design, time: Any, maxlags: Any) -> Sampling:
    if time is not None:
        column = plain(design.complete(time, "time"))
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
            column = column.cat.codes
        if pd.api.types.infer_dtype(column) in ("string", "bytes", "categorical", "mixed"):
            raise ValueError(
                "cov_kwds['time'] is text, which need not sort in order of time. Convert it with "
                "pandas.to_datetime or pandas.to_numeric."
            )
        periods = pd.factorize(column, sort=True)[0]
    elif design.counts is None:
        periods = np.arange(len(design.y))
    else:
        raise ValueError(
            "With freq_weights the rows' order is not that of the observations. Name each row's "
            "period: cov_kwds={'time': 'year'}."
        )
    size = int(periods.max()) + 1
    lags = None if maxlags is None else checks.whole_number("maxlags", maxlags, 0)
    if size < 2 or 2 * (lags or 0) >= size:
        raise ValueError(
            f"The series has {counted(size, 'period')}; it needs two or more, and more than twice "
            "maxlags. Check cov_kwds['time'], or leave maxlags out."
        )
    return Sampling(periods, None, lags)
