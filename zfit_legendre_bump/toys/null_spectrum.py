"""The truth of background-only toys: a smooth spectrum made from the data, or the user's own.

A spline stands in for the modes alone. The shape under them, the components, the weights and the
windows are those of the model that is fitted. Bins under an excess are left out.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..inference.columns import excesses
from ..inference.joint import JointModel
from ..model.arrays.assembly import background_columns
from ..model.category import Category
from ..model.parameters import at_masses
from ..spectrum import Columns, Floats, Spectrum, as_template
from .spline import MASKED_Z, Bins, smooth, yields_beside

FEWEST_BINS = 8  # if excesses leave no more than these, nothing is hidden


class _Resonance(NamedTuple):
    events: float | None  # None if its yield is free
    shape: Floats
    core: np.ndarray  # the bins that it reaches


class _User(NamedTuple):
    """One category of one scan of a grid."""

    category: Category
    bins: slice  # that its windows reach
    columns: Columns


def _reach(z: float) -> float:
    """In σ: where a Gaussian of that significance has sunk to a tenth of the noise."""
    return math.sqrt(2 * math.log(10 * z))


def _under_excesses(
    centres: Floats, sigmas: Floats, hidden: np.ndarray, columns: Columns, others: Sequence[Columns]
) -> np.ndarray:
    """The hidden bins, with those under this scan's excesses and under any further ones of the others."""
    hidden = hidden.copy()
    for k in excesses(columns):
        if (z := columns["significance"][k]) > MASKED_Z:
            hidden |= np.abs(centres - columns["mass"][k]) < _reach(z) * sigmas
    for other in others:
        for k in excesses(other):
            z = other["significance"][k]
            mass = other["mass"][k]
            if z > MASKED_Z and not hidden[min(centres.searchsorted(mass), len(centres) - 1)]:
                hidden |= np.abs(centres - mass) < _reach(z) * other["sigma"][k]
    return hidden


def _smooth_between_steps(bins: Bins, used: np.ndarray, steps: np.ndarray) -> Floats:
    """steps has the first bin above each."""
    expected = np.zeros(len(bins.counts))
    for start, stop in pairwise(np.unique([0, *steps, len(expected)]).astype(int).tolist()):
        piece = Bins(*(values[start:stop] for values in bins))
        expected[start:stop] = smooth(piece, used[start:stop]) if stop - start > 1 else piece.counts
    if bins.offset.any():  # the modes may be negative beside components, and an exponential cannot
        expected = smooth(bins._replace(exposure=expected + 1e-30, offset=0 * expected), used)
    return expected


def _from_data(
    category: Category, part: slice, columns: Columns, others: Sequence[Columns] = ()
) -> Floats:
    """Effective counts in every bin: smooth within part, and zero elsewhere.

    others are the scans of a grid for wider signals, whose excesses are left out too.
    """
    spectrum = category.spectrum
    if part.start == part.stop:
        return np.zeros(len(spectrum.counts))
    masses = np.unique(columns["mass"][np.isfinite(columns["significance"])])
    if len(inside := masses[[*map(category.has_data_at, masses.tolist())]]):
        masses = inside
    middle = masses[[len(masses) // 2]]
    centres = spectrum.centres[part]
    counts = spectrum.effective_counts[part]
    sigmas = np.interp(centres, masses, category.signal.resolution(masses))
    sizes = np.diff(spectrum.edges)[part] / sigmas
    exposure, shapes = background_columns(category, part, middle)
    bins = Bins(counts, exposure, np.zeros(len(counts)), np.cumsum(sizes) - 0.5 * sizes)

    # Sort the components: resonances are hidden, and broad ones lie under the spline.
    hidden = np.zeros(len(counts), bool)
    resonances = []
    unknown = []
    for component, shape in zip(category.components, shapes, strict=True):
        free = component.is_free or component.shape.follows_window
        events = None if free else at_masses("events", component.events or 0.0, middle)[0]
        if component.mass is not None and shape @ spectrum.weights[part] > 1e-3:
            resonances.append(_Resonance(events, shape, shape > 1e-4 * shape.max()))
            hidden |= resonances[-1].core
        elif component.mass is None and events is None:
            unknown.append(shape)
        elif component.mass is None:
            bins.offset[:] += events * shape
    hidden = _under_excesses(centres, sigmas, hidden, columns, others)
    used = category.usable[part]
    if (used & ~hidden).sum() > FEWEST_BINS:
        used = used & ~hidden
    if unknown:
        bins.offset[:] += yields_beside(bins, np.array(unknown), used) @ unknown

    steps = centres.searchsorted(category.survey.steps if category.survey else ())
    expected = _smooth_between_steps(bins, used, steps)
    for events, shape, core in resonances:
        excess = (counts - expected)[core].sum() / shape[core].sum()
        expected = expected + max(excess if events is None else events, 0.0) * shape
    return np.pad(expected * ~category.in_gap[part], (part.start, len(spectrum.counts) - part.stop))


def null_spectra(
    model: JointModel, columns: Columns, null: Any, whole: bool = False
) -> list[Floats]:
    """The effective counts that each category expects without signal: given, or smoothed."""
    if null is None:
        parts = model.bins_used(columns["mass"][np.isfinite(columns["significance"])])
        parts = [slice(0, len(c.vetoed)) for c in model.categories] if whole else parts
        return [
            _from_data(c, part, columns) for c, part in zip(model.categories, parts, strict=True)
        ]
    return _all_given(model.categories, null)


def _all_given(categories: Sequence[Category], null: Any) -> list[Floats]:
    given = [null] if len(categories) == 1 else list(null)
    if len(given) != len(categories):
        raise InputError(f"null must list a spectrum for each of the {len(categories)} categories.")
    return list(map(_given, categories, given))


def _given_for_each(
    models: Sequence[JointModel], places: Sequence[Sequence[int]], null: Mapping[Any, Any]
) -> list[Floats]:
    """From a null for each search of a grid, in their order, to one for each distinct spectrum."""
    given: dict[int, Floats] = {}
    for model, its_places, its_null in zip(models, places, null.values(), strict=True):
        for place, truth in zip(its_places, _all_given(model.categories, its_null), strict=True):
            if not np.array_equal(given.setdefault(place, truth), truth):
                raise InputError(
                    "Hunts that share a spectrum share their toys, so they need the same null."
                )
    return list(given.values())


def _shared_null(users: Sequence[_User]) -> Floats:
    """Of one spectrum, as the search for the narrowest signal sees it, over all the bins that any uses."""
    narrowest, *others = sorted(users, key=lambda user: np.nanmedian(user.columns["sigma"]))
    parts = [user.bins for user in users if user.bins.start < user.bins.stop] or [narrowest.bins]
    whole = slice(min(part.start for part in parts), max(part.stop for part in parts))
    return _from_data(
        narrowest.category, whole, narrowest.columns, [user.columns for user in others]
    )


def common_nulls(
    scans: Sequence[tuple[JointModel, Columns]], null: Any
) -> tuple[list[Floats], list[list[int]]]:
    """For the searches of a grid: a null for each distinct spectrum, and which each category has."""
    users: list[list[_User]] = []  # of each distinct spectrum
    places: list[list[int]] = []
    for model, columns in scans:
        parts = model.bins_used(columns["mass"][np.isfinite(columns["significance"])])
        taken: list[int] = []  # two categories of one search are independent, even with equal data
        for category, part in zip(model.categories, parts, strict=True):
            same = [
                k
                for k, (first, *_) in enumerate(users)
                if k not in taken and _same(first.category.spectrum, category.spectrum)
            ]
            taken.append(same[0] if same else len(users))
            if not same:
                users.append([])
            users[taken[-1]].append(_User(category, part, columns))
        places.append(taken)
    if isinstance(null, Mapping):
        return _given_for_each([model for model, _ in scans], places, null), places
    if null is not None:
        return _all_given([first.category for first, *_ in users], null), places
    return list(map(_shared_null, users)), places


def _same(one: Spectrum, other: Spectrum) -> bool:
    return all(
        np.array_equal(getattr(one, name), getattr(other, name))
        for name in ("edges", "counts", "weights")
    )


def _given(category: Category, source: Any) -> Floats:
    null = as_template(source)
    data = category.spectrum
    if null.edges.shape != data.edges.shape or not np.allclose(null.edges, data.edges, rtol=1e-6):
        raise InputError(
            f"The null spectrum must have the bins of the data: {null!r} and {data!r}."
        )
    expected, seen = (
        float((s.counts / data.weights)[~category.vetoed].sum()) for s in (null, data)
    )
    if abs(expected - seen) > 0.5 * max(expected, seen) + 30:
        raise InputError(
            f"The null spectrum has {expected:.4g} events, and the data {seen:.4g}. Scale it."
        )
    return null.counts / data.weights
