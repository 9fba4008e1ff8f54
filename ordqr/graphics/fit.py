"""Plots of the data and of residuals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ordqr._typing import Array, IntArray
from ordqr.graphics.canvas import (
    GREY,
    RED,
    axes,
    legend_above,
    level_ticks,
    quantile_colours,
    text,
)
from ordqr.inference.qq import Sides, equal_count_bins

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_POINTS = 20_000


def even_sample(counts: Array) -> IntArray:
    """Return the rows to draw: each as often as its count, or a sample of them if very many."""
    ends = np.cumsum(counts)
    total = ends[-1] if len(ends) else 0
    step = 1 + total // MOST_POINTS
    # Every k-th row would lose whole visits of long data, so take one at random from each k.
    starts = np.arange(0, total, step)
    places = starts + np.floor(np.random.default_rng(0).uniform(0, step, len(starts)))
    return np.searchsorted(ends, places[places < total], "right")


def dots(x: Array, y: Array, ax: "Axes", colour: Any, total: int, pale: bool = False) -> None:
    """Draw some of a panel's `total` rows, the fainter the more there are."""
    if len(x):
        opacity = float(np.clip(12 / np.sqrt(max(total, 1)), 0.12, 0.55)) * (0.3 if pale else 1)
        ax.scatter(x, y, s=12, color=colour, alpha=opacity, linewidths=0, rasterized=total > 2000)


def scatter(x: Any, y: Any, ax: "Axes", jitter: float = 0.0) -> None:
    """Draw data as grey dots: an even sample of them, if there are very many."""
    step = 1 + len(x) // MOST_POINTS
    x, y = np.asarray(x, dtype=float)[::step], np.asarray(y, dtype=float)[::step]
    x = x + np.random.default_rng(0).uniform(-jitter, jitter, len(x))
    opacity = float(np.clip(12 / np.sqrt(len(x)), 0.12, 0.5))
    ax.scatter(x, y, s=12, color=GREY, alpha=opacity, linewidths=0, rasterized=len(x) > 2000)


def curves(
    x: pd.Series,
    y: pd.Series,
    grid: pd.Series,
    predictions: dict[float, pd.DataFrame],
    others_held: bool,
    alpha: float,
    ax: Any,
) -> "Figure":
    """Draw the data, and each quantile's prediction table along `grid`."""
    figure, ax = axes(ax)
    is_factor = x.dtype == "category"
    scatter(x.cat.codes if is_factor else x, y, ax, 0.25 * is_factor)
    count = len(predictions)
    for k, ((q, table), colour) in enumerate(
        zip(predictions.items(), quantile_colours(count), strict=True)
    ):
        style = {"color": colour, "label": f"q = {q:g}"}
        if is_factor:
            places = np.arange(len(grid)) + 0.5 * ((k + 0.5) / count - 0.5)
            ax.vlines(places, table.ci_lower, table.ci_upper, color=colour)
            ax.plot(places, table.predicted, "o", **style)
        else:
            ax.fill_between(grid, table.ci_lower, table.ci_upper, color=colour, alpha=0.2, lw=0)
            ax.plot(grid, table.predicted, **style)
    if is_factor:
        level_ticks(ax, grid)
    title = f"Fitted quantile{'s' * (count > 1)} with {100 * (1 - alpha):g}% intervals"
    held = "\nOther predictors at their median or commonest level" * others_held
    ax.set_title(title + held, fontsize="medium")
    ax.set(xlabel=text(grid.name), ylabel=text(y.name))
    ax.legend(reverse=True, ncols=1 + count // 10, fontsize="small")
    return figure


def residuals(fitted: Array, values: Array, sides: Sides, running: bool, ax: "Axes") -> None:
    """Draw residuals against the fit and, if `running`, their q-th quantile, which should be 0."""
    rows, q = even_sample(sides.repeats), sides.q
    dots(fitted[rows], values[rows], ax, GREY, len(rows))
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="Fitted quantile", ylabel="Residual")
    ax.set_title("Residuals", fontsize="medium")
    count = int(np.clip(sides.repeats.sum() * min(q, 1 - q) / 10, 1, 12))
    bins, edges = equal_count_bins(fitted, count, sides.counts)
    if not running or len(edges) < 2:
        return
    line = [
        [
            np.quantile(each[part], level, weights=sides.mass[part], method="inverted_cdf")
            for each, level in ((fitted, 0.5), (values, q))
        ]
        for part in (bins == k for k in range(len(edges)))
    ]
    ax.plot(*np.transpose(line), "o-", color=RED, markersize=4, label=f"Quantile {q:g}, by bin")
    legend_above(ax)
