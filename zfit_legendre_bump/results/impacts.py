"""The pulls of the constrained parameters, and what each does to the yield."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase


@dataclass(frozen=True, eq=False, repr=False)
class Impacts(Table):
    """One row for each nuisance parameter, the most important first.

    pull and pull_error are in units of its constraint. impact_up and impact_down are the changes of the
    yield when it is held at the ends of its fitted 68% interval.
    """

    def plot(self, *, figure: "FigureBase | None" = None, ax: Any = None) -> "Figure":
        """Draw the pulls beside the impacts.

        Parameters
        ----------
        figure : matplotlib Figure or SubFigure, optional
            An empty figure to draw in. By default pyplot makes one.
        ax : matplotlib Axes or a list of them, optional
            Axes to draw in instead. One alone gets the pulls.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..plotting.canvas import Canvas
        from ..plotting.maps import plot_impacts

        return plot_impacts(self._columns, Canvas(figure, ax))
