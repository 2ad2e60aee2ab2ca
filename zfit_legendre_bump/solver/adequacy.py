"""Pearson's chi-square of the wide model on cells of merged bins.

The cells have a fixed width, so fine bins cannot dilute a misfit. The model is projected out on
the cells again: that leaves exactly cells - parameters degrees of freedom, where the residuals of
the fit to the bins would leave something between that and the number of cells.
"""

import math

import numpy as np

from .compiler import blocks, int64, kernel
from .problem import Floats, Integers
from .vectors import add_multiple, dot, fill, rescale
from .workspace import Workspace

LEAST_EXPECTED = 4.0  # events in a cell, for the chi-square distribution to hold


@kernel
def _choose_cells(w: Workspace, cells: int) -> None:
    total, remaining = w.centre_total, 0.0
    for i in range(w.bins):
        remaining += total[i]
    separate = w.bins < 1.5 * cells  # merging so few bins would only cost degrees of freedom
    used, expected, mark, width = 0, 0.0, -1.0, 2 / cells
    for i in range(w.bins - 1):
        expected += total[i]
        remaining -= total[i]
        wide_enough = separate or 0.5 * (w.lows[i + 1] + w.highs[i + 1]) > mark + width
        if wide_enough and min(expected, remaining) >= LEAST_EXPECTED:
            w.cell_ends[used], mark = i + 1, max(mark + width, w.highs[i] - width / 2)
            used, expected = used + 1, 0.0
    w.cell_ends[used], w.cell_count = w.bins, used + 1


@kernel
def _merge(w: Workspace, values: Floats, out: Floats) -> int:
    """Sum into cells and divide by their errors; a constraint is one more. Return how many."""
    ends, scales, used, start = w.cell_ends, w.cell_scales, w.cell_count, np.uint64(0)
    fill(out, 0.0, used + w.rows - w.bins)
    for cell in range(used):
        summed, stop = 0.0, np.uint64(ends[cell])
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
    overlaps, columns = w.dual_step, w.cell_columns
    for k in range(w.cell_rank):
        overlaps[k] = dot(columns[k], vector, used)
    for k in range(w.cell_rank):
        add_multiple(vector, -overlaps[k], columns[k], used)
    return dot(vector, vector, used)


@kernel
def goodness_of_fit(w: Workspace, cells: int) -> tuple[float, int]:
    """The chi-square and its degrees of freedom, which are none if there are too few events."""
    fresh, scales, residuals = w.cell_count == 0, w.cell_scales, w.cell_columns[w.size + 2]
    if fresh:  # toys that share a whitening share the cells and their columns too
        _choose_cells(w, cells)
        w.cell_rank = 0
    fill(scales, 1.0, w.cell_count)
    used = _merge(w, w.centre_total, residuals)
    for cell in blocks(w.cell_count):
        scales[cell] = 1 / np.sqrt(max(LEAST_EXPECTED, residuals[cell]))
    for j in range(w.size if fresh else 0):
        column = w.cell_columns[w.cell_rank]
        _merge(w, w.basis[j], column)
        norm = _remove_model(w, column, used)
        if norm < 0.1 or w.curvature < 0.5:  # most of it may have cancelled
            norm = _remove_model(w, column, used)
        if norm > 1e-8 and w.cell_rank < used:  # else its side row holds it, and not the data
            rescale(column, 1 / math.sqrt(norm), used)
            w.cell_rank += 1
    for i in blocks(w.rows):
        w.scratch[i] = w.counts[i] - w.centre_total[i]
    _merge(w, w.scratch, residuals)
    return _remove_model(w, residuals, used), used - w.cell_rank


@kernel
def _gain_of_mode(w: Workspace, column: int, found: int) -> float:
    """The deviance that is lost by dropping a column, after the found others have been dropped.

    A parameter is the product of the point with a row of the triangle's inverse.
    """
    own, size = w.directions[found], w.size
    fill(own, 0.0, size)
    for j in range(column, size):
        rest = 1.0 if j == column else 0.0
        for k in range(column, j):
            rest -= own[k] * w.triangle[k, j]
        own[j] = rest / w.triangle[j, j]
    for k in range(found):
        add_multiple(own, -dot(w.directions[k], own, size), w.directions[k], size)
    rescale(own, 1 / math.sqrt(dot(own, own, size)), size)
    return dot(own, w.centre, size) ** 2


@kernel
def _gain_of_next(w: Workspace, degree: int, flat: int) -> float:
    """What the mode after this degree would gain on the cells, once the goodness of fit is known."""
    column, start = w.cell_columns[w.cell_rank], 0
    level = w.centre_total if w.nodes else w.columns[flat]
    for i in range(w.rows):
        w.scratch[i] = level[i] if i < w.bins else 0.0
    used = _merge(w, w.scratch, column)
    for cell in range(w.cell_count):
        low, high, start = w.lows[start], w.highs[w.cell_ends[cell] - 1], w.cell_ends[cell]
        x, before, value = 0.5 * (low + high), 0.0, 1.0
        for n in range(degree + 1):
            before, value = value, ((2 * n + 1) * x * value - n * before) / (n + 1)
        column[cell] *= value
    whole, norm = dot(column, column, used), _remove_model(w, column, used)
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
        flat = w.first_mode + j if degrees[j] == 0 else flat
    earlier_gain = last_gain = 0.0
    for below in range(4):
        for j in range(len(degrees)):
            if degrees[j] == top - below:
                gain = _gain_of_mode(w, w.first_mode + j, dropped)
                last_gain += gain * (below < 2)
                earlier_gain += gain * (below >= 2)
                dropped += 1
    rank = w.cell_rank
    next_gain = _gain_of_next(w, top, flat) + _gain_of_next(w, top + 1, flat)
    w.cell_rank = rank
    return earlier_gain, last_gain, next_gain
