"""Profiles with parameters that are not linear, or that categories share.

The fit is not convex in those. So it also starts from each promising point of a grid over the
parameters that can take a shape somewhere else altogether, such as a peak's position.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..errors import FitError, InputError
from ..model.channel import Channel
from ..solver import problem as field
from ..spectrum import Floats
from .combined import CombinedProfile
from .descent import Families, Landscape, Point
from .linearised import fitted
from .profile import (
    EVERYWHERE,
    ChannelProfile,
    CompiledProfile,
    Lowest,
    Profile,
    Quantities,
    Solution,
    solutions_in,
)
from .rivals import rivals

GRID_POINTS = 32  # for one parameter, and twice as many for more
ALIKE = 0.9  # the least cosine between the shapes that a parameter gives, if it needs no grid
PROMISING = 3.0  # a local minimum of the grid this far above the best is still followed
MOST_STARTS = 3


def _moves_a_shape(channel: Channel, k: int, box: Floats) -> bool:
    shapes = []
    for value in (channel.nominal[k], box @ [0.85, 0.15], box @ [0.15, 0.85]):
        try:
            problems = channel.problems(
                np.where(np.arange(len(channel.nominal)) == k, value, channel.nominal)
            )
        except InputError:
            return True
        shapes.append(np.vstack([problems.columns[0], problems.offset]))
    products = np.einsum("arb,crb->rac", shapes, shapes)
    norms = np.einsum("raa->ra", products)
    return bool((products**2 < ALIKE**2 * norms[:, None] * norms[..., None]).any())


@dataclass(frozen=True, eq=False)
class JointProfile(Profile):
    """The envelope of any channels, as a function of their strength or of the tested nuisance."""

    parts: tuple[Channel, ...]
    families: Families
    tested: str | tuple[int, str] | None = None  # a shared name, or a channel and its own name

    @property
    def channels(self) -> tuple[Channel, ...]:
        return self.parts

    @cached_property
    def _landscape(self) -> Landscape:
        return Landscape(self.parts)

    @cached_property
    def _axis(self) -> int:
        return self._landscape.keys.index(self.tested) if self.tested else -1

    @cached_property
    def scale(self) -> float:
        if not self.tested:
            return self._landscape.scale
        hessian = self._landscape.derivatives(self._best(*EVERYWHERE), self._landscape.limits)[1]
        return float(
            (0.5 * hessian[self._axis, self._axis] + self._landscape.reaches[self._axis] ** -2)
            ** -0.5
        )

    def only(self, submodels: Sequence[int]) -> Self:
        firsts = [m % len(c.family.submodels) for m, c in zip(submodels, self.parts, strict=True)]
        return replace(self, families=[(first, first + 1) for first in firsts])

    def on(self, counts: Sequence[Floats], pulls: Sequence[Floats]) -> Self:
        return replace(self, parts=tuple(map(Channel.with_data, self.parts, counts, pulls)))

    @cached_property
    def _roaming(self) -> list[int]:
        space = self._landscape
        bounded = [n.roams and min(n.error, n.high - n.low) < math.inf for n in space.nuisances]
        found = {
            place
            for channel, own in zip(self.parts, space.places, strict=True)
            for k, place in enumerate(own[:-1].tolist())
            if bounded[place] and _moves_a_shape(channel, k, space.box[:, place])
        }
        return sorted(found)

    def _with_strength(self, values: Floats) -> Floats:
        """A start for the strength that categories share: the mean of their own."""
        space = self._landscape
        if not space.shares_strength:
            return values
        pieces = zip(self.parts, space.places, self.families, strict=True)
        own = np.array(
            [
                fitted(c, values[at[:-1]], [family], EVERYWHERE).strength[0]
                for c, at, family in pieces
            ]
        )
        return np.append(
            values[:-1], np.where(np.isfinite(own), own, 0.0) @ (space.scale / space.scales) ** 2
        )

    @cached_property
    def _grid(self) -> tuple[Floats, Floats, np.ndarray]:
        """The starting points, the value at each with the strength free, and its nearest neighbours."""
        from scipy.stats import qmc  # it takes a second to import

        space, size = self._landscape, len(self._roaming)
        count = GRID_POINTS * min(size, 2)
        unit = qmc.Sobol(size, scramble=False).random(count) + 0.5 / count
        points = np.tile(next(iter(self._known.values())).values, (count, 1))
        points[:, self._roaming] = space.box[0, self._roaming] + unit * space.reaches[self._roaming]
        found = [space.at(self._with_strength(own), self.families, space.limits) for own in points]
        nearest = np.argsort(np.linalg.norm(unit[:, None] - unit, axis=2))[:, 1 : 2 * size + 1]
        return np.array([p.values for p in found]), np.array([p.value for p in found]), nearest

    def _dips(self, reached: float, limits: Floats) -> list[Point]:
        if self.tested or not self._roaming:
            return []
        points, floors, nearest = self._grid
        hopeful = np.flatnonzero(floors < reached + 2 * PROMISING).tolist()
        found = {k: self._landscape.at(points[k], self.families, limits) for k in hopeful}
        values = np.full(len(points), math.inf)
        values[hopeful] = [point.value for point in found.values()]
        if not hopeful or np.ptp(values[hopeful]) < 1e-5 * (len(hopeful) > 1):  # as with no signal
            return []
        dips = (values <= values[nearest].min(axis=1)) & (
            values < min(values.min(), reached + PROMISING) + PROMISING
        )
        order = np.argsort(values, kind="stable")
        return [found[k] for k in order[dips[order]][:MOST_STARTS]]

    def _selected(self, point: Point, limits: Floats) -> Point:
        """The best of all submodels, in the neighbourhood of this minimum."""
        space, tried, improved = self._landscape, {point.submodels}, True
        while improved and any(last - first > 1 for first, last in self.families):
            improved = False
            for submodels in rivals(space, point, self.families, limits):
                if submodels in tried:
                    continue
                tried.add(submodels)
                rival = space.at(point.values, [(m, m + 1) for m in submodels], limits)
                rival = space.descend(rival, limits, point.value) if rival.fits else rival
                if improved := rival.value < point.value:
                    point = rival
                    break
        return point

    @cached_property
    def _known(self) -> dict[tuple[float, float], Point]:
        return {}

    def _start(self, limits: Floats) -> Point:
        """From the answer that is nearest in the tested parameter, or else from the nominal values."""
        space, (low, high) = self._landscape, limits[:, self._axis]
        known = [point for point in self._known.values() if point.fits]
        known.sort(key=lambda p: max(low - p.values[self._axis], p.values[self._axis] - high))
        tried = [space.at(point.values, self.families, limits) for point in known[:1]]
        if len(known) > 1:  # the shapes of a fit without signal mean nothing
            tried.append(space.at(min(known, key=lambda p: p.value).values, self.families, limits))
        if not any(point.fits for point in tried):
            tried += [
                space.at(own, self.families, limits)
                for own in (self._with_strength(space.start), space.start)
            ]
        return min(tried, key=lambda point: point.value)

    def _best(self, low: float, high: float) -> Point:
        space = self._landscape
        for (start, stop), point in self._known.items():
            if start <= low <= point.values[self._axis] <= high <= stop and point.fits:
                return point
        limits = space.limits.copy()
        limits[:, self._axis] = max(low, limits[0, self._axis]), min(high, limits[1, self._axis])
        if limits[0, self._axis] > limits[1, self._axis]:
            return Point(math.inf, space.start, [])
        point = self._start(limits)
        minima = [space.descend(point, limits)] if point.fits else []
        self._known[low, high] = minima[0] if minima else point
        for dip in self._dips(self._known[low, high].value, limits):
            point = space.descend(dip, limits)
            minima += [point] * all(abs(point.value - other.value) > 1e-4 for other in minima)
        least = min((point.value for point in minima), default=math.inf)
        found = [self._selected(own, limits) for own in minima if own.value < least + PROMISING]
        self._known[low, high] = min(found, key=lambda own: own.value, default=point)
        return self._known[low, high]

    def lowest(self, low: float, high: float) -> Lowest:
        point = self._best(low, high)
        if point.gradient is None:
            return math.inf, 0.0, min(max(point.values[self._axis], low), high), self.families[0][0]
        at = point.values[self._axis]
        slope = point.gradient[self._axis] if at in (low, high) else 0.0
        return point.value, slope, at, point.submodels[0] if len(self.parts) == 1 else -1

    def solutions(self, low: float, high: float) -> list[Solution]:
        point = self._best(low, high)
        if not point.fits:
            for channel in self.parts:  # this raises what is wrong with a shape, if anything
                channel.problems(channel.nominal)
            raise FitError("The fit did not converge, or no submodel can be positive in every bin.")
        pieces = zip(self.parts, self._landscape.places, point.fits, strict=True)
        return [solutions_in(c, point.values[own[:-1]], fit)[0] for c, own, fit in pieces]

    def describe_wide(self, cells: int) -> Floats:
        pairs = zip(
            self.parts, self.only([-1] * len(self.parts)).solutions(*EVERYWHERE), strict=True
        )
        held = tuple(CompiledProfile(channel.frozen(fit.nuisances), 0, 1) for channel, fit in pairs)
        row = CombinedProfile(held).describe_wide(cells)
        row[field.DEGREES] = np.maximum(row[field.DEGREES] - len(self._landscape.nuisances), 0)
        return row

    def rows(self, wanted: Quantities) -> Floats:
        if wanted.each:
            raise InputError("Categories have no common table of submodels; fit each one alone.")
        return super().rows(wanted)


class FloatingProfile(ChannelProfile):
    """One channel, whose submodels can also be had one by one."""

    @cached_property
    def _joint(self) -> JointProfile:
        return JointProfile((self.channel,), [(self.first, self.last)])

    @cached_property
    def _each(self) -> list[Profile]:
        return [self._joint.only([m]) for m in range(self.first, self.last)]

    def lowest(self, low: float, high: float) -> Lowest:
        return self._joint.lowest(low, high)

    def solutions(self, low: float, high: float) -> list[Solution]:
        return self._joint.solutions(low, high)

    def each_lowest(self, low: float, high: float) -> Floats:
        return np.array([own.lowest(low, high)[:3] for own in self._each]).T

    def describe_wide(self, cells: int) -> Floats:
        return self._joint.describe_wide(cells)

    def rows(self, wanted: Quantities) -> Floats:
        if not wanted.each:
            return super().rows(wanted)
        asked = [wanted._replace(each=False)]
        asked += [asked[0]._replace(cells=0, wide=False)] * (self.last - self.first - 1)
        return np.vstack([own.rows(one) for own, one in zip(self._each, asked, strict=True)])


def profile_of(channels: Sequence[Channel], tested: str | None = None) -> Profile:
    """The envelope of one channel, or the sum of several, by the quickest means that is exact."""
    parts, seen = [], set[str]()
    for channel in channels:
        names = {n.name for n in channel.nuisances if n.shared}
        others = [own for own in channels if own is not channel]
        tied = (names | channel.shared_columns) & {
            name for own in others for name in own.shared_columns
        }
        tied |= names & seen if channel.other_constraints else set()
        if tied:
            raise InputError(
                f"{min(tied)!r} is shared between categories, and is a yield or has a constraint that is "
                "not Gaussian. Fix it, give each category its own, or use lb.EnvelopeMinimizer."
            )
        parts.append(channel.unconstrained(seen) if names & seen else channel)
        seen |= names
    if not any(part.nuisances or part.pinned for part in parts):
        compiled = tuple(CompiledProfile(part, 0, part.family.competing) for part in parts)
        return compiled[0] if len(parts) == 1 else CombinedProfile(compiled)
    if len(parts) == 1 and not parts[0].pinned:
        return FloatingProfile(parts[0], 0, parts[0].family.competing)
    return JointProfile(tuple(parts), [(0, part.family.competing) for part in parts], tested)
