"""Pearson's chi-square of the wide model on cells of merged bins.

The cells have a fixed width, so fine bins cannot dilute a misfit. The model is projected out on
the cells again: that leaves exactly cells - parameters degrees of freedom, where the residuals of
the fit to the bins would leave something between that and the number of cells.
"""

import math
from typing import Any

import numpy as np

from .compiler import blocks, int64, kernel, portable
from .problem import Floats, Integers
from .vectors import add_multiple, dot, fill, rescale
from .workspace import Workspace

LEAST_EXPECTED = 4.0  # events in a cell, for the chi-square distribution to hold


@kernel
def _choose_cells(w: Workspace, cells: int) -> None:
    """Set w.cell_ends and w.cell_count, for about so many equal cells that each expect enough events."""
    total = w.centre_total
    remaining = 0.0
    for i in range(w.bins):
        remaining += total[i]
    separate = w.bins < 1.5 * cells  # merging so few bins would only cost degrees of freedom
    used = 0
    expected = 0.0
    mark = -1.0
    width = 2 / cells
    for i in range(w.bins - 1):
        expected += total[i]
        remaining -= total[i]
        wide_enough = separate or 0.5 * (w.lows[i + 1] + w.highs[i + 1]) > mark + width
        if wide_enough and min(expected, remaining) >= LEAST_EXPECTED:
            w.cell_ends[used] = i + 1
            mark = max(mark + width, w.highs[i] - width / 2)
            used += 1
            expected = 0.0
    w.cell_ends[used] = w.bins
    w.cell_count = used + 1


@kernel
def _merge(w: Workspace, values: Floats, out: Floats) -> int:
    """Sum into cells and divide by their errors; a constraint is one more. Return how many."""
    ends = w.cell_ends
    scales = w.cell_scales
    used = w.cell_count
    start = np.uint64(0)
    fill(out, 0.0, used + w.rows - w.bins)
    for cell in range(used):
        summed = 0.0
        stop = np.uint64(ends[cell])
        while start < stop:
            summed += values[start]
            start += np.uint64(1)
        out[cell] = summed * scales[cell]
    for i in range(w.bins, w.rows):
        if w.spread[i] > 0:
            out[used] = math.sqrt(w.metric[i]) * values[i]
            used += 1
    return used


@kernel
def _remove_model(w: Workspace, vector: Floats, used: int) -> float:
    """Project out the columns found so far, and return the squared norm that is left."""
    overlaps = w.dual_step
    columns = w.cell_columns
    for k in range(w.cell_rank):
        overlaps[k] = dot(columns[k], vector, used)
    for k in range(w.cell_rank):
        add_multiple(vector, -overlaps[k], columns[k], used)
    return dot(vector, vector, used)


@kernel
def _set_cell_columns(w: Workspace, used: int) -> None:
    """Set w.cell_columns to an orthonormal basis of the model on the cells."""
    for j in range(w.size):
        column = w.cell_columns[w.cell_rank]
        _merge(w, w.basis[j], column)
        norm = _remove_model(w, column, used)
        if norm < 0.1 or w.curvature < 0.5:  # most of it may have cancelled
            norm = _remove_model(w, column, used)
        if norm > 1e-8 and w.cell_rank < used:  # else its side row holds it, and not the data
            rescale(column, 1 / math.sqrt(norm), used)
            w.cell_rank += 1


@kernel
def goodness_of_fit(w: Workspace, cells: int) -> tuple[float, int]:
    """The chi-square and its degrees of freedom, which are none if there are too few events."""
    fresh = w.cell_count == 0
    scales = w.cell_scales
    residuals = w.cell_columns[w.size + 2]
    if fresh:  # toys that share a whitening share the cells and their columns too
        _choose_cells(w, cells)
        w.cell_rank = 0
    fill(scales, 1.0, w.cell_count)
    used = _merge(w, w.centre_total, residuals)
    for cell in blocks(w.cell_count):
        scales[cell] = 1 / np.sqrt(max(LEAST_EXPECTED, residuals[cell]))
    if fresh:
        _set_cell_columns(w, used)
    for i in blocks(w.rows):
        w.scratch[i] = w.counts[i] - w.centre_total[i]
    _merge(w, w.scratch, residuals)
    return _remove_model(w, residuals, used), used - w.cell_rank


@kernel
def _gain_of_mode(w: Workspace, column: int, dropped: int) -> float:
    """The deviance that is lost by dropping a column, after so many others have been dropped.

    A parameter is the product of the point with a row of the triangle's inverse.
    """
    direction = w.directions[dropped]
    size = w.size
    fill(direction, 0.0, size)
    for j in range(column, size):
        rest = 1.0 if j == column else 0.0
        for k in range(column, j):
            rest -= direction[k] * w.triangle[k, j]
        direction[j] = rest / w.triangle[j, j]
    for k in range(dropped):
        add_multiple(direction, -dot(w.directions[k], direction, size), w.directions[k], size)
    rescale(direction, 1 / math.sqrt(dot(direction, direction, size)), size)
    return dot(direction, w.centre, size) ** 2


@kernel
def _gain_of_next(w: Workspace, degree: int, flat: int) -> float:
    """What the mode after this degree would gain on the cells, once the goodness of fit is known."""
    column = w.cell_columns[w.cell_rank]
    start = 0
    level = w.centre_total if w.nodes else w.columns[flat]
    for i in range(w.rows):
        w.scratch[i] = level[i] if i < w.bins else 0.0
    used = _merge(w, w.scratch, column)
    for cell in range(w.cell_count):
        low = w.lows[start]
        high = w.highs[w.cell_ends[cell] - 1]
        start = w.cell_ends[cell]
        x = 0.5 * (low + high)
        before = 0.0
        value = 1.0
        for n in range(degree + 1):
            before, value = value, ((2 * n + 1) * x * value - n * before) / (n + 1)
        column[cell] *= value
    whole = dot(column, column, used)
    norm = _remove_model(w, column, used)
    if not (norm > 1e-8 * whole and w.cell_rank < used):
        return 0.0
    rescale(column, 1 / math.sqrt(norm), used)
    w.cell_rank += 1
    return dot(column, w.cell_columns[w.size + 2], used) ** 2


@kernel
def series_gains(w: Workspace, degrees: Integers) -> tuple[float, float, float]:
    """The gains of the last four modes in pairs, and of the next two, with the signal floating."""
    top = dropped = flat = int64(0)
    for j in range(len(degrees)):
        top = max(top, degrees[j] if degrees[j] % 2 == 0 else 0)
        if degrees[j] == 0:
            flat = w.first_mode + j
    earlier_gain = last_gain = 0.0
    for below in range(4):
        for j in range(len(degrees)):
            if degrees[j] == top - below:
                gain = _gain_of_mode(w, w.first_mode + j, dropped)
                if below < 2:
                    last_gain += gain
                else:
                    earlier_gain += gain
                dropped += 1
    rank = w.cell_rank
    next_gain = _gain_of_next(w, top, flat) + _gain_of_next(w, top + 1, flat)
    w.cell_rank = rank
    return earlier_gain, last_gain, next_gain


@portable
def runs_out_of_modes(earlier: Any, last: Any, following: Any) -> Any:
    """True where the modes' gains in deviance fall so slowly that the next two would still matter.

    Their own gain shows that only when the bias is already large, so the fall is also extrapolated. A
    gain of 11 or 12 is a chance of 0.3% for two modes, and one of 50 is far beyond noise.
    """
    slow = (last > 12) & (last**2 * (1 + 5 * (following > 4)) > earlier)
    return (earlier > 50) & (slow | (following > 11))
