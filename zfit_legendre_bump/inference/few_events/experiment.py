"""The p-value, the limit and the bands of a sparse mass, from the law of T = Σ n log(1 + S s / b).

The sidebands give the background b. S is fixed at a strength near the edge of discovery, so one
statistic serves every question, and its weights do not depend on the events under the signal.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr

from ...errors import FitError
from ...model.arrays.assembly import channel_for
from ...model.category import Category
from ...spectrum import Floats
from ..flags.raising import SPARSE
from ..joint import ModelAtMass
from ..profiles.profile import Quantities
from .law import Law, Source, significance
from .level import Level
from .nuisance_nodes import variations_of

STEPS = 32  # of the lattice, in the largest weight
SIGMAS = (-2, -1, 0, 1, 2)  # of the bands
DEEPEST = 1e-7  # a less probable deficit sets the limit of this one, which is the higher
ABS_VARIANCE = 1 - 2 / math.pi  # of the absolute value of a standard normal variable
SHIFTS = np.linspace(-3, 3, 7)  # of a toy's level, in errors, between which its z is interpolated


def _normal_nodes(step: float) -> tuple[Floats, Floats]:
    """Evenly spaced pulls of a Gaussian, and their log probabilities."""
    pulls = np.linspace(-4, 4, 2 * math.ceil(4 / step) + 1)
    return pulls, -0.5 * pulls**2 - logsumexp(-0.5 * pulls**2)


def _grouped(weights: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """The distinct weights, and the sum of the rates that have each."""
    distinct, groups = np.unique(weights, return_inverse=True)
    return distinct, np.bincount(groups, rates).astype(float)


class _Part:
    """One category. Its arrays span the bins that are fitted, in effective events."""

    def __init__(self, category: Category, chosen: Category, local: ModelAtMass) -> None:
        assert chosen.stretch
        windows = local.windows[local.categories.index(chosen)]
        channel = channel_for(chosen, windows)
        self.index = channel.index
        self.level = Level(category.nominal(), chosen)
        self._kept = channel.source - channel.first_bin
        self.counts = channel.data.counts[0]
        self.window_counts = category.spectrum.effective_counts[self.level.bins]
        self.background = self.level.background[self._kept]
        self.is_weighted = category.spectrum.variances is not None
        self.is_rich = chosen.stretch.under_signal > SPARSE
        self.variations = variations_of(channel)
        signal = channel.nominal_problems.columns[0, -1]
        changes = (each.probability * each.signal.sum(axis=0) for each in self.variations)
        self.signal = np.maximum(signal + sum(changes), 0.0)  # the mean over the nuisances

    def over_window(self, weights: Floats) -> Floats:
        """With 0 in the vetoed bins."""
        return np.bincount(self._kept, weights, len(self.level.background)).astype(float)

    def dilution(self, weights: Floats) -> float:
        """The variance of weights @ counts with the level's error, over that without it."""
        level_error = self.level.error(self.over_window(weights))
        return float(1 + level_error**2 / (weights**2 @ self.background))


def _weights(parts: Sequence[_Part]) -> list[Floats]:
    """On the lattice. A rich category's are small and add up smoothly, so it has a finer one."""
    ratios = [part.signal / part.background for part in parts]
    dilutions = [part.dilution(part.signal) for part in parts]
    information = sum(
        part.signal.sum() ** 2 / (part.background @ part.signal / part.signal.max()) / dilution
        for part, dilution in zip(parts, dilutions, strict=True)
    )
    strength = 3 / math.sqrt(information) + 3 / sum(part.signal.sum() for part in parts)
    exact = [np.log1p(strength * ratio) / d for ratio, d in zip(ratios, dilutions, strict=True)]
    unit = max(weights.max() for weights in exact) / STEPS
    rounded = []
    for part, weights in zip(parts, exact, strict=True):
        step = weights.max() / STEPS if part.is_rich else unit
        rounded.append(np.rint(weights / step) * (step / unit))
    return rounded


class Experiment:
    """given are the categories of the search, and local their models at one mass, with soft modes."""

    def __init__(self, given: Sequence[Category], local: ModelAtMass) -> None:
        parts = [_Part(given[chosen.index], chosen, local) for chosen in local.categories]
        pairs = [pair for pair in zip(parts, _weights(parts), strict=True) if pair[1].any()]
        self._weighted_parts = pairs
        weights = np.concatenate([weights for _, weights in pairs])
        signal = np.concatenate([part.signal for part, _ in pairs])
        self._signal = Source(*_grouped(weights, signal), np.ones(1), np.zeros(1))
        self._background = self._background_sources()
        self._null = Law.of(self._background)

    def _changes_of_sum(self, name: str) -> tuple[Floats, Floats]:
        """What each nuisance does to the mean of T, through the signal or through the background.

        It returns the changes at the two nodes, (nuisance, node), and the probability of each node.
        """
        changes: dict[Hashable, Floats] = defaultdict(lambda: np.zeros(2))
        probabilities = {}
        for part, weights in self._weighted_parts:
            for variation in part.variations:
                changes[variation.key] += getattr(variation, name) @ weights
                probabilities[variation.key] = variation.probability
        return np.reshape(list(changes.values()), (-1, 2)), np.array(list(probabilities.values()))

    def _background_sources(self) -> list[Source]:
        """A spurious signal or an uncertain component widens each level, by its share of the mean of T."""
        means = np.array([weights @ part.background for part, weights in self._weighted_parts])
        changes, probabilities = self._changes_of_sum("background")
        spread = math.sqrt(probabilities @ (changes**2).sum(axis=1) / (means @ means))
        pulls, log_probabilities = _normal_nodes(0.5) if spread else (np.zeros(1), np.zeros(1))
        sources = []
        for part, weights in self._weighted_parts:
            factors, logs = part.level.factors()
            factors = np.maximum(np.add.outer(factors, spread * pulls), 0.0).ravel()
            logs = np.add.outer(logs, log_probabilities).ravel()
            sources.append(Source(*_grouped(weights, part.background), factors, logs))
        return sources

    @cached_property
    def _signal_spread(self) -> tuple[float, float]:
        """a and b, such that the logarithm of the signal's mean of T varies as a θ + b |θ|.

        That is exact for one nuisance. For several it has their variance, and their skew to first order.
        """
        changes, probabilities = self._changes_of_sum("signal")
        nominal = self._signal.mean - probabilities @ changes.sum(axis=1)
        down, up = np.log(np.maximum(1 + changes / nominal, 1e-3)).T * np.sqrt(probabilities / 2)
        odd = up - down
        even = up + down
        variance = odd @ odd + ABS_VARIANCE * even @ even
        skewed = odd**2 @ even / (odd @ odd) if odd.any() else 0.0
        return math.sqrt(max(variance - ABS_VARIANCE * skewed**2, 0.0)), skewed

    def _with_signal(self, strength: float) -> Law:
        odd, even = self._signal_spread
        pulls = np.zeros(1)
        logs = np.zeros(1)
        if odd:  # the nodes must lie closer than the Poisson noise of the signal
            noise = 1 / math.sqrt(strength * self._signal.rates.sum())
            pulls, logs = _normal_nodes(float(np.clip(noise / (odd + abs(even)), 0.1, 1.0)))
        factors = np.exp(odd * pulls + even * np.abs(pulls))
        factors *= strength / (np.exp(logs) @ factors)
        return Law.of([*self._background, self._signal.with_factors(factors, logs)])

    @cached_property
    def _observed(self) -> float:
        """T. The fractions of events that a noise-free spectrum has add their median."""
        whole = 0.0
        fractions = []
        for part, weights in self._weighted_parts:
            fraction = np.zeros(len(weights)) if part.is_weighted else part.counts % 1
            whole += weights @ (part.counts - fraction)
            if fraction @ weights:
                fractions.append(Source(*_grouped(weights, fraction), np.ones(1), np.zeros(1)))
        return whole + (Law.of(fractions).quantile(0.5) if fractions else 0.0)

    def significance(self) -> float:
        return significance(self._background, self._null, self._observed)

    def _limit(self, observed: float, wanted: Quantities) -> float:
        """The root is sought in variables in which CLs is nearly a straight line."""
        observed = max(observed, self._null.quantile(DEEPEST))
        without = self._null.at_most(observed)
        divisor = 1.0 if wanted.limit_level else without
        target = math.sqrt(-math.log(wanted.alpha))

        def gap(root: float) -> float:
            tail = self._with_signal(root**2).at_most(observed) if root else without
            return math.sqrt(-math.log(np.clip(tail / divisor, 1e-12, 1.0))) - target

        if gap(0.0) >= 0:
            return 0.0
        excess = max(observed - self._null.quantile(0.5), 0.0) / self._signal.mean
        low, high = 0.0, math.sqrt(excess + 2 * target**2 / self._signal.rates.sum())
        for _ in range(60):
            if gap(high) > 0:
                return float(brentq(gap, low, high, rtol=1e-4)) ** 2
            low, high = high, 1.3 * high
        raise FitError("No signal is large enough to be excluded.")

    def limit(self, wanted: Quantities) -> float:
        return self._limit(self._observed, wanted)

    def bands(self, wanted: Quantities) -> Floats:
        """The limit rises with T, so its quantiles are the limits at those of T."""
        sums = [self._null.quantile(share) for share in ndtr(SIGMAS).tolist()]
        limits = {observed: self._limit(observed, wanted) for observed in set(sums)}
        return np.array([limits[observed] for observed in sums])

    def for_toys(self) -> "ToyScorer":
        mean = sum(weights @ part.background for part, weights in self._weighted_parts)
        windows = []
        variance = 0.0
        for part, weights in self._weighted_parts:
            weights = part.over_window(weights)
            influence = part.level.influence(weights) / mean
            windows.append((part.index, part.level.bins, np.column_stack([weights, influence])))
            variance += (part.level.error(weights) / mean) ** 2
        origin = sum(
            part.window_counts @ matrix[:, 1]
            for (part, _), (_, _, matrix) in zip(self._weighted_parts, windows, strict=True)
        )
        shifts = SHIFTS * max(math.sqrt(variance), 1e-6)
        # A level from nearby sidebands rises with their count. An extrapolated one falls as an exponent.
        scales = np.where(shifts > 0, 1 + shifts, np.exp(np.minimum(shifts, 0.0)))
        laws = [
            Law.of(
                [s.with_factors(scale * s.factors, s.log_probabilities) for s in self._background]
            )
            for scale in scales
        ]
        return ToyScorer(windows, float(origin), shifts, laws)


class ToyScorer:
    """The z of whole toy spectra at one mass. Each toy's sidebands move the level, to first order."""

    def __init__(
        self,
        windows: Sequence[tuple[int, slice, Floats]],
        origin: float,
        shifts: Floats,
        laws: Sequence[Law],
    ) -> None:
        self._windows = (
            windows  # a category, its bins, and their weights in T and in the level's shift
        )
        self._origin = origin
        self._shifts = shifts
        self._laws = laws

    def significances(self, spectra: Sequence[Floats], toys: np.ndarray | slice) -> Floats:
        """Of some toys, given the counts (toy, bin) of each category of the search."""
        each = [spectra[k][toys, bins] @ matrix for k, bins, matrix in self._windows]
        sums, shifts = np.sum(each, axis=0).T
        place = np.interp(shifts - self._origin, self._shifts, np.arange(len(self._shifts)))
        shares = np.maximum(1 - np.abs(place - np.arange(len(self._shifts))[:, None]), 0.0)
        return (shares * [law.significances(sums) for law in self._laws]).sum(axis=0)
