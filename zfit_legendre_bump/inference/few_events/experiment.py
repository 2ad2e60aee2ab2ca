"""The p-value, the limit and the bands of a sparse mass, from the law of its statistic T."""

import math
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ...errors import FitError
from ...spectrum import Floats
from ..profiles.profile import Quantities
from .law import Law, normal_nodes, significance
from .statistic import Statistic

SIGMAS = (-2, -1, 0, 1, 2)  # of the bands
DEEPEST = 1e-7  # a less probable deficit sets the limit of this one, which is the higher
NEAR_ENOUGH = 3e-4  # of the root of −log CLs. That is 0.1% of CLs, and less of the limit


class Experiment:
    """It remembers its transforms, which are large, so it is made for one use."""

    def __init__(self, statistic: Statistic) -> None:
        self._observed = statistic.observed
        self._signal = statistic.signal.fresh()
        self._signal_spread = statistic.signal_spread
        self._background = [source.fresh() for source in statistic.background]
        self._null = Law.of(self._background)
        self._deepest = self._null.quantile(DEEPEST)
        self._median = self._null.quantile(0.5)
        self._laws = {0.0: self._null}  # by the root of the strength

    def _with_signal(self, strength: float) -> Law:
        odd, even = self._signal_spread
        pulls = np.zeros(1)
        logs = np.zeros(1)
        if odd:  # the nodes must lie closer than the Poisson noise of the signal
            noise = 1 / math.sqrt(strength * self._signal.rates.sum())
            pulls, logs = normal_nodes(min(max(noise / (odd + abs(even)), 0.1), 1.0))
        factors = np.exp(odd * pulls + even * np.abs(pulls))
        factors *= strength / (np.exp(logs) @ factors)
        return Law.of([*self._background, self._signal.with_factors(factors, logs)])

    def significance(self) -> float:
        return significance(self._background, self._null, self._observed)

    def _limit(self, observed: float, wanted: Quantities) -> float:
        """The root is sought in variables in which CLs is nearly a straight line."""
        observed = max(observed, self._deepest)
        divisor = 1.0 if wanted.limit_level else self._null.at_most(observed)
        target = math.sqrt(-math.log(wanted.alpha))

        @cache
        def gap(root: float) -> float:
            if root not in self._laws:
                self._laws[root] = self._with_signal(root**2)
            ratio = self._laws[root].at_most(observed) / divisor
            excess = math.sqrt(-math.log(min(max(ratio, 1e-12), 1.0))) - target
            return excess if abs(excess) > NEAR_ENOUGH else 0.0  # which ends the search

        if gap(0.0) >= 0:
            return 0.0
        # The laws that other limits needed narrow the bracket.
        low = max(root for root in self._laws if gap(root) < 0)
        seen = max(observed - self._median, 0.0) / self._signal.mean
        guess = max(math.sqrt(seen + 2 * target**2 / self._signal.rates.sum()), 1.3 * low)
        high = min((root for root in self._laws if root > low), default=guess)
        for _ in range(60):
            if gap(high) >= 0:
                return float(brentq(gap, low, high, rtol=1e-5)) ** 2
            low, high = high, 1.3 * high
        raise FitError("No signal is large enough to be excluded.")

    def limit(self, wanted: Quantities) -> float:
        return self._limit(self._observed, wanted)

    def bands(self, wanted: Quantities, smooth: bool) -> Floats:
        """The limit rises with T, so its quantiles are the limits at those of T."""
        sums = [self._null.quantile(share) for share in ndtr(SIGMAS).tolist()]
        limits = {observed: self._limit(observed, wanted) for observed in sorted(set(sums))}
        return np.array([limits[observed] for observed in sums])
