"""A background whose modes are in an exponent.

Linearised at a point, it fills the same basis and offset as a linear model does, so Newton steps
and the boundary work unchanged. Only the value and the gradient are computed here directly.
"""

import math

import numpy as np

from .compiler import Indices, Vector, kernel, unit
from .likelihood import expectation
from .memory import MOST_NODES
from .problem import Floats, Problems
from .vectors import copy
from .workspace import Workspace

_RULES = [np.polynomial.legendre.leggauss(max(n, 1)) for n in range(MOST_NODES + 1)]
_NODES, _WEIGHTS = (np.array([np.resize(r[k], MOST_NODES) for r in _RULES]) for k in range(2))
NO_EVENTS = 1e-10  # in a bin
SERIES_REACH = 0.25  # of the change of an exponent; the first term left out is below 1e-17


@kernel
def load_curves(w: Workspace, problems: Problems, index: int) -> None:
    """Point the workspace at one problem's arrays and, for an exponent, set its modes at the nodes."""
    curves = problems.curves
    w.columns = problems.columns[index]
    w.fixed = problems.offset[index]
    w.side_rows = problems.side_rows[index]
    w.lows = problems.lows[index]
    w.highs = problems.highs[index]
    w.first_mode = curves.first_mode
    w.of_events = curves.of_events
    w.start = curves.start
    w.nodes = 0
    if curves.exponent:
        _set_nodes(w, curves.degrees, problems.bins[index])


@unit("curves")
def _set_nodes(w: Workspace, degrees: Indices, bins: int) -> None:
    """Set the weight of each node of the quadrature, and each mode's value there."""
    widest = 0.0
    top = 0
    for i in range(bins):
        widest = max(widest, w.highs[i] - w.lows[i])
    for degree in degrees:
        top = max(top, degree)
    w.nodes = 2 if widest < 1 / 40 else 3 if widest < 1 / 20 else MOST_NODES
    x = w.node_values
    before = w.node_reference
    current = w.node_scratch
    for node in range(w.nodes):
        share = 0.5 * (1 + _NODES[w.nodes, node])
        for i in range(bins):
            k = node * bins + i
            x[k] = w.lows[i] + share * (w.highs[i] - w.lows[i])
            w.node_weights[k] = 0.5 * _WEIGHTS[w.nodes, node] * w.columns[w.first_mode, i]
            before[k] = 0.0
            current[k] = 1.0
    for degree in range(top + 1):
        for j in range(len(degrees)):
            if degrees[j] == degree:
                copy(current, w.node_modes[j], w.nodes * bins)
        rise = (2 * degree + 1) / (degree + 1)
        fall = degree / (degree + 1)
        for k in range(w.nodes * bins):
            before[k], current[k] = current[k], rise * x[k] * current[k] - fall * before[k]


@kernel
def _sum_modes(w: Workspace, coefficients: Floats, out: Floats) -> None:
    """Set out to the sum of the modes with these coefficients, at every node."""
    modes = w.node_modes
    count = w.size - 1 - w.first_mode
    points = w.nodes * w.bins
    for k in range(points):
        out[k] = 0.0
    for j in range(0, count, 4):  # the rows of node_modes are padded with zeros
        a = coefficients[j]
        b = coefficients[j + 1]
        c = coefficients[j + 2]
        d = coefficients[j + 3]
        one = modes[j]
        two = modes[j + 1]
        three = modes[j + 2]
        four = modes[j + 3]
        for k in range(points):
            out[k] += a * one[k] + b * two[k] + c * three[k] + d * four[k]


@kernel
def _set_node_values(w: Workspace) -> None:
    """Set w.node_values to the exponential at each node, times the node's weight.

    Near the last reference exp() is a short series, which vectorises where the library's cannot.
    """
    count = w.size - 1 - w.first_mode
    points = w.nodes * w.bins
    change = w.node_scratch
    coefficients = w.coefficients
    values = w.node_values
    reference = w.node_reference
    for j in range(len(coefficients)):
        coefficients[j] = w.parameters[w.first_mode + j] - w.reference[j] if j < count else 0.0
    _sum_modes(w, coefficients, change)
    far = 0
    for k in range(points):
        u = change[k]
        tail = 1 / 40320 + u * (1 / 362880 + u * (1 / 3628800 + u * (1 / 39916800 + u / 479001600)))
        middle = 1 / 24 + u * (1 / 120 + u * (1 / 720 + u * (1 / 5040 + u * tail)))
        values[k] = reference[k] * (1 + u * (1 + u * (1 / 2 + u * (1 / 6 + u * middle))))
        far += not abs(u) < SERIES_REACH
    if far:
        for j in range(count):
            coefficients[j] = w.reference[j] = w.parameters[w.first_mode + j]
        _sum_modes(w, coefficients, change)
        for k in range(points):
            values[k] = reference[k] = w.node_weights[k] * math.exp(change[k])


@unit("curves")
def evaluate(w: Workspace, point: Vector, total: Vector) -> None:
    """Set total to the exact expectation. Gradients and tangents are at the point last evaluated."""
    parameters = w.parameters
    triangle = w.triangle
    bins = w.bins
    last = w.size - 1
    for j in range(last, -1, -1):
        rest = point[j]
        for k in range(j + 1, w.size):
            rest -= triangle[j, k] * parameters[k]
        parameters[j] = rest / triangle[j, j]
    strength = parameters[last]
    signal = w.signal
    part = w.signal_part
    fixed = w.fixed
    for i in range(bins):
        part[i] = strength * signal[i]
        total[i] = fixed[i] + part[i]
    for j in range(w.first_mode):
        value = parameters[j]
        column = w.columns[j]
        for i in range(bins):
            total[i] += value * column[i]
    _set_node_values(w)
    for node in range(w.nodes):
        values = w.node_values[node * bins :]
        for i in range(bins):
            total[i] += values[i]
    for i in range(bins, w.rows):
        total[i] = 0.0
        for j in range(w.size):
            total[i] += w.side_rows[i - bins, j] * parameters[j]


@kernel
def set_exponent_gradient(w: Workspace) -> None:
    """Set w.gradient from w.residual, without forming the basis."""
    gradient = w.gradient
    residual = w.residual
    weighted = w.node_scratch
    bins = w.bins
    for node in range(w.nodes):
        values = w.node_values[node * bins :]
        out = weighted[node * bins :]
        for i in range(bins):
            out[i] = residual[i] * values[i]
    for j in range(w.size):
        in_exponent = w.first_mode <= j < w.size - 1
        column = w.node_modes[j - w.first_mode] if in_exponent else w.columns[j]
        if j == w.size - 1:
            column = w.signal
        values = weighted if in_exponent else residual
        slope = 0.0
        for k in range(w.nodes * bins if in_exponent else bins):
            slope += column[k] * values[k]
        for i in range(bins, w.rows):
            slope += w.side_rows[i - bins, j] * residual[i]
        gradient[j] = slope
    for j in range(w.size):
        for k in range(j):
            gradient[j] -= w.triangle[k, j] * gradient[k]
        gradient[j] /= w.triangle[j, j]


@unit("curves")
def linearise(w: Workspace) -> None:
    """Make basis and offset the tangent of the expectation at w.point, just evaluated."""
    basis = w.basis
    offset = w.offset
    bins = w.bins
    rows = w.rows
    last = w.size - 1
    copy(w.total, offset, rows)
    for j in range(w.size):
        row = basis[j]
        if j == last or j < w.first_mode:
            copy(w.signal if j == last else w.columns[j], row, bins)
        else:
            for i in range(bins):
                row[i] = 0.0
            for node in range(w.nodes):
                mode = w.node_modes[j - w.first_mode, node * bins :]
                values = w.node_values[node * bins :]
                for i in range(bins):
                    row[i] += mode[i] * values[i]
        for i in range(bins, rows):
            row[i] = w.side_rows[i - bins, j]
        for k in range(j):
            overlap = w.triangle[k, j]
            earlier = basis[k]
            for i in range(rows):
                row[i] -= overlap * earlier[i]
        scale = 1 / w.triangle[j, j]
        coordinate = w.point[j]
        for i in range(rows):
            row[i] *= scale
            offset[i] -= coordinate * row[i]


@unit("curves")
def has_vanished(w: Workspace) -> bool:
    """True if the exponent is on its way to −∞ in some empty bins.

    The deviance then has a limit and no minimum. Once it is there, Newton's steps are lost in rounding.
    """
    least = math.inf
    for i in range(w.bins):
        least = min(least, w.total[i] - w.signal_part[i] - w.fixed[i])
    return w.mean_count < 1 and least < NO_EVENTS


@unit("curves")
def linearise_with_floor(w: Workspace) -> None:
    """Set a basis to be whitened, in which a mode has a length even where the background has vanished."""
    for k in range(w.nodes * w.bins):
        w.node_values[k] += 1e-3 * w.mean_count
    linearise(w)


@kernel
def settle(w: Workspace) -> None:
    """Bring the expectation and the basis up to date after a fit."""
    if w.nodes:
        evaluate(w, w.point, w.total)
        linearise(w)
    elif w.smooth:
        expectation(w, w.point, w.total)


@unit("curves")
def guess_exponent(w: Workspace) -> None:
    """Linearise about a background equal to the counts, for a first least-squares fit."""
    for i in range(w.bins):
        background = max(w.counts[i] - w.fixed[i], 0.1 * w.counts[i]) + 0.5
        measure = w.columns[w.first_mode, i]
        w.offset[i] += background * (1 - math.log(background / measure))
        for j in range(w.first_mode, w.size - 1):
            w.basis[j, i] *= background / measure
