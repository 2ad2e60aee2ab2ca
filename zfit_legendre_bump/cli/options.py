"""The options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
FILE = click.Path(path_type=Path)
PAIR: dict[str, Any] = {"type": (float, float), "metavar": "LO HI"}
VALIDATED_MASSES = 12


def together(*decorators: Decorator) -> Decorator:
    """One decorator that adds all these options, in this order."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def option(*names: str, **settings: Any) -> Decorator:
    """An option whose help shows its default."""
    return click.option(*names, show_default=True, **settings)


hunt_options = together(
    click.argument("source", metavar="FILE[:OBJECT]...", nargs=-1, required=True),
    option(
        "--sigma", help="The resolution: a number, a percentage (1%), or a table of mass and σ."
    ),
    option("--sigma-poly", metavar="C0,C1,...", help="The resolution as C0 + C1 m + ..."),
    option(
        "--shape",
        default="gaussian",
        help="gaussian, crystal-ball:ALPHA,N, voigt:GAMMA or another; a wrong name lists them all. "
        "A sum is written '0.7 gaussian + 0.3 gaussian*2', where the second is twice as wide.",
    ),
    option("--support", **PAIR, help="The masses over which a Crystal Ball is normalised."),
    option(
        "--template",
        type=(float, str),
        metavar="MASS FILE[:OBJECT]",
        multiple=True,
        help="A simulated signal, in place of --sigma. Several are interpolated.",
    ),
    option(
        "--label", help="The title of the mass axis, such as 'mass [GeV]'.  [default: the file's]"
    ),
    option("--cut", help="A selection of events, such as 'pt > 20 && abs(eta) < 2.4'."),
    option("--weights", help="The weight of each event: a branch, a column, or such as 'w * sf'."),
    option("--per", type=float, metavar="W", help="A table holds events per W units of mass."),
    option(
        "--gaps", help="The bins that a table leaves out are empty, or get a veto: empty or veto."
    ),
    option(
        "--columns",
        metavar="ROLE=COLUMN,...",
        multiple=True,
        help="What the columns of a text table are, such as low=m_lo,counts=Nobs or events=M.",
    ),
    option("--bin-range", **PAIR, help="Where to bin events.  [default: all of them]"),
    option(
        "--project",
        type=float,
        metavar="FACTOR",
        help="Take the expectation of so many times the events, with the errors of data. It is 1 for "
        "a simulation that is scaled to the data.",
    ),
    option("--merge", type=int, metavar="N", help="Merge N neighbouring bins into one."),
    option(
        "--method",
        default="aic-o",
        help="aic-o, aic, wide or another; a wrong name lists them all.",
    ),
    option(
        "--penalty",
        default="2",
        help="The penalty for each background parameter: a number, bic or cv.",
    ),
    option(
        "--pvalue-from",
        default="envelope",
        help="envelope for discrete profiling, or wide for no selection.",
    ),
    option("--lmax", default=10, help="The highest Legendre mode."),
    option("--odd-lmax", type=int, help="Add odd modes beyond lmax, up to this one."),
    option("--window", default=25.0, help="The length of the fit window, in σ."),
    option("--link", default="linear", help="linear, or log for modes in the exponent."),
    option(
        "--coordinate",
        help="linear, or log for modes in log m.  [default: linear, but log with --adapt]",
    ),
    option(
        "--adapt", is_flag=True, help="Take the background from one smooth curve, chosen blind."
    ),
    option(
        "--lump/--no-lump",
        default=True,
        help="With --adapt, allow a wide lump under the signal, or assume that there is none.",
    ),
    option("--plan", type=FILE, help="Use the choices that check --save-plan froze."),
    option("--veto", **PAIR, multiple=True, help="Leave these bins out; may be repeated."),
    option(
        "--resonance",
        metavar="MASS[:SIGMA[:SHAPE]]",
        multiple=True,
        help="A known peak with a free yield, by default of the signal's shape; may be repeated.",
    ),
    option(
        "--efficiency-error",
        help="The relative uncertainty of the efficiency: 0.05, 5%, or a table against mass. "
        "An asymmetric one is written '-3% to 5%'.",
    ),
    option("--resolution-error", help="That of σ, likewise."),
    option("--mass-scale-error", help="That of the mass, likewise."),
    option("--spurious", help="The spurious signal in events: a number, or a table against mass."),
    option(
        "--nuisance",
        metavar="name=NAME,EFFECT=SIZE,...",
        multiple=True,
        help="One nuisance parameter that moves any of efficiency, resolution, mass_scale and spurious. "
        "With 'shapes=DOWN to UP' it changes the signal, where each is a shape or 'FILE at MASS'.",
    ),
)
HUNT_KEYS = [
    str(parameter.name) for parameter in click.command()(hunt_options(lambda: None)).params
]
range_option = option(
    "--range", **PAIR, help="The test masses.  [default: all whose window lies in the filled bins]"
)
calculation_option = option(
    "--calculation",
    default="auto",
    help="Of p-values and limits: auto, asymptotic, or toys for pseudo-experiments.",
)
seed_option = option("--seed", type=click.IntRange(0), default=0, help="The seed of all toys.")
workers_option = option("--workers", type=int, help="The number of threads.  [default: all cores]")
label_options = together(
    option("--experiment", help="A label above the plot, such as 'CMS Preliminary'."),
    option("--caption", help="Text above the plot on the right, such as '138/fb (13 TeV)'."),
)
long_run_options = together(
    seed_option,
    workers_option,
    option("--scheduler", metavar="ADDRESS", help="Run the toys on this Dask scheduler."),
    option("--checkpoint", type=FILE, help="Keep finished toys in this file, and resume from it."),
)


style_option = option("--style", help="The plot's mplhep style, such as ATLAS, CMS or LHCb2.")


def output_options(stem: str, formats: str = ".csv") -> Decorator:
    """The options for the results and the plot, whose default names begin with this stem."""
    results: dict[str, Any] = {"default": [f"{stem}.csv"], "help": f"The results: {formats}."}
    return together(
        option("-o", "--output", type=FILE, multiple=True, **results),
        option("--plot", type=FILE, default=f"{stem}.pdf", help="The plot: .pdf, .png or .svg."),
        option("--no-plot", is_flag=True, help="Draw nothing."),
        style_option,
    )
