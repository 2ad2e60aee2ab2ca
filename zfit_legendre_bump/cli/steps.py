"""What the commands have in common: making the search from the options, and delivering results."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import click

from ..errors import FitError, InputError
from ..io.export.writers import check_table_path
from ..io.files import check_writable
from ..io.reading import expanded
from ..search.hunts import BumpHunt
from .building import Settings
from .options import PAIR_WORD, TABLES_OR_NUMBERS
from .settings import parse_templates


def chosen_masses(hunt: Any, given: Settings) -> Any:
    masses = hunt.masses(*given["range"] or ())
    if not given["range"] and isinstance(hunt, BumpHunt):
        low, high = hunt.spectrum.edges[[0, -1]]
        click.echo(
            f"The default range leaves out masses from {low:.5g} to {masses[0]:.5g} and from "
            f"{masses[-1]:.5g} to {high:.5g}, near or beyond the ends of the data. --range can include them."
        )
    return masses


def _input_paths(given: Settings) -> list[Path]:
    """Every path that the options may name as an input. Some of these texts are only numbers."""
    texts = [given.get(name) for name in (*TABLES_OR_NUMBERS, "plan", "checkpoint", "theory")]
    for nuisance in given["nuisance"]:
        texts += [part.partition("=")[2] for part in nuisance.split(",")]
    sides = [side for text in texts if text for side in str(text).split(PAIR_WORD)]
    templates = [file for side in sides for _, file in parse_templates(side)]
    others = [given.get("null"), *(source for _, source in given["template"])]
    others += [
        given.get("simulation"),
        *(text.partition("=")[2] for text in given.get("truth", ())),
    ]
    spectra = expanded([*given["source"], *filter(None, others)])
    named = [str(text) for text in (*texts, *sides, *templates) if text]
    tables = [Path(file) for text in named for file in (text, text.rpartition(":")[0] or text)]
    return [path for path, _, _ in spectra] + tables


def check_outputs(
    given: Settings,
    check_path: Callable[[Path], None] = check_table_path,
    further: Sequence[tuple[Path, str]] = (),
) -> None:
    """Refuse an output that cannot be written, before a long run is lost to a mistyped name.

    further has any other files that will be written, each with the option that names it.
    """
    inputs = _input_paths(given)
    outputs = [(path, "-o", check_path) for path in given["output"]]
    outputs += [(path, option, check_writable) for path, option in further]
    for path, option, check in outputs:
        check(path)
        if path.resolve() in [given_path.resolve() for given_path in inputs]:
            raise InputError(
                f"The results would overwrite the input {path}. Choose another with {option}."
            )
    if not given.get("no_plot", True):
        from ..plotting.canvas import check_plot_path

        check_plot_path(given["plot"])
    if given["style"]:
        from ..plotting.canvas import style_named

        style_named(given["style"])


@contextmanager
def running(given: Settings) -> Iterator[Settings]:
    """The library's options for a long run, with a Dask client for as long as it lasts."""
    options = {name: given[name] for name in ("workers", "checkpoint")}
    options |= {"rng": given["seed"], "progress": True}
    if given["scheduler"] is None:
        yield options
        return
    try:
        from distributed import Client

        client = Client(given["scheduler"], timeout=10)
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask: install the package with its [dask] extra."
        ) from error
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {given['scheduler']}: {error}.") from error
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
    from matplotlib import rc_context

    from ..plotting.canvas import style_named

    return rc_context(style_named(style) if style else {})


def _draw(result: Any, path: Path, style: str | None = None, **looks: Any) -> None:
    from matplotlib.figure import Figure

    from ..plotting.canvas import save_figure

    with in_style(style):
        save_figure(result.plot(figure=Figure(), **looks), path)


def deliver_as_asked(result: Any, given: Settings) -> None:
    names = "style", "experiment", "caption", "only", "profiles", "signals"
    looks = {name: given[name] for name in names if given.get(name)}
    if given.get("hide_flags"):
        looks["flags"] = False
    deliver(result, given["output"], None if given["no_plot"] else given["plot"], **looks)
