"""The background under the signal where events are few: from the curve, with the core left out."""

from dataclasses import replace

import numpy as np
from scipy.special import kl_div

from ..model.adapted import Level, Reading
from ..solver.spline.smoother import Posterior
from ..spectrum import Floats
from .blind import core_of
from .numbers import FLOOR
from .spline import Spline


def floor_by_bin(spline: Spline, cells: slice) -> Floats:
    """The least background in each bin of these cells, which is FLOOR events per σ."""
    bins = spline.grid.bins_of(cells)
    return FLOOR * np.diff(spline.grid.category.positions[bins.start : bins.stop + 1])


class CurveLevel(Level):
    """The background under the signal, from a fit of the curve to the cells beside it."""

    def __init__(self, blind: Spline, cells: slice, mass: float) -> None:
        """The blind fit only says how much of the signal's tails lies in the sidebands."""
        grid = blind.grid
        self._core = core_of(grid, mass) * grid.usable
        self._tails = max(blind.peak_yields[-1], 0.0) * blind.cells.shapes[:, -1] * (self._core < 1)
        spline = blind.with_peaks(blind.peaks[:-1])
        beside = spline.cells._replace(
            fitted=grid.usable - self._core, offset=grid.known + self._tails
        )
        self._spline = spline = replace(spline, cells=beside).fitted()
        self._posterior = Posterior(spline.fit.system, spline.degree, cells)

        self._starts = grid.borders[cells] - grid.borders[cells.start]
        self._smooth = grid.integrals(cells, spline.fit.pieces)[:, 0]
        peaks = np.reshape(
            [grid.peak_by_bin(p, cells) for p in spline.peaks], (-1, len(self._smooth))
        )
        self._shapes = np.hstack([grid.bins.floating[grid.rows_of(cells)], peaks.T])
        floor = floor_by_bin(spline, cells)
        self.background = (
            self._smooth + spline.declared_by_bin(cells) + spline.peak_yields @ peaks + floor
        )
        self.core = self._core[cells].repeat(np.diff(self._starts, append=len(floor)))
        self.floor = float(self.core @ floor)

    def _slopes(self, weights: Floats) -> Floats:
        """The slopes of weights @ background in the variables of the posterior."""
        weighted, plain = np.add.reduceat(
            [weights * self._smooth, self._smooth], self._starts, axis=1
        )
        of_spline = weighted / (plain + 1e-300) @ self._posterior.slopes
        return of_spline + weights @ self._shapes @ self._posterior.yield_slopes()

    def error(self, weights: Floats) -> float:
        return float(np.linalg.norm(self._slopes(weights))) + 1e-100

    def shift(self, weights: Floats) -> Reading:
        spline = self._spline
        changes = spline.changes_by_cell(self._posterior, self._slopes(weights)[None])
        return Reading.of(
            spline.grid.borders, changes * spline.fit.system.weights, spline.grid.counts
        )

    def raised(self, events: Floats) -> tuple[Floats, Floats]:
        spline = self._spline
        beside = spline.cells
        background = spline.fit.total - self._tails
        shares = self._core * background / (self._core @ background)
        tails = self._tails * beside.fitted
        whole = beside._replace(
            fitted=spline.grid.usable.astype(float), offset=spline.grid.known + tails
        )
        levels = []
        deviances = []
        for count in events.tolist():
            counts = beside.fitted * beside.counts + count * shares
            spline = replace(spline, cells=whole._replace(counts=counts)).fitted()
            background = np.maximum(spline.fit.total - tails, 1e-100)
            deviance = 2 * kl_div(beside.counts, background + self._tails) @ beside.fitted
            levels.append(self._core @ background)
            deviances.append(deviance + spline.cost - spline.deviance)
        return np.array(levels), np.array(deviances)
