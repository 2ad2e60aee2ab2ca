"""A scan: the local p-value and the upper limit against mass."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri

from ..io.export.records import ScanRecord, TheoryRecord
from ..spectrum import Columns, Floats, Spectrum
from .canvas import (
    BLUE,
    BROWN,
    GREY,
    RED,
    Canvas,
    enlargement,
    plain_log_ticks,
    printable,
    set_mass_axis,
    styled,
)

GREEN, YELLOW = "#00cc00", "#ffff00"
THEORY_REACH = 30.0  # times the limits
LOWEST_GOF = 1e-8
HIGHEST_Z = 8.0  # a higher one is drawn at the bottom of the plot


def in_mass_order(columns: Columns) -> Columns:
    order = np.argsort(columns["mass"], kind="stable")
    return {name: column[order] for name, column in columns.items()}


def mark_flags(ax: Axes, columns: Columns, colours: Mapping[str, str], *, legend: bool) -> None:
    """Shade each run of masses that has a flag, in the colour of that flag."""
    mass = columns["mass"]
    words = [flags.split() for flags in columns["flags"].tolist()]
    bounds = np.concatenate([mass[:1], 0.5 * (mass[:-1] + mass[1:]), mass[-1:]])
    for flag in dict.fromkeys(flag for flags in words for flag in flags):
        changes = np.flatnonzero(np.diff([0, *(flag in flags for flags in words), 0]))
        for k, (start, stop) in enumerate(changes.reshape(-1, 2)):
            label = flag if legend and k == 0 else None
            colour = colours.get(flag, BROWN)
            ax.axvspan(bounds[start], bounds[stop], color=colour, alpha=0.18, lw=0, label=label)


def _draw_pvalues(ax: Axes, columns: Columns, marker: str) -> None:
    """Draw the local p-values of the search and of the wide model, with a line at each whole σ."""
    mass = columns["mass"]
    floor = ndtr(-HIGHEST_Z)
    observed, wide = np.maximum([columns["pvalue"], ndtr(-columns["wide_significance"])], floor)
    highest = max(-ndtri(np.fmin.reduce([*observed, *wide])), 3.0)
    ax.plot(mass, wide, color=BLUE, lw=0.8, marker=marker, label="wide model")
    ax.plot(mass, observed, "k", lw=1.2, marker=marker, label="observed")
    if (beyond := observed == floor).any():
        ax.plot(mass[beyond], observed[beyond], "kv", ms=4, label=f"beyond {HIGHEST_Z:g}σ")
    ax.set(yscale="log", ylim=(ndtr(-highest - 0.3), 1.5), ylabel="local p-value")
    for sigmas in range(1, int(highest + 0.3) + 1):
        ax.axhline(ndtr(-sigmas), color=GREY, lw=0.6, ls="--")
        transform = ax.get_yaxis_transform()
        ax.text(
            1.005, ndtr(-sigmas), f"{sigmas}σ", transform=transform, va="center", fontsize="small"
        )


def _draw_theory(ax: Axes, theory: TheoryRecord, masses: Floats) -> Floats:
    """Draw the theory within the range of the test masses, and return the values that were drawn."""
    drawn_masses = np.union1d(masses, theory.masses).clip(masses[0], masses[-1])
    values, low, high = (
        np.exp(np.interp(drawn_masses, theory.masses, np.log(part), np.nan, np.nan))
        for part in theory[1:]
    )
    ax.plot(drawn_masses, values, color=RED, lw=1.4, zorder=2.5, label="theory")
    if (theory.low < theory.high).any():
        band: dict[str, Any] = {"color": RED, "alpha": 0.25, "lw": 0, "zorder": 2.4}
        ax.fill_between(drawn_masses, low, high, label="its uncertainty", **band)
    return values


def _draw_limits(ax: Axes, scan: ScanRecord, columns: Columns, marker: str) -> None:
    """Draw the observed limit, the expected one with its bands, and any theory."""
    mass = columns["mass"]
    limit = columns["expected" if scan.is_projected else "upper_limit"]
    if not scan.is_projected:
        ax.plot(mass, limit, color="black", lw=1.2, marker=marker, zorder=3, label="observed")
    if "expected" in columns:
        lowest, low, median, high, highest = (
            columns[f"expected{n}"] for n in ("_m2", "_m1", "", "_p1", "_p2")
        )
        name = "projected" if scan.is_projected else "expected"
        ax.plot(mass, median, "k--", lw=1, marker=marker, label=name)
        ax.fill_between(mass, low, high, color=GREEN, lw=0, zorder=1.6, label="± 1σ")
        ax.fill_between(mass, lowest, highest, color=YELLOW, lw=0, zorder=1.5, label="± 2σ")
    title = f"{scan.kind_of_limit} limit on {scan.quantity or 'the yield'}"
    ax.set_ylabel(**styled("ylabel", title))
    least = np.nanmin(limit)
    most = np.nanmax(limit)
    if scan.theory:
        predicted = _draw_theory(ax, scan.theory, mass)
        # A theory that runs far from the limits may leave the plot.
        least = min(least, max(np.nanmin(predicted), least / THEORY_REACH))
        most = max(most, min(np.nanmax(predicted), most * THEORY_REACH))
    if least > 0 and (most > 12 * least or not 1e-3 < most < 1e5):  # no factor above the axis
        ax.set_yscale("log")
        if scan.theory:
            bottom, top = ax.get_ylim()
            ax.set_ylim(max(bottom, least / 3), min(top, 3 * most))
        plain_log_ticks(ax.yaxis, *ax.get_ylim())
    else:
        ax.set_ylim(bottom=min(least, 0))


def plot_scan(
    scan: ScanRecord, colours: Mapping[str, str], title: str, canvas: Canvas, only: str | None
) -> Figure:
    """The figure of the local p-value above the limit. A single axes of the user's gets the limit."""
    columns = in_mass_order(dict(scan.values))
    marker = "." if len(columns["mass"]) < 20 else ""
    only = "limit" if scan.is_projected else only
    count = 1 if only else 2
    size = (7.5, 5.2) if only else (9.0, 7.0)
    axes = canvas.panels(*size, count, lambda figure: figure.subplots(count, sharex=True))
    if len(axes) == 1:
        only = only or "limit"
    if only != "limit":
        _draw_pvalues(axes[0], columns, marker)
    if only != "pvalue":
        _draw_limits(axes[-1], scan, columns, marker)
    for ax in axes:
        set_mass_axis(ax, columns["mass"], scan.label if ax is axes[-1] else None)
        for line in ax.lines:
            line.set_linewidth(enlargement() * line.get_linewidth())
        mark_flags(ax, columns, colours, legend=ax is axes[0])
        if ax is axes[-1] and only != "pvalue":
            _legend(ax, "upper", [f"{title}: {ranges}" for title, ranges in scan.excluded])
        else:
            _legend(ax, "lower")
    return canvas.finished(axes, "" if only == "limit" else title)


def _legend(ax: Axes, side: str, heading: Sequence[str] = ()) -> None:
    """Add a legend in a new strip of the axes, so that it hides nothing. heading has lines of text."""
    handles, _ = ax.get_legend_handles_labels()
    columns = 3 if 4 < len(handles) < 7 else 4
    rows = math.ceil(len(handles) / columns) + 0.7 * len(heading)
    scale = ax.yaxis.get_transform()
    room = 0.03 + 0.11 * rows
    low, high = scale.transform(np.array(ax.get_ylim()))
    ends = (
        [low, high + room * (high - low)] if side == "upper" else [low - room * (high - low), high]
    )
    ax.set_ylim(*scale.inverted().transform(np.array(ends)))
    legend = ax.legend(
        title="\n".join(map(printable, heading)),
        title_fontsize="small",
        loc="upper center" if side == "upper" else "lower center",
        ncols=columns,
        frameon=False,
        fontsize="small",
    )
    legend.get_title().set(parse_math=False, usetex=False, multialignment="center")


def plot_adequacy(
    columns: Columns,
    label: str,
    colours: Mapping[str, str],
    threshold: float,
    canvas: Canvas,
) -> Figure:
    """The figure of the goodness of fit against the mass, with its threshold and the flags."""
    columns = in_mass_order(columns)
    (ax,) = canvas.panels(9.0, 3.6, 1, lambda figure: figure.subplots())
    ax.plot(columns["mass"], np.maximum(columns["gof_pvalue"], LOWEST_GOF), "k.-", ms=2, lw=0.8)
    ax.axhline(threshold, color=RED, lw=0.8, ls="--", label="threshold")
    ax.set(yscale="log", ylim=(0.7 * LOWEST_GOF, 1.5), ylabel="p-value of the goodness of fit")
    mark_flags(ax, columns, colours, legend=True)
    set_mass_axis(ax, columns["mass"], label)
    _legend(ax, "lower")
    return canvas.finished([ax])


def plot_spectra(spectra: Sequence[Spectrum], scan: Columns, canvas: Canvas) -> Figure:
    """The figure of each spectrum's counts, in and around the range of a scan."""
    (ax,) = canvas.panels(9.0, 3.6, 1, lambda figure: figure.subplots())
    mass = np.sort(scan["mass"])
    reach = 15 * np.nanmax(scan["sigma"] / np.maximum(np.abs(scan["mass"]), 1e-300))
    ends = []
    for spectrum in spectra:
        start, stop = spectrum.centres.searchsorted(
            mass[[0, -1]] + np.abs(mass[[0, -1]]) * np.array([-reach, reach])
        )
        ax.stairs(spectrum.counts[start:stop], spectrum.edges[start : stop + 1], baseline=None)
        ends += spectrum.edges[[start, stop]].tolist()
    if any(spectrum.counts.any() for spectrum in spectra):
        ax.set_yscale("log")
    ax.set_ylabel("events per bin")
    set_mass_axis(ax, np.sort(ends), spectrum.label)
    return canvas.finished([ax])
