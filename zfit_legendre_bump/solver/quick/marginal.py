"""A linear model whose soft columns are integrated out, for a grid of widths of their constraints.

The noise is 1 in each row. With the free columns projected out and the soft ones B given the widths
height × scales, the data have the covariance C = 1 + height² (B scales) (B scales)'. Reflections make
that tridiagonal once for each set of scales. Each height then costs a single pass along the diagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiler import entry, kernel
from ..problem import Floats

DEPENDENT = 1e-26  # of its squared norm: a column with less left is a sum of the others
VANISHING = 1e-200  # a smaller squared norm could not be divided by


class Products(NamedTuple):
    """The axes are (window, scales, height), and then the probe. The first probe is the data."""

    log_determinants: Floats  # of C
    overlaps: Floats  # probe' C⁻¹ data
    squares: Floats  # probe' C⁻¹ probe


class _Scratch(NamedTuple):
    coordinates: Floats  # (direction, column) of every column along those of the model
    matrix: Floats  # (soft, soft)
    probes: Floats  # (soft, probe) their coordinates, after the reflections
    by_soft: Floats  # (2, soft)
    by_probe: Floats  # (3, probe)


@kernel
def _dot(one: Floats, other: Floats) -> float:
    product = 0.0
    for i in range(len(one)):
        product += one[i] * other[i]
    return product


@kernel
def _add(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@kernel
def _orthogonalise(columns: Floats, coordinates: Floats) -> None:
    """Modified Gram-Schmidt. The probes are left with what no column of the model describes."""
    for j in range(len(coordinates)):
        left = _dot(columns[j], columns[j])
        whole = left
        for k in range(j):
            whole += coordinates[k, j] ** 2
        scale = 1 / math.sqrt(left) if left > DEPENDENT * whole + VANISHING else 0.0
        coordinates[j, j] = left * scale
        for k in range(j + 1, len(columns)):
            coordinates[j, k] = scale * _dot(columns[j], columns[k])
            _add(columns[k], -scale * coordinates[j, k], columns[j])


@kernel
def _set_matrix(scales: Floats, scratch: _Scratch) -> None:
    """(B scales) (B scales)' and the probes, in the directions that the soft columns span."""
    size = len(scales)
    first = len(scratch.coordinates) - size
    weighted = scratch.by_soft[0]
    for j in range(size):
        row = scratch.coordinates[first + j, first:]
        for k in range(size):
            weighted[k] = row[k] * scales[k] ** 2
        for k in range(j + 1):
            product = _dot(weighted, scratch.coordinates[first + k, first:])
            scratch.matrix[j, k] = scratch.matrix[k, j] = product
        for k in range(scratch.probes.shape[1]):
            scratch.probes[j, k] = row[size + k]


@kernel
def _reflect(first: int, scratch: _Scratch) -> None:
    """Householder's reflection of the rows from first on, which clears the row before but for one."""
    matrix = scratch.matrix
    mirror = scratch.by_soft[0, first:]
    image = scratch.by_soft[1, first:]
    along = scratch.by_probe[0]
    row = matrix[first - 1, first:]
    length = math.copysign(math.sqrt(_dot(row, row)), row[0])
    if abs(length) < 1e-100:
        return
    scale = 1 / math.sqrt(length * (length + row[0]))  # the mirror's squared norm is then 2
    for j in range(len(row)):
        mirror[j] = scale * row[j]
    mirror[0] += scale * length
    row[0] = -length
    for j in range(len(row)):
        image[j] = _dot(matrix[first + j, first:], mirror)
    _add(image, -0.5 * _dot(image, mirror), mirror)
    for k in range(len(along)):
        along[k] = 0.0
    for j in range(len(row)):
        _add(matrix[first + j, first:], -mirror[j], image)
        _add(matrix[first + j, first:], -image[j], mirror)
        _add(along, mirror[j], scratch.probes[first + j])
    for j in range(len(row)):
        _add(scratch.probes[first + j], -mirror[j], along)


@kernel
def _eliminate(height: float, scratch: _Scratch, overlaps: Floats, squares: Floats) -> float:
    """Set the products for one height, and return the logarithm of the determinant."""
    matrix = scratch.matrix
    solved = scratch.by_probe[0]
    for k in range(len(solved)):
        solved[k] = 0.0
        overlaps[k] = scratch.by_probe[1, k]
        squares[k] = scratch.by_probe[2, k]
    log_determinant = 0.0
    product = 1.0  # of the pivots whose logarithms have not been taken
    inverse = 0.0  # of the last pivot
    for j in range(len(matrix)):
        beside = height**2 * matrix[j - 1, j] if j else 0.0
        carried = beside * inverse
        pivot = max(1 + height**2 * matrix[j, j] - beside * carried, 1.0)  # less is rounding
        inverse = 1 / pivot
        product *= pivot
        if product > 1e100:
            log_determinant += math.log(product)
            product = 1.0
        probes = scratch.probes[j]
        data = probes[0] - carried * solved[0]
        for k in range(len(solved)):
            solved[k] = probes[k] - carried * solved[k]
            overlaps[k] += inverse * solved[k] * data
            squares[k] += inverse * solved[k] ** 2
    return log_determinant + math.log(product)


@entry
def _integrate(
    columns: Floats, scales: Floats, heights: Floats, products: Products, scratch: _Scratch
) -> None:
    for w in range(len(columns)):
        _orthogonalise(columns[w], scratch.coordinates)
        rests = columns[w, len(scratch.coordinates) :]
        for k in range(len(rests)):
            scratch.by_probe[1, k] = _dot(rests[k], rests[0])
            scratch.by_probe[2, k] = _dot(rests[k], rests[k])
        for s in range(len(scales)):
            _set_matrix(scales[s], scratch)
            for first in range(1, len(scratch.matrix) - 1):
                _reflect(first, scratch)
            for h in range(len(heights)):
                products.log_determinants[w, s, h] = _eliminate(
                    heights[h], scratch, products.overlaps[w, s, h], products.squares[w, s, h]
                )


def integrate_out(columns: Floats, free: int, scales: Floats, heights: Floats) -> Products:
    """columns are (window, column, row): so many free ones, the soft ones, and the probes.

    scales are (set, soft column). The columns are overwritten.
    """
    windows, count, _ = columns.shape
    sets, soft = scales.shape
    probes = count - free - soft
    grid = windows, sets, len(heights)
    products = Products(np.empty(grid), *np.empty((2, *grid, probes)))
    scratch = _Scratch(
        np.zeros((free + soft, count)),
        np.empty((soft, soft)),
        np.empty((soft, probes)),
        np.empty((2, soft)),
        np.empty((3, probes)),
    )
    _integrate(columns, scales, heights, products, scratch)
    return products
