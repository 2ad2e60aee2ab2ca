"""The change to whitened coordinates, and the submodels as subspaces of them."""

import math

from .compiler import blocks, int64, kernel, unit
from .likelihood import project
from .problem import Floats
from .vectors import add_multiple, assign, dot, rescale
from .workspace import Workspace

DEPENDENT = 1e-26  # of its squared norm: a column with less left is a sum of the others


@kernel
def forget_span(w: Workspace) -> None:
    """Drop the spanned submodel and the cells, and take the optional columns anew from the triangle."""
    w.spanned = -1
    w.depth = 0
    w.cell_count = 0
    triangle = w.triangle
    columns = w.optional_columns
    shared = w.shared
    size = w.size
    for column in range(shared, size):
        for j in range(shared, column + 1):
            columns[column, j] = triangle[j, column]
    assign(columns[size - 1], w.signal_left[0], size)


@unit()
def whiten(w: Workspace) -> None:
    """Make the basis orthonormal under w.weights by modified Gram-Schmidt; carry w.point along."""
    basis = w.basis
    weights = w.weights
    scratch = w.scratch
    size = w.size
    rows = w.rows
    factor = w.factor
    triangle = w.triangle
    point = w.point
    assign(weights, w.metric, rows)
    for j in range(size):
        for i in blocks(rows):
            scratch[i] = weights[i] * basis[j, i]
        project(w, scratch, j, factor[j])
        left = factor[j, j]
        whole = left
        for k in range(j):
            whole += factor[k, j] ** 2
        if not left > DEPENDENT * whole:
            w.failed = True
            return
        scale = 1 / math.sqrt(left)
        rescale(basis[j], scale, rows)
        factor[j, j] *= scale
        for k in range(j + 1, size):
            factor[j, k] *= scale
            add_multiple(basis[k], -factor[j, k], basis[j], rows)
    for j in range(size):  # both factors are upper triangular, so this can be done in place
        moved = factor[j, j] * point[j]
        rescale(triangle[j], factor[j, j], size)
        for k in range(j + 1, size):
            moved += factor[j, k] * point[k]
            add_multiple(triangle[j], factor[j, k], triangle[k], size)
        point[j] = moved
    forget_span(w)


@kernel
def replace_signal(w: Workspace, signal: Floats) -> None:
    """Take another signal, which is zero beyond the bins. The rest of the basis stays as it is."""
    last = w.size - 1
    row = w.basis[last]
    weighted = w.scratch
    overlaps = w.gradient
    assign(signal, w.signal, w.rows)
    assign(signal, row, w.rows)
    for i in range(w.bins, w.rows):
        row[i] = w.side_rows[i - w.bins, last]
    for i in blocks(w.rows):
        weighted[i] = w.metric[i] * row[i]
    project(w, weighted, int64(0), overlaps)
    for j in range(last):
        w.triangle[j, last] = overlaps[j]
        add_multiple(row, -overlaps[j], w.basis[j], w.rows)
    for i in blocks(w.rows):
        weighted[i] = w.metric[i] * row[i]
    norm = dot(weighted, row, w.rows)
    w.failed |= not norm > DEPENDENT * overlaps[last] ** 2
    w.triangle[last, last] = math.sqrt(norm)
    rescale(row, 1 / math.sqrt(norm), w.rows)
    forget_span(w)


@kernel
def _extend_span(w: Workspace, depth: int, column: int) -> None:
    """Set the span's direction at this depth from one more column, and what it leaves of the signal."""
    span = w.span
    direction = w.span[depth]
    left = w.signal_left[depth + 1]
    size = w.size
    assign(w.optional_columns[column], direction, size)
    norm = dot(direction, direction, size)
    for _ in range(3 if depth else 0):  # again if most of it cancelled, to restore orthogonality
        for k in range(depth):
            add_multiple(direction, -dot(span[k], direction, size), span[k], size)
        before = norm
        norm = dot(direction, direction, size)
        if norm > 1e-2 * before:
            break
    assign(w.signal_left[depth], left, size)
    add_multiple(left, -dot(direction, left, size) / norm, direction, size)
    rescale(direction, 1 / math.sqrt(norm), size)
    w.span_columns[depth] = column


@kernel
def set_span(w: Workspace, model: int) -> None:
    """Span a submodel's optional columns, keeping what it has in common with the last one.

    The shared columns come first, so they span the first coordinates and need no work.
    """
    if w.spanned == model:
        return
    valid = w.depth
    depth = 0 * valid
    for column in range(w.shared, w.size - 1):
        if w.members[model, column]:
            if depth >= valid or w.span_columns[depth] != column:
                _extend_span(w, depth, column)
                valid = 0
            depth += 1
    w.spanned = model
    w.depth = depth
