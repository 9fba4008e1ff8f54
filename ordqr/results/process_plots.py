"""The plots of fits at several quantiles."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from ordqr.design import checks
from ordqr.design.messages import listed
from ordqr.graphics import coefficients as coefficient_plots
from ordqr.graphics import qq as qq_plots
from ordqr.inference import qq
from ordqr.results.averages import Transform
from ordqr.results.plots import chosen_coefficients
from ordqr.results.process_effects import ProcessEffects

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ProcessPlots(ProcessEffects):
    """The plots of fits at several quantiles, and the numbers behind the flat QQ plot."""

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
        self,
        names: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        fig: Any = None,
        *,
        other: Any = None,
        labels: Sequence[str] | None = None,
    ) -> "Figure":
        """Draw each coefficient against q, with its band and, where it applies, least squares.

        A pattern mixture has a row of panels for each coefficient and a column for each visit.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to draw. In a pattern mixture, a name without a visit means them all.
        alpha : float
        fig : Figure, optional
        other : results or list of results, optional
            Further fits to draw over this one, in the panels of the coefficients that they share.
            They may be at other quantiles, or at one.
        labels : list of str, optional
            For the legend: this fit's name, and then the others'.
        """
        index, fits = self.model.param_index, [self, *_fits_in(other)]
        chosen = chosen_coefficients(self._fits, names)
        shown = [self.model.param_names[j] for j in chosen]
        if labels is None:
            labels = (
                _distinct_labels(fits) if len(fits) > 1 else [self._fits[0]._interval_key(alpha)]
            )
        if isinstance(labels, str) or len(set(labels)) != len(fits) or len(labels) != len(fits):
            raise ValueError(f"labels needs {len(fits)} different names, one for each fit.")
        tables = {}
        for name, fit in zip(labels, fits, strict=True):
            if not set(shown) & set(fit.model.param_names):
                raise ValueError(f"The other fit has none of the coefficients {listed(shown)}.")
            tables[name] = {
                each.q: each._intervals(alpha).reindex(shown)
                for each in (fit if isinstance(fit, ProcessEffects) else [fit])
            }
        places = None
        if index.nlevels > 1:
            columns, rows = (pd.factorize(index[chosen].get_level_values(k))[0] for k in (0, 1))
            places = list(zip(rows.tolist(), columns.tolist(), strict=True))
            shown = [f"{coefficient}, visit {visit}" for visit, coefficient in index[chosen]]
        reference = self.model._least_squares()
        return coefficient_plots.draw(
            tables, shown, None if reference is None else reference[chosen], places, fig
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

    def plot_probabilities(
        self,
        name: str | None = None,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        bands: bool = True,
        level: str = "population",
    ) -> "Figure":
        """Draw an ordinal response's category probabilities, with a panel for each quantile."""
        if self.model.design.levels is None:
            raise ValueError("The response is continuous, so it has no categories. Use plot_fit.")
        return self._fits[0]._plot_probabilities(self._fits, name, ax, alpha, by, at, bands, level)


def _fits_in(other: Any) -> list[Any]:
    """Return the argument `other` as a list of results."""
    fits = list(other) if isinstance(other, list | tuple) else [] if other is None else [other]
    if not all(
        isinstance(fit, ProcessEffects) or (hasattr(fit, "_estimate") and hasattr(fit, "params"))
        for fit in fits
    ):
        raise ValueError("other must be fitted results, or a list of them. Did you call fit()?")
    return fits


def _distinct_labels(fits: Sequence[Any]) -> list[str]:
    """Name fits by the first thing in which they all differ."""
    for names in (
        [fit.model.title for fit in fits],
        [fit.model.description for fit in fits],
        [f"{fit.cov_type} intervals" for fit in fits],
    ):
        if len(set(names)) == len(fits):
            return names
    return [f"Fit {k + 1}" for k in range(len(fits))]
