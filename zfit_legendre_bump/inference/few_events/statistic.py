"""The statistic of a sparse mass, T = Σ n log(1 + S s / b), and all that its law depends on.

The sidebands give the background b. S is fixed at a strength near the edge of discovery, so one
statistic serves every question, and its weights do not depend on the events under the signal.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ...model.adapted import Reading
from ...model.arrays.channel import Channel
from ...model.category import Category
from ...spectrum import Floats
from ..flags.raising import SPARSE
from .law import Law, Source, normal_nodes
from .level import level_factors
from .nuisance_nodes import variations_of

STEPS = 32  # of the lattice, in the largest weight
ABS_VARIANCE = 1 - 2 / math.pi  # of the absolute value of a standard normal variable


class Statistic(NamedTuple):
    """It is small, so a search keeps that of each mass for its bands and its toys."""

    observed: float
    signal: Source  # of unit strength
    signal_spread: tuple[float, float]  # a and b: the logarithm of its mean varies as a θ + b |θ|
    background: list[Source]
    # For each category, how to read its part of T from a toy spectrum, and its part of the level's shift.
    readings: dict[int, tuple[Reading, Reading]]
    shift_error: float  # the shift is relative to the level, and 0 for the data


def _grouped(weights: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """The distinct weights, and the sum of the rates that have each."""
    distinct, groups = np.unique(weights, return_inverse=True)
    return distinct, np.bincount(groups, rates).astype(float)


class _Part:
    """One category. Its arrays span the bins that are fitted, in effective events."""

    def __init__(self, category: Category, channel: Channel) -> None:
        assert category.adapted
        assert category.adapted.sidebands
        self.index = channel.index
        self.level = category.adapted.sidebands.level()
        self.bins = category.adapted.bins
        self._kept = channel.source - channel.first_bin
        self.counts = channel.data.counts[0]
        self.background = self.level.background[self._kept]
        self.is_weighted = category.spectrum.variances is not None
        self.is_rich = category.adapted.under_signal > SPARSE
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


Weighted = Sequence[tuple[_Part, Floats]]  # each category that counts, with its weights


def _changes_of_sum(parts: Weighted, name: str) -> tuple[Floats, Floats]:
    """What each nuisance does to the mean of T, through the signal or through the background.

    It returns the changes at the two nodes, (nuisance, node), and the probability of each node.
    """
    changes: dict[Hashable, Floats] = defaultdict(lambda: np.zeros(2))
    probabilities = {}
    for part, weights in parts:
        for variation in part.variations:
            changes[variation.key] += getattr(variation, name) @ weights
            probabilities[variation.key] = variation.probability
    return np.reshape(list(changes.values()), (-1, 2)), np.array(list(probabilities.values()))


def _background_sources(parts: Weighted) -> list[Source]:
    """A spurious signal or an uncertain component widens each level, by its share of the mean of T."""
    means = np.array([weights @ part.background for part, weights in parts])
    changes, probabilities = _changes_of_sum(parts, "background")
    spread = math.sqrt(probabilities @ (changes**2).sum(axis=1) / (means @ means))
    pulls, log_probabilities = normal_nodes(0.5) if spread else (np.zeros(1), np.zeros(1))
    sources = []
    for part, weights in parts:
        factors, logs = level_factors(part.level)
        factors = np.maximum(np.add.outer(factors, spread * pulls), 0.0).ravel()
        logs = np.add.outer(logs, log_probabilities).ravel()
        sources.append(Source(*_grouped(weights, part.background), factors, logs))
    return sources


def _signal_spread(parts: Weighted, mean: float) -> tuple[float, float]:
    """It is exact for one nuisance. For several it has their variance, and their skew to first order."""
    changes, probabilities = _changes_of_sum(parts, "signal")
    nominal = mean - probabilities @ changes.sum(axis=1)
    down, up = np.log(np.maximum(1 + changes / nominal, 1e-3)).T * np.sqrt(probabilities / 2)
    odd = up - down
    even = up + down
    variance = odd @ odd + ABS_VARIANCE * even @ even
    skewed = odd**2 @ even / (odd @ odd) if odd.any() else 0.0
    return math.sqrt(max(variance - ABS_VARIANCE * skewed**2, 0.0)), skewed


def _observed(parts: Weighted) -> float:
    """The fractions of events that a noise-free spectrum has add their median."""
    whole = 0.0
    fractions = []
    for part, weights in parts:
        fraction = np.zeros(len(weights)) if part.is_weighted else part.counts % 1
        whole += weights @ (part.counts - fraction)
        if fraction @ weights:
            fractions.append(Source(*_grouped(weights, fraction), np.ones(1), np.zeros(1)))
    return whole + (Law.of(fractions).quantile(0.5) if fractions else 0.0)


def _readings(parts: Weighted) -> tuple[dict[int, tuple[Reading, Reading]], float]:
    """With the error of the shift."""
    mean = float(sum(weights @ part.background for part, weights in parts))
    readings = {}
    variance = 0.0
    for part, weights in parts:
        in_window = part.over_window(weights)
        borders = np.arange(part.bins.start, part.bins.stop + 1)
        of_sum = Reading.of(borders, in_window[None], np.zeros(len(in_window)))
        readings[part.index] = of_sum, part.level.shift(in_window / mean)
        variance += (part.level.error(in_window) / mean) ** 2
    return readings, math.sqrt(variance)


def statistic_for(categories: Sequence[Category], channels: Sequence[Channel]) -> Statistic:
    """For the models that adapt has made at one mass."""
    each = list(map(_Part, categories, channels))
    parts = [pair for pair in zip(each, _weights(each), strict=True) if pair[1].any()]
    weights = np.concatenate([weights for _, weights in parts])
    rates = np.concatenate([part.signal for part, _ in parts])
    signal = Source(*_grouped(weights, rates), np.ones(1), np.zeros(1))
    spread = _signal_spread(parts, signal.mean)
    return Statistic(
        _observed(parts), signal, spread, _background_sources(parts), *_readings(parts)
    )
