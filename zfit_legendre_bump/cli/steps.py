"""What the commands have in common: making the search from the options, and delivering results."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..errors import FitError, InputError
from ..io.exports import check_table_path
from ..io.files import check_writable
from ..io.reading import expanded, read
from ..model.background import LegendreBackground
from ..model.components import Component
from ..model.systematics import Systematics
from ..search.hunts import BumpHunt
from ..spectrum import Floats
from . import settings as parse

Settings = dict[str, Any]


def build_hunt(given: Settings) -> BumpHunt:
    if (given["sigma"] is None) == (given["sigma_poly"] is None):
        raise InputError("Give the resolution, with either --sigma or --sigma-poly.")
    sigma = parse.parse_resolution(given["sigma"], given["sigma_poly"])
    signal = parse.parse_signal(given["shape"], sigma, given["support"])
    peaks = [
        parse.parse_resonance(text, given["shape"], sigma, given["support"])
        for text in given["resonance"]
    ]
    background = LegendreBackground(
        **{name: given[name] for name in ("lmax", "odd_lmax", "link", "coordinate")},
        components=[Component(shape, mass=mass, name=f"peak at {mass:g}") for mass, shape in peaks],
        adapt=given["plan"] or given["adapt"],
    )
    systematics = Systematics(
        **{name: given[f"{name}_error"] for name in ("efficiency", "resolution", "mass_scale")},
        spurious=parse.parse_curve("spurious", given["spurious"]) if given["spurious"] else 0.0,
    )

    columns = parse.parse_columns(given["columns"])
    spectrum = read(
        given["source"], sigma=sigma, cut=given["cut"], limits=given["bin_range"], columns=columns
    )
    widths = dict.fromkeys(f"{extreme(np.diff(spectrum.edges)):.4g}" for extreme in (min, max))
    click.echo(f"Read {spectrum._extent()}, {' to '.join(widths)} wide")
    for note in spectrum.notes:
        click.echo(f"  {note}")
    if spectrum.variances is not None:
        click.echo("The histogram is weighted: the likelihood is a scaled Poisson.")
    if given["merge"] is not None:
        spectrum = spectrum.merged(given["merge"])
        click.echo(parse.cost_of_bins(spectrum, signal.sigma_at))
    options = {name: given[name] for name in ("method", "window", "pvalue_from")}
    options |= {"penalty": parse.parse_penalty(given["penalty"]), "vetoes": given["veto"]}
    return BumpHunt(spectrum, signal, background=background, systematics=systematics, **options)


def chosen_masses(hunt: BumpHunt, given: Settings) -> Floats:
    masses = hunt.masses(*given["range"] or ())
    if not given["range"]:
        low, high = hunt.spectrum.edges[[0, -1]]
        click.echo(
            f"The default range leaves out masses from {low:.5g} to {masses[0]:.5g} and from "
            f"{masses[-1]:.5g} to {high:.5g}, near or beyond the ends of the data. --range can include them."
        )
    return masses


def check_outputs(given: Settings, check_path: Callable[[Path], None] = check_table_path) -> None:
    """Before the work, so that a long run is not lost to a mistyped name."""
    texts = (
        given.get(name) for name in ("sigma", "spurious", "normalisation", "plan", "checkpoint")
    )
    spectra = expanded(given["source"]) + (expanded(given["null"]) if given.get("null") else [])
    inputs = [path for path, _, _ in spectra] + [Path(text) for text in texts if text]
    outputs = [(path, "-o", check_path) for path in given["output"]]
    if given.get("save_plan"):
        outputs.append((given["save_plan"], "--save-plan", check_writable))
    for path, option, check in outputs:
        check(path)
        if path.resolve() in [own.resolve() for own in inputs]:
            raise InputError(
                f"The results would overwrite the input {path}. Choose another with {option}."
            )
    if not given["no_plot"]:
        from ..plotting.canvas import check_plot_path

        check_plot_path(given["plot"])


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


def deliver(result: Any, outputs: Sequence[Path], plot: Path | None) -> None:
    """Print a result's summary, and write its files and its plot."""
    click.echo(repr(result))
    errors = []
    for path in [*outputs, *([plot] if plot else [])]:
        try:
            _draw(result, path) if path is plot else result.save(path)
            click.echo(f"Wrote {path}")
        except (InputError, FitError) as error:  # the other files are still written
            errors.append(error)
    for failure in errors[1:]:
        click.echo(f"Error: {failure}", err=True)
    if errors:
        raise errors[0]


def _draw(result: Any, path: Path) -> None:
    from matplotlib.figure import Figure

    from ..plotting.canvas import save_figure

    save_figure(result.plot(figure=Figure()), path)


def deliver_as_asked(result: Any, given: Settings) -> None:
    deliver(result, given["output"], None if given["no_plot"] else given["plot"])
