"""Predictions, margins and contrasts of the fits at several quantiles."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

from ordqr.design.messages import listed
from ordqr.notes import each_warning_once
from ordqr.results.averages import Averages, Transform
from ordqr.results.margin_table import Margins
from ordqr.results.margins import MarginalEffects
from ordqr.results.protocols import Model


@dataclass(frozen=True, eq=False)
class ProcessPrediction:
    """Predictions at several quantiles. ``prediction[0.25]`` is that of one fit."""

    _process: "ProcessEffects"
    _parts: Sequence[Any]

    def __getitem__(self, q: float) -> Any:
        return self._parts[self._process.q.index(self._process[q].q)]

    @property
    def predicted(self) -> pd.DataFrame:
        """The estimates, with a column for each quantile."""
        return self._process._gather([part.predicted for part in self._parts])

    @property
    def se(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._process._gather([part.se for part in self._parts])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals as columns 0 and 1, indexed by quantile and row."""
        return self._process._gather([part.conf_int(alpha) for part in self._parts], axis=0)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, by quantile and row."""
        return self._process._gather([part.summary_frame(alpha) for part in self._parts], axis=0)


class ProcessEffects:
    """The fits at several quantiles, and what follows from each of them in the same way."""

    def __init__(self, model: Model, fits: Sequence[Any]) -> None:
        self.model = model
        self._fits = list(fits)
        self.q = tuple(fit.q for fit in fits)

    def __getitem__(self, q: float) -> Any:
        for fit in self._fits:
            if isinstance(q, float | np.floating) and abs(fit.q - q) < 1e-7 * fit.q:
                return fit
        raise KeyError(f"q = {q!r} was not fitted. The quantiles are {listed(self.q, 20)}.")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __contains__(self, q: object) -> bool:
        return q in self.q

    def _gather(self, values: Sequence[Any], axis: int = 1) -> Any:
        """Put one value from each fit side by side, labelled by q."""
        if np.ndim(values[0]) == 0:
            return pd.Series(values, pd.Index(self.q, name="q"))
        return pd.concat(values, axis=axis, keys=self.q, names=["q"])

    def _each(self, attribute: str) -> Any:
        return self._gather([getattr(fit, attribute) for fit in self._fits])

    @each_warning_once()
    def get_prediction(self, newdata: Any = None, **options: Any) -> ProcessPrediction:
        """Return every fit's predictions with standard errors; see their ``summary_frame()``.

        `options`, such as ``level=``, ``which=`` or ``visit=``, go to each fit.
        """
        return ProcessPrediction(self, [fit.get_prediction(newdata, **options) for fit in self])

    def margins(
        self,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        transform: Transform | None = None,
        *,
        which: str | None = None,
        level: str = "population",
    ) -> Margins:
        """Return the adjusted quantiles at every q; see `QuantileResults.margins`.

        The table's ``contrast("q")`` gives differences between quantiles, from the fits' joint
        covariance.
        """
        first = self._fits[0]
        return first._margins(self._fits, by, at, first._target(which, level, transform))

    def get_margeff(
        self,
        dummy: bool = False,
        *,
        at: Mapping[str, Any] | str | None = None,
        transform: Transform | None = None,
        which: str | None = None,
        level: str = "population",
    ) -> MarginalEffects:
        """Return the average marginal effects at every q; see `QuantileResults.get_margeff`."""
        return self._fits[0]._margeff(self._fits, True, dummy, at, transform, which, level)

    def contrast(self, q: float, reference: float, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients at `q` less those at `reference`, from their joint covariance.

        Parameters
        ----------
        q, reference : float
            Two of the fitted quantiles.
        alpha : float
            The intervals are percentiles where the quantiles share their bootstrap resamples or
            their posterior draws, and Wald ones otherwise.

        Returns
        -------
        DataFrame
            Columns ``difference``, ``se``, ``ci_lower`` and ``ci_upper``.
        """
        index, pair = self.model.param_index, Averages.of_coefficients([self[q], self[reference]])
        found = pair.combine(np.kron([1.0, -1.0], np.eye(len(index))))
        columns = np.column_stack([found.values, found.se, *found.interval(alpha)])
        return pd.DataFrame(columns, index, ["difference", "se", "ci_lower", "ci_upper"])

    def wald_test_terms(self, *arguments: Any, **options: Any) -> Any:
        """Test each term at each quantile; see `QuantileResults.wald_test_terms`.

        The result's ``table`` is indexed by quantile and term.
        """
        tests = [fit.wald_test_terms(*arguments, **options) for fit in self]
        table = self._gather([test.table for test in tests], axis=0)
        return WaldTestResults(None, tests[0].distribution, None, table=table)

    def t_test_pairwise(self, term_name: str, *arguments: Any, **options: Any) -> Any:
        """Test a factor's levels in pairs; see `QuantileResults.t_test_pairwise`.

        The ``result_frame`` is indexed by quantile and pair. Each quantile is adjusted by itself.
        """
        tests = [fit.t_test_pairwise(term_name, *arguments, **options) for fit in self]
        table = self._gather([test.result_frame for test in tests], axis=0)
        return MultiCompResult(**vars(tests[0]) | {"result_frame": table})

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the random effects' SDs and correlations with intervals, by quantile."""
        if not self.model.design.random:
            raise ValueError("The model has no random effects, such as (1 | id).")
        return self._gather([fit.variance_components(alpha) for fit in self], axis=0)
