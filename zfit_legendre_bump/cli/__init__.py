"""The legendre-bump command: arguments in, one library call, text out.

Each command imports the library when it runs, so that --help is immediate.
"""

import sys
import warnings
from typing import Any

import click

from .. import __version__
from ..errors import FitError, InputError
from .compiling import compile_engine
from .reproduce import reproduce
from .search_commands import background, check, demo, fit, review, run, scan, validate


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    """Print it without the file and the line of code, which mean nothing to a user of the command."""
    click.echo(f"Warning: {message}", err=True)


class _Group(click.Group):
    """Ends in one message, and not a traceback: with status 2 for bad input, 1 for a failed fit."""

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):  # a batch job's ASCII locale cannot print σ
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="replace")
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except (InputError, FitError) as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)


@click.group(
    cls=_Group,
    commands=[background, check, compile_engine, demo, fit, reproduce, review, run, scan, validate],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__)
def main() -> None:
    """Search a mass spectrum for a narrow resonance on an unknown background."""
