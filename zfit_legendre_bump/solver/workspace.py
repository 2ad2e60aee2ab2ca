"""The state that the kernels share while they work on one window.

Fits run in whitened coordinates, point = triangle @ parameters, in which the Hessian of the wide
model at its optimum is the identity. That removes any near-degeneracy of the columns, makes each
submodel a subspace, and makes the squared distance from the optimum a prediction of the deviance.

Every array is padded to whole blocks of lanes. The padding is zero in the basis, the weights, the
residual and all that is indexed by parameter, so their products need no mask. Elsewhere it is junk.
"""

from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, get_args

import numpy as np
from numba import types
from numpy.typing import NDArray

from .arrays import Forward, viewer
from .jit import kernel, link
from .lanes import WIDTH, blocks, live, repeated, sum_of, where
from .problem import (
    CENTRE,
    LOWER,
    SPREAD,
    UPPER,
    VARIATIONS,
    WEIGHT,
    Booleans,
    Data,
    Floats,
    Integers,
    Problems,
)
from .struct import StructType, stack_allocator
from .vectors import fill

Count = Annotated[int, types.int64]
Real = Annotated[float, types.float64]
Flag = Annotated[bool, types.boolean]
Vector = Annotated[Floats, Forward(types.float64, 1)]
Matrix = Annotated[Floats, Forward(types.float64, 2)]
Indices = Annotated[Integers, Forward(types.int64, 1)]
Masks = Annotated[Booleans, Forward(types.boolean, 2)]

# A smaller count (of an Asimov set) would pin its bin while hardly changing the deviance.
NEGLIGIBLE_COUNT = 1e-7
MOST_NODES = 4
SWEEP = 4  # rows of the basis that one pass takes, for fewer loads and stores


class Workspace:
    """The fields of the compiled struct. "Rows" are the bins followed by the side rows."""

    bins: Count
    rows: Count
    size: Count  # parameters, the signal last
    shared: Count
    failed: Flag

    small: Vector  # all the memory that is indexed by parameter

    # The problem, by row.
    counts: Vector  # the centre of the constraint, in a side row
    offset: Vector
    signal: Vector
    signal_part: Vector  # of the trial's total
    lows: Vector
    highs: Vector
    lower: Vector  # the least total that a step may reach
    upper: Vector  # side rows only
    spread: Vector  # side rows only
    mean_count: Real
    tolerance: Real  # in events: a smaller violation of the domain is rounding

    # The whitening, and the wide optimum.
    basis: Matrix  # (parameter, row)
    triangle: Matrix
    metric: Vector  # the weights of the rows under which the basis is orthonormal
    leverage: Vector  # the squared norm of each row of the basis
    centre: Vector
    centre_total: Vector
    centre_deviance: Real
    curvature: Real  # these two turn a distance from the centre into a bound on the deviance
    skew: Real
    give: Real  # the distance that a pull of 1 can make up, per signal event

    # The submodel in hand: orthonormal directions, and what they leave of the signal.
    spanned: Count
    depth: Count
    span: Matrix
    span_columns: Indices
    signal_left: Matrix
    optional_columns: Matrix  # of the triangle, without the shared coordinates

    # The fit in hand.
    point: Vector
    total: Vector
    step: Vector
    trial: Vector
    trial_total: Vector
    residual: Vector
    weights: Vector
    scratch: Vector
    gradient: Vector
    hessian: Matrix
    factor: Matrix
    directions: Matrix  # of the free parameters, orthonormal under the Hessian

    cutoff: Real  # a fit may stop once it has proved that it cannot get below this deviance,
    cutoff_side: Real  # nor on this side of its yield, if that is +1 or -1
    abandoned: Flag
    smooth: Flag

    # The constraints that hold as equalities.
    active_count: Count
    active: Indices
    suspects: Indices  # their number, then those that held last time; they are tried first
    multipliers: Vector
    active_triangle: Matrix
    normal: Vector
    rotated: Vector
    dual_step: Vector
    margins: Matrix  # of the trial from the two constraints of each row

    # What is known of each submodel.
    first: Count
    last: Count
    exact: Flag  # False answers from the quadratic prediction, for starting values alone
    members: Masks
    present: Matrix  # (optional column or the signal, submodel) 1 or 0
    floating: Vector  # how many parameters
    cost: Vector
    predicted_distance: Vector
    predicted_yield: Vector
    predicted_precision: Vector
    free_yield: Vector  # NaN until fitted
    free_value: Vector
    recent_yield: Vector  # NaN until fitted
    recent_value: Vector
    recent_slope: Vector
    recent_point: Matrix
    recent_suspects: Annotated[Integers, Forward(types.int64, 2)]
    recent_smooth: Vector  # 1 if that fit needed no Hessian, so the predicted one holds there
    units: Matrix  # see prediction.py
    left: Matrix
    bounds: Vector

    # What curves.py needs, with the problem as it was given.
    nodes: Count  # of the quadrature in each bin; 0 if the modes are not in an exponent
    varied: Flag
    first_mode: Count
    columns: Matrix
    fixed: Vector
    side_rows: Matrix
    parameters: Vector
    node_modes: Matrix
    node_weights: Vector
    node_values: Vector
    node_reference: Vector
    node_scratch: Vector
    reference: Vector  # the coefficients that give node_reference
    coefficients: Vector
    variations: Vector
    cumulative: Matrix
    signal_factor: Vector
    signal_slopes: Matrix
    tangent_slopes: Matrix  # of the signal's part, in each pull, where it was linearised
    tangent_pulls: Vector

    # The goodness of fit.
    cell_count: Count  # 0 until the cells are made for this whitening
    cell_rank: Count
    cell_ends: Indices
    cell_scales: Vector
    cell_columns: Matrix

    if TYPE_CHECKING:  # roots.py attaches it

        def lowest(self, low: float, high: float) -> tuple[float, float, float, int]: ...


_FIELDS = {name: get_args(of)[1] for name, of in Workspace.__annotations__.items()}
WORKSPACE = StructType("Workspace", _FIELDS)
new_workspace = stack_allocator(WORKSPACE)


class Memory(NamedTuple):
    """What lies behind a workspace. Python owns it: kernels allocate nothing."""

    numbers: Floats
    layout: Integers  # where each of the tables in attach() starts, its height and its width


@lru_cache(maxsize=256)
def _layout(size: int, optional: int, models: int, rows: int, nodes: int) -> tuple[Integers, int]:
    shapes = np.array(
        [
            (18 + 2 * VARIATIONS + 2 * size + SWEEP, rows),
            (13 + 8 * (size + 1), size + SWEEP - 1),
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
    exponent = len(problems.curves.exponent_modes) > 0
    if exponent or len(problems.curves.variations):
        link("curves")
    _, size, bins = problems.columns.shape
    rows, nodes = bins + problems.side_rows.shape[1], MOST_NODES * bins * exponent
    layout, length = _layout(size, size - problems.shared, len(problems.members), rows, nodes)
    return Memory(np.empty(length), layout)


_floats, _integers = viewer(types.float64), viewer(types.int64)


@kernel
def _shape(entry: Integers) -> tuple[int, int]:
    return entry[1], entry[2]


@kernel
def attach(w: Workspace, memory: Memory, problems: Problems) -> None:
    w.size, w.shared, w.members = problems.columns.shape[1], problems.shared, problems.members
    size, optional, (numbers, layout) = w.size, w.size - w.shared, memory
    numbers = numbers[-np.int64(numbers.ctypes.data // 8) % WIDTH :]  # a block is one cache line

    by_row = _floats(numbers, _shape(layout[0]))
    w.counts, w.offset, w.signal, w.lower = by_row[0], by_row[1], by_row[2], by_row[3]
    w.upper, w.metric, w.centre_total, w.total = by_row[4], by_row[5], by_row[6], by_row[7]
    w.trial_total, w.residual, w.weights, w.scratch = by_row[8], by_row[9], by_row[10], by_row[11]
    w.spread, w.signal_part, w.leverage = by_row[12], by_row[13], by_row[14]
    w.cell_scales, w.margins, rest = by_row[15], by_row[16:18], by_row[18 + 2 * VARIATIONS :]
    w.signal_slopes, w.tangent_slopes = by_row[18:], by_row[18 + VARIATIONS :]
    w.cell_columns, w.basis = rest[: size + 1], rest[size + 1 :]
    for j in range(size, size + SWEEP - 1):
        fill(w.basis[j], 0.0, by_row.shape[1])

    by_size = _floats(numbers[layout[1, 0] :], _shape(layout[1]))
    w.small = _floats(by_size, (by_size.size,))
    square = _floats(by_size[13:], (8, size + 1, by_size.shape[1]))
    w.centre, w.point, w.step, w.trial = by_size[0], by_size[1], by_size[2], by_size[3]
    w.gradient, w.multipliers, w.normal = by_size[4], by_size[5], by_size[6]
    w.rotated, w.dual_step, w.parameters = by_size[7], by_size[8], by_size[9]
    w.reference, w.coefficients, w.tangent_pulls = by_size[10], by_size[11], by_size[12]
    w.triangle, w.span, w.signal_left, w.hessian = square[0], square[1], square[2], square[3]
    w.factor, w.directions, w.active_triangle = square[4], square[5], square[6]
    w.optional_columns = square[7]

    by_model = _floats(numbers[layout[2, 0] :], _shape(layout[2]))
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
            w.floating[m] += w.present[k, m]

    w.recent_point = _floats(numbers[layout[3, 0] :], _shape(layout[3]))
    w.recent_suspects = _integers(numbers[layout[4, 0] :], _shape(layout[4]))
    w.suspects, whole = (
        w.recent_suspects[len(w.members)],
        _integers(numbers[layout[5, 0] :], _shape(layout[5])),
    )
    w.span_columns, w.active, w.cell_ends = whole[0], whole[1], whole[2]
    by_node = _floats(numbers[layout[6, 0] :], _shape(layout[6]))
    w.node_weights, w.node_values, w.node_reference = by_node[0], by_node[1], by_node[2]
    w.node_scratch, w.node_modes = by_node[3], by_node[4:]
    fill(_floats(by_node, (by_node.size,)), 0.0, by_node.size)


@kernel
def copy(source: NDArray[Any], target: NDArray[Any], length: int) -> None:
    for i in range(length):
        target[i] = source[i]


@kernel
def reset(w: Workspace) -> None:
    """Start afresh on the counts in w.counts."""
    counts, bins = w.counts, w.bins
    events = repeated(0.0)
    for i in blocks(bins):
        events += where(live(i), counts[i], 0.0)
    w.mean_count = (sum_of(events) + 1.0) / bins
    w.tolerance = 1e-11 / bins + 1e-13 * w.mean_count
    negligible = min(NEGLIGIBLE_COUNT + 100 * w.tolerance, 0.5)
    for i in blocks(bins):
        counts[i] = where(live(i) & (counts[i] <= negligible), 0.0, counts[i])
    w.failed, w.cutoff, w.suspects[0] = False, np.inf, 0
    w.reference[0] = np.nan


@kernel
def clear(w: Workspace) -> None:
    """Restore the padding, whatever another window or a failed fit has left there."""
    fill(w.small, 0.0, len(w.small))
    fill(w.weights, 0.0, w.rows)
    fill(w.residual, 0.0, w.rows)
    w.reference[0] = np.nan


@kernel
def load_data(w: Workspace, problems: Problems, index: int, data: Data, toy: int) -> None:
    bins = problems.bins[index]
    w.bins, w.rows = bins, bins + problems.side_rows.shape[1]
    counts, source, own = data.counts[toy], problems.source[index], w.counts
    for i in range(bins):
        own[i] = counts[np.uint64(source[i])]
    for i in range(bins, w.rows):
        terms = problems.side_terms[index, i - bins]
        own[i] = terms[CENTRE] + terms[SPREAD] * data.pulls[toy, i - bins]
    reset(w)


@kernel
def load_model(w: Workspace, problems: Problems, index: int) -> None:
    """Take one problem of the batch, not yet whitened."""
    bins, size = w.bins, w.size
    clear(w)
    copy(problems.offset[index], w.offset, bins)
    copy(problems.columns[index, size - 1], w.signal, bins)
    basis, triangle = w.basis, w.triangle
    for j in range(size):
        triangle[j, j] = 1.0
        column = problems.columns[index, j]
        for i in blocks(bins - bins % WIDTH):  # the problem's own arrays have no padding
            basis[j, i] = column[i]
        for i in range(bins - bins % WIDTH, w.rows + -w.rows % WIDTH):
            basis[j, i] = column[i] if i < bins else 0.0
    for i in range(bins, w.rows):
        terms = problems.side_terms[index, i - bins]
        w.metric[i], w.spread[i], w.offset[i] = terms[WEIGHT], terms[SPREAD], 0.0
        w.lower[i], w.upper[i] = terms[LOWER], terms[UPPER]
        for j in range(size):
            basis[j, i] = problems.side_rows[index, i - bins, j]


@kernel
def load_costs(w: Workspace, problems: Problems, index: int) -> None:
    for m in blocks(len(w.members)):
        w.cost[m] = problems.penalty[index] * w.floating[m]
