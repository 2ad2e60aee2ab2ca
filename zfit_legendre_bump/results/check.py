"""The result of a blind check."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..inference.flags.raising import FLAG_COLOURS, POOR_FIT
from .table import Table
from .text import Lines, edge_lines, flag_counts, pvalue_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase


@dataclass(frozen=True, eq=False, repr=False)
class Check(Table):
    """The background's goodness of fit at each mass, with no yield.

    The columns are mass, sigma (the resolution), gof_pvalue and flags.
    """

    _label: str
    _hard_edges: list[tuple[float, float]]  # the ends of each gap; those of a step are equal

    def _described(self) -> tuple[str, Lines]:
        mass = self["mass"]
        gof = self["gof_pvalue"]
        lines = flag_counts(self._columns) or [("flags", "none")]
        lines += edge_lines(self._hard_edges, mass, self["sigma"])
        if np.isfinite(gof).any():
            worst = f"{pvalue_text(np.nanmin(gof))} at mass {mass[np.nanargmin(gof)]:.5g}"
            lines.insert(0, ("worst goodness of fit", worst))
        return f"Blind check of {len(mass)} masses from {mass.min():.5g} to {mass.max():.5g}", lines

    def plot(self, *, figure: "FigureBase | None" = None, ax: Any = None) -> "Figure":
        """Draw the goodness of fit against mass.

        Parameters
        ----------
        figure : matplotlib Figure or SubFigure, optional
            An empty figure to draw in. By default pyplot makes one.
        ax : matplotlib Axes or a list of them, optional
            Axes to draw in instead. It has one panel.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..plotting.canvas import Canvas
        from ..plotting.scan_plot import plot_adequacy

        return plot_adequacy(dict(self), self._label, FLAG_COLOURS, POOR_FIT, Canvas(figure, ax))
