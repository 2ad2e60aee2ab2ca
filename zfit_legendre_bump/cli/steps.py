"""What the commands have in common: choosing masses, checking outputs, and delivering results."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import click

from ..errors import FitError, InputError
from ..io.export.writers import check_table_path
from ..io.files import check_writable
from ..search.hunts import BumpHunt
from .settings import LongRunSettings, PlotSettings, RangeSettings, ScanSettings, Settings


def chosen_masses(hunt: Any, settings: RangeSettings) -> Any:
    """The test masses of --range. If there is none, what the default leaves out is printed."""
    masses = hunt.masses(*settings.range or ())
    if not settings.range and isinstance(hunt, BumpHunt):
        low, high = hunt.spectrum.edges[[0, -1]]
        click.echo(
            f"The default range leaves out masses from {low:.5g} to {masses[0]:.5g} and from "
            f"{masses[-1]:.5g} to {high:.5g}, near or beyond the ends of the data. --range can include them."
        )
    return masses


def check_outputs(
    settings: Settings,
    inputs: Sequence[Path],
    check_path: Callable[[Path], None] = check_table_path,
    further: Sequence[tuple[Path, str]] = (),
) -> None:
    """Refuse an output that cannot be written, before a long run is lost to a mistyped name.

    No output may be one of the inputs. further has any other files that will be written, each
    with the option that names it.
    """
    taken = {path.resolve() for path in inputs}
    outputs = [(path, "-o", check_path) for path in settings.output]
    outputs += [(path, option, check_writable) for path, option in further]
    for path, option, check in outputs:
        check(path)
        if path.resolve() in taken:
            raise InputError(
                f"The results would overwrite the input {path}. Choose another with {option}."
            )
    if isinstance(settings, PlotSettings) and not settings.no_plot:
        from ..plotting.canvas import check_plot_path

        check_plot_path(settings.plot)
    if settings.style:
        from ..plotting.canvas import style_named

        style_named(settings.style)


@contextmanager
def running(settings: LongRunSettings) -> Iterator[dict[str, Any]]:
    """The library's options for a long run, with a Dask client for as long as it lasts."""
    options = {
        "workers": settings.workers,
        "checkpoint": settings.checkpoint,
        "rng": settings.seed,
        "progress": True,
    }
    if settings.scheduler is None:
        yield options
        return
    try:
        from distributed import Client

        client = Client(settings.scheduler, timeout=10)
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask: install the package with its [dask] extra."
        ) from error
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {settings.scheduler}: {error}.") from error
    with client:
        yield options | {"client": client}


def deliver(
    result: Any, outputs: Sequence[Path], plot: Path | None, profiles: bool = False, **looks: Any
) -> None:
    """Print a result's summary, and write its files and its plot."""
    click.echo(repr(result))
    errors = []
    for path in [*outputs, *([plot] if plot else [])]:
        try:
            if path is plot:
                _draw(result, path, **looks)
            elif profiles and path.suffix.lower() == ".zip":
                result.save(path, profiles=True)
            else:
                result.save(path)
            click.echo(f"Wrote {path}")
        except (InputError, FitError) as error:  # the other files are still written
            errors.append(error)
    for failure in errors[1:]:
        click.echo(f"Error: {failure}", err=True)
    if errors:
        raise errors[0]


def in_style(style: str | None) -> AbstractContextManager[Any]:
    """A context in which plots have this mplhep style."""
    from matplotlib import rc_context

    from ..plotting.canvas import style_named

    return rc_context(style_named(style) if style else {})


def _draw(result: Any, path: Path, style: str | None = None, **looks: Any) -> None:
    """Save the result's plot. looks are the arguments of its `plot`."""
    from matplotlib.figure import Figure

    from ..plotting.canvas import save_figure

    with in_style(style):
        save_figure(result.plot(figure=Figure(), **looks), path)


def deliver_as_asked(result: Any, settings: PlotSettings) -> None:
    """Print a result's summary, and write the files and the plot that the settings name."""
    plot = None if settings.no_plot else settings.plot
    profiles = isinstance(settings, ScanSettings) and settings.profiles
    deliver(
        result, settings.output, plot, profiles, style=settings.style, **settings.plot_options()
    )
