"""Events that were written more than once, told from masses that agree by rounding."""

import numpy as np

from ..spectrum import Floats

MOST_KEPT = 400_000
MOST_COPIES = 5
LEAST_SHARE = 0.05  # of the events; fewer copies widen an error by under 3%
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def _scrambled(masses: Floats) -> np.ndarray:
    """A number for each that looks random, and is the same for equal masses."""
    mixed = np.ascontiguousarray(masses, float).view(np.uint64)
    for _ in range(2):
        mixed = (mixed ^ (mixed >> np.uint64(32))) * _MIXER
    return mixed


class Repeats:
    """Keeps all the copies of a random share of the masses."""

    def __init__(self) -> None:
        self._kept = np.empty(0, np.uint64)
        self._highest = np.uint64(2**64 - 1)

    def add(self, masses: Floats) -> None:
        """Take in more masses. The share that is kept is halved whenever they become too many."""
        keys = _scrambled(masses)
        self._kept = np.append(self._kept, keys[keys <= self._highest])
        while len(self._kept) > MOST_KEPT:
            self._highest >>= np.uint64(1)
            self._kept = self._kept[self._kept <= self._highest]

    def finding(self) -> str:
        """A warning in words if many masses occur k times, far more than by chance; else empty.

        If n(k) values occur k times by chance, n(k-1) n(k+1) >= n(k)² k / (k+1) for any rounding.
        """
        occurrences = np.unique(self._kept, return_counts=True)[1]
        values = np.bincount(np.minimum(occurrences, MOST_COPIES + 2), minlength=MOST_COPIES + 2)
        at_most = values + 3 * np.sqrt(values) + 3
        for k in range(2, MOST_COPIES + 1):
            share = k * values[k] / max(len(self._kept), 1)
            by_chance = np.sqrt(at_most[k - 1] * at_most[k + 1] * (k + 1) / k)
            if share > LEAST_SHARE and values[k] > 2 * by_chance:
                times = "twice" if k == 2 else f"{k} times"
                return (
                    f"{share:.0%} of the masses occur exactly {times}, so events seem to be "
                    "duplicated, and the errors would be too small"
                )
        return ""
