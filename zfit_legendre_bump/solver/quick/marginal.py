"""A linear model whose soft columns are integrated out, for a grid of widths of their constraints.

The noise is 1 in each row. With the free columns projected out and the soft ones B given the widths
height × scales, the data have the covariance C = 1 + height² (B scales) (B scales)'. Reflections make
that tridiagonal once for each set of scales. Each height then costs a single pass along the diagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiler import Block, blocks, entry, kernel, repeated
from ..problem import Floats
from ..vectors import add_multiple, dot, fill, logarithm, rescale
from .padding import in_lanes, zero_lanes

DEPENDENT = 1e-26  # of its squared norm: a column with less left is a sum of the others
VANISHING = 1e-200  # a smaller squared norm could not be divided by


class Products(NamedTuple):
    """The axes are (window, scales), then the probe if they have one, and last the height.

    The first probe is the data.
    """

    log_determinants: Floats  # of C
    overlaps: Floats  # probe' C⁻¹ data
    squares: Floats  # probe' C⁻¹ probe


class _Scratch(NamedTuple):
    """The last axes of all but the first are padded with zeros to whole blocks of lanes."""

    coordinates: Floats  # (direction, column) of every column along those of the model
    root: Floats  # (soft, soft) B scales
    matrix: Floats  # (soft, soft) its square, and then that made tridiagonal
    probes: Floats  # (soft, probe) their coordinates, after the reflections
    by_soft: Floats  # (2, soft)
    by_probe: Floats  # (3, probe)
    carried: Floats  # (soft, height) the share of each row that the elimination takes from the next
    inverses: Floats  # (soft, height) of the pivots
    solved_data: Floats  # (soft, height)


@kernel
def _orthogonalise(columns: Floats, coordinates: Floats) -> None:
    """Modified Gram-Schmidt. The probes are left with what no column of the model describes."""
    rows = columns.shape[1]
    for j in range(len(coordinates)):
        left = dot(columns[j], columns[j], rows)
        whole = left
        for k in range(j):
            whole += coordinates[k, j] ** 2
        scale = 1 / math.sqrt(left) if left > DEPENDENT * whole + VANISHING else 0.0
        coordinates[j, j] = left * scale
        rescale(columns[j], scale, rows)
        for k in range(j + 1, len(columns)):
            coordinates[j, k] = dot(columns[j], columns[k], rows)
            add_multiple(columns[k], -coordinates[j, k], columns[j], rows)


@kernel
def _set_matrix(scales: Floats, scratch: _Scratch) -> None:
    """(B scales) (B scales)' and the probes, in the directions that the soft columns span."""
    size = len(scales)
    first = len(scratch.coordinates) - size
    root = scratch.root
    for j in range(size):
        row = scratch.coordinates[first + j, first:]
        for k in range(size):
            root[j, k] = row[k] * scales[k]
        for k in range(j + 1):
            scratch.matrix[j, k] = scratch.matrix[k, j] = dot(root[j], root[k], size)
        for k in range(len(row) - size):
            scratch.probes[j, k] = row[size + k]


@kernel
def _reflect(first: int, scratch: _Scratch) -> None:
    """Householder's reflection of the rows from first on, which clears the row before but for one."""
    matrix = scratch.matrix
    size = len(matrix)
    probes = scratch.probes.shape[1]
    mirror = scratch.by_soft[0]
    image = scratch.by_soft[1]
    along = scratch.by_probe[0]
    for j in range(size):
        mirror[j] = matrix[first - 1, j] if j >= first else 0.0
    length = math.copysign(math.sqrt(dot(mirror, mirror, size)), mirror[first])
    if length**2 < VANISHING:
        return
    matrix[first - 1, first] = -length
    mirror[first] += length
    rescale(mirror, 1 / math.sqrt(length * mirror[first]), size)  # its squared norm is now 2
    fill(image, 0.0, size)
    fill(along, 0.0, probes)
    for j in range(first, size):
        add_multiple(image, mirror[j], matrix[j], size)
        add_multiple(along, mirror[j], scratch.probes[j], probes)
    add_multiple(image, -0.5 * dot(image, mirror, size), mirror, size)
    for j in range(first, size):
        for k in blocks(size):
            matrix[j, k] -= mirror[j] * image[k] + image[j] * mirror[k]
        add_multiple(scratch.probes[j], -mirror[j], along, probes)


@kernel
def _eliminate(heights: Floats, h: Block, scratch: _Scratch, log_determinants: Floats) -> None:
    """The factors of the tridiagonal C, for some heights."""
    matrix = scratch.matrix
    variance = heights[h] * heights[h]
    log_determinant = inverse = solved = repeated(0.0)
    for j in range(len(matrix)):
        beside = variance * (matrix[j - 1, j] if j else 0.0)
        carried = beside * inverse
        pivot = max(1 + variance * matrix[j, j] - beside * carried, 1.0)  # less is rounding
        log_determinant += logarithm(pivot)
        inverse = 1 / pivot
        solved = scratch.probes[j, 0] - carried * solved
        scratch.carried[j, h] = carried
        scratch.inverses[j, h] = inverse
        scratch.solved_data[j, h] = solved
    log_determinants[h] = log_determinant


@kernel
def _set_products(h: Block, scratch: _Scratch, overlaps: Floats, squares: Floats) -> None:
    for k in range(len(overlaps)):
        overlap = repeated(scratch.by_probe[1, k])
        square = repeated(scratch.by_probe[2, k])
        solved = repeated(0.0)
        for j in range(len(scratch.matrix)):
            solved = scratch.probes[j, k] - scratch.carried[j, h] * solved
            weighted = scratch.inverses[j, h] * solved
            overlap += weighted * scratch.solved_data[j, h]
            square += weighted * solved
        overlaps[k, h] = overlap
        squares[k, h] = square


@entry
def _integrate(
    columns: Floats, scales: Floats, heights: Floats, products: Products, scratch: _Scratch
) -> None:
    rows = columns.shape[2]
    for w in range(len(columns)):
        _orthogonalise(columns[w], scratch.coordinates)
        rests = columns[w, len(scratch.coordinates) :]
        for k in range(len(rests)):
            scratch.by_probe[1, k] = dot(rests[k], rests[0], rows)
            scratch.by_probe[2, k] = dot(rests[k], rests[k], rows)
        for s in range(len(scales)):
            _set_matrix(scales[s], scratch)
            for first in range(1, len(scratch.matrix) - 1):
                _reflect(first, scratch)
            for h in blocks(len(heights)):
                _eliminate(heights, h, scratch, products.log_determinants[w, s])
                _set_products(h, scratch, products.overlaps[w, s], products.squares[w, s])


def integrate_out(columns: Floats, free: int, scales: Floats, heights: Floats) -> Products:
    """columns are (window, column, row): so many free ones, the soft ones, and the probes.

    scales are (set, soft column).
    """
    windows, count, _ = columns.shape
    sets, soft = scales.shape
    probes = count - free - soft
    products = Products(
        zero_lanes(windows, sets, len(heights)), *zero_lanes(2, windows, sets, probes, len(heights))
    )
    scratch = _Scratch(
        np.zeros((free + soft, count)),
        zero_lanes(soft, soft),
        zero_lanes(soft, soft),
        zero_lanes(soft, probes),
        zero_lanes(2, soft),
        zero_lanes(3, probes),
        *zero_lanes(3, soft, len(heights)),
    )
    _integrate(in_lanes(columns), scales, in_lanes(heights), products, scratch)
    return Products._make(values[..., : len(heights)] for values in products)
