"""The maps of a grid, and the pulls and impacts of a fit."""

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from ..io.export.records import ScanRecord
from ..spectrum import Columns
from .canvas import BLUE, GREY, RED, Canvas, plain_log_ticks, printable, set_mass_axis, styled

HIGHEST_Z = 6.0  # of the colour scale
MOST_IMPACTS = 30


def plot_maps(scan: ScanRecord, trusted: np.ndarray, title: str, canvas: Canvas) -> Figure:
    """The maps of z and of the limit, where each value of the second axis is a strip of masses."""
    columns = scan.values
    values = np.unique(scan.values[scan.axis])
    height = min(4.0 + 0.4 * len(values), 9.0)
    limit_name = "expected" if scan.is_projected else "upper_limit"
    ends = np.nanmin(columns[limit_name]), np.nanmax(columns[limit_name])
    kind = f"projected {scan.kind_of_limit}" if scan.is_projected else scan.kind_of_limit
    scale = LogNorm if ends[1] > 8 * ends[0] > 0 else Normalize
    panels = [
        (limit_name, f"{kind} limit on {scan.quantity or 'the yield'}", "viridis", scale(*ends))
    ]
    if not scan.is_projected:
        reach = float(np.clip(np.nanmax(np.abs(columns["significance"])), 3.0, HIGHEST_Z))
        panels.insert(0, ("significance", "local z", "RdBu_r", Normalize(-reach, reach)))
    count = len(panels)
    axes = canvas.panels(9.0, height, count, lambda figure: figure.subplots(count, sharex=True))
    for ax, (name, label, colours, norm) in zip(axes, panels, strict=False):
        for k, value in enumerate(values):
            rows = np.flatnonzero(columns[scan.axis] == value)
            rows = rows[np.argsort(columns["mass"][rows])]
            mass = columns["mass"][rows]
            half = np.nan_to_num(columns["sigma"][rows[[0, -1]]]) / 4
            edges = np.concatenate(
                [mass[:1] - half[0], 0.5 * (mass[1:] + mass[:-1]), mass[-1:] + half[1]]
            )
            mesh = ax.pcolormesh(
                edges,
                [k - 0.5, k + 0.5],
                columns[name][rows][None],
                cmap=colours,
                norm=norm,
                rasterized=True,
            )
            doubtful = np.append(~trusted[rows], False)
            for start, stop in np.flatnonzero(np.diff(doubtful, prepend=False)).reshape(-1, 2):
                ax.fill_between(
                    edges[[start, stop]], k - 0.5, k + 0.5, fc="none", ec="0.3", lw=0, hatch="///"
                )
        bar = ax.figure.colorbar(mesh, ax=ax, pad=0.02)
        bar.set_label(**styled("label", label), fontsize="small")
        if isinstance(norm, LogNorm):
            plain_log_ticks(bar.ax.yaxis, *ends)
        shown = np.unique(np.linspace(0, len(values) - 1, 12).round().astype(int))
        ax.set_yticks(shown, [f"{value:g}" for value in values[shown]])
        ax.tick_params(axis="y", which="minor", left=False, right=False)
        ax.set_ylabel(scan.axis, parse_math=False, usetex=False)
        set_mass_axis(ax, np.sort(columns["mass"]), scan.label if ax is axes[-1] else None)
    return canvas.finished(axes, title if trusted.all() else title + "\nhatched: flagged")


def plot_impacts(columns: Columns, canvas: Canvas) -> Figure:
    """The figure of each nuisance parameter's pull, beside its impact on the signal yield."""
    shown = {name: column[:MOST_IMPACTS] for name, column in columns.items()}
    positions = -np.arange(len(shown["name"]))
    height = 1.6 + 0.32 * len(positions)
    axes = canvas.panels(9.0, height, 2, lambda figure: figure.subplots(1, 2, sharey=True))
    left = axes[0]
    left.axvspan(-1, 1, color=GREY, alpha=0.25, lw=0)
    left.errorbar(shown["pull"], positions, xerr=shown["pull_error"], fmt="ko", ms=4)
    left.set_yticks(
        positions, [printable(name)[:60] for name in shown["name"]], parse_math=False, usetex=False
    )
    reach = max(2.0, 1.1 * np.max(np.abs(shown["pull"]) + shown["pull_error"]))
    left.set(
        xlabel="pull, in units of the constraint",
        xlim=(-reach, reach),
        ylim=(positions[-1] - 0.7, 0.7),
    )
    for right in axes[1:]:
        for name, colour, label in (("impact_up", RED, "+1σ"), ("impact_down", BLUE, "−1σ")):
            right.barh(positions, shown[name], height=0.7, color=colour, alpha=0.7, label=label)
        right.set(xlabel="change of the signal yield", ylim=left.get_ylim())
        right.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    for ax in axes:
        ax.axvline(0, color="black", lw=0.7)
        ax.tick_params(axis="y", which="minor", left=False, right=False)
    return canvas.finished(axes)
