"""A scan: the local p-value and the upper limit against mass."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr

from ..inference.columns import Columns
from ..scan import Scan
from .canvas import BLUE, BROWN, GREY, ORANGE, PURPLE, RED, figure_or_new, label_mass

FLAG_COLOURS = {"poor_fit": RED, "sparse": ORANGE, "edge": PURPLE, "failed": GREY}
HIGHEST_Z = 8.0  # a higher one is drawn at the bottom of the plot


def in_mass_order(columns: Columns) -> Columns:
    order = np.argsort(columns["mass"], kind="stable")
    return {name: column[order] for name, column in columns.items()}


def mark_flags(ax: Axes, columns: Columns, *, legend: bool) -> None:
    mass, words = columns["mass"], [flags.split() for flags in columns["flags"].tolist()]
    bounds = np.concatenate([mass[:1], 0.5 * (mass[:-1] + mass[1:]), mass[-1:]])
    for flag in dict.fromkeys(flag for own in words for flag in own):
        changes = np.flatnonzero(np.diff([0, *(flag in own for own in words), 0]))
        for k, (start, stop) in enumerate(changes.reshape(-1, 2)):
            label = flag if legend and k == 0 else None
            colour = FLAG_COLOURS.get(flag, BROWN)
            ax.axvspan(bounds[start], bounds[stop], color=colour, alpha=0.18, lw=0, label=label)


def set_mass_axis(ax: Axes, mass: np.ndarray, label: str) -> None:
    if mass[0] > 0 and mass[-1] > 20 * mass[0]:
        ax.set_xscale("log")
    if mass[-1] > mass[0]:
        ax.set_xlim(mass[0], mass[-1])
    label_mass(ax, label)


def _draw_pvalues(ax: Axes, columns: Columns, marker: str) -> None:
    mass, z = columns["mass"], columns["significance"]
    highest = min(max(np.nanmax(z), np.nanmax(columns["wide_significance"]), 3.0), HIGHEST_Z)
    wide = ndtr(-np.minimum(columns["wide_significance"], HIGHEST_Z))
    ax.plot(mass, wide, color=BLUE, lw=0.8, marker=marker, label="wide model")
    ax.plot(mass, ndtr(-np.minimum(z, HIGHEST_Z)), "k", lw=1.2, marker=marker, label="observed")
    if (beyond := z > HIGHEST_Z).any():
        floor = np.full(beyond.sum(), ndtr(-HIGHEST_Z))
        ax.plot(mass[beyond], floor, "kv", ms=4, label=f"beyond {HIGHEST_Z:g}σ")
    ax.set(yscale="log", ylim=(ndtr(-highest - 0.3), 1.5), ylabel="local p-value")
    for sigmas in range(1, int(highest + 0.3) + 1):
        ax.axhline(ndtr(-sigmas), color=GREY, lw=0.6, ls="--")
        place = ax.get_yaxis_transform()
        ax.text(1.005, ndtr(-sigmas), f"{sigmas}σ", transform=place, va="center", fontsize="small")


def plot_scan(scan: Scan, figure: Figure | None) -> Figure:
    columns = in_mass_order(dict(scan))
    mass, limit = columns["mass"], columns["upper_limit"]
    marker = "." if len(mass) < 20 else ""
    figure = figure_or_new(figure, 9.0, 6.5)
    top, bottom = figure.subplots(2, sharex=True)
    _draw_pvalues(top, columns, marker)
    bottom.plot(mass, limit, color="black", lw=1.2, marker=marker)
    bottom.set_ylabel(f"{100 * scan.cl:g}% CLs limit on the yield")
    if np.nanmax(limit) > 20 * np.nanmin(limit):
        bottom.set_yscale("log")
    else:
        bottom.set_ylim(bottom=0)
    mark_flags(top, columns, legend=True)
    mark_flags(bottom, columns, legend=False)
    set_mass_axis(bottom, mass, scan.spectra[0].label)
    figure.legend(loc="outside upper center", ncols=7, frameon=False)
    return figure
