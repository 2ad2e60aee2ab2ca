"""The figures of the paper."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...model.shapes.signals import Gaussian
from ...plotting.canvas import BLUE, BROWN, GREY, ORANGE, PURPLE, RED, Canvas
from ...spectrum import Floats, Spectrum
from ..ensembles import Ensemble
from ..wide_model import project

COLOURS = {"true": "black", "wide": BLUE, "step": RED, "aic": PURPLE, "aic-o": "#2ca02c"}
COLOURS |= {"avg": ORANGE, "ridge": BROWN, "lasso": RED}
QUANTITIES = {
    "bias": "bias / √B",
    "length": "68% length / √B",
    "coverage": "95% coverage",
    "beyond_3_sigma": "share beyond 3σ",
}


def _panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure()
    size = 4.0 * columns + 0.6, 3.0 * rows + 0.5
    return figure, Canvas(figure).panels(
        *size, rows * columns, lambda _: figure.subplots(rows, columns)
    )


def _style(method: str) -> dict[str, Any]:
    """The colour, the line and the label of a method."""
    name, _, alone = method.partition(" ")
    return {"color": COLOURS[name], "ls": "--" if alone else "-", "label": method}


def _legend(figure: Figure, ax: Axes, title: str) -> Figure:
    """The figure, with its title and the legend of these axes."""
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=8, frameon=False
    )
    figure.suptitle(title)
    return figure


def _curves(ax: Axes, table: Mapping[str, np.ndarray], against: str, quantity: str) -> None:
    """Draw one quantity against a column, with a curve for each method."""
    for method in dict.fromkeys(table["method"].tolist()):
        rows = table["method"] == method
        values = (table[name][rows] for name in (against, quantity, f"{quantity}_error"))
        ax.errorbar(*values, marker=".", lw=1.2, **_style(method))
    ax.set(xlabel="S / √B" if against == "strength" else against, ylabel=QUANTITIES[quantity])
    if quantity == "beyond_3_sigma":
        ax.set(yscale="log", ylim=(5e-4, 1.5))
    if quantity != "length":
        ax.axhline(
            {"bias": 0, "coverage": 0.95, "beyond_3_sigma": 0.0027}[quantity], color=GREY, lw=0.8
        )


def results(toys: Ensemble, title: str) -> Figure:
    """A figure of each quantity against the signal strength."""
    figure, axes = _panels(2, 2)
    for ax, quantity in zip(axes, QUANTITIES, strict=True):
        _curves(ax, dict(toys), "strength", quantity)
    return _legend(figure, axes[0], title)


def against_mass(ensembles: Mapping[float, Ensemble], strength: float, title: str) -> Figure:
    """A figure of the first three quantities against the mass, at one signal strength."""
    figure, axes = _panels(1, 3)
    picked = [
        {name: e[name][e["strength"] == strength] for name in e}
        | {"mass": np.full((e["strength"] == strength).sum(), mass)}
        for mass, e in ensembles.items()
    ]
    table = {name: np.concatenate([piece[name] for piece in picked]) for name in picked[0]}
    for ax, quantity in zip(axes, QUANTITIES, strict=False):
        _curves(ax, table, "mass", quantity)
    return _legend(figure, axes[0], title)


def regularised(ensembles: Mapping[str, Ensemble]) -> Figure:
    """A figure of the bias and the length of the interval, for ridge and LASSO."""
    figure, axes = _panels(2, 2)
    for row, (events, toys) in enumerate(ensembles.items()):
        for ax, quantity in zip(axes[2 * row :], ("bias", "length"), strict=False):
            _curves(ax, dict(toys), "strength", quantity)
            ax.set_title(f"{events} events")
    return _legend(figure, axes[0], "Ridge and LASSO")


def lengths(toys: Ensemble, strength: float) -> Figure:
    """A figure of the distribution of the interval's length for each method, at one signal strength."""
    figure, axes = _panels(2, 3)
    axes_of = dict(zip(COLOURS, axes, strict=False))
    for (method, injected), values in toys.lengths.items():
        if injected == strength:
            ax = axes_of[method.partition(" ")[0]]
            ax.stairs(*np.histogram(values, np.linspace(1.5, 5.5, 81)), **_style(method))
            ax.set(xlabel=QUANTITIES["length"], ylabel="toys")
            ax.legend()
    figure.suptitle(f"Lengths of the intervals at S = {strength:g} √B")
    return figure


def penalties(chosen: Mapping[str, Floats]) -> Figure:
    """A figure of the distribution of the penalty that cross validation chooses."""
    figure, (ax,) = _panels(1, 1)
    for events, values in chosen.items():
        ax.stairs(
            *np.histogram(values, np.linspace(0, 4.8, 25)),
            label=f"{events}: mean {values.mean():.2f}",
        )
    ax.set(xlabel="penalty from cross validation", ylabel="toys")
    ax.legend()
    return figure


def projections() -> Figure:
    """A figure of Gaussians of three widths, and their truncated Legendre series."""
    figure, axes = _panels(1, 3)
    for ax, width in zip(axes, (1, 2, 3), strict=True):
        projection = project(Gaussian(width), mass=0.0, sigma=1.0)
        ax.plot(projection.x, projection.density, "k", lw=2, label="Gaussian")
        for lmax, colour in zip((2, 6, 10, 20), (ORANGE, PURPLE, BLUE, RED), strict=True):
            ax.plot(
                projection.x, projection.truncated(lmax), color=colour, lw=1, label=f"ℓ ≤ {lmax}"
            )
        ax.set(title=f"width {width}σ", xlabel="x")
    return _legend(figure, axes[0], "Gaussians projected on truncated series")


def models(cases: Sequence[tuple[str, Spectrum, Floats]], rng: np.random.Generator) -> Figure:
    """For each title, background and signal: the expectation, their ratio, and one toy."""
    figure, axes = _panels(len(cases), 3)
    for row, (title, background, signal) in enumerate(cases):
        model, ratio, toy = axes[3 * row : 3 * row + 3]
        mass = background.centres
        total = background.counts + signal
        model.plot(mass, signal, "k", label="signal")
        model.plot(mass, total, "k--", label="total", zorder=3)
        ratio.plot(mass, signal / background.counts, "k")
        toy.plot(mass, rng.poisson(total), "k.", ms=3)
        for ax in (model, toy):
            ax.plot(mass, background.counts, color=RED, lw=1, label="background")
        for ax, label in (
            (model, "expected events"),
            (ratio, "signal / background"),
            (toy, "events in one toy"),
        ):
            ax.set(title=title, xlabel="mass", ylabel=label)
            ax.xaxis.set_major_locator(MaxNLocator(6))
    return _legend(figure, axes[0], "")
