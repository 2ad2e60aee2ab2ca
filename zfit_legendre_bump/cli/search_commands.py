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
@option(
    "--theory",
    metavar="FILE",
    help="A table of a prediction against mass, in the unit of the limits, to draw and to exclude. "
    "Columns called low and high give its band.",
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
    from .scanning import run_scan

    search = _search(given)
    run_scan(search.given, search.build, search.parts)


@click.command()
@click.argument("file", type=options.FILE)
@click.pass_context
def run(context: click.Context, file: Path) -> None:
    """Run the scan that a TOML file describes.

    Its keys are `source` and the options of scan, with _ for -. It may have tables [[category]], and
    a `grid` with tables [[point]]. Inputs are found beside the file, and results are written in the
    current folder. The other commands take such a file in place of a spectrum.
    """
    from .scanning import run_scan
    from .toml_file import read_search

    search = read_search(context, scan, scan, file)
    run_scan(search.given, search.build, search.parts)


def _search(given: dict[str, Any]) -> Any:
    """That of the command's options, or of the TOML file that stands in the place of its spectrum.

    An option on the command line then takes the place of the file's, unless it describes the search.
    """
    from .layout import GridSearch, MassSearch
    from .toml_file import read_search

    file, *others = map(Path, given["source"])
    if others or file.suffix.lower() != ".toml":
        return MassSearch(given, [])
    context = click.get_current_context()
    search = read_search(context, context.command, scan, file)
    if isinstance(search, GridSearch) and context.command is not scan:
        raise InputError(
            f"{context.command.name} is for a search in the mass alone, and not a grid."
        )
    for name, value in given.items():
        is_typed = context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE
        if not is_typed or name == "source":
            continue
        is_own = name in ("null", "simulation", "truth") and search.parts[0] is not search.given
        if name in options.HUNT_KEYS or is_own:
            raise InputError(f"--{name.replace('_', '-')} describes the search. Put it in {file}.")
        for settings in (search.given, *search.parts):
            settings[name] = value
    return search


def _hunt(search: Any, *checks: Any) -> Any:
    """Once it is sure that the outputs can be written. checks are as `check_outputs` takes them."""
    from .steps import check_outputs

    for part in search.parts:
        check_outputs(part, *checks)
    return search.build()[0]


@click.command()
@options.hunt_options
@option("--mass", type=float, help="The test mass.  [required]")
@option("--measure-mass", is_flag=True, help="Also let the peak float, and print its position.")
@options.calculation_option
@options.seed_option
@options.output_options("fit")
@options.label_options
@option("--pyhf", type=options.FILE, help="Write the likelihood to this .json file, for pyhf.")
@option(
    "--combine", type=options.FILE, help="Write it to this .txt file, as a datacard for Combine."
)
@option(
    "--modes",
    type=click.Choice(["selected", "wide"]),
    default="selected",
    help="The submodel that those files hold.",
)
@option("--unit", default=1.0, help="The yield at which their parameter of interest is 1.")
@option("--name", help="A word that begins the names of their channels and background parameters.")
def fit(**given: Any) -> None:
    """Test one mass, and export its likelihood."""
    from .fitting import check_fit, run_fit

    search = _search(given)
    checks = check_fit(search.given, search.parts)
    run_fit(_hunt(search, *checks), search.given)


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
    from .fitting import run_background

    search = _search(given)
    run_background(_hunt(search), search)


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

    search = _search(given)
    given = search.given
    adapts = any(part["adapt"] for part in search.parts)
    if given["save_plan"] and not (adapts and given["save_plan"].suffix.lower() == ".json"):
        raise InputError("--save-plan needs --adapt, and a name that ends in .json.")
    plans = [(given["save_plan"], "--save-plan")] if given["save_plan"] else []
    hunt = _hunt(search, steps.check_table_path, plans)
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
    from .settings import parse_numbers

    search = _search(given)
    given = search.given
    if given["coverage"] is not None:
        checked_number("coverage", given["coverage"], above=0.0, below=1.0)
    hunt = _hunt(search)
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
@options.hunt_options
@options.range_option
@option(
    "--masses", type=click.IntRange(1), default=20, help="How many masses to review, in the range."
)
@option(
    "--simulation",
    metavar="FILE[:OBJECT]",
    help="A background-only histogram in the bins of the data, for the spurious signal.",
)
@option(
    "--truth",
    metavar="NAME=FILE[:OBJECT]",
    multiple=True,
    help="A further smooth background for the bias study; may be repeated.",
)
@option("--toys", default=400, help="Toys of each truth.")
@option("--criterion", default=0.5, help="The largest spurious signal or bias, in expected errors.")
@option(
    "--worst-coverage",
    default=0.7,
    help="The least coverage of the 95% interval in the worst case.",
)
@option("--least-pvalue", default=0.001, help="The least p-value of the goodness of fit.")
@option(
    "--energy",
    type=float,
    help="That of the collisions, for the dijet function.  [default: twice the highest mass]",
)
@options.long_run_options
@option(
    "-o",
    "--output",
    type=options.FILE,
    multiple=True,
    default=["review.html"],
    help="The page, which ends in .html. Its tables go beside it.",
)
@options.style_option
@click.pass_context
def review(context: click.Context, /, **given: Any) -> None:
    """Run the studies of a review committee, blind. The exit status is 3 if one fails."""
    from ..results.review import check_review_path, table_paths
    from .reviewing import run_review

    search = _search(given)
    tables = [
        (path, "-o") for page in search.given["output"] for path in table_paths(page).values()
    ]
    if not run_review(_hunt(search, check_review_path, tables), search):
        context.exit(3)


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
