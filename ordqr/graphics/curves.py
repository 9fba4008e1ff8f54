"""Fitted quantile curves over the data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ordqr._typing import Array, BoolArray, IntArray
from ordqr.graphics import canvas
from ordqr.graphics.canvas import GREY, text
from ordqr.graphics.fit import dots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With this many quantiles, the curves are labelled at their ends and have no bands by default.
MANY = 5
MOST_LABELS = 11
DASHES = ("-", "--", ":", "-.")


class Points(NamedTuple):
    """The data: each row's place, its curve (−1 for none), and whether it has the held levels.

    `censored` is 1 where the response lies above `y`, −1 where it lies below, and otherwise 0.
    """

    x: Array
    y: Array
    group: IntArray | None
    alike: BoolArray
    censored: IntArray


class Chart(NamedTuple):
    """The curves to draw.

    Attributes
    ----------
    steps : Series
        The values along the axis: floats, or a Categorical.
    curves : dict
        For each level of `by` and each q, ``predicted`` and perhaps ``ci_lower`` and ``ci_upper``.
    levels : Index or None
        The categories, if the heights are their ranks.
    """

    steps: pd.Series
    curves: dict[str, dict[float, pd.DataFrame]]
    by: str | None
    response: str
    levels: pd.Index | None


def centile(q: float) -> str:
    """Name a quantile as a growth chart does: 3rd, 50th, 97.5th."""
    number = f"{100 * q:.6g}"
    ending = {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    return number + ("th" if number[-2:-1] == "1" else ending)


def draw(chart: Chart, points: Points, title: Sequence[str], ax: Any) -> "Figure":
    """Draw one panel, or one for each level of `by` if there are several quantiles or axes."""
    groups, count = list(chart.curves), len(next(iter(chart.curves.values())))
    apart = len(groups) > 1 and (count > 1 if ax is None else np.size(ax) > 1)
    figure, axes = canvas.facets(len(groups) if apart else 1, ax)
    rng = np.random.default_rng(0)
    if chart.steps.dtype == "category":
        points = points._replace(x=points.x + rng.uniform(-0.25, 0.25, len(points.x)))
    if chart.levels is not None:
        points = points._replace(y=points.y + rng.uniform(-0.3, 0.3, len(points.y)))
    for k, panel in enumerate(axes):
        shown = [k] if apart else list(range(len(groups)))
        colours = [GREY] if len(shown) == 1 else canvas.group_colours(len(groups))
        _data(points, dict(zip(shown, colours, strict=True)), apart, panel)
        key = _curves(chart, [groups[j] for j in shown], panel)
        panel.set(xlabel=text(chart.steps.name), ylabel=text(chart.response))
        if chart.steps.dtype == "category":
            canvas.level_ticks(panel, chart.steps)
        if chart.levels is not None:
            step = 1 + len(chart.levels) // 20
            ticks = range(0, len(chart.levels), step)
            panel.set_yticks(ticks, [text(level) for level in chart.levels[::step]])
    if count >= MANY and not key:
        for panel in axes:
            _label_ends(list(next(iter(chart.curves.values()))), panel)
    headings = [f"{chart.by} = {group}" if chart.by else "" for group in groups]
    named = headings if apart or len(groups) == 1 else [""]
    canvas.finish(axes, ax is None, title, named, key, None if len(shown) == 1 else chart.by)
    return figure


def _data(points: Points, colours: dict[int, Any], alone: bool, ax: "Axes") -> None:
    """Draw the rows of these groups in their colours, and the rest paler unless `alone`."""

    def scatter(rows: BoolArray, colour: Any, total: int, pale: bool) -> None:
        for side, marker in ((0, "o"), (1, "^"), (-1, "v")):
            shown = rows & (points.censored == side)
            dots(points.x[shown], points.y[shown], ax, colour, total, pale, marker)

    if points.group is None:
        masks = [(np.ones(len(points.x), bool), GREY)]
    else:
        masks = [(points.group == k, colour) for k, colour in colours.items()]
        if not alone:
            scatter(~np.isin(points.group, list(colours)), GREY, len(points.x), True)
    total = sum(int(mask.sum()) for mask, _ in masks)
    for pale in (True, False):
        for mask, colour in masks:
            scatter(mask & (points.alike != pale), colour, total, pale)


def _curves(chart: Chart, groups: list[str], ax: "Axes") -> dict[str, Any]:
    """Draw these groups' curves in one panel, and return the entries of its legend."""
    quantiles, is_factor = list(chart.curves[groups[0]]), chart.steps.dtype == "category"
    count, several = len(groups) * len(quantiles), len(groups) > 1
    colours = canvas.group_colours(len(groups)) if several else canvas.quantile_colours(count)
    many, key = len(quantiles) >= MANY, {}
    for k, (g, j) in enumerate(np.ndindex(len(groups), len(quantiles))):
        q, place = quantiles[j], (k + 0.5) / count - 0.5
        table, colour = chart.curves[groups[g]][q], colours[g if several else j]
        if chart.levels is not None:
            # Curves often share a category, so each has its own height within it.
            table = table + 0.3 * place
        label = groups[g] if several else f"q = {q:g}"
        label += f", q = {q:g}" if several and len(quantiles) > 1 and not many else ""
        if is_factor:
            x = np.arange(len(table)) + 0.5 * place
            if "ci_lower" in table:
                ax.vlines(x, table.ci_lower, table.ci_upper, color=colour)
            marker = "os^D"[j] if several and not many else "o"
            (line,) = ax.plot(x, table.predicted, marker, color=colour)
        else:
            if "ci_lower" in table:
                ends = table.ci_lower, table.ci_upper
                ax.fill_between(chart.steps, *ends, color=colour, alpha=0.2, lw=0)
            dashes = DASHES[j] if several and not many else "-"
            width = (2.2 if q == 0.5 else 1.2) if many else 1.8
            (line,) = ax.plot(chart.steps, table.predicted, dashes, color=colour, lw=width)
        line.set_label(text(label))
        key[label] = line
    if several:
        return key
    by_legend = count > 1 and (not many or is_factor)
    return dict(list(key.items())[:: -1 - count // 20]) if by_legend else {}


def _label_ends(quantiles: list[float], ax: "Axes") -> None:
    """Write the centiles to the right of the last curves drawn, moved apart where they crowd."""
    lines = ax.lines[-len(quantiles) :]
    count = len(lines) if len(lines) <= MOST_LABELS else MANY
    chosen = np.unique(np.linspace(0, len(lines) - 1, count).round())
    ends = sorted((np.asarray(lines[k].get_ydata())[-1], k) for k in chosen.astype(int))
    (low, high), (left, right) = ax.get_ylim(), np.asarray(lines[0].get_xdata())[[0, -1]]
    inches = ax.get_position().height * canvas.root_figure(ax).get_figheight()
    gaps = (high - low) * 0.15 / inches * np.arange(len(ends))
    # Pushing the labels up, and pushing them down, each keeps the gaps; so does the average.
    wanted = np.array([end for end, _ in ends]) - gaps
    up, down = np.maximum.accumulate(wanted), np.minimum.accumulate(wanted[::-1])[::-1]
    edge = 0.03 * (high - low)
    heights = np.clip((up + down) / 2, low + edge, max(high - edge - gaps[-1], low + edge)) + gaps
    for height, (_, k) in zip(heights, ends, strict=True):
        style: dict[str, Any] = {"color": lines[k].get_color(), "fontsize": "small", "va": "center"}
        ax.text(right + 0.012 * (right - left), height, centile(quantiles[k]), **style)
    ax.set_xlim(right=right + 0.12 * (right - left))
