"""Bin edges from the numbers that a table prints, and signs that its values are not counts."""

import math
import re
from collections.abc import Callable

import numpy as np

from ..errors import InputError, checked_number
from ..spectrum import Floats

BINS_PER_SIGMA = 8
MOST_EVENT_BINS = 500_000  # made from events
_DENSITY = re.compile(
    r"bin.?width|density|divided|normali[sz]ed|\bd\(?(n|sig\w*|σ)\W*/\W*d|ev\s*(\*\*|\^)\W*-1|1\s*/\s*\w?ev\b",
    re.IGNORECASE,
)
_PER_UNIT = re.compile(r"(?:/|\bper\b)[\s($]*(\d*\.?\d*)[\s$\\,~]*([kmgt]?)ev\b", re.IGNORECASE)
_UNIT = re.compile(r"\b([kmgt]?)ev\b", re.IGNORECASE)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


def last_digit(values: Floats) -> Floats:
    """The step to which each number may have been rounded, in decimals or in significant digits."""
    size = 10.0 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))

    def coarsest(units: Floats) -> Floats:
        for power in range(15):
            steps = values / (units * 10.0**-power)
            if np.allclose(steps, np.rint(steps), rtol=1e-15, atol=1e-6):
                break
        return units * 10.0**-power

    rounded = np.maximum(coarsest(np.full_like(size, size.max())), coarsest(size))
    return np.maximum(rounded, 2e-7 * np.abs(values))  # they may have been single precision


def _even_grid(values: Floats, rounding: Floats, places: Floats) -> Floats | None:
    """The evenly spaced points that the values are, up to rounding, evaluated at places."""
    index = np.arange(len(values))
    step = (values[-1] - values[0]) / index[-1]
    if np.abs(values - values[0] - step * index).max() < 1e-9 * step:
        return values[0] + step * places
    step, start = np.polyfit(index, values, 1, w=1 / rounding)
    allowed = np.minimum(0.75 * rounding, 0.3 * step)
    return (
        start + step * places if (np.abs(values - start - step * index) <= allowed).all() else None
    )


def _regular(values: Floats, places: Floats) -> Floats | None:
    """The same for bins that are even in the mass or in its logarithm."""
    rounding = last_digit(values)
    grid = _even_grid(values, rounding, places)
    if grid is None and values[0] > 0:
        logarithms = _even_grid(np.log(values), rounding / values, places)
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
    i = int(np.argmax(np.abs(steps - np.median(steps))))
    raise InputError(
        f"The masses are not evenly spaced: {points[i]:g} to {points[i + 1]:g} is a step of "
        f"{steps[i]:g}, and most are {np.median(steps):g}. If empty bins were left out, add them "
        "with a count of 0. If the bins are uneven, give the low and the high edge of each."
    )


def unrounded(edges: Floats) -> Floats:
    """Regular edges that were printed with few decimals, restored: their widths would jitter."""
    _check_increasing(edges, "edges")
    if len(edges) < 12 or (edges == np.rint(edges)).all():
        return edges
    regular = _regular(edges, np.arange(len(edges), dtype=float))
    return edges if regular is None else regular


def edges_from_bounds(low: Floats, high: Floats) -> Floats:
    if (backward := np.flatnonzero(~(high > low))).size:
        i = backward[0]
        raise InputError(f"The edges are out of order: a bin runs from {low[i]:g} to {high[i]:g}.")
    _check_increasing(low, "edges")
    if (apart := np.flatnonzero(np.abs(low[1:] - high[:-1]) > 1e-3 * (high - low)[1:])).size:
        end, start = high[apart[0]], low[apart[0] + 1]
        fault = "leave a gap" if start > end else "overlap"
        raise InputError(
            f"The bins {fault}: one ends at {end:g} and the next starts at {start:g}. "
            "If empty bins were left out, add them with a count of 0."
        )
    return unrounded(np.append(low, high[-1]))


def check_not_density(title: str, axis_title: str, edges: Floats) -> None:
    """Whole numbers can still be a density; only their title tells."""
    density = bool(_DENSITY.search(title))
    if per := _PER_UNIT.search(title):
        width = float(per[1] if per[1].strip(".") else 1)
        if unit := _UNIT.search(axis_title):
            scales = [_PREFIXES[per[2].lower()] / _PREFIXES[unit[1].lower()]]
        else:
            scales = [1.0, 1e-3, 1e3]
        density = not any(np.allclose(np.diff(edges), width * s, rtol=0.02) for s in scales)
    if density and not np.allclose(np.diff(edges), 1.0):
        raise InputError(
            f"The values, {title!r}, are a density or are normalised: they are not counts. "
            "Give the number of events in each bin."
        )


def check_poisson_errors(counts: Floats, errors: Floats) -> None:
    """Errors are printed rounded and may be Poisson intervals, so only large counts can tell."""
    large = (counts >= 100) & (errors > 0)
    if large.any() and not 0.9 < np.median(errors[large] / np.sqrt(counts[large])) < 1.12:
        i = np.flatnonzero(large)[0]
        raise InputError(
            f"The errors are not the square roots of the counts ({counts[i]:g} ± {errors[i]:g}), "
            "so the values are weighted or scaled. Give the unweighted counts."
        )


def edges_for(sigma: float | Callable[[float], float], low: float, high: float) -> Floats:
    """Bins of about σ/8 for unbinned data: they lengthen an interval by about 0.2%."""
    edges = [low]
    if not callable(sigma):
        checked_number("sigma", sigma, above=0.0)
    while edges[-1] < high:
        try:
            step = float(sigma(edges[-1]) if callable(sigma) else sigma) / BINS_PER_SIGMA
        except Exception:  # σ need not exist at every mass; a fit there will say why
            step = 0.0
        if len(edges) > MOST_EVENT_BINS:
            raise InputError(
                f"Bins of σ/{BINS_PER_SIGMA} from {low:g} to {high:g} are too many. Check σ, or give limits."
            )
        edges.append(
            edges[-1] + (step if 1e-9 * (high - low) < step < math.inf else (high - low) / 1e4)
        )
    return np.append(low + (np.array(edges[:-1]) - low) * ((high - low) / (edges[-1] - low)), high)
