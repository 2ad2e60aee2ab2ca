"""One window: its data, fit and pulls, and the profiles of the submodels under their envelope."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from scipy.special import xlogy

from ..io.export.records import ProfileRecord
from ..spectrum import Floats
from .canvas import BLUE, GREY, RED, Canvas, label_mass, poisson_errors

MOST_POINTS = 100  # finer bins are merged for display
POINTS: dict[str, Any] = {"histtype": "errorbar", "color": "k", "markersize": 4, "elinewidth": 0.7}
WIDE = 40  # in σ: a wider window gets a close-up
CLOSE_UP = 8  # in σ: how far that reaches
COLUMNS = 3
HEIGHT = 9.0  # of the profile plot, in ΔΛ


class Points(NamedTuple):
    """Merged bins, in effective events."""

    edges: Floats
    counts: Floats
    background: Floats
    total: Floats
    scale: Floats  # to events in a bin of the median width

    @classmethod
    def of(cls, window: Any, starts: np.ndarray, stop: int) -> "Points":
        """A window's bins up to stop, merged from each of the starts on."""
        edges = window.edges[np.append(starts, stop)]
        weights = np.fmax.reduceat(window.weights[:stop], starts)
        counts, background, signal = (
            np.add.reduceat(values[:stop], starts) / weights
            for values in (window.counts, window.background, window.signal)
        )
        scale = weights * np.median(np.diff(edges)) / np.diff(edges)
        return cls(edges, counts, background, background + signal, scale)

    def draw(self, ax: Axes, less: Any = 0.0, quantity: str = "events") -> None:
        """Draw the data and the fit with and without its signal, each with less taken off."""
        edges, counts, background, total, scale = self
        errors = poisson_errors(counts) * scale
        mplhep.histplot((counts - less) * scale, edges, yerr=errors, label="data", ax=ax, **POINTS)
        line: dict[str, Any] = {"edges": edges, "baseline": None}
        ax.stairs(
            (background - less) * scale, color=BLUE, lw=1.5, label="background", zorder=3, **line
        )
        ax.stairs(
            (total - less) * scale, color=RED, lw=1.2, label="with signal", zorder=2.5, **line
        )
        ax.set(ylabel=f"{quantity} / {np.median(np.diff(edges)):.3g}", xlim=(edges[0], edges[-1]))


def _draw_close_up(ax: Axes, window: Any, label: str, mass: float, sigma: float) -> None:
    """Draw the bins near the peak, less the background, whose slope dwarfs it in a wide window."""
    ends = window.edges.searchsorted([mass - CLOSE_UP * sigma, mass + CLOSE_UP * sigma])
    start, stop = np.clip(ends, [0, 1], [len(window.counts) - 1, len(window.counts)])
    points = Points.of(window, np.arange(start, stop, math.ceil((stop - start) / 32)), stop)
    points.draw(ax, points.background, "(events − background)")
    label_mass(ax, label)


def _draw_window(top: Axes, bottom: Axes | None, window: Any, label: str) -> None:
    """Draw a window's data and fit in top, and the pull of each point in bottom, if there is one."""
    bins = len(window.counts)
    points = Points.of(window, np.arange(0, bins, math.ceil(bins / MOST_POINTS)), bins)
    points.draw(top)
    edges, counts, _, total, scale = points
    lowest = np.nanmin(total * scale)
    highest = np.nanmax(total * scale)
    if highest > 30 * (floor := max(lowest, 0.3 * np.nanmin(scale))):
        top.set_yscale("log")
        top.set_ylim(0.5 * floor, 2 * highest)
    top.legend()
    if bottom is None:
        label_mass(top, label)
        return
    top.tick_params(labelbottom=False)

    # The signed root of the deviance stays finite where the fit is zero.
    deviance = 2 * (total - counts + xlogy(counts, counts / np.maximum(total, 1e-300)))
    pulls = np.sign(counts - total) * np.sqrt(np.maximum(deviance, 0.0))
    bottom.stairs(np.nan_to_num(pulls), edges, fill=True, color=GREY)
    bottom.axhline(0, color="black", lw=0.7)
    reach = 1.1 * max(np.nanmax(np.abs(pulls)), 3.0)
    bottom.set(ylim=(-reach, reach), ylabel="pull")
    label_mass(bottom, label)


def _draw_profiles(ax: Axes, profile: ProfileRecord) -> None:
    """Draw each submodel's profile likelihood, their envelope, and the two estimates of the yield."""
    yields = profile.yields
    for k, curve in enumerate(profile.submodels):
        ax.plot(yields, curve, color=GREY, lw=0.7, label=None if k else "submodels")
    ax.plot(yields, profile.envelope, color=RED, lw=2, label="envelope")
    for level in (1, 4):
        ax.axhline(level, color="black", lw=0.6, ls=":")
    ax.axvspan(*profile.interval, color=RED, alpha=0.08, lw=0, label="68% interval")
    wide_yield, wide_error = profile.wide
    ax.errorbar(wide_yield, 0.5, xerr=wide_error, fmt="s", ms=4, color=BLUE, label="wide model")
    ax.set(xlabel="signal yield", ylabel="ΔΛ", ylim=(0, HEIGHT), xlim=(yields[0], yields[-1]))
    ax.locator_params(axis="x", nbins=6)
    ax.legend(loc="upper center")


def _axes_in(figure: FigureBase, windows: int, close_ups: int) -> list[Axes]:
    """New axes: two for each window, then the profiles', then the close-ups'. A row has up to three."""
    count = windows + 1 + close_ups
    rows = math.ceil(count / COLUMNS)
    grid = figure.add_gridspec(2 * rows, min(count, COLUMNS), height_ratios=[3, 1] * rows)
    axes = []
    for k in [*range(windows), count - 1, *range(windows, count - 1)]:
        row, column = divmod(k, COLUMNS)
        if k < windows:
            axes.append(figure.add_subplot(grid[2 * row, column]))
            axes.append(figure.add_subplot(grid[2 * row + 1, column], sharex=axes[-1]))
        else:
            axes.append(figure.add_subplot(grid[2 * row : 2 * row + 2, column]))
    return axes


def plot_fit(
    windows: Sequence[Any],
    labels: Sequence[str],
    mass: float,
    sigmas: Sequence[float],
    profile: ProfileRecord,
    title: str,
    canvas: Canvas,
) -> Figure:
    """The figure of a fit. Each window has the arrays edges, counts, background, signal and weights."""
    wide = [k for k, window in enumerate(windows) if np.ptp(window.edges) > WIDE * sigmas[k]]
    wide = wide if len(windows) == 1 else []
    count = len(windows) + 1 + len(wide)
    size = 5.2 * min(count, COLUMNS), 4.8 * math.ceil(count / COLUMNS)
    make = partial(_axes_in, windows=len(windows), close_ups=len(wide))
    axes = canvas.panels(*size, count + len(windows), make)
    remaining = iter(axes)
    for window, label, top in zip(windows, labels, remaining, strict=False):
        _draw_window(top, next(remaining, None), window, label)
    if ax := next(remaining, None):
        _draw_profiles(ax, profile)
    for k, ax in zip(wide, remaining, strict=False):
        reach = CLOSE_UP * sigmas[k]
        axes[2 * k + 1].axvspan(mass - reach, mass + reach, color=RED, alpha=0.08, lw=0)
        _draw_close_up(ax, windows[k], labels[k], mass, sigmas[k])
    return canvas.finished(axes, title)
