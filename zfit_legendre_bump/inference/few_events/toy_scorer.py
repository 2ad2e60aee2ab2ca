"""The z of whole toy spectra at a sparse mass. Each toy's sidebands move the level, to first order."""

from collections.abc import Sequence

import numpy as np

from ...spectrum import Floats
from .distribution import Distribution
from .statistic import Statistic

SHIFTS = np.linspace(-3, 3, 7)  # of a toy's level, in errors, between which its z is interpolated


def _table(distribution: Distribution) -> tuple[Floats, Floats]:
    """Sums and their z, without the long stretches at each end where that no longer changes."""
    z = distribution.significances(distribution.sums)
    first = max(int((z > z[0]).argmax()) - 1, 0)
    stop = int((z >= z[-1]).argmax()) + 1
    return distribution.sums[first:stop].copy(), z[first:stop].copy()


class ToyScorer:
    """Tables of z against T, for several shifts of the level, from which each toy's z is read."""

    def __init__(self, statistic: Statistic) -> None:
        self._statistic = statistic
        self._shifts = SHIFTS * max(statistic.shift_error, 1e-6)
        # A level from nearby sidebands rises with their count. An extrapolated one falls as an exponent.
        scales = np.where(self._shifts > 0, 1 + self._shifts, np.exp(np.minimum(self._shifts, 0.0)))
        sources = [source.fresh() for source in statistic.background]
        self._tables = [
            _table(
                Distribution.of(
                    [s.with_factors(scale * s.factors, s.log_probabilities) for s in sources]
                )
            )
            for scale in scales
        ]

    def significances(self, spectra: Sequence[Floats]) -> Floats:
        """The z of each toy, given the events below each edge, (edge, toy), in each category."""
        sums = shifts = np.zeros(spectra[0].shape[1])
        for category, (of_sum, of_shift) in self._statistic.readings.items():
            sums = sums + of_sum(spectra[category])[0]
            shifts = shifts + of_shift(spectra[category])[0]
        nodes = np.arange(len(SHIFTS))
        positions = np.interp(shifts, self._shifts, nodes)
        shares = np.maximum(1 - np.abs(positions - nodes[:, None]), 0.0)
        return (shares * [np.interp(sums, *table) for table in self._tables]).sum(axis=0)
