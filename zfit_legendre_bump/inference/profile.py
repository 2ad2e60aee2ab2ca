"""The profile Λ(S) at one test mass, and the answers that follow from any such profile."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..errors import FitError
from ..model.channel import Channel
from ..solver import problem as field
from ..solver.batch import solve
from ..solver.problem import FIELDS, Data, Request
from ..solver.query import Minima, query
from ..solver.roots import cls_limit, crossing
from ..spectrum import Floats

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


def solutions_in(channel: Channel, nuisances: Floats, found: Minima) -> list[Solution]:
    bins = len(channel.source)
    if not np.isfinite(found.total).all():
        raise FitError("The fit did not converge, or no submodel can be positive in every bin.")
    return [
        Solution(
            value=found.value[k] + channel.surcharge(nuisances),
            strength=found.strength[k],
            submodel=int(found.submodel[k]),
            linear=found.parameters[k],
            nuisances=nuisances,
            total=found.total[k, :bins],
            signal=found.signal[k],
            pulls=channel.pulls_for(nuisances, found.total[k, bins:]),
        )
        for k in range(len(found.value))
    ]


def strength_scale(channel: Channel) -> float:
    """Roughly the error of the strength."""
    signal, counts = channel.nominal_problems.columns[0, -1], channel.data.counts[0]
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
        row[field.YIELD], row[field.MINIMUM] = best, minimum
        row[field.SIGNIFICANCE] = math.copysign(math.sqrt(rise), best)
        row[FIELDS:] = np.maximum(self.values(wanted.probes) - minimum, 0.0)
        if wanted.level and minimum < math.inf:
            step = self.scale * math.sqrt(wanted.level)
            row[field.LOW] = crossing(self, best, minimum, wanted.level, best - step)
            row[field.HIGH] = crossing(self, best, minimum, wanted.level, best + step)
        if wanted.limit_level and minimum < math.inf:
            row[field.LIMIT] = crossing(self, best, minimum, wanted.limit_level, best + self.scale)
        elif wanted.alpha and minimum < math.inf:
            asimov, guess = self.asimov(0.0), max(best, 0.0) + 2 * self.scale
            null = asimov.lowest(0.0, 0.0)[0]
            row[field.LIMIT] = cls_limit(self, asimov, best, minimum, null, wanted.alpha, guess)
        if wanted.wide:
            wide = self.only([-1] * len(self.channels)).rows(Quantities(level=1.0))[0]
            row[field.WIDE_YIELD] = wide[field.YIELD]
            row[field.WIDE_ERROR] = 0.5 * (wide[field.HIGH] - wide[field.LOW])
            row[field.WIDE_SIGNIFICANCE] = wide[field.SIGNIFICANCE]
        return row[None]


@dataclass(frozen=True, eq=False)
class ChannelProfile(Profile):
    """The envelope of one channel's submodels first <= m < last."""

    channel: Channel
    first: int
    last: int

    @property
    def channels(self) -> tuple[Channel, ...]:
        return (self.channel,)

    def only(self, submodels: Sequence[int]) -> Self:
        (first,) = (submodel % len(self.channel.family.submodels) for submodel in submodels)
        return replace(self, first=first, last=first + 1)

    def on(self, counts: Sequence[Floats], pulls: Sequence[Floats]) -> Self:
        return replace(self, channel=self.channel.with_data(counts[0], pulls[0]))

    @cached_property
    def scale(self) -> float:
        return strength_scale(self.channel)

    @abstractmethod
    def each_lowest(self, low: float, high: float) -> Floats:
        """Value, slope and yield, (3, submodel)."""

    def each_solution(self) -> list[Solution]:
        return [self.only([m]).solutions(*EVERYWHERE)[0] for m in range(self.first, self.last)]


class CompiledProfile(ChannelProfile):
    """A channel with no floating shape: the solver answers everything."""

    def _each_question(self, low: float, high: float) -> Floats:
        return np.array([[m, m + 1, low, high] for m in range(self.first, self.last)], dtype=float)

    def _solutions(self, questions: Floats) -> list[Solution]:
        found = query(self.channel.nominal_problems, self.channel.data, questions, fits=True)
        return solutions_in(self.channel, self.channel.nominal, found)

    def _minima(self, questions: Floats) -> Minima:
        found = query(self.channel.nominal_problems, self.channel.data, questions, fits=False)
        if np.isnan(found.value).any():
            raise FitError("The fit did not converge.")
        return found

    def lowest(self, low: float, high: float) -> Lowest:
        found = self._minima(np.array([[self.first, self.last, low, high]], dtype=float))
        return found.value[0], found.slope[0], found.strength[0], int(found.submodel[0])

    def each_lowest(self, low: float, high: float) -> Floats:
        return np.array(self._minima(self._each_question(low, high))[:3])

    def values(self, yields: Floats) -> Floats:
        ranges = np.full((len(yields), 2), (self.first, self.last))
        return self._minima(np.column_stack([ranges, yields, yields])).value

    def solutions(self, low: float, high: float) -> list[Solution]:
        return self._solutions(np.array([[self.first, self.last, low, high]], float))

    def each_solution(self) -> list[Solution]:
        return self._solutions(self._each_question(*EVERYWHERE))

    def describe_wide(self, cells: int) -> Floats:
        return self.only([-1]).rows(Quantities(cells=cells))[0]

    def many(self, data: Sequence[Data], wanted: Quantities) -> Floats:
        problems = self.channel.nominal_problems
        return solve(problems, data[0], wanted.request(self.first, self.last))[:, 0]

    def rows(self, wanted: Quantities) -> Floats:
        return self.many([self.channel.data], wanted)[0]
