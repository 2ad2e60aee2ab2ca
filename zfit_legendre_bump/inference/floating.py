"""The profile of a channel with floating shapes: Minuit moves them, the solver does the rest.

The fit is not convex in these parameters, so each submodel starts from every promising point of
a grid over their ranges.
"""

import math
from functools import cached_property

import numpy as np
from iminuit import Minuit
from scipy.stats import qmc

from ..errors import FitError
from ..solver import problem as field
from ..solver.batch import solve
from ..solver.problem import Problems
from ..solver.query import query
from ..spectrum import Floats
from .profile import EVERYWHERE, ChannelProfile, Lowest, Quantities, Solution

STARTS_PER_PARAMETER = 32
PROMISING = 3.0  # a local minimum of the grid this far above the best is still followed
MOST_STARTS = 3
FORBIDDEN = 1e30  # what Minuit sees where no fit exists


class FloatingProfile(ChannelProfile):
    @cached_property
    def _box(self) -> Floats:
        """Where to look for starting points: (2, parameter)."""
        ranges = []
        for n in self.channel.nuisances:
            reach = 4 * n.error if n.error < math.inf else max(abs(n.value), 1.0)
            bounded = n.error == math.inf and n.high - n.low < math.inf
            around = (max(n.low, n.value - reach), min(n.high, n.value + reach))
            ranges.append((n.low, n.high) if bounded else around)
        return np.array(ranges).T

    @cached_property
    def _grid(self) -> tuple[Floats, list[Problems], Floats, np.ndarray]:
        """The starting points, their problems and surcharges, and each one's nearest neighbours."""
        size, (low, high) = len(self.channel.nuisances), self._box
        power = math.ceil(math.log2(STARTS_PER_PARAMETER * size))
        unit = qmc.Sobol(size, scramble=False).random_base2(power) + 0.5 ** (power + 1)
        points = np.vstack([self.channel.nominal, low + unit * (high - low)])
        scaled = points / (high - low)
        nearest = np.argsort(np.linalg.norm(scaled[:, None] - scaled, axis=2))[:, 1 : 2 * size + 1]
        surcharges = np.array([self.channel.surcharge(point) for point in points])
        return points, [self.channel.problems(point) for point in points], surcharges, nearest

    @cached_property
    def _known(self) -> dict[tuple[int, float, float], tuple[Floats, Floats]]:
        """By submodel and range of yields: value, slope and yield, and the shape parameters."""
        return {}

    def _starts(self, question: Floats) -> Floats:
        points, problems, surcharges, nearest = self._grid
        found = [query(p, self.channel.data, question, fits=False).value[0] for p in problems]
        values = np.nan_to_num(found + surcharges, nan=math.inf, posinf=math.inf)
        dips = (values <= values[nearest].min(axis=1)) & (values <= values.min() + PROMISING)
        order = np.argsort(values, kind="stable")
        return points[order[dips[order]][:MOST_STARTS]]

    def _descend(self, question: Floats, start: Floats) -> tuple[Floats, Floats]:
        best = (np.array([math.inf, 0.0, 0.0]), start)
        converged = False

        def cost(values: Floats) -> float:
            nonlocal best, converged
            if not np.isfinite(values).all():
                return FORBIDDEN
            answer = np.array(self.ask(values, question)[:3])[:, 0]
            answer[0] += self.channel.surcharge(values)
            converged |= not math.isnan(answer[0])
            if answer[0] < best[0][0]:
                best = (answer, values.copy())
            return answer[0] if answer[0] < FORBIDDEN else FORBIDDEN

        for _ in range(6):
            before = best[0][0]
            minuit = Minuit(cost, best[1])
            minuit.limits = [(n.low, n.high) for n in self.channel.nuisances]
            minuit.errors = 0.02 * (self._box[1] - self._box[0])
            minuit.strategy, minuit.tol, minuit.precision = 0, 1e-4, 1e-11
            minuit.migrad(iterate=1)
            # In a flat valley Minuit's own test fails; then a fresh start must gain nothing.
            if converged and (minuit.valid or not before - best[0][0] > 1e-5):
                return best
        raise FitError("The fit of the floating shape parameters did not converge.")

    def _fit(self, m: int, low: float, high: float) -> tuple[Floats, Floats]:
        if (m, low, high) not in self._known:
            free = None if (low, high) == EVERYWHERE else self._fit(m, *EVERYWHERE)
            if free and low <= free[0][2] <= high:
                return free
            question = np.array([[m, m + 1, low, high]], dtype=float)
            fits = [self._descend(question, start) for start in self._starts(question)]
            self._known[m, low, high] = min(fits, key=lambda fit: fit[0][0])
        return self._known[m, low, high]

    @cached_property
    def _floors(self) -> Floats:
        return np.array([self._fit(m, *EVERYWHERE)[0][0] for m in range(self.first, self.last)])

    def each_lowest(self, low: float, high: float, margin: float = math.inf) -> Floats:
        found = np.full((3, self.last - self.first), math.nan)
        best = math.inf
        for k in np.argsort(self._floors).tolist():
            if self._floors[k] > best + margin:
                break
            found[:, k] = self._fit(self.first + k, low, high)[0]
            best = min(best, found[0, k])
        return found

    def lowest(self, low: float, high: float) -> Lowest:
        found = self.each_lowest(low, high, margin=0.0)
        k = int(np.nanargmin(found[0]))
        return found[0, k], found[1, k], found[2, k], self.first + k

    def solutions(self, low: float, high: float) -> list[Solution]:
        m = self.lowest(low, high)[3]
        return self._solutions(self._fit(m, low, high)[1], np.array([[m, m + 1, low, high]], float))

    def describe_wide(self, cells: int) -> Floats:
        wide = len(self.channel.family.submodels) - 1
        problems = self.channel.problems(self._fit(wide, *EVERYWHERE)[1])
        request = Quantities(cells=cells).request(wide, wide + 1)
        row = solve(problems, self.channel.data, request)[0, 0, 0]
        row[field.DEGREES] = np.maximum(row[field.DEGREES] - len(self.channel.nuisances), 0)
        return row

    def rows(self, wanted: Quantities) -> Floats:
        if not wanted.each:
            return super().rows(wanted)
        asked = [wanted._replace(each=False)]
        asked += [asked[0]._replace(cells=0, wide=False)] * (self.last - self.first - 1)
        return np.vstack([self.only([self.first + k]).rows(one) for k, one in enumerate(asked)])
