"""Do neighbouring bins scatter more than Poisson allows? This needs no model of the background.

A high-order divided difference of the logarithm of the density cancels any smooth shape and leaves
the noise. Large ones are counted and not summed, so that a narrow peak cannot raise the alarm.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

from ..spectrum import Spectrum
from .windows import Windows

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
        start, stop = windows.first_bin, windows.first_bin + windows.bins
        tested, large = self.tested[stop] - self.tested[start], self.large[stop] - self.large[start]
        # Five standard deviations, given that some three neighbours share their noise.
        chance = 5 * np.sqrt(3 * EXPECTED_SHARE * (1 - EXPECTED_SHARE) * tested)
        return large - EXPECTED_SHARE * tested > np.maximum(chance, LEAST_EXCESS * windows.bins)


@lru_cache(maxsize=4)
def scatter_of(spectrum: Spectrum) -> Scatter:
    bins = len(spectrum.counts)
    tested, large = np.zeros((2, bins + 1), int)
    if bins >= POINTS:
        counts = np.maximum(spectrum.effective_counts, 1.0)
        density = np.log(counts * spectrum.weights / np.diff(spectrum.edges))
        x, y, n = (sliding_window_view(v, POINTS) for v in (spectrum.centres, density, counts))
        x = (x - x[:, :1]) / (x[:, -1:] - x[:, :1])
        weights = 1 / np.prod([x - np.roll(x, k, axis=1) for k in range(1, POINTS)], axis=0)
        pulls = (weights * y).sum(axis=1) / np.sqrt((weights**2 / n).sum(axis=1))
        middle = slice(POINTS // 2 + 1, bins + 1 - POINTS // 2)
        tested[middle] = n.min(axis=1) >= LEAST_COUNT
        large[middle] = tested[middle] * (np.abs(pulls) > LARGE)
    return Scatter(tested.cumsum(), large.cumsum())
