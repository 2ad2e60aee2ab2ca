"""The curve as one test mass sees it: the cells within reach, with the signal's yield floating."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from ..errors import FitError
from ..model.shapes.components import FoundPeak
from ..solver.spline.poisson import LOWER
from ..spectrum import Floats
from .grid import Grid
from .numbers import APART, CELL, REACH
from .spline import Spline, with_half_an_event

# The share of the signal in a cell at that distance. A cell with less is partly under it, lest answers step.
CORE_SHARE = CELL * math.exp(-0.5 * APART**2) / math.sqrt(2 * math.pi)
FOLLOWS = 1.5  # effective parameters under the signal, with which the curve could take its place
RISEN = 100.0  # so many events below the core show that the spectrum has a threshold


def core_of(grid: Grid, mass: float) -> Floats:
    """How far each cell lies under the signal, from 0 to 1. A Gaussian stands in for that."""
    shares = np.diff(ndtr(grid.positions - grid.position_of(mass)))
    return np.minimum(shares / CORE_SHARE, 1.0)


def within_reach(grid: Grid, mass: float) -> slice:
    """The cells that a mass uses. The empty ones below a threshold are left out, if it lies above that.

    Whatever keeps the background out of them keeps out the tail of a signal too.
    """
    cells = grid.around(mass, 2 * REACH)
    events = np.cumsum(grid.counts * grid.usable)
    if (events[: core_of(grid, mass).argmax()] < RISEN).all():
        return cells
    return slice(max(cells.start, int(events.searchsorted(0.5))), cells.stop)


def signal_peak(peaks: tuple[FoundPeak, ...], mass: float, sigma: float) -> FoundPeak:
    """The signal at this mass: a peak of the curve that is near enough, or one of the nominal shape."""
    nominal = FoundPeak(mass, 1.0)
    nearest = min(peaks, key=lambda peak: abs(peak.mass - mass), default=nominal)
    return nearest if abs(nearest.mass - mass) < APART * sigma else nominal


def with_signal(spline: Spline, mass: float) -> Spline:
    """The spline with the signal as its last peak, not yet fitted.

    A deficit may take half the background, and no more.
    """
    signal = signal_peak(spline.peaks, mass, spline.grid.category.signal.sigma_at(mass))
    spline = spline.with_peaks([*(peak for peak in spline.peaks if peak != signal), signal])
    cells = spline.cells
    shares = cells.fitted * cells.shapes[:, -1] / spline.fit.smooth
    cells.priors[-1, LOWER] = -0.5 / (shares.max() + 1e-100)
    beside = cells.fitted * (1 - core_of(spline.grid, mass))
    return replace(spline, cells=cells._replace(counts=with_half_an_event(spline.grid, beside)))


def chosen_blind(spline: Spline, mass: float) -> Spline:
    """The fit with the signal floating, and with the roughness chosen again.

    A curve that is rough enough to follow a signal may stay so, and leave the signal no yield. There the
    choice is also started from a stiff curve beside the signal.
    """
    blind = with_signal(spline, mass).fitted(choose=True)
    core = core_of(spline.grid, mass)
    if blind.leverages @ core < FOLLOWS:
        return blind
    try:
        start = Spline.first(spline.grid, spline.degree, peaks=blind.peaks)
        other = with_signal(start, mass).fitted(choose=True)
    except FitError:
        return blind
    return min(blind, other, key=lambda each: each.marginal_cost)
