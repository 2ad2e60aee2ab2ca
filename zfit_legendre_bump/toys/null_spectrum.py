"""The truth of background-only toys: a smooth spectrum made from the data, or the user's own.

A spline stands in for the modes alone. The shape under them, the components, the weights and the
windows are those of the model that is fitted. Bins under an excess are left out.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np

from ..errors import InputError
from ..inference.columns import excesses
from ..inference.joint import JointModel
from ..model.assembly import background_columns
from ..model.category import Category
from ..model.parameters import at_masses
from ..spectrum import Columns, Floats, Spectrum, as_template
from .spline import MASKED_Z, Bins, smooth, yields_beside


def _from_data(
    category: Category, part: slice, columns: Columns, others: Sequence[Columns] = ()
) -> Floats:
    """Effective counts in every bin: smooth within part, and zero elsewhere.

    others are the scans of a grid for wider signals, whose excesses are left out too.
    """
    spectrum, masses = (
        category.spectrum,
        np.unique(columns["mass"][np.isfinite(columns["significance"])]),
    )
    if len(inside := masses[[*map(category.has_data_at, masses.tolist())]]):
        masses = inside
    if part.start == part.stop:
        return np.zeros(len(spectrum.counts))
    centres, counts = spectrum.centres[part], spectrum.effective_counts[part]
    sizes, widths = np.diff(spectrum.edges)[part], category.signal.resolution(masses)
    sigmas, middle = np.interp(centres, masses, widths), masses[[len(masses) // 2]]
    exposure, shapes = background_columns(category, part, middle)
    places = np.cumsum(sizes / sigmas) - 0.5 * sizes / sigmas
    bins, used = (
        Bins(counts, exposure, np.zeros(len(counts)), places),
        ~(category.vetoed | category.in_gap)[part],
    )
    hidden, peaks, unknown = np.zeros_like(used), [], []
    for component, shape in zip(category.components, shapes, strict=True):
        free = component.is_free or component.shape.follows_window
        events = None if free else at_masses("events", component.events or 0.0, middle)[0]
        if component.mass is not None and shape @ spectrum.weights[part] > 1e-3:
            peaks.append((events, shape, shape > 1e-4 * shape.max()))
            hidden |= peaks[-1][2]
        elif component.mass is None and events is None:
            unknown.append(shape)
        elif component.mass is None:
            bins.offset[:] += events * shape
    for k in excesses(columns):
        z, mass = columns["significance"][k], columns["mass"][k]
        if z > MASKED_Z:  # out to where a Gaussian of that significance has sunk into the noise
            hidden |= np.abs(centres - mass) < math.sqrt(2 * math.log(10 * z)) * sigmas
    for own in others:
        for z, mass, sigma in zip(
            *(own[name][excesses(own)] for name in ("significance", "mass", "sigma")), strict=True
        ):
            if z > MASKED_Z and not hidden[min(centres.searchsorted(mass), len(centres) - 1)]:
                hidden |= np.abs(centres - mass) < math.sqrt(2 * math.log(10 * z)) * sigma
    used = used & ~hidden if (used & ~hidden).sum() > 8 else used
    if unknown:
        bins.offset[:] += yields_beside(bins, np.array(unknown), used) @ unknown
    steps = centres.searchsorted(category.survey.steps if category.survey else ())
    expected = np.zeros(len(counts))
    for start, stop in pairwise(np.unique([0, *steps, len(counts)]).astype(int).tolist()):
        piece = Bins(*(values[start:stop] for values in bins))
        expected[start:stop] = smooth(piece, used[start:stop]) if stop - start > 1 else piece.counts
    if bins.offset.any():  # the modes may be negative beside components, and an exponential cannot
        expected = smooth(bins._replace(exposure=expected + 1e-30, offset=0 * expected), used)
    for events, shape, core in peaks:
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


def common_nulls(
    scans: Sequence[tuple[JointModel, Columns]], null: Any
) -> tuple[list[Floats], list[list[int]]]:
    """For the searches of a grid: a null for each distinct spectrum, and which each category has."""
    spectra: list[Spectrum] = []
    users: list[list[tuple[Category, slice, Columns]]] = []
    places: list[list[int]] = [[] for _ in scans]
    for k, (model, columns) in enumerate(scans):
        parts = model.bins_used(columns["mass"][np.isfinite(columns["significance"])])
        for category, part in zip(model.categories, parts, strict=True):
            same = (
                j
                for j, own in enumerate(spectra)
                if j not in places[k] and _same(own, category.spectrum)
            )
            places[k].append(place := next(same, len(spectra)))
            if place == len(spectra):
                spectra.append(category.spectrum)
                users.append([])
            users[place].append((category, part, columns))
    if isinstance(null, Mapping):  # for each search, in their order
        each = (
            _all_given(model.categories, own)
            for (model, _), own in zip(scans, null.values(), strict=True)
        )
        given: dict[int, Floats] = {}
        for place, truth in zip(chain(*places), chain(*each), strict=True):
            if not np.array_equal(given.setdefault(place, truth), truth):
                raise InputError(
                    "Hunts that share a spectrum share their toys, so they need the same null."
                )
        return list(given.values()), places
    if null is not None:
        return _all_given([own[0][0] for own in users], null), places
    nulls = []
    for own in users:
        own.sort(key=lambda user: np.nanmedian(user[2]["sigma"]))
        parts = [part for _, part, _ in own if part.start < part.stop] or [own[0][1]]
        whole = slice(min(part.start for part in parts), max(part.stop for part in parts))
        nulls.append(_from_data(own[0][0], whole, own[0][2], [user[2] for user in own[1:]]))
    return nulls, places


def _same(one: Spectrum, other: Spectrum) -> bool:
    return all(
        np.array_equal(getattr(one, name), getattr(other, name))
        for name in ("edges", "counts", "weights")
    )


def _given(category: Category, source: Any) -> Floats:
    null, own = as_template(source), category.spectrum
    if null.edges.shape != own.edges.shape or not np.allclose(null.edges, own.edges, rtol=1e-6):
        raise InputError(f"The null spectrum must have the bins of the data: {null!r} and {own!r}.")
    expected, seen = (float((s.counts / own.weights)[~category.vetoed].sum()) for s in (null, own))
    if abs(expected - seen) > 0.5 * max(expected, seen) + 30:
        raise InputError(
            f"The null spectrum has {expected:.4g} events, and the data {seen:.4g}. Scale it."
        )
    return null.counts / own.weights
