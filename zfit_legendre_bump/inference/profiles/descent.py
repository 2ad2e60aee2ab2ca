"""Newton's method in the shape parameters that only Python or zfit can vary.

At any values of those the channels decouple, and the solver fits each. Minuit would need some
hundreds of such fits for each submodel; with the derivatives of the shapes a handful do.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import FitError
from ...model.arrays.channel import Channel
from ...model.parameters import Nuisance
from ...solver.query import Minima
from ...spectrum import Floats
from .linearised import Linearised, Range, fitted
from .profile import strength_scale
from .solvers import Families

PRECISION = 2e-6  # of Λ, a little above the solver's
MOST_STEPS = 400
CRAWL = 30, 1e-4  # so many steps that together gain so little of Λ lie in a valley without a bottom
LONG_FALL = 25.0  # in Λ: so long a step says little about the curvature where it ended
LEAST_DAMPING = 1e-4  # in Λ for a step of a parameter's whole reach


class Point(NamedTuple):
    value: float
    values: Floats  # the nuisances, and last the strength
    fits: list[Minima]
    gradient: Floats | None = None

    @property
    def submodels(self) -> tuple[int, ...]:
        return tuple(int(fit.submodel[0]) for fit in self.fits)


class _Step(NamedTuple):
    scaled: Floats  # in these units
    units: Floats
    moving: np.ndarray  # False for a parameter that has no room
    aim: Floats  # the values after it
    gain: float  # that it promises
    stiffness: float  # the damping that would halve it


def _learnt(step: _Step, change: Floats, hessian: Floats) -> Floats:
    """The symmetric rank-one update of a Hessian, from the gradient's change; 0 if that is unstable."""
    surprise = (change - hessian @ (step.scaled * step.units)) * step.moving
    along = surprise * step.units @ step.scaled
    if abs(along) > 1e-2 * np.linalg.norm(surprise * step.units) * np.linalg.norm(step.scaled):
        return np.outer(surprise, surprise) / along
    return np.zeros_like(hessian)


def _box(nuisance: Nuisance) -> Range:
    """Where a parameter is likely to be."""
    if nuisance.error == math.inf and nuisance.high - nuisance.low < math.inf:
        return nuisance.low, nuisance.high
    reach = 4 * nuisance.error if nuisance.error < math.inf else abs(nuisance.value) or 1.0
    return max(nuisance.low, nuisance.value - reach), min(nuisance.high, nuisance.value + reach)


def _boxed_step(gradient: Floats, hessian: Floats, low: Floats, high: Floats) -> Floats:
    """Newton's step, in which each parameter that meets a limit stays there."""
    step = np.zeros(len(gradient))
    free = (low < high) & ~((low == 0) & (gradient > 0)) & ~((high == 0) & (gradient < 0))
    while free.any():
        move = np.zeros(len(step))
        move[free] = -np.linalg.solve(
            hessian[np.ix_(free, free)], (gradient + hessian @ step)[free]
        )
        ends = np.where(move > 0, high, low)
        room = np.divide(
            ends - step, move, out=np.full(len(step), math.inf), where=np.abs(move) > 1e-100
        )
        if room[k := room.argmin()] >= 1:
            return step + move
        step += room[k] * move
        step[k] = ends[k]
        free[k] = False
    return step


class Landscape:
    """Λ as a function of the nuisances of all the channels and of their common strength."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self.channels = channels
        keys = [
            [n.name if n.shared else (c, n.name) for n in channel.nuisances]
            for c, channel in enumerate(channels)
        ]
        known: dict[Any, Nuisance] = {}
        for names, channel in zip(keys, channels, strict=True):
            known |= {
                key: n for key, n in zip(names, channel.nuisances, strict=True) if key not in known
            }
        self.keys = list(known)
        self.nuisances = list(known.values())
        self.places = [np.array([*map(list(known).index, names), len(known)]) for names in keys]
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

    def reaches_at(self, values: Floats, hessian: Floats) -> Floats:
        """The size of a long step. Without limits, the start of a parameter may say nothing of that."""
        errors = np.divide(
            1.0, np.abs(np.diag(hessian)) ** 0.5, out=0 * values, where=np.diag(hessian) != 0
        )
        return np.minimum(
            np.maximum(self.reaches, np.maximum(np.abs(values), errors) * self._open), 1e100
        )

    def surcharge(self, values: Floats) -> float:
        """What the constraints that are not independent Gaussians add to Λ."""
        pairs = zip(self.channels, self.places, strict=True)
        return sum(channel.surcharge(values[places[:-1]]) for channel, places in pairs)

    def at(self, values: Floats, families: Families, limits: Floats) -> Point:
        """The solver's fit of every channel at these values. It is infinite where a model does not exist."""
        values = np.clip(values, *limits)
        strengths = self.strengths(values, limits)
        fits = []
        for channel, places, family in zip(self.channels, self.places, families, strict=True):
            fits.append(fitted(channel, values[places[:-1]], [family], strengths))
            if fits[-1].value[0] == math.inf:
                return Point(math.inf, values, [])
            if not channel.pinned:
                values[-1] = fits[-1].strength[0]
        value = sum(fit.value[0] for fit in fits) + self.surcharge(values)
        return Point(value if value < math.inf else math.inf, values, fits)

    def _steps(self, values: Floats, share: float) -> Floats:
        """For derivatives, and away from the nearer limit."""
        sizes = share * np.minimum(
            np.where(self._open, math.inf, self.reaches), np.abs(values) + 1e-3 * self.reaches
        )
        sizes = np.maximum(sizes, 1e-10 * np.abs(values))
        return np.where(self.limits[1] - values < values - self.limits[0], -sizes, sizes)

    def linearised(self, point: Point, limits: Floats) -> list[Linearised]:
        steps = self._steps(point.values, 1e-6)
        strengths = self.strengths(point.values, limits)
        return [
            Linearised(channel, point.values[places[:-1]], steps[places[:-1]], fit, strengths)
            for channel, places, fit in zip(self.channels, self.places, point.fits, strict=True)
        ]

    def surcharge_derivatives(self, values: Floats) -> tuple[Floats, Floats]:
        """The gradient, and the diagonal of the Hessian; the descent learns the rest."""
        if not any(channel.other_constraints for channel in self.channels):
            return np.zeros(len(values)), np.zeros((len(values), len(values)))
        steps = self._steps(values, 1e-4)
        here = self.surcharge(values)
        near, far = (
            np.array([self.surcharge(values + n * step) - here for step in np.diag(steps)])
            for n in (1, 2)
        )
        return (4 * near - far) / (2 * steps), np.diag(np.abs(far - 2 * near) / steps**2)

    def derivatives(self, point: Point, limits: Floats) -> tuple[Floats, Floats]:
        gradient, hessian = self.surcharge_derivatives(point.values)
        for places, near in zip(self.places, self.linearised(point, limits), strict=True):
            slope, curvature = near.slope_and_curvature(self.reaches[places[:-1]])
            gradient[places] += slope
            hessian[np.ix_(places, places)] += curvature
        return gradient, hessian

    def room(self, values: Floats, limits: Floats) -> Floats:
        """How far each parameter may be moved, down and up."""
        room = limits - values
        if not self.shares_strength:  # the solver moves it
            room[:, -1] = 0.0
        return room

    def _propose(
        self,
        point: Point,
        limits: Floats,
        gradient: Floats,
        fisher: Floats,
        missing: Floats,
        damping: float,
    ) -> _Step:
        """Newton's step for the Hessian fisher + missing, made positive and damped."""
        reaches = self.reaches_at(point.values, fisher)
        units = (np.abs(np.diag(fisher)) + LEAST_DAMPING / reaches**2) ** -0.5  # roughly the errors
        down, up = self.room(point.values, limits) / units
        moving = down < up
        looseness = (units / reaches) ** 2
        scales = units * moving
        eigenvalues, vectors = np.linalg.eigh((fisher + missing) * np.outer(scales, scales))
        hessian = (vectors * np.maximum(np.abs(eigenvalues), 1e-12)) @ vectors.T
        step = _boxed_step(gradient * units, hessian + np.diag(damping * looseness), down, up)
        gain = -(gradient * units + 0.5 * hessian @ step) @ step
        aim = np.select([step == down, step == up], list(limits), point.values + step * units)
        stiffness = step @ hessian @ step / (looseness @ step**2) if step.any() else 0.0
        return _Step(step, units, moving, np.where(moving, aim, point.values), gain, stiffness)

    def descend(self, point: Point, limits: Floats, cutoff: float = math.inf) -> Point:
        """To the nearest minimum of the point's submodels, unless that is plainly above cutoff."""
        families = [(m, m + 1) for m in point.submodels]
        gradient, fisher = self.derivatives(point, limits)
        missing = np.zeros_like(fisher)  # what Fisher's matrix lacks of the Hessian
        damping = LEAST_DAMPING
        history = []
        crawl_steps, crawl_gain = CRAWL
        for _ in range(MOST_STEPS):
            history.append(point.value)
            step = self._propose(point, limits, gradient, fisher, missing, damping)
            is_near = damping < 1 and step.gain < 1
            hopeless = is_near and point.value - 4 * step.gain - 0.02 > cutoff
            crawling = (
                len(history) > crawl_steps and history[-crawl_steps] - point.value < crawl_gain
            )
            if not step.gain > PRECISION or hopeless or crawling:
                return point._replace(gradient=gradient)

            # As in Levenberg's method, a failed step is damped and a good one loosened.
            trial = self.at(step.aim, families, limits)
            fall = point.value - trial.value
            if not fall > 0:
                damping = 4 * damping + step.stiffness
                continue
            if fall > 0.5 * step.gain:
                damping = max(damping / 10, LEAST_DAMPING)

            before = gradient
            gradient, fisher = self.derivatives(trial, limits)
            if fall > LONG_FALL:
                missing[:] = 0.0
            else:
                missing += _learnt(step, gradient - before, fisher + missing)
            point = trial
        raise FitError("The fit of the floating shape parameters did not converge.")
