"""Toys of one window that move with the test mass, so that their noise does not show in the bands.

Only a few directions of a window's noise matter: those of the signal, of the lump, and of the changes of the
signal's shape. Each toy has fixed coordinates along them, from a scrambled Sobol sequence. The directions
turn smoothly as the mass moves, and so does every toy's limit. The noise is Gaussian, with Poisson's skew
along the signal, which needs some twenty events under it.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from ..execution.streams import stream
from ..model.arrays.channel import Channel
from ..solver import problem as field
from ..solver.problem import Data
from ..spectrum import Floats
from .projection import whitening

MOMENTS = 4  # the signal times so many powers of the distance follow its shifts and its widths
DIRECTIONS = 2 + MOMENTS


@lru_cache(maxsize=8)
def _coordinates(seed: int, count: int, dimensions: int) -> Floats:
    """(toy, dimension), standard normal."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimensions, rng=stream(seed, -4))
    return ndtri(sequence.random_base2((count - 1).bit_length())[:count] + 2.0**-31)


class _Directions:
    """Of one channel, whose data are the truth. They are orthonormal, and the modes follow none of them."""

    def __init__(self, channel: Channel) -> None:
        problems = channel.build(channel.nominal)
        self._truth = channel.data
        self._scales = whitening(channel.data.counts[0])
        terms = problems.side_terms[0]
        self.nuisances = channel.data.pulls.shape[1] - len(terms)
        side_rows = problems.side_rows[0] * np.sqrt(terms[:, field.WEIGHT, None])
        design = np.vstack([(problems.columns[0] * self._scales).T, side_rows])
        shared = channel.family.shared

        signal = design[:, -1]
        x = np.pad(problems.lows[0] + problems.highs[0], (0, len(terms)))
        x -= x @ signal**2 / (signal @ signal)
        further = [*design.T[shared:-1], *(signal * x**power for power in range(1, DIRECTIONS))]
        columns = np.column_stack([design[:, :shared], signal, *further[: DIRECTIONS - 1]])
        basis, triangle = np.linalg.qr(columns)
        self._basis = (basis * np.sign(np.diag(triangle)))[:, shared:].T
        self.sensitivity = abs(triangle[shared, shared])  # one over the error of the strength
        self.skew = self._basis[0, : len(self._scales)] ** 3 @ self._scales

    def data(self, coordinates: Floats) -> Data:
        """Given (toy, coordinate): those along the directions, and then the nuisances' measurements."""
        noise = coordinates[:, : len(self._basis)] @ self._basis
        bins = len(self._scales)
        counts = np.maximum(self._truth.counts + noise[:, :bins] / self._scales, 0.0)
        pulls = np.hstack([coordinates[:, DIRECTIONS:], noise[:, bins:]])
        return Data(counts, self._truth.pulls + pulls)


class SteadyToys:
    """For the channels of one mass. A toy's first coordinate is its excess in all of them together."""

    def __init__(self, channels: Sequence[Channel], seed: int, count: int) -> None:
        self._parts = list(map(_Directions, channels))
        self._starts = np.cumsum([1, *(DIRECTIONS + part.nuisances for part in self._parts)])
        self.coordinates = _coordinates(seed, count, int(self._starts[-1]))

    def data(self, coordinates: Floats) -> list[Data]:
        shares = np.array([part.sensitivity for part in self._parts])
        shares /= np.linalg.norm(shares)
        skew = shares**3 @ [part.skew for part in self._parts]
        excess = coordinates[:, 0] + skew * (coordinates[:, 0] ** 2 - 1) / 6
        along_signals = self._starts[:-1]
        moved = coordinates.copy()
        moved[:, along_signals] += np.outer(excess - moved[:, along_signals] @ shares, shares)
        blocks = np.split(moved, self._starts[:-1], axis=1)[1:]
        return [part.data(block) for part, block in zip(self._parts, blocks, strict=True)]

    def at_excesses(self, excesses: Sequence[float], pairs: int) -> Floats:
        """(excess, toy, coordinate): one toy with no other noise, and some pairs with opposite noises."""
        noises = self.coordinates[:pairs]
        toys = np.tile(np.vstack([0 * noises[0], noises, -noises]), (len(excesses), 1, 1))
        toys[..., 0] = np.array(excesses)[:, None]
        return toys
