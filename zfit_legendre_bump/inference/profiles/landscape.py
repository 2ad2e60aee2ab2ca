"""Λ as an exact function of the nuisance parameters of all the channels, and of their common strength."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ...model.arrays.channel import Channel
from ...model.parameters import Nuisance
from ...solver.query import Minima
from ...spectrum import Floats
from .held_fits import Range, fitted
from .profile import strength_scale
from .solvers import Families


class Point(NamedTuple):
    value: float
    values: Floats  # the nuisances, and last the strength
    fits: list[Minima]
    gradient: Floats | None = None

    @property
    def submodels(self) -> tuple[int, ...]:
        return tuple(int(fit.submodel[0]) for fit in self.fits)


def alone(submodels: Sequence[int]) -> Families:
    """The families that have only these submodels."""
    return [(submodel, submodel + 1) for submodel in submodels]


def _box(nuisance: Nuisance) -> Range:
    """Where a parameter is likely to be."""
    if nuisance.error == math.inf and nuisance.high - nuisance.low < math.inf:
        return nuisance.low, nuisance.high
    reach = 4 * nuisance.error
    if reach == math.inf:
        reach = max(abs(nuisance.value), nuisance.size) or 1.0
    return max(nuisance.low, nuisance.value - reach), min(nuisance.high, nuisance.value + reach)


class Landscape:
    """Its arrays have an entry for each nuisance parameter, and a last one for the strength."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self.channels = channels
        known: dict[Hashable, Nuisance] = {}
        for channel in channels:
            for key, nuisance in zip(channel.keys, channel.nuisances, strict=True):
                known.setdefault(key, nuisance)
        self.keys = list(known)
        self.nuisances = list(known.values())
        self.places = [np.array([*map(self.keys.index, c.keys), len(known)]) for c in channels]
        self.scales = np.array([math.inf if c.pinned else strength_scale(c) for c in channels])
        # The solver moves the strength if one channel alone has it.
        self.shares_strength = np.isfinite(self.scales).sum() > 1
        self.scale = float((np.sum(self.scales**-2) or 1.0) ** -0.5)
        self.box = np.array([*map(_box, self.nuisances), (-10 * self.scale, 10 * self.scale)]).T
        self.reaches = np.maximum(self.box[1] - self.box[0], 1e-100)
        self.limits = np.array(
            [*((n.low, n.high) for n in self.nuisances), (-math.inf, math.inf)]
        ).T
        self._open = np.array(
            [*(min(n.error, n.high - n.low) == math.inf for n in self.nuisances), True]
        )
        self.start = np.array(
            [*(n.value if n.start is None else n.start for n in self.nuisances), 0.0]
        )

    def strengths(self, values: Floats, limits: Floats) -> Range:
        """The range in which the solver may move the strength."""
        return (values[-1], values[-1]) if self.shares_strength else (limits[0, -1], limits[1, -1])

    def reaches_at(self, values: Floats, information: Floats) -> Floats:
        """The size of a long step. Without limits, the start of a parameter may say nothing of that."""
        errors = np.divide(1.0, information**0.5, out=0 * values, where=information > 0)
        return np.minimum(
            np.maximum(self.reaches, np.maximum(np.abs(values), errors) * self._open), 1e100
        )

    def surcharge(self, values: Floats) -> float:
        """What the constraints that are not independent Gaussians add to Λ."""
        pairs = zip(self.channels, self.places, strict=True)
        return sum(channel.surcharge(values[places[:-1]]) for channel, places in pairs)

    def at(
        self, values: Floats, families: Families, limits: Floats, near: Point | None = None
    ) -> Point:
        """The solver's fit of every channel at these values. It is infinite where a model does not exist."""
        values = np.clip(values, *limits)
        strengths = self.strengths(values, limits)
        fits = []
        starts: Sequence[Minima | None] = near.fits if near else [None] * len(families)
        pieces = zip(self.channels, self.places, families, starts, strict=True)
        for channel, places, family, start in pieces:
            fits.append(fitted(channel, values[places[:-1]], [family], strengths, start))
            if fits[-1].value[0] == math.inf:
                return Point(math.inf, values, [])
            if not channel.pinned:
                values[-1] = fits[-1].strength[0]
        value = sum(fit.value[0] for fit in fits) + self.surcharge(values)
        return Point(value if value < math.inf else math.inf, values, fits)

    def steps(self, values: Floats, share: float) -> Floats:
        """For derivatives, and away from the nearer limit."""
        sizes = share * np.minimum(
            np.where(self._open, math.inf, self.reaches), np.abs(values) + 1e-3 * self.reaches
        )
        sizes = np.maximum(sizes, 1e-10 * np.abs(values))
        return np.where(self.limits[1] - values < values - self.limits[0], -sizes, sizes)

    def surcharge_derivatives(self, values: Floats) -> tuple[Floats, Floats]:
        """The gradient, and the diagonal of the Hessian. The rest is learnt while the fit settles."""
        if not any(channel.other_constraints for channel in self.channels):
            return np.zeros(len(values)), np.zeros((len(values), len(values)))
        steps = self.steps(values, 1e-4)
        here = self.surcharge(values)
        near, far = (
            np.array([self.surcharge(values + n * step) - here for step in np.diag(steps)])
            for n in (1, 2)
        )
        return (4 * near - far) / (2 * steps), np.diag(np.abs(far - 2 * near) / steps**2)
