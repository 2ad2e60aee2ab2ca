"""The result of a validation."""

from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr

from ..errors import InputError, checked_number
from .table import Table, as_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

ALARM = 3.0  # a higher z without a signal is a false alarm


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Table):
    """One row per mass, penalty, background and injected signal.

    Signals, biases and lengths are in units of the wide model's error.
    """

    cl: float
    penalty: float  # the search's own
    skipped: tuple[float, ...]  # masses that could not be fitted

    def trade(self) -> Table:
        """What each penalty trades: the length of the interval against its worst coverage.

        Returns
        -------
        Table
            One row for each penalty, averaged over the masses.
        """
        rows = []
        for penalty in np.unique(self["penalty"]):
            without_signal = (self["penalty"] == penalty) & (self["injected"] == 0)
            fitted = without_signal & (self["background"] == "fitted")
            worst = without_signal & (self["background"] == "worst")
            # The coverage is worst for either sign, so a mean over masses is of like quantities.
            rows.append(
                {
                    "penalty": penalty,
                    "length": self["length"][fitted].mean(),
                    "coverage": self["coverage"][fitted].mean(),
                    "worst_coverage": self["coverage"][worst].mean(),
                    "worst_coverage_error": np.linalg.norm(self["coverage_error"][worst])
                    / worst.sum(),
                    "lowest_coverage": self["coverage"][worst].min(),
                    "worst_false_alarms": self["false_alarms"][worst].mean(),
                }
            )
        return Table(as_columns(rows))

    def largest_penalty(self, coverage: float) -> float:
        """The largest penalty tried that keeps a worst-case coverage at every mass.

        A mass counts against it only if it falls short by more than its toys can explain.

        Parameters
        ----------
        coverage : float
            The least coverage to accept.

        Returns
        -------
        float
            The penalty.
        """
        coverage = checked_number("coverage", coverage, above=0.0, below=1.0)
        trade = self.trade()
        worst = (self["background"] == "worst") & (self["injected"] == 0)
        short = worst & (self["coverage"] + 3 * self["coverage_error"] < coverage)
        good = (trade["worst_coverage"] >= coverage) & ~np.isin(
            trade["penalty"], self["penalty"][short]
        )
        if not good.any():
            best = trade["worst_coverage"].max()
            raise InputError(
                f"No penalty tried keeps a coverage of {coverage:g}; the best is {best:.3f}."
            )
        return float(trade["penalty"][good].max())

    def plot(self, *, figure: "FigureBase | None" = None, ax: Any = None) -> "Figure":
        """Draw the coverage along the spectrum, and against the length of the interval.

        Parameters
        ----------
        figure : matplotlib Figure or SubFigure, optional
            An empty figure to draw in. By default pyplot makes one.
        ax : matplotlib Axes or a list of them, optional
            Axes to draw in instead. One alone gets the coverage along the spectrum.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..plotting.canvas import Canvas
        from ..plotting.validation_plot import plot_validation

        return plot_validation(
            dict(self), dict(self.trade()), self.cl, self.penalty, Canvas(figure, ax)
        )

    def _title(self) -> str:
        skipped = f"; {len(self.skipped)} could not be fitted" if self.skipped else ""
        return (
            f"Validation of the {100 * self.cl:g}% interval at {len(np.unique(self['mass']))} masses"
            f"{skipped}. The search uses penalty {self.penalty:.3g}. False alarms are z > {ALARM:g}, "
            f"nominally {ndtr(-ALARM):.5f}."
        )

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.trade()!r}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._title())}</p>{self.trade()._repr_html_()}"
