"""The widths of the soft modes' constraints, as the marginal likelihood weighs them.

Mode ℓ has the width height × decay^(ℓ − 2). With a fit linearised, the modes can be integrated out
exactly, for each height and decay of a grid.
"""

from typing import NamedTuple

import numpy as np

from ...model.exponent import ExponentFit
from ...solver.quick.marginal import integrate_out
from ...solver.quick.scoring import Cells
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
    """Linearised fits with all their parameters integrated out."""

    scores: Floats  # (window, decay, height) −2 log of the marginal likelihood, but for a constant
    overlaps: Floats  # (window, decay, trial, height) of each trial shape with the data
    informations: Floats  # likewise, on the yield of each
    orders: np.ndarray  # (window,)

    @classmethod
    def of(
        cls, cells: Cells, fit: ExponentFit, orders: np.ndarray, trials: Floats | None = None
    ) -> "Evidence":
        """trials are further shapes, (window, cell, trial), each of which might be added to the model."""
        windows, length, size = fit.slopes.shape
        data = cells.counts - fit.total + (fit.slopes @ fit.coefficients[..., None])[..., 0]
        present = np.arange(size) <= np.maximum(orders, FIRST - 1)[:, None]
        parts = [cells.shapes, fit.slopes * present[:, None], data[..., None]]
        if trials is not None:
            parts.append(trials)
        whitened = np.concatenate(parts, axis=2).transpose(0, 2, 1)
        whitened *= (cells.fitted / np.sqrt(fit.total))[:, None]

        # Further rows hold the weak constraints of what is free.
        free = cells.shapes.shape[2] + FIRST
        weak = 1e-6 * np.linalg.norm(whitened[:, :free], axis=2)
        weak[:, -FIRST:] = 1 / FREE_WIDTHS[:FIRST]
        columns = np.zeros((windows, whitened.shape[1], length + free))
        columns[..., :length] = whitened
        columns[:, :free, length:] = weak[:, None] * np.eye(free)

        powers = DECAYS[:, None] ** np.arange(size - FIRST)
        log_determinants, overlaps, squares = integrate_out(columns, free, powers, HEIGHTS)
        return cls(
            squares[:, :, 0] + log_determinants, overlaps[:, :, 1:], squares[:, :, 1:], orders
        )

    def widths(self) -> Floats:
        """(window, mode), from the mean logarithms of the height and the decay."""
        scores = self.scores
        weights = np.exp(-0.5 * (scores - scores.min(axis=(1, 2), keepdims=True)))
        weights /= weights.sum(axis=(1, 2), keepdims=True)
        heights = np.exp(weights.sum(axis=1) @ np.log(HEIGHTS))
        decays = np.exp(weights.sum(axis=2) @ np.log(DECAYS) / SLOWER)
        return geometric_widths(heights * decays ** (FREE - FIRST), decays, self.orders)
