"""Fits of the soft modes that are blind to a signal at the test mass, and nearly so to its shape.

The bins under the peak, its core, are merged into one cell, and the signal's yield floats. That cell
then only says how much of the signal's tails to take out of the sidebands.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...curve.blind import own_peak
from ...model.category import Category
from ...model.exponent import ExponentFit, fit_exponents, side_by_side
from ...model.shapes.components import FoundPeak
from ...solver.quick.scoring import Cells
from ...spectrum import Floats
from .cells import cell_starts, cells_of
from .widths import FREE, LOOSE, Evidence, floor_widths, geometric_widths

CORE = 2.25  # in σ: a bin that comes so near to the test mass belongs to the core
MOST_CELLS = 72  # in a window: nearly three for each mode
NODES = 4
SETTLED = 0.2  # if no cell's logarithm moves by more, its noise was known well enough to choose the widths
EMPTY = 0.5  # events that sidebands without any are taken to have, as Jeffreys' prior gives


def core_of(category: Category, bins: slice, mass: float) -> NDArray[np.bool_]:
    """Which of these bins lie under the signal."""
    edges = category.spectrum.edges[bins.start : bins.stop + 1]
    reach = CORE * category.signal.sigma_at(mass)
    return (edges[1:] > mass - reach) & (edges[:-1] < mass + reach)


def peak_shapes(
    category: Category, bins: slice, peaks: Sequence[FoundPeak], mass: float
) -> list[Floats]:
    """By bin: each other peak, and last the signal, with its shape as found if it is a strong peak."""
    edges = category.spectrum.edges[None, bins.start : bins.stop + 1]
    signal = own_peak(tuple(peaks), mass, category.signal.sigma_at(mass))
    others = [peak for peak in peaks if peak != signal]
    return [peak.fractions(category.signal, edges[0]) for peak in (*others, signal)]


def effective_modes(covariances: Floats, widths: Floats) -> Floats:
    """How many of each window's modes the data determine, and not their constraints."""
    variances = np.einsum("wjj->wj", covariances)[:, : widths.shape[1]]
    return (1 - variances / np.maximum(widths, 1e-15) ** 2).sum(axis=1)


def _padded(masks: Sequence[NDArray[np.bool_]], cells: Cells) -> NDArray[np.bool_]:
    padded = np.zeros_like(cells.fitted)
    for row, mask in zip(padded, masks, strict=True):
        row[: len(mask)] = mask
    return padded


class BlindWindow:
    """Some windows about one mass, each with its coordinate. The category is at its nominal shapes."""

    def __init__(
        self,
        category: Category,
        mass: float,
        windows: Sequence[tuple[slice, str]],
        peaks: Sequence[FoundPeak],
    ) -> None:
        whole = slice(min(bins.start for bins, _ in windows), max(bins.stop for bins, _ in windows))
        shapes = np.array(peak_shapes(category, whole, peaks, mass))
        core = core_of(category, whole, mass)
        each = []
        cores = []
        self.starts = []  # the first bin of each cell
        for bins, coordinate in windows:
            part = slice(bins.start - whole.start, bins.stop - whole.start)
            starts = cell_starts(category, bins, MOST_CELLS, core[part])
            each.append(cells_of(category, bins, coordinate, starts, list(shapes[:, part])))
            self.starts.append(starts)
            cores.append(core[part][starts])
        cells = side_by_side(each)
        self.core = _padded(cores, cells)

        beside = cells.fitted & ~self.core
        self.events = (cells.counts * beside).sum(axis=1)
        exposure = cells.exposure * beside
        lacking = EMPTY * np.maximum(1 - self.events, 0.0) / (exposure.sum(axis=1) + 1e-100)
        self.cells = cells._replace(counts=cells.counts + lacking[:, None] * exposure)

    def fit(self, widths: Floats, start: ExponentFit | None = None) -> ExponentFit:
        """A yield cannot be negative here, so a core with a deficit is hidden instead."""
        fit = fit_exponents(self.cells, widths, NODES, start)
        deficit = fit.yields[:, -1] == 0
        if not deficit.any():
            return fit
        shapes = self.cells.shapes.copy()
        shapes[deficit, :, -1] = 0.0
        fitted = self.cells.fitted & ~(self.core & deficit[:, None])
        return fit_exponents(self.cells._replace(fitted=fitted, shapes=shapes), widths, NODES, fit)

    def chosen_widths(self, orders: np.ndarray) -> tuple[Floats, ExponentFit]:
        """The widths that the data choose in each window, up to its order, and the fit with them."""
        widths = geometric_widths(*LOOSE, orders)
        fit = self.fit(widths)
        if orders.max() < FREE:  # no mode is soft
            return widths, fit
        for _ in range(2):
            before = fit
            widths = Evidence.of(self.cells, fit, orders).widths()
            widths = np.maximum(widths, floor_widths(self.under_signal(fit), orders))
            fit = self.fit(widths, fit)
            if np.abs(np.log(fit.total / before.total) * self.cells.fitted).max() < SETTLED:
                break
        return widths, fit

    def under_signal(self, fit: ExponentFit) -> Floats:
        """The smooth background's effective events in the core of each window."""
        return (fit.smooth * self.core).sum(axis=1)

    def covariances(self, fit: ExponentFit, widths: Floats) -> Floats:
        """Of the coefficients and then the yields, for each window."""
        design = np.concatenate([fit.slopes, self.cells.shapes], axis=2)
        matrix = (design * (self.cells.fitted / fit.total)[..., None]).transpose(0, 2, 1) @ design
        diagonal = np.einsum("wjj->wj", matrix)
        diagonal[:, : widths.shape[1]] += np.maximum(widths, 1e-15) ** -2.0
        diagonal += 1e-13 * diagonal + 1e-100
        return np.asarray(np.linalg.inv(matrix), float)

    def misfits(self, fit: ExponentFit, covariances: Floats) -> Floats:
        """How far χ² exceeds its degrees of freedom, in standard deviations, for each window."""
        cells = self.cells
        design = np.concatenate([fit.slopes, cells.shapes], axis=2) / np.sqrt(fit.total)[..., None]
        leverages = (design * (design @ covariances)).sum(axis=2)
        filled = cells.fitted & ~self.core & (fit.total > 3)
        chi2 = ((cells.counts - fit.total) ** 2 / fit.total * filled).sum(axis=1)
        degrees = np.maximum(((1 - leverages) * filled).sum(axis=1), 1.0)
        # Wilson and Hilferty's cube root makes a χ² nearly normal.
        variance = 2 / (9 * degrees)
        return (np.cbrt(chi2 / degrees) - 1 + variance) / np.sqrt(variance)
