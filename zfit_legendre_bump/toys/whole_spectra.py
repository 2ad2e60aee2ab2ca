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
from ..inference.adapt.answers import convolution_share
from ..inference.columns import adequacy_cells
from ..inference.few_events.experiment import Experiment, ToyScorer
from ..inference.flags import is_poor
from ..inference.joint import JointModel
from ..inference.profile import Profile, Quantities
from ..solver import problem as field
from ..solver.problem import Data
from ..spectrum import Floats
from .coarse import Coarse, coarse
from .drawing import check_can_draw
from .screen import Screen

SPECTRA_PER_PIECE = 250  # it is fixed, since each piece has its own stream
LEVELS = np.arange(0.5, 4.6, 0.25)  # of z, at which upcrossings are counted
ENOUGH_CROSSINGS = 200  # at the level from which to extrapolate
CROSSINGS_PER_MASS = 0.04  # times exp(-z² / 2); on the low side for steps of σ/2
MERGED_MARGIN = 0.5  # in z: by how much a fit may exceed that with merged bins
FURTHEST_PULL = 3.0  # of the mass scale
SHIFT_MARGIN = 4.0  # in z, for each σ of its error, if no neighbours show what lies that far away
ROUGH, MERGED, EXACT = range(3)
LEAST_PULLS = 64  # drawn for each toy even if fewer are needed, so that a seed keeps its toys


class Line(NamedTuple):
    """One search in the mass. A grid has several."""

    model: JointModel
    masses: Floats
    places: Sequence[int]  # of each category's spectrum among the nulls
    calculation: str = "asymptotic"  # of the scan


class _Point(NamedTuple):
    """One mass. Its z is that of the fit, moved by a share to that of the convolution."""

    profile: Profile
    wanted: Quantities
    screen: Screen | None
    places: Sequence[int]
    merged: tuple[Coarse, Profile] | None
    share: float
    scorer: ToyScorer | None

    def _blended(self, z: Floats, spectra: Sequence[Data], toys: np.ndarray | slice) -> Floats:
        if self.scorer is None:
            return z
        counted = self.scorer.significances([spectra[k].counts for k in self.places], toys)
        return (
            counted if self.share == 1 else z + self.share * (counted - np.where(np.isinf(z), 0, z))
        )

    def rough(self, spectra: Sequence[Data]) -> Floats:
        z = np.full(len(spectra[0].counts), math.inf)
        if self.screen:
            parts = self.screen.parts
            z = self.screen.significances(
                [spectra[self.places[part.category]].counts[:, part.bins] for part in parts]
            )
        return self._blended(z, spectra, slice(None))

    def _data(self, spectra: Sequence[Data], toys: np.ndarray) -> list[Data]:
        pairs = [(spectra[self.places[own.index]], own) for own in self.profile.channels]
        return [
            Data(
                d.counts[toys[:, None], c.source], c.remeasured(d.pulls[toys, : c.data.pulls.size])
            )
            for d, c in pairs
        ]

    def nearly(self, spectra: Sequence[Data], toys: np.ndarray) -> Floats:
        """z from merged bins, and inf where that fails."""
        assert self.merged
        cells, profile = self.merged
        rows = profile.many(cells.data(self._data(spectra, toys)), Quantities())
        z = self._blended(rows[:, 0, field.SIGNIFICANCE], spectra, toys)
        return np.where(np.isnan(z), math.inf, z)

    def fitted(self, spectra: Sequence[Data], toys: np.ndarray) -> Floats:
        """z, and -inf where the fit is poor."""
        rows = self.profile.many(self._data(spectra, toys), self.wanted)[:, 0]
        return np.where(
            is_poor(rows), -np.inf, self._blended(rows[:, field.SIGNIFICANCE], spectra, toys)
        )


@dataclass(frozen=True, eq=False)
class SpectrumToys:
    lines: Sequence[Line]
    nulls: Sequence[Floats]
    seed: int
    toys: int  # in all the pieces
    screened: bool = True  # False fits every mass of every toy

    def _point(self, line: Line, mass: float) -> _Point:
        local = line.model.at(mass)
        first, profile, screen, merged = local.categories[0], local.profile(self.seed), None, None
        share = convolution_share(line.model, local, line.calculation)
        scorer = Experiment(line.model.categories, local).for_toys() if share else None
        if (
            self.screened
            and share < 1
            and not first.method.profile
            and not any(own.shapes_float for own in local.categories)
        ):
            nulls = [self.nulls[k] for k in line.places]
            screen = Screen(local, nulls, first.pvalue_from == "wide")
            if screen.margin + screen.shift > MERGED_MARGIN and (
                found := coarse(local, profile.channels)
            ):
                merged = found, found.profile(profile)
        wanted = Quantities(cells=adequacy_cells(local.categories))
        return _Point(profile, wanted, screen, line.places, merged, share, scorer)

    @cached_property
    def _points(self) -> list[_Point]:
        return [self._point(line, mass) for line in self.lines for mass in line.masses.tolist()]

    @cached_property
    def _pulls(self) -> int:
        return max(
            LEAST_PULLS, *(c.data.pulls.size for own in self._points for c in own.profile.channels)
        )

    @cached_property
    def _reaches(self) -> list[tuple[np.ndarray, float]]:
        """For each point, those to which the mass scale can take its peak, and its margin."""
        found: list[tuple[np.ndarray, float]] = []
        for line in self.lines:
            first, masses = len(found), line.masses
            for mass, point in zip(masses.tolist(), self._points[first:], strict=False):
                shift, margin = (
                    (point.screen.shift, point.screen.margin) if point.screen else (0, 0)
                )
                sigma = min(own.signal.sigma_at(mass) for own in line.model.present(mass))
                distances, reach = (masses - mass) / sigma, FURTHEST_PULL * shift
                near = np.flatnonzero(np.abs(distances) <= reach + 0.25)
                gaps = np.diff(np.sort([-reach, *distances[near], reach]))
                covered = len(near) > 2 and gaps.max() < 0.75
                found.append((first + near, margin + (0.25 if covered else SHIFT_MARGIN * shift)))
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_points"}

    def scan(self, spectra: Sequence[Data]) -> Floats:
        """z by (toy, mass), from a fit wherever it could be a toy's largest or cross a level that is used."""
        points = self._points
        z = np.transpose([own.rough(spectra) for own in points]).copy()
        z[np.isnan(z)] = math.inf
        stages, each = np.full(z.shape, ROUGH), np.arange(len(points))
        stages[:, [point.share == 1 for point in points]] = EXACT
        margins = np.zeros((3, len(points)))
        margins[ROUGH] = [margin for _, margin in self._reaches]
        hopes = np.transpose([z[:, near].max(axis=1) for near, _ in self._reaches])
        margins[MERGED] = MERGED_MARGIN
        crossings = CROSSINGS_PER_MASS * self.toys * len(points) / ENOUGH_CROSSINGS
        level = math.sqrt(2 * math.log(max(crossings, 1.0))) - 0.25
        while True:
            likely = np.where(np.isfinite(z), z - 0.1 * (stages < EXACT), -np.inf).max(axis=1)
            wanted = (stages < EXACT) & (
                hopes + margins[stages, each] > np.minimum(likely, level)[:, None]
            )
            if not wanted.any():
                return z
            for k in np.flatnonzero(wanted.any(axis=0)).tolist():
                point, stage = points[k], stages[wanted[:, k], k].min()
                toys = np.flatnonzero(wanted[:, k] & (stages[:, k] == stage))
                before, quick = hopes[toys, k], stage == ROUGH and point.merged
                after = (point.nearly if quick else point.fitted)(spectra, toys)
                z[toys, k] = hopes[toys, k] = after
                stages[toys, k] = MERGED if quick else EXACT
                # A margin that a fit has come near to is too small.
                known = np.isfinite(before) & np.isfinite(after) & (after > 1)
                gain = (after[known] - before[known]).max(initial=0.0)
                margins[stage, k] = max(margins[stage, k], 1.2 * gain)

    def without_noise(self) -> Floats:
        """z at each mass in the null spectrum itself."""
        spectra = [Data(own[None], np.zeros((1, self._pulls))) for own in self.nulls]
        # The convolution needs whole events, and its background is the sidebands' own.
        points = (point._replace(scorer=None) for point in self._points)
        toy = np.zeros(1, int)
        return np.array(
            [point.fitted(spectra, toy).item() if point.share < 1 else 0.0 for point in points]
        )

    def __call__(self, task: tuple[int, int]) -> Piece:
        check_can_draw(self._points[0].profile)
        rng, count = stream(self.seed, task[0]), task[1]
        spectra = []
        for null in self.nulls:
            counts = rng.poisson(null, (count, len(null))).astype(float)
            spectra.append(Data(counts, rng.standard_normal((count, self._pulls))))
        z = self.scan(spectra)
        lost, ends = np.isnan(z), np.cumsum([len(own.masses) for own in self.lines])
        # The lines of a grid add their upcrossings, which errs on the side of a larger p-value.
        return summarise(np.insert(np.where(lost, -np.inf, z), ends[:-1], -np.inf, axis=1)) | {
            "lost": np.array(lost.sum())
        }


def summarise(z: Floats) -> dict[str, Floats]:
    """All that is kept of toys (toy, mass): each one's highest z, and the moments of its upcrossings."""
    padded = np.pad(z, ((0, 0), (1, 0)), constant_values=-math.inf)
    crossings = np.array([((z > at) & (padded[:, :-1] <= at)).sum(axis=1) for at in LEVELS])
    return {
        "highest": z.max(axis=1),
        "crossings": np.array([crossings.sum(1), (crossings**2).sum(1)]),
    }
