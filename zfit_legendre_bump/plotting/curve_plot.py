"""A paper's first figure: the data, the curve with its band, some signals, and the residuals."""

import math
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import kl_div

from ..io.export.records import CurveRecord
from ..io.labels import name_and_unit
from ..spectrum import Floats
from .canvas import (
    BLUE,
    BROWN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Canvas,
    enlargement,
    is_logarithmic,
    poisson_errors,
    set_mass_axis,
    styled,
)

MOST_POINTS = 80
MOST_STEPS = 2000  # of a line
LOG_RANGE = (
    30.0  # the ratio of the highest density to the lowest, from which the axis is logarithmic
)
LOWEST_SHOWN = 0.2  # events in a point


def _shown_bins(curve: CurveRecord) -> slice:
    """The bins from the first event or signal to the last, and a little further."""
    is_filled = (curve.spectrum.counts != 0) & curve.usable
    for events in curve.signals.values():
        is_filled = is_filled | (np.abs(events) > 0.01 * np.abs(events).max())
    filled = np.flatnonzero(is_filled)
    if len(filled) < 2:
        return slice(0, len(is_filled))
    margin = (filled[-1] - filled[0]) // 30
    return slice(max(filled[0] - margin, 0), min(filled[-1] + 1 + margin, len(is_filled)))


def _borders(curve: CurveRecord, bins: slice, most: int) -> np.ndarray:
    """The edges of so many merged bins or fewer, evenly along the axis. A veto or a step ends a bin."""
    edges = curve.spectrum.edges[bins.start : bins.stop + 1]
    positions = np.log(edges) if is_logarithmic(edges[0], edges[-1]) else edges
    if np.allclose(np.diff(positions), positions[1] - positions[0]):
        borders = np.arange(0, len(edges), math.ceil((len(edges) - 1) / most))
    else:
        wanted = np.linspace(positions[0], positions[-1], most + 1)
        borders = np.rint(np.interp(wanted, positions, np.arange(len(edges)))).astype(int)
    is_drawn = curve.usable[bins] & np.isfinite(curve.expected[bins])
    changes = np.flatnonzero(np.diff(is_drawn)) + 1
    return bins.start + np.unique([0, *borders, *changes, len(edges) - 1])


class _Merged(NamedTuple):
    """Bins that are merged for display. borders are the indices of its edges among the spectrum's."""

    borders: np.ndarray
    edges: Floats

    @classmethod
    def of(cls, curve: CurveRecord, most: int) -> "_Merged":
        """The bins that are shown, merged into about so many or fewer."""
        borders = _borders(curve, _shown_bins(curve), most)
        return cls(borders, curve.spectrum.edges[borders])

    @property
    def centres(self) -> Floats:
        return 0.5 * (self.edges[1:] + self.edges[:-1])

    def summed(self, by_bin: Floats) -> Floats:
        """The sum of the values in each merged bin."""
        return np.add.reduceat(by_bin[: self.borders[-1]], self.borders[:-1])

    def density(self, by_bin: Floats, unit: float) -> Floats:
        """The sum of the values in each merged bin, per so many units of mass."""
        return self.summed(by_bin) * unit / np.diff(self.edges)


def _unit_width(widths: Floats) -> float:
    """The width per which events are shown: the bins' if nearly all have it, or else a power of ten."""
    usual = float(np.median(widths))
    if np.isclose(widths, usual, rtol=1e-3).mean() > 0.8:
        return usual
    return float(10 ** round(math.log10(usual)))


def _significances(counts: Floats, expected: Floats) -> Floats:
    """The residual of each count in σ, as the signed root of its Poisson deviance."""
    return np.copysign(np.sqrt(2 * kl_div(counts, expected).clip(0.0)), counts - expected)


def _signal_styles(curve: CurveRecord) -> list[tuple[Floats, dict[str, Any]]]:
    """The events by bin of each signal that is drawn, with the style and the label of its line."""
    unit = name_and_unit(curve.spectrum.label)[1]
    colours = cycle((RED, ORANGE, PURPLE, BROWN))
    return [
        (
            events,
            {
                "color": colour,
                "lw": 1.3 * enlargement(),
                "ls": "--",
                "label": f"Signal at {mass:g} {unit}",
            },
        )
        for (mass, events), colour in zip(curve.signals.items(), colours, strict=False)
    ]


def _draw_spectrum(ax: Axes, curve: CurveRecord, points: _Merged) -> None:
    """Draw the upper panel: the data, the curve with its band, and each signal on top of the curve."""
    spectrum = curve.spectrum
    unit = _unit_width(np.diff(points.edges))
    is_drawn = curve.usable[points.borders[:-1]]
    counts = points.summed(spectrum.effective_counts)
    scale = points.summed(spectrum.weights) / np.diff(points.borders) * unit / np.diff(points.edges)
    data = points.density(spectrum.counts, unit)
    ax.errorbar(
        points.centres[is_drawn],
        data[is_drawn],
        (poisson_errors(counts) * scale)[:, is_drawn],
        fmt="ko",
        ms=3 * enlargement(),
        elinewidth=0.8 * enlargement(),
        zorder=2.2,
        label="Projection" if spectrum._is_projected else "Data",
    )

    steps = _Merged.of(curve, MOST_STEPS)
    expected, error = (steps.density(values, unit) for values in (curve.expected, curve.error))
    title = "Background" if curve.is_the_model else "Smooth curve, for display"
    ax.plot(steps.centres, expected, color=BLUE, lw=1.5 * enlargement(), zorder=2.1, label=title)
    band: dict[str, Any] = {"color": BLUE, "alpha": 0.3, "lw": 0, "label": "± 1σ"}
    ax.fill_between(steps.centres, (expected - error).clip(0.0), expected + error, **band)
    highest = max(np.nanmax(expected, initial=0.0), data[is_drawn].max(initial=0.0), scale.min())
    for events, style in _signal_styles(curve):
        total = expected + steps.density(events, unit)
        is_near = steps.summed(np.abs(events)) > 1e-3 * steps.summed(np.abs(events)).max()
        ax.plot(steps.centres, np.where(is_near, total, np.nan), zorder=2.0, **style)
        highest = max(highest, np.nanmax(total, initial=0.0))

    lowest = np.fmax(points.density(curve.expected, unit) / 2, LOWEST_SHOWN * scale)[is_drawn].min()
    if highest > LOG_RANGE * lowest:
        ax.set(yscale="log", ylim=(lowest, highest * (highest / lowest) ** 0.15))
    else:
        ax.set_ylim(0.0, 1.35 * highest + 2 * scale.max())
    per = f"{unit:.3g} {name_and_unit(spectrum.label)[1]}".strip()
    ax.set_ylabel(**styled("ylabel", f"Events / {per}"))
    *curves, points_drawn = ax.get_legend_handles_labels()[0]
    legend = ax.legend(handles=[points_drawn, *curves], frameon=False, fontsize="small", loc="best")
    for text in legend.get_texts():
        text.set(**styled("text", text.get_text()))
    if curve.name:
        ax.annotate(xy=(0.03, 0.04), xycoords="axes fraction", **styled("text", curve.name))


def _draw_residuals(ax: Axes, curve: CurveRecord, points: _Merged) -> None:
    """Draw the lower panel: the data's residuals from the curve, and those that each signal gives."""
    weights = curve.spectrum.weights
    expected = points.summed(curve.expected / weights)
    residuals = _significances(points.summed(curve.spectrum.effective_counts), expected)
    residuals = np.where(curve.usable[points.borders[:-1]] & np.isfinite(residuals), residuals, 0.0)
    ax.stairs(residuals, points.edges, fill=True, color=GREY)
    reach = max(3.0, np.abs(residuals).max())
    for events, style in _signal_styles(curve):
        with_signal = _significances(
            (expected + points.summed(events / weights)).clip(0.0), expected
        )
        with_signal = np.where(np.isfinite(with_signal), with_signal, 0.0)
        is_near = (
            np.convolve(np.abs(with_signal) > 0.02, np.ones(3), "same")[: len(with_signal)] > 0
        )
        shown = np.where(is_near, with_signal, np.nan)
        ax.stairs(shown, points.edges, baseline=None, **style)
        reach = max(reach, np.abs(with_signal).max())
    ax.axhline(0, color="black", lw=0.7)
    ax.set_ylim(-1.15 * min(reach, max(3.0, -residuals.min())), 1.15 * reach)
    ax.set_ylabel("Residual [σ]", loc="center", fontsize="medium")


def plot_curve(curve: CurveRecord, canvas: Canvas) -> Figure:
    """The figure of the data and the curve, above their residuals."""
    axes = canvas.panels(
        8.0, 6.2, 2, lambda figure: figure.subplots(2, sharex=True, height_ratios=[3, 1])
    )
    points = _Merged.of(curve, MOST_POINTS)
    for ax in axes:
        for k, veto in enumerate(curve.vetoes):
            low, high = np.clip(veto, *curve.spectrum.edges[[0, -1]])
            ax.axvspan(low, high, color=GREY, alpha=0.3, lw=0, label=None if k else "Vetoed")
        set_mass_axis(ax, points.edges, curve.spectrum.label if ax is axes[-1] else None)
    _draw_spectrum(axes[0], curve, points)
    if len(axes) > 1:
        _draw_residuals(axes[1], curve, points)
    return canvas.finished(axes)
