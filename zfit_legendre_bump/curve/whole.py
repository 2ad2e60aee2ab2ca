"""The curve of a whole spectrum: its degree, its roughness and its peaks, between any steps."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..errors import FitError, InputError, VetoedError
from ..model.category import Category
from ..model.shapes.components import FoundPeak
from ..model.windows import check_inside
from ..spectrum import Floats
from .grid import Grid, coordinate_for, grid_for
from .numbers import DEGREE_PENALTY, DEGREES, TRIED
from .peaks import with_excesses
from .spline import Spline
from .strong import with_strong_peaks
from .towers import towers_in

DECIMALS = 2  # of a roughness, which is all that a plan needs to store


@dataclass(frozen=True, eq=False)
class CurveChoice:
    """All that the data choose for one segment. Given that, the curve is a plain fit."""

    span: tuple[float, float]
    coordinate: str  # "log", "linear", or "given" for the background's own function
    degree: int
    masses: Floats  # at which the roughness is given
    roughness: Floats
    peaks: tuple[FoundPeak, ...]

    @classmethod
    def of(cls, spline: Spline) -> "CurveChoice":
        """The choices that this fit has made, with the roughness rounded as a plan stores it."""
        grid = spline.grid
        span = grid.edges.item(0), grid.edges.item(-1)
        roughness = spline.fit.roughness.round(DECIMALS)
        peaks = tuple(sorted(spline.peaks))
        return cls(span, grid.coordinate, spline.degree, grid.centres, roughness, peaks)

    @cached_property
    def without_peaks(self) -> "CurveChoice":
        return replace(self, peaks=())

    def fitted_to(self, grid: Grid) -> Spline:
        """The fit from scratch to a grid, with these choices held. It must converge."""
        roughness = np.interp(grid.centres, self.masses, self.roughness)
        return Spline.first(grid, self.degree, roughness, self.peaks).settled()


def trimmed(category: Category, start: int, stop: int) -> slice | None:
    """These bins without the unusable ones at either end; None if none is left."""
    usable = start + np.flatnonzero(category.usable[start:stop])
    return slice(int(usable[0]), int(usable[-1]) + 1) if len(usable) else None


def segments_of(category: Category, bins: slice | None = None) -> list[slice]:
    """The runs of bins between the steps. A step may lie within a bin, so one on each side is lost."""
    assert category.survey
    bins = bins or slice(0, len(category.usable))
    steps = category.spectrum.edges.searchsorted(category.survey.steps).tolist()
    ends = pairwise([-1, *steps, len(category.usable) + 1])
    runs = ((max(below + 1, bins.start), min(above - 1, bins.stop)) for below, above in ends)
    return [segment for run in runs if (segment := trimmed(category, *run))]


def _charged(spline: Spline) -> float:
    """The deviance plus the penalty of the effective parameters, by which degrees are compared."""
    return spline.deviance + DEGREE_PENALTY * spline.effective_parameters


class Segment:
    """One run of bins between steps. It is fitted when that is first needed, and by one thread only."""

    def __init__(self, category: Category, bins: slice, degrees: Sequence[int] = DEGREES) -> None:
        self.category = category
        self.bins = bins
        self._degrees = degrees
        self.span = (
            category.spectrum.edges.item(bins.start),
            category.spectrum.edges.item(bins.stop),
        )
        self._lock = threading.RLock()
        self._grids: dict[str, Grid] = {}
        self._by_degree: list[Spline] = []
        self._choices: dict[int, CurveChoice] = {}
        self._splines: dict[CurveChoice, Spline] = {}

    def grid(self, coordinate: str) -> Grid:
        """Its cells in this coordinate, which are made once."""
        if coordinate == "given" and not callable(self.category.background.coordinate):
            raise InputError(
                "The plan was made with a function as the coordinate. Give that again."
            )
        if coordinate not in self._grids:
            self._grids[coordinate] = grid_for(self.category, self.bins, coordinate)
        return self._grids[coordinate]

    def _fit_each_degree(self) -> list[Spline]:
        """A fit for each degree that the cells can bear and that converges, with every excess floating."""
        grid = self.grid(coordinate_for(self.category, self.bins))
        first = with_excesses(Spline.first(grid, self._degrees[1], peaks=towers_in(grid)))
        highest = max(grid.usable.sum() / 2, self._degrees[0])
        degrees = [
            degree for degree in self._degrees if degree != first.degree and degree <= highest
        ]
        splines = [first]
        for degree in degrees:
            with suppress(FitError):
                splines.append(first.with_degree(degree).fitted(choose=True))
        return splines

    def by_degree(self) -> list[Spline]:
        """A fit for each degree, the best first. Every excess floats, so that no signal has a say."""
        with self._lock:
            if not self._by_degree:
                self._by_degree = sorted(self._fit_each_degree(), key=_charged)
            return self._by_degree

    def _repeated(self, choice: CurveChoice, chosen: Spline) -> Spline:
        """The fit from scratch, which is what a plan gets, unless that finds a worse minimum."""
        with suppress(FitError):
            spline = choice.fitted_to(chosen.grid)
            if spline.cost < chosen.cost + TRIED**2:
                return spline
        return chosen.settled()

    def choice(self, rank: int = 0) -> CurveChoice:
        """The choices of the best degree, or of that of this rank, with only the strong peaks kept."""
        with self._lock:
            if rank not in self._choices:
                spline = with_strong_peaks(self.by_degree()[rank])
                choice = CurveChoice.of(spline)
                self._splines[choice] = self._repeated(choice, spline)
                self._choices[rank] = choice
            return self._choices[rank]

    def rivals(self, within: float) -> list[CurveChoice]:
        """The choices of the other degrees that are worse than the best by less than this."""
        best, *others = map(_charged, self.by_degree())
        rivals = []
        for rank, cost in enumerate(others, 1):
            if cost < best + within:
                with suppress(FitError):
                    rivals.append(self.choice(rank))
        return rivals

    def spline(self, choice: CurveChoice) -> Spline:
        """The fit to its own data of any choice, which may have been made on others."""
        with self._lock:
            if choice not in self._splines:
                self._splines[choice] = choice.fitted_to(self.grid(choice.coordinate))
            return self._splines[choice]


class Curve:
    """The background of one category, in all its bins or in some."""

    def __init__(
        self, category: Category, frozen: Sequence[CurveChoice] = (), bins: slice | None = None
    ) -> None:
        """frozen has the choices of a plan, which take the place of the data's."""
        self.category = category.nominal()
        self.segments = [Segment(self.category, run) for run in segments_of(category, bins)]
        self._frozen = frozen

    def segment_at(self, mass: float) -> Segment:
        """The segment that holds this mass. A mass in a veto or a gap, or on a step, is refused."""
        check_inside(self.category.spectrum, np.array([mass]))
        self.category.signal.resolution(np.array([mass]))  # says what is wrong with σ, if anything
        for segment in self.segments:
            if segment.span[0] <= mass <= segment.span[1]:
                return segment
        raise VetoedError(f"Mass {mass:g} lies in a veto or a gap, or on a step.")

    def choice_for(self, segment: Segment) -> CurveChoice:
        """The plan's choices for this segment if there are any, and else those of the data."""
        middle = 0.5 * sum(segment.span)
        frozen = (choice for choice in self._frozen if choice.span[0] < middle < choice.span[1])
        return next(frozen, None) or segment.choice()

    def splines(self) -> list[Spline]:
        """The fit of each segment."""
        return [segment.spline(self.choice_for(segment)) for segment in self.segments]

    def expected(self, splines: Sequence[Spline]) -> Floats:
        """The effective events without the peaks, in every bin. It is NaN where no spline reaches."""
        expected = np.full(len(self.category.usable), np.nan)
        for spline in splines:
            cells = slice(0, len(spline.grid))
            smooth = spline.grid.integrals(cells, spline.fit.pieces)[:, 0]
            expected[spline.grid.bins_of(cells)] = smooth + spline.declared_by_bin(cells)
        return np.where(self.category.in_gap, 0.0, expected)
