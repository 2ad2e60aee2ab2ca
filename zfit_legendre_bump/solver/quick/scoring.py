"""Fits of exp(Σ aℓ Pℓ), with a Gaussian constraint on each aℓ, by Fisher scoring.

Each cell is integrated at a few Gauss nodes. A point holds the coefficients and then the yields.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiler import blocks, entry, kernel
from ..problem import Floats
from ..triangular import backward, factorise, forward
from ..vectors import dot
from .padding import zero_lanes

MOST_STEPS = 60
MOST_HALVINGS = 30
PRECISION = 1e-3  # of the deviance
TINY = 1e-100  # keeps ratios finite in the cells that are only padding
RIDGE = 1e-14  # of the diagonal, so that shapes that are alike still have a step
LARGEST_EXPONENT = 100.0
FIRST_STIFFNESS = 10.0  # holds the modes beyond the curvature in the first guess


class Cells(NamedTuple):
    """One window in effective events, or several along a first axis."""

    lows: Floats  # of each cell, from -1 to 1
    highs: Floats
    exposure: Floats  # what an exponent of 0 puts in each
    fitted: NDArray[np.bool_]  # False where a cell is vetoed, hidden or only padding
    counts: Floats
    offset: Floats  # from the components whose yields are known
    shapes: Floats  # (cell, shape) of those whose yields float, and are not negative


class Fits(NamedTuple):
    """The fit of one window, or those of several along a first axis."""

    point: Floats
    smooth: Floats  # (cell,) the exponential alone
    total: Floats  # with the offset and the shapes
    design: Floats  # (parameter, cell) the slope of the total in each


class _Scratch(NamedTuple):
    """The working arrays of a fit, which one window after another uses."""

    rule: Floats  # (2, node) the positions from 0 to 1, and weights that add up to 1
    modes: Floats  # (mode, node and cell)
    at_nodes: Floats  # (node and cell,)
    by_cell: Floats  # (3, cell)
    normal: Floats
    force: Floats
    step: Floats
    free: Floats  # 0 for a yield that is held at zero
    origin: Floats  # of a step


@kernel
def _set_modes(cells: Cells, scratch: _Scratch) -> None:
    """Set scratch.modes to each Legendre polynomial at the nodes of every cell."""
    modes = scratch.modes
    x = scratch.at_nodes
    length = len(cells.lows)
    for node in range(scratch.rule.shape[1]):
        for i in range(length):
            width = cells.highs[i] - cells.lows[i]
            x[node * length + i] = cells.lows[i] + width * scratch.rule[0, node]
    for k in range(len(x)):
        modes[0, k] = 1.0
    for degree in range(len(modes) - 1):
        rise = (2 * degree + 1) / (degree + 1)
        fall = degree / (degree + 1)
        before = modes[max(degree - 1, 0)]
        current = modes[degree]
        following = modes[degree + 1]
        for k in range(len(x)):
            following[k] = rise * x[k] * current[k] - fall * before[k]


@kernel
def _set_total(cells: Cells, fit: Fits, scratch: _Scratch) -> None:
    """Set the expectation at the fit's point. The exponential at each node is left in the scratch."""
    at_nodes = scratch.at_nodes
    length = len(cells.lows)
    size = len(scratch.modes)
    for k in range(len(at_nodes)):
        at_nodes[k] = 0.0
    for j in range(size):
        mode = scratch.modes[j]
        coefficient = fit.point[j]
        for k in range(len(at_nodes)):
            at_nodes[k] += coefficient * mode[k]
    for i in range(length):
        fit.smooth[i] = 0.0
        for node in range(scratch.rule.shape[1]):
            k = node * length + i
            exponent = min(max(at_nodes[k], -LARGEST_EXPONENT), LARGEST_EXPONENT)
            at_nodes[k] = cells.exposure[i] * scratch.rule[1, node] * math.exp(exponent)
            fit.smooth[i] += at_nodes[k]
        fit.total[i] = fit.smooth[i] + cells.offset[i] + TINY
        for j in range(size, len(fit.point)):
            fit.total[i] += fit.point[j] * cells.shapes[i, j - size]


@kernel
def _set_design(cells: Cells, fit: Fits, scratch: _Scratch) -> None:
    """Set fit.design, the slope of the total in each parameter, from the exponential at each node."""
    length = len(cells.lows)
    size = len(scratch.modes)
    for j in range(len(fit.point)):
        row = fit.design[j]
        if j >= size:
            for i in range(length):
                row[i] = cells.shapes[i, j - size]
            continue
        for i in range(length):
            row[i] = 0.0
        for node in range(scratch.rule.shape[1]):
            mode = scratch.modes[j, node * length :]
            values = scratch.at_nodes[node * length :]
            for i in range(length):
                row[i] += mode[i] * values[i]


@kernel
def _deviance(cells: Cells, fit: Fits, precisions: Floats) -> float:
    """The Poisson deviance of the fitted cells, plus the constraints on the coefficients."""
    deviance = 0.0
    for i in range(len(cells.lows)):
        if cells.fitted[i]:
            count = cells.counts[i]
            logarithm = math.log((count + TINY) / fit.total[i]) if count else 0.0
            deviance += 2 * (fit.total[i] - count + count * logarithm)
    for j in range(len(fit.point)):
        deviance += precisions[j] * fit.point[j] ** 2
    return deviance


@kernel
def _set_normal(design: Floats, precisions: Floats, size: int, scratch: _Scratch) -> None:
    """Set the matrix and the force of least squares. by_cell has the weights and weighted residuals."""
    weights = scratch.by_cell[0]
    residuals = scratch.by_cell[1]
    weighted = scratch.by_cell[2]
    for j in range(size):
        row = design[j]
        for i in blocks(len(row)):
            weighted[i] = weights[i] * row[i]
        scratch.force[j] = dot(residuals, row, len(row))
        for k in range(j + 1):
            scratch.normal[j, k] = dot(weighted, design[k], len(row))
        scratch.normal[j, j] += precisions[j] + RIDGE * scratch.normal[j, j]
        scratch.free[j] = 1.0


@kernel
def _set_step(size: int, scratch: _Scratch) -> float:
    """Solve the normal equations, and return the fall in deviance that this promises."""
    for j in range(size):
        scratch.step[j] = scratch.force[j] * scratch.free[j]
    factorise(scratch.normal, scratch.free, size, scratch.normal, TINY)
    gain = forward(scratch.normal, scratch.step, size)
    backward(scratch.normal, scratch.step, size)
    return gain


@kernel
def _guess_coefficients(cells: Cells, precisions: Floats, fit: Fits, scratch: _Scratch) -> None:
    """Set the coefficients by least squares in the logarithm of the counts, away from any peak."""
    length = len(cells.lows)
    size = len(scratch.modes)
    weights = scratch.by_cell[0]
    residuals = scratch.by_cell[1]
    mean = 0.0
    for i in range(length):
        mean += cells.counts[i] * cells.fitted[i] / length
        weights[i] = 1.0
        for node in range(scratch.rule.shape[1]):
            scratch.at_nodes[node * length + i] = scratch.rule[1, node]
    _set_design(cells, fit, scratch)  # it now has the mean of each mode in each cell
    for j in range(size, len(fit.point)):
        shape = fit.design[j]
        height = 0.0
        for i in range(length):
            height = max(height, shape[i])
        for i in range(length):
            if shape[i] > 1e-3 * height:
                weights[i] = 1e-3
    for i in range(length):
        count = cells.counts[i]
        rest = max(count - cells.offset[i], 0.1 * count) + 1e-3 + min(mean, 0.3)
        is_under_a_peak = weights[i] < 1
        weights[i] *= cells.fitted[i] * (min(rest, 1.0) if is_under_a_peak else rest)
        residuals[i] = weights[i] * math.log(rest / cells.exposure[i]) if cells.fitted[i] else 0.0
    _set_normal(fit.design, precisions, size, scratch)
    for j in range(3, size):
        scratch.normal[j, j] += FIRST_STIFFNESS
    _set_step(size, scratch)
    for j in range(size):
        fit.point[j] = scratch.step[j]


@kernel
def _guess_yields(cells: Cells, fit: Fits, scratch: _Scratch) -> None:
    """Set each yield from the excess over the exponential, as if it were the only one."""
    _set_total(cells, fit, scratch)
    for j in range(len(scratch.modes), len(fit.point)):
        shape = fit.design[j]
        overlap = 0.0
        norm = TINY
        for i in range(len(cells.lows)):
            if cells.fitted[i]:
                overlap += shape[i] * (cells.counts[i] - fit.total[i])
                norm += shape[i] ** 2
        fit.point[j] = max(overlap / norm, 0.0)


@kernel
def _descend(cells: Cells, precisions: Floats, fit: Fits, scratch: _Scratch) -> None:
    """Move the fit to its minimum by Fisher scoring. Each step is halved until the deviance falls."""
    point = fit.point
    first_yield = len(scratch.modes)
    _set_total(cells, fit, scratch)
    _set_design(cells, fit, scratch)
    deviance = _deviance(cells, fit, precisions)
    for _ in range(MOST_STEPS):
        for i in range(len(cells.lows)):
            scratch.by_cell[0, i] = cells.fitted[i] / fit.total[i]
            scratch.by_cell[1, i] = cells.fitted[i] * (cells.counts[i] / fit.total[i] - 1)
        _set_normal(fit.design, precisions, len(point), scratch)
        for j in range(len(point)):
            scratch.origin[j] = point[j]
            scratch.force[j] -= precisions[j] * point[j]
            if j >= first_yield and point[j] == 0 and scratch.force[j] < 0:
                scratch.free[j] = 0.0
        if not _set_step(len(point), scratch) > PRECISION:
            return
        reached = math.inf
        for halvings in range(MOST_HALVINGS):
            for j in range(len(point)):
                point[j] = scratch.origin[j] + scratch.step[j] / (1 << halvings)
            for j in range(first_yield, len(point)):
                point[j] = max(point[j], 0.0)
            _set_total(cells, fit, scratch)
            reached = _deviance(cells, fit, precisions)
            if reached <= deviance + PRECISION:
                break
        deviance = reached
        _set_design(cells, fit, scratch)


AT_START, FROM_START, FROM_GUESS = range(3)  # what is asked of a fit


@entry
def _fit_each(windows: Cells, precisions: Floats, task: int, fits: Fits, scratch: _Scratch) -> None:
    """Fill the fit of each window: only evaluated at its start, or fitted from that or from a guess."""
    lows, highs, exposure, fitted, counts, offset, shapes = windows
    for w in range(len(lows)):
        cells = Cells(lows[w], highs[w], exposure[w], fitted[w], counts[w], offset[w], shapes[w])
        fit = Fits(fits.point[w], fits.smooth[w], fits.total[w], fits.design[w])
        _set_modes(cells, scratch)
        if task == FROM_GUESS:
            _guess_coefficients(cells, precisions[w], fit, scratch)
            _guess_yields(cells, fit, scratch)
        if task == AT_START:
            _set_total(cells, fit, scratch)
            _set_design(cells, fit, scratch)
        else:
            _descend(cells, precisions[w], fit, scratch)


@cache
def _gauss_rule(nodes: int) -> Floats:
    """The nodes of Gauss's rule from 0 to 1, and their weights, as two rows."""
    positions, weights = np.polynomial.legendre.leggauss(nodes)
    return np.array([(positions + 1) / 2, weights / 2])


def run(task: int, cells: Cells, nodes: int, precisions: Floats, start: Floats) -> Fits:
    """The fits of several windows. precisions and start are (window, parameter); a yield's precision is 0."""
    windows, length, yields = cells.shapes.shape
    size = start.shape[1]
    smooth, total = np.empty((2, windows, length))
    fits = Fits(start.copy(), smooth, total, zero_lanes(windows, size, length))
    scratch = _Scratch(
        _gauss_rule(nodes),
        np.empty((size - yields, nodes * length)),
        np.empty(nodes * length),
        zero_lanes(3, length),
        np.empty((size, size)),
        *np.empty((4, size)),
    )
    _fit_each(Cells._make(map(np.ascontiguousarray, cells)), precisions, task, fits, scratch)
    return fits._replace(design=fits.design[..., :length])
