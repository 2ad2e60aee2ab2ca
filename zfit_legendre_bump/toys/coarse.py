"""A window with its bins merged far from any peak, for fits to thousands of toys."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..inference.joint import ModelAtMass
from ..inference.profile import Profile
from ..model.category import Category
from ..model.channel import Channel
from ..model.windows import Windows
from ..solver.problem import Data
from ..spectrum import Spectrum

FINEST = 0.25  # in σ, under a peak: that adds 0.3% to the error of the yield
GROWTH = 1 / 6  # of a cell's distance from the nearest peak
FEWEST_CELLS = 50
LEAST_GAIN = 1.8  # in bins per cell


def _starts(category: Category, channel: Channel) -> np.ndarray:
    """The first of the channel's counts in each cell."""
    columns, places = channel.nominal_problems.columns[0], np.arange(len(channel.source))
    if (
        category.spectrum.variances is not None
        or category.mode_columns
        or category.method.profile
        or category.shapes_float
        or isinstance(category.penalty, str)
        or any(own.mass is None or not own.has_column for own in category.components)
    ):
        return places
    peaks = np.abs(columns[[*range(len(category.components)), -1]])
    under = np.flatnonzero((peaks > 0.01 * peaks.max(axis=1, keepdims=True)).any(axis=0))
    after = np.minimum(under.searchsorted(places), len(under) - 1)
    distances = np.minimum(
        abs(under[after] - places), abs(places - under[np.maximum(after - 1, 0)])
    )
    per_sigma = peaks[-1].sum() ** 2 / (peaks[-1] @ peaks[-1]) / (2 * math.sqrt(math.pi))
    widest = len(places) / max(FEWEST_CELLS, 3 * category.family.parameters)
    sizes = np.floor(np.minimum(FINEST * per_sigma + GROWTH * distances, widest) + 0.05).clip(1)
    cells = np.floor(np.cumsum(1 / sizes) - 1e-6) + channel.source - places  # a veto ends a cell
    return np.flatnonzero(np.diff(cells, prepend=-1))


def _merged(
    category: Category, windows: Windows, channel: Channel, starts: np.ndarray
) -> tuple[Category, Windows]:
    spectrum, first = category.spectrum, windows.first_bin.item()
    ends = channel.source[np.append(starts[1:], 0) - 1] + 1
    inner = np.unique([first, *channel.source[starts], *ends, first + windows.bins.item()])
    kept = np.union1d(inner, [0, len(spectrum.counts)])
    part, stretch = slice(int(first > 0), int(first > 0) + len(inner) - 1), category.stretch
    if stretch:
        background = np.add.reduceat(stretch.background, inner[:-1] - first)
        stretch = stretch._replace(bins=part, background=background)
    merged = Spectrum(np.add.reduceat(spectrum.counts, kept[:-1]), spectrum.edges[kept])
    return replace(category, spectrum=merged, stretch=stretch), windows._replace(
        first_bin=np.array([part.start]), bins=np.array([len(inner) - 1])
    )


class Coarse(NamedTuple):
    local: ModelAtMass
    starts: list[np.ndarray]  # for each channel

    def data(self, fine: Sequence[Data]) -> list[Data]:
        pairs = zip(fine, self.starts, strict=True)
        return [Data(np.add.reduceat(own.counts, at, axis=1), own.pulls) for own, at in pairs]

    def profile(self, like: Profile) -> Profile:
        """On the data of that profile of the fine bins."""
        data = self.data([channel.data for channel in like.channels])
        return self.local.profile().on([d.counts[0] for d in data], [d.pulls[0] for d in data])


def coarse(local: ModelAtMass, channels: Sequence[Channel]) -> Coarse | None:
    """None if little would be gained, or if the model needs its bins as they are."""
    starts = list(map(_starts, local.categories, channels))
    if sum(len(own.source) for own in channels) < LEAST_GAIN * sum(map(len, starts)):
        return None
    pieces = [
        (category, windows) if len(at) == len(own.source) else _merged(category, windows, own, at)
        for category, windows, own, at in zip(
            local.categories, local.windows, channels, starts, strict=True
        )
    ]
    merged = ModelAtMass(tuple(own for own, _ in pieces), [own for _, own in pieces])
    try:
        merged.channels()
    except InputError:
        return None
    return Coarse(merged, starts)
