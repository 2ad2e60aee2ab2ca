"""Whole spectra without signal, each scanned as the data were.

Only the largest z of a toy and its high excursions count. So every mass gets z to first order, and only
those that could matter are fitted.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..execution.checkpoint import Piece
from ..execution.streams import stream
from ..inference.columns import adequacy_cells
from ..inference.few_events.toy_scorer import ToyScorer
from ..inference.flags.raising import is_poor
from ..inference.joint import JointModel
from ..inference.profiles.profile import Quantities
from ..solver import problem as field
from ..solver.problem import Data
from ..spectrum import Floats
from .coarse import Binning, Cells, coarse, is_adapted, own_bins
from .drawing import check_can_draw
from .screen import Screen

SPECTRA_PER_PIECE = 250  # it is fixed, since each piece has its own stream
# On curves a mass costs more in Python than so few toys do, so a long run has fewer and larger pieces.
FEWEST_PIECES = 8
MOST_COUNTS = 2**22  # in the toys of such a piece
LEVELS = np.arange(0.5, 4.6, 0.25)  # of z, at which upcrossings are counted
ENOUGH_CROSSINGS = 200  # at the level from which to extrapolate
CROSSINGS_PER_MASS = 0.04  # times exp(-z² / 2); on the low side for steps of σ/2
SAFETY = 1.2  # a margin grows to this many times the largest excess of a fit over its first order
LEAST_PULLS = 64  # drawn for each toy even if fewer are needed, so that a seed keeps its toys


class Line(NamedTuple):
    """One search in the mass. A grid has several."""

    model: JointModel
    masses: Floats
    null_indices: Sequence[int]  # of each category's spectrum among the nulls
    calculation: str = "asymptotic"  # of the scan


class Drawn(NamedTuple):
    """The toys of one spectrum."""

    counts: Floats  # (toy, bin)
    sums: Floats  # (edge, toy) the events below each edge
    pulls: Floats  # (toy, constraint)

    @classmethod
    def of(cls, counts: Floats, pulls: Floats) -> "Drawn":
        """These toys, with the running sums of their counts."""
        sums = np.zeros((counts.shape[1] + 1, len(counts)))
        np.cumsum(counts.T, axis=0, out=sums[1:])
        return cls(counts, sums, pulls)

    def in_cells(self, cells: Cells, toys: np.ndarray | slice) -> Floats:
        """(toy, cell)."""
        if cells.stops[-1] - cells.starts[0] == len(cells.starts):  # they are the bins themselves
            return self.counts[toys, cells.starts[0] : cells.stops[-1]]
        if isinstance(toys, slice):
            return (self.sums[cells.stops, toys] - self.sums[cells.starts, toys]).T
        return self.sums[cells.stops, toys[:, None]] - self.sums[cells.starts, toys[:, None]]


class _Point(NamedTuple):
    """One mass. Its z is that of the fit, moved by a share to that of the convolution."""

    binning: Binning
    wanted: Quantities
    screen: Screen | None
    null_indices: Sequence[int]  # of each category's spectrum among the nulls
    share: float
    scorer: ToyScorer | None

    def _blended(self, z: Floats, spectra: Sequence[Drawn], toys: np.ndarray | slice) -> Floats:
        """The z of these toys, with this mass's share of the convolution's z."""
        if self.scorer is None:
            return z
        counted = self.scorer.significances([spectra[k].sums for k in self.null_indices])[toys]
        if self.share == 1:
            return counted
        return z + self.share * (counted - np.where(np.isinf(z), 0, z))

    def _data(self, spectra: Sequence[Drawn], toys: np.ndarray | slice) -> list[Data]:
        """These toys in the cells of each channel, with their auxiliary measurements."""
        data = []
        for cells, channel in zip(self.binning.cells, self.binning.profile.channels, strict=True):
            drawn = spectra[self.null_indices[cells.category]]
            pulls = channel.in_spectra(
                drawn.pulls[toys, : channel.data.pulls.size], drawn.sums, toys
            )
            data.append(Data(drawn.in_cells(cells, toys), pulls))
        return data

    def rough(self, spectra: Sequence[Drawn]) -> tuple[Floats, Floats]:
        """z of every toy to first order, or infinity without a screen; and the margin of each."""
        z = np.full(len(spectra[0].counts), math.inf)
        margins = np.zeros(len(z))
        if self.screen:
            z, margins = self.screen.significances(self._data(spectra, slice(None))).T
        return self._blended(z, spectra, slice(None)), (1 - self.share) * margins

    def fitted(self, spectra: Sequence[Drawn], toys: np.ndarray) -> Floats:
        """z of some toys, and -inf where the fit is poor."""
        rows = self.binning.profile.many(self._data(spectra, toys), self.wanted)[:, 0]
        z = self._blended(rows[:, field.SIGNIFICANCE], spectra, toys)
        return np.where(is_poor(rows), -np.inf, z)

    def without_noise(self, nulls: Sequence[Floats]) -> float:
        """z in the null spectra themselves. The convolution has none, as its background is the sidebands'."""
        if self.share == 1:
            return 0.0
        rows = self.binning.on([nulls[k] for k in self.null_indices]).rows(self.wanted)
        return np.where(is_poor(rows), -np.inf, rows[:, field.SIGNIFICANCE]).item()


@dataclass(frozen=True, eq=False)
class SpectrumToys:
    lines: Sequence[Line]
    nulls: Sequence[Floats]
    seed: int
    toys: int  # in all the pieces
    screened: bool = True  # False fits every mass of every toy

    def _point(self, line: Line, mass: float) -> _Point:
        """All that is needed to find the z of a toy at one mass."""
        local = line.model.at(mass)
        first = local.categories[0]
        share = line.model.convolution_share(local, line.calculation)
        scorer = ToyScorer(line.model.statistic(mass)) if share else None
        binning = own_bins(local, local.profile(self.seed))
        if is_adapted(local):
            binning = coarse(binning)
        screen = None
        # The screen follows what floats in the signal, and not in a component.
        floats = any(part.shape.floats for c in local.categories for part in c.components)
        if self.screened and share < 1 and not (first.method.profile or floats):
            null = binning.on([self.nulls[index] for index in line.null_indices])
            screen = Screen(null.channels, first.pvalue_from == "wide")
        wanted = Quantities(cells=adequacy_cells(local.categories))
        return _Point(binning, wanted, screen, line.null_indices, share, scorer)

    @cached_property
    def _points(self) -> list[_Point]:
        return [self._point(line, mass) for line in self.lines for mass in line.masses.tolist()]

    @cached_property
    def _pulls(self) -> int:
        """How many auxiliary measurements are drawn with each toy spectrum."""
        channels = [c for point in self._points for c in point.binning.profile.channels]
        return max(LEAST_PULLS, *(channel.data.pulls.size for channel in channels))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_points"}

    def tasks(self) -> list[tuple[int, int]]:
        """The number of each piece, and how many toys it has."""
        size = SPECTRA_PER_PIECE
        if all(line.model.is_on_curves for line in self.lines):
            largest = min(self.toys // FEWEST_PIECES, MOST_COUNTS // sum(map(len, self.nulls)))
            size *= max(largest // size, 1)
        starts = range(0, self.toys, size)
        return [(k, min(size, self.toys - done)) for k, done in enumerate(starts)]

    @property
    def _lowest_level(self) -> float:
        """Of z, a step below that from which the upcrossings of so many toys will be extrapolated."""
        crossings = CROSSINGS_PER_MASS * self.toys * len(self._points) / ENOUGH_CROSSINGS
        return math.sqrt(2 * math.log(max(crossings, 1.0))) - (LEVELS[1] - LEVELS[0])

    def scan(self, spectra: Sequence[Drawn]) -> Floats:
        """z by (toy, mass), from a fit wherever it could be a toy's largest or cross a level that is used."""
        points = self._points
        z, margins = np.transpose([point.rough(spectra) for point in points], (1, 2, 0)).copy()
        z[np.isnan(z)] = math.inf
        is_rough = np.tile([point.share < 1 for point in points], (len(z), 1))
        while True:
            likely = np.where(np.isfinite(z), z, -np.inf).max(axis=1)
            hopes = np.where(is_rough, z, 0.0) + margins
            wanted = is_rough & (hopes > np.minimum(likely, self._lowest_level)[:, None])
            if not wanted.any():
                return z
            for k in np.flatnonzero(wanted.any(axis=0)).tolist():
                toys = np.flatnonzero(wanted[:, k])
                fitted = points[k].fitted(spectra, toys)
                # A margin that a fit has come near to is too small.
                known = np.isfinite(z[toys, k]) & np.isfinite(fitted) & (fitted > 1)
                used = (fitted[known] - z[toys[known], k]) / margins[toys[known], k]
                margins[:, k] *= max(1.0, SAFETY * used.max(initial=0.0))
                z[toys, k] = fitted
                is_rough[toys, k] = False

    def without_noise(self) -> Floats:
        """z at each mass in the null spectrum itself."""
        return np.array([point.without_noise(self.nulls) for point in self._points])

    def __call__(self, task: tuple[int, int]) -> Piece:
        """The summary of one piece, given its number and how many toys it has."""
        piece, count = task
        check_can_draw(self._points[0].binning.profile)
        rng = stream(self.seed, piece)
        spectra = []
        for null in self.nulls:
            counts = rng.poisson(null, (count, len(null))).astype(float)
            spectra.append(Drawn.of(counts, rng.standard_normal((count, self._pulls))))
        z = self.scan(spectra)
        lost = np.isnan(z)
        # The lines of a grid add their upcrossings, which errs on the side of a larger p-value.
        ends = np.cumsum([len(line.masses) for line in self.lines])
        separated = np.insert(np.where(lost, -np.inf, z), ends[:-1], -np.inf, axis=1)
        return summarise(separated) | {"lost": np.array(lost.sum())}


def summarise(z: Floats) -> dict[str, Floats]:
    """All that is kept of toys (toy, mass): each one's highest z, and the moments of its upcrossings."""
    padded = np.pad(z, ((0, 0), (1, 0)), constant_values=-math.inf)
    crossings = np.array([((z > at) & (padded[:, :-1] <= at)).sum(axis=1) for at in LEVELS])
    return {
        "highest": z.max(axis=1),
        "crossings": np.array([crossings.sum(1), (crossings**2).sum(1)]),
    }
