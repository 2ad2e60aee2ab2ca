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
from ..inference.flags import is_poor
from ..inference.joint import JointModel, ModelAtMass
from ..inference.profile import Profile, Quantities
from ..solver import problem as field
from ..solver.problem import Data
from ..spectrum import Floats
from .drawing import check_can_draw
from .screen import Screen

SPECTRA_PER_PIECE = 250  # it is fixed, since each piece has its own stream
LEVELS = np.arange(0.5, 4.6, 0.25)  # of z, at which upcrossings are counted
ENOUGH_CROSSINGS = 200  # at the level from which to extrapolate
CROSSINGS_PER_MASS = 0.04  # times exp(-z² / 2); on the low side for steps of σ/2
LEAST_PULLS = 64  # drawn for each toy even if fewer are needed, so that a seed keeps its toys


class Line(NamedTuple):
    """One search in the mass. A grid has several."""

    model: JointModel
    masses: Floats
    places: Sequence[int]  # of each category's spectrum among the nulls


class _Point(NamedTuple):
    profile: Profile
    wanted: Quantities
    screen: Screen | None
    places: Sequence[int]

    def rough(self, spectra: Sequence[Data]) -> Floats:
        if self.screen is None:
            return np.full(len(spectra[0].counts), math.inf)
        return self.screen.significances(
            [spectra[self.places[own.category]].counts[:, own.bins] for own in self.screen.parts]
        )

    def fitted(self, spectra: Sequence[Data], toys: np.ndarray) -> Floats:
        """z, and -inf where the fit is poor."""
        pairs = [(spectra[self.places[own.index]], own) for own in self.profile.channels]
        data = [
            Data(d.counts[toys[:, None], c.source], d.pulls[toys, : c.data.pulls.size])
            for d, c in pairs
        ]
        rows = self.profile.many(data, self.wanted)[:, 0]
        return np.where(is_poor(rows), -np.inf, rows[:, field.SIGNIFICANCE])


@dataclass(frozen=True, eq=False)
class SpectrumToys:
    lines: Sequence[Line]
    nulls: Sequence[Floats]
    seed: int
    toys: int  # in all the pieces
    screened: bool = True  # False fits every mass of every toy

    def _point(self, local: ModelAtMass, places: Sequence[int]) -> _Point:
        first, screen = local.categories[0], None
        if (
            self.screened
            and not first.method.profile
            and not any(own.shapes_float for own in local.categories)
        ):
            screen = Screen(local, [self.nulls[k] for k in places], first.pvalue_from == "wide")
        return _Point(
            local.profile(self.seed),
            Quantities(cells=adequacy_cells(local.categories)),
            screen,
            places,
        )

    @cached_property
    def _points(self) -> list[_Point]:
        return [
            self._point(own.model.at(mass), own.places)
            for own in self.lines
            for mass in own.masses.tolist()
        ]

    @cached_property
    def _pulls(self) -> int:
        return max(
            LEAST_PULLS, *(c.data.pulls.size for own in self._points for c in own.profile.channels)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_points"}

    def scan(self, spectra: Sequence[Data]) -> Floats:
        """z by (toy, mass), from a fit wherever it could be a toy's largest or cross a level that is used."""
        rough = np.nan_to_num(
            np.transpose([own.rough(spectra) for own in self._points]),
            nan=math.inf,
            posinf=math.inf,
        )
        margins = np.array([own.screen.margin if own.screen else 0.0 for own in self._points])
        crossings = CROSSINGS_PER_MASS * self.toys * len(margins) / ENOUGH_CROSSINGS
        level = math.sqrt(2 * math.log(max(crossings, 1.0))) - 0.25
        z, done = rough.copy(), np.zeros(rough.shape, bool)
        reached = np.where(np.isfinite(rough), rough, -np.inf).max(axis=1) - 0.1
        while (wanted := ~done & (rough + margins > np.minimum(reached, level)[:, None])).any():
            for k in np.flatnonzero(wanted.any(axis=0)).tolist():
                toys = np.flatnonzero(wanted[:, k])
                z[toys, k], done[toys, k] = self._points[k].fitted(spectra, toys), True
            # A margin that a fit has come near to is too small.
            gains = np.where(
                done & (z > 1) & np.isfinite(rough),
                z - np.where(done, rough, 0.0).clip(-1e9, 1e9),
                0.0,
            )
            margins = np.maximum(margins, 1.2 * gains.max(axis=0))
            reached = np.where(done & ~np.isnan(z), z, -np.inf).max(axis=1)
        return z

    def without_noise(self) -> Floats:
        """z at each mass in the null spectrum itself."""
        spectra = [Data(own[None], np.zeros((1, self._pulls))) for own in self.nulls]
        return np.array([own.fitted(spectra, np.zeros(1, int)).item() for own in self._points])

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
