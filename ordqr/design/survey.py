"""What `cov_kwds` says of how the rows depend on one another."""

from collections.abc import Mapping
from typing import Any

from ordqr._typing import IntArray
from ordqr.design.record import Design


def cluster_codes(design: Design, cov_type: str, cov_kwds: Any) -> IntArray | None:
    """Return each row's cluster for ``cov_type="cluster"``, and otherwise None."""
    cov_kwds = {} if cov_kwds is None else cov_kwds
    if not isinstance(cov_kwds, Mapping) or set(cov_kwds) - {"groups"}:
        raise ValueError("cov_kwds takes one entry, as in cov_kwds={'groups': 'id'}.")
    if cov_type != "cluster":
        if cov_kwds:
            raise ValueError(f"cov_kwds has no effect with cov_type={cov_type!r}: use 'cluster'.")
        return None
    if cov_kwds.get("groups") is not None:
        return design.clusters(cov_kwds["groups"])
    if design.random:
        return design.outer_groups
    raise ValueError("cov_type='cluster' needs the clusters: cov_kwds={'groups': 'id'}.")
