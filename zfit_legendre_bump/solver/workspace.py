"""The state that the kernels share while they work on one window.

Fits run in whitened coordinates, point = triangle @ parameters, in which the Hessian of the wide
model at its optimum is the identity. That removes any near-degeneracy of the columns, makes each
submodel a subspace, and makes the squared distance from the optimum a prediction of the deviance.

Every array is padded to whole blocks of lanes. The padding is zero in the basis, the weights, the
residual and all that is indexed by parameter, so their products need no mask. Elsewhere it is junk.
"""

from typing import TYPE_CHECKING

from .compiler import IndexTable, Indices, Masks, Matrix, Vector, allocator, struct

SWEEP = 4  # rows of the basis that one pass takes, for fewer loads and stores


@struct
class Workspace:
    """The fields of the compiled struct. "Rows" are the bins followed by the side rows."""

    bins: int
    rows: int
    size: int  # parameters, the signal last
    shared: int
    failed: bool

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
    mean_count: float
    tolerance: float  # in events: a smaller violation of the domain is rounding

    # The whitening, and the wide optimum.
    basis: Matrix  # (parameter, row)
    triangle: Matrix
    metric: Vector  # the weights of the rows under which the basis is orthonormal
    leverage: Vector  # the squared norm of each row of the basis
    centre: Vector
    centre_total: Vector
    centre_deviance: float
    curvature: float  # these two turn a distance from the centre into a bound on the deviance
    skew: float

    # The submodel in hand: orthonormal directions, and what they leave of the signal.
    spanned: int
    depth: int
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

    cutoff: float  # a fit may stop once it has proved that it cannot get below this deviance,
    cutoff_side: float  # nor on this side of its yield, if that is +1 or -1
    abandoned: bool
    smooth: bool

    # The constraints that hold as equalities.
    active_count: int
    active: Indices
    suspects: Indices  # their number, then those that held last time; they are tried first
    multipliers: Vector
    active_triangle: Matrix
    normal: Vector
    rotated: Vector
    dual_step: Vector
    margins: Matrix  # of the trial from the two constraints of each row

    # What is known of each submodel.
    first: int
    last: int
    exact: bool  # False answers from the quadratic prediction, for starting values alone
    members: Masks
    present: Matrix  # (optional column or the signal, submodel) 1 or 0
    floating: Vector  # how many parameters, counted with their charges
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
    recent_suspects: IndexTable
    recent_smooth: Vector  # 1 if that fit needed no Hessian, so the predicted one holds there
    units: Matrix  # see prediction.py
    left: Matrix
    bounds: Vector

    # What exponential.py needs, with the problem as it was given.
    nodes: int  # of the quadrature in each bin; 0 if the modes are not in an exponent
    first_mode: int
    of_events: bool
    start: Vector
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

    # The goodness of fit.
    cell_count: int  # 0 until the cells are made for this whitening
    cell_rank: int
    cell_ends: Indices
    cell_scales: Vector
    cell_columns: Matrix

    if TYPE_CHECKING:  # roots.py attaches it

        def lowest(self, low: float, high: float) -> tuple[float, float, float, int]: ...


new_workspace = allocator(Workspace)
