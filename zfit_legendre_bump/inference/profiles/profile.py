"""The profile Λ(S) at one test mass, and the answers that follow from any such profile."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ...errors import FitError, InputError
from ...model.arrays.channel import Arrays, Channel
from ...solver import problem as field
from ...solver.batch import solve
from ...solver.problem import FIELDS, Data, Request
from ...solver.query import Minima, query
from ...solver.roots import cls_limit, crossing
from ...spectrum import Floats
from . import solvers
from .solvers import Families

EVERYWHERE = (-math.inf, math.inf)
NO_PROBES = np.empty(0)
Lowest = tuple[float, float, float, int]  # value, slope, yield, submodel


class Quantities(NamedTuple):
    """Which answers to compute besides the estimate and the significance; see Request."""

    level: float = 0.0
    alpha: float = 0.0
    limit_level: float = 0.0
    cells: int = 0
    wide: bool = False
    probes: Floats = NO_PROBES
    each: bool = False

    def limit_only(self) -> "Quantities":
        return Quantities(alpha=self.alpha, limit_level=self.limit_level)

    def request(self, first: int, last: int) -> Request:
        return Request(first, last, self.each, *self[:-1])


class Solution(NamedTuple):
    """The fit of one channel."""

    value: float
    strength: float
    submodel: int
    linear: Floats  # in the order of the columns
    nuisances: Floats
    total: Floats
    signal: Floats  # its part of the total
    pulls: Floats  # that would centre the constraints on this fit

    @property
    def background(self) -> Floats:
        return np.maximum(self.total - self.signal, 0.0)


def solutions_in(channel: Channel, nuisances: Floats, minima: Minima) -> list[Solution]:
    bins = len(channel.source)
    if not np.isfinite(minima.total).all():
        raise FitError("The fit did not converge, or no submodel can be positive in every bin.")
    return [
        Solution(
            value=minima.value[k] + channel.surcharge(nuisances),
            strength=minima.strength[k],
            submodel=int(minima.submodel[k]),
            linear=minima.parameters[k],
            nuisances=nuisances,
            total=minima.total[k, :bins],
            signal=minima.signal[k],
            pulls=channel.pulls_for(nuisances, minima.total[k, bins:]),
        )
        for k in range(len(minima.value))
    ]


def solution_of(
    channel: Channel, nuisances: Floats, family: tuple[int, int], strengths: tuple[float, float]
) -> Solution:
    """The best fit of some submodels in a range of strengths, with the nuisances at these values."""
    question = np.array([[*family, *strengths]], float)
    minima = query(channel.problems(nuisances), channel.data, question, fits=True)
    return solutions_in(channel, nuisances, minima)[0]


def strength_scale(channel: Channel) -> float:
    """Roughly the error of the strength."""
    signal = channel.nominal_problems.columns[0, -1]
    counts = channel.data.counts[0]
    return float(np.sum(signal**2 / (counts + 1)) ** -0.5)


class Profile(ABC):
    @property
    @abstractmethod
    def channels(self) -> tuple[Channel, ...]: ...

    @abstractmethod
    def lowest(self, low: float, high: float) -> Lowest:
        """The least value for yields in [low, high]."""

    @abstractmethod
    def solutions(self, low: float, high: float) -> list[Solution]:
        """The fit of each channel there."""

    @abstractmethod
    def only(self, submodels: Sequence[int]) -> "Profile":
        """The profile of one submodel of each channel; -1 is the wide model."""

    @abstractmethod
    def on(self, counts: Sequence[Floats], pulls: Sequence[Floats]) -> Self:
        """The same model on other data."""

    @abstractmethod
    def describe_wide(self, cells: int) -> Floats:
        """A row whose fields for the goodness of fit and the flags are set."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """Roughly the error of the yield, as a first step for searches."""

    def values(self, yields: Floats) -> Floats:
        return np.array([self.lowest(at, at)[0] for at in yields.tolist()])

    def on_spectra(self, spectra: Sequence[Floats]) -> Self:
        """The same model on a whole spectrum for each category of the search."""
        counts = [spectra[c.index][c.source] for c in self.channels]
        return self.on(counts, [channel.data.pulls[0] for channel in self.channels])

    def asimov(self, strength: float) -> "Profile":
        fits = self.solutions(strength, strength)
        return self.on([fit.total for fit in fits], [fit.pulls for fit in fits])

    def many(self, data: Sequence[Data], wanted: Quantities) -> Floats:
        """The answers, (data set, answer, field), given the data sets of each channel."""
        rows = []
        for k in range(len(data[0].counts)):
            rows.append(
                self.on([d.counts[k] for d in data], [d.pulls[k] for d in data]).rows(wanted)
            )
        return np.array(rows)

    def rows(self, wanted: Quantities) -> Floats:
        """The solver's answers, (answer, field), for a profile that it cannot take whole."""
        row = np.append(self.describe_wide(wanted.cells), wanted.probes)
        minimum, _, best, row[field.SUBMODEL] = self.lowest(*EVERYWHERE)
        rise = max(self.lowest(0.0, 0.0)[0] - minimum, 0.0)
        row[field.YIELD] = best
        row[field.MINIMUM] = minimum
        row[field.SIGNIFICANCE] = math.copysign(math.sqrt(rise), best)
        row[FIELDS:] = np.maximum(self.values(wanted.probes) - minimum, 0.0)
        if wanted.level and minimum < math.inf:
            step = self.scale * math.sqrt(wanted.level)
            row[field.LOW] = crossing(self, best, minimum, wanted.level, best - step)
            row[field.HIGH] = crossing(self, best, minimum, wanted.level, best + step)
        if wanted.limit_level and minimum < math.inf:
            row[field.LIMIT] = crossing(self, best, minimum, wanted.limit_level, best + self.scale)
        elif wanted.alpha and minimum < math.inf:
            asimov = self.asimov(0.0)
            guess = max(best, 0.0) + 2 * self.scale
            null = asimov.lowest(0.0, 0.0)[0]
            row[field.LIMIT] = cls_limit(self, asimov, best, minimum, null, wanted.alpha, guess)
        if wanted.wide:
            wide = self.only([-1] * len(self.channels)).rows(Quantities(level=1.0))[0]
            row[field.WIDE_YIELD] = wide[field.YIELD]
            row[field.WIDE_ERROR] = 0.5 * (wide[field.HIGH] - wide[field.LOW])
            row[field.WIDE_SIGNIFICANCE] = wide[field.SIGNIFICANCE]
        return row[None]


@dataclass(frozen=True, eq=False)
class EnvelopeProfile(Profile):
    """The envelope of some submodels of each channel."""

    parts: tuple[Channel, ...]
    families: Families

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self.parts

    def only(self, submodels: Sequence[int]) -> Self:
        pairs = zip(submodels, self.parts, strict=True)
        firsts = [submodel % len(channel.family.submodels) for submodel, channel in pairs]
        return replace(self, families=[(first, first + 1) for first in firsts])

    def on(self, counts: Sequence[Floats], pulls: Sequence[Floats]) -> Self:
        return replace(self, parts=tuple(map(Channel.with_data, self.parts, counts, pulls)))

    def each_submodel(self) -> list[Self]:
        """The profile of each alone."""
        if len(self.parts) > 1:
            raise InputError("Categories have no common table of submodels; fit each one alone.")
        return [self.only([submodel]) for submodel in range(*self.families[0])]

    def each_minimum(self) -> Floats:
        """The least value of each submodel."""
        return np.array([profile.lowest(*EVERYWHERE)[0] for profile in self.each_submodel()])

    def _many_of_each(self, data: Sequence[Data], wanted: Quantities) -> Floats:
        """One answer for each submodel. The wide model's fields are in the first."""
        first, *others = self.each_submodel()
        wanted = wanted._replace(each=False)
        rows = [first.many(data, wanted)]
        rows += [other.many(data, wanted._replace(cells=0, wide=False)) for other in others]
        return np.concatenate(rows, axis=1)


def _nuisances_at(channel: Channel, pulls: Floats) -> Floats:
    return channel.within_limits(channel.nominal + channel.units * pulls)


class CompiledProfile(EnvelopeProfile):
    """One whose nuisances, if it has any, are all in its arrays. A compiled solver answers everything."""

    @cached_property
    def _arrays(self) -> list[Arrays]:
        return [channel.arrays for channel in self.parts if channel.arrays]

    @property
    def _data(self) -> list[Data]:
        return [channel.data for channel in self.parts]

    @property
    def _is_linear(self) -> bool:
        return solvers.is_linear(self._arrays)

    @cached_property
    def scale(self) -> float:
        return math.fsum(strength_scale(channel) ** -2 for channel in self.parts) ** -0.5

    def _points(self, ranges: ArrayLike) -> solvers.Points:
        points = solvers.points(self._arrays, self._data, self.families, np.array(ranges, float))
        if np.isnan(points.value).any():
            raise FitError("The fit did not converge.")
        return points

    def lowest(self, low: float, high: float) -> Lowest:
        points = self._points([[low, high]])
        submodel = int(points.submodels[0, 0]) if len(self.parts) == 1 else -1
        return points.value[0], points.slope[0], points.strength[0], submodel

    def values(self, yields: Floats) -> Floats:
        return self._points(np.column_stack([yields, yields])).value

    def each_minimum(self) -> Floats:
        if not self._is_linear:
            return super().each_minimum()
        return self.rows(Quantities(each=True))[:, field.MINIMUM]

    def solutions(self, low: float, high: float) -> list[Solution]:
        if self._is_linear:
            return [solution_of(self.parts[0], NO_PROBES, self.families[0], (low, high))]
        points = self._points([[low, high]])
        strengths = points.strength[0], points.strength[0]
        pieces = zip(self.parts, points.pulls, points.submodels[0].tolist(), strict=True)
        return [
            solution_of(channel, _nuisances_at(channel, pulls[0]), (m, m + 1), strengths)
            for channel, pulls, m in pieces
        ]

    def describe_wide(self, cells: int) -> Floats:
        return self.only([-1] * len(self.parts)).rows(Quantities(cells=cells))[0]

    def many(self, data: Sequence[Data], wanted: Quantities) -> Floats:
        request = wanted.request(*self.families[0])
        if not wanted.each:
            return solvers.answers(self._arrays, data, self.families, request).rows
        if self._is_linear:
            return solve(self._arrays[0].problems, data[0], request)[:, 0]
        return self._many_of_each(data, wanted)

    def rows(self, wanted: Quantities) -> Floats:
        return self.many(self._data, wanted)[0]
