"""The steps of the review command."""

from typing import Any

from ..errors import InputError
from ..io.events import Selection
from ..io.reading import events_in_bins, read
from ..results.review import check_review_path, table_paths
from ..spectrum import Floats, Spectrum
from ..studies.reviewing.whole import review, spread
from . import steps
from .layout import MassSearch
from .settings import ReviewSettings


def _histogram(source: str, settings: ReviewSettings) -> Spectrum:
    """A simulated spectrum, with its bins merged as those of the data are."""
    spectrum = read(source, asimov=True)
    return spectrum if settings.merge is None else spectrum.merged(settings.merge)


def _simulation(settings: ReviewSettings, edges: Floats) -> Spectrum | None:
    """The background-only template, if there is one. Events are put in the bins of the data."""
    asked = Selection(settings.simulation_cut, settings.simulation_weights)
    if settings.simulation is None:
        if asked != Selection():
            raise InputError("--simulation-cut and --simulation-weights need --simulation.")
        return None
    try:
        of_events = events_in_bins(settings.simulation, asked, edges)
    except InputError as error:
        hint = " For the simulation, that option is --simulation-weights."
        raise InputError(f"{error}{hint if '--weights' in str(error) else ''}") from error
    if of_events is None:
        return _histogram(settings.simulation, settings)
    if settings.cut is not None and asked.cut is None:
        raise InputError(
            "The data have a cut, and the simulated events have none. Give --simulation-cut, "
            "which may be the same."
        )
    return of_events


def _truths_of(settings: ReviewSettings) -> dict[str, Spectrum]:
    """The further backgrounds of the bias study, by name."""
    return {name: _histogram(source, settings) for name, source in settings.truth.items()}


def _inputs(search: MassSearch[ReviewSettings], edges: list[Floats]) -> dict[str, Any]:
    """The template and the truths, as `review` takes them."""
    parts = search.parts
    templates = [each for each in map(_simulation, parts, edges) if each is not None]
    truths = list(map(_truths_of, parts))
    if 0 < len(templates) < len(parts):
        raise InputError("Give a simulation for every category, or for none.")
    if any(each.keys() != truths[0].keys() for each in truths):
        raise InputError("Every category needs truths of the same names.")
    if len(parts) == 1:
        return {"template": templates[0] if templates else None, "truths": truths[0]}
    by_name = {name: [each[name] for each in truths] for name in truths[0]}
    return {"template": templates or None, "truths": by_name}


def run_review(search: MassSearch[ReviewSettings]) -> bool:
    """Run the studies and write their page. It returns True if the review has passed."""
    settings = search.settings
    tables = [(path, "-o") for page in settings.output for path in table_paths(page).values()]
    steps.check_outputs(settings, search.input_paths(), check_review_path, tables)
    hunt, _ = search.build()
    inputs = _inputs(search, [category.spectrum.edges for category in hunt._model.categories])
    masses = spread(steps.chosen_masses(hunt, settings), settings.masses)
    with steps.running(settings) as run:
        result = review(
            hunt,
            masses,
            toys=settings.toys,
            criterion=settings.criterion,
            worst_coverage=settings.worst_coverage,
            least_pvalue=settings.least_pvalue,
            energy=settings.energy,
            **inputs,
            **run,
        )
    with steps.in_style(settings.style):
        steps.deliver(result, settings.output, None)
    return result.passed
