"""Bin edges from the numbers that a table prints."""

import numpy as np

from ..errors import InputError
from ..spectrum import Floats

GAPS_HINT = 'If bins were left out, say what they are: --gaps empty or veto, or gaps="empty".'
GENTLE = 0.2  # the most by which neighbouring steps between points may differ


def last_digit(values: Floats) -> Floats:
    """The step to which each number may have been rounded, in decimals or in significant digits."""
    size = 10.0 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))

    def coarsest(units: Floats) -> Floats:
        """The units over the least power of ten at which every value is a whole number of them."""
        for power in range(15):
            steps = values / (units * 10.0**-power)
            if np.allclose(steps, np.rint(steps), rtol=1e-15, atol=1e-6):
                break
        return units * 10.0**-power

    rounded = np.maximum(coarsest(np.full_like(size, size.max())), coarsest(size))
    return np.maximum(rounded, 2e-7 * np.abs(values))  # they may have been single precision


def _even_grid(values: Floats, rounding: Floats, indices: Floats) -> Floats | None:
    """The evenly spaced points that the values are, up to rounding, at these indices; or None."""
    index = np.arange(len(values))
    step = (values[-1] - values[0]) / index[-1]
    if np.abs(values - values[0] - step * index).max() < 1e-9 * step:
        return values[0] + step * indices
    step, start = np.polyfit(index, values, 1, w=1 / rounding)
    allowed = np.minimum(0.75 * rounding, 0.3 * step)
    return (
        start + step * indices if (np.abs(values - start - step * index) <= allowed).all() else None
    )


def _regular(values: Floats, indices: Floats) -> Floats | None:
    """The masses at these fractional indices of a grid through the values, even in m or log m; or None."""
    rounding = last_digit(values)
    grid = _even_grid(values, rounding, indices)
    if grid is None and values[0] > 0:
        logarithms = _even_grid(np.log(values), rounding / values, indices)
        grid = None if logarithms is None else np.exp(logarithms)
    return None if grid is None else np.array([float(f"{edge:.13g}") for edge in grid])


def _check_increasing(values: Floats, what: str) -> None:
    if (backward := np.flatnonzero(~(np.diff(values) > 0))).size:
        i = backward[0]
        raise InputError(
            f"The {what} are out of order or repeated: {values[i + 1]:g} follows {values[i]:g}."
        )


def edges_from_points(points: Floats, offset: float) -> Floats:
    """Edges from one point per bin, which lies at offset (0 to 1) of the way through it."""
    if len(points) < 2:
        raise InputError("A single row gives no bin width.")
    _check_increasing(points, "masses")
    edges = _regular(points, np.arange(len(points) + 1) - offset)
    steps = np.diff(points)
    # The centre of a logarithmic bin may be either mean of its edges; in a fine bin they agree.
    if edges is not None and np.abs(np.diff(edges, 2)).max() < 0.05 * np.diff(edges).max():
        return edges
    if len(steps) > 2 and np.abs(steps[1:] / steps[:-1] - 1).max() < GENTLE:
        # As from a calibration. A curve through the points keeps their rounding out of the widths.
        index = np.arange(len(points))
        curve = np.polynomial.Polynomial.fit(index, points, min(5, len(steps) // 3))
        if np.abs(curve(index) - points).max() <= min(last_digit(points).max(), 0.1 * steps.min()):
            return np.asarray(curve(np.arange(len(points) + 1) - offset), float)
        if np.abs(np.diff(steps, 2)).max() < 1e-3 * steps.min():
            beyond = np.concatenate([points[:1] - steps[0], points, points[-1:] + steps[-1]])
            return beyond[1:] - offset * np.diff(beyond)
    i = int(np.argmax(np.abs(steps - np.median(steps))))
    raise InputError(
        f"The masses are not evenly spaced: {points[i]:g} to {points[i + 1]:g} is a step of "
        f"{steps[i]:g}, and most are {np.median(steps):g}. {GAPS_HINT} "
        "If the bins are uneven, give the low and the high edge of each."
    )


def unrounded(edges: Floats) -> Floats:
    """Regular edges that were printed with few decimals, restored: their widths would jitter."""
    _check_increasing(edges, "edges")
    if len(edges) < 12 or (edges == np.rint(edges)).all():
        return edges
    regular = _regular(edges, np.arange(len(edges), dtype=float))
    return edges if regular is None else regular


def edges_from_bounds(low: Floats, high: Floats) -> Floats:
    """The edges of bins from their low and high ends. Bins that overlap or leave a gap are refused."""
    if (backward := np.flatnonzero(~(high > low))).size:
        i = backward[0]
        raise InputError(f"The edges are out of order: a bin runs from {low[i]:g} to {high[i]:g}.")
    _check_increasing(low, "edges")
    if (apart := np.flatnonzero(np.abs(low[1:] - high[:-1]) > 1e-3 * (high - low)[1:])).size:
        end = high[apart[0]]
        start = low[apart[0] + 1]
        fault = "leave a gap" if start > end else "overlap"
        raise InputError(
            f"The bins {fault}: one ends at {end:g} and the next starts at {start:g}. "
            + (GAPS_HINT if start > end else "")
        )
    return unrounded(np.append(low, high[-1]))
