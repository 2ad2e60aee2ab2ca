"""The one block of memory behind a workspace, and the arrays that are cut from it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .compiler import WIDTH, kernel, link, view
from .problem import Floats, Integers, Problems
from .vectors import fill
from .workspace import SWEEP, Workspace

MOST_NODES = 4


class Memory(NamedTuple):
    """What lies behind a workspace. Python owns it: kernels allocate nothing."""

    numbers: Floats
    layout: Integers  # where each of the tables in attach() starts, its height and its width


@lru_cache(maxsize=256)
def _layout(size: int, optional: int, models: int, rows: int, nodes: int) -> tuple[Integers, int]:
    shapes = np.array(
        [
            (20 + 2 * size + SWEEP, rows),
            (12 + 8 * (size + 1), size + SWEEP - 1),
            (12 + optional * (optional + 2), models),
            (models, size),
            (models + 1, size + 1),
            (3, max(size + 1, rows)),
            (size + 7, nodes),
        ]
    )
    shapes[:, 1] += -shapes[:, 1] % WIDTH
    ends = shapes.prod(axis=1).cumsum()
    return np.column_stack([ends - shapes.prod(axis=1), shapes]), int(ends[-1]) + WIDTH


def allocate(problems: Problems) -> Memory:
    """Get ready for a batch: its memory, and the kernels that it needs."""
    link("core")
    exponent = problems.curves.exponent
    if exponent:
        link("curves")
    _, size, bins = problems.columns.shape
    rows, nodes = bins + problems.side_rows.shape[1], MOST_NODES * bins * exponent
    layout, length = _layout(size, size - problems.shared, len(problems.members), rows, nodes)
    return Memory(np.empty(length), layout)


@kernel
def _shape(entry: Integers) -> tuple[int, int]:
    return entry[1], entry[2]


@kernel
def attach(w: Workspace, memory: Memory, problems: Problems) -> None:
    w.size, w.shared, w.members = problems.columns.shape[1], problems.shared, problems.members
    size, optional, (numbers, layout) = w.size, w.size - w.shared, memory
    numbers = numbers[-np.int64(numbers.ctypes.data // 8) % WIDTH :]  # a block is one cache line

    by_row = view(numbers[layout[0, 0] :], _shape(layout[0]), np.float64)
    w.counts, w.offset, w.signal, w.lower = by_row[0], by_row[1], by_row[2], by_row[3]
    w.upper, w.metric, w.centre_total, w.total = by_row[4], by_row[5], by_row[6], by_row[7]
    w.trial_total, w.residual, w.weights, w.scratch = by_row[8], by_row[9], by_row[10], by_row[11]
    w.spread, w.signal_part, w.leverage = by_row[12], by_row[13], by_row[14]
    w.cell_scales, w.margins, rest = by_row[15], by_row[16:18], by_row[18:]
    w.cell_columns, w.basis = rest[: size + 3], rest[size + 3 :]
    for j in range(size, size + SWEEP - 1):
        fill(w.basis[j], 0.0, by_row.shape[1])

    by_size = view(numbers[layout[1, 0] :], _shape(layout[1]), np.float64)
    w.small = view(by_size, (by_size.size,), np.float64)
    square = view(by_size[12:], (8, size + 1, by_size.shape[1]), np.float64)
    w.centre, w.point, w.step, w.trial = by_size[0], by_size[1], by_size[2], by_size[3]
    w.gradient, w.multipliers, w.normal = by_size[4], by_size[5], by_size[6]
    w.rotated, w.dual_step, w.parameters = by_size[7], by_size[8], by_size[9]
    w.reference, w.coefficients = by_size[10], by_size[11]
    w.triangle, w.span, w.signal_left, w.hessian = square[0], square[1], square[2], square[3]
    w.factor, w.directions, w.active_triangle = square[4], square[5], square[6]
    w.optional_columns = square[7]

    by_model = view(numbers[layout[2, 0] :], _shape(layout[2]), np.float64)
    w.cost, w.bounds, w.predicted_distance = by_model[0], by_model[1], by_model[2]
    w.predicted_yield, w.predicted_precision = by_model[3], by_model[4]
    w.free_yield, w.free_value, w.floating = by_model[5], by_model[6], by_model[7]
    w.recent_yield, w.recent_value, w.recent_slope = by_model[8], by_model[9], by_model[10]
    w.recent_smooth, w.present = by_model[11], by_model[12:]
    w.left, w.units = by_model[12 + optional :], by_model[12 + 2 * optional :]
    for m in range(len(w.members)):
        w.floating[m], w.present[optional - 1, m] = w.shared + 1, 1.0
        for k in range(optional - 1):
            w.present[k, m] = w.members[m, w.shared + k]
            w.floating[m] += w.present[k, m] * problems.charges[w.shared + k]

    w.recent_point = view(numbers[layout[3, 0] :], _shape(layout[3]), np.float64)
    w.recent_suspects = view(numbers[layout[4, 0] :], _shape(layout[4]), np.int64)
    w.suspects = w.recent_suspects[len(w.members)]
    whole = view(numbers[layout[5, 0] :], _shape(layout[5]), np.int64)
    w.span_columns, w.active, w.cell_ends = whole[0], whole[1], whole[2]
    by_node = view(numbers[layout[6, 0] :], _shape(layout[6]), np.float64)
    w.node_weights, w.node_values, w.node_reference = by_node[0], by_node[1], by_node[2]
    w.node_scratch, w.node_modes = by_node[3], by_node[4:]
    fill(view(by_node, (by_node.size,), np.float64), 0.0, by_node.size)
