"""Gaps: stretches of empty bins where the bins beside them say that events should be.

    1. Each empty bin that follows a filled one may start a gap.
    2. The three cells before it give a cautious forecast: their lowest level and their fastest fall.
    3. The stretch runs on while it is empty but for a few strays.
    4. If it lacks enough of the forecast, a fit tells it from a thin tail or from the flank of a peak.

All that looks to the right. The other side of a gap is found in the reversed spectrum. Lengths are in σ.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...spectrum import Floats
from .edge_test import EdgeTest, is_real

CELL = 4.0  # the level before an empty stretch is measured in three such cells
MISSING = 12.0  # events that an empty stretch must lack, to be a gap
FASTEST = 0.7  # per σ: after a faster fall, emptiness is no surprise
STRAYS = 6  # filled bins that end a gap, if they come close together
SHEER = 50.0  # events in the last quarter of a σ before a gap: no peak and no tail ends so
# A false gap in a tail would veto the very masses where a discovery is easiest, so it must gain much.
GAP_TEST = EdgeTest(least_gain=32.0, reach=24.0, side_order=2, whole_order=2)
ROUNDS = 3  # one gap may hide another


class _Forecasts(NamedTuple):
    """The events per σ after each bin that may start a gap, as level × exp(−decay × distance)."""

    starts: NDArray[np.int64]
    levels: Floats
    decays: Floats
    densities: Floats  # the events per σ in the last cell
    is_certain: NDArray[np.bool_]  # the edge is so sharp that it needs no fit


def _fastest_decays(cells: Floats, lengths: Floats, last_few: Floats) -> Floats:
    """The fastest fall that the data show on the way to each start. A tail or a flank then lacks nothing.

    cells has the events in the nearest cell, the middle one and the far one, each of these lengths. last_few
    is the length that holds the last MISSING events.
    """
    near, middle, far = cells
    ratios = [
        (middle + 1) / (near + 1 + 2 * np.sqrt(np.abs(near))),
        (far + 1) / (middle + 1 + 2 * np.sqrt(np.abs(middle))),
        np.sqrt((far + 1) / (near + 1)),
        (0.6 * near / lengths * last_few / MISSING)
        ** 2,  # the last events are sparser than their cell
    ]
    return np.maximum(np.log(np.max(ratios, axis=0)) / lengths, 1e-6)


def _forecasts(counts: Floats, positions: Floats) -> _Forecasts:
    """The forecast after each empty bin that follows a filled one. positions are the edges in σ."""
    below = np.append(0.0, np.cumsum(counts))
    turns_empty = (counts[1:] == 0) & (counts[:-1] > 0)
    starts = np.flatnonzero(turns_empty & (positions[1:-1] > 1.5 * CELL)) + 1
    edges = positions[starts]

    lengths = np.minimum(CELL, edges / 3)
    cells = -np.diff(np.interp(edges - lengths * np.arange(4)[:, None], positions, below), axis=0)
    last_few = edges - np.interp(below[starts] - MISSING, below, positions)
    decays = _fastest_decays(cells, lengths, last_few)
    carried_to_edge = cells.min(axis=0) / lengths * np.exp(-0.5 * decays * lengths)
    levels = np.minimum(carried_to_edge, 1.2 * MISSING / last_few) * (decays < FASTEST)

    # A threshold rises faster than FASTEST, but it is too high just beside the emptiness to be a tail.
    # Unlike the flank of a peak, it goes on near that height.
    last_sigma, last_quarter = below[starts] - np.interp(edges - [[1.0], [0.25]], positions, below)
    goes_on = (np.abs(np.log((cells + 1) / (lengths * last_sigma + 1))) < 2).all(axis=0)
    is_threshold = (last_sigma > 2 * MISSING) & goes_on
    levels = np.where(is_threshold, np.maximum(levels, last_sigma), levels)
    decays = np.where(is_threshold, np.minimum(decays, FASTEST), decays)
    return _Forecasts(
        starts, levels, decays, cells[0] / lengths, is_threshold | (last_quarter > SHEER)
    )


def _could_lack_enough(
    counts: Floats, positions: Floats, forecasts: _Forecasts
) -> NDArray[np.bool_]:
    """For each forecast, whether the stretch to the third stray is long enough to lack many events."""
    filled = np.append(np.flatnonzero(counts), len(counts))
    third_stray = filled[np.minimum(filled.searchsorted(forecasts.starts) + 2, len(filled) - 1)]
    lengths = np.minimum(positions[third_stray] - positions[forecasts.starts], 3 * CELL)
    return forecasts.levels * lengths > MISSING


def _empty_length(counts: Floats, expected: Floats) -> int:
    """How many of these bins belong to the stretch. Each empty bin speaks for it, and each stray against."""
    score = np.cumsum(np.where(counts == 0, 0.3 * np.minimum(expected, 1) + 1e-9, -1.0))
    ended = np.flatnonzero(score < np.maximum.accumulate(score) - STRAYS + 0.5)
    return int(score[: ended[0]].argmax()) + 1 if len(ended) else len(score)


def _gaps_to_the_right(counts: Floats, widths: Floats) -> NDArray[np.bool_]:
    """For each bin, whether it lies in a gap that starts abruptly on its left."""
    positions = np.append(0.0, np.cumsum(widths))
    forecasts = _forecasts(counts, positions)
    in_gap = np.zeros(len(counts), bool)
    for k in np.flatnonzero(_could_lack_enough(counts, positions, forecasts)):
        start, level, decay, density, is_certain = (field[k] for field in forecasts)
        if in_gap[start]:
            continue
        distances = positions[start:] - positions[start]
        expected = -np.diff(np.exp(-decay * distances)) * level / decay
        length = _empty_length(counts[start:], expected)

        # Only the first three cells count, and each stray there makes up for four events.
        near = slice(min(length, int(distances.searchsorted(3 * CELL))))
        lacking = np.cumsum(expected[near] - 4 * np.minimum(counts[start:][near], 2))
        if lacking.max() <= MISSING:
            continue
        if is_certain or is_real(counts, widths, positions, (start, start + length), GAP_TEST):
            in_gap[start : start + length] = True
            last = counts[start - 1]  # the cut may lie within that bin
            in_gap[start - 1] |= last + 2 * last**0.5 < density * widths[start - 1]
    return in_gap


def in_gaps(counts: Floats, widths: Floats, vetoed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """For each bin, whether it lies in a gap."""
    in_gap = np.zeros(len(counts), bool)
    for _ in range(0 if counts.all() else ROUNDS):
        live = np.flatnonzero(~vetoed & ~in_gap)
        both_ways = [
            bins[_gaps_to_the_right(counts[bins], widths[bins])] for bins in (live, live[::-1])
        ]
        gap_bins = np.concatenate(both_ways)
        if not len(gap_bins):
            break
        in_gap[gap_bins] = True
    return in_gap
