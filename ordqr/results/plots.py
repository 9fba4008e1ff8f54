"""The plots that every fit at one quantile offers."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ordqr._typing import Array
from ordqr.graphics import fit as fit_plots
from ordqr.graphics import qq as qq_plots
from ordqr.graphics.canvas import panels
from ordqr.inference import qq
from ordqr.results.coefficients import CoefficientResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FitPlots(CoefficientResults):
    """The plots of a fit. A subclass supplies ``_residuals`` and ``get_prediction``."""

    def _below(self) -> Array:
        """Return 1 for rows below the fit and 0 above. Rows on it count as q, which is neutral."""
        on_fit = np.abs(self._residuals) <= 1e-9 * np.abs(self._residuals).mean()
        return np.where(on_fit, self.q, self._residuals < 0)

    def _sides(self) -> qq.Sides:
        return qq.Sides(self._below(), self.model.design.relative_weights, self.q)

    def plot_qq(self, name: str, ax: Any = None) -> "Figure":
        """Compare a column's distribution above the fitted quantile with that below it.

        If the model is right, the points follow the diagonal. For a factor, the share of rows
        below the fit is near q at every level. `name` may be any column of the data.
        """
        values, rows = self.model.design.predictor(name)
        sides = self._sides().take(rows)
        if values.dtype == "category":
            cells = qq.binned_cells(values.cat.codes.to_numpy(), sides)
            return qq_plots.shares(cells, list(values.cat.categories), name, self.q, ax)
        return qq_plots.quantiles(*qq.side_quantiles(values.to_numpy(), sides), name, self.q, ax)

    def _curve(self, grid: pd.DataFrame, alpha: float) -> pd.DataFrame:
        """Return the prediction table that `plot_fit` draws."""
        return self.get_prediction(grid).summary_frame(alpha)

    def _plot_curves(self, fits: list[Self], name: str | None, alpha: float, ax: Any) -> "Figure":
        """Draw the data and a curve for each of `fits`, which share this one's model."""
        design = self.model.design
        name = design.default_predictor() if name is None else name
        grid = design.grid(name)
        values, rows = design.predictor(name)
        curves = {fit.q: fit._curve(grid, alpha) for fit in fits}
        points = values, pd.Series(design.y[rows], name=design.responses[0])
        return fit_plots.curves(*points, grid[name], curves, len(design.predictors) > 1, alpha, ax)

    def plot_fit(self, name: str | None = None, ax: Any = None, alpha: float = 0.05) -> "Figure":
        """Draw the data, the quantile curve and its band along one predictor.

        Other predictors are held at their median or commonest level.
        """
        return self._plot_curves([self], name, alpha, ax)

    def plot_diagnostics(self, fig: Any = None) -> "Figure":
        """Draw the residuals against the fit, and the QQ plots of up to five predictors."""
        names = [n for n in self.model.design.predictors if self.model.design.varies(n)][:5]
        figure, axes = panels(1 + len(names), fig)
        fit_plots.residuals(self.model.design.y - self._residuals, self._residuals, self.q, axes[0])
        for name, ax in zip(names, axes[1:], strict=True):
            self.plot_qq(name, ax)
        return figure
