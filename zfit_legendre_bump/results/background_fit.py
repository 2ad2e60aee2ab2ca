"""The curve of one spectrum, as a result."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import kl_div

from ..curve.summary import Peak, errors_by_bin, goodness_of_fit, peaks_of
from ..curve.whole import Curve
from ..errors import InputError, checked_number
from ..io.export.records import CurveRecord
from ..io.export.writers import write_table
from ..model.category import Category
from ..model.windows import check_inside
from ..spectrum import Columns, Floats, Immutable
from .text import Described, Lines, pvalue_text, to_precision

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

FOR_DISPLAY = (
    "The curve is for display. Without adapt, each mass is fitted with a background of its own."
)


@dataclass(frozen=True, eq=False, repr=False)
class BackgroundFit(Described, Immutable):
    """One smooth background through a whole spectrum. Its arrays are by bin, and in events.

    `expected` has the declared components, and not the strong `peaks` that were found. `error` is its
    standard error. Both are NaN in vetoed bins at an end of the spectrum, and in the bins beside a step.
    """

    edges: Floats
    counts: Floats
    expected: Floats
    error: Floats
    gof_pvalue: float  # with the peaks in the model; NaN if there are too few events to test
    effective_parameters: float
    degrees: tuple[int, ...]  # of the spline between each pair of steps
    peaks: tuple[Peak, ...]  # each has a mass, a sigma, its events and their error
    name: str  # of the category
    _category: Category

    @classmethod
    def of(cls, category: Category, curve: Curve) -> "BackgroundFit":
        """The curve's expectation, error and peaks in the bins of this category."""
        spectrum = category.spectrum
        splines = curve.splines()
        if not splines:
            raise InputError("Every bin is vetoed, so there is no background to fit.")
        errors = np.where(category.in_gap, 0.0, np.nan)
        for spline in splines:
            errors[spline.grid.bins_of(slice(0, len(spline.grid)))] = errors_by_bin(spline)
        return cls(
            spectrum.edges,
            spectrum.counts,
            curve.expected(splines) * spectrum.weights,
            np.where(category.in_gap, 0.0, errors) * spectrum.weights,
            goodness_of_fit(splines),
            sum(spline.effective_parameters for spline in splines),
            tuple(spline.degree for spline in splines),
            tuple(peak for spline in splines for peak in peaks_of(spline)),
            category.name,
            category,
        )

    @property
    def residuals(self) -> Floats:
        """The signed root of each bin's deviance, which is its significance. It is NaN in a veto or a gap."""
        spectrum = self._category.spectrum
        expected = self.expected / spectrum.weights
        roots = np.sqrt(2 * kl_div(spectrum.effective_counts, expected).clip(0.0))
        return np.where(
            self._category.usable, np.copysign(roots, spectrum.effective_counts - expected), np.nan
        )

    def _columns(self) -> Columns:
        table = {"low": self.edges[:-1], "high": self.edges[1:], "counts": self.counts}
        return table | {"expected": self.expected, "error": self.error, "residual": self.residuals}

    def save(self, path: str | PathLike[str]) -> None:
        """Write a row for each bin as CSV: low, high, counts, expected, error and residual.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        write_table(path, self._columns())

    def _record(self, signals: Mapping[float, float] | None = None) -> CurveRecord:
        """What a plot or an export needs, with any signals to overlay, given as events by mass."""
        if not isinstance(signals, Mapping | None):
            raise InputError(f"signals is a dict from a mass to its events, not {signals!r}.")
        category = self._category
        drawn = {}
        for mass, events in (signals or {}).items():
            masses = np.array([checked_number("A signal's mass", mass)])
            check_inside(category.spectrum, masses)
            events = (
                checked_number("A signal's events", events) * category.efficiencies(masses).item()
            )
            shape = category.nominal().signal.fractions(self.edges[None], masses)[0]
            drawn[float(mass)] = events * shape
        return CurveRecord(
            category.spectrum,
            self.expected,
            self.error,
            category.usable,
            category.vetoes,
            drawn,
            self.name,
            is_the_model=bool(category.background.adapt),
        )

    def plot(
        self,
        *,
        signals: Mapping[float, float] | None = None,
        figure: "FigureBase | None" = None,
        ax: Any = None,
        experiment: str | None = None,
        caption: str | None = None,
    ) -> "Figure":
        """Draw the data and the curve with its band, above the residuals. Fine bins are merged.

        Parameters
        ----------
        signals : dict, optional
            From a mass to the events of a signal to overlay there. A category gets its share of them.
        figure : matplotlib Figure or SubFigure, optional
            An empty figure to draw in. By default pyplot makes one, in the current style.
        ax : matplotlib Axes or a pair of them, optional
            Axes to draw in instead. One alone gets the upper panel.
        experiment : str, optional
            A label above the axes, such as "CMS Preliminary".
        caption : str, optional
            Text above the axes on the right, such as "138/fb (13 TeV)". It may hold TeX or TLatex.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..plotting.canvas import Canvas
        from ..plotting.curve_plot import plot_curve

        return plot_curve(self._record(signals), Canvas(figure, ax, experiment, caption))

    def _described(self) -> tuple[str, Lines]:
        degrees = " and ".join(map(str, dict.fromkeys(self.degrees)))
        pieces = f", in {len(self.degrees)} pieces between steps" if len(self.degrees) > 1 else ""
        gof = self.gof_pvalue
        lines = [
            (
                "spline",
                f"degree {degrees}, with {self.effective_parameters:.1f} effective parameters{pieces}",
            ),
            ("goodness of fit", "too few events to test" if np.isnan(gof) else pvalue_text(gof)),
        ]
        for peak in self.peaks:
            events = " ± ".join(
                to_precision(value, peak.error) for value in (peak.events, peak.error)
            )
            lines.append(
                (
                    "strong peak",
                    f"{events} events at mass {peak.mass:.5g}, with σ = {peak.sigma:.3g}",
                )
            )
        if not self._category.background.adapt:
            lines.append(("note", FOR_DISPLAY))
        named = f" of {self.name}" if self.name else ""
        return f"Background{named} from {self.edges[0]:.5g} to {self.edges[-1]:.5g}", lines
