"""Fits to several imputed data sets, combined by Rubin's rules."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.stats.contrast import ContrastResults

from ordqr._typing import Array
from ordqr.design import checks
from ordqr.design.arguments import restriction
from ordqr.design.messages import listed
from ordqr.inference.rubin import Combined, pool_estimates
from ordqr.inference.uncertainty import Estimates
from ordqr.notes import Note, warn
from ordqr.results.base import QuantileResults
from ordqr.results.margins.effects import MarginalEffects
from ordqr.results.margins.table import Margins, for_printing
from ordqr.results.parts.uncertainty import all_coefficients
from ordqr.results.process import QuantileProcessResults
from ordqr.results.quantity import Transform
from ordqr.results.summary import QuantileSummary, Summarised, facts_table, frame_table, printed


class PooledResults(Summarised):
    """What `ordqr.pool` returns. For several quantiles, ``pooled[0.5]`` is one of them.

    Each of `params`, `bse`, `tvalues`, `pvalues`, `df` and `fmi` is a Series, or for several
    quantiles a DataFrame with a column for each.

    Attributes
    ----------
    fits : tuple of results
        One for each imputation.
    q : float or tuple of float
    """

    def __init__(self, fits: Sequence[Any], df: float | None = None) -> None:
        self.fits = tuple(fits)
        self.q = fits[0].q
        self._several = isinstance(fits[0], QuantileProcessResults)
        self._model = fits[0].model
        design = self._model.design
        groups = [len(term.labels) - 1 for term in design.random]
        self._df = df, max(min([self.nobs - len(design.names), *groups]), 1)

    def __getitem__(self, q: float) -> "PooledResults":
        if not self._several:
            raise KeyError(f"These fits are at one quantile, {self.q:g}. Use them as they are.")
        return PooledResults([fit[q] for fit in self.fits], self._df[0])

    @cached_property
    def _coefficients(self) -> Combined:
        pooled: Any = self._estimates.uncertainty
        return pooled.pooled(self._estimates.loadings)

    @cached_property
    def _estimates(self) -> Estimates:
        return pool_estimates([all_coefficients(fit._fits) for fit in self.fits], *self._df)

    def _shaped(self, values: Array) -> Any:
        index = self._model.param_index
        if not self._several:
            return pd.Series(values, index, copy=True)
        columns = pd.Index(self.q, name="q")
        return pd.DataFrame(values.reshape(len(columns), -1).T, index, columns, copy=True)

    params = property(lambda self: self._shaped(self._estimates.values), doc="The fits' average.")
    bse = property(
        lambda self: self._shaped(self._estimates.se),
        doc="Standard errors, from the variance within and between imputations.",
    )
    tvalues = property(lambda self: self._shaped(self._estimates.statistic), doc="params / bse.")
    pvalues = property(lambda self: self._shaped(self._estimates.pvalues), doc="From t with `df`.")
    df = property(
        lambda self: self._shaped(self._estimates.df),
        doc="Barnard and Rubin's degrees of freedom, for each coefficient.",
    )
    fmi = property(
        lambda self: self._shaped(self._coefficients.fmi),
        doc="The fraction of missing information, for each coefficient.",
    )
    nobs = property(lambda self: min(fit.nobs for fit in self.fits), doc="The rows in a fit.")

    @property
    def _index(self) -> pd.Index:
        params = self.params
        return pd.concat(dict(params.items()), names=["q"]).index if self._several else params.index

    def cov_params(self) -> pd.DataFrame:
        """Return the total covariance: that within imputations plus 1 + 1/m times that between."""
        within = np.mean([fit.cov_params() for fit in self.fits], axis=0)
        between = np.cov([np.ravel(fit.params, order="F") for fit in self.fits], rowvar=False)
        return pd.DataFrame(within + (1 + 1 / len(self.fits)) * between, self._index, self._index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return 1 − `alpha` t intervals, as columns 0 and 1."""
        return pd.DataFrame(self._estimates.interval(checks.significance(alpha)).T, self._index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a fit's coefficient table with ``df``, ``fmi`` and ``riv``.

        The last is the relative increase in variance that the missing values cause.
        """
        found, rules = self._estimates, self._coefficients
        columns = [
            found.values,
            found.se,
            found.statistic,
            found.pvalues,
            *found.interval(checks.significance(alpha)),
        ]
        names = ["coef", "std_err", "statistic", "p_value", "ci_lower", "ci_upper"]
        table = pd.DataFrame(np.column_stack(columns), self._index, names)
        return table.assign(df=rules.df, fmi=rules.fmi, riv=rules.riv)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions one by one, each with its own degrees of freedom."""
        if self._several:
            raise ValueError(f"Choose one quantile first, as in pooled[{self.q[0]:g}].t_test(...).")
        matrix, values = restriction(r_matrix, self._model.param_names)
        found = self._estimates.combine(sparse.csr_array(matrix))
        statistic = (found.values - values) / found.se
        return ContrastResults(t=statistic, sd=found.se, effect=found.values, df_denom=found.df)

    @property
    def _rule_text(self) -> str:
        return (
            f"Pooled over {len(self.fits)} imputations by Rubin's rules, with Barnard and Rubin's "
            "degrees of freedom."
        )

    def margins(
        self,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        transform: Transform | None = None,
        **options: Any,
    ) -> Margins:
        """Return ``margins`` of every fit, each over its own imputed rows, pooled."""
        first, *others = tables = [fit.margins(by, at, transform, **options) for fit in self.fits]
        if not all(first._labels.equals(table._labels) for table in others):
            raise ValueError("The values of by differ between imputations. List them in at=.")
        source = pool_estimates([table._source for table in tables], *self._df)
        return replace(
            first, _source=source, _notes=(*first._notes, self._rule_text), _cov_type="pooled"
        )

    def get_margeff(self, dummy: bool = False, **options: Any) -> MarginalEffects:
        """Return ``get_margeff`` of every fit, pooled."""
        first, *others = tables = [fit.get_margeff(dummy, **options) for fit in self.fits]
        if not all(first.margeff.index.equals(table.margeff.index) for table in others):
            raise ValueError("The fits have different marginal effects. Use dummy=False.")
        estimates = pool_estimates([table._estimates for table in tables], *self._df)
        notes = (*first._notes, self._rule_text)
        return MarginalEffects.of(estimates, first._axes, first._title, notes, "pooled")

    @cached_property
    def _own_notes(self) -> list[Note]:
        if all(_same_basis(self._model.design, fit.model.design) for fit in self.fits[1:]):
            return []
        text = (
            "A term is built differently in each imputation, as when a spline places its knots or "
            "center() finds its mean from imputed values, so its coefficients do not mean the same "
            "in all the fits. Fix those values in the formula, as in bs(x, knots=[...], "
            "lower_bound=..., upper_bound=...). The pooled margins() are not affected."
        )
        return [Note(text, "different_bases")]

    def _notes(self) -> list[Note]:
        counts = Counter(n for fit in self.fits for n in fit._notes() if n.warns)
        shown = [
            replace(note, text=f"In {count} of {len(self.fits)} fits: {note.text}")
            for note, count in counts.most_common(3)
        ]
        if len(counts) > len(shown):
            shown.append(Note("The fits have further warnings: see the notes of each."))
        return self._own_notes + shown

    @property
    def notes(self) -> list[str]:
        """The warnings that the summary prints."""
        return [note.text for note in self._notes()]

    def summary(self, alpha: float = 0.05) -> QuantileSummary:
        """Return the summary, with a table for each quantile."""
        found, index = self._estimates, self._model.param_index
        table = for_printing(found, alpha, found.interval(checks.significance(alpha)), True)
        table = table.rename(columns={"estimate": "coef"}).assign(
            df=[f"{df:.{int(df < 100)}f}" for df in found.df],
            FMI=[f"{share:.2f}" for share in self._coefficients.fmi],
        )
        quantiles, size = np.atleast_1d(self.q), len(index)
        tables = [
            frame_table(
                table.iloc[k * size : (k + 1) * size].set_axis(index),
                f"q = {q:g}" if self._several else "",
            )
            for k, q in enumerate(quantiles)
        ]
        facts = [
            ("Response", self._model.endog_names),
            ("Quantile", ", ".join(f"{q:g}" for q in quantiles) if len(quantiles) < 5 else "below"),
            ("Observations", self.nobs),
            ("Imputations", len(self.fits)),
            ("Each fit's intervals", self.fits[0].cov_type),
        ]
        text = f"{self._rule_text} FMI is the fraction of missing information."
        return QuantileSummary(
            [facts_table(facts, f"{self._model.title}, pooled"), *tables],
            [text, *printed(self._notes())],
        )

    def __repr__(self) -> str:
        return (
            f"<PooledResults: {self._model.description}, q={self.q}, {len(self.fits)} imputations>"
        )


def _same_basis(first: Any, other: Any) -> bool:
    """Tell whether the first fit's formula gives another fit's rows the columns that they had."""
    if other.fixed.terms is None:
        return True
    try:
        again = first.fixed.new(other.fixed.terms.rows)
    except ValueError:
        return False
    return bool((np.abs(again - other.X) <= 1e-8 * np.abs(other.X).max(axis=0)).all())


def _identity(fit: Any) -> dict[str, Any]:
    """Return what must be the same in fits that are pooled, by its plural name."""
    model, design = fit.model, fit.model.design
    return {
        "quantiles": fit.q,
        "formulas": "".join(model.description.split()),
        "models": type(model).__name__,
        "random effects": [(term.name, *term.effects.names) for term in design.random],
        "categories": None if design.levels is None else design.levels.tolist(),
        "coefficients": model.param_names,
        "kinds of intervals": fit.cov_type,
        **{f"values of {key}": model.settings.get(key) for key in ("scale", "errors", "re_cov")},
    }


def pool(fits: Iterable[Any], df: float | None = None) -> PooledResults:
    """Combine fits of one model to several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    fits : iterable of results
        Two or more, with the same formula and the same quantile or quantiles.
    df : float, optional
        The degrees of freedom that the data would have if complete, like ``dfcom`` in R's mice.
        The default is the fits' own, on average, where they use a t distribution, and otherwise
        the rows less the coefficients, or with random effects the groups less one. ``np.inf``
        gives Rubin's formula for large samples.

    Returns
    -------
    PooledResults
        It has ``summary()``, ``params``, ``bse``, ``conf_int()``, ``df``, ``fmi``, ``t_test``,
        ``margins`` and ``get_margeff``.

    References
    ----------
    Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation.
    Biometrika 86, 948–955.

    Examples
    --------
    >>> ordqr.pool(ordqr.qrem("y ~ x", data).fit() for data in imputed)  # doctest: +SKIP
    """
    kinds = QuantileResults | QuantileProcessResults
    many = isinstance(fits, Iterable) and not isinstance(fits, QuantileProcessResults)
    fits = list(fits.values() if isinstance(fits, Mapping) else fits) if many else []
    if len(fits) < 2 or not all(isinstance(fit, kinds) for fit in fits):
        raise ValueError(
            "pool takes a list of two or more fitted results, one for each imputed data set, as in "
            "pool([qrem(formula, data).fit() for data in imputed])."
        )
    if df is not None and not (isinstance(df, Real) and df > 0):
        raise ValueError(f"df must be a positive number of degrees of freedom, not {df!r}.")
    first = _identity(fits[0])
    for k, fit in enumerate(fits[1:], 2):
        for what, value in _identity(fit).items():
            if value != first[what]:
                shown = [first[what], value]
                if what == "formulas":
                    shown = [fits[0].model.description, fit.model.description]
                raise ValueError(
                    f"Fits 1 and {k} have different {what}: {listed(shown[:1])} and "
                    f"{listed(shown[1:])}. Fit the same model to every imputed data set."
                )
    pooled = PooledResults(fits, df)
    warn(pooled._own_notes)
    return pooled
