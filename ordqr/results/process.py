"""The fits at several quantiles, taken together."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ordqr._typing import Array
from ordqr.design import checks
from ordqr.design.arguments import fixed_seed
from ordqr.design.messages import counted, listed
from ordqr.exceptions import Note, warn
from ordqr.graphics import fit as fit_plots
from ordqr.graphics import qq as qq_plots
from ordqr.inference import qq
from ordqr.results import storage
from ordqr.results.averages import Transform, joint_cov
from ordqr.results.base import printed
from ordqr.results.protocols import Model
from ordqr.results.summary import QuantileSummary, Table, facts_table, label, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIDE_BY_SIDE = 5


class QuantileProcessResults:
    """Fits at several quantiles. ``res[0.25]`` is one of them, and iterating gives each in turn.

    Attributes
    ----------
    model : QuantileModel
    q : tuple of float
        The quantiles, in increasing order.
    """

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

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.model.description}, q={list(self.q)}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _gather(self, values: Sequence[Any], axis: int = 1) -> Any:
        """Put one value from each fit side by side, labelled by q."""
        if np.ndim(values[0]) == 0:
            return pd.Series(values, pd.Index(self.q, name="q"))
        return pd.concat(values, axis=axis, keys=self.q, names=["q"])

    def _each(self, attribute: str) -> Any:
        return self._gather([getattr(fit, attribute) for fit in self._fits])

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
            else Note(f"At q = {listed(at, 20)}: {note.text}", note.kind)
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

    def bootstrap(
        self, reps: int = 1000, seed: Any = None, n_jobs: int | None = None, **options: Any
    ) -> Self:
        """Bootstrap every quantile on the same resamples; see `QuantileResults.bootstrap`."""
        seed = fixed_seed(seed)
        fits = [fit.bootstrap(reps, seed, n_jobs, **options) for fit in self._fits]
        return type(self)(self.model, fits)

    def _joint_cov(self) -> Array:
        return joint_cov(self._fits)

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

    def flat_qq(self, name: str, kind: str | None = None, points: int = 20) -> pd.DataFrame:
        """Return the cells of the flat QQ plot, one to a row.

        Parameters
        ----------
        name : str
            Any column of the data.
        kind : {"ratio", "z"}, optional
            ``"ratio"``, the default for numbers, is F_below(x)/F_above(x) at evenly spread
            quantiles x of the column. ``"z"`` is the z score of the share below the fit in bins of
            equal count (x is the bin's upper end), or at each level of a factor.
        points : int
            The number of values or bins.

        Returns
        -------
        DataFrame
            Columns ``q``, ``x``, ``n``, ``z``, ``ratio`` or ``share_below``, ``marked`` (outside
            the 99% band of a right model) and ``sparse`` (too few rows to judge).
        """
        values, rows = self.model.design.predictor(name)
        is_factor = values.dtype == "category"
        kinds = ["z"] if is_factor else ["ratio", "z"]
        kind = checks.choice(f"For {name!r}, kind", kind or kinds[0], kinds)
        points = checks.whole_number("points", points, 2)
        tables = []
        for fit in self._fits:
            sides = fit._sides().take(rows)
            if kind == "ratio":
                cells = qq.ratio_cells(values.to_numpy(), sides, points)
            elif is_factor:
                cells = qq.binned_cells(values.cat.codes.to_numpy(), sides)
                cells["x"] = values.cat.categories
            else:
                bins, edges = qq.equal_count_bins(values.to_numpy(), points, sides.counts)
                cells = qq.binned_cells(bins, sides) | {"x": edges}
            tables.append(pd.DataFrame({"q": fit.q, **cells}))
        shown = [
            "q",
            "x",
            "n",
            "ratio" if kind == "ratio" else "share_below",
            "z",
            "marked",
            "sparse",
        ]
        return pd.concat(tables, ignore_index=True)[shown]

    def plot_flat_qq(
        self, name: str, kind: str | None = None, points: int = 20, ax: Any = None
    ) -> "Figure":
        """Draw `flat_qq` as a heat map with a column for each quantile.

        A right model is pale, with few dots. Grey cells have too few rows to judge.
        """
        is_factor = self.model.design.predictor(name)[0].dtype == "category"
        return qq_plots.flat(self.flat_qq(name, kind, points), name, is_factor, ax)

    def plot_coefficients(
        self, names: str | Sequence[str] | None = None, alpha: float = 0.05, fig: Any = None
    ) -> "Figure":
        """Draw each coefficient against q, with its band and, where it applies, least squares."""
        everything = self.model.param_names
        chosen = self.model._positions(everything if names is None else names)
        ends = np.array([fit.conf_int(alpha) for fit in self._fits])[:, chosen]
        reference = self.model._least_squares()
        return fit_plots.coefficients(
            self.params.iloc[chosen].set_axis([everything[j] for j in chosen]),
            ends,
            None if reference is None else reference[chosen],
            f"{100 * (1 - alpha):g}% {self.cov_type} interval",
            fig,
        )

    def plot_fit(
        self,
        name: str | None = None,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        bands: bool | None = None,
        transform: Transform | None = None,
        level: str = "population",
    ) -> "Figure":
        """Draw the data and every quantile's curve; see `QuantileResults.plot_fit`.

        Five or more curves have no bands, and are labelled at their ends as on a growth chart.
        Each level of `by` has a panel.
        """
        options = {"by": by, "at": at, "bands": bands, "transform": transform, "level": level}
        return self._fits[0]._plot_fits(self._fits, name, ax, alpha, **options)

    def save(self, path: str | os.PathLike, *, other_columns: bool = True) -> None:
        """Write the results to a file for `ordqr.load`; see `QuantileResults.save`."""
        storage.save(path, self.model, [fit._estimate for fit in self._fits], True, other_columns)


def _summary_column(fit: Any, alpha: float) -> dict[str, dict[tuple[str, int], str]]:
    """Return one quantile's cells, by table and then by (row label, row number)."""
    cells = []
    table = fit.summary_frame(alpha)
    for name, row in zip(table.index, table.itertuples(), strict=True):
        ends = (number(end, 10 * row.std_err) for end in (row.ci_lower, row.ci_upper))
        cells += [(label(name), number(row.coef, row.std_err)), ("", f"[{', '.join(ends)}]")]
    blocks = {"": cells}
    facts = list(fit._fit_facts())
    for title, block in fit._blocks(alpha):
        blocks[title] = [(label(name), number(value)) for name, value in block.iloc[:, 0].items()]
    if hasattr(fit, "diagnostics"):
        facts.append(("Least ESS", f"{fit.diagnostics.ess_bulk.min():.0f}"))
        facts.append(("Largest R-hat", f"{fit.diagnostics.r_hat.max():.3f}"))
    blocks["Fit"] = [(name, number(value)) for name, value in facts]
    return {
        title: {(name, k): text for k, (name, text) in enumerate(rows)}
        for title, rows in blocks.items()
        if rows
    }
