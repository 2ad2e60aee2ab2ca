"""A sparse mass as one counting statistic, and all that its distribution depends on.

With n events, a background b and a signal s of unit strength in each bin, the likelihood ratio for a
strength S is a weighted count,

    T = Σ w n,    w = log(1 + S s / b).

The sidebands give b. S is fixed near the edge of discovery, so one statistic serves every question, and
the weights do not depend on the events under the signal. They are rounded to a lattice, on which the
distribution of T is exact. That is a sum of independent sources, each with an uncertain common factor:

    the background of each category   its level, from the sidebands, widened by its nuisance parameters
    the signal                        a log-normal factor, from its nuisance parameters

`statistic_for` at the end takes these steps in order, and `distribution.py` does the convolution.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ...model.adapted import Reading
from ...model.arrays.channel import Channel
from ...model.category import Category
from ...spectrum import Floats
from ..flags.raising import SPARSE
from .distribution import Distribution, Source, normal_nodes
from .level import level_factors
from .nuisance_nodes import Variation, variations_of

STEPS = 32  # of the lattice, in the largest weight
# S is the strength that has this z, plus that which gives so many events. The second counts where b is 0.
DISCOVERY_Z = 3.0
DISCOVERY_EVENTS = 3.0
ABS_VARIANCE = 1 - 2 / math.pi  # of the absolute value of a standard normal variable


class Statistic(NamedTuple):
    """The observed T and its sources. It is small, so a search keeps that of each mass for its toys."""

    observed: float
    signal: Source  # of unit strength
    signal_spread: tuple[float, float]  # a and b: the logarithm of its mean varies as a θ + b |θ|
    background: list[Source]
    # For each category, how to read its part of T from a toy spectrum, and its part of the level's shift.
    readings: dict[int, tuple[Reading, Reading]]
    shift_error: float  # the shift is relative to the level, and 0 for the data


class _Window:
    """The window of one category. Its arrays span the bins that are fitted, in effective events."""

    def __init__(self, category: Category, channel: Channel) -> None:
        assert category.adapted
        assert category.adapted.sidebands
        self.index = channel.index
        self.level = category.adapted.sidebands.level()
        self.bins = category.adapted.bins
        self._kept = channel.source - channel.first_bin
        self.counts = channel.data.counts[0]
        self.background = self.level.background[self._kept]
        self.has_weighted_events = category.spectrum.variances is not None
        self.is_rich = category.adapted.under_signal > SPARSE
        self.variations = variations_of(channel)
        signal = channel.nominal_problems.columns[0, -1]
        changes = (each.probability * each.signal.sum(axis=0) for each in self.variations)
        self.signal = np.maximum(signal + sum(changes), 0.0)  # the mean over the nuisances

    def with_vetoed_bins(self, weights: Floats) -> Floats:
        """The same weights for every bin of the window, with 0 in the vetoed ones."""
        return np.bincount(self._kept, weights, len(self.level.background)).astype(float)

    def dilution(self) -> float:
        """The variance of signal @ counts with the level's error, over that without it."""
        level_error = self.level.error(self.with_vetoed_bins(self.signal))
        return float(1 + level_error**2 / (self.signal**2 @ self.background))

    def information(self) -> float:
        """Roughly the information on the strength at a known level: s² / b under the peak."""
        under_peak = self.background @ self.signal / self.signal.max()
        return self.signal.sum() ** 2 / under_peak


class _Term(NamedTuple):
    """One category's part of T."""

    window: _Window
    weights: Floats

    @property
    def mean_background(self) -> float:
        """The mean of this part of T without signal."""
        return float(self.weights @ self.window.background)


def _source(weights: Floats, rates: Floats) -> Source:
    """Events at these rates, with no uncertain factor. Bins of one weight become one group."""
    distinct, groups = np.unique(weights, return_inverse=True)
    return Source(distinct, np.bincount(groups, rates).astype(float), np.ones(1), np.zeros(1))


def _terms(windows: Sequence[_Window]) -> list[_Term]:
    """The parts of T, of the categories that count. One whose level is poorly known has less weight."""
    dilutions = [window.dilution() for window in windows]
    information = sum(w.information() / d for w, d in zip(windows, dilutions, strict=True))
    efficiency = sum(window.signal.sum() for window in windows)
    strength = DISCOVERY_Z / math.sqrt(information) + DISCOVERY_EVENTS / efficiency
    exact = [
        np.log1p(strength * (window.signal / window.background)) / dilution
        for window, dilution in zip(windows, dilutions, strict=True)
    ]

    # A rich category's weights are small and add up smoothly, so it has a finer lattice.
    unit = max(weights.max() for weights in exact) / STEPS
    terms = []
    for window, weights in zip(windows, exact, strict=True):
        step = weights.max() / STEPS if window.is_rich else unit
        terms.append(_Term(window, np.rint(weights / step) * (step / unit)))
    return [term for term in terms if term.weights.any()]


def _changes_of_mean(
    terms: Sequence[_Term], change_in: Callable[[Variation], Floats]
) -> tuple[Floats, Floats]:
    """What each nuisance parameter does to the mean of T, through the signal or through the background.

    It returns the changes at the parameter's two nodes, (parameter, node), and the probability of each node.
    """
    changes: dict[Hashable, Floats] = defaultdict(lambda: np.zeros(2))
    probabilities = {}
    for window, weights in terms:
        for variation in window.variations:
            changes[variation.key] += change_in(variation) @ weights
            probabilities[variation.key] = variation.probability
    return np.reshape(list(changes.values()), (-1, 2)), np.array(list(probabilities.values()))


def _background_sources(terms: Sequence[_Term]) -> list[Source]:
    """A source for each category. A spurious signal or an uncertain component widens all levels alike."""
    means = np.array([term.mean_background for term in terms])
    changes, probabilities = _changes_of_mean(terms, lambda variation: variation.background)
    variance = probabilities @ (changes**2).sum(axis=1)
    spread = math.sqrt(
        variance / (means @ means)
    )  # relative, so that the levels together have that variance
    pulls, log_probabilities = normal_nodes(0.5) if spread else (np.zeros(1), np.zeros(1))

    sources = []
    for window, weights in terms:
        factors, of_level = level_factors(window.level)
        factors = np.maximum(np.add.outer(factors, spread * pulls), 0.0).ravel()
        of_both = np.add.outer(of_level, log_probabilities).ravel()
        sources.append(_source(weights, window.background).with_factors(factors, of_both))
    return sources


def _signal_spread(terms: Sequence[_Term], mean: float) -> tuple[float, float]:
    """a and b, such that one standard normal θ changes the logarithm of the signal by a θ + b |θ|.

    It is exact for one nuisance parameter. For several it has their variance, and their skew to first order.
    """
    changes, probabilities = _changes_of_mean(terms, lambda variation: variation.signal)
    nominal = mean - probabilities @ changes.sum(axis=1)
    # A node with the probability p lies 1 / √(2 p) errors out.
    down, up = np.log(np.maximum(1 + changes / nominal, 1e-3)).T * np.sqrt(probabilities / 2)
    each_a = up - down
    each_b = up + down
    variance = each_a @ each_a + ABS_VARIANCE * each_b @ each_b
    b = each_a**2 @ each_b / (each_a @ each_a) if each_a.any() else 0.0
    return math.sqrt(max(variance - ABS_VARIANCE * b**2, 0.0)), b


def _observed(terms: Sequence[_Term]) -> float:
    """T of the data. A noise-free spectrum has fractions of events, which add the median of their sum."""
    of_whole_events = 0.0
    of_fractions = []
    for window, weights in terms:
        fractions = np.zeros(len(weights)) if window.has_weighted_events else window.counts % 1
        of_whole_events += weights @ (window.counts - fractions)
        if fractions @ weights:
            of_fractions.append(_source(weights, fractions))
    return of_whole_events + (Distribution.of(of_fractions).quantile(0.5) if of_fractions else 0.0)


def _readings(terms: Sequence[_Term]) -> tuple[dict[int, tuple[Reading, Reading]], float]:
    """`Statistic.readings` and `Statistic.shift_error`, with which a whole toy spectrum is scored."""
    mean = float(sum(term.mean_background for term in terms))
    readings = {}
    variance = 0.0
    for window, weights in terms:
        by_bin = window.with_vetoed_bins(weights)
        borders = np.arange(window.bins.start, window.bins.stop + 1)
        of_statistic = Reading.of(borders, by_bin[None], np.zeros(len(by_bin)))
        readings[window.index] = of_statistic, window.level.shift(by_bin / mean)
        variance += (window.level.error(by_bin) / mean) ** 2
    return readings, math.sqrt(variance)


def statistic_for(categories: Sequence[Category], channels: Sequence[Channel]) -> Statistic:
    """The statistic T and its sources, for the models that adapt has made at one mass."""
    terms = _terms(list(map(_Window, categories, channels)))
    weights = np.concatenate([term.weights for term in terms])
    signal = _source(weights, np.concatenate([term.window.signal for term in terms]))
    readings, shift_error = _readings(terms)
    return Statistic(
        observed=_observed(terms),
        signal=signal,
        signal_spread=_signal_spread(terms, signal.mean),
        background=_background_sources(terms),
        readings=readings,
        shift_error=shift_error,
    )
