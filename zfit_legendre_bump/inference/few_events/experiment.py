"""The p-value, the limit and the bands of a sparse mass, from the distribution of its statistic T."""

import math
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ...errors import FitError
from ...spectrum import Floats
from ..profiles.profile import Quantities
from .distribution import Distribution, normal_nodes, significance
from .statistic import Statistic

SIGMAS = (-2, -1, 0, 1, 2)  # of the bands
SMOOTHING = 0.25  # in σ of the bands: the width of the Gaussian over which a smooth one is averaged
NEARBY = np.linspace(-2.5, 2.5, 31)  # the points of that average, in its width
ROOT_STEP = 1.17  # between the roots of the strengths at which its limits are interpolated, to 0.3%
MOST_DISTRIBUTIONS = 100
DEEPEST = 1e-7  # a less probable deficit sets the limit of this one, which is the higher
NEAR_ENOUGH = 3e-4  # of the root of −log CLs. That is 0.1% of CLs, and less of the limit


class Experiment:
    """The answers for one statistic. It remembers its transforms, which are large, so use it once."""

    def __init__(self, statistic: Statistic) -> None:
        self._observed = statistic.observed
        self._signal = statistic.signal.fresh()
        self._signal_spread = statistic.signal_spread
        self._background = [source.fresh() for source in statistic.background]
        self._null = Distribution.of(self._background)
        self._deepest = self._null.quantile(DEEPEST)
        self._median = self._null.quantile(0.5)
        self._distributions = {0.0: self._null}  # by the root of the strength

    def _with_signal(self, strength: float) -> Distribution:
        """The distribution of T with a signal of this mean strength, and its uncertainty."""
        odd, even = self._signal_spread
        pulls = np.zeros(1)
        logs = np.zeros(1)
        if odd:  # the nodes must lie closer than the Poisson noise of the signal
            noise = 1 / math.sqrt(strength * self._signal.rates.sum())
            pulls, logs = normal_nodes(min(max(noise / (odd + abs(even)), 0.1), 1.0))
        factors = np.exp(odd * pulls + even * np.abs(pulls))
        factors *= strength / (np.exp(logs) @ factors)
        return Distribution.of([*self._background, self._signal.with_factors(factors, logs)])

    def significance(self) -> float:
        """The z of the observed T's mid-p-value under the background alone."""
        return significance(self._background, self._null, self._observed)

    def _limit(self, observed: float, wanted: Quantities) -> float:
        """The upper limit for this value of T. It is sought in variables in which CLs is nearly a line."""
        observed = max(observed, self._deepest)
        divisor = 1.0 if wanted.limit_level else self._null.at_most(observed)
        target = math.sqrt(-math.log(wanted.alpha))

        @cache
        def gap(root: float) -> float:
            """√(−log CLs) less its value at the limit, for the strength root². It is positive if excluded."""
            if root not in self._distributions:
                self._distributions[root] = self._with_signal(root**2)
            ratio = self._distributions[root].at_most(observed) / divisor
            excess = math.sqrt(-math.log(min(max(ratio, 1e-12), 1.0))) - target
            return excess if abs(excess) > NEAR_ENOUGH else 0.0  # which ends the search

        if gap(0.0) >= 0:
            return 0.0
        # The distributions that other limits needed narrow the bracket.
        low = max(root for root in self._distributions if gap(root) < 0)
        seen = max(observed - self._median, 0.0) / self._signal.mean
        guess = max(math.sqrt(seen + 2 * target**2 / self._signal.rates.sum()), 1.3 * low)
        high = min((root for root in self._distributions if root > low), default=guess)
        for _ in range(60):
            if gap(high) >= 0:
                return float(brentq(gap, low, high, rtol=1e-5)) ** 2
            low, high = high, 1.3 * high
        raise FitError("No signal is large enough to be excluded.")

    def limit(self, wanted: Quantities) -> float:
        """The observed upper limit on the strength."""
        return self._limit(self._observed, wanted)

    def bands(self, wanted: Quantities) -> Floats:
        """The expected limits from −2σ to +2σ, which are the limits at those quantiles of T."""
        sums = [self._null.quantile(share) for share in ndtr(SIGMAS).tolist()]
        limits = {observed: self._limit(observed, wanted) for observed in sorted(set(sums))}
        return np.array([limits[observed] for observed in sums])

    def smooth_bands(self, wanted: Quantities) -> Floats:
        """The expected limits from −2σ to +2σ, each a mean over a small range of quantiles.

        With an event or two, a quantile of T jumps as the mass moves, and the mean does not.
        """
        z = np.add.outer(SIGMAS, SMOOTHING * NEARBY).ravel()
        sums = self._null.sums[self._null.probabilities.cumsum().searchsorted(ndtr(z))]
        divisors = 1.0 if wanted.limit_level else self._null.below(sums + self._null.tie)
        target = math.sqrt(-math.log(wanted.alpha))

        # No CLs limit lies under that of no event. From there the strength rises until all are excluded.
        roots = [0.0]
        heights = [
            np.sqrt(-np.log(np.minimum(self._null.below(sums + self._null.tie) / divisors, 1.0)))
        ]
        root = target / math.sqrt(self._signal.rates.sum()) / (2 if wanted.limit_level else 1)
        while heights[-1].min() < target:
            if len(roots) > MOST_DISTRIBUTIONS:
                raise FitError("No signal is large enough to be excluded.")
            distribution = self._with_signal(root**2)
            ratios = distribution.below(sums + distribution.tie) / divisors
            heights.append(np.sqrt(-np.log(ratios.clip(1e-12, 1.0))))
            roots.append(root)
            root *= ROOT_STEP if heights[-1].max() > target / 2 else 2.0
        limits = np.array([np.interp(target, each, roots) for each in np.transpose(heights)]) ** 2
        weights = np.exp(-0.5 * NEARBY**2)
        return limits.reshape(len(SIGMAS), -1) @ weights / weights.sum()
