"""Plots of ordered categories."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ordqr.graphics import fit as fit_plots
from ordqr.graphics.canvas import axes, level_ticks, quantile_colours, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def probabilities(
    grid: pd.Series, table: pd.DataFrame, is_factor: bool, title: str, ax: Any
) -> "Figure":
    """Draw each column of `table`, a category's probability, along `grid`."""
    figure, ax = axes(ax)
    count, lines = table.shape[1], []
    for k, colour in enumerate(quantile_colours(count)):
        if is_factor:
            places = np.arange(len(grid)) + 0.8 * ((k + 0.5) / count - 0.5)
            lines.append(ax.bar(places, table.iloc[:, k], 0.8 / count, color=colour))
        else:
            lines += ax.plot(grid, table.iloc[:, k], color=colour)
    if is_factor:
        level_ticks(ax, grid)
    ax.set(xlabel=text(grid.name), ylabel="Probability", ylim=(0, 1))
    ax.set_title(title, fontsize="medium")
    labels, heading = [text(level) for level in table.columns], text(table.columns.name)
    ax.legend(lines, labels, title=heading, ncols=1 + count // 10, fontsize="small")
    return figure


def curves(
    x: pd.Series,
    ranks: pd.Series,
    levels: pd.Index,
    grid: pd.Series,
    predictions: dict[float, pd.DataFrame],
    others_held: bool,
    alpha: float,
    ax: Any,
) -> "Figure":
    """Draw the observed categories, jittered, and each quantile's category along `grid`."""
    ax = axes(ax)[1]
    jittered = ranks + np.random.default_rng(1).uniform(-0.3, 0.3, len(ranks))
    # Quantiles often share a category, so each has its own height within it.
    heights = 0.3 * ((np.arange(len(predictions)) + 0.5) / len(predictions) - 0.5)
    lifted = {q: table + h for (q, table), h in zip(predictions.items(), heights, strict=True)}
    figure = fit_plots.curves(x, jittered, grid, lifted, others_held, alpha, ax)
    step = 1 + len(levels) // 20
    ax.set_yticks(range(0, len(levels), step), [text(level) for level in levels[::step]])
    return figure
