"""The profile of several categories that share the signal strength.

At a fixed strength the categories decouple, so the profile is the sum of their envelopes and no
product of families is ever formed. Its minimum over a range is found by branch and bound: on a
short stretch each submodel lies above a line, so each envelope and their sum lie above a concave
function, whose least value is at an end.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from ..errors import InputError
from ..model.channel import Channel
from ..solver import problem as field
from ..spectrum import Floats
from .flags import is_steep
from .profile import (
    EVERYWHERE,
    ChannelProfile,
    Lowest,
    Profile,
    Quantities,
    Solution,
)

PRECISION = 1e-8
NARROWEST = 1e-4  # of the error of the strength: such a stretch is not split


def summed_adequacy(rows: Floats) -> Floats:
    """From the rows of each category, along the first axis."""
    flat = rows.reshape(-1, rows.shape[-1])
    steepest = is_steep(flat).reshape(rows.shape[:-1]).argmax(axis=0)
    row = np.full(rows.shape[1:], math.nan)
    gains = np.take_along_axis(rows, steepest[None, ..., None], axis=0)[0]
    row[..., field.EARLIER_GAIN : field.FIELDS] = gains[..., field.EARLIER_GAIN : field.FIELDS]
    row[..., field.CHI2] = (rows[..., field.CHI2] * (rows[..., field.DEGREES] != 0)).sum(axis=0)
    row[..., field.DEGREES] = rows[..., field.DEGREES].sum(axis=0)
    row[..., field.UNDER_SIGNAL] = np.fmin.reduce(rows[..., field.UNDER_SIGNAL])
    return row


@dataclass(frozen=True, eq=False)
class CombinedProfile(Profile):
    parts: tuple[ChannelProfile, ...]

    @property
    def channels(self) -> tuple[Channel, ...]:
        return tuple(part.channel for part in self.parts)

    @cached_property
    def scale(self) -> float:
        return math.fsum(part.scale**-2 for part in self.parts) ** -0.5

    def only(self, submodels: Sequence[int]) -> Self:
        return type(self)(tuple(p.only([m]) for p, m in zip(self.parts, submodels, strict=True)))

    def on(self, counts: Sequence[Floats], pulls: Sequence[Floats]) -> Self:
        data = zip(self.parts, counts, pulls, strict=True)
        return type(self)(tuple(part.on([n], [pull]) for part, n, pull in data))

    def describe_wide(self, cells: int) -> Floats:
        return summed_adequacy(np.array([part.describe_wide(cells) for part in self.parts]))

    def values(self, yields: Floats) -> Floats:
        return np.sum([part.values(yields) for part in self.parts], axis=0)

    def solutions(self, low: float, high: float) -> list[Solution]:
        at = self.lowest(low, high)[2]
        return [part.solutions(at, at)[0] for part in self.parts]

    def rows(self, wanted: Quantities) -> Floats:
        if wanted.each:
            raise InputError("Categories have no common table of submodels; fit each one alone.")
        return super().rows(wanted)

    @cached_property
    def _free(self) -> list[Floats]:
        return [part.each_lowest(*EVERYWHERE) for part in self.parts]

    @cached_property
    def _span(self) -> tuple[float, float]:
        """Outside it every submodel rises."""
        minima = np.concatenate([table[2, table[0] < math.inf] for table in self._free])
        return float(minima.min()), float(minima.max())

    @cached_property
    def _tables(self) -> dict[float, tuple[float, float, list[Floats]]]:
        """By strength: the value and slope of the sum, and of every submodel of every part."""
        return {}

    def _at(self, strength: float) -> tuple[float, float, list[Floats]]:
        if strength not in self._tables:
            tables = [part.each_lowest(strength, strength) for part in self.parts]
            value, slope, _ = np.sum([table[:, np.nanargmin(table[0])] for table in tables], axis=0)
            self._tables[strength] = value, slope, tables
        return self._tables[strength]

    def _bound(self, left: float, right: float) -> float:
        """Each half of the stretch uses the tangent at its end, or the chord if that is lower."""
        corners, half = np.zeros(4), 0.5 * (right - left)
        for a, b, free in zip(self._at(left)[2], self._at(right)[2], self._free, strict=True):
            with np.errstate(invalid="ignore"):
                middle = 0.5 * (a[0] + b[0])
                inward = np.minimum([a[0] + half * a[1], b[0] - half * b[1]], middle)
            lines = np.vstack([a[0], inward, b[0]])
            corners += np.where(np.isfinite(middle), lines, free[0]).min(axis=1)
        return float(corners.min())

    def _split(self, left: float, right: float) -> float:
        down, up = self._at(left)[1], self._at(right)[1]
        share = min(max(down / (down - up), 0.02), 0.98) if down < 0 < up else 0.5
        return left + share * (right - left)

    def lowest(self, low: float, high: float) -> Lowest:
        if low == high:
            value, slope = np.sum([part.lowest(low, low)[:2] for part in self.parts], axis=0)
            return value, slope, low, -1
        left, right = (min(max(end, low), high) for end in self._span)
        points = sorted({left, right, *(at for at in self._tables if left < at < right)})
        best = min(points, key=lambda at: self._at(at)[0])
        stretches = [(self._bound(*ends), *ends) for ends in pairwise(points)]
        heapq.heapify(stretches)
        while stretches and stretches[0][0] < self._at(best)[0] - PRECISION:
            _, left, right = heapq.heappop(stretches)
            if right - left > NARROWEST * self.scale:
                middle = self._split(left, right)
                best = min(best, middle, key=lambda at: self._at(at)[0])
                for ends in ((left, middle), (middle, right)):
                    heapq.heappush(stretches, (self._bound(*ends), *ends))
        value, slope, _ = self._at(best)
        return value, slope if best in (low, high) else 0.0, best, -1
