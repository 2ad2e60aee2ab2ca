"""From a blind fit of the curve to the window that the solvers fit."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from ...curve.blind import core_of
from ...curve.grid import Grid
from ...curve.level import CurveLevel, floor_by_bin
from ...curve.modes import WindowModes
from ...curve.numbers import APART, FLOOR, LUMP_PENALTY, LUMP_WIDTH, REACH
from ...curve.spline import Spline
from ...errors import InputError, VetoedError
from ...model.adapted import AdaptedWindow, Level, OptionalTerm, Reading, Sidebands
from ...model.arrays.assembly import component_shapes
from ...model.category import Category
from ...model.parameters import at_masses
from ...model.shapes.components import FoundPeak
from ...model.windows import to_unit_interval
from ...spectrum import Floats
from .choices import (
    FEWEST_BINS,
    NARROW_SIZE,
    SIGNAL_WIDTH,
    is_at_end,
    narrow_order,
    peak_components,
    with_window,
)

LUMP = OptionalTerm(f"lump{LUMP_WIDTH:g}", 1, LUMP_PENALTY)
OUTSIDE = 0.01  # the share of the signal that a window may leave out
# A mass is flagged within so many σ of an end, if its window takes so many parameters beyond a polynomial.
BENT_END = 3.25
FEWEST_BENDS = 1.0


class CurveSidebands(Sidebands):
    """The sidebands of a window on the curve, which are all the other cells of its blind fit."""

    def __init__(self, blind: Spline, cells: slice, mass: float) -> None:
        self.origin = blind, cells, mass
        self.modes = WindowModes(blind, cells)

    def level(self) -> Level:
        return CurveLevel(*self.origin)

    @cached_property
    def response(self) -> Reading:
        return self.modes.response()


def window_length(blind: Spline, mass: float) -> float:
    """The length of the window in σ: the user's, or more if the signal has long tails."""
    grid = blind.grid
    distances = np.abs(grid.position_of(grid.centres) - grid.position_of(mass))
    order = np.argsort(distances)
    within = np.cumsum(blind.cells.shapes[order, -1])
    reach = distances[order[within.searchsorted((1 - OUTSIDE) * within[-1])]]
    return max(grid.category.window, min(round(2 * float(reach)), REACH / 2))


def window_cells(grid: Grid, mass: float, length: float) -> slice:
    """The cells in so many σ about the mass, or in more if wide bins or vetoes leave too few."""
    core = core_of(grid, mass) == 1
    if not (grid.usable & core).any():
        raise VetoedError(f"Too much of the window or the signal at mass {mass:g} is vetoed.")
    bins_beside = np.diff(grid.borders) * (grid.usable & ~core)
    while bins_beside[cells := grid.around(mass, length)].sum() < FEWEST_BINS:
        if length > REACH:
            raise InputError(
                f"With sigma={grid.category.signal.sigma_at(mass):g}, the window at mass {mass:g} holds "
                f"fewer than {FEWEST_BINS} bins beside the signal. "
                "Use finer bins, or check the units of sigma."
            )
        length *= 1.5
    return cells


def _under_signal(blind: Spline, mass: float) -> float:
    """The effective background events in a Gaussian's effective width."""
    grid = blind.grid
    background = blind.fit.total - blind.peak_yields[-1] * blind.cells.shapes[:, -1]
    sizes = np.diff(grid.positions)
    middles = grid.positions[1:] - sizes / 2
    density = np.interp(
        grid.position_of(mass), middles[grid.usable], (background / sizes)[grid.usable]
    )
    return SIGNAL_WIDTH * (max(float(density), 0.0) + FLOOR)


def _following(category: Category, bins: slice, mass: float) -> Floats | float:
    """The events of the known components that follow the window. The curve has them too."""
    parts = [c for c in category.components if c.shape.follows_window and not c.is_free]
    if not parts:
        return 0.0
    masses = np.array([mass])
    only = replace(category, background=replace(category.background, components=parts))
    shapes = component_shapes(
        only, category.spectrum.edges[None, bins.start : bins.stop + 1], masses
    )
    events = [at_masses("events", part.events or 0.0, masses) for part in parts]
    return np.concatenate(events) @ np.vstack(shapes)


def _other_peaks(blind: Spline, cells: slice) -> tuple[list[FoundPeak], Floats | float]:
    """The found peaks in or just beside some cells, and by bin the effective events of those further away."""
    grid = blind.grid
    low, high = grid.positions[[cells.start, cells.stop]]
    near = []
    tails: Floats | float = 0.0
    for peak, events in zip(blind.peaks[:-1], blind.peak_yields, strict=False):
        if low - APART < grid.position_of(peak.mass) < high + APART:
            near.append(peak)
        else:
            tails = tails + events * grid.peak_by_bin(peak, cells)
    return near, tails


def _check_shape(blind: Spline, cells: slice, mass: float) -> None:
    """Refuse a window in which the user's shape under the modes vanishes."""
    grid = blind.grid
    if (grid.category.usable[grid.borders[cells]] != grid.usable[cells]).any():
        raise InputError(f"The shape under the modes is 0 somewhere near mass {mass:g}.")


def _is_at_bent_end(blind: Spline, cells: slice, mass: float) -> bool:
    """True where a threshold could pass for a signal, since no bins beyond the mass contradict it."""
    bends = blind.fit.effective[cells].sum()
    return bool(bends > FEWEST_BENDS and is_at_end(blind.grid.category, mass, BENT_END))


def model_on(category: Category, blind: Spline, mass: float) -> Category:
    """The category in the paper's window, with the modes that the rest of the spectrum constrains."""
    grid = blind.grid
    cells = window_cells(grid, mass, category.window)
    _check_shape(blind, cells, mass)
    bins = grid.bins_of(cells)
    sidebands = CurveSidebands(blind, cells, mass)
    modes = sidebands.modes
    smooth = modes.smooth + floor_by_bin(blind, cells)
    peaks, tails = _other_peaks(blind, cells)
    weights = category.spectrum.weights[bins]
    base = (smooth + tails) * weights - _following(grid.category, bins, mass)

    # A coefficient of half the window's events changes the background by about as much as it has.
    unit = 0.5 * smooth @ weights
    widths = unit * np.sqrt((modes.columns**2 / smooth).sum(axis=1) / smooth.sum()) + 1e-30
    offsets = (category.spectrum.centres[bins] - mass) / category.signal.sigma_at(mass)
    lump = np.exp(-0.5 * (offsets / LUMP_WIDTH) ** 2) * smooth / unit

    window = AdaptedWindow(
        mass,
        bins,
        base,
        np.vstack([modes.columns / widths[:, None], lump]) * weights,
        np.append(modes.pulls * widths, 0.0),
        np.append(widths, unit),  # the lump's only keeps it finite where events are few
        optional=(LUMP,),
        gof_cells=cells.stop - cells.start,
        at_end=is_at_end(category, mass),
        under_signal=_under_signal(blind, mass),
        sidebands=sidebands,
        measured=True,
    )
    category = replace(category, doubtful=_is_at_bent_end(blind, cells, mass))
    return with_window(category, window, grid.coordinate, peak_components(category, peaks, mass))


def cautious_model(category: Category, blind: Spline, mass: float) -> Category:
    """A narrow window in which free Legendre modes multiply the curve. The other bins have no say."""
    grid = blind.grid
    cells = window_cells(grid, mass, NARROW_SIZE)
    bins = grid.bins_of(cells)
    weights = category.spectrum.weights[bins]
    smooth = grid.integrals(cells, blind.fit.pieces)[:, 0] + floor_by_bin(blind, cells)
    peaks, tails = _other_peaks(blind, cells)
    x = to_unit_interval(category.positions[bins.start : bins.stop + 1])
    modes = legendre.legvander(0.5 * (x[1:] + x[:-1]), narrow_order(category, bins)).T
    window = AdaptedWindow(
        mass,
        bins,
        tails * weights - _following(grid.category, bins, mass),
        modes * (2 * smooth * weights / (smooth @ weights)),
        np.zeros(len(modes)),
        np.full(len(modes), math.inf),
        optional=(),
        gof_cells=cells.stop - cells.start,
        at_end=is_at_end(category, mass),
    )
    return with_window(category, window, grid.coordinate, peak_components(category, peaks, mass))
