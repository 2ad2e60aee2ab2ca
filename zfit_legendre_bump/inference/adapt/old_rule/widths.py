"""The widths of the soft modes' constraints in the narrow window: height × decay^(ℓ − 3)."""

import numpy as np

from ....spectrum import Floats

# The level, the slope and the curvature are as good as free. Their widths matter with a few events only.
FREE_WIDTHS = np.array([1e3, 10.0, 5.0])
FREE = len(FREE_WIDTHS)
# Empty bins cannot show a bend, so with few events the widths have a floor of this height and decay.
FLOOR = 0.3, 0.6
FLOOR_EVENTS = 5.0  # under the signal, at which the floor has sunk to half
NEGLIGIBLE = 0.05  # in standard deviations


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
