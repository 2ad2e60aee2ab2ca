"""The options that several commands share, and the search that they describe."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError

if TYPE_CHECKING:
    from ..hunt import BumpHunt
    from ..spectrum import Floats

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
FILE = click.Path(path_type=Path)


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def option(*names: str, **settings: Any) -> Decorator:
    return click.option(*names, show_default=True, **settings)


hunt_options = together(
    click.argument("source", metavar="FILE[:OBJECT]"),
    option(
        "--sigma", help="The resolution: a number, a percentage (1%), or a table of mass and σ."
    ),
    option("--sigma-poly", metavar="C0,C1,...", help="The resolution as C0 + C1 m + ..."),
    option(
        "--shape",
        default="gaussian",
        help="gaussian, crystal-ball:ALPHA,N, double-crystal-ball:ALPHA,N,ALPHA,N or voigt:GAMMA.",
    ),
    option("--method", default="aic-o", help="How the background submodel is chosen."),
    option("--lmax", default=10, help="The highest Legendre mode."),
    option("--odd-lmax", type=int, help="Add odd modes beyond lmax, up to this one."),
    option("--penalty", default="2", help="The cost of a parameter: a number, or bic."),
    option("--window", default=25.0, help="The length of the fit window, in σ."),
)
range_option = option(
    "--range",
    "mass_range",
    type=(float, float),
    metavar="LO HI",
    help="The test masses.  [default: all whose window lies within the filled bins]",
)
seed_option = option("--seed", type=click.IntRange(0), default=1, help="The seed of all toys.")
workers_option = option("--workers", type=int, help="The number of threads.  [default: all cores]")


def output_options(stem: str) -> Decorator:
    return together(
        option("-o", "--output", type=FILE, default=f"{stem}.csv", help="The table."),
        option("--plot", type=FILE, default=f"{stem}.pdf", help="The plot: .pdf, .png or .svg."),
        option("--no-plot", is_flag=True, help="Draw nothing."),
    )


def build_hunt(settings: dict[str, Any]) -> "BumpHunt":
    from ..hunt import BumpHunt
    from ..io.reading import read
    from ..io.settings import parse_penalty, parse_resolution, parse_signal
    from ..model.background import LegendreBackground

    if (settings["sigma"] is None) == (settings["sigma_poly"] is None):
        raise InputError("Give the resolution, with either --sigma or --sigma-poly.")
    sigma = parse_resolution(settings["sigma"], settings["sigma_poly"])
    return BumpHunt(
        read(settings["source"]),
        parse_signal(settings["shape"], sigma),
        background=LegendreBackground(lmax=settings["lmax"], odd_lmax=settings["odd_lmax"]),
        method=settings["method"],
        penalty=parse_penalty(settings["penalty"]),
        window=settings["window"],
    )


def chosen_masses(hunt: "BumpHunt", settings: dict[str, Any]) -> "Floats":
    return hunt.masses(*settings["mass_range"] or ())


def check_outputs(settings: dict[str, Any]) -> None:
    from ..io.reading import split_source
    from ..io.writing import check_table_path

    check_table_path(settings["output"])
    inputs = [split_source(settings["source"])[0], Path(settings["sigma"] or "")]
    if settings["output"].resolve() in [path.resolve() for path in inputs]:
        raise InputError(f"The table would overwrite the input {settings['output']}. Use -o.")
    if not settings["no_plot"]:
        from ..plotting.canvas import check_plot_path

        check_plot_path(settings["plot"])


def deliver(result: Any, output: Path, plot: Path | None) -> None:
    """Print a result's summary, and write its table and its plot."""
    click.echo(repr(result))
    result.save(output)
    click.echo(f"Table: {output}")
    if plot:
        from matplotlib.figure import Figure

        from ..plotting.canvas import save_figure

        save_figure(result.plot(figure=Figure()), plot)
        click.echo(f"Plot:  {plot}")


def deliver_as_asked(result: Any, settings: dict[str, Any]) -> None:
    deliver(result, settings["output"], None if settings["no_plot"] else settings["plot"])
