"""The commands that search a spectrum.

Each takes its options from the context of click, as one typed record of settings.py.
"""

from pathlib import Path
from typing import Any

import click

from . import options, settings
from .options import VALIDATED_MASSES, option


@click.command()
@options.hunt_options
@options.range_option
@option("--cl", default=0.95, help="The confidence level of the limits.")
@option("--cls/--clsb", default=True, help="CLs limits, or CLs+b ones.")
@options.calculation_option
@option(
    "--expected",
    is_flag=True,
    help="Add the expected limits and their bands, from pseudo-experiments (toys).",
)
@option("--toys", default=1000, help="Toys at each mass, for --expected and --validate.")
@option(
    "--global-toys",
    type=click.IntRange(50, 10**8),
    help="Find the global p-value, which includes the look-elsewhere effect, from this many toys.",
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
    "--profiles", is_flag=True, help="Add the profile likelihood at each mass to the HEPData file."
)
@options.label_options
@option("--hide-flags", is_flag=True, help="Do not mark the flagged masses in the plot.")
@option("--only", type=click.Choice(["limit", "pvalue"]), help="Draw just this panel.")
def scan(**_: Any) -> None:
    """Test every mass of a spectrum."""
    from .asking import asked_scan
    from .scanning import run_scan

    run_scan(asked_scan())


@click.command()
@click.argument("file", type=options.FILE)
def run(file: Path) -> None:
    """Run the scan that a TOML file describes.

    Its keys are `source` and the options of scan, with _ for -. It may have tables [[category]], and
    a `grid` with tables [[point]]. Inputs are found beside the file, and results are written in the
    current folder. The other commands take such a file in place of a spectrum. So does scan, where
    options such as --plot then replace the file's keys.
    """
    from .scanning import run_scan
    from .toml_file import read_scan

    run_scan(read_scan(scan, file))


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
def fit(**_: Any) -> None:
    """Test one mass, and export its likelihood."""
    from .asking import asked_search
    from .fitting import run_fit

    run_fit(asked_search(settings.FitSettings))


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
def background(**_: Any) -> None:
    """Fit and draw one smooth background through the whole spectrum. This is not blind."""
    from .asking import asked_search
    from .fitting import run_background

    run_background(asked_search(settings.BackgroundSettings))


@click.command()
@options.hunt_options
@options.range_option
@option("--free-position", is_flag=True, help="Let the peak lie anywhere in each window.")
@option("--save-plan", type=options.FILE, help="Freeze the choices of --adapt in this JSON file.")
@options.workers_option
@options.output_options("check")
def check(**_: Any) -> None:
    """Test the background model, without revealing any yield."""
    from .asking import asked_search
    from .checking import run_check

    run_check(asked_search(settings.CheckSettings))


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
@option(
    "--repeat-choice",
    is_flag=True,
    help="Let every pseudo-experiment make the choices of --adapt anew.",
)
@option("--cl", default=0.95, help="The confidence level of the intervals.")
@option(
    "--toys",
    default=1000,
    help="Pseudo-experiments (toys) for each mass, penalty, background and signal.",
)
@options.long_run_options
@options.output_options("validation")
def validate(**_: Any) -> None:
    """Measure bias, coverage and false alarms, also in the worst case."""
    from .asking import asked_search
    from .checking import run_validation

    run_validation(asked_search(settings.ValidateSettings))


@click.command()
@options.hunt_options
@options.range_option
@option(
    "--masses", type=click.IntRange(1), default=20, help="How many masses to review, in the range."
)
@option(
    "--simulation",
    metavar="FILE[:OBJECT]",
    help="Background-only events, or a histogram in the bins of the data, for the spurious signal.",
)
@option("--simulation-cut", metavar="EXPRESSION", help="A selection of the simulated events.")
@option("--simulation-weights", metavar="EXPRESSION", help="The weight of each simulated event.")
@option(
    "--truth",
    metavar="NAME=FILE[:OBJECT]",
    multiple=True,
    help="A further smooth background for the bias study; may be repeated.",
)
@option("--toys", default=400, help="Pseudo-experiments (toys) of each truth.")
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
def review(context: click.Context, /, **_: Any) -> None:
    """Run the studies of a review committee, blind. The exit status is 3 if one fails."""
    from .asking import asked_search
    from .reviewing import run_review

    if not run_review(asked_search(settings.ReviewSettings)):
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
