"""The truth of background-only toys: the curve of the data without its peaks, or the user's own spectrum."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..curve.numbers import TRIED
from ..curve.peaks import with_further_peaks
from ..curve.truth import stiff_spline
from ..curve.whole import Curve
from ..errors import InputError
from ..inference.columns import excesses
from ..inference.joint import JointModel
from ..model.category import Category
from ..spectrum import Columns, Floats, Spectrum, as_template


class _User(NamedTuple):
    """One category of one scan. A grid has several scans of the same spectrum."""

    model: JointModel
    category: Category
    columns: Columns

    @property
    def bins(self) -> slice:
        """Those that its toys need."""
        if self.model.adapts:
            return slice(0, len(self.category.usable))
        fitted = self.columns["mass"][np.isfinite(self.columns["significance"])]
        return self.model.bins_used(self.category, fitted)

    def excesses(self) -> list[tuple[float, float]]:
        """The mass and the σ of each notable one."""
        rows = [k for k in excesses(self.columns) if self.columns["significance"][k] > TRIED]
        masses = self.columns["mass"][rows].tolist()
        return [(mass, self.category.signal.sigma_at(mass)) for mass in masses]


def _from_data(users: Sequence[_User]) -> Floats:
    """The effective counts of one spectrum, as the search for the narrowest signal sees it.

    The excesses of the scans float too. A wider signal's, or that of several categories, is no peak of
    that curve. A bin that no curve reaches keeps its count.
    """
    narrowest, *_ = users = sorted(users, key=lambda user: np.nanmedian(user.columns["sigma"]))
    category = narrowest.category
    if category.spectrum._is_projected:
        return category.spectrum.counts
    parts = [bins for user in users if (bins := user.bins).start < bins.stop] or [slice(0, 0)]
    bins = slice(min(part.start for part in parts), max(part.stop for part in parts))
    curve = narrowest.model.curve(category.index)
    if bins != slice(0, len(category.usable)):
        curve = Curve(category, bins=bins)
    further = [excess for user in users for excess in user.excesses()]
    if category.background.adapt:
        splines = [with_further_peaks(spline, further) for spline in curve.splines()]
    else:
        splines = [stiff_spline(segment, further) for segment in curve.segments]
    expected = curve.expected(splines)
    counts = np.zeros(len(expected))
    counts[bins] = category.spectrum.effective_counts[bins] * category.usable[bins]
    return np.where(np.isnan(expected), counts, expected)


def null_spectra(model: JointModel, columns: Columns, null: Any) -> list[Floats]:
    """The effective counts that each category expects without signal."""
    if null is None:
        return [_from_data([_User(model, category, columns)]) for category in model.categories]
    return _all_given(model.categories, null)


def _all_given(categories: Sequence[Category], null: Any) -> list[Floats]:
    """The effective counts of the user's null for each category."""
    given = [null] if len(categories) == 1 else list(null)
    if len(given) != len(categories):
        raise InputError(f"null must list a spectrum for each of the {len(categories)} categories.")
    return list(map(_given, categories, given))


def _given_for_each(
    models: Sequence[JointModel], indices: Sequence[Sequence[int]], null: Mapping[Any, Any]
) -> list[Floats]:
    """From a null for each search of a grid, in their order, to one for each distinct spectrum."""
    given: dict[int, Floats] = {}
    for model, its_indices, its_null in zip(models, indices, null.values(), strict=True):
        for index, truth in zip(its_indices, _all_given(model.categories, its_null), strict=True):
            if not np.array_equal(given.setdefault(index, truth), truth):
                raise InputError(
                    "Hunts that share a spectrum share their toys, so they need the same null."
                )
    return list(given.values())


def common_nulls(
    scans: Sequence[tuple[JointModel, Columns]], null: Any
) -> tuple[list[Floats], list[list[int]]]:
    """For the searches of a grid: a null for each distinct spectrum, and which each category has."""
    users: list[list[_User]] = []  # of each distinct spectrum
    indices: list[list[int]] = []
    for model, columns in scans:
        taken: list[int] = []  # two categories of one search are independent, even with equal data
        for category in model.categories:
            same = [
                k
                for k, (first, *_) in enumerate(users)
                if k not in taken and _same(first.category.spectrum, category.spectrum)
            ]
            taken.append(same[0] if same else len(users))
            if not same:
                users.append([])
            users[taken[-1]].append(_User(model, category, columns))
        indices.append(taken)
    if isinstance(null, Mapping):
        return _given_for_each([model for model, _ in scans], indices, null), indices
    if null is not None:
        return _all_given([first.category for first, *_ in users], null), indices
    return list(map(_from_data, users)), indices


def _same(one: Spectrum, other: Spectrum) -> bool:
    """True if two spectra have equal bins, counts and weights."""
    return all(
        np.array_equal(getattr(one, name), getattr(other, name))
        for name in ("edges", "counts", "weights")
    )


def _given(category: Category, source: Any) -> Floats:
    """The effective counts of the user's null, which must have the data's bins and about its events."""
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
