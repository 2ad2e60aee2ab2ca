"""The covariance of a fit, with what the choice among submodels adds to it.

Near the fit each submodel is a paraboloid. A parameter's error is half the width of their envelope, one
unit above its minimum. The correlations are those of the selected submodel, moved towards the wide
model's as far as that widening requires.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from ...spectrum import Floats
from ..evaluation import limits
from ..loss.channels import ZfitChannel
from ..loss.layouts import EventLayout
from ..loss.translation import Minimum, Translation

# Of a parameter's error with the others fixed, for second derivatives. Those of a Crystal Ball jump
# where its tail starts, and a small step would see the few nodes that stand for the events there.
STEP = 0.3
LEAST_WIDENING = 1e-4  # so that a dropped mode has a variance, and the matrix an inverse


class Paraboloid(NamedTuple):
    """One submodel near the fit."""

    rise: float  # of its least Λ above the fit's
    best: Floats
    covariance: Floats


def _inverse(matrix: Floats) -> Floats:
    units = np.diag(matrix) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(units, units))
    return (vectors / np.maximum(values, 1e-12)) @ vectors.T * np.outer(units, units)


def _by_row(channels: Sequence[ZfitChannel], total: Floats, corrected: bool) -> Floats:
    """The first and second derivatives of Λ/2 in each row's expectation, and the mean of the second."""
    derivatives = []
    ends = np.cumsum([len(part.channel.source) for part in channels])
    for part, expected in zip(channels, np.split(total, ends[:-1]), strict=True):
        counts = part.channel.data.counts[0]
        if chi_square := part.channel.chi_square:
            slope, curvature = chi_square.derivatives(counts, expected)
            derivatives.append(np.array([slope, curvature, curvature]) / 2)
            continue
        ratios = counts / expected
        by_row = np.array([1 - ratios, ratios / expected, 1 / (expected + 1e-6 * total.mean())])
        if isinstance(part.sample.layout, EventLayout):  # its thin rows have no mean
            by_row[2] = by_row[1]
        # Without the correction for weights, each bin counts as its sum of weights.
        derivatives.append(by_row * (1.0 if corrected else part.channel.weights))
    return np.hstack(derivatives)


class Curvature:
    """The gradient and the Hessian of Λ/2 in the user's own parameters."""

    def __init__(
        self, translation: Translation, minimum: Minimum, parameters: list[Any], corrected: bool
    ) -> None:
        self._translation = translation
        self._minimum = minimum
        self._parameters = parameters
        self._values = {
            **translation.values,
            **{p.name: value for p, value in minimum.values.items()},
        }
        self.point = np.array([minimum.values[p] for p in parameters])
        self._limits = np.array(list(map(limits, parameters))).T

        # First derivatives, and from them Fisher's matrix.
        total = np.maximum(self._expected(self.point), 1e-200)
        forces, curvatures, informations = _by_row(translation.channels, total, corrected)
        sizes = np.minimum(
            np.abs(self.point) + [float(p.stepsize) for p in parameters],
            np.ptp(self._limits, axis=0),
        )
        slopes = self._slopes(self._expected, self._inward(1e-7 * sizes))
        fisher = (slopes * informations) @ slopes.T
        # What no data determine has an error far beyond its range.
        self._reaches = np.where(
            np.isfinite(np.ptp(self._limits, axis=0)), np.ptp(self._limits, axis=0), 1e6 * sizes
        )
        steps = self._inward(np.minimum(STEP * (np.diag(fisher) + 1e-200) ** -0.5, 0.03 * sizes))
        constraints = self._second_derivatives(self._constraints, self._inward(1e-3 * sizes))
        soft_gradient, soft_hessian = self._of_soft_modes()
        constraints += soft_hessian + np.diag((100 * self._reaches) ** -2.0)
        for k in self._gauges():
            constraints[k, k] += (1e-6 * sizes[k]) ** -2

        # The observed Hessian is used if it is positive.
        observed = (slopes * curvatures) @ slopes.T + constraints
        observed += self._second_derivatives(
            lambda at: forces @ (self._expected(at) - total), steps
        )
        units = np.abs(np.diag(observed)) ** -0.5
        self.is_positive = bool(np.linalg.eigvalsh(observed * np.outer(units, units))[0] > 1e-9)
        self.hessian = observed if self.is_positive else fisher + constraints
        self.gradient = (
            slopes @ forces
            + soft_gradient
            + self._slopes(self._constraints, self._inward(1e-7 * sizes))
        )

    def _at(self, point: Floats) -> dict[str, float]:
        return self._values | {
            p.name: value for p, value in zip(self._parameters, point.tolist(), strict=True)
        }

    def _expected(self, point: Floats) -> Floats:
        values = self._at(point)
        return np.concatenate([part.expected(values) for part in self._translation.channels])

    def _constraints(self, point: Floats) -> float:
        known = self._translation.constraints
        values = self._at(point)
        return 0.5 * (known.gaussian_terms(values) + known.other_terms(values))

    def _of_soft_modes(self) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of their constraints."""
        gradient = np.zeros(len(self.point))
        hessian = np.zeros((len(self.point),) * 2)
        for term in filter(None, (part.legendre for part in self._translation.channels)):
            links = [[a is p for p in self._parameters] for a in term.coefficients.values()]
            rows = term.soft_rows[0] @ np.array(links, float)
            gradient += term.soft_pulls(self._values) @ rows
            hessian += rows.T @ rows
        return gradient, hessian

    def _inward(self, sizes: Floats) -> Floats:
        """Steps of these sizes, each away from its nearer limit."""
        return np.where(self._limits[1] - self.point < self.point - self._limits[0], -sizes, sizes)

    def _slopes(self, function: Any, steps: Floats) -> Floats:
        here = function(self.point)
        return np.array(
            [(function(self.point + move) - here) / move.sum() for move in np.diag(steps)]
        )

    def _second_derivatives(self, function: Any, steps: Floats) -> Floats:
        """From both sides, where the limits leave room."""
        room = np.abs(self._limits - self.point).min(axis=0) > 2 * np.abs(steps)
        return 0.5 * (
            self._one_sided(function, steps)
            + self._one_sided(function, np.where(room, -steps, steps))
        )

    def _one_sided(self, function: Any, steps: Floats) -> Floats:
        moves = np.diag(steps)
        here = function(self.point)
        used = sorted(set(range(len(steps))).difference(self._gauges()))
        singles = {k: function(self.point + moves[k]) for k in used}
        differences = np.zeros_like(moves)
        for j, k in combinations_with_replacement(used, 2):
            differences[j, k] = differences[k, j] = (
                function(self.point + moves[j] + moves[k]) - singles[j] - singles[k] + here
            )
        return differences / np.outer(steps, steps)

    def _places(self, parameters: Any) -> list[int]:
        names = {parameter.name for parameter in parameters}
        return [k for k, p in enumerate(self._parameters) if p.name in names]

    def _gauges(self) -> Iterator[int]:
        """The coefficients that the fit leaves alone: those beyond lmax, and mode 0 beside a fraction."""
        for term in filter(None, (part.legendre for part in self._translation.channels)):
            modes = term.unused if term.counts_events else [*term.unused, 0]
            idle = [term.coefficients[mode] for mode in modes]
            yield from self._places(
                coefficient
                for coefficient in idle
                if self._translation.roles.is_column(coefficient)
            )

    def _submodel(self, dropped: list[int], gradient: Floats) -> Paraboloid:
        """With the parameters at these places held at 0. Its rise lacks the penalty."""
        free = np.setdiff1d(np.arange(len(self.point)), dropped)
        move = np.zeros(len(self.point))
        move[dropped] = -self.point[dropped]
        covariance = np.zeros_like(self.hessian)
        covariance[np.ix_(free, free)] = _inverse(self.hessian[np.ix_(free, free)])
        move -= covariance @ (gradient + self.hessian @ move)
        rise = move @ (2 * gradient + self.hessian @ move)
        return Paraboloid(rise, self.point + move, covariance)

    def _dropped(self, part: ZfitChannel, submodel: int) -> list[int]:
        """The places of the coefficients that a submodel lacks."""
        free = part.legendre.free if part.legendre else {}
        return self._places(
            a for mode, a in free.items() if mode not in part.channel.family.submodels[submodel]
        )

    @cached_property
    def _paraboloids(self) -> list[Paraboloid]:
        """The selected submodel, the wide model, and each that differs from the first in one channel."""
        channels = self._translation.channels
        chosen = [
            self._dropped(part, fit.submodel)
            for part, fit in zip(channels, self._minimum.fits, strict=True)
        ]
        dropped = [k for indices in chosen for k in indices]
        is_dropped = np.isin(np.arange(len(self.point)), dropped)
        gradient = self.gradient * is_dropped  # a limit bears any other
        paraboloids = [self._submodel(dropped, gradient), self._submodel([], gradient)]
        for part, now in zip(channels, chosen, strict=True):
            for submodel in range(part.channel.family.competing):
                other = self._dropped(part, submodel)
                paraboloid = self._submodel([*set(dropped) - set(now), *other], gradient)
                rise = paraboloid.rise + part.penalty * (len(now) - len(other))
                paraboloids.append(paraboloid._replace(rise=max(rise, 0.0)))
        return paraboloids

    def error(self, parameter: Any, held: Iterable[Any] = ()) -> float:
        """That of a parameter in the wide model, if some others were known."""
        (place,) = self._places([parameter])
        return float(
            self._submodel(self._places(held), 0 * self.point).covariance[place, place] ** 0.5
        )

    def residual_gradient(self) -> Floats:
        """The gradient of Λ/2 in the parameters that the fit could move: not dropped, idle or at a limit."""
        gradient = self.gradient.copy()
        for channel, fit in zip(self._translation.channels, self._minimum.fits, strict=True):
            gradient[self._dropped(channel, fit.submodel)] = 0.0
        gradient[list(self._gauges())] = 0.0
        gradient[np.isclose(self.point, self._limits, rtol=1e-9, atol=1e-12).any(axis=0)] = 0.0
        return gradient

    def interval(self, level: float) -> Floats:
        """The ends of the envelope of the paraboloids, (2, parameter)."""
        _selected, _wide, *competing = self._paraboloids
        ends = []
        for rise, best, covariance in competing:
            if rise < level:
                reach = np.sqrt((level - rise) * np.diag(covariance))
                ends += [best - reach, best + reach]
        return np.array([np.min(ends, axis=0), np.max(ends, axis=0)])

    def covariance(self) -> Floats:
        selected, wide = (paraboloid.covariance for paraboloid in self._paraboloids[:2])
        variances = (np.ptp(self.interval(1.0), axis=0) / 2) ** 2
        # So much of the wide model's covariance is mixed in that the poi gets the envelope's error.
        share = LEAST_WIDENING
        poi = self._translation.roles.poi
        for k in self._places([] if poi is None else [poi]):
            needed = (variances[k] - selected[k, k]) / (wide[k, k] * (1 + 1e-6) - selected[k, k])
            share = np.clip(needed, LEAST_WIDENING, 1.0)
        blend = selected + share * (wide - selected)
        # Every other parameter but the coefficients is then stretched to its own.
        stretch = np.sqrt(variances / np.diag(blend))
        for part in self._translation.channels:
            if part.legendre:
                stretch[self._places(part.legendre.coefficients.values())] = 1.0
        return blend * np.outer(stretch, stretch)
