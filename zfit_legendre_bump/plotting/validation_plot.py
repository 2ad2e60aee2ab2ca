"""A validation: coverage along the spectrum, and the trade between penalty and coverage."""

from matplotlib.figure import Figure

from ..spectrum import Columns
from .canvas import BLUE, GREY, RED, figure_or_new


def plot_validation(
    rows: Columns, trade: Columns, cl: float, penalty: float, figure: Figure | None
) -> Figure:
    figure = figure_or_new(figure, 11.0, 4.2)
    left, right = figure.subplots(1, 2, sharey=True)
    for name, colour in (("fitted", BLUE), ("worst", RED)):
        shown = (
            (rows["penalty"] == penalty) & (rows["background"] == name) & (rows["injected"] == 0)
        )
        values = rows["mass"][shown], rows["coverage"][shown], rows["coverage_error"][shown]
        left.errorbar(*values, fmt=".", color=colour, elinewidth=0.6, label=f"{name} background")
    left.set(
        xlabel="mass",
        ylabel=f"coverage of the {100 * cl:g}% interval",
        title=f"penalty {penalty:.3g}",
    )
    left.legend()
    right.plot(trade["length"], trade["coverage"], "o-", color=BLUE)
    right.errorbar(
        trade["length"], trade["worst_coverage"], trade["worst_coverage_error"], fmt="o-", color=RED
    )
    for value, *point in zip(
        trade["penalty"], trade["length"], trade["worst_coverage"], strict=True
    ):
        right.annotate(
            f"{value:.3g}", (point[0], point[1]), xytext=(5, -11), textcoords="offset points"
        )
    right.set(xlabel="length of the interval / error of the wide model", title="by penalty")
    right.margins(x=0.08)
    for ax in (left, right):
        ax.axhline(cl, color=GREY, ls="--", lw=0.8)
    return figure
