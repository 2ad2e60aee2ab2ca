"""A χ² in the place of the Poisson deviance.

Each bin adds f(μ) = (n − μ)² / V, where V = variance × μ^power. Near any μ₀ that has the slope and the
curvature of a weighted Poisson deviance, a μ − b log μ, if b = μ₀² f″ and a = f′ + μ₀ f″. So the solvers
fit that, and again from its answer.
"""

from typing import NamedTuple

import numpy as np

from ...solver.problem import Problems
from ...spectrum import Floats
from .matrices import per_effective_event

LEAST = 1e-9  # of an expectation, and of the slope a, which is 0 in a bin that is ignored


class Match(NamedTuple):
    """The Poisson counts that stand for a χ², and the events for which each count stands."""

    counts: Floats
    weights: Floats

    def applied(self, problems: Problems) -> Problems:
        """The problems with their expectations in the units of these counts."""
        return per_effective_event(problems, self.weights[None])


class ChiSquare(NamedTuple):
    """The χ² of a window. Its counts and expectations are effective events."""

    precisions: Floats  # 1 / variance, and 0 in a bin that is ignored
    power: float

    def value(self, counts: Floats, total: Floats) -> float:
        return float(self.precisions @ ((counts - total) ** 2 * (total + LEAST) ** -self.power))

    def derivatives(self, counts: Floats, total: Floats) -> tuple[Floats, Floats]:
        """f′ and f″ of each bin."""
        total = total + LEAST
        power = self.power
        excess = (total - counts) / total
        scale = self.precisions * total**-power
        slope = scale * total * excess * (2 - power * excess)
        curvature = scale * (2 - 4 * power * excess + power * (power + 1) * excess**2)
        return slope, curvature

    def matched(self, counts: Floats, total: Floats) -> Match:
        """The Poisson counts whose deviance has the slope and the curvature of the χ² at this total."""
        slope, curvature = self.derivatives(counts, total)
        total = total + LEAST
        # Far below the counts no deviance is steep enough, unless it is more curved.
        curvature = np.maximum(curvature, -2 * slope / total)
        rate = np.maximum(slope + total * curvature, LEAST)
        return Match(total**2 * curvature / 2, 2 / rate)
