"""The widths of the soft modes' constraints, as the marginal likelihood weighs them.

Mode ℓ has the width height × decay^(ℓ − 2). With a fit linearised, the modes can be integrated out
exactly, and one eigendecomposition for each decay serves all the heights.
"""

from typing import NamedTuple

import numpy as np

from ...model.exponent import Cells, ExponentFit
from ...spectrum import Floats

# The level, the slope and the curvature are as good as free. Their widths matter with a few events only.
FREE_WIDTHS = np.array([1e3, 10.0, 5.0])
FREE = len(FREE_WIDTHS)
FIRST = 2  # the curvature is free, but it is evidence too: a strong one foretells further modes
HIGHEST_ORDER = 26
DECAYS = np.array([0.15, 0.3, 0.45, 0.58, 0.69, 0.78, 0.86, 0.92])
HEIGHTS = np.geomspace(1e-7, 1e2, 37)
LOOSE = 1.0, 0.7  # the height and the decay of a first fit
# Empty bins cannot show a bend, so with few events the widths have a floor of this height and decay.
FLOOR = 0.3, 0.6
FLOOR_EVENTS = 5.0  # under the signal, at which the floor has sunk to half
# A real background has finer structure in some places than over its whole window. So the widths take this
# many times as many orders to fall as the data suggest. Without that, a turn-on is biased by a whole error.
SLOWER = 1.2
NEGLIGIBLE = 0.05  # in standard deviations


def highest_order(size: float) -> int:
    """For a window of this many σ. Further modes would be as narrow as the signal."""
    return min(int(size / 2 + 6), HIGHEST_ORDER)


def geometric_widths(height: float | Floats, decay: float | Floats, orders: np.ndarray) -> Floats:
    """(window, mode), up to the given order in each window. The first soft mode has the height."""
    modes = np.arange(orders.max() + 1)
    series = np.reshape(height, (-1, 1)) * np.reshape(decay, (-1, 1)) ** (modes - FREE)
    widths = np.tile(series, (len(orders) // len(series), 1))
    widths[:, :FREE] = FREE_WIDTHS[: len(modes)]
    return widths * (modes <= orders[:, None])


def floor_widths(under_signal: Floats, orders: np.ndarray) -> Floats:
    """The least widths, given the background events under the signal in each window."""
    height, decay = FLOOR
    return geometric_widths(height / (1 + (under_signal / FLOOR_EVENTS) ** 2), decay, orders)


def without_negligible(widths: Floats, events: float) -> Floats:
    """The widths of one window, up to the last mode that can matter beside the noise of its events."""
    return widths[: np.flatnonzero(widths * np.sqrt(events + 1) > NEGLIGIBLE)[-1] + 1]


class Evidence(NamedTuple):
    """Linearised fits, with all that is free projected out. The axes are named for each field."""

    gains: Floats  # (window, decay, height, direction) the prior's variance over the noise's
    directions: Floats  # (window, decay, cell, direction) orthonormal
    free: Floats  # (window, cell, term) an orthonormal basis of what is free
    data: Floats  # (window, cell) in units of the noise, and without what is free
    scales: Floats  # (window, cell) 1 / noise
    orders: np.ndarray  # (window,)

    @classmethod
    def of(cls, cells: Cells, fit: ExponentFit, orders: np.ndarray) -> "Evidence":
        _, length, size = fit.slopes.shape
        scales = cells.fitted / np.sqrt(fit.total)
        data = cells.counts - fit.total + (fit.slopes @ fit.coefficients[..., None])[..., 0]
        design = np.concatenate([cells.shapes, fit.slopes], axis=2) * scales[..., None]
        # Further rows hold the weak constraints of what is free, so that the basis always exists.
        free_count = cells.shapes.shape[2] + FIRST
        weak = 1e-6 * np.linalg.norm(design[..., :free_count], axis=1) + 1e-100
        weak[:, -FIRST:] = 1 / FREE_WIDTHS[:FIRST]
        design = np.pad(design, ((0, 0), (0, max(design.shape[2] - length, free_count)), (0, 0)))
        design[:, length : length + free_count, :free_count] = weak[:, None] * np.eye(free_count)
        data = np.pad(data * scales, ((0, 0), (0, design.shape[1] - length)))
        basis, triangle = np.linalg.qr(design)
        free = basis[..., :free_count]
        soft = basis[..., free_count:]
        data -= (free @ (data[:, None] @ free).transpose(0, 2, 1))[..., 0]

        powers = DECAYS[:, None] ** np.arange(size - FIRST)
        present = np.arange(FIRST, size) <= orders[:, None]
        scaled = (triangle[:, free_count:, free_count:] * present[:, None])[:, None] * powers[
            :, None
        ]
        variances, axes = np.linalg.eigh(scaled @ scaled.transpose(0, 1, 3, 2))
        gains = HEIGHTS[:, None] ** 2 * np.maximum(variances, 0.0)[:, :, None]
        return cls(gains, soft[:, None] @ axes, free, data, scales, orders)

    def scores(self) -> Floats:
        """−2 log of the marginal likelihood, (window, decay, height), but for a constant."""
        parts = (self.data[:, None, None] @ self.directions) ** 2
        return (parts / (1 + self.gains) + np.log1p(self.gains)).sum(axis=3)

    def widths(self) -> Floats:
        """(window, mode), from the mean logarithms of the height and the decay."""
        scores = self.scores()
        weights = np.exp(-0.5 * (scores - scores.min(axis=(1, 2), keepdims=True)))
        weights /= weights.sum(axis=(1, 2), keepdims=True)
        heights = np.exp(weights.sum(axis=1) @ np.log(HEIGHTS))
        decays = np.exp(weights.sum(axis=2) @ np.log(DECAYS) / SLOWER)
        return geometric_widths(heights * decays ** (FREE - FIRST), decays, self.orders)
