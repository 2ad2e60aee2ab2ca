"""The cells in which toys are fitted: a window's own bins, or those merged far from any peak."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..inference.model_at_mass import ModelAtMass
from ..inference.profiles.profile import Profile
from ..model.arrays.channel import Channel
from ..model.category import Category
from ..model.windows import Windows
from ..spectrum import Floats, Spectrum

FINEST = 0.25  # in σ, under a peak: that adds 0.3% to the error of the yield
GROWTH = 1 / 6  # of a cell's distance from the nearest peak
FEWEST_CELLS = 50  # in a window, and three for each parameter, so that no mode is blurred
LEAST_GAIN = 1.8  # in bins per cell: less does not pay for assembling another model
UNDER_PEAK = 0.01  # of its height


class Cells(NamedTuple):
    """Of one category. Cell k holds the bins of the spectrum from starts[k] to just before stops[k]."""

    category: int
    starts: NDArray[np.int64]
    stops: NDArray[np.int64]

    @classmethod
    def of(cls, channel: Channel, firsts: NDArray[np.int64]) -> "Cells":
        """firsts has, for each cell, the first of the channel's counts in it."""
        lasts = np.append(firsts[1:], len(channel.source)) - 1
        return cls(channel.index, channel.source[firsts], channel.source[lasts] + 1)

    def summed(self, spectrum: Floats) -> Floats:
        """The sum of a whole spectrum's bins in each cell."""
        borders = np.column_stack([self.starts, self.stops]).ravel()
        return np.add.reduceat(np.append(spectrum, 0.0), borders)[::2]


class Binning(NamedTuple):
    """The model at one mass, in these cells."""

    local: ModelAtMass
    profile: Profile
    cells: list[Cells]

    def on(self, spectra: Sequence[Floats]) -> Profile:
        """The profile of a whole spectrum for each category of the search."""
        counts = [cells.summed(spectra[cells.category]) for cells in self.cells]
        pulls = [
            channel.in_spectra(
                channel.data.pulls, np.append(0.0, spectra[channel.index].cumsum())[:, None]
            )[0]
            for channel in self.profile.channels
        ]
        return self.profile.on(counts, pulls)


def _can_be_merged(category: Category) -> bool:
    """False for weights, for shapes that float or fill the window, and for methods that count bins."""
    return not (
        category.spectrum.variances is not None
        or category.given_modes
        or category.method.profile
        or category.shapes_float
        or isinstance(category.penalty, str)
        or any(part.mass is None or not part.has_column for part in category.components)
    )


def _firsts(category: Category, channel: Channel) -> NDArray[np.int64]:
    """The first of the channel's counts in each cell. A cell's size grows away from the peaks."""
    positions = np.arange(len(channel.source))
    if not _can_be_merged(category):
        return positions
    peaks = np.abs(channel.nominal_problems.columns[0, [*range(len(category.components)), -1]])
    under = np.flatnonzero((peaks > UNDER_PEAK * peaks.max(axis=1, keepdims=True)).any(axis=0))
    after = np.minimum(under.searchsorted(positions), len(under) - 1)
    before = np.maximum(after - 1, 0)
    distances = np.minimum(abs(under[after] - positions), abs(positions - under[before]))
    signal = peaks[-1]
    bins_per_sigma = signal.sum() ** 2 / (signal @ signal) / (2 * math.sqrt(math.pi))
    widest = len(positions) / max(FEWEST_CELLS, 3 * category.family.parameters)
    sizes = np.minimum(FINEST * bins_per_sigma + GROWTH * distances, widest)
    sizes = np.floor(sizes + 0.05).clip(1)
    vetoed_so_far = channel.source - positions  # so that a veto ends a cell
    labels = np.floor(np.cumsum(1 / sizes) - 1e-6) + vetoed_so_far
    return np.flatnonzero(np.diff(labels, prepend=-1))


def _merged(category: Category, windows: Windows, cells: Cells) -> tuple[Category, Windows]:
    """With a spectrum whose bins are the cells, the vetoes between them, and all the rest on each side."""
    spectrum = category.spectrum
    first = windows.first_bin.item()
    inner = np.unique([first, *cells.starts, *cells.stops, first + windows.bins.item()])
    borders = np.union1d(inner, [0, len(spectrum.counts)])
    start = 1 if first > 0 else 0
    count = len(inner) - 1
    if adapted := category.adapted:
        base = np.add.reduceat(adapted.base, inner[:-1] - first)
        columns = np.add.reduceat(adapted.columns, inner[:-1] - first, axis=1)
        adapted = adapted._replace(bins=slice(start, start + count), base=base, columns=columns)
    merged = Spectrum(np.add.reduceat(spectrum.counts, borders[:-1]), spectrum.edges[borders])
    windows = windows._replace(first_bin=np.array([start]), bins=np.array([count]))
    return replace(category, spectrum=merged, adapted=adapted), windows


def is_adapted(local: ModelAtMass) -> bool:
    """True if every category has constrained modes. Their toys are always fitted in merged bins."""
    return all(category.soft_terms for category in local.categories)


def own_bins(local: ModelAtMass, profile: Profile) -> Binning:
    """The binning in which each cell is one bin of the fit."""
    cells = [
        Cells(channel.index, channel.source, channel.source + 1) for channel in profile.channels
    ]
    return Binning(local, profile, cells)


def coarse(fine: Binning) -> Binning:
    """With merged bins, unless little would be gained or the model needs them as they are."""
    channels = fine.profile.channels
    firsts = list(map(_firsts, fine.local.categories, channels))
    if sum(len(channel.source) for channel in channels) < LEAST_GAIN * sum(map(len, firsts)):
        return fine
    cells = list(map(Cells.of, channels, firsts))
    categories = list(fine.local.categories)
    windows = list(fine.local.windows)
    for k, channel in enumerate(channels):
        if len(firsts[k]) < len(channel.source):
            categories[k], windows[k] = _merged(categories[k], windows[k], cells[k])
    local = ModelAtMass(tuple(categories), windows)
    try:
        return Binning(local, local.profile(), cells)
    except InputError:  # too few cells are left beside a veto
        return fine
