"""The paper's figures and tables as files, numbered as they are there."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ...execution.streams import stream
from ...io.files import make_folder
from ...plotting.canvas import save_figure
from ...results.table import Table
from . import figures as draw
from . import scenarios
from .studies import EVENTS, Reproduction

Items = Iterator[tuple[str, Figure | Table]]


def _projections(run: Reproduction) -> Items:
    """Figure 1, with the name of its file."""
    yield "fig01_projections", draw.projections()


def _exponential(run: Reproduction) -> Items:
    """The figures and the tables of the exponential background, by name."""
    cases = {name: scenarios.exponential(events) for name, events in EVENTS.items()}
    shown = [
        (f"{name} events, S = 10 √B", c.background, 10 * c.peak()) for name, c in cases.items()
    ]
    yield "fig02_exponential_model", draw.models(shown, stream(run.seed))
    for number, (name, events) in enumerate(EVENTS.items(), 3):
        toys = run.exponential(events)
        yield f"exponential_{name}", toys
        yield f"fig0{number}_exponential_{name}", draw.results(toys, f"Exponential, {name} events")
        if name == "1e6":
            yield "fig05_lengths", draw.lengths(toys, 10)


def _cv(run: Reproduction) -> Items:
    """Figure 6 and its table, on cross validation, by name."""
    penalties = {name: run.cross_validated_penalties(events) for name, events in EVENTS.items()}
    yield (
        "cross_validation",
        Table({f"penalty_{name}": values for name, values in penalties.items()}),
    )
    yield "fig06_cross_validation", draw.penalties(penalties)


def _regularised(run: Reproduction) -> Items:
    """Figure 7 and its tables, on ridge and LASSO, by name."""
    ensembles = {name: run.regularised(events) for name, events in EVENTS.items()}
    yield from ((f"regularised_{name}", toys) for name, toys in ensembles.items())
    yield "fig07_ridge_lasso", draw.regularised(ensembles)


def _peaking(run: Reproduction) -> Items:
    """Figure 8 and table 2, on the peaking background, by name."""
    case = scenarios.peaking()
    yield (
        "fig08_peaking_model",
        draw.models([("S = 0", case.background, 0 * case.peak())], stream(run.seed)),
    )
    yield "table2_peaking", run.peaking()


def _apex(run: Reproduction) -> Items:
    """The figures and the tables of the APEX-like spectrum, by name."""
    whole = scenarios.apex_spectrum()
    cases = [scenarios.apex(mass) for mass in scenarios.APEX_MASSES]
    peaks = [
        10 * c.root_b * c.signal.fractions(whole.edges[None], np.array([c.mass]))[0] for c in cases
    ]
    yield (
        "fig09_apex_model",
        draw.models([("APEX, S = 10 √B", whole, np.sum(peaks, axis=0))], stream(run.seed)),
    )
    ensembles = {mass: run.apex(mass) for mass in scenarios.APEX_MASSES}
    yield "fig10_apex", draw.against_mass(ensembles, 10, "APEX, S = 10 √B")
    for number, (mass, toys) in enumerate(ensembles.items(), 13):
        yield f"apex_{mass}", toys
        yield f"fig{number}_apex_{mass}", draw.results(toys, f"APEX, m = {mass}")


def _higgs(run: Reproduction) -> Items:
    """The figures and the tables of H→μμ, by name."""
    case = scenarios.higgs()
    yield (
        "fig11_higgs_model",
        draw.models([("H→μμ, S = √B", case.background, case.peak())], stream(run.seed)),
    )
    yield "higgs_adequacy", run.higgs_adequacy()
    toys = run.higgs()
    yield "higgs", toys
    yield "fig12_higgs", draw.results(toys, "H→μμ, with three exponentials")


_PARTS = {
    f.__name__[1:]: f
    for f in (_projections, _exponential, _cv, _regularised, _peaking, _apex, _higgs)
}


def write_reproduction(folder: Path, run: Reproduction, parts: Sequence[str]) -> Iterator[Path]:
    """Run these parts of the paper, and yield the path of each file once it is written."""
    make_folder(folder)
    for part in parts:
        for name, item in _PARTS[part](run):
            path = folder / f"{name}.{'csv' if isinstance(item, Table) else 'png'}"
            if isinstance(item, Table):
                item.save(path)
            else:
                save_figure(item, path)
            yield path
