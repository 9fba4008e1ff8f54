"""Figures, axes, colours and text for every plot."""

import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PINK, SKY, RED = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
)
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, RED)
GREY = "#777777"


def text(value: Any) -> str:
    """Return a user's name or label so that matplotlib shows it as it is, not as mathematics."""
    return str(value).replace("$", r"\$")


def new_figure(width: float, height: float) -> "Figure":
    """Return an empty figure that pyplot knows, so that ``plt.show`` and notebooks display it."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def root_figure(part: Any) -> "Figure":
    """Return the figure that holds an Axes or a subfigure."""
    while part.figure is not part:
        part = part.figure
    return part


def axes(ax: Any, width: float = 6.4, height: float = 4.4) -> tuple["Figure", "Axes"]:
    """Return the user's axes or new ones, with their figure."""
    if ax is None:
        ax = new_figure(width, height).subplots()
    return root_figure(ax), ax


def panels(
    count: int, fig: Any, columns: int = 3, size: tuple[float, float] = (4.0, 3.2)
) -> tuple["Figure", list["Axes"]]:
    """Return `count` axes in a grid, on the user's figure or a new one; `size` is of one panel."""
    columns = 2 if (count, columns) == (4, 3) else min(count, columns)
    rows = math.ceil(count / columns)
    if fig is None:
        fig = new_figure(max(size[0] * columns, 5.5), size[1] * rows + 0.5)
    return root_figure(fig), [fig.add_subplot(rows, columns, k + 1) for k in range(count)]


def quantile_colours(count: int) -> list[Any]:
    """Return colours that run from the lowest quantile to the highest."""
    from matplotlib import colormaps

    return (
        [BLUE]
        if count == 1
        else [colormaps["viridis"](0.85 * k / (count - 1)) for k in range(count)]
    )


def level_ticks(ax: "Axes", levels: Any) -> None:
    """Label the positions 0, 1, ... of the x axis with a factor's levels."""
    labels = [text(level) for level in levels]
    step = 1 + len(labels) // 30
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if len("".join(labels)) > 36 else {}
    ax.set_xticks(range(0, len(labels), step), labels[::step], **slant)
    ax.set_xlim(-0.5, len(labels) - 0.5)
