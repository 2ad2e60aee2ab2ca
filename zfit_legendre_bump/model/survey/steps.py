"""Steps: edges at which the density jumps, as where a trigger or a selection changes.

    1. Every edge is tried with three cells on each side, for several lengths of a cell.
    2. The common slope is taken out of their log densities. The jump is what is left between the middle two.
    3. It counts if it is significant, if it is abrupt, and if both sides are smooth.
    4. A fit then tells it from a smooth curve with some peaks. The most significant candidates come first.

Lengths are in σ.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...spectrum import Floats
from .edge_test import EdgeTest, is_real
from .gaps import CELL, FASTEST

CELL_LENGTHS = (1.0, 2.0, 4.0, 8.0)
LEAST_Z = 8.0  # of a step. A weaker one cannot fake a z of 3
# A step competes with a smooth curve that has as many parameters as its two sides.
STEP_TEST = EdgeTest(least_gain=10.0, reach=12.0, side_order=3, whole_order=7)
# Among the six cells: the two that meet at the edge, and the three on each side.
BELOW, ABOVE = 2, 3
SIDES = slice(0, 3), slice(3, 6)
FEW_EVENTS = 25.0  # in a cell: with fewer, noise alone makes a side uneven


class _Sums(NamedTuple):
    """Running sums of a spectrum, at each edge of its bins."""

    positions: Floats
    events: Floats  # below it
    exposure: Floats  # below it: what a flat spectrum would put there


class _Candidate(NamedTuple):
    """An edge that looks like a step, between cells of this length."""

    z: float
    edge: int
    cell_length: float


def _borders(positions: Floats, tried: NDArray[np.int64], length: float) -> NDArray[np.int64]:
    """The borders of the six cells about each tried edge that has room for them, (border, edge)."""
    borders = positions.searchsorted(positions[tried] + length * np.arange(-3, 4)[:, None] - 1e-9)
    has_room = (positions[tried] - 3 * length > positions[0] - 1e-9) & (
        borders[-1] < len(positions)
    )
    return borders[:, has_room & (np.diff(borders, axis=0) > 0).all(axis=0)]


def _is_abrupt(
    sums: _Sums, edges: NDArray[np.int64], slopes: Floats, jumps: Floats, plateaus: Floats
) -> NDArray[np.bool_]:
    """True where most of the jump happens within one σ on each side, as it does not beside a peak.

    plateaus are the log densities of the higher of the two cells, which that σ must nearly reach.
    """
    borders = sums.positions.searchsorted(sums.positions[edges] + [[-1.0], [0.0], [1.0]])
    borders = np.clip(borders, 0, len(sums.positions) - 1)
    borders[0] = np.minimum(borders[0], borders[1] - 1)
    events = np.abs(np.diff(sums.events[borders], axis=0)) + 0.5
    below, above = np.log(events / (np.diff(sums.exposure[borders], axis=0) + 1e-300))
    near_jumps = above - below - slopes * np.ptp(sums.positions[borders], axis=0) / 2
    return (near_jumps / (jumps + 1e-300) > 0.5) & (np.maximum(below, above) > plateaus - 1.2)


def _is_smooth(events: Floats, levels: Floats, sizes: Floats) -> NDArray[np.bool_]:
    """True where the levels of one side's cells differ by little, beside the size of the jump."""
    most = events.max(axis=0)
    noise = np.where(most < FEW_EVENTS, 3 / np.sqrt(most), 0.0)
    return np.ptp(levels, axis=0) < np.minimum(0.2 * sizes, 0.4) + noise


def _candidates(sums: _Sums, tried: NDArray[np.int64], length: float) -> list[_Candidate]:
    """The edges that look like steps between cells of this length. Arrays are (cell, edge)."""
    borders = _borders(sums.positions, tried, length)
    edges = borders[ABOVE]
    events = np.maximum(np.diff(sums.events[borders], axis=0), 0.0) + 0.5
    log_densities = np.log(events / np.maximum(np.diff(sums.exposure[borders], axis=0), 1e-300))
    centres = (sums.positions[borders][1:] + sums.positions[borders][:-1]) / 2

    between_cells = np.diff(log_densities, axis=0) / np.diff(centres, axis=0)
    slopes = np.median(np.delete(between_cells, BELOW, axis=0), axis=0)
    levels = log_densities - slopes * (centres - centres[BELOW])
    jumps = levels[ABOVE] - levels[BELOW]
    sizes = np.abs(jumps)

    # The difference of the two counts over its Poisson error, if the lower is exp(−size) of the higher.
    higher = np.maximum(events[BELOW], events[ABOVE])
    z = -np.expm1(-sizes) * np.sqrt(higher / (1 + np.exp(-sizes)))
    plateaus = np.maximum(log_densities[BELOW], log_densities[ABOVE])
    counts = (z > LEAST_Z) & (np.abs(slopes) < FASTEST)
    counts &= _is_abrupt(sums, edges, slopes, jumps, plateaus)
    for side in SIDES:
        counts &= _is_smooth(events[side], levels[side], sizes)
    return [_Candidate(z[k], int(edges[k]), length) for k in np.flatnonzero(counts)]


def steps_in(counts: Floats, exposure: Floats, positions: Floats) -> list[int]:
    """The index of each edge at which the density jumps. positions are the edges of the bins."""
    sums = _Sums(positions, np.append(0.0, np.cumsum(counts)), np.append(0.0, np.cumsum(exposure)))
    spacing = max(0.25, np.ptp(positions) / 2e5)
    tried = np.unique(positions.searchsorted(np.arange(positions[0], positions[-1], spacing)))
    candidates = [each for length in CELL_LENGTHS for each in _candidates(sums, tried, length)]

    steps = []
    is_decided = np.zeros(len(positions), bool)
    for _, edge, length in sorted(candidates, reverse=True):
        if is_decided[edge]:
            continue
        test = STEP_TEST._replace(reach=max(STEP_TEST.reach, 3 * length))
        if is_real(counts, exposure, positions, (edge, edge), test):
            steps.append(edge)
        first = positions.searchsorted(positions[edge] - CELL)
        is_decided[first : positions.searchsorted(positions[edge] + CELL, "right")] = True
    return steps
