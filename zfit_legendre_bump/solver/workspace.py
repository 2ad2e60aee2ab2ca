"""The state that the kernels share while they work on one window.

Fits run in whitened coordinates, point = triangle @ parameters, in which the Hessian of the wide
model at its optimum is the identity. That removes any near-degeneracy of the columns, makes each
submodel a subspace, and makes the squared distance from the optimum a prediction of the deviance.
"""

from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, get_args

import numpy as np
from numba import types
from numpy.typing import NDArray

from .jit import kernel, link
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

Count = Annotated[int, types.int64]
Real = Annotated[float, types.float64]
Flag = Annotated[bool, types.boolean]
Vector = Annotated[Floats, types.float64[::1]]
Matrix = Annotated[Floats, types.float64[:, ::1]]
Indices = Annotated[Integers, types.int64[::1]]
Masks = Annotated[Booleans, types.boolean[:, ::1]]

# A smaller count (of an Asimov set) would pin its bin while hardly changing the deviance.
NEGLIGIBLE_COUNT = 1e-7
MOST_NODES = 4


class Workspace:
    """The fields of the compiled struct. "Rows" are the bins followed by the side rows."""

    bins: Count
    rows: Count
    size: Count  # parameters, the signal last
    shared: Count
    failed: Flag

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

    # What is known of each submodel.
    first: Count
    last: Count
    exact: Flag  # False answers from the quadratic prediction, for starting values alone
    members: Masks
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
    recent_suspects: Annotated[Integers, types.int64[:, ::1]]
    recent_smooth: Vector  # 1 if that fit needed no Hessian, so the predicted one holds there
    units: Matrix  # see prediction.py
    left: Matrix
    bounds: Vector
    queue: Indices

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
    cell_columns: Matrix

    if TYPE_CHECKING:  # roots.py attaches it

        def lowest(self, low: float, high: float) -> tuple[float, float, float, int]: ...


_FIELDS = {name: get_args(of)[1] for name, of in Workspace.__annotations__.items()}
WORKSPACE = StructType("Workspace", _FIELDS)
new_workspace = stack_allocator(WORKSPACE)


class Memory(NamedTuple):
    """The arrays behind a workspace. Python owns them: kernels allocate nothing."""

    by_row: Floats
    by_size: Floats
    by_model: Floats
    tall: Floats
    square: Floats
    points: Floats
    suspects: Integers
    indices: Integers
    by_node: Floats


def allocate(problems: Problems) -> Memory:
    """Get ready for a batch: its memory, and the kernels that it needs."""
    link("core")
    if len(problems.curves.exponent_modes) or len(problems.curves.variations):
        link("curves")
    _, size, bins = problems.columns.shape
    rows, models = bins + problems.side_rows.shape[1], len(problems.members)
    optional = size - problems.shared
    return Memory(
        np.empty((15 + 2 * VARIATIONS, rows)),
        np.empty((13, size + 3)),
        np.empty((11 + optional * (optional + 1), models)),
        np.empty((2, size + 1, rows)),
        np.empty((7, size + 1, size)),
        np.empty((models, size)),
        np.empty((models + 1, size + 1), np.int64),
        np.empty((4, max(models, size + 1, rows)), np.int64),
        np.zeros((size + 7, MOST_NODES * bins if len(problems.curves.exponent_modes) else 0)),
    )


@kernel
def attach(w: Workspace, memory: Memory, problems: Problems) -> None:
    by_row, by_size, by_model, tall, square, w.recent_point, suspects, indices, by_node = memory
    w.recent_suspects, w.suspects = suspects, suspects[len(suspects) - 1]
    w.size, w.shared, w.members = problems.columns.shape[1], problems.shared, problems.members
    w.counts, w.offset, w.signal, w.lower = by_row[0], by_row[1], by_row[2], by_row[3]
    w.upper, w.metric, w.centre_total, w.total = by_row[4], by_row[5], by_row[6], by_row[7]
    w.trial_total, w.residual, w.weights, w.scratch = by_row[8], by_row[9], by_row[10], by_row[11]
    w.spread, w.signal_part, w.leverage = by_row[12], by_row[13], by_row[14]
    w.signal_slopes, w.tangent_slopes = by_row[15 : 15 + VARIATIONS], by_row[15 + VARIATIONS :]
    w.parameters, w.reference, w.coefficients = by_size[9], by_size[10], by_size[11]
    w.tangent_pulls, w.node_weights, w.node_values = by_size[12], by_node[0], by_node[1]
    w.node_reference, w.node_scratch, w.node_modes = by_node[2], by_node[3], by_node[4:]
    w.centre, w.point, w.step, w.trial = by_size[0], by_size[1], by_size[2], by_size[3]
    w.gradient, w.multipliers, w.normal = by_size[4], by_size[5], by_size[6]
    w.rotated, w.dual_step = by_size[7], by_size[8]
    w.cost, w.bounds, w.predicted_distance = by_model[0], by_model[1], by_model[2]
    w.predicted_yield, w.predicted_precision = by_model[3], by_model[4]
    w.free_yield, w.free_value = by_model[5], by_model[6]
    w.recent_yield, w.recent_value, w.recent_slope = by_model[7], by_model[8], by_model[9]
    optional = w.size - w.shared
    w.recent_smooth, w.left, w.units = (
        by_model[10],
        by_model[11 : 11 + optional],
        by_model[11 + optional :],
    )
    w.basis, w.cell_columns = tall[0], tall[1]
    w.triangle, w.span, w.signal_left = square[0], square[1], square[2]
    w.hessian, w.factor, w.directions = square[4], square[5], square[6]
    w.active_triangle = square[3]
    w.span_columns, w.active, w.queue, w.cell_ends = indices[0], indices[1], indices[2], indices[3]


@kernel
def copy(source: NDArray[Any], target: NDArray[Any], length: int) -> None:
    for i in range(length):
        target[i] = source[i]


@kernel
def reset(w: Workspace) -> None:
    """Start afresh on the counts in w.counts."""
    counts, bins = w.counts, w.bins
    events = 0.0
    for i in range(bins):
        events += counts[i]
    w.mean_count = (events + 1.0) / bins
    w.tolerance = 1e-11 / bins + 1e-13 * w.mean_count
    negligible = min(NEGLIGIBLE_COUNT + 100 * w.tolerance, 0.5)
    for i in range(bins):
        counts[i] = counts[i] if counts[i] > negligible else 0.0
    w.failed, w.cutoff, w.suspects[0] = False, np.inf, 0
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
    copy(problems.offset[index], w.offset, bins)
    copy(problems.columns[index, size - 1], w.signal, bins)
    basis, triangle = w.basis, w.triangle
    for j in range(size):
        copy(problems.columns[index, j], basis[j], bins)
        for k in range(size):
            triangle[j, k] = 1.0 if j == k else 0.0
    for i in range(bins, w.rows):
        terms = problems.side_terms[index, i - bins]
        w.metric[i], w.spread[i], w.offset[i] = terms[WEIGHT], terms[SPREAD], 0.0
        w.lower[i], w.upper[i] = terms[LOWER], terms[UPPER]
        for j in range(size):
            basis[j, i] = problems.side_rows[index, i - bins, j]


@kernel
def load_costs(w: Workspace, problems: Problems, index: int) -> None:
    size = w.size
    members, cost, penalty = w.members, w.cost, problems.penalty[index]
    for m in range(len(members)):
        floating = 1
        for j in range(size - 1):
            floating += members[m, j]
        cost[m] = penalty * floating
