"""The command that repeats the paper's studies."""

from pathlib import Path
from typing import Any

import click

from . import options
from .options import option

PARTS = ("projections", "exponential", "peaking", "apex", "higgs", "cv", "regularised")


@click.command()
@option("-o", "--output", type=options.FILE, default="reproduction", help="The folder to fill.")
@option(
    "--toys",
    type=click.IntRange(2, 10**8),
    default=1000,
    help="Pseudo-experiments (toys) in each ensemble.",
)
@option(
    "--only", type=click.Choice(PARTS), multiple=True, help="Run just this part; may be repeated."
)
@options.seed_option
@options.workers_option
def reproduce(output: Path, only: tuple[str, ...], **settings: Any) -> None:
    """Make every figure and table of the paper again."""
    from ..execution.runner import Runner
    from ..studies.paper.output import write_reproduction
    from ..studies.paper.studies import Reproduction

    run = Reproduction(
        settings["toys"], settings["seed"], Runner(workers=settings["workers"], progress=True)
    )
    for path in write_reproduction(output, run, only or PARTS):
        click.echo(f"Wrote {path}")
