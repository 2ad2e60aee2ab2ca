"""Which window to use near an end of the spectrum: python benchmarks/ends.py

Each candidate is judged on the paper's exponential, and with a peak three times as wide as the
signal and 50 √B strong under it, which is the most that lmax = 10 is meant to bear.
"""

import numpy as np
from scipy.special import ndtr

import zfit_legendre_bump as lb

SIGMA = 0.04


def candidates(distance):
    """Each one's reach into the spectrum, in σ, and its lmax."""
    return {
        "clipped": (12.5, 10),
        "clipped, fewer modes": (12.5, round(10 * (12.5 + distance) / 25)),
        "shifted": (25 - distance, 10),
        "shrunk": (distance, max(round(10 * 2 * distance / 25), 1)),
    }


print("| distance | window | 68% length / √B | coverage | coverage with the peak |")
for distance in (3, 6, 9):
    for name, (reach, lmax) in candidates(distance).items():
        edges = 1 + SIGMA * np.arange(-distance, reach + 0.1, 0.25)
        plain = -np.diff(np.exp(-edges)) * 1e6 / (np.exp(-0.5) - np.exp(-1.5))
        peak = 50 * 392 * np.diff(ndtr((edges - 1) / (3 * SIGMA)))
        method = {"": {"background": lb.LegendreBackground(lmax=lmax), "window": 2.0 * reach}}
        options = {"mass": 1.0, "strengths": [0], "methods": method, "toys": 4000, "rng": 1}
        one, two = (
            lb.ensemble((n, edges), lb.Gaussian(SIGMA), **options) for n in (plain, plain + peak)
        )
        print(
            f"| {distance}σ | {name} | {one['length'][0]:.2f} | {one['coverage'][0]:.1%} | "
            f"{two['coverage'][0]:.1%} |"
        )
