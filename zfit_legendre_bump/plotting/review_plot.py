"""The studies of a review, each with its criterion."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..spectrum import Columns, Floats
from .canvas import BLUE, BROWN, GREY, ORANGE, PURPLE, RED, Canvas, set_mass_axis, styled

COLOURS = (BLUE, ORANGE, RED, PURPLE, BROWN, "black")
MARKERS = "osD^vPX"
LOWEST_GOF = 1e-8


def _styles(names: np.ndarray) -> list[tuple[Any, dict[str, Any]]]:
    """Each distinct name with a colour and a marker, in their order."""
    styles = zip(dict.fromkeys(names.tolist()), cycle(COLOURS), cycle(MARKERS), strict=False)
    return [
        (name, {"color": colour, "marker": marker, "ms": 4, "lw": 0.8})
        for name, colour, marker in styles
    ]


def _criterion_band(ax: Axes, criterion: float, values: Floats) -> None:
    """Shade ± the criterion, and set the range so that these values and a legend fit."""
    ax.axhspan(-criterion, criterion, color=GREY, alpha=0.25, lw=0, label="criterion")
    ax.axhline(0, color="black", lw=0.7)
    reach = 1.15 * max(np.nanmax(np.abs(values), initial=0.0), 1.6 * criterion)
    ax.set_ylim(-reach, 1.5 * reach)


def _legend(ax: Axes) -> None:
    legend = ax.legend(frameon=False, fontsize="small", ncols=4, loc="upper center")
    for text in legend.get_texts():
        text.set(**styled("text", text.get_text()))


def _along_mass(axes: list[Axes], masses: Floats, label: str) -> None:
    """Give the axes the range of these masses, with a margin so that no point lies on the frame."""
    low, high = masses.min(), masses.max()
    below = 0.03 * min(high - low, abs(low) or np.inf)
    for ax in axes:
        ends = np.array([low - below, high + 0.03 * (high - low)])
        set_mass_axis(ax, ends, label if ax is axes[-1] else None)


def plot_spurious(columns: Columns, criterion: float, label: str, canvas: Canvas) -> Figure:
    """The figure of the spurious signal over the expected error, against the mass."""
    axes = canvas.panels(9.0, 3.8, 1, lambda figure: figure.subplots())
    (ax,) = axes
    mass, ratio, noise = (columns[name] for name in ("mass", "ratio", "ratio_error"))
    marker = "." if len(mass) < 20 else ""
    ax.plot(mass, ratio, color=BLUE, marker=marker, label="spurious signal")
    band: dict[str, Any] = {"color": BLUE, "alpha": 0.3, "lw": 0}
    ax.fill_between(mass, ratio - noise, ratio + noise, label="± the template's error", **band)
    _criterion_band(ax, criterion, np.abs(ratio) + noise)
    ax.set_ylabel("yield / expected error")
    _legend(ax)
    _along_mass(axes, mass, label)
    return canvas.finished(axes)


def plot_bias(columns: Columns, criterion: float, label: str, canvas: Canvas) -> Figure:
    """The figure of the bias, the width of the pull and the coverage against the mass, for each truth."""
    axes = canvas.panels(
        9.0, 7.0, 3, lambda figure: figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    )
    panels = [
        ("bias", "bias / error", None),
        ("pull_width", "pull width", 1.0),
        ("coverage", "95% coverage", 0.95),
    ]
    for ax, (name, title, nominal) in zip(axes, panels, strict=False):
        for truth, style in _styles(columns["truth"]):
            rows = columns["truth"] == truth
            errors = columns[f"{name}_error"][rows] if f"{name}_error" in columns else None
            ax.errorbar(columns["mass"][rows], columns[name][rows], errors, label=truth, **style)
        if nominal:
            ax.axhline(nominal, color="black", lw=0.7)
        ax.set_ylabel(title)
    _criterion_band(axes[0], criterion, np.abs(columns["bias"]) + columns["bias_error"])
    _legend(axes[0])
    _along_mass(axes, columns["mass"], label)
    return canvas.finished(axes)


def plot_injection(columns: Columns, criterion: float, label: str, canvas: Canvas) -> Figure:
    """The figure of the fitted yield and its bias against the injected yield, for each mass."""
    axes = canvas.panels(9.0, 5.5, 2, lambda figure: figure.subplots(2, sharex=True))
    top = axes[0]
    for k, (mass, style) in enumerate(_styles(columns["mass"])):
        rows = {name: column[columns["mass"] == mass] for name, column in columns.items()}
        injected = rows["injected"] + 0.06 * k  # so that the points do not hide each other
        unit = rows["injected_yield"][-1] / rows["injected"][-1]
        fitted = rows["signal_yield"] / unit, rows["signal_yield_error"] / unit
        top.errorbar(injected, *fitted, ls="", label=f"mass {mass:.5g}", **style)
        for ax in axes[1:]:
            ax.errorbar(injected, rows["bias"], rows["bias_error"], **style)
    top.axline((0, 0), slope=1, color="black", lw=0.7)
    top.set_ylabel("fitted / expected error")
    top.legend(frameon=False, fontsize="small")
    for ax in axes[1:]:
        _criterion_band(ax, criterion, np.abs(columns["bias"]) + columns["bias_error"])
        ax.set_ylabel("bias / error")
        _legend(ax)
    axes[-1].set_xlabel("injected yield / expected error")
    return canvas.finished(axes)


def plot_worst_case(columns: Columns, least: float, label: str, canvas: Canvas) -> Figure:
    """The figure of the coverage under the worst background, with least as its criterion."""
    axes = canvas.panels(9.0, 3.2, 1, lambda figure: figure.subplots())
    (ax,) = axes
    values = columns["mass"], columns["coverage"], columns["coverage_error"]
    ax.errorbar(*values, fmt="o", color=BLUE, label="worst background")
    ax.axhline(0.95, color="black", lw=0.7, label="nominal")
    ax.axhline(least, color=RED, lw=0.8, ls="--", label="criterion")
    ax.set(ylabel="95% coverage", ylim=(min(least, columns["coverage"].min()) - 0.05, 1.03))
    _legend(ax)
    _along_mass(axes, columns["mass"], label)
    return canvas.finished(axes)


def plot_goodness_of_fit(columns: Columns, least: float, label: str, canvas: Canvas) -> Figure:
    """The figure of each mass's p-value. The criterion is least over the number of masses."""
    axes = canvas.panels(9.0, 3.2, 1, lambda figure: figure.subplots())
    (ax,) = axes
    pvalues = np.maximum(columns["gof_pvalue"], LOWEST_GOF)
    bound = least / max(np.isfinite(pvalues).sum(), 1)
    ax.plot(columns["mass"], pvalues, "o", color=BLUE, label="data")
    ax.axhline(bound, color=RED, lw=0.8, ls="--", label="criterion")
    lowest = min(bound, np.nanmin(pvalues, initial=1.0))
    ax.set(yscale="log", ylim=(lowest / 3, 20.0), ylabel="p-value")
    ax.set_yticks(
        [tick for tick in ax.get_yticks() if lowest / 3 <= tick <= 1]
    )  # above is the legend
    _legend(ax)
    _along_mass(axes, columns["mass"], label)
    return canvas.finished(axes)
