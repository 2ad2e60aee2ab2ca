"""The change to whitened coordinates, and the submodels as subspaces of them."""

import math

from numba.types import void

from .jit import kernel, unit
from .likelihood import project
from .workspace import WORKSPACE, Workspace, copy

DEPENDENT = 1e-26  # of its squared norm: a column with less of its own is a sum of the others


@kernel
def forget_span(w: Workspace) -> None:
    w.spanned, w.depth, w.cell_count = -1, 0, 0
    for j in range(w.size):
        w.signal_left[0, j] = w.triangle[j, w.size - 1] if j >= w.shared else 0.0


@unit(void(WORKSPACE))
def whiten(w: Workspace) -> None:
    """Make the basis orthonormal under w.weights by modified Gram-Schmidt; carry w.point along."""
    basis, weights, scratch, size, rows = w.basis, w.weights, w.scratch, w.size, w.rows
    factor, triangle, point = w.factor, w.triangle, w.point
    copy(weights, w.metric, rows)
    for j in range(size):
        for i in range(rows):
            scratch[i] = weights[i] * basis[j, i]
        project(w, scratch, j, factor[j])
        own = factor[j, j]
        whole = own
        for k in range(j):
            whole += factor[k, j] ** 2
        if not own > DEPENDENT * whole:
            w.failed = True
            return
        scale = 1 / math.sqrt(own)
        factor[j, j] = own * scale
        for i in range(rows):
            basis[j, i] *= scale
            scratch[i] = basis[j, i]
        for k in range(j + 1, size):
            factor[j, k] *= scale
            overlap = factor[j, k]
            for i in range(rows):
                basis[k, i] -= overlap * scratch[i]
    for j in range(size):  # both factors are upper triangular, so this can be done in place
        moved = 0.0
        for k in range(j, size):
            moved += factor[j, k] * point[k]
            product = 0.0
            for between in range(j, k + 1):
                product += factor[j, between] * triangle[between, k]
            triangle[j, k] = product
        point[j] = moved
    forget_span(w)


@kernel
def _extend_span(w: Workspace, depth: int, column: int) -> None:
    span, signal_left = w.span, w.signal_left
    shared, size = w.shared, w.size
    before = 0.0
    for j in range(shared, size):
        span[depth, j] = w.triangle[j, column]
        before += span[depth, j] ** 2
    norm = before
    for _ in range(3):  # again if most of the column cancelled, to restore orthogonality
        for k in range(depth):
            overlap = 0.0
            for j in range(shared, column):
                overlap += span[k, j] * span[depth, j]
            for j in range(shared, column):
                span[depth, j] -= overlap * span[k, j]
        norm = 0.0
        for j in range(shared, column + 1):
            norm += span[depth, j] ** 2
        if norm > 1e-2 * before:
            break
        before = norm
    scale = 1 / math.sqrt(norm)
    along_signal = 0.0
    for j in range(shared, column + 1):
        span[depth, j] *= scale
        along_signal += span[depth, j] * signal_left[depth, j]
    for j in range(shared, size):
        signal_left[depth + 1, j] = signal_left[depth, j] - along_signal * span[depth, j]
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
    w.spanned, w.depth = model, depth
