"""A validation: coverage along the spectrum, and the trade between penalty and coverage."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..spectrum import Columns
from .canvas import BLUE, GREY, RED, Canvas


def _draw_trade(ax: Axes, trade: Columns) -> None:
    """Draw the coverage, fitted and at worst, against the length of the interval for each penalty."""
    lengths = trade["length"]
    ax.plot(lengths, trade["coverage"], "o-", color=BLUE)
    ax.errorbar(
        lengths, trade["worst_coverage"], trade["worst_coverage_error"], fmt="o-", color=RED
    )
    for value, length, coverage in zip(
        trade["penalty"], lengths, trade["worst_coverage"], strict=True
    ):
        ax.annotate(f"{value:.3g}", (length, coverage), xytext=(5, -11), textcoords="offset points")
    ax.set(xlabel="length of the interval / error of the wide model", title="by penalty")
    ax.margins(x=0.08)


def plot_validation(
    rows: Columns, trade: Columns, cl: float, penalty: float, canvas: Canvas
) -> Figure:
    """The figure of the coverage against the mass at one penalty, beside the trade among penalties."""
    axes = canvas.panels(11.0, 4.2, 2, lambda figure: figure.subplots(1, 2, sharey=True))
    left = axes[0]
    for name, colour in (("fitted", BLUE), ("worst", RED)):
        shown = (
            (rows["penalty"] == penalty) & (rows["background"] == name) & (rows["injected"] == 0)
        )
        values = rows["mass"][shown], rows["coverage"][shown], rows["coverage_error"][shown]
        left.errorbar(*values, fmt=".", color=colour, elinewidth=0.6, label=f"{name} background")
    left.set(xlabel="mass", ylabel=f"coverage of the {100 * cl:g}% interval")
    left.legend()
    if len(axes) > 1:
        _draw_trade(axes[1], trade)
    for ax in axes:
        ax.axhline(cl, color=GREY, ls="--", lw=0.8)
    return canvas.finished(axes, f"penalty {penalty:.3g}")
