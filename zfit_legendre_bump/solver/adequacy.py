"""Pearson's chi-square of the wide model on cells of merged bins.

The cells have a fixed width, so fine bins cannot dilute a misfit. The model is projected out on
the cells again: that leaves exactly cells - parameters degrees of freedom, where the residuals of
the fit to the bins would leave something between that and the number of cells.
"""

import math

from .jit import kernel
from .workspace import Workspace

LEAST_EXPECTED = 4.0  # events in a cell, for the chi-square distribution to hold


@kernel
def _merge(w: Workspace, cells: int) -> int:
    """Sum the basis, the counts and the expectation into cells; return their number."""
    merged, size, total = w.cell_columns, w.size, w.centre_total
    remaining = 0.0
    for i in range(w.bins):
        remaining += total[i]
    separate = w.bins < 1.5 * cells  # merging so few bins would only cost degrees of freedom
    used, start, expected, mark = 0, 0, 0.0, -1.0
    for i in range(w.bins):
        expected += total[i]
        remaining -= total[i]
        if i < w.bins - 1:
            wide_enough = separate or 0.5 * (w.lows[i + 1] + w.highs[i + 1]) > mark + 2 / cells
            if not wide_enough or min(expected, remaining) < LEAST_EXPECTED:
                continue
            mark = max(mark + 2 / cells, w.highs[i] - 1 / cells)
        scale = 1 / math.sqrt(max(expected, LEAST_EXPECTED))
        for j in range(size + 1):
            values = w.basis[j] if j < size else w.counts
            summed = 0.0 if j < size else -expected
            for k in range(start, i + 1):
                summed += values[k]
            merged[j, used] = scale * summed
        used, start, expected = used + 1, i + 1, 0.0
    for i in range(w.bins, w.rows):  # a constraint is one more measurement
        scale = math.sqrt(w.metric[i])
        for j in range(size):
            merged[j, used] = scale * w.basis[j, i]
        merged[size, used] = scale * (w.counts[i] - total[i])
        used += w.spread[i] > 0
    return used


@kernel
def goodness_of_fit(w: Workspace, cells: int) -> tuple[float, int]:
    """The chi-square and its degrees of freedom, which are none if there are too few events."""
    used = _merge(w, cells)
    merged, size = w.cell_columns, w.size
    degrees, norm = used, 0.0
    for j in range(size + 1):
        norm = 0.0
        for i in range(used):
            norm += merged[j, i] ** 2
        if j == size or norm < 1e-8:  # such a column is held by its side row, not by the data
            continue
        degrees -= 1
        for k in range(j + 1, size + 1):
            overlap = 0.0
            for i in range(used):
                overlap += merged[j, i] * merged[k, i]
            overlap /= norm
            for i in range(used):
                merged[k, i] -= overlap * merged[j, i]
    return norm, max(degrees, 0)
