"""Profiles with shape parameters that only Python or zfit can vary, which are linearised until they settle.

The fit is not convex in those. So it also starts from each promising point of a grid over the
parameters that can take a shape somewhere else altogether, such as a peak's position.
"""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...errors import FitError, InputError
from ...model.arrays.channel import Channel
from ...model.arrays.shape_table import ALIKE
from ...solver import problem as field
from ...spectrum import Floats
from .held_fits import fitted
from .landscape import Landscape, Point
from .profile import (
    EVERYWHERE,
    CompiledProfile,
    EnvelopeProfile,
    Lowest,
    Quantities,
    Solution,
    solutions_in,
)
from .rivals import selected
from .settling import settle
from .tangent import Tangent

GRID_POINTS = 32  # for one parameter, and twice as many for more
PROMISING = 3.0  # a local minimum of the grid this far above the best is still followed
MOST_STARTS = 3  # from the grid, the lowest first
SAME_MINIMUM = 1e-4  # in Λ: two fits that end so near have found one minimum


def _moves_a_shape(channel: Channel, k: int, box: Floats) -> bool:
    """True if nuisance k, within its box, makes some shape unlike its nominal self."""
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
class SettledProfile(EnvelopeProfile):
    """The envelope of any channels, as a function of their strength or of the tested nuisance."""

    tested: Hashable = None  # the key of a nuisance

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
        tangent = Tangent(self._landscape, self._best(*EVERYWHERE), self._landscape.limits)
        _, hessian = tangent.derivatives
        return float(
            (0.5 * hessian[self._axis, self._axis] + self._landscape.reaches[self._axis] ** -2)
            ** -0.5
        )

    @cached_property
    def _roaming(self) -> list[int]:
        """The places of the parameters that need a grid."""
        space = self._landscape
        bounded = [n.roams and min(n.error, n.high - n.low) < math.inf for n in space.nuisances]
        roaming = {
            place
            for channel, places in zip(self.parts, space.places, strict=True)
            for k, place in enumerate(places[:-1].tolist())
            if bounded[place] and _moves_a_shape(channel, k, space.box[:, place])
        }
        return sorted(roaming)

    def _with_strength(self, values: Floats) -> Floats:
        """A start for the strength that categories share: the mean of their own."""
        space = self._landscape
        if not space.shares_strength:
            return values
        pieces = zip(self.parts, space.places, self.families, strict=True)
        strengths = np.array(
            [
                fitted(c, values[at[:-1]], [family], EVERYWHERE).strength[0]
                for c, at, family in pieces
            ]
        )
        return np.append(
            values[:-1],
            np.where(np.isfinite(strengths), strengths, 0.0) @ (space.scale / space.scales) ** 2,
        )

    @cached_property
    def _grid(self) -> tuple[Floats, Floats, np.ndarray]:
        """The starting points, the value at each with the strength free, and its nearest neighbours."""
        from scipy.stats import qmc  # it takes a second to import

        space = self._landscape
        size = len(self._roaming)
        count = GRID_POINTS * min(size, 2)
        unit = qmc.Sobol(size, scramble=False).random(count) + 0.5 / count
        points = np.tile(next(iter(self._known.values())).values, (count, 1))
        points[:, self._roaming] = space.box[0, self._roaming] + unit * space.reaches[self._roaming]
        fits = [
            space.at(self._with_strength(point), self.families, space.limits) for point in points
        ]
        nearest = np.argsort(np.linalg.norm(unit[:, None] - unit, axis=2))[:, 1 : 2 * size + 1]
        return np.array([p.values for p in fits]), np.array([p.value for p in fits]), nearest

    def _dips(self, reached: float, limits: Floats) -> list[Point]:
        """The local minima of the grid that might lead below the value reached, the lowest first."""
        if self.tested or not self._roaming:
            return []
        points, floors, nearest = self._grid
        hopeful = np.flatnonzero(floors < reached + 2 * PROMISING).tolist()
        starts = {k: self._landscape.at(points[k], self.families, limits) for k in hopeful}
        values = np.full(len(points), math.inf)
        values[hopeful] = [point.value for point in starts.values()]
        is_flat = len(hopeful) > 1 and np.ptp(values[hopeful]) < 1e-5  # as with no signal
        if not hopeful or is_flat:
            return []
        dips = (values <= values[nearest].min(axis=1)) & (
            values < min(values.min(), reached + PROMISING) + PROMISING
        )
        order = np.argsort(values, kind="stable")
        return [starts[k] for k in order[dips[order]][:MOST_STARTS]]

    @cached_property
    def _known(self) -> dict[tuple[float, float], Point]:
        return {}

    def _start(self, limits: Floats) -> Point:
        """From the answer that is nearest in the tested parameter, or else from the nominal values."""
        space = self._landscape
        low, high = limits[:, self._axis]
        known = [point for point in self._known.values() if point.fits]
        known.sort(key=lambda p: max(low - p.values[self._axis], p.values[self._axis] - high))
        tried = [space.at(point.values, self.families, limits, point) for point in known[:1]]
        if len(known) > 1:  # the shapes of a fit without signal mean nothing
            tried.append(space.at(min(known, key=lambda p: p.value).values, self.families, limits))
        if not any(point.fits for point in tried):
            tried += [
                space.at(values, self.families, limits)
                for values in (self._with_strength(space.start), space.start)
            ]
        return min(tried, key=lambda point: point.value)

    def _best(self, low: float, high: float) -> Point:
        """The best fit with the tested parameter in this range. Each is remembered, as a start for others."""
        space = self._landscape
        for (start, stop), point in self._known.items():
            if start <= low <= point.values[self._axis] <= high <= stop and point.fits:
                return point
        limits = space.limits.copy()
        limits[:, self._axis] = max(low, limits[0, self._axis]), min(high, limits[1, self._axis])
        if limits[0, self._axis] > limits[1, self._axis]:
            return Point(math.inf, space.start, [])
        point = self._start(limits)
        minima = [settle(space, point, limits)] if point.fits else []
        self._known[low, high] = minima[0].point if minima else point
        for dip in self._dips(self._known[low, high].value, limits):
            reached = settle(space, dip, limits)
            if all(abs(reached.point.value - m.point.value) > SAME_MINIMUM for m in minima):
                minima.append(reached)
        least = min((minimum.point.value for minimum in minima), default=math.inf)
        best = [
            selected(space, minimum, self.families, limits)
            for minimum in minima
            if minimum.point.value < least + PROMISING
        ]
        self._known[low, high] = min(best, key=lambda each: each.value, default=point)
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
        return [solutions_in(c, point.values[places[:-1]], fit)[0] for c, places, fit in pieces]

    def describe_wide(self, cells: int) -> Floats:
        pairs = zip(
            self.parts, self.only([-1] * len(self.parts)).solutions(*EVERYWHERE), strict=True
        )
        row = held_profile(pairs).describe_wide(cells)
        row[field.DEGREES] = np.maximum(row[field.DEGREES] - len(self._landscape.nuisances), 0)
        return row

    def rows(self, wanted: Quantities) -> Floats:
        if wanted.each:
            return self._many_of_each([channel.data for channel in self.parts], wanted)[0]
        return super().rows(wanted)


def held_profile(fits: Iterable[tuple[Channel, Solution]]) -> CompiledProfile:
    """Of the wide models, with each channel's nuisances held where its fit has put them."""
    channels = tuple(channel.frozen(fit.nuisances) for channel, fit in fits)
    return CompiledProfile(channels, [(0, 1)] * len(channels)).only([-1] * len(channels))
