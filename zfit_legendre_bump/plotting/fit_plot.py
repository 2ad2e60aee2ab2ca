"""One window: its data, fit and pulls, and the profiles of the submodels under their envelope."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import gammaincinv, ndtr, xlogy

from ..io.export.records import ProfileRecord
from ..spectrum import Floats
from .canvas import BLUE, GREY, RED, figure_or_new, label_mass

MOST_POINTS = 100  # finer bins are merged for display
POINTS: dict[str, Any] = {"histtype": "errorbar", "color": "k", "markersize": 4, "elinewidth": 0.7}
WIDE = 40  # in σ: a wider window gets a close-up
CLOSE_UP = 8  # in σ: how far that reaches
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
        edges = window.edges[np.append(starts, stop)]
        weights = np.fmax.reduceat(window.weights[:stop], starts)
        counts, background, signal = (
            np.add.reduceat(values[:stop], starts) / weights
            for values in (window.counts, window.background, window.signal)
        )
        scale = weights * np.median(np.diff(edges)) / np.diff(edges)
        return cls(edges, counts, background, background + signal, scale)

    def draw(self, ax: Axes, less: Any = 0.0, quantity: str = "events") -> None:
        edges, counts, background, total, scale = self
        low = np.where(counts > 0, gammaincinv(np.maximum(counts, 1e-9), ndtr(-1)), 0.0)
        errors = np.abs([counts - low, gammaincinv(counts + 1, ndtr(1)) - counts]) * scale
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
    """In a wide window the peak takes few points, and is dwarfed by the background's slope."""
    ends = window.edges.searchsorted([mass - CLOSE_UP * sigma, mass + CLOSE_UP * sigma])
    start, stop = np.clip(ends, [0, 1], [len(window.counts) - 1, len(window.counts)])
    points = Points.of(window, np.arange(start, stop, math.ceil((stop - start) / 32)), stop)
    points.draw(ax, points.background, "(events − background)")
    label_mass(ax, label)


def _draw_window(top: Axes, bottom: Axes, window: Any, label: str) -> None:
    bins = len(window.counts)
    points = Points.of(window, np.arange(0, bins, math.ceil(bins / MOST_POINTS)), bins)
    points.draw(top)
    edges, counts, _, total, scale = points
    lowest = np.nanmin(total * scale)
    highest = np.nanmax(total * scale)
    if highest > 30 * (floor := max(lowest, 0.3 * np.nanmin(scale))):
        top.set_yscale("log")
        top.set_ylim(0.5 * floor, 2 * highest)
    top.tick_params(labelbottom=False)
    top.legend()

    # The signed root of the deviance stays finite where the fit is zero.
    deviance = 2 * (total - counts + xlogy(counts, counts / np.maximum(total, 1e-300)))
    pulls = np.sign(counts - total) * np.sqrt(np.maximum(deviance, 0.0))
    bottom.stairs(np.nan_to_num(pulls), edges, fill=True, color=GREY)
    bottom.axhline(0, color="black", lw=0.7)
    reach = 1.1 * max(np.nanmax(np.abs(pulls)), 3.0)
    bottom.set(ylim=(-reach, reach), ylabel="pull")
    label_mass(bottom, label)


def _draw_profiles(ax: Axes, profile: ProfileRecord) -> None:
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


def _plot_many(
    windows: Sequence[Any],
    labels: Sequence[str],
    profile: ProfileRecord,
    title: str,
    figure: Figure | None,
) -> Figure:
    """Three panels to a row, and the profile last."""
    rows = len(windows) // 3 + 1
    figure = figure_or_new(figure, 14.0, 4.2 * rows)
    grid = figure.add_gridspec(2 * rows, 3, height_ratios=[3, 1] * rows)
    for k, (window, label) in enumerate(zip(windows, labels, strict=True)):
        top = figure.add_subplot(grid[2 * (k // 3), k % 3])
        _draw_window(
            top, figure.add_subplot(grid[2 * (k // 3) + 1, k % 3], sharex=top), window, label
        )
    _draw_profiles(figure.add_subplot(grid[-2:, len(windows) % 3]), profile)
    figure.suptitle(title)
    return figure


def plot_fit(
    windows: Sequence[Any],
    labels: Sequence[str],
    mass: float,
    sigmas: Sequence[float],
    profile: ProfileRecord,
    title: str,
    figure: Figure | None,
) -> Figure:
    """Each window has the arrays edges, counts, background, signal and weights."""
    if len(windows) > 2:
        return _plot_many(windows, labels, profile, title, figure)
    wide = [k for k, window in enumerate(windows) if np.ptp(window.edges) > WIDE * sigmas[k]]
    columns = len(windows) + len(wide) + 1
    figure = figure_or_new(figure, (4.8 if wide else 5.5) * columns, 4.8)
    grid = figure.add_gridspec(2, columns, height_ratios=[3, 1])
    places = [k + sum(other < k for other in wide) for k in range(len(windows))]
    for window, label, place in zip(windows, labels, places, strict=True):
        top = figure.add_subplot(grid[0, place])
        _draw_window(top, figure.add_subplot(grid[1, place], sharex=top), window, label)
    _draw_profiles(figure.add_subplot(grid[:, -1]), profile)
    for k in wide:
        figure.axes[2 * k + 1].axvspan(
            mass - CLOSE_UP * sigmas[k], mass + CLOSE_UP * sigmas[k], color=RED, alpha=0.08, lw=0
        )
        _draw_close_up(
            figure.add_subplot(grid[:, places[k] + 1]), windows[k], labels[k], mass, sigmas[k]
        )
    figure.suptitle(title)
    return figure
