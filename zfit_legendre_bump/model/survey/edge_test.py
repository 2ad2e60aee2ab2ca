"""Is an apparent gap or step real, or do a smooth curve and a few narrow peaks explain it as well?

The neighbourhood is fitted whole, and again in independent pieces that meet at the edge.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import kl_div, ndtr

from ...solver.quick.scoring import Cells
from ...spectrum import Floats
from ..exponent import fit_exponents, side_by_side
from ..windows import to_unit_interval

CELL = 0.5  # in σ: finer bins are merged
# Of the peaks that are tried, in σ from the edge. A far one only needs to be roughly right.
POSITIONS: Floats = np.union1d(np.arange(-8.0, 8.1, 0.5), np.arange(-24.0, 24.1, 1.0))
# The pieces may hold a peak too, but not one whose flank is the edge.
BESIDE = POSITIONS[np.abs(POSITIONS) >= 3.5]
PEAK_COST = 8.0  # in deviance, for a yield and a position
MOST_PEAKS = 3
WIDTHS = np.array([1e3, *[30.0] * 7])  # of the coefficients, which keeps them finite


class EdgeTest(NamedTuple):
    """How much an edge must gain to be real, and the fits that decide it."""

    least_gain: float  # in deviance
    reach: float  # in σ: how much is fitted on each side
    side_order: int  # of the exponent on each side of the edge
    whole_order: int  # and of that without the edge


def _cost(
    counts: Floats, exposure: Floats, positions: Floats, order: int, peak_positions: Floats
) -> float:
    """The least deviance of an exponential of this order with some peaks, plus their cost."""
    unit = to_unit_interval(positions)
    common = unit[:-1], unit[1:], exposure / exposure.sum(), exposure > 0, counts, 0 * counts
    trials = np.diff(ndtr(positions - peak_positions[:, None]))
    trials = trials[trials.sum(axis=1) > 0.02]

    def deviances(choices: list[list[int]]) -> Floats:
        """The deviance of the fit with each of these choices among the trial peaks."""
        cells = side_by_side([Cells(*common, trials[peaks].T) for peaks in choices])
        widths = np.tile(WIDTHS[: order + 1], (len(choices), 1))
        return 2 * kl_div(counts, fit_exponents(cells, widths, nodes=2).total).sum(axis=1)

    peaks: list[int] = []
    cost = deviances([peaks]).item()
    # Two peaks may gain much where the first alone gains little, so each number of them is tried.
    while len(peaks) < min(MOST_PEAKS, len(trials)) and cost > PEAK_COST * (len(peaks) + 1):
        others = [k for k in range(len(trials)) if k not in peaks]
        reached = deviances([[*peaks, k] for k in others])
        peaks.append(others[reached.argmin()])
        cost = min(cost, reached.min() + PEAK_COST * len(peaks))
    return float(cost)


def is_real(
    counts: Floats, exposure: Floats, positions: Floats, edge: tuple[int, int], test: EdgeTest
) -> bool:
    """True if the edge lowers the deviance of the bins near it by enough.

    edge is the start and the stop of a gap's bins, or twice the bin above a step. positions are the
    edges of the bins in σ, and exposure is what a flat spectrum would put in each.
    """
    positions = positions - positions[edge[0]]
    start, stop = positions[:-1].searchsorted([-test.reach, test.reach]).tolist()
    labels = np.floor(positions[start:stop] / CELL + 1e-6)
    borders = np.union1d(start + np.flatnonzero(np.diff(labels)) + 1, [start, stop])
    borders = np.union1d(borders, np.minimum(edge, stop))
    counts, exposure = (
        np.add.reduceat(values[:stop], borders[:-1]) for values in (counts, exposure)
    )
    low, high = borders.searchsorted(np.minimum(edge, stop)).tolist()

    def cost(first: int, last: int, order: int, peak_positions: Floats) -> float:
        """The least deviance of the cells from first up to last, with the cost of their peaks."""
        if first == last:
            return 0.0
        cells = slice(first, last)
        return _cost(
            counts[cells],
            exposure[cells],
            positions[borders[first : last + 1]],
            order,
            peak_positions,
        )

    sides = cost(0, low, test.side_order, BESIDE) + cost(high, len(counts), test.side_order, BESIDE)
    strays = cost(low, high, 0, BESIDE)
    gain = cost(0, len(counts), test.whole_order, POSITIONS) - sides - strays
    # Beside a huge peak neither model fits. The edge must then remove half of the misfit at least.
    return gain > test.least_gain + max(sides + strays - 2 * len(counts), 0.0)
