"""The arrays of a joint problem, and the state that its kernels share.

The signal of category c is S e^gain s(stretch, shift) + spurious s0, where each of the four effects is a
sum over the pulls. Its change is a sum of four shapes: the signal, its slopes in the stretch and the shift,
and s0. Rows are a category's bins followed by its side rows, padded with zeros to whole blocks.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..compiler import IndexTable, Indices, Masks, Matrix, Vector, allocator, kernel, struct, view
from ..problem import Booleans, Floats, Integers

SHAPES = 4
MOST_RIVALS = 200
# What Joint.layout holds for each category.
SIZE, SHARED, COMPETING, MODELS, KNOTS, USED_SHAPES = range(6)
# The rows of JointProblems.by_row for each category. A side row's NOMINAL is its centre.
OFFSET, NOMINAL, FACTOR, LOWS, HIGHS, WEIGHT, SPREAD, LOWER, UPPER, BY_ROW = range(10)


class JointProblems(NamedTuple):
    """A batch of them. Axes that are named together are flattened into one."""

    layout: Integers  # (category, 6)
    members: Booleans  # (category and submodel, column); the last submodel has them all
    columns: Floats  # (problem, category and column, row) without the signal
    by_row: Floats  # (problem, category and BY_ROW, row)
    source: (
        Integers  # (problem, category, row) among the counts of the data; for a side row, its pulls
    )
    extents: Integers  # (problem, category, 3) the bins, the rows, and the bin above the test mass
    costs: Floats  # (problem, category, submodel)
    tables: Floats  # (problem, category and 2, knot) the signal's CDF, and its rise per knot
    effects: Floats  # (problem, category and effect, pull) with the shift in knots
    pull_source: Integers  # (pull,) among the pulls of the data
    linear_widths: Integers  # (pull,) 1 if the width is linear in it, and not its logarithm


@struct
class Joint:
    categories: int
    pulls: int
    most_columns: int
    most_models: int
    most_optional: int
    wide: bool  # only the wide models compete
    failed: bool

    layout: IndexTable
    members: Masks
    columns: Matrix
    by_row: Matrix
    extents: IndexTable
    costs: Matrix
    tables: Matrix
    effects: Matrix
    linear_widths: Indices

    # What is prepared once for a problem, and shared with its Asimov sets.
    basis: Matrix  # the columns, orthonormal under the weights
    weights: Matrix
    normals: Matrix  # of each submodel, orthonormal, in the optional coordinates
    normal_counts: IndexTable
    reference: Matrix  # the wide model's fit without signal
    skews: Vector  # of each category: how fast its deviance leaves the parabola

    counts: Matrix
    centres: Vector  # of the constraints on the pulls
    point: Matrix  # of each category, in its basis
    values: Vector  # the pulls, and last the strength
    choice: Indices  # of each category's submodel

    # At the point last evaluated.
    value: float  # the deviance, less what Newton's step in the wide models would gain
    evaluated: float  # the deviance itself
    totals: Matrix
    shapes: Matrix  # by category: the four shapes, then the second derivatives in stretch and shift
    residual: Vector
    weighted: Vector
    targets: Matrix  # where that step would end
    moments: Matrix  # by category and shape: its coordinates, then its products with the four
    forces: Matrix  # by category: the gradient along each of the seven shapes
    links: Matrix  # by category and shape: its amplitude per unit of each of the values

    # The last plan.
    gradient: Vector
    hessian: Matrix
    step: Vector
    moves: Matrix  # of the points
    curvature: float  # of Λ in the strength
    slope: float
    small: Matrix

    switches: (
        Matrix  # by category and submodel: its change of value, slope and curvature, and a margin
    )
    rivals: IndexTable
    hopes: Vector
    rival_count: int

    if TYPE_CHECKING:

        def lowest(self, low: float, high: float) -> tuple[float, float, float, int]: ...


new_joint = allocator(Joint)


def memory_for(problems: JointProblems) -> Floats:
    """Enough for attach() to cut all its arrays from, twice."""
    count, pulls, rows = len(problems.layout), len(problems.pull_source), problems.columns.shape[2]
    size, models = problems.columns.shape[1] // count, problems.costs.shape[2]
    optional = int((problems.layout[:, SIZE] - problems.layout[:, SHARED]).max())
    each = (
        (size + 12) * rows + models * (optional**2 + 6) + 14 * size + 4 * pulls + MOST_RIVALS + 60
    )
    return np.zeros(2 * (count * each + (pulls + 4) ** 2 + (size + 8) * (size + 12) + MOST_RIVALS))


@kernel
def _cut(memory: Floats, used: int, height: int, width: int) -> tuple[Floats, int]:
    return view(memory[used:], (height, width), np.float64), used + height * width


@kernel
def attach(j: Joint, problems: JointProblems, memory: Floats, used: int) -> int:
    """The arrays for what is prepared lie at the start of the memory, and the rest from used on."""
    count, rows, pulls = len(problems.layout), problems.columns.shape[2], len(problems.pull_source)
    size, models, optional = problems.columns.shape[1] // count, problems.costs.shape[2], 0
    for c in range(count):
        optional = max(optional, problems.layout[c, SIZE] - problems.layout[c, SHARED])
    j.categories, j.pulls, j.most_columns, j.most_models, j.most_optional = (
        count,
        pulls,
        size,
        models,
        optional,
    )
    j.layout, j.members, j.linear_widths = problems.layout, problems.members, problems.linear_widths
    j.basis, start = _cut(memory, 0 * used, count * size, rows)
    j.weights, start = _cut(memory, start, count, rows)
    j.normals, start = _cut(memory, start, count * models * optional, optional)
    j.reference, start = _cut(memory, start, count, size)
    j.skews = memory[start : start + count]
    j.normal_counts = view(memory[start + count :], (count, models), np.int64)
    used = max(used, start + count + count * models)
    j.counts, used = _cut(memory, used, count, rows)
    j.totals, used = _cut(memory, used, count, rows)
    j.shapes, used = _cut(memory, used, count * 7, rows)
    pair, used = _cut(memory, used, 0 * used + 2, rows)
    j.residual, j.weighted = pair[0], pair[1]
    j.point, used = _cut(memory, used, count, size)
    j.moves, used = _cut(memory, used, count, size)
    j.targets, used = _cut(memory, used, count, size)
    j.moments, used = _cut(memory, used, count * SHAPES, size + SHAPES)
    j.forces, used = _cut(memory, used, count, 0 * used + 7)
    j.links, used = _cut(memory, used, count * SHAPES, pulls + 1)
    j.hessian, used = _cut(memory, used, pulls + 1, pulls + 1)
    vectors, used = _cut(memory, used, 0 * used + 4, pulls + 1)
    j.centres, j.values, j.gradient, j.step = vectors[0], vectors[1], vectors[2], vectors[3]
    j.small, used = _cut(memory, used, size + 8, size + 8)
    j.switches, used = _cut(memory, used, count * models, 0 * used + 4)
    j.hopes = memory[used : used + MOST_RIVALS]
    j.rivals = view(memory[used + MOST_RIVALS :], (MOST_RIVALS + 3, count), np.int64)
    j.choice = j.rivals[MOST_RIVALS + 2]
    return used + MOST_RIVALS + (MOST_RIVALS + 3) * count
