"""The plot of a lasso's path."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ordqr.graphics.canvas import GREY, axes, group_colours, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_NAMED = 8


def draw(path: pd.DataFrame, penalty: float, q: float, ax: Any) -> "Figure":
    """Draw each column against the index, naming those that are largest at `penalty`."""
    figure, ax = axes(ax)
    path = path.loc[:, (path != 0).any()]
    nearest = path.iloc[np.abs(np.log(path.index / penalty)).argmin()].abs()
    named = nearest[nearest > 0].nlargest(MOST_NAMED).index
    if len(named) < path.shape[1]:
        ax.plot(path.index, path.drop(columns=named), color=GREY, lw=0.6, alpha=0.6)
    for name, colour in zip(named, group_colours(len(named)), strict=False):
        ax.plot(path.index, path[name], color=colour, label=text(name))
    ax.axvline(penalty, color="black", ls="--", lw=1, label="This fit")
    ax.set(xscale="log", xlabel="Penalty", ylabel="Slope for one SD of the column")
    ax.invert_xaxis()
    ax.set_title(f"Lasso path at q = {q:g}", fontsize="medium")
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1.0), frameon=False)
    return figure
