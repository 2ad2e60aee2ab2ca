"""The commands that search a spectrum."""

from pathlib import Path
from typing import Any

import click

from ..errors import InputError
from . import options
from .options import VALIDATED_MASSES, option


@click.command()
@options.hunt_options
@options.range_option
@option("--cl", default=0.95, help="The confidence level of the limits.")
@option("--cls/--clsb", default=True, help="CLs limits, or CLs+b ones.")
@options.calculation_option
@option("--expected", is_flag=True, help="Add the expected limits and their bands, from toys.")
@option("--toys", default=1000, help="Toys at each mass, for --expected and --validate.")
@option(
    "--global-toys",
    type=click.IntRange(50, 10**8),
    help="Find the global p-value from this many toys.",
)
@option(
    "--null",
    metavar="FILE[:OBJECT]",
    help="The background from which toys are drawn.  [default: the data, smoothed]",
)
@option("--validate", is_flag=True, help=f"Also validate at {VALIDATED_MASSES} of the masses.")
@option("--normalisation", help="Events per unit of --quantity: a number, or a table against mass.")
@option(
    "--quantity", help="The name and unit of the quantity to set limits on, such as 'σ B [fb]'."
)
@option(
    "--power",
    type=click.IntRange(1),
    default=1,
    help="The yield goes as the quantity to this power.",
)
@option(
    "--radiative-fraction",
    help="Give limits on a dark photon's ε²: a fraction, or a table against mass.",
)
@option(
    "--branching", help="That dark photon's branching fraction: a number, or a table.  [default: 1]"
)
@options.long_run_options
@options.output_options(
    "scan", ".csv, .json, .root, .html, .zip for HEPData or .lmt for DarkCast; may be repeated"
)
@option(
    "--profiles", is_flag=True, help="Add the likelihood profile at each mass to the HEPData file."
)
@options.label_options
@option("--hide-flags", is_flag=True, help="Do not mark the flagged masses in the plot.")
@option("--only", type=click.Choice(["limit", "pvalue"]), help="Draw just this panel.")
def scan(**given: Any) -> None:
    """Test every mass of a spectrum."""
    from .layout import MassSearch
    from .scanning import run_scan

    run_scan(given, MassSearch(given, []).build)


@click.command()
@options.hunt_options
@option("--mass", type=float, required=True, help="The test mass.")
@option("--measure-mass", is_flag=True, help="Also let the peak float, and print its position.")
@options.calculation_option
@options.seed_option
@options.output_options("fit")
@option("--experiment", help="A label above the plot, such as 'CMS Preliminary'.")
def fit(**given: Any) -> None:
    """Test one mass."""
    from . import steps
    from .building import build_hunt

    steps.check_outputs(given)
    hunt = build_hunt(given)
    steps.deliver_as_asked(
        hunt.fit(given["mass"], calculation=given["calculation"], rng=given["seed"]), given
    )
    if given["measure_mass"]:
        click.echo(repr(hunt.measure_mass(given["mass"])))


@click.command()
@options.hunt_options
@option(
    "--signal",
    type=(float, float),
    metavar="MASS EVENTS",
    multiple=True,
    help="Draw such a signal on the curve; may be repeated.",
)
@options.output_options("background")
@options.label_options
def background(**given: Any) -> None:
    """Fit and draw one smooth background through the whole spectrum."""
    from . import steps
    from .building import build_hunt

    steps.check_outputs(given)
    curve = build_hunt(given).fit_background()
    curve._record(
        dict(given["signal"])
    )  # a signal that cannot be drawn is refused before any file is written
    steps.deliver_as_asked(curve, given | {"signals": dict(given["signal"])})


@click.command()
@options.hunt_options
@options.range_option
@option("--free-position", is_flag=True, help="Let the peak lie anywhere in each window.")
@option("--save-plan", type=options.FILE, help="Freeze the choices of --adapt in this JSON file.")
@options.workers_option
@options.output_options("check")
def check(**given: Any) -> None:
    """Test the background model, without revealing any yield."""
    from . import steps
    from .building import build_hunt

    steps.check_outputs(given)
    if given["save_plan"] and not (given["adapt"] and given["save_plan"].suffix.lower() == ".json"):
        raise InputError("--save-plan needs --adapt, and a name that ends in .json.")
    hunt = build_hunt(given)
    masses = steps.chosen_masses(hunt, given)
    run = {"workers": given["workers"], "progress": True}
    steps.deliver_as_asked(hunt.check(masses, free_position=given["free_position"], **run), given)
    if given["save_plan"]:
        steps.deliver(hunt.plan(masses, workers=given["workers"]), [given["save_plan"]], None)


@click.command()
@options.hunt_options
@options.range_option
@option("--every", type=click.IntRange(1), default=1, help="Use only every Nth mass.")
@option(
    "--penalties",
    default="0,0.5,1,2",
    help="The penalties to compare with --penalty, separated by commas.",
)
@option(
    "--coverage", type=float, help="Name the largest penalty whose worst coverage is at least this."
)
@option("--repeat-choice", is_flag=True, help="Let every toy make the choices of --adapt anew.")
@option("--cl", default=0.95, help="The confidence level of the intervals.")
@option("--toys", default=1000, help="Toys for each mass, penalty, background and signal.")
@options.long_run_options
@options.output_options("validation")
def validate(**given: Any) -> None:
    """Measure bias, coverage and false alarms, also in the worst case."""
    from ..errors import checked_number
    from ..studies import validating as validation
    from . import steps
    from .building import build_hunt
    from .settings import parse_numbers

    steps.check_outputs(given)
    if given["coverage"] is not None:
        checked_number("coverage", given["coverage"], above=0.0, below=1.0)
    hunt = build_hunt(given)
    penalties = parse_numbers("The penalties", given["penalties"])
    masses = steps.chosen_masses(hunt, given)[:: given["every"]]
    with steps.running(given) as run:
        asked = {name: given[name] for name in ("cl", "toys", "repeat_choice")}
        result = validation.validate(hunt, masses, penalties=penalties, **asked, **run)
    steps.deliver_as_asked(result, given)
    if given["coverage"] is not None:
        penalty = result.largest_penalty(given["coverage"])
        click.echo(
            f"The largest penalty that keeps a coverage of {given['coverage']:g} is {penalty:g}."
        )


@click.command()
@option(
    "-o", "--output", type=options.FILE, default="legendre-bump-demo", help="The folder to fill."
)
@options.seed_option
def demo(output: Path, seed: int) -> None:
    """Simulate a spectrum with a hidden signal, and find it."""
    from ..io.files import make_folder
    from ..io.reading import read
    from ..io.root.histograms import write_histogram
    from ..model.background import LegendreBackground
    from ..search.hunts import BumpHunt
    from ..studies import demo
    from .steps import deliver

    make_folder(output)
    write_histogram(output / "demo.root", "mass", demo.simulate(seed))
    click.echo(f"Simulated {output / 'demo.root'}, with a resolution of 1%")
    background = LegendreBackground(adapt=True)
    hunt = BumpHunt(read(output / "demo.root"), demo.SIGNAL, background=background)
    result = hunt.scan(expected=True, toys=500, rng=seed, progress=True)
    result = result.including(
        look_elsewhere=result.global_pvalue(toys=1000, rng=seed, progress=True)
    )
    deliver(result, [output / "scan.csv"], output / "scan.png")
    click.echo(f"The hidden signal was {demo.SIGNAL_EVENTS:,} events at mass {demo.MASS:g}.")
