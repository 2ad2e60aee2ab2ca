"""A test for bins that scatter more than Poisson allows, which needs no model of the background.

A high-order divided difference of the logarithm of the density cancels any smooth shape and leaves
the noise. Large ones are counted and not summed, so that a narrow peak cannot raise the alarm.
"""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr, ndtri

from ...io.counting import common_factor
from ...spectrum import Floats, Spectrum
from ..windows import Windows

POINTS = 7
LEAST_COUNT = 10
LARGE = 1.5  # in standard deviations
EXPECTED_SHARE = 2 * ndtr(-LARGE)
LEAST_EXCESS = 0.3  # of the share of large ones: more than a peak can cover, and a scatter of 1.9


class Scatter(NamedTuple):
    """Running counts, by bin, of the differences that can be tested and of the large ones."""

    tested: np.ndarray
    large: np.ndarray

    def excessive(self, windows: Windows) -> np.ndarray:
        """For each window, whether it has far more large differences than Poisson noise would give."""
        start, stop = windows.first_bin, windows.first_bin + windows.bins
        tested = self.tested[stop] - self.tested[start]
        large = self.large[stop] - self.large[start]
        # Five standard deviations, given that some three neighbours share their noise.
        chance = 5 * np.sqrt(3 * EXPECTED_SHARE * (1 - EXPECTED_SHARE) * tested)
        return large - EXPECTED_SHARE * tested > np.maximum(chance, LEAST_EXCESS * windows.bins)


def _pulls(spectrum: Spectrum, floor: float) -> tuple[Floats, Floats]:
    """Each difference in units of its error, and the least count behind it."""
    if len(spectrum.counts) < POINTS:
        return np.empty(0), np.empty(0)
    counts = np.maximum(spectrum._heeded(spectrum.effective_counts), floor)
    density = np.log(counts * spectrum.weights / np.diff(spectrum.edges))
    # Each list has an entry for each point of a difference. These are views, since a spectrum may be long.
    x, y, n = (list(sliding_window_view(v, POINTS).T) for v in (spectrum.centres, density, counts))
    span = x[-1] - x[0]
    difference = variance = np.zeros(len(span))
    for j in range(POINTS):
        weight = 1 / reduce(np.multiply, ((x[j] - x[k]) / span for k in range(POINTS) if k != j))
        difference = difference + weight * y[j]
        variance = variance + weight**2 / n[j]
    return difference / np.sqrt(variance), reduce(np.minimum, n)


@lru_cache(maxsize=4)
def scatter_of(spectrum: Spectrum) -> Scatter:
    """The running counts of a spectrum's testable differences, and of its large ones."""
    tested, large = np.zeros((2, len(spectrum.counts) + 1), int)
    pulls, fewest = _pulls(spectrum, 1.0)
    middle = slice(POINTS // 2 + 1, POINTS // 2 + 1 + len(pulls))
    tested[middle] = fewest >= LEAST_COUNT
    large[middle] = tested[middle] * (np.abs(pulls) > LARGE)
    return Scatter(tested.cumsum(), large.cumsum())


@lru_cache(maxsize=4)
def is_scaled(spectrum: Spectrum) -> bool:
    """True for values that are noisy and unlike Poisson counts. An Asimov set has no noise."""
    counts = spectrum._heeded(spectrum.counts)
    if spectrum.variances is not None:
        return False
    if np.abs(counts - np.rint(counts)).max() < 1e-6:
        return common_factor(counts) > 1
    values = np.unique(counts)
    steps = values / np.diff(np.union1d(values, 0.0)).min()
    are_multiples = (
        len(values) > 3 and steps[-1] < 1e6 and np.abs(steps - np.rint(steps)).max() < 1e-3
    )
    if (
        not are_multiples and np.mean(counts[counts > 0] % 1 == 0) > 0.2
    ):  # counts, with a signal added
        return False
    pulls, fewest = _pulls(spectrum, 1e-100)
    pulls = pulls[fewest > 1e-100]
    noise = np.median(np.abs(pulls)) / ndtri(0.75) if len(pulls) > 10 else 0.0  # 1 for counts
    return bool((are_multiples and noise > 1e-6) or 0.02 < noise < 0.7 or noise > 1.4)
