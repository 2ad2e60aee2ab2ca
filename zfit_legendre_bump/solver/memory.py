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
    """The start, height and width of each table of a workspace, and how many numbers they take."""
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
    """The memory of a workspace for this batch. It also links the kernels that the batch needs."""
    link("core")
    exponent = problems.curves.exponent
    if exponent:
        link("curves")
    _, size, bins = problems.columns.shape
    rows = bins + problems.side_rows.shape[1]
    nodes = MOST_NODES * bins * exponent
    layout, length = _layout(size, size - problems.shared, len(problems.members), rows, nodes)
    return Memory(np.empty(length), layout)


@kernel
def _shape(entry: Integers) -> tuple[int, int]:
    """The height and the width in one row of the layout."""
    return entry[1], entry[2]


@kernel
def attach(w: Workspace, memory: Memory, problems: Problems) -> None:
    """Cut the arrays of a workspace from its memory, and note the columns of each submodel."""
    w.size = problems.columns.shape[1]
    w.shared = problems.shared
    w.members = problems.members
    size = w.size
    optional = w.size - w.shared
    numbers, layout = memory
    numbers = numbers[-np.int64(numbers.ctypes.data // 8) % WIDTH :]  # a block is one cache line

    by_row = view(numbers[layout[0, 0] :], _shape(layout[0]), np.float64)
    w.counts = by_row[0]
    w.offset = by_row[1]
    w.signal = by_row[2]
    w.lower = by_row[3]
    w.upper = by_row[4]
    w.metric = by_row[5]
    w.centre_total = by_row[6]
    w.total = by_row[7]
    w.trial_total = by_row[8]
    w.residual = by_row[9]
    w.weights = by_row[10]
    w.scratch = by_row[11]
    w.spread = by_row[12]
    w.signal_part = by_row[13]
    w.leverage = by_row[14]
    w.cell_scales = by_row[15]
    w.margins = by_row[16:18]
    rest = by_row[18:]
    w.cell_columns = rest[: size + 3]
    w.basis = rest[size + 3 :]
    for j in range(size, size + SWEEP - 1):
        fill(w.basis[j], 0.0, by_row.shape[1])

    by_size = view(numbers[layout[1, 0] :], _shape(layout[1]), np.float64)
    w.small = view(by_size, (by_size.size,), np.float64)
    square = view(by_size[12:], (8, size + 1, by_size.shape[1]), np.float64)
    w.centre = by_size[0]
    w.point = by_size[1]
    w.step = by_size[2]
    w.trial = by_size[3]
    w.gradient = by_size[4]
    w.multipliers = by_size[5]
    w.normal = by_size[6]
    w.rotated = by_size[7]
    w.dual_step = by_size[8]
    w.parameters = by_size[9]
    w.reference = by_size[10]
    w.coefficients = by_size[11]
    w.triangle = square[0]
    w.span = square[1]
    w.signal_left = square[2]
    w.hessian = square[3]
    w.factor = square[4]
    w.directions = square[5]
    w.active_triangle = square[6]
    w.optional_columns = square[7]

    by_model = view(numbers[layout[2, 0] :], _shape(layout[2]), np.float64)
    w.cost = by_model[0]
    w.bounds = by_model[1]
    w.predicted_distance = by_model[2]
    w.predicted_yield = by_model[3]
    w.predicted_precision = by_model[4]
    w.free_yield = by_model[5]
    w.free_value = by_model[6]
    w.floating = by_model[7]
    w.recent_yield = by_model[8]
    w.recent_value = by_model[9]
    w.recent_slope = by_model[10]
    w.recent_smooth = by_model[11]
    w.present = by_model[12:]
    w.left = by_model[12 + optional :]
    w.units = by_model[12 + 2 * optional :]
    for m in range(len(w.members)):
        w.floating[m] = w.shared + 1
        w.present[optional - 1, m] = 1.0
        for k in range(optional - 1):
            w.present[k, m] = w.members[m, w.shared + k]
            w.floating[m] += w.present[k, m] * problems.charges[w.shared + k]

    w.recent_point = view(numbers[layout[3, 0] :], _shape(layout[3]), np.float64)
    w.recent_suspects = view(numbers[layout[4, 0] :], _shape(layout[4]), np.int64)
    w.suspects = w.recent_suspects[len(w.members)]
    whole = view(numbers[layout[5, 0] :], _shape(layout[5]), np.int64)
    w.span_columns = whole[0]
    w.active = whole[1]
    w.cell_ends = whole[2]
    by_node = view(numbers[layout[6, 0] :], _shape(layout[6]), np.float64)
    w.node_weights = by_node[0]
    w.node_values = by_node[1]
    w.node_reference = by_node[2]
    w.node_scratch = by_node[3]
    w.node_modes = by_node[4:]
    fill(view(by_node, (by_node.size,), np.float64), 0.0, by_node.size)
