"""The arrays of the general solver, and the state that its kernels share."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..compiler import (
    WIDTH,
    IndexTable,
    Indices,
    Matrix,
    Vector,
    kernel,
    placer,
    record,
    struct,
    view,
    words_of,
)
from ..problem import Curves, Data, Floats, Integers, Problems
from ..workspace import SWEEP, Workspace

# What a nuisance parameter does: to the logarithms of the yield and the width, to the position, and as a
# spurious signal. The signal's changes along those are the first rows of Block.directions.
GAIN, STRETCH, SHIFT, SPURIOUS, EFFECTS = range(5)
# The terms of a nuisance parameter. WEIGHT is 1 if it has a constraint, and 0 if it only has limits. Outside
# the trusted range its table is not precise, so a fit that ends there has failed.
WEIGHT, LOW, HIGH, TRUSTED_LOW, TRUSTED_HIGH, TERMS = range(6)
# The columns of Variations.changes: its parameter, its first row, how many it has, and what they change.
PULL, FIRST_ROW, ROW_COUNT, TARGET = range(4)
# The rows of a change are by bin, for the signal or the background, or they are tables of the signal's CDF.
OF_SIGNAL, OF_BACKGROUND, OF_TABLE = range(3)
# What Block.scouted has of each submodel at each start: its least value, and the parabola about that.
LEAST, BEST_STRENGTH, PRECISION, SCOUTED = range(4)
# The rows of Block.bounds, which say what is known of each submodel at one strength.
VALUE, SLOPE, CURVATURE, LEEWAY, FITTED, EXCESS, BOUNDS = range(7)
MOST_INTERVALS = 64  # that wait to be searched; each halving of a range adds one
TRIES_PER_SUBMODEL = 4  # choices remembered as tried
SPLINE_ROWS = 4  # of a cubic, that are in use at one point
BORDER_VECTORS = 14  # see attach_general
# Fits at one mass. A model that suits its data takes some hundreds, and one that cannot a hundred times more.
PATIENCE = 1000
PULL_PRECISION = 1e-5  # of Λ. What a step of this gain leaves is smaller again


class Variations(NamedTuple):
    """What the nuisance parameters of one category do to its signal, for a batch of problems.

    An effect is odd × pull + even × even_part(pull). A change of shape is a sum of rows, whose amounts
    depend on how many it has. One row is a tangent, and two are an odd and an even part. More are the
    coefficients of a cubic spline, with even knots from the pull's lower limit to its upper one.
    """

    effects: Floats  # (problem, pull, odd or even and effect), with the shift in knots
    terms: Floats  # (problem, pull, term)
    ends: Floats  # (problem, 2, bin) the edges of each bin, in knots from the peak
    factors: Floats  # (problem, bin) from a share of the signal to the expectation
    # (problem, row, knot): the signal's CDF and its rise per knot, and then the same two for each row of a
    # change. It has no knots if no nuisance parameter stretches or shifts the signal.
    tables: Floats
    rows: Floats  # (problem, row, bin)
    changes: Integers  # (change, column)
    starts: Floats  # of the first nuisance parameter, from limit to limit, if it may have several minima


def _zeros(axes: int, kind: type = float) -> np.ndarray:
    """An empty array with so many axes, which only stands for its type."""
    return np.zeros((0,) * axes, kind)


NO_VARIATIONS = Variations(*map(_zeros, (3, 3, 3, 2, 3, 3)), _zeros(2, int), _zeros(1))  # type: ignore[call-arg]
record(NO_VARIATIONS)
record(Data(_zeros(2), _zeros(2)))
record(
    Problems(
        columns=_zeros(3),
        offset=_zeros(2),
        lows=_zeros(2),
        highs=_zeros(2),
        source=_zeros(2, int),
        bins=_zeros(1, int),
        middle=_zeros(1, int),
        side_rows=_zeros(3),
        side_terms=_zeros(3),
        penalty=_zeros(1),
        members=_zeros(2, bool),
        charges=_zeros(1),
        shared=0,
        curves=Curves(0, _zeros(1, int), False),
    )
)


@struct
class Block:
    """One category. Arrays by bin are padded with zeros, as those of its workspace are."""

    w: Workspace
    problems: Problems
    variations: Variations
    data: Data
    pull_indices: Indices  # of its nuisance parameters among all
    first: int  # its submodels first <= m < last compete
    last: int
    choice: int

    # The problem in hand.
    effects: Matrix
    terms: Matrix
    ends: Matrix
    factors: Vector
    table: Matrix
    rows: Matrix
    changes: IndexTable
    given_offset: Vector
    tails: Vector  # what the nominal signal has beyond its table

    # At the present pulls.
    offset: Vector  # with the spurious signal and the changes
    amounts: Matrix  # (amount or slope, row) of the rows of one change that are in use
    directions: Matrix  # (direction, bin): one for each effect, and then each change of shape
    links: Matrix  # (direction, pull) how far each pull moves the expectation along each
    stale: bool  # the workspace's bounds are those of other pulls

    # Of the last fit. The gradient is that of half the value.
    value: float
    slope: float
    gradient: Vector
    residual: Vector
    moments: Matrix  # (direction, parameter) the coordinates of each direction in the basis
    fisher: Matrix  # (direction, direction) what the submodel cannot take up
    wide_fisher: Matrix  # what the wide model cannot
    optional_fisher: Matrix  # what only the optional columns can

    bounds: Matrix
    held_gradient: Vector  # of the submodel that the bounds are compared with
    fading: float  # how fast the bounds' curvature falls with the distance in the strength
    moves: Matrix  # (submodel, pull) see selection.py
    scouted: Matrix  # (start and quantity, submodel) see roaming.py
    hopes: Vector  # by start


@struct
class General:
    """All the categories, and the border. A pull is a nuisance parameter in units of its error."""

    blocks: Matrix  # the memory of each Block
    pull_count: int
    wide: bool  # only the wide models compete
    failed: bool
    halt: Vector  # not 0 once the user has interrupted
    fits: int  # of a choice at some pulls, for the data set in hand
    inadequate: bool  # the wide models do not describe it
    scale: float  # roughly the error of the strength
    has_unconstrained: bool
    changes_shape: bool  # some nuisance parameter does more to a signal than scale it

    precision: float  # of Λ, to which the pulls are fitted
    is_scouted: bool

    terms: Matrix  # (term, pull)
    # What else adds to half the value, as a quadratic in the pulls. Both are empty if nothing does.
    tilt: Vector
    bowl: Matrix
    centres: Vector
    pulls: Vector
    loaded_pulls: Vector  # the pulls at which the workspaces' signals are

    # Of the last fit. The gradient and the Hessian are those of half the value.
    slope: float
    curvature: float  # half the second derivative in the strength, with the pulls following it
    softening: float  # that over the same at fixed pulls
    gradient: Vector
    hessian: Matrix  # the strength comes last
    factor: Matrix
    step: Vector
    free: Vector  # 1 for each pull that the step may move
    origin: Vector  # the pulls and the gradient where a step began
    old_gradient: Vector
    scratch: Vector

    # The selection at one strength.
    weakest: Matrix  # the Cholesky factor of a Hessian that no choice of submodels falls below
    lifted: Matrix
    held_pulls: Vector
    held_choice: Indices
    trial_choice: Indices
    summed_move: Vector
    far_value: float  # of the best choice tried that has moved the pulls far
    far_pulls: Vector
    drift: float  # the slope in the strength that the pulls add to the categories' own
    tried: IndexTable  # (try, category)
    tried_answers: Matrix  # (try, 2) the value and the slope
    tried_count: int

    # The search in the strength.
    intervals: Matrix  # (interval, 3) its ends, and where to look first
    best_pulls: Vector
    kept_pulls: Vector  # of the best piece so far; see roaming.py
    best_choice: Indices

    if TYPE_CHECKING:  # roaming.py attaches it

        def lowest(self, low: float, high: float) -> tuple[float, float, float, int]: ...


workspace_in = placer(Workspace)
block_in = placer(Block)
general_in = placer(General)
WORKSPACE_WORDS = words_of(Workspace)
BLOCK_WORDS = words_of(Block)
GENERAL_WORDS = words_of(General)


def block_words(problems: Problems, variations: Variations, pull_count: int) -> int:
    """How many numbers attach_block needs."""
    _, size, bins = problems.columns.shape
    rows = bins + problems.side_rows.shape[1] + WIDTH
    directions = EFFECTS + len(variations.changes)
    by_direction = rows + size + SWEEP + WIDTH + pull_count + 3 * directions
    starts = len(variations.starts)
    by_submodel = (BOUNDS + pull_count + SCOUTED * starts) * len(problems.members)
    vectors = 3 * rows + 2 * pull_count + 2 * SPLINE_ROWS + starts
    return WORKSPACE_WORDS + vectors + directions * by_direction + by_submodel


def general_words(categories: int, pull_count: int, submodels: int, directions: int) -> int:
    """How many numbers attach_general needs. submodels counts those of all the categories."""
    border = (pull_count + 1) * (3 * (pull_count + 1) + TERMS + BORDER_VECTORS + directions)
    tries = (TRIES_PER_SUBMODEL * submodels + 3) * (categories + 2)
    return GENERAL_WORDS + border + tries + 3 * MOST_INTERVALS


@kernel
def _cut(memory: Floats, height: int, width: int) -> tuple[Floats, Floats]:
    """A matrix from the start of the memory, and the rest."""
    return view(memory, (height, width), np.float64), memory[height * width :]


@kernel
def attach_block(b: Block, memory: Floats, pull_count: int) -> None:
    """Cut its arrays from zeroed memory, once it has its problems and its variations."""
    one = 1 + 0 * pull_count  # not a literal, for which numba would compile _cut again
    size = b.problems.columns.shape[1] + SWEEP
    rows = b.problems.columns.shape[2] + b.problems.side_rows.shape[1]
    rows += -rows % WIDTH
    models = len(b.problems.members)
    directions = EFFECTS + len(b.variations.changes)
    starts = len(b.variations.starts)
    b.w = workspace_in(memory)
    by_row, memory = _cut(memory[WORKSPACE_WORDS:], 3 + directions, rows)
    b.tails = by_row[0]
    b.offset = by_row[1]
    b.residual = by_row[2]
    b.directions = by_row[3:]
    b.moments, memory = _cut(memory, directions, size + -size % WIDTH)
    by_pull, memory = _cut(memory, 2 + directions, len(b.pull_indices))
    b.gradient = by_pull[0]
    b.held_gradient = by_pull[1]
    b.links = by_pull[2:]
    b.fisher, memory = _cut(memory, directions, directions)
    b.wide_fisher, memory = _cut(memory, directions, directions)
    b.optional_fisher, memory = _cut(memory, directions, directions)
    b.bounds, memory = _cut(memory, one * BOUNDS, models)
    b.moves, memory = _cut(memory, models, pull_count)
    b.amounts, memory = _cut(memory, one * 2, one * SPLINE_ROWS)
    b.scouted, memory = _cut(memory, SCOUTED * starts, models)
    b.hopes = memory[:starts]
    b.changes = b.variations.changes


@kernel
def attach_general(memory: Floats, blocks: Floats, pull_count: int) -> General:
    """A General whose arrays are cut from zeroed memory, given the blocks with theirs attached."""
    one = 1 + 0 * pull_count
    g = general_in(memory)
    g.blocks = blocks
    g.pull_count = pull_count
    g.precision = PULL_PRECISION
    submodels = directions = 0
    for c in range(len(blocks)):
        submodels += len(block_in(blocks[c]).problems.members)
        directions = max(directions, len(block_in(blocks[c]).directions))
    size = pull_count + 1
    g.terms, memory = _cut(memory[GENERAL_WORDS:], one * TERMS, size)
    g.hessian, memory = _cut(memory, size, size)
    g.factor, memory = _cut(memory, size, size)
    g.weakest, memory = _cut(memory, size, size)
    g.lifted, memory = _cut(memory, directions, size)
    vectors, memory = _cut(memory, one * BORDER_VECTORS, size)
    g.centres = vectors[0]
    g.pulls = vectors[1]
    g.loaded_pulls = vectors[2]
    g.gradient = vectors[3]
    g.step = vectors[4]
    g.free = vectors[5]
    g.origin = vectors[6]
    g.old_gradient = vectors[7]
    g.scratch = vectors[8]
    g.held_pulls = vectors[9]
    g.summed_move = vectors[10]
    g.best_pulls = vectors[11]
    g.far_pulls = vectors[12]
    g.kept_pulls = vectors[13]
    g.intervals, memory = _cut(memory, one * MOST_INTERVALS, one * 3)
    tries = TRIES_PER_SUBMODEL * submodels
    g.tried_answers, memory = _cut(memory, tries, one * 2)
    choices = view(memory, (tries + 3, len(blocks)), np.int64)
    g.held_choice = choices[0]
    g.trial_choice = choices[1]
    g.best_choice = choices[2]
    g.tried = choices[3:]
    return g


@kernel
def competing(g: General, b: Block) -> tuple[int, int]:
    """The first submodel of a category that takes part, and the one after the last."""
    models = len(b.w.members)
    return (models - 1, models) if g.wide else (b.first, b.last)


@kernel
def is_hasty(g: General) -> bool:
    """True if a minimum need no longer be proved the lowest, since its mass is flagged anyway."""
    return g.inadequate and g.fits > PATIENCE
