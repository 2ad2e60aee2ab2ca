"""Fits of the soft modes that are blind to a signal at the test mass, and nearly so to its shape.

The bins under the peak, its core, are merged into one cell, and the signal's yield floats. That cell
then only says how much of the signal's tails to take out of the sidebands.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ....curve.blind import signal_peak
from ....model.category import Category
from ....model.exponent import ExponentFit, fit_exponents, side_by_side
from ....model.shapes.components import FoundPeak
from ....solver.quick.scoring import Cells
from ....spectrum import Floats
from .cells import cell_starts, cells_of

CORE = 2.25  # in σ: a bin that comes so near to the test mass belongs to the core
MOST_CELLS = 72  # in a window: nearly three for each mode
NODES = 4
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
    signal = signal_peak(tuple(peaks), mass, category.signal.sigma_at(mass))
    others = [peak for peak in peaks if peak != signal]
    return [peak.fractions(category.signal, edges[0]) for peak in (*others, signal)]


def _padded(masks: Sequence[NDArray[np.bool_]], cells: Cells) -> NDArray[np.bool_]:
    """The masks as rows, filled up with False to the length of the cells."""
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
        events = (cells.counts * beside).sum(axis=1)
        exposure = cells.exposure * beside
        lacking = EMPTY * np.maximum(1 - events, 0.0) / (exposure.sum(axis=1) + 1e-100)
        self.cells = cells._replace(counts=cells.counts + lacking[:, None] * exposure)

    def fit(self, widths: Floats, start: ExponentFit | None = None) -> ExponentFit:
        """The fit with constraints of these widths.

        A yield cannot be negative here, so a core with a deficit is hidden instead.
        """
        fit = fit_exponents(self.cells, widths, NODES, start)
        deficit = fit.yields[:, -1] == 0
        if not deficit.any():
            return fit
        shapes = self.cells.shapes.copy()
        shapes[deficit, :, -1] = 0.0
        fitted = self.cells.fitted & ~(self.core & deficit[:, None])
        return fit_exponents(self.cells._replace(fitted=fitted, shapes=shapes), widths, NODES, fit)

    def covariances(self, fit: ExponentFit, widths: Floats) -> Floats:
        """For each window, the covariance of the coefficients and then the yields."""
        design = np.concatenate([fit.slopes, self.cells.shapes], axis=2)
        matrix = (design * (self.cells.fitted / fit.total)[..., None]).transpose(0, 2, 1) @ design
        diagonal = np.einsum("wjj->wj", matrix)
        diagonal[:, : widths.shape[1]] += np.maximum(widths, 1e-15) ** -2.0
        diagonal += 1e-13 * diagonal + 1e-100
        return np.asarray(np.linalg.inv(matrix), float)
