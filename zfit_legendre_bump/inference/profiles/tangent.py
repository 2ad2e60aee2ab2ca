"""The model linearised in its nuisance parameters at one point, which the general solver then fits.

Every parameter, the strength too, becomes a pull that adds a fixed column to the signal or to the
background. So the solver's own strength stays at 1, and its signal is that of the point.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import FitError, InputError
from ...model.arrays.channel import Channel
from ...model.arrays.variations import tangent_variations
from ...solver.general.arena import Part
from ...solver.general.tangents import Quadratic, fit_tangents
from ...solver.problem import CENTRE, WEIGHT, Data, Problems
from ...solver.query import Minima
from ...spectrum import Floats
from .held_fits import needs_solver, side_misses
from .landscape import Landscape, Point

STEP = 1e-6  # of a parameter's size, for a derivative


class Moves(NamedTuple):
    """The best fits of the linearised model, one for each choice of submodels."""

    values: Floats  # (choice, parameter)
    falls: Floats  # of Λ from the point's parameters; NaN if a fit failed


def _neighbour(channel: Channel, values: Floats, k: int, step: float) -> tuple[Problems, float]:
    """The problems one step along a nuisance, or back if the model ends here; and the step taken."""
    moved = values.copy()
    moved[k] += step
    try:
        return channel.problems(moved), moved[k] - values[k]
    except InputError:
        moved[k] -= 2 * step
        return channel.problems(moved), moved[k] - values[k]


class _Slopes:
    """Of one channel, (parameter, bin or side row), with its linear parameters as fitted."""

    def __init__(self, channel: Channel, values: Floats, steps: Floats, fit: Minima) -> None:
        self._channel = channel
        self._strength = fit.strength.item()
        self._problems = here = channel.problems(values)
        self._counts = channel.data.counts[0]
        bins = len(self._counts)
        self._total = fit.total[0, :bins]
        self._misses = side_misses(here, channel.data, fit.total[0, bins:])

        self._start = np.append(fit.parameters[0, :-1], 1.0)
        linear = fit.parameters[0, :-1].copy()
        first = here.curves.first_mode
        if here.curves.exponent:  # the exponential is in proportion to the column of mode 0
            rest = here.offset[0] + linear[:first] @ here.columns[0, :first]
            exponential = self._total - fit.signal[0] - rest
            linear[first:] = 0.0
        self.signal, self.background = np.zeros((2, len(values) + 1, bins))
        self._centres = np.zeros((len(values) + 1, len(self._misses)))
        for k, wanted in enumerate(steps.tolist()):
            there, step = _neighbour(channel, values, k, wanted)
            columns = (there.columns[0] - here.columns[0]) / step
            self.signal[k] = self._strength * columns[-1]
            self.background[k] = (there.offset[0] - here.offset[0]) / step + linear @ columns[:-1]
            if here.curves.exponent:
                self.background[k] += exponential * columns[first] / here.columns[0, first]
            self._centres[k] = (there.side_terms[0] - here.side_terms[0, :, :1])[:, CENTRE] / step
        if not channel.pinned:
            self.signal[-1] = here.columns[0, -1]

        self._weights = np.ones(bins)
        if channel.chi_square:
            self._match = channel.chi_square.matched(self._counts, self._total)
            self._counts, self._weights = self._match
            self._problems = self._match.applied(here)
            self._total = self._total / self._weights
            self.signal /= self._weights
            self.background /= self._weights

    def information(self) -> Floats:
        """Fisher's on each parameter, if all the others were known."""
        floor = 1e-4 * self._total.mean() + 1e-200
        return (self.signal + self.background) ** 2 @ (1 / (self._total + floor))

    def beside_the_solver(self) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of Λ from the constraints, and from bins that need no solver."""
        weighted = self._centres * self._problems.side_terms[0, :, WEIGHT]
        gradient = -2 * weighted @ self._misses
        hessian = 2 * weighted @ self._centres.T
        if not needs_solver(self._channel):
            slopes = self.signal + self.background
            total = self._total + 1e-200
            gradient += 2 * slopes @ (1 - self._counts / total)
            hessian += 2 * (slopes / total) @ slopes.T
        return gradient, hessian

    def part(self, places: np.ndarray, units: Floats) -> Part:
        """For the solver. A further side row keeps its strength defined where the signal vanishes."""
        problems = self._problems.starting_at(self._start)
        columns = problems.columns.copy()
        columns[0, -1] *= self._strength
        holding = np.eye(columns.shape[1])[None, -1:]
        terms = [[[1.0, 1.0, 0.0, -math.inf, math.inf]]]
        problems = problems._replace(
            columns=columns,
            side_rows=np.concatenate([problems.side_rows, holding], axis=1),
            side_terms=np.concatenate([problems.side_terms, terms], axis=1),
        )
        scales = units[places, None]
        variations = tangent_variations(self.signal * scales, self.background * scales)
        data = Data(self._counts[None], np.append(self._channel.data.pulls[0], 0.0)[None])
        return Part(problems, variations, data, places, 0, 0)


class Tangent:
    """`reaches` are the sizes of long steps. Derivatives are those of Λ, for the point's submodels."""

    def __init__(self, landscape: Landscape, point: Point, limits: Floats) -> None:
        self.point = point
        self._limits = limits
        values = point.values
        steps = landscape.steps(values, STEP)
        self._tilt, self._bowl = landscape.surcharge_derivatives(values)
        information = np.zeros(len(values))
        solved = {}
        pieces = zip(landscape.channels, landscape.places, point.fits, strict=True)
        for c, (channel, places, fit) in enumerate(pieces):
            slopes = _Slopes(channel, values[places[:-1]], steps[places[:-1]], fit)
            gradient, hessian = slopes.beside_the_solver()
            self._tilt[places] += gradient
            self._bowl[np.ix_(places, places)] += hessian
            information[places] += slopes.information()
            if needs_solver(channel):
                solved[c] = slopes
        self.reaches = landscape.reaches_at(values, information)
        self.is_moving = limits[0] < limits[1]
        self._solved = list(solved)
        self._parts = [each.part(landscape.places[c], self.reaches) for c, each in solved.items()]

    def _quadratic(self, gradient: Floats, hessian: Floats) -> Quadratic:
        """These derivatives of Λ, as the solver wants them."""
        units = self.reaches
        limits = (self._limits - self.point.values) / units
        return Quadratic(gradient * units / 2, hessian * np.outer(units, units) / 2, limits)

    @cached_property
    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient, and Fisher's matrix less what the linear parameters can take up."""
        choices = np.array([self.point.submodels])[:, self._solved]
        fits = fit_tangents(
            self._parts, self._quadratic(self._tilt, self._bowl), choices, moves=False
        )
        if not fits.start[0] < math.inf:
            raise FitError("The fit of the floating shape parameters did not converge.")
        units = self.reaches
        return 2 * fits.gradient[0] / units, 2 * fits.hessian[0] / np.outer(units, units)

    def _moves(self, parts: Sequence[Part], quadratic: Quadratic, choices: np.ndarray) -> Moves:
        fits = fit_tangents(parts, quadratic, choices, moves=True)
        at_limits = [fits.pulls <= quadratic.limits[0], fits.pulls >= quadratic.limits[1]]
        values = self.point.values + fits.pulls * self.reaches
        return Moves(np.select(at_limits, list(self._limits), values), fits.start - fits.least)

    def moves(self, choices: Sequence[Sequence[int]], bend: Floats) -> Moves:
        """For any submodels. bend is added to the Hessian: what the tangent lacks of it, and any damping."""
        quadratic = self._quadratic(self._tilt, self._bowl + bend)
        return self._moves(self._parts, quadratic, np.array(choices)[:, self._solved])

    def step(self, bend: Floats) -> Moves:
        """The move of the point's own submodels, which may be long.

        On single events it follows the tangent's parabola. The tangent itself would turn negative at the
        rarest events long before the model does, and the solver would crawl along those.
        """
        if not any(part.problems.curves.of_events for part in self._parts):
            return self.moves([self.point.submodels], bend)
        gradient, fisher = self.derivatives
        return self._moves([], self._quadratic(gradient, fisher + bend), np.empty((1, 0)))
