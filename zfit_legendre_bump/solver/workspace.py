"""The state that the kernels share while they work on one window.

Fits run in whitened coordinates, point = triangle @ parameters, in which the Hessian of the wide
model at its optimum is the identity. That removes any near-degeneracy of the columns, makes each
submodel a subspace, and makes the squared distance from the optimum a prediction of the deviance.

Every array is padded to whole blocks of lanes. The padding is zero in the basis, the weights, the
residual and all that is indexed by parameter, so their products need no mask. Elsewhere it is junk.
"""

from typing import TYPE_CHECKING, Annotated, get_args

from numba import types

from .arrays import Forward
from .problem import (
    Booleans,
    Floats,
    Integers,
)
from .struct import StructType, stack_allocator

Count = Annotated[int, types.int64]
Real = Annotated[float, types.float64]
Flag = Annotated[bool, types.boolean]
Vector = Annotated[Floats, Forward(types.float64, 1)]
Matrix = Annotated[Floats, Forward(types.float64, 2)]
Indices = Annotated[Integers, Forward(types.int64, 1)]
Masks = Annotated[Booleans, Forward(types.boolean, 2)]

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
