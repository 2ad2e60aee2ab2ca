"""Masses that were rounded, and bins that follow the rounding."""

from typing import NamedTuple

import numpy as np

from ..spectrum import Floats

SINGLE_BITS = 24  # in the mantissa of single precision
FEWEST_IN_OCTAVE = 20  # so many values all have a last bit of 0 once in a million


class _Lattice(NamedTuple):
    """Evenly spaced points, to which masses were rounded."""

    step: float
    origin: float  # one of its points


def _lattice(values: Floats) -> _Lattice | None:
    """The lattice to which sorted, distinct values were rounded; None if they were not."""
    gaps = np.diff(values)
    if len(gaps) < 8:
        return None
    steps = np.append(0, np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).cumsum())
    step = (values[-1] - values[0]) / steps[-1]
    if np.abs(values - values[0] - step * steps).max() < 0.1 * step:
        return _Lattice(step, values[0])
    return None


def _mantissa_bits(values: Floats) -> int | None:
    """The number of bits in the values' mantissas, if it is the same in several octaves; else None."""
    fractions, octaves = np.frexp(np.abs(values))
    digits = np.ldexp(fractions, SINGLE_BITS)
    if (digits % 1).any():
        return None
    bits = set()
    octaves_seen = 0
    for octave in np.unique(octaves):
        if len(mantissas := digits[octaves == octave].astype(np.int64)) >= FEWEST_IN_OCTAVE:
            used = int(np.bitwise_or.reduce(mantissas))
            lowest_bit = used & -used
            bits.add(SINGLE_BITS + 1 - lowest_bit.bit_length())
            octaves_seen += 1
    return bits.pop() if len(bits) == 1 and octaves_seen > 1 else None


def _halfway(edges: Floats, step: float | Floats, origin: float) -> Floats:
    """The nearest points between those of a lattice. The outer edges keep the values that lie on them."""
    positions = (edges - origin) / step
    return origin + step * (
        np.append(np.ceil(positions[:-1] - 0.1), np.floor(positions[-1] + 1.1)) - 0.5
    )


def following_rounding(edges: Floats, sample: Floats) -> Floats:
    """Each edge moved to halfway between two values that a rounded mass can take.

    Otherwise some bins hold one more such value than their width allows for. Rounding to
    significant digits has a step of its own in each decade, and a short mantissa in each octave.
    """
    values = np.unique(sample[(sample >= edges[0]) & (sample <= edges[-1])])
    moved = edges.copy()
    widths = np.gradient(edges)
    whole = _lattice(values)
    # Single precision is itself such a mantissa, and may hold decimals that are far coarser.
    if (bits := _mantissa_bits(values)) and bits < SINGLE_BITS:
        for _ in range(2):  # an edge may move into the octave below, whose step is finer
            steps = np.ldexp(1.0, np.frexp(moved)[1] - bits)
            moved = np.where(steps > 1e-3 * widths, _halfway(moved, steps, 0.0), moved)
        return np.unique(moved)
    edge_decades, value_decades = (
        np.floor(np.log10(np.abs(masses) + 1e-300) + 1e-9) for masses in (edges, values)
    )
    for decade in np.unique(edge_decades):
        lattice = _lattice(values[value_decades == decade])
        # A decade has its own step only if that is some ten times the finest.
        if lattice is None or (whole and lattice.step < 9 * whole.step):
            lattice = whole
        if lattice:
            inside = (edge_decades == decade) & (lattice.step > 1e-3 * widths)
            moved[inside] = _halfway(edges, *lattice)[inside]
    return np.unique(moved)
