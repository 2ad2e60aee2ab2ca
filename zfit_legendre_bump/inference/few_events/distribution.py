"""The distribution of a weighted sum of Poisson counts, whose rates have uncertain common factors.

Its characteristic function is known, so one Fourier transform gives all of it. With whole numbers as the
weights it lies on a lattice, and the transform is exact.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtri_exp

from ...solver.quick.characteristic import summed_expm1
from ...spectrum import Floats

LONGEST = (
    2**14
)  # points of a transform. A distribution that needs more is smooth, and takes a coarser grid
BLUR = 2.0  # in steps of the grid: a distribution off the lattice is smoothed by this, lest it ring
RARE = math.log(1e-13)  # a less probable factor is left out of a transform
# A smaller tail would be lost in the transform's rounding, so the distribution is tilted towards it.
FAR = 1e-6


def normalised(logs: Floats) -> Floats:
    """The logarithms of probabilities, from those of weights."""
    return logs - np.logaddexp.reduce(logs)


def normal_nodes(step: float) -> tuple[Floats, Floats]:
    """Evenly spaced pulls of a Gaussian, and their log probabilities."""
    half = math.ceil(4 / step)
    pulls = np.arange(-half, half + 1) * (4 / half)
    return pulls, normalised(-0.5 * pulls**2)


@dataclass(frozen=True, eq=False)
class Source:
    """Events in groups, each group with its weight. One factor multiplies all the rates."""

    weights: Floats
    rates: Floats
    factors: Floats
    log_probabilities: Floats  # of the factors
    # Both are remembered for each grid. The first does not depend on the factors.
    _exponents: dict[tuple[int, float], np.ndarray] = field(default_factory=dict)
    _characteristics: dict[tuple[int, float], np.ndarray] = field(default_factory=dict)

    def fresh(self) -> "Source":
        """A copy with its own memory, so that this one stays small."""
        return Source(self.weights, self.rates, self.factors, self.log_probabilities)

    def with_factors(self, factors: Floats, log_probabilities: Floats) -> "Source":
        """The same events with another distribution of the common factor."""
        return Source(self.weights, self.rates, factors, log_probabilities, self._exponents)

    @property
    def mean(self) -> float:
        """The mean of the weighted sum, over the counts and the factor."""
        return float(self.weights @ self.rates * (np.exp(self.log_probabilities) @ self.factors))

    @cached_property
    def extent(self) -> tuple[float, float, float]:
        """The least and the largest mean of the sum, over the likely factors, and its largest variance."""
        factors = self.factors[self.log_probabilities > RARE].tolist()
        rates = self.weights * self.rates
        mean = float(rates.sum())
        return min(factors) * mean, max(factors) * mean, max(factors) * float(self.weights @ rates)

    def characteristic(self, length: int, step: float) -> np.ndarray:
        """The characteristic function at the frequencies of a real transform of this length and step."""
        grid = length, step
        if grid not in self._exponents:
            frequencies = 2 * np.pi * fft.rfftfreq(length, step)
            self._exponents[grid] = summed_expm1(self.rates, self.weights, -1j * frequencies)
        if grid not in self._characteristics:
            likely = self.log_probabilities > RARE
            probabilities = np.exp(self.log_probabilities[likely])
            changes = summed_expm1(probabilities, self.factors[likely], self._exponents[grid])
            self._characteristics[grid] = probabilities.sum() + changes
        return self._characteristics[grid]

    def tilted(self, slope: float) -> tuple["Source", float]:
        """The source whose distribution is this one's times exp(slope × sum), and the log of its norm."""
        growth = self.rates * np.expm1(slope * self.weights)
        logs = self.log_probabilities + self.factors * growth.sum()
        norm = float(np.logaddexp.reduce(logs))
        return Source(self.weights, self.rates + growth, self.factors, logs - norm), norm


class Distribution(NamedTuple):
    """The probability of each value of a weighted sum of counts."""

    sums: Floats  # evenly spaced
    probabilities: Floats
    tie: float  # half a step on the lattice, where the observed sum has a probability; else 0

    @classmethod
    def of(cls, sources: Sequence[Source]) -> "Distribution":
        """The distribution of the sum of independent sources."""
        low, high, variance = np.sum([source.extent for source in sources], axis=0).tolist()
        heaviest = max(source.weights.max() for source in sources)
        # Eight standard deviations, and a dozen events for the long tail that few events have.
        low = max(low - 8 * math.sqrt(variance), 0.0)
        high += 8 * math.sqrt(variance) + 12 * heaviest
        step = 2.0 ** max(math.ceil(math.log2((high - low) / LONGEST)), 0)
        exact = step == 1 and not any((source.weights % 1).any() for source in sources)
        origin = math.floor(low) - (0 if exact else 8 * BLUR * step)
        length = 2 ** math.ceil(math.log2((high - origin) / step))

        characteristic = math.prod(source.characteristic(length, step) for source in sources)
        if origin or not exact:
            frequencies = 2 * np.pi * fft.rfftfreq(length, step)
            blur = 0.0 if exact else BLUR * step
            characteristic *= np.exp(1j * origin * frequencies - 0.5 * (blur * frequencies) ** 2)
        probabilities = np.maximum(fft.irfft(characteristic, length), 0.0)
        return cls(origin + step * np.arange(length), probabilities, 0.5 if exact else 0.0)

    @property
    def _borders(self) -> Floats:
        """The points halfway between the sums, and half a step beyond each end."""
        half = 0.5 * (self.sums[1] - self.sums[0])
        return np.append(self.sums - half, self.sums[-1] + half)

    def below(self, sums: Floats | float) -> Floats:
        """The probability of a smaller sum, with ties counted as half."""
        return np.interp(sums, self._borders, np.append(0.0, self.probabilities.cumsum()))

    def above(self, sums: Floats | float) -> Floats:
        """The probability of a larger sum, with ties counted as half."""
        tails = self.probabilities[::-1].cumsum()[::-1]
        return np.interp(sums, self._borders, np.append(tails, 0.0))

    def at_most(self, observed: float) -> float:
        """The probability of this sum or a smaller one."""
        position = (observed + self.tie - self.sums[0]) / (self.sums[1] - self.sums[0]) + 0.5
        whole, part = divmod(min(max(position, 0.0), len(self.sums)), 1)
        taken = self.probabilities[: int(whole)].sum()
        return float(taken + part * self.probabilities[int(whole) : int(whole) + 1].sum())

    def quantile(self, share: float) -> float:
        """The least sum at which the cumulative probability reaches this share."""
        return float(self.sums[self.probabilities.cumsum().searchsorted(share)])

    def significances(self, sums: Floats) -> Floats:
        """The z of each sum's mid-p-value. They end near ±7.6, at the transform's rounding."""
        below, above = (np.log(np.maximum(tail(sums), 1e-14)) for tail in (self.below, self.above))
        return np.where(above < below, -1.0, 1.0) * ndtri_exp(np.minimum(above, below))


def _log_far_tail(sources: Sequence[Source], observed: float) -> float:
    """The logarithm of the mid-p-value of a sum far out in the upper tail.

    Tilted so that its mean is the observed sum, the distribution is large there and keeps its digits.
    """

    def shortfall(slope: float) -> float:
        """The logarithm of the observed sum over the mean of the distribution with this tilt."""
        return math.log(observed / sum(source.tilted(slope)[0].mean for source in sources))

    steepest = 0.1 / max(source.weights.max() for source in sources)
    while shortfall(steepest) > 0:
        steepest *= 2
    slope = brentq(shortfall, 0.0, steepest, rtol=1e-6)
    tilted, norms = zip(*(source.tilted(slope) for source in sources), strict=True)
    distribution = Distribution.of(tilted)
    step = distribution.sums[1] - distribution.sums[0]
    shares = np.clip((distribution.sums - observed) / step + 0.5, 0.0, 1.0)
    tail = logsumexp(-slope * distribution.sums, b=shares * (distribution.probabilities + 1e-300))
    return float(sum(norms) + tail)


def significance(sources: Sequence[Source], distribution: Distribution, observed: float) -> float:
    """The z of the mid-p-value, however small that is. distribution is that of the sources."""
    if distribution.above(observed) < FAR:
        return -float(ndtri_exp(_log_far_tail(sources, observed)))
    return distribution.significances(np.array([observed])).item()
