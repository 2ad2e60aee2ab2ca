"""The method in plain NumPy, sharing no code with the package: every submodel, no pruning.

The domain is kept by a logarithmic barrier, where the package uses an active set.
"""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy.special import log_ndtr


def mode_integrals(edges, modes):
    x = 2 * (edges - edges[0]) / (edges[-1] - edges[0]) - 1
    return np.array([np.diff(legendre.Legendre.basis(mode).integ()(x)) for mode in modes]).T


def aic_o_family(lmax, need_constant=True):
    odd, even = range(1, lmax + 1, 2), range(0, lmax + 1, 2)
    subsets = [s for size in range(len(even) + 1) for s in combinations(even, size)]
    return [tuple(sorted((*odd, *s))) for s in subsets if 0 in s or not need_constant]


def deviance(counts, expected):
    filled = counts > 0
    n, mu = counts[filled], expected[filled]
    ratio = np.where(
        np.abs(mu - n) < 0.5 * n, np.log1p(np.maximum((mu - n) / n, -0.5)), np.log(mu / n)
    )
    return 2 * (np.sum(mu - n - n * ratio) + expected[~filled].sum())


def fit(counts, columns, signal, strength=None):
    """Deviance, yield and expectation. The first column must be positive."""
    size, empty = len(counts), counts == 0
    if strength is None:
        design, offset = np.column_stack([columns, signal]), np.zeros(size)
        walls = np.vstack([np.column_stack([columns, 0 * signal]), design[empty]])
        margins = np.zeros(len(walls))
    else:
        design, offset = columns, strength * signal
        walls, margins = columns, np.minimum(offset, 0)
    point = np.zeros(design.shape[1])
    point[0] = (counts.sum() + 1) / columns[:, 0].sum() + 2 * np.max(np.abs(offset) / columns[:, 0])

    def objective(point, barrier):
        mu, room = design @ point + offset, walls @ point + margins
        if room.min() <= 0 or (mu[~empty] <= 0).any():
            return np.inf
        return 0.5 * deviance(counts, mu) - barrier * np.log(room).sum()

    barrier = 0.3 * (counts.sum() + np.abs(offset).sum() + 1) / size
    while True:
        for _ in range(100):
            mu, room = design @ point + offset, walls @ point + margins
            mu = np.where(empty, 1.0, mu)
            gradient = design.T @ (1 - counts / mu) - barrier * walls.T @ (1 / room)
            root = np.vstack(
                [design * (counts**0.5 / mu)[:, None], walls * (barrier**0.5 / room)[:, None]]
            )
            triangle = np.linalg.qr(root, mode="r")
            half = np.linalg.solve(triangle.T, gradient)
            step, share, start = -np.linalg.solve(triangle, half), 1.0, objective(point, barrier)
            while objective(point + share * step, barrier) > start and share > 1e-9:
                share /= 2
            if share > 1e-9:
                point = point + share * step
            if half @ half < max(0.05 * barrier, 1e-13 * abs(start)) or share <= 1e-9:
                break
        if barrier * size < 1e-7:
            mu = design @ point + offset
            return deviance(counts, mu), point[-1] if strength is None else strength, mu
        barrier /= 30


class Exhaustive:
    def __init__(self, counts, edges, signal, family, penalty=2.0):
        self.counts, self.edges, self.signal = np.asarray(counts, float), edges, signal
        self.family, self.penalty = family, penalty
        self.columns = [mode_integrals(edges, modes) for modes in family]
        self.costs = penalty * np.array([len(modes) + 1 for modes in family])
        self.table = cache(self._table)

    def _table(self, strength=None):
        """Λ, the yield and the expectation of every submodel."""
        fits = [fit(self.counts, columns, self.signal, strength) for columns in self.columns]
        values, yields, totals = map(np.array, zip(*fits, strict=True))
        return values + self.costs, yields, totals

    def envelope(self, strength=None):
        return (self.table() if strength is None else self.table(float(strength)))[0].min()

    def cls(self, yields):
        values, _, totals = self.table(0.0)
        expected = totals[values.argmin()]
        expected = np.where(expected > 1e-7, expected, 0.0)
        asimov = Exhaustive(expected, self.edges, self.signal, self.family, self.penalty)
        minimum, null = self.envelope(), asimov.envelope(0.0)
        q = np.sqrt([max(self.envelope(s) - minimum, 0) for s in yields])
        shift = np.sqrt([max(asimov.envelope(s) - null, 0) for s in yields])
        return np.exp(log_ndtr(-q) - log_ndtr(shift - q))


def check(fit, envelope, tolerance=0.005):
    """The fit's z and interval against an envelope that was found some other way."""
    minimum = envelope()
    rises = [envelope(at) - minimum for at in (0.0, *fit.interval())]
    assert rises == pytest.approx([fit.significance**2, 1, 1], abs=tolerance)
