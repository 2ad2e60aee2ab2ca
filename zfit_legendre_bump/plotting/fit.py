"""One window: its data, fit and pulls, and the profiles of the submodels under their envelope."""

import math
from collections.abc import Sequence
from typing import Any

import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import gammaincinv, ndtr, xlogy

from ..io.records import ProfileRecord
from .canvas import BLUE, GREY, RED, figure_or_new, label_mass

MOST_POINTS = 100  # finer bins are merged for display
POINTS: dict[str, Any] = {"histtype": "errorbar", "color": "k", "markersize": 4, "elinewidth": 0.7}
HEIGHT = 9.0  # of the profile plot, in ΔΛ


def _draw_window(top: Axes, bottom: Axes, window: Any, label: str) -> None:
    merged = math.ceil(len(window.counts) / MOST_POINTS)
    starts = np.arange(0, len(window.counts), merged)
    edges = window.edges[np.append(starts, -1)]
    counts, background, signal = (
        np.add.reduceat(values, starts)
        for values in (window.counts, window.background, window.signal)
    )
    weights = np.fmax.reduceat(window.weights, starts)
    counts, background, signal = counts / weights, background / weights, signal / weights
    total, width = background + signal, np.median(np.diff(edges))
    scale = weights * width / np.diff(edges)
    low = np.where(counts > 0, gammaincinv(np.maximum(counts, 1e-9), ndtr(-1)), 0.0)
    errors = np.abs([counts - low, gammaincinv(counts + 1, ndtr(1)) - counts])
    mplhep.histplot(counts * scale, edges, yerr=errors * scale, label="data", ax=top, **POINTS)
    line: dict[str, Any] = {"edges": edges, "baseline": None}
    top.stairs(background * scale, color=BLUE, lw=1.5, label="background", zorder=3, **line)
    top.stairs(total * scale, color=RED, lw=1.2, label="with signal", zorder=2.5, **line)
    top.set_ylabel(f"events / {width:.3g}")
    top.set_xlim(edges[0], edges[-1])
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
    ax.errorbar(
        profile.wide[0], 0.5, xerr=profile.wide[1], fmt="s", ms=4, color=BLUE, label="wide model"
    )
    ax.set(xlabel="signal yield", ylabel="ΔΛ", ylim=(0, HEIGHT), xlim=(yields[0], yields[-1]))
    ax.locator_params(axis="x", nbins=6)
    ax.legend(loc="upper center")


def plot_fit(
    windows: Sequence[Any],
    labels: Sequence[str],
    profile: ProfileRecord,
    title: str,
    figure: Figure | None,
) -> Figure:
    """Each window has the arrays edges, counts, background, signal and weights."""
    figure = figure_or_new(figure, 5.5 * (len(windows) + 1), 4.8)
    grid = figure.add_gridspec(2, len(windows) + 1, height_ratios=[3, 1])
    for k, window in enumerate(windows):
        top = figure.add_subplot(grid[0, k])
        _draw_window(top, figure.add_subplot(grid[1, k], sharex=top), window, labels[k])
    _draw_profiles(figure.add_subplot(grid[:, -1]), profile)
    figure.suptitle(title)
    return figure
