"""Weighted least squares for a spline with a knot at each cell's border, and some yields beside it.

In a cell the spline is Σ c_j t^j, where t runs from 0 to 1. Continuity gives c_0 to c_(d-1) from the cell
before, and the top coefficient c_d has a Gaussian prior. The normal equations would lose all their digits
for a stiff spline. So the cells are eliminated from the last to the first, by Givens rotations in
Gentleman's form, which needs no square roots. That leaves, for each cell,

    c_d = kick − pivot · (c_0, ..., c_(d-1), yields),

and a triangle for the first cell's coefficients and the yields. The kicks and the triangle's right sides
are independent, and their precisions are known. Together they are called a *draw*.

A row has the columns c_0 to c_d, then the yields, and last the right side.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiler import entry, int64, kernel
from ..problem import Floats

VAGUE = 1e-12  # the precision of what nothing has measured; it only avoids a division by zero
# Every cell's level has at least this precision. That bounds the steps where nothing is expected.
DAMPING = 1e-6


class System(NamedTuple):
    """The problem for one step of all the coefficients and yields."""

    ratios: Floats  # (cell,) the next cell's width over its own
    rows: Floats  # (cell, column)
    weights: Floats  # (cell,)
    precisions: Floats  # of the priors on each cell's top coefficient, and then on each yield
    prior_steps: Floats  # the steps that those priors ask for


class Factor(NamedTuple):
    """What is left of a system once its cells are eliminated: their pivots, and the triangle."""

    pivots: Floats  # (cell, column)
    learnt: Floats  # (cell,) what the data add to the precision of the top coefficient
    triangle: Floats  # (column, column) with a unit diagonal; the row of c_d is a cell's pivot
    diagonal: Floats  # the precision of each of its rows
    work: Floats  # (2, column)
    covariance: Floats  # (degree + 1, degree + 1) of one cell's coefficients


def empty_factor(cells: int, degree: int, yields: int) -> Factor:
    """The unfilled arrays of a factor for so many cells and yields."""
    size = degree + 1 + yields
    return Factor(
        np.empty((cells, size + 1)),
        np.empty(cells),
        np.empty((size, size + 1)),
        np.empty(size),
        np.empty((2, size + 1)),
        np.empty((degree + 1, degree + 1)),
    )


@kernel
def _rotate(pivot: Floats, row: Floats, first: int, lead: float, kept: float, taken: float) -> None:
    """Eliminate a row's leading entry with a pivot, which takes up a share of the row."""
    for j in range(np.uint64(first), np.uint64(len(row))):
        value = row[j]
        row[j] = value - lead * pivot[j]
        pivot[j] = kept * pivot[j] + taken * value


@kernel
def _add_to_pivot(factor: Factor, cell: int, row: Floats, weight: float, prior: float) -> float:
    """Eliminate the top coefficient from a row, and return the weight that the row keeps."""
    top = len(factor.covariance) - 1
    lead = row[top]
    before = prior + factor.learnt[cell]
    factor.learnt[cell] += weight * lead * lead
    inverse = 1 / (prior + factor.learnt[cell])
    _rotate(factor.triangle[top], row, int64(0), lead, before * inverse, weight * lead * inverse)
    row[top] = 0.0
    return weight * before * inverse


@kernel
def _add_to_triangle(factor: Factor, row: Floats, weight: float) -> None:
    """Rotate a row of this weight, which has no top coefficient, into the triangle."""
    top = len(factor.covariance) - 1
    for j in range(len(factor.diagonal)):
        lead = row[j]
        if j == top or lead == 0:
            continue
        before = factor.diagonal[j]
        factor.diagonal[j] = before + weight * lead * lead
        inverse = 1 / factor.diagonal[j]
        _rotate(factor.triangle[j], row, j + 1, lead, before * inverse, weight * lead * inverse)
        weight *= before * inverse


@kernel
def _shift_back(row: Floats, top: int, first: int) -> None:
    """From a row about the end of a cell to one about its start. Entries before `first` are zero."""
    for done in range(top):
        for j in range(top, max(done, first), -1):
            row[np.uint64(j)] += row[np.uint64(j - 1)]


@kernel
def _shift_on(coefficients: Floats, top: int, ratio: float) -> None:
    """From a cell's coefficients to the next one's, but for its top."""
    scale = 1.0
    for done in range(top):
        for j in range(top - 1, done - 1, -1):
            coefficients[np.uint64(j)] += coefficients[np.uint64(j + 1)]
        coefficients[done] *= scale
        scale *= ratio


@kernel
def _step_back(factor: Factor, cell: int, ratio: float, prior: float) -> None:
    """Rewrite what the later cells say in this cell's coefficients, and eliminate its top one."""
    top = len(factor.covariance) - 1
    inverse = 1 / ratio
    scale = 1.0
    shrink = 1.0
    for j in range(top):
        row = factor.triangle[j]
        power = ratio
        for i in range(j + 1, top):
            row[np.uint64(i)] *= power
            power *= ratio
        for i in range(top + 1, len(row)):
            row[np.uint64(i)] *= shrink
        factor.diagonal[j] *= scale * scale
        _shift_back(row, top, j)
        scale *= ratio
        shrink *= inverse
    for j in range(top - 1, -1, -1):  # in this order the rows stay triangular
        weight = factor.diagonal[j]
        factor.diagonal[j] = _add_to_pivot(factor, cell, factor.triangle[j], weight, prior)


@kernel
def factorise(system: System, factor: Factor) -> None:
    """Fill the factor by eliminating the cells of the system, from the last to the first."""
    cells, columns = system.rows.shape
    top = len(factor.covariance) - 1
    last = columns - 1
    for j in range(last):
        for i in range(columns):
            factor.triangle[j, i] = 1.0 if i == j else 0.0
        factor.diagonal[j] = VAGUE
        if j > top:
            factor.diagonal[j] = system.precisions[cells + j - top - 1]
            factor.triangle[j, last] = system.prior_steps[cells + j - top - 1]
    pivot = factor.triangle[top]
    row = factor.work[0]
    for cell in range(cells - 1, -1, -1):
        prior = system.precisions[cell]
        factor.learnt[cell] = 0.0
        for j in range(columns):
            pivot[j] = 0.0
            row[j] = system.rows[cell, j]
        pivot[last] = system.prior_steps[cell]
        _step_back(factor, cell, system.ratios[cell], prior)
        weight = system.weights[cell]
        is_unmeasured = weight * row[0] ** 2 < DAMPING
        if weight > 0:
            _add_to_triangle(factor, row, _add_to_pivot(factor, cell, row, weight, prior))
        if is_unmeasured:
            for j in range(columns):
                row[j] = 1.0 if j == 0 else 0.0
            _add_to_triangle(factor, row, DAMPING)
        for j in range(columns):
            factor.pivots[cell, j] = pivot[j]


@kernel
def _solve_triangle(factor: Factor, values: Floats) -> None:
    """Replace the values by the solution of the triangle for them, with 0 for the top coefficient."""
    top = len(factor.covariance) - 1
    size = len(factor.diagonal)
    values[top] = 0.0
    for j in range(size - 1, -1, -1):
        if j != top:
            for i in range(j + 1, size):
                values[j] -= factor.triangle[j, i] * values[i]


@kernel
def propagate(ratios: Floats, factor: Factor, draw: Floats, pieces: Floats, yields: Floats) -> None:
    """Set the coefficients, (cell, power), and the yields that a draw gives."""
    cells = len(pieces)
    top = len(factor.covariance) - 1
    size = len(factor.diagonal)
    values = factor.work[0]
    for j in range(size):
        values[j] = draw[cells + j]
    _solve_triangle(factor, values)
    for j in range(len(yields)):
        yields[j] = values[top + 1 + j]
    for cell in range(cells):
        values[top] = 0.0
        highest = draw[cell]
        for j in range(size):
            highest -= factor.pivots[cell, j] * values[j]
        values[top] = highest
        for j in range(top + 1):
            pieces[cell, j] = values[j]
        _shift_on(values, top, ratios[cell])


@kernel
def set_solution(factor: Factor, draw: Floats) -> None:
    """Set the draw that solves the system."""
    cells = len(factor.learnt)
    for cell in range(cells):
        draw[cell] = factor.pivots[cell, -1]
    for j in range(len(factor.diagonal)):
        draw[cells + j] = factor.triangle[j, -1]


@kernel
def log_volume(system: System, factor: Factor) -> float:
    """Twice the logarithm of the spline's prior volume over its posterior one, but for a constant."""
    volume = 0.0
    for cell in range(len(factor.learnt)):
        volume += math.log1p(factor.learnt[cell] / system.precisions[cell])
    for j in range(len(factor.covariance) - 1):
        volume += math.log(factor.diagonal[j])
    return volume


@kernel
def _set_first_covariance(factor: Factor) -> None:
    """Set factor.covariance to that of the first cell's lower coefficients, with the yields held."""
    top = len(factor.covariance) - 1
    values = factor.work[0]
    for i in range(top):
        for j in range(top):
            factor.covariance[i, j] = 0.0
    for k in range(top):
        for j in range(len(values)):
            values[j] = 1.0 if j == k else 0.0
        _solve_triangle(factor, values)
        for i in range(top):
            for j in range(top):
                factor.covariance[i, j] += values[i] * values[j] / factor.diagonal[k]


@kernel
def _shift_covariance(covariance: Floats, ratio: float) -> None:
    """Turn the covariance of a cell's coefficients into that of the next one's, but for its top."""
    top = len(covariance) - 1
    for i in range(top + 1):
        _shift_on(covariance[i], top, ratio)
    scale = 1.0
    for done in range(top):
        for i in range(top - 1, done - 1, -1):
            for j in range(top):
                covariance[np.uint64(i), j] += covariance[np.uint64(i + 1), j]
        for j in range(top):
            covariance[done, j] *= scale
        scale *= ratio
    for i in range(top):  # an asymmetry from rounding would grow
        for j in range(i):
            covariance[i, j] = covariance[j, i]


@kernel
def set_variances(
    system: System, factor: Factor, draw: Floats, pieces: Floats, yields: Floats, variances: Floats
) -> None:
    """Set the variances, (2, cell): of each top coefficient less its kick, and of the spline in each row.

    draw, pieces and yields are scratch.
    """
    cells = len(pieces)
    top = len(factor.covariance) - 1
    covariance = factor.covariance
    _set_first_covariance(factor)
    for cell in range(cells):
        pivot = factor.pivots[cell]
        row = system.rows[cell]
        inherited = 0.0
        for i in range(top):
            overlap = 0.0
            for j in range(top):
                overlap -= covariance[i, j] * pivot[j]
            covariance[i, top] = covariance[top, i] = overlap
            inherited -= overlap * pivot[i]
        covariance[top, top] = inherited + 1 / (system.precisions[cell] + factor.learnt[cell])
        level = 0.0
        for i in range(top + 1):
            for j in range(top + 1):
                level += row[i] * covariance[i, j] * row[j]
        variances[0, cell] = inherited
        variances[1, cell] = level
        _shift_covariance(covariance, system.ratios[cell])

    # Each independent combination of the yields adds to both.
    for k in range(top + 1, len(factor.diagonal)):
        for j in range(len(draw)):
            draw[j] = 0.0
        draw[cells + k] = factor.diagonal[k] ** -0.5
        propagate(system.ratios, factor, draw, pieces, yields)
        for cell in range(cells):
            level = 0.0
            for j in range(top + 1):
                level += system.rows[cell, j] * pieces[cell, j]
            variances[0, cell] += pieces[cell, top] ** 2
            variances[1, cell] += level**2


@kernel
def _set_slopes(system: System, factor: Factor, start: int, slopes: Floats) -> None:
    """Set the slope of the spline's part of one cell's row in each entry of a draw."""
    cells = len(factor.learnt)
    top = len(factor.covariance) - 1
    size = len(factor.diagonal)
    values = slopes[cells:]
    for j in range(top + 1):
        values[j] = system.rows[start, j]
    for cell in range(start, -1, -1):
        if cell < start:
            scale = 1.0
            for j in range(top):
                values[j] *= scale
                scale *= system.ratios[cell]
            _shift_back(values, top, int64(0))
        slopes[cell] = values[top]
        for j in range(size):
            values[j] -= slopes[cell] * factor.pivots[cell, j]
        values[top] = 0.0
    for j in range(size):
        for i in range(j + 1, size):
            if j != top:
                values[i] -= values[j] * factor.triangle[j, i]


@entry
def _solve_for_cells(
    system: System, factor: Factor, first: int, solution: Floats, slopes: Floats
) -> None:
    """Factorise the system, and set its solution and the slopes of the cells from first on."""
    factorise(system, factor)
    set_solution(factor, solution)
    for k in range(len(slopes)):
        _set_slopes(system, factor, first + k, slopes[k])


@entry
def _propagate_each(
    ratios: Floats, factor: Factor, draws: Floats, pieces: Floats, yields: Floats
) -> None:
    """Set the coefficients and the yields that each of the draws gives."""
    for k in range(len(draws)):
        propagate(ratios, factor, draws[k], pieces[k], yields[k])


class Posterior:
    """The solution of a system, in terms of independent unit normal variables."""

    def __init__(self, system: System, degree: int, cells: slice = slice(0, 0)) -> None:
        """`slopes` will have the slope of the spline in each of these cells, (cell, variable)."""
        count, columns = system.rows.shape
        self._ratios = system.ratios
        self._factor = empty_factor(count, degree, columns - degree - 2)
        solution = np.empty(count + columns - 1)
        slopes = np.zeros((cells.stop - cells.start, len(solution)))
        _solve_for_cells(system, self._factor, int(cells.start), solution, slopes)
        kicks = system.precisions[:count] + self._factor.learnt
        self._errors = np.concatenate([kicks, self._factor.diagonal]) ** -0.5
        solution[count + degree] = (
            0.0  # the top coefficient's row of the triangle is not a variable
        )
        self.mean = solution / self._errors
        self.slopes = slopes * self._errors

    def yield_slopes(self) -> Floats:
        """The slope of each yield in the variables, (yield, variable)."""
        first = len(self._factor.covariance)
        slopes = np.zeros((len(self._factor.diagonal) - first, len(self.mean)))
        if len(slopes):
            slopes[:, -len(slopes) :] = np.linalg.inv(self._factor.triangle[first:, first:-1])
        return slopes * self._errors

    def changes(self, directions: Floats) -> tuple[Floats, Floats]:
        """The changes of the coefficients, (direction, cell, power), and of the yields.

        Each direction is a row of values of the variables.
        """
        cells = len(self._ratios)
        powers = len(self._factor.covariance)
        pieces = np.empty((len(directions), cells, powers))
        yields = np.empty((len(directions), len(self._factor.diagonal) - powers))
        draws = np.ascontiguousarray(directions * self._errors)
        _propagate_each(self._ratios, self._factor, draws, pieces, yields)
        return pieces, yields
