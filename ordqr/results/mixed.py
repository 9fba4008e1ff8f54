"""What every fit with random effects adds: the effects, their covariance, and their predictions."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ordqr._typing import Array, IntArray
from ordqr.design import checks
from ordqr.design.data.frame import as_frame, has_column
from ordqr.design.record import RandomTerm
from ordqr.engines.effects import redraw
from ordqr.engines.errors.laplace import ald_logpdf
from ordqr.graphics.canvas import panels, root_figure
from ordqr.graphics.effects import MOST_LABELS, caterpillar
from ordqr.results.averages import NonlinearPrediction, blocks, values_and_errors
from ordqr.results.base import Blocks, Facts, QuantileResults, interval_labels
from ordqr.results.bayes import BayesResults
from ordqr.results.estimate import pooled
from ordqr.results.prediction import Prediction, critical_value
from ordqr.results.summary import label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Effects(NamedTuple):
    """The fit on one grouping factor. An estimate's ``extras["random"]`` lists these as dicts.

    Attributes
    ----------
    values : ndarray
        Each group's effects, as (groups, r).
    cov_re : ndarray
        Their covariance across groups, Ψ.
    cov : ndarray or None
        The uncertainty of each group's effects, as (groups, r, r).
    slopes : ndarray or None
        How each group's effects move with the coefficients, as (groups, r, p).
    cov_given_params : ndarray or None
        What is left of `cov` when the coefficients are known.
    """

    values: Array
    cov_re: Array
    cov: Array | None = None
    slopes: Array | None = None
    cov_given_params: Array | None = None


@dataclass(frozen=True, eq=False)
class GroupPrediction(Prediction):
    """A prediction with a further `variance`, independent of the coefficients."""

    variance: Array | float = 0.0

    @property
    def se(self) -> pd.Series:
        """The standard errors."""
        return np.sqrt(super().se ** 2 + self.variance)


def variance_labels(term: RandomTerm, suffix: str = "") -> tuple[list[str], list[str]]:
    """Return the names of a term's SDs, and of its correlations in the upper triangle's order."""
    names = term.effects.names
    pairs = [f"corr({a}, {b}{suffix})" for a, b in combinations(names, 2)]
    return [f"sd({name}{suffix})" for name in names], pairs


class MixedResults(QuantileResults):
    """A fit whose quantile is conditional on the group: xᵀβ + zᵀα."""

    @property
    def _effects(self) -> list[Effects]:
        """The fit on each of the design's random terms, on the scale of `params`."""
        return [Effects(**each) for each in self._estimate.extras.get("random", [])]

    def _terms(self) -> Iterator[tuple[RandomTerm, Effects]]:
        return zip(self.model.design.random, self._effects, strict=True)

    def _by_factor(self, tables: list[pd.DataFrame]) -> Any:
        names = [term.name for term in self.model.design.random]
        return tables[0] if len(tables) == 1 else dict(zip(names, tables, strict=True))

    @property
    def random_effects(self) -> Any:
        """Each group's effects, a row for each; for several factors, a dict of such tables."""
        return self._by_factor(
            [pd.DataFrame(e.values, t.labels, t.effects.names, copy=True) for t, e in self._terms()]
        )

    @property
    def cov_re(self) -> Any:
        """The covariance matrix of the random effects; for several factors, a dict of them."""
        return self._by_factor(
            [pd.DataFrame(e.cov_re, *[t.effects.names] * 2, copy=True) for t, e in self._terms()]
        )

    def _group_rows(self, term: RandomTerm, newdata: Any) -> tuple[Array, IntArray]:
        """Return Z, with NaN where the id is missing, and the codes, negative for a new group."""
        if newdata is None:
            return term.Z, term.codes
        named = hasattr(newdata, "columns") or isinstance(newdata, dict)
        if not named or not all(has_column(as_frame(newdata), name) for name in term.factor):
            raise ValueError(
                f"newdata has no column {term.name!r} to say which group each row is in. Add it, "
                "or pass level='population' for a group whose random effects are zero."
            )
        codes = term.new_codes(newdata)
        intercept = term.effects.terms is None and term.effects.is_constant
        Z = np.tile(term.Z[0], (len(codes), 1)) if intercept else term.effects.new(newdata)
        return np.where((codes == -2)[:, None], np.nan, Z), codes

    def _offset(self, newdata: Any, level: str) -> Any:
        """Return what this level adds to xᵀβ in each row: zᵀα for a known group."""
        total: Any = 0.0
        if checks.choice("level", level, ("group", "population", "marginal")) == "marginal":
            if self.model.design.random:
                X = self._rows(newdata)[0]
                parts = blocks(self._marginal_quantiles(newdata), len(X))
                total = np.concatenate([v for _, v, _ in parts]) - X @ self._estimate.params
        elif level == "group":
            for term, effects in self._terms():
                Z, codes = self._group_rows(term, newdata)
                total = total + (Z * _of_groups(effects.values, codes)).sum(axis=1)
        return total

    def predict(self, newdata: Any = None, level: str = "group") -> Any:
        """Return the fitted quantile for each row of `newdata`; NaN where a value is missing.

        Parameters
        ----------
        newdata : DataFrame, optional
            The default is the fitted rows.
        level : {"group", "population", "marginal"}
            ``"group"`` adds the random effects of each row's group, which are zero for a new
            group. ``"population"`` sets them all to zero. That is the quantile within a typical
            group, so fewer of all the rows lie between two such quantiles than their q suggest.
            ``"marginal"`` is the quantile over all groups, and needs ``errors="learned"`` or
            ``"normal"``.
        """
        X, index = self._rows(newdata)
        return pd.Series(X @ self._estimate.params + self._offset(newdata, level), index)

    def get_prediction(self, newdata: Any = None, level: str = "group") -> Any:
        """Return `predict` with standard errors; see its ``summary_frame()``.

        At the group level the intervals are Wald ones that include the uncertainty of a known
        group's effects, and for a new group the variation between groups. ``"population"`` is a
        typical group's quantile, and ``"marginal"`` that over all groups; see `predict`.
        """
        (X, index), random = self._rows(newdata), self.model.design.random
        if level == "marginal" and random:
            values, se = values_and_errors(self._marginal_quantiles(newdata), len(X))
            columns = pd.Series(values, index, name="predicted"), pd.Series(se, index, name="se")
            return NonlinearPrediction(*columns, self._deviation_df)
        offset = self._offset(newdata, level)
        if level == "population" or not random:
            return self._combinations(X, index)
        estimate, moved, variance = self._complete, np.zeros(X.shape), np.zeros(len(X))
        for term, effects in self._terms():
            Z, codes = self._group_rows(term, newdata)
            if effects.slopes is not None and effects.cov_given_params is not None:
                moved += np.einsum("ik,ikj->ij", Z, _of_groups(effects.slopes, codes))
                cov = _of_groups(effects.cov_given_params, codes, effects.cov_re)
            elif (codes < 0).all():
                cov = np.broadcast_to(effects.cov_re, (len(Z), *effects.cov_re.shape))
            else:
                raise ValueError(
                    "This fit has no standard errors for a known group. Use predict(), or "
                    "level='population'."
                )
            variance += np.einsum("ik,ikj,ij->i", Z, cov, Z)
        offset = offset - moved @ estimate.params
        cov, df = self.cov_params_default, self._combination_df(X)
        return GroupPrediction(X + moved, index, estimate.params, cov, df, None, offset, variance)

    def _model_facts(self) -> Facts:
        facts = super()._model_facts()
        groups = [(f"Groups ({t.name})", len(t.labels)) for t in self.model.design.random]
        return [*facts[:2], *groups, *facts[2:]]

    def _interval_text(self, alpha: float) -> list[str]:
        text = "The quantile is conditional on the group's random effects."
        return [*super()._interval_text(alpha), *([text] if self.model.design.random else [])]

    def _variance_table(self, alpha: float) -> tuple[str, pd.DataFrame]:
        """Return the titled block of the random effects' SDs and correlations."""
        rows: dict[str, float] = {}
        several = len(self.model.design.random) > 1
        for term, effects in self._terms():
            sds, pairs = variance_labels(term, f" | {term.name}" if several else "")
            sd = np.sqrt(np.diag(effects.cov_re))
            rows |= dict(zip(sds, sd, strict=True))
            for name, (j, k) in zip(pairs, combinations(range(len(sd)), 2), strict=True):
                if effects.cov_re[j, k]:
                    rows[name] = effects.cov_re[j, k] / (sd[j] * sd[k])
        return "Random effects", pd.Series(rows, name="estimate", dtype=float).to_frame()

    def _blocks(self, alpha: float) -> Blocks:
        own = [self._variance_table(alpha)] if self.model.design.random else []
        return [*own, *super()._blocks(alpha)]

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the SDs and correlations of the random effects, with their intervals.

        The columns are ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``: the posterior mean, SD
        and equal-tailed interval. A fit by EM has only the estimates, and NaN for the rest.
        """
        if not self.model.design.random:
            raise ValueError("The model has no random effects, such as (1 | id).")
        table = self._variance_table(checks.significance(alpha))[1]
        names = ["estimate", "se", "ci_lower", "ci_upper"]
        sources = [table.columns[0], "sd", *interval_labels(alpha)]
        return table.reindex(columns=sources).set_axis(names, axis=1)

    def plot_random_effects(self, fig: Any = None, alpha: float = 0.05, ax: Any = None) -> "Figure":
        """Draw a caterpillar plot of each random effect: the groups in order, with intervals.

        Parameters
        ----------
        fig : Figure, optional
        alpha : float
            The bars are normal 1 − `alpha` intervals, where the fit has them.
        ax : Axes or sequence of Axes, optional
            One for each random effect, in place of `fig`.
        """
        shown = [(t, e, k) for t, e in self._terms() for k in range(len(t.effects.names))]
        if not shown:
            raise ValueError("The model has no random effects, such as (1 | id).")
        if ax is None:
            sizes = [len(t.labels) for t, _, _ in shown if len(t.labels) <= MOST_LABELS]
            figure, axes = panels(len(shown), fig, size=(4.0, max(3.4, 0.16 * max([0, *sizes]))))
        elif len(axes := list(np.ravel(ax))) == len(shown):
            figure = root_figure(axes[0])
        else:
            raise ValueError(f"There are {len(shown)} random effects: pass that many axes, or fig.")
        z = critical_value(alpha, None)
        for (term, effects, k), panel in zip(shown, axes, strict=True):
            reach = None if effects.cov is None else z * np.sqrt(effects.cov[:, k, k])
            labels = [label(key) for key in term.labels]
            caterpillar(
                effects.values[:, k], reach, labels, term.effects.names[k], term.name, panel
            )
        return figure


def _of_groups(values: Array, codes: IntArray, new: Any = 0.0) -> Array:
    """Return each row's entry of `values`, or `new` where its code is negative."""
    rows = values[np.maximum(codes, 0)]
    rows[codes < 0] = new
    return rows


class MixedBayesResults(MixedResults, BayesResults):
    """A Bayesian fit with random effects, which are reported as posterior means.

    `cov_re` is made of the posterior means of the SDs and correlations, as the summary shows them.
    """

    def _draw_labels(self) -> dict[str, Sequence[str]]:
        sds, pairs = variance_labels(self.model.design.random[0])
        if self._estimate.draws["re_sd"].shape[2] < len(sds):
            sds = ["sd(every effect)"]
        return super()._draw_labels() | {"re_sd": sds, "re_corr": pairs}

    def _variance_table(self, alpha: float) -> tuple[str, pd.DataFrame]:
        keys = [key for key in ("re_sd", "re_corr") if key in self.draws]
        return "Random effects (posterior)", self._posterior_table(keys, alpha)

    def _fit_facts(self) -> Facts:
        facts = super()._fit_facts()
        return [("Conditional DIC" if name == "DIC" else name, value) for name, value in facts]

    def random_effect_draws(self) -> Array:
        """Return the draws of the effects, as (chain, draw, group, effect).

        Unless the fit had ``keep_effects=True``, they are drawn now, each given the stored draw
        of the other parameters. Every call gives the same numbers.
        """
        draws = self._estimate.draws
        if "_effects" in draws:
            return draws["_effects"].copy()
        sd, regressors = (pooled(each) for each in self._effect_parameters())
        fitted = self._stored_effects()
        r, shifts = len(fitted["cov_re"]), regressors - regressors.mean(axis=0)
        covs = np.tile(np.eye(r), (len(sd), 1, 1))
        if "re_corr" in draws:
            above, left = np.triu_indices(r, 1)
            covs[:, above, left] = covs[:, left, above] = pooled(draws["re_corr"])
        summary = redraw.Summary(
            lambda part: (
                fitted["values"] + np.einsum("gkj,dj->dgk", fitted["slopes"], shifts[part])
            ),
            fitted["cov_given_params"],
            fitted["cov_re"],
        )
        covs *= sd[:, :, None] * sd[:, None, :]
        rng = self._estimate.options.rng(4)
        effects = redraw.redraw_effects(
            rng, self._group_likelihood, covs, summary, len(self.model.design.y)
        )
        return effects.reshape(*draws["coef"].shape[:2], *effects.shape[1:])

    def _stored_effects(self) -> dict[str, Array]:
        """Return the fields of `Effects`, on the scale on which effects are drawn."""
        return self._estimate.extras["random"][0]

    def _effect_parameters(self) -> tuple[Array, Array]:
        """Return the draws of the stored effects' SDs, and of what their `slopes` multiply."""
        return self._estimate.draws["re_sd"], self._estimate.draws["coef"]

    def _row_likelihood(self, part: slice) -> Callable[[Array], Array]:
        """Return the map from zᵀα (draw, row) to the rows' log likelihoods, for these draws."""
        raise NotImplementedError

    def _group_likelihood(self, part: slice) -> Callable[[Array], Array]:
        """Return the map from the effects to each group's log likelihood, for these draws."""
        design, of_rows = self.model.design, self._row_likelihood(part)
        term, rows = design.random[0], np.arange(len(design.y))
        sums = sparse.csr_array((self._row_weights, (rows, term.codes)))
        return lambda effects: (
            of_rows(np.einsum("dik,ik->di", effects[:, term.codes], term.Z)) @ sums
        )

    def _linear_draws(self) -> Array:
        """Return xᵀβ + zᵀα as (chain, draw, row)."""
        design, effects = self.model.design, self.random_effect_draws()
        linear, term = self._estimate.draws["coef"] @ design.X.T, design.random[0]
        for k, column in enumerate(term.Z.T):
            linear += effects[:, :, term.codes, k] * column
        return linear


class MixedBayesQuantRegResults(MixedBayesResults):
    """The results of `MixedBayesQuantReg`."""

    def _row_likelihood(self, part: slice) -> Callable[[Array], Array]:
        design, draws = self.model.design, self._estimate.draws
        residuals = design.y - pooled(draws["coef"])[part] @ design.X.T
        sigma = pooled(draws["sigma"])[part, None]
        return lambda offset: ald_logpdf(residuals - offset, self.q, sigma)

    def _log_likelihood(self) -> Array:
        design, sigma = self.model.design, self._estimate.draws["sigma"][..., None]
        return self._row_weights * ald_logpdf(design.y - self._linear_draws(), self.q, sigma)
