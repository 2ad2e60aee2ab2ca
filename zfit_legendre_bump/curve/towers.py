"""Peaks that tower over their background, which no fit of a spline can show.

The logarithm of a Gaussian is a parabola. So a spline follows such a peak at little cost, and lets the few
events beside it go. These peaks are read off the counts instead, and they start the finder.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import least_squares

from ..errors import InputError
from ..model.shapes.components import FoundPeak
from ..model.survey.hard_edges import runs_of
from ..spectrum import Floats
from .grid import Grid
from .numbers import FOUND, MOST_STRETCH, SHORTEST_WAVE, TRIED

HALF = round(SHORTEST_WAVE)  # cells on each side: what is narrower than twice this can be a tower


def _neighbourhoods(values: Floats) -> Floats:
    """(cell, neighbour), with the end cells repeated."""
    return sliding_window_view(np.pad(values, HALF, "edge"), 2 * HALF + 1)


def _fitted(grid: Grid, tops: np.ndarray, excess: Floats, level: Floats) -> list[FoundPeak]:
    """A peak at each of these cells, by least squares. One that comes out too wide is background.

    The level floats too, since it is too high under a cluster of peaks.
    """
    starts = grid.centres[tops]
    sigmas = grid.category.signal.resolution(starts)
    weights = grid.usable / np.sqrt(grid.counts + 1)

    def peaks_at(values: Floats) -> list[FoundPeak]:
        shifts, growths = values.reshape(2, -1)
        return list(map(FoundPeak, (starts + shifts * sigmas).tolist(), np.exp(growths).tolist()))

    def residuals(values: Floats) -> Floats:
        shapes = np.transpose(weights * np.array([*map(grid.peak_shape, peaks_at(values)), level]))
        return shapes @ np.linalg.lstsq(shapes, excess * weights)[0] - excess * weights

    reach = np.append(np.diff(grid.places)[tops], np.full(len(tops), math.log(MOST_STRETCH)))
    best = least_squares(
        residuals, 0 * reach, bounds=(-reach, reach), diff_step=1e-3, max_nfev=30
    ).x
    return [peak for peak in peaks_at(best) if peak.stretch < 0.98 * MOST_STRETCH]


def towers_in(grid: Grid) -> list[FoundPeak]:
    """The distinct maxima of each run of cells that hold more than twice the level around them."""
    exposure = np.maximum(grid.exposure.sum(axis=1), 1e-100)
    counts = np.maximum(grid.counts - grid.known, 0.0)
    is_free = grid.usable & (grid.floating < 0.01 * grid.floating.max(axis=0)).all(axis=1)
    if not is_free.any():
        return []
    cells = np.arange(len(grid))
    density = np.interp(cells, cells[is_free], (counts / exposure)[is_free])

    # The highest of the nearby minima follows any slope, and passes under what is narrow.
    level = _neighbourhoods(_neighbourhoods(density).min(axis=1)).max(axis=1) * exposure
    excess = (counts - level) * is_free
    is_tall = excess > level + FOUND * np.sqrt(level + 1)
    around = _neighbourhoods(density)
    valleys = np.maximum(around[:, :HALF].min(axis=1), around[:, HALF + 1 :].min(axis=1)) * exposure
    is_top = (density > around[:, HALF - 1]) & (density >= around[:, HALF + 1])
    is_top &= is_tall & (counts - valleys > TRIED * np.sqrt(counts + valleys))

    towers = []
    for start, stop in runs_of(_neighbourhoods(is_tall)[:, HALF - 1 : HALF + 2].any(axis=1)):
        part = slice(start, stop)
        if len(tops := np.flatnonzero(is_top[part])):
            try:
                towers += _fitted(grid.part(part), tops, excess[part], (level * is_free)[part])
            except InputError:  # a simulated signal is known only between some masses
                continue
    return towers
