"""The fits at several quantiles, taken together."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ordqr._typing import Array
from ordqr.design.arguments import fixed_seed
from ordqr.design.messages import counted, listed
from ordqr.io import storage
from ordqr.notes import Note, each_warning_once, warn
from ordqr.results import centiles, error_check
from ordqr.results.averages import joint_cov
from ordqr.results.base import printed
from ordqr.results.process_plots import ProcessPlots
from ordqr.results.summary import (
    QuantileSummary,
    Table,
    facts_table,
    interval_labels,
    label,
    number,
)

SIDE_BY_SIDE = 5


class QuantileProcessResults(ProcessPlots):
    """Fits at several quantiles. ``res[0.25]`` is one of them, and iterating gives each in turn.

    Attributes
    ----------
    model : QuantileModel
    q : tuple of float
        The quantiles, in increasing order.
    """

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.model.description}, q={list(self.q)}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            is_public = not name.startswith("_") and not hasattr(type(self), name)
            if is_public and "_fits" in vars(self) and hasattr(type(self._fits[0]), name):
                raise AttributeError(
                    f"{name} belongs to the fit at one quantile. Pick one, as in "
                    f"res[{self.q[len(self) // 2]:g}].{name}."
                )
            return object.__getattribute__(self, name)

    params = property(lambda self: self._each("params"), doc="A column for each quantile.")
    bse = property(lambda self: self._each("bse"), doc="A column for each quantile.")
    tvalues = property(lambda self: self._each("tvalues"), doc="A column for each quantile.")
    pvalues = property(lambda self: self._each("pvalues"), doc="A column for each quantile.")
    resid = property(lambda self: self._each("resid"), doc="A column for each quantile.")
    fittedvalues = property(lambda self: self._each("fittedvalues"), doc="A column for each.")
    G = property(lambda self: self._each("G"), doc="A value for each quantile.")
    mean_check_loss = property(lambda self: self._each("mean_check_loss"), doc="One for each.")
    prsquared = property(lambda self: self._each("prsquared"), doc="A value for each quantile.")
    nobs = property(lambda self: self._fits[0].nobs, doc="The number of rows fitted.")
    cov_type = property(lambda self: self._fits[0].cov_type, doc="The kind of intervals.")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals, indexed by quantile and coefficient."""
        return self._gather([fit.conf_int(alpha) for fit in self._fits], axis=0)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficient tables, indexed by quantile and coefficient."""
        return self._gather([fit.summary_frame(alpha) for fit in self._fits], axis=0)

    def _notes(self) -> list[Note]:
        """Return each note once, naming its quantiles unless it holds at them all."""
        where: dict[Note, list[float]] = {}
        for fit in self._fits:
            for note in dict.fromkeys(fit._notes()):
                where.setdefault(note, []).append(fit.q)
        return [
            note
            if len(at) == len(self)
            else replace(note, text=f"At q = {listed(at, 20)}: {note.text}")
            for note, at in where.items()
        ]

    @property
    def notes(self) -> list[str]:
        """The warnings and remarks that the summary prints."""
        return [note.text for note in self._notes()]

    def summary(self, alpha: float = 0.05) -> QuantileSummary:
        """Return the coefficients side by side, each above its interval."""
        first, tables = self._fits[0], []
        for start in range(0, len(self), SIDE_BY_SIDE):
            fits = self._fits[start : start + SIDE_BY_SIDE]
            header = ["", *(f"q = {fit.q:g}" for fit in fits)]
            columns = [_summary_column(fit, alpha) for fit in fits]
            for title, cells in columns[0].items():
                rows = [[key[0], *(c[title].get(key, "") for c in columns)] for key in cells]
                tables.append(Table(rows, header, title))
        facts = facts_table(first._model_facts(), self.model.title)
        return QuantileSummary(
            [facts, *tables], first._interval_text(alpha) + printed(self._notes())
        )

    @each_warning_once()
    def predict(self, newdata: Any = None, rearrange: bool = False, **options: Any) -> pd.DataFrame:
        """Return the predicted quantiles, a column for each, and warn if they cross.

        Parameters
        ----------
        newdata : DataFrame, optional
            The default is the fitted rows.
        rearrange : bool
            Sort each row's quantiles, which fixes crossing and never makes the estimates worse
            (Chernozhukov, Fernández-Val and Galichon, 2010).
        **options
            Passed to each fit's ``predict``, such as ``which=`` or ``level=``.
        """
        parts = [fit.predict(newdata, **options) for fit in self._fits]
        if options.get("which") == "prob":
            return self._gather(parts)
        ordinal = isinstance(getattr(parts[0], "dtype", None), pd.CategoricalDtype)
        values = np.array([part.cat.codes if ordinal else part for part in parts])
        slack = 0 if ordinal else 1e-12 * np.abs(values[1:])
        falls = np.diff(values, axis=0) < -slack
        crossed = np.any(np.atleast_3d(falls), axis=(0, 2)).ravel()
        if rearrange:
            for part, ordered in zip(parts, np.sort(values, axis=0), strict=True):
                part.iloc[:] = (
                    pd.Categorical.from_codes(ordered, dtype=part.dtype) if ordinal else ordered
                )
        elif crossed.any():
            rows = int(crossed.sum())
            text = (
                f"The predicted quantiles cross in {counted(rows, 'row')} of {crossed.size:,}: a "
                "higher q gives a lower value. Pass rearrange=True to sort them."
            )
            warn([Note(text)])
        return self._gather(parts)

    def centile(self, newdata: Any = None, **options: Any) -> pd.Series:
        """Return the centile, from 0 to 100, at which each row's observed response lies.

        It is interpolated between the sorted quantiles, linearly in the normal score. Beyond the
        outer two it is extrapolated, and is only rough. So is one between two curves that all
        but touch.

        Parameters
        ----------
        newdata : DataFrame, optional
            With the response as well as the predictors. The default is the fitted rows.
        **options
            Passed to ``predict``, such as ``level="marginal"``.
        """
        design = self.model.design
        if len(self) < 2 or design.levels is not None or design.y.ndim > 1:
            raise ValueError("centile() needs two or more quantiles of one continuous response.")
        curves = self.predict(newdata, rearrange=True, **options)
        found = centiles.centiles(centiles.observed(design, newdata), curves.to_numpy(), self.q)
        return pd.Series(found, curves.index, name="centile")

    @each_warning_once()
    def bootstrap(
        self, reps: int = 1000, seed: Any = None, n_jobs: int | None = None, **options: Any
    ) -> Self:
        """Bootstrap every quantile on the same resamples; see `QuantileResults.bootstrap`."""
        seed = fixed_seed(seed)
        fits = [fit.bootstrap(reps, seed, n_jobs, **options) for fit in self._fits]
        return type(self)(self.model, fits)

    def _joint_cov(self) -> Array:
        return joint_cov(self._fits)

    def check_errors(self, alpha: float = 0.05, **options: Any) -> pd.DataFrame:
        """Set each fit beside one with learned errors; see `QuantileResults.check_errors`."""
        return self._gather(error_check.check_errors(self._fits, alpha, options), axis=0)

    def cov_params(self) -> pd.DataFrame:
        """Return the joint covariance of the coefficients across quantiles."""
        index = self._gather([fit.params for fit in self._fits], axis=0).index
        return pd.DataFrame(self._joint_cov(), index, index)

    def test_equal_slopes(self, names: str | Sequence[str] | None = None) -> Any:
        """Test that slopes are the same at every quantile, by a Wald test.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to test. The default is all but the intercept.

        Returns
        -------
        statsmodels' ContrastResults
            With ``statistic`` and ``pvalue``: chi-squared, or F where there are clusters.
        """
        return self._test_equal(self.model._slope_contrasts(names))

    def _test_equal(self, slopes: Array) -> ContrastResults:
        """Test that these combinations of the coefficients are the same at every quantile."""
        if len(self) < 2 or not len(slopes):
            raise ValueError("The test needs two or more quantiles and at least one slope.")
        steps = np.diff(np.eye(len(self)), axis=0)
        contrast = np.kron(steps, slopes)
        effect = contrast @ self.params.to_numpy().ravel(order="F")
        cov = contrast @ self._joint_cov() @ contrast.T
        sd = np.sqrt(np.diag(cov))
        size, df = len(effect), self._fits[0]._complete.df
        if not sd.all() or np.linalg.matrix_rank(cov / np.outer(sd, sd), 1e-10) < size:
            raise ValueError(
                f"The {size} differences between slopes have a singular covariance. Test fewer "
                "quantiles or coefficients, or use more groups or bootstrap replicates."
            )
        wald = float(effect / sd @ np.linalg.solve(cov / np.outer(sd, sd), effect / sd))
        if df is not None:
            # Hotelling's correction: the covariance itself comes from few clusters.
            left = max(df - size + 1, 1)
            return ContrastResults(F=wald * left / (df * size), df_denom=left, df_num=size)
        return ContrastResults(
            chi2=wald, statistic=wald, df_denom=size, distribution="chi2", distargs=(size,)
        )

    def save(self, path: str | os.PathLike, *, other_columns: bool = True) -> None:
        """Write the results to a file for `ordqr.load`; see `QuantileResults.save`."""
        storage.save(path, self.model, [fit._estimate for fit in self._fits], True, other_columns)


def _summary_column(fit: Any, alpha: float) -> dict[str, dict[tuple[str, int], str]]:
    """Return one quantile's cells, by table and then by (row label, row number)."""
    cells = []
    table = fit.summary_frame(alpha)[fit._shown()]
    for name, row in zip(table.index, table.itertuples(), strict=True):
        shown = (number(end, 10 * row.std_err) for end in (row.ci_lower, row.ci_upper))
        cells += [(label(name), number(row.coef, row.std_err)), ("", f"[{', '.join(shown)}]")]
    blocks = {"": cells}
    facts = list(fit._fit_facts())
    for title, block in fit._all_blocks(alpha):
        blocks[title], ends = [], block.reindex(columns=interval_labels(alpha)).to_numpy(float)
        for (name, value), pair in zip(block.iloc[:, 0].items(), ends, strict=True):
            blocks[title].append((label(name), number(value)))
            if title.startswith("Random effects") and not np.isnan(pair).any():
                blocks[title].append(("", f"[{', '.join(number(e, np.ptp(pair)) for e in pair)}]"))
    if hasattr(fit, "diagnostics"):
        facts.append(("Least ESS", f"{fit.diagnostics.ess_bulk.min():.0f}"))
        facts.append(("Largest R-hat", f"{fit.diagnostics.r_hat.max():.3f}"))
    blocks["Fit"] = [(name, number(value)) for name, value in facts]
    return {
        title: {(name, k): text for k, (name, text) in enumerate(rows)}
        for title, rows in blocks.items()
        if rows
    }
