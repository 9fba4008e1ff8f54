"""Adjusted quantiles and marginal effects: averages of a fit's predictions over its rows."""

import re
from collections.abc import Mapping, Sequence
from itertools import product
from math import prod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ordqr._typing import Array
from ordqr.design import checks
from ordqr.design.grid import Predictors, as_list, as_settings, find_level
from ordqr.design.messages import listed
from ordqr.graphics.canvas import short
from ordqr.notes import each_warning_once
from ordqr.results import averages
from ordqr.results.averages import Averages, Evaluator, Sums, Transform
from ordqr.results.margin_table import (
    RESERVED,
    Margins,
    every_combination,
    identity,
)
from ordqr.results.margins import MarginalEffects, changes
from ordqr.results.term_tests import TermTests

MOST_CELLS = 10_000
INVERSES = {"exp": "log", "expm1": "log1p", "exp2": "log2", "square": "sqrt", "expit": "logit"}


class Target(NamedTuple):
    """What is predicted for each row: ``"latent"`` stands for any numeric quantile."""

    which: str
    level: str
    transform: Transform | None

    @property
    def linear(self) -> bool:
        """Whether it is a function of xᵀβ alone."""
        return self.which != "prob" and self.level == "population"


class AdjustedResults(TermTests):
    """Margins and marginal effects. A subclass supplies ``_rows``."""

    # True where all of a model's quantiles come from one chain, so that draw k belongs to each.
    _shares_draws: ClassVar[bool] = False

    def _marginal_quantiles(self, newdata: Any) -> Evaluator:
        """Return the evaluator of the quantile over all groups, for new rows or the fitted ones.

        Its values are (row,) and its deviations (row, k).
        """
        raise ValueError(
            "level='marginal', the quantile over all groups, needs the whole error distribution. "
            "Refit with bqr or oqr and errors='learned', or use level='population' for a group "
            "whose random effects are zero."
        )

    def _joint_deviations(self, fits: Sequence[Self], parts: Sequence[Array]) -> Array:
        """Return the deviations of a sum over `fits`, given those (row, k) of each one's part.

        By default k means the same at every quantile, as it does for shared draws.
        """
        return np.sum(parts, axis=0)

    @property
    def _deviation_df(self) -> float:
        """The degrees of freedom of an interval that rests on deviations."""
        index = self.model.param_index
        df = self._combinations(np.eye(len(index)), index).df
        return np.inf if df is None else float(np.min(df))

    @property
    def _visit_index(self) -> pd.Index | None:
        """The visits, if the coefficients repeat the design's columns for each."""
        index = self.model.param_index
        return index.unique(0).rename("visit") if index.nlevels > 1 else None

    def _target(self, which: str | None, level: str, transform: Transform | None) -> Target:
        """Check these arguments. Without random effects, the levels are one and the same."""
        design = self.model.design
        if design.levels is None and which is not None:
            raise ValueError(f"which={which!r} is for an ordinal response. Leave it out.")
        which = checks.choice("which", "latent" if which is None else which, ("latent", "prob"))
        if which == "prob" and transform is not None:
            raise ValueError("transform is for quantiles, not probabilities. Leave it out.")
        checks.choice("level", level, ("population", "marginal"))
        return Target(which, level if design.random else "population", transform)

    def _evaluator(self, rows: pd.DataFrame, target: Target) -> Evaluator:
        """Return the evaluator of a target that is not linear."""
        return self._marginal_quantiles(rows)

    def _sums(
        self, fits: Sequence[Self], rows: pd.DataFrame, weights: Array, target: Target
    ) -> list[Sums]:
        """Return each fit's weighted sum of its predictions for `rows`."""
        if target.linear:
            X = self._rows(rows)[0]
            return [averages.linear_sums(fit, X, weights, target.transform) for fit in fits]
        evaluators = (fit._evaluator(rows, target) for fit in fits)
        return [averages.deviation_sums(each, weights, target.transform) for each in evaluators]

    def _quantity(self, target: Target) -> str:
        """Name the response on the scale of `target`."""
        design, name = self.model.design, self.model.endog_names
        if self._visit_index is not None:
            stems = {response.rsplit("[", 1)[0] for response in design.responses}
            first, last = design.responses[0], design.responses[-1]
            name = stems.pop() if len(stems) == 1 else f"{first} to {last}"
        if design.levels is not None and target.which == "latent":
            name = f"latent {name}"
        return transformed_name(name, target.transform)

    def _level_notes(self, target: Target) -> list[str]:
        """Say whose quantile or probability a prediction is."""
        if not (random := self.model.design.random):
            return []
        groups = listed(term.name for term in random)
        if target.which == "prob":
            return [f"The probabilities are averaged over the random effects of {groups}."]
        if target.level == "marginal":
            return [f"Each row's quantile is taken over all the groups of {groups}."]
        return [
            f"The random effects of {groups} are zero: these are a typical group's quantiles, not "
            "those of all groups together (level='marginal')."
        ]

    def margins(
        self,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        transform: Transform | None = None,
        *,
        which: str | None = None,
        level: str = "population",
    ) -> Margins:
        """Return adjusted quantiles: the average prediction with some predictors set for all rows.

        An average of the rows' conditional quantiles is not the quantile of the population, which
        also spans the differences between rows.

        Parameters
        ----------
        by : str or list of str, optional
            Predictors to set to each of their levels in turn, in every row.
        at : dict, optional
            Predictors to set to the given value or values, such as ``{"week": [0, 8]}``. All
            others keep each row's own value. For a pattern mixture, ``"visit"`` picks visits.
        transform : callable, optional
            An increasing function for each row's quantile, before the average. ``np.exp`` gives
            the quantiles of y from a model of ``np.log(y)``.
        which : {"latent", "prob"}, optional
            For an ordinal response: the latent quantile, which is the default, or the probability
            of each category.
        level : {"population", "marginal"}
            With random effects: a typical group's quantile, or that over all groups, which needs
            ``errors="learned"`` or ``"normal"``. Probabilities are averaged over the groups.

        Returns
        -------
        Margins
            It has ``summary()``, ``summary_frame()``, ``contrast()`` and ``plot()``. The rows'
            weights count in the average, and their predictors are taken as fixed.

        Examples
        --------
        >>> res.margins("arm", at={"week": [0, 8]}).contrast("arm")  # doctest: +SKIP
        """
        return self._margins([self], by, at, self._target(which, level, transform))

    @each_warning_once()
    def _margins(self, fits: Sequence[Self], by: Any, at: Any, target: Target) -> Margins:
        predictors, at, visits = Predictors(self.model.design), as_settings(at), self._visit_index
        special = ["visit"] if visits is not None and "visit" not in predictors.names else []
        settings = {}
        for name in [*as_list(by), *at]:
            if name in special:
                continue
            if predictors.known(name, special) in at:
                settings[name] = predictors.checked(name, at[name])
            elif predictors.is_discrete(name):
                settings[name] = predictors.levels(name)
            else:
                example = [float(f"{v:.3g}") for v in predictors.quantiles(name, [0.25, 0.75])]
                raise ValueError(
                    f"{name!r} is a number with many values. Choose some, as in "
                    f"at={{{name!r}: {example}}}."
                )
        if (cells := prod(map(len, settings.values()))) > MOST_CELLS:
            raise ValueError(f"by and at give {cells:,} combinations. Use {MOST_CELLS:,} or fewer.")
        outcomes: dict[str, list[Any]] = {}
        if target.which == "prob":
            outcomes["category"] = as_list(self.model.design.levels)
        elif visits is not None:
            outcomes["visit"] = visits.tolist()
        rows, weights = predictors.distinct(settings)
        sums = [
            self._sums(fits, predictors.assign(rows, cell), weights, target)
            for cell in (dict(zip(settings, v, strict=True)) for v in product(*settings.values()))
        ]
        source = Averages(fits, list(zip(*sums, strict=True)), target.linear)
        taken = (*RESERVED, *outcomes)
        values = {f"{name}_" if name in taken else name: v for name, v in settings.items()}
        values = {"q": [fit.q for fit in fits], **values, **outcomes}
        places = np.arange(len(source)).reshape([len(each) for each in values.values()])
        if special and "visit" in at:
            if not (
                chosen := [find_level("visit", v, values["visit"]) for v in as_list(at["visit"])]
            ):
                raise ValueError("at gives no value for 'visit'.")
            chosen = list(dict.fromkeys(chosen))
            places = places[..., [values["visit"].index(visit) for visit in chosen]]
            values["visit"] = chosen
        return Margins(
            source,
            every_combination(values),
            identity(len(source))[places.ravel()],
            self._quantity(target),
            (*self._average_notes(predictors, settings, target), *self._level_notes(target)),
            self.cov_type,
            target.which == "prob",
        )

    def _average_notes(
        self, predictors: Predictors, settings: dict[str, list[Any]], target: Target
    ) -> list[str]:
        notes = []
        if free := [name for name in predictors.names if name not in settings]:
            weighted = "weighted " if np.ptp(predictors.weights) else ""
            notes.append(f"Averaged over the {weighted}rows' own values of {listed(free)}.")
            if target.which != "prob":
                notes[0] += " An average of conditional quantiles is not the population's quantile."
        for name, values in settings.items():
            if not predictors.is_factor(name):
                low, high = predictors.rows[name].min(), predictors.rows[name].max()
                if beyond := [value for value in values if not low <= value <= high]:
                    notes.append(
                        f"{name!r} at {listed(beyond)} is outside the data, which run from "
                        f"{short(low)} to {short(high)}."
                    )
        return notes

    def get_margeff(
        self,
        dummy: bool = False,
        *,
        at: Mapping[str, Any] | str | None = None,
        transform: Transform | None = None,
        which: str | None = None,
        level: str = "population",
    ) -> MarginalEffects:
        """Return each predictor's effect on the quantile, averaged over the rows.

        A predictor is a column of the data, moved in every term that it enters, splines and
        interactions included. For a number the effect is a derivative, and for a factor the change
        from its first level. For an ordinal response the effects are on each category's
        probability. Standard errors follow `cov_type`, by the delta method.

        Parameters
        ----------
        dummy : bool
            For a number with only two values, take the change between them instead.
        at : dict, optional
            One value for each of some predictors, to hold them at in every row. statsmodels'
            ``"overall"`` is the default, which holds none.
        transform, level
            As for `margins`.
        which : {"prob", "latent"}, optional
            For an ordinal response, ``"latent"`` gives the effects on the latent quantile.
        """
        return self._margeff([self], False, dummy, at, transform, which, level)

    @each_warning_once()
    def _margeff(
        self,
        fits: Sequence[Self],
        several: bool,
        dummy: bool,
        at: Any,
        transform: Transform | None,
        which: str | None,
        level: str,
    ) -> MarginalEffects:
        design = self.model.design
        if isinstance(dummy, str):
            # statsmodels' first argument is `at`.
            dummy, at = False, dummy
        which = "prob" if which is None and design.levels is not None else which
        target, predictors = self._target(which, level, transform), Predictors(design)
        held = {}
        for name, value in as_settings(
            None if isinstance(at, str) and at == "overall" else at
        ).items():
            held[name], *more = predictors.checked(predictors.known(name), value)
            if more:
                raise ValueError(f"get_margeff holds {name!r} at one value. Call it once for each.")
        labels, sums = [], []
        for change in changes(predictors, held, dummy):
            low, high = (self._sums(fits, r, change.weights, target) for r in change[1:3])
            sums.append([b.less(a) for a, b in zip(low, high, strict=True)])
            labels.append(change.label)
        if not labels:
            raise ValueError("The model has no predictor with a marginal effect.")
        found = Averages(fits, list(zip(*sums, strict=True)), target.linear).combine()
        outcomes = design.levels if target.which == "prob" else self._visit_index
        axes = [pd.Index([fit.q for fit in fits], name="q")] if several else []
        axes += [pd.Index(labels, name="predictor"), *([] if outcomes is None else [outcomes])]
        notes = [] if several else [f"From the fit at q = {self.q:g}."]
        if held:
            notes.append(f"Held at {', '.join(f'{n} = {short(v)}' for n, v in held.items())}.")
        notes += self._level_notes(target)
        on = f"quantile of {self._quantity(target)}"
        on = "probability of each category" if target.which == "prob" else on
        title = f"Average marginal effects on the {on}"
        return MarginalEffects.of(found, axes, title, tuple(notes), self.cov_type)


def transformed_name(name: str, transform: Transform | None) -> str:
    """Name a function of the response: ``np.exp`` of ``np.log(wage)`` is ``wage``."""
    if transform is None:
        return name
    function = getattr(transform, "__name__", "")
    inner = re.fullmatch(rf"(?:\w+\.)*{INVERSES.get(function, '!')}\(([^()]*)\)", name)
    if inner:
        return inner[1]
    return f"{function if function.isidentifier() else 'transform'}({name})"
