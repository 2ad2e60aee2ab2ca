"""Peaks that tower over their background, which no fit of a spline can show.

The logarithm of a Gaussian is a parabola. So a spline follows such a peak at little cost, and lets the few
events beside it go. These peaks are read off the counts instead, and they start the finder.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.special import kl_div

from ..errors import InputError
from ..model.shapes.components import FoundPeak
from ..model.survey.hard_edges import runs_of
from ..spectrum import Floats
from .grid import Grid
from .numbers import FOUND, MOST_STRETCH, SHORTEST_WAVE, TRIED

HALF = round(SHORTEST_WAVE)  # cells on each side: what is narrower than twice this can be a tower


def _neighbourhoods(values: np.ndarray) -> np.ndarray:
    """The values within HALF cells of each, (cell, neighbour), with the end cells repeated."""
    return sliding_window_view(np.pad(values, HALF, "edge"), 2 * HALF + 1)


def _fitted(grid: Grid, tops: np.ndarray, excess: Floats, level: Floats) -> list[FoundPeak]:
    """A peak at each of these cells, by least squares. One that comes out too wide is background.

    The level floats too, since it is too high under a cluster of peaks.
    """
    starts = grid.centres[tops]
    sigmas = grid.category.signal.resolution(starts)
    weights = grid.usable / np.sqrt(grid.counts + 1)

    def peaks_at(values: Floats) -> list[FoundPeak]:
        """The peaks for these shifts in σ, which the logarithms of their stretches follow."""
        shifts, growths = values.reshape(2, -1)
        return list(map(FoundPeak, (starts + shifts * sigmas).tolist(), np.exp(growths).tolist()))

    def residuals(values: Floats) -> Floats:
        """What the best yields of those peaks and of the level leave of the excess, in errors."""
        shapes = np.transpose(weights * np.array([*map(grid.peak_shape, peaks_at(values)), level]))
        return shapes @ np.linalg.lstsq(shapes, excess * weights)[0] - excess * weights

    reach = np.append(np.diff(grid.positions)[tops], np.full(len(tops), math.log(MOST_STRETCH)))
    best = least_squares(
        residuals, 0 * reach, bounds=(-reach, reach), diff_step=1e-3, max_nfev=30
    ).x
    return [peak for peak in peaks_at(best) if peak.stretch < 0.98 * MOST_STRETCH]


class _Heights(NamedTuple):
    """How each cell stands above the level around it."""

    level: Floats  # the events that lie under anything narrow
    is_tall: NDArray[np.bool_]  # it has far more than twice that level
    is_top: NDArray[np.bool_]  # it is tall, and a maximum between valleys

    @classmethod
    def of(cls, counts: Floats, exposure: Floats, is_free: NDArray[np.bool_]) -> "_Heights":
        """The heights of these counts. Only the cells that are free of vetoes and components count."""
        cells = np.arange(len(counts))
        density = np.interp(cells, cells[is_free], (counts / exposure)[is_free])
        around = _neighbourhoods(density)

        # The highest of the nearby minima follows any slope, and passes under what is narrow.
        level = _neighbourhoods(around.min(axis=1)).max(axis=1) * exposure
        is_tall = is_free & (counts > 2 * level + FOUND * np.sqrt(level + 1))

        # The binomial test of a cell against the higher of the valleys beside it.
        valleys = exposure * np.maximum(around[:, :HALF].min(1), around[:, HALF + 1 :].min(1))
        mean = (counts + valleys) / 2
        stands_out = 2 * (kl_div(counts, mean) + kl_div(valleys, mean)) > TRIED**2
        is_maximum = (density > around[:, HALF - 1]) & (density >= around[:, HALF + 1])
        return cls(level, is_tall, is_tall & is_maximum & stands_out)


def _with_neighbours(values: np.ndarray) -> np.ndarray:
    """The sum of each cell and the two beside it."""
    return _neighbourhoods(values)[:, HALF - 1 : HALF + 2].sum(axis=1)


def towers_in(grid: Grid) -> list[FoundPeak]:
    """The distinct maxima of each run of tall cells. A peak of a few events shows in three cells together."""
    exposure = np.maximum(grid.exposure.sum(axis=1), 1e-100)
    counts = np.maximum(grid.counts - grid.known, 0.0)
    is_free = grid.usable & (grid.floating < 0.01 * grid.floating.max(axis=0)).all(axis=1)
    if not is_free.any():
        return []
    single = _Heights.of(counts, exposure, is_free)
    sums = _with_neighbours(counts * is_free), _with_neighbours(exposure * is_free + 1e-100)
    triple = _Heights.of(*sums, is_free)
    level = single.level * is_free
    excess = counts * is_free - level

    towers = []
    for start, stop in runs_of(_with_neighbours(single.is_tall | triple.is_tall) > 0):
        part = slice(start, stop)
        heights = single if single.is_top[part].any() else triple
        if len(tops := np.flatnonzero(heights.is_top[part])):
            # A simulated signal is known only between some masses.
            with suppress(InputError):
                towers += _fitted(grid.part(part), tops, excess[part], level[part])
    return towers
