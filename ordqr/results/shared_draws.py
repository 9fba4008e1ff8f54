"""Several quantiles that come from one run of a sampler."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ordqr.inference.sandwich import draws_cov
from ordqr.notes import Note
from ordqr.results.base import QuantileResults
from ordqr.results.estimate import Extras
from ordqr.results.process import QuantileProcessResults
from ordqr.results.summary import QuantileSummary, frame_table


class SharedDrawsResults(QuantileProcessResults):
    """Fits at several quantiles whose other parameters are one and the same."""

    def _notes(self) -> list[Note]:
        """Return the notes, with one on convergence: the chains are the same at every quantile."""
        notes = [note for note in super()._notes() if note.kind != "convergence"]
        if unconverged := [fit for fit in self._fits if not fit.converged]:
            worst = max(unconverged, key=lambda fit: fit.diagnostics.r_hat.max())
            notes += [note for note in worst._notes() if note.kind == "convergence"]
        return notes

    def summary(self, alpha: float = 0.05) -> QuantileSummary:
        """Return the coefficients side by side, then what all the quantiles share."""
        summary, shared = super().summary(alpha), dict(self._fits[0]._blocks(alpha))
        summary.tables = [table for table in summary.tables if table.caption not in shared]
        summary.tables += [
            frame_table(table, title) for title, table in shared.items() if len(table)
        ]
        return summary

    def bootstrap(
        self, reps: int = 1000, seed: Any = None, n_jobs: int | None = None, **options: Any
    ) -> Self:
        """Bootstrap every quantile from one chain a resample; see `QuantileResults.bootstrap`."""
        estimates = [fit._estimate for fit in self._fits]
        params = np.concatenate([estimate.params for estimate in estimates])
        shared: Extras = {"quantiles": self.q}
        if "smooth_prior" in estimates[0].extras:
            shared["smooth_prior"] = estimates[0].extras["smooth_prior"]
        stacked = replace(estimates[0], params=params, extras=shared)
        done = (
            QuantileResults(self.model, stacked).bootstrap(reps, seed, n_jobs, **options)._estimate
        )
        parts = np.split(np.asarray(done.replicates), len(self), axis=1)
        record = {"bootstrap": done.extras["bootstrap"]}
        for k, part in enumerate(parts):
            cov, extras = draws_cov(part[~np.isnan(part[:, 0])]), estimates[k].extras | record
            estimates[k] = replace(
                estimates[k], cov=cov, df=done.df, extras=extras, replicates=part
            )
        return self.model._wrap(estimates, True)
