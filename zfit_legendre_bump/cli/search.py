"""The commands that search a spectrum."""

from pathlib import Path
from typing import Any

import click

from . import options
from .options import option


@click.command()
@options.hunt_options
@options.range_option
@option("--cl", default=0.95, help="The confidence level of the limits.")
@options.workers_option
@options.output_options("scan")
def scan(**settings: Any) -> None:
    """Test every mass of a spectrum."""
    options.check_outputs(settings)
    hunt = options.build_hunt(settings)
    masses = options.chosen_masses(hunt, settings)
    result = hunt.scan(masses, cl=settings["cl"], workers=settings["workers"], progress=True)
    options.deliver_as_asked(result, settings)


@click.command()
@options.hunt_options
@option("--mass", type=float, required=True, help="The test mass.")
@options.output_options("fit")
def fit(**settings: Any) -> None:
    """Test one mass."""
    options.check_outputs(settings)
    options.deliver_as_asked(options.build_hunt(settings).fit(settings["mass"]), settings)


@click.command()
@option(
    "-o", "--output", type=options.FILE, default="legendre-bump-demo", help="The folder to fill."
)
@option("--seed", type=click.IntRange(0), default=1, help="The seed of the simulation.")
def demo(output: Path, seed: int) -> None:
    """Simulate a spectrum with a hidden signal, and find it."""
    from ..hunt import BumpHunt
    from ..io.files import make_folder
    from ..io.reading import read
    from ..io.root import write_histogram
    from ..studies import demo

    make_folder(output)
    write_histogram(output / "demo.root", "mass", demo.simulate(seed))
    click.echo(f"Simulated: {output / 'demo.root'}, with a resolution of 1%")
    result = BumpHunt(read(output / "demo.root"), demo.SIGNAL).scan(progress=True)
    options.deliver(result, output / "scan.csv", output / "scan.png")
    click.echo(f"The hidden signal was {demo.SIGNAL_EVENTS:,} events at mass {demo.MASS:g}.")
