"""The steps of the review command."""

from typing import Any

from ..errors import InputError
from ..io.reading import read
from ..search.hunts import BumpHunt, CombinedHunt
from ..spectrum import Spectrum
from ..studies.reviewing.whole import review, spread
from . import steps
from .building import Settings
from .layout import MassSearch


def _histogram(source: str, given: Settings) -> Spectrum:
    """With its bins merged as those of the data are."""
    spectrum = read(source, asimov=True)
    return spectrum if given["merge"] is None else spectrum.merged(given["merge"])


def _truths_of(given: Settings) -> dict[str, Spectrum]:
    truths = {}
    for text in given["truth"]:
        name, _, source = text.partition("=")
        if not (name and source) or name in truths:
            raise InputError(f"Each truth is written NAME=FILE, with a name of its own: {text!r}.")
        truths[name] = _histogram(source, given)
    return truths


def _inputs(search: MassSearch) -> dict[str, Any]:
    """The template and the truths, as `review` takes them."""
    parts = search.parts
    templates = [_histogram(part["simulation"], part) for part in parts if part["simulation"]]
    truths = list(map(_truths_of, parts))
    if 0 < len(templates) < len(parts):
        raise InputError("Give a simulation for every category, or for none.")
    if any(each.keys() != truths[0].keys() for each in truths):
        raise InputError("Every category needs truths of the same names.")
    if len(parts) == 1:
        return {"template": templates[0] if templates else None, "truths": truths[0]}
    by_name = {name: [each[name] for each in truths] for name in truths[0]}
    return {"template": templates or None, "truths": by_name}


def run_review(hunt: BumpHunt | CombinedHunt, search: MassSearch) -> bool:
    """True if the review has passed."""
    given = search.given
    inputs = _inputs(search)
    masses = spread(steps.chosen_masses(hunt, given), given["masses"])
    names = "toys", "criterion", "worst_coverage", "least_pvalue", "energy"
    with steps.running(given) as run:
        result = review(hunt, masses, **inputs, **{name: given[name] for name in names}, **run)
    with steps.in_style(given["style"]):
        steps.deliver(result, given["output"], None)
    return result.passed
