"""The commands that search a spectrum."""

from pathlib import Path
from typing import Any

import click

from ..errors import InputError
from ..results.scan import check_scan_path
from . import options
from .options import option

VALIDATED_MASSES = 12


@click.command()
@options.hunt_options
@options.range_option
@option("--cl", default=0.95, help="The confidence level of the limits.")
@option("--cls/--clsb", default=True, help="The kind of limit.")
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
    help="The truth of those toys.  [default: the data, smoothed]",
)
@option("--validate", is_flag=True, help=f"Also validate at {VALIDATED_MASSES} of the masses.")
@option("--normalisation", help="Events per unit of --quantity: a number, or a table against mass.")
@option("--quantity", help="Its name and unit, such as 'σ B [fb]'.")
@option(
    "--power",
    type=click.IntRange(1),
    default=1,
    help="The yield goes as the quantity to this power.",
)
@options.long_run_options
@options.output_options("scan", ".csv, .json, .root, .html or .zip for HEPData; may be repeated")
def scan(**given: Any) -> None:
    """Test every mass of a spectrum."""
    pass
    from ..io.reading import read
    from ..studies.validation import spread_over, validate
    from . import steps
    from .settings import parse_curve

    steps.check_outputs(given, check_scan_path)
    if not given["normalisation"] and (given["quantity"] or given["power"] != 1):
        raise InputError("--quantity and --power need --normalisation.")
    if given["null"] and not (given["expected"] or given["global_toys"]):
        click.echo("--null is used by --expected and --global-toys alone.", err=True)
    hunt, null = steps.build_hunt(given), given["null"] and read(given["null"], asimov=True)
    masses = steps.chosen_masses(hunt, given)
    scale = given["normalisation"] and parse_curve("normalisation", given["normalisation"])
    if callable(scale):  # a table that is too short fails now, not after the toys
        scale(masses[0])
        scale(masses[-1])
    with steps.running(given) as run:
        asked = {name: given[name] for name in ("cl", "cls", "calculation", "expected", "toys")}
        result = hunt.scan(masses, null=null, **asked, **run)
        try:
            if scale:
                quantity = given["quantity"] or "normalised yield"
                result = result.normalised(scale, quantity=quantity, power=given["power"])
            if given["global_toys"]:
                found = result.global_pvalue(toys=given["global_toys"], null=null, **run)
                result = result.including(look_elsewhere=found)
            if given["validate"]:
                some = spread_over(result, VALIDATED_MASSES)
                result = result.including(
                    validation=validate(hunt, some, toys=given["toys"], **run)
                )
                click.echo(repr(result.validation))
        finally:  # the scan is written even if a later step fails
            steps.deliver_as_asked(result, given)


@click.command()
@options.hunt_options
@option("--mass", type=float, required=True, help="The test mass.")
@option("--measure-mass", is_flag=True, help="Also let the peak float, and measure its position.")
@options.calculation_option
@options.seed_option
@options.output_options("fit")
def fit(**given: Any) -> None:
    """Test one mass."""
    from . import steps

    steps.check_outputs(given)
    hunt = steps.build_hunt(given)
    steps.deliver_as_asked(
        hunt.fit(given["mass"], calculation=given["calculation"], rng=given["seed"]), given
    )
    if given["measure_mass"]:
        click.echo(repr(hunt.measure_mass(given["mass"])))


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

    steps.check_outputs(given)
    if given["save_plan"] and not (given["adapt"] and given["save_plan"].suffix.lower() == ".json"):
        raise InputError("--save-plan needs --adapt, and a name that ends in .json.")
    hunt = steps.build_hunt(given)
    masses, run = steps.chosen_masses(hunt, given), {"workers": given["workers"], "progress": True}
    steps.deliver_as_asked(hunt.check(masses, free_position=given["free_position"], **run), given)
    if given["save_plan"]:
        steps.deliver(hunt.plan(masses, workers=given["workers"]), [given["save_plan"]], None)


@click.command()
@options.hunt_options
@options.range_option
@option("--every", type=click.IntRange(1), default=1, help="Take only every so many of the masses.")
@option("--penalties", default="0,0.5,1,2", help="Those to compare, besides --penalty.")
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
    from ..studies import validation
    from . import steps
    from .settings import parse_numbers

    steps.check_outputs(given)
    if given["coverage"] is not None:
        checked_number("coverage", given["coverage"], above=0.0, below=1.0)
    hunt, penalties = steps.build_hunt(given), parse_numbers("The penalties", given["penalties"])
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
    from ..io.root import write_histogram
    from ..search.hunts import BumpHunt
    from ..studies import demo
    from .steps import deliver

    make_folder(output)
    write_histogram(output / "demo.root", "mass", demo.simulate(seed))
    click.echo(f"Simulated {output / 'demo.root'}, with a resolution of 1%")
    result = BumpHunt(read(output / "demo.root"), demo.SIGNAL).scan(
        expected=True, toys=300, progress=True
    )
    result = result.including(
        look_elsewhere=result.global_pvalue(toys=1000, rng=seed, progress=True)
    )
    deliver(result, [output / "scan.csv"], output / "scan.png")
    click.echo(f"The hidden signal was {demo.SIGNAL_EVENTS:,} events at mass {demo.MASS:g}.")
