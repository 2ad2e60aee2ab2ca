"""The fit of exp(spline) plus some shapes to counts, and the choice of the spline's roughness.

The roughness ρ of a cell is the logarithm of the prior variance of its top coefficient, but for a known
scale. With η that coefficient over its prior error, and e the cell's effective parameters, the slope of
the log marginal likelihood in ρ is (η² − e) / 2. The prior of ρ is a random walk along the cells.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiler import entry, kernel
from ..problem import Floats
from .smoother import (
    DAMPING,
    Factor,
    System,
    empty_factor,
    factorise,
    log_volume,
    propagate,
    set_solution,
    set_variances,
)

NODES = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])  # of Gauss's rule, in a cell
CENTRE, PRECISION, LOWER, UPPER = range(4)  # the terms of a yield's prior
# The summary of a fit: the deviance, the same with the priors, what `log_volume` gives, and the
# fall of the cost in the last step.
DEVIANCE, COST, VOLUME, FALL = range(4)
MOST_STEPS = 200
MOST_HALVINGS = 40
CONVERGED = 1e-4  # the fall in deviance of the last step
SETTLED = 0.03  # the largest change of the roughness
STIFF = (
    0.02  # effective parameters: a roughness that leans to the smooth side need not fall further
)
LARGEST_EXPONENT = 200.0
TINY = 1e-100
LOOSEST = math.log(1e4)  # of the prior variance of a top coefficient
LONGEST_CHANGE = 4.0  # of the roughness, in one step
HELD = 1e60  # the precision of a yield that is held at a limit


class Cells(NamedTuple):
    """The data, in effective events."""

    ratios: Floats  # the next cell's width over its own
    exposure: Floats  # (cell, node) the weight of exp(spline) at each node
    counts: Floats
    fitted: Floats  # the weight of each cell's deviance: 1, or less for one that is left out
    offset: Floats  # from the components whose yields are known
    shapes: Floats  # (cell, yield)
    priors: Floats  # (yield, term)
    scales: Floats  # the logarithm of the top coefficient's prior variance at a roughness of 0
    ceilings: Floats  # of the roughness, where the cell expects no events


class Fit(NamedTuple):
    """A spline and its yields, with their expectation in each cell and what is known of their errors."""

    pieces: Floats  # (cell, power)
    yields: Floats
    roughness: Floats
    smooth: Floats  # the exponential alone
    total: Floats
    effective: Floats  # parameters of each cell's top coefficient
    variances: Floats  # (2, cell); the second row is that of `smooth`
    system: System  # for a step from here
    summary: Floats


class _Scratch(NamedTuple):
    """The working arrays of a fit."""

    factor: Factor
    draw: Floats
    step: Floats  # (cell, power)
    yield_step: Floats
    start: Floats  # of the line search
    yield_start: Floats
    walk: Floats  # (4, cell)


@kernel
def _deviance(count: float, expected: float) -> float:
    """The Poisson deviance of one cell."""
    if not count > 0:
        return 2 * expected
    excess = (expected - count) / count
    logarithm = math.log1p(excess) if excess > -0.5 else math.log(expected / count)
    return 2 * (expected - count - count * logarithm)


@kernel
def _evaluate(cells: Cells, fit: Fit) -> float:
    """Set the expectation and its slopes, and return the deviance."""
    top = fit.pieces.shape[1] - 1
    deviance = 0.0
    for k in range(len(cells.counts)):
        row = fit.system.rows[k]
        for j in range(top + 1):
            row[j] = 0.0
        for node in range(len(NODES)):
            exponent = 0.0
            for j in range(top, -1, -1):
                exponent = exponent * NODES[node] + fit.pieces[k, np.uint64(j)]
            part = math.exp(min(max(exponent, -LARGEST_EXPONENT), LARGEST_EXPONENT))
            part *= cells.exposure[k, node]
            for j in range(top + 1):
                row[j] += part
                part *= NODES[node]
        fit.smooth[k] = max(row[0], TINY)
        total = fit.smooth[k] + cells.offset[k]
        for j in range(len(fit.yields)):
            total += fit.yields[j] * cells.shapes[k, j]
        fit.total[k] = total
        if cells.fitted[k]:
            if not total > 0:
                return math.inf
            deviance += cells.fitted[k] * _deviance(cells.counts[k], total)
    return deviance


@kernel
def _penalty(cells: Cells, fit: Fit) -> float:
    """What the priors of the top coefficients and of the yields add to the deviance."""
    penalty = 0.0
    for k in range(len(cells.counts)):
        penalty += fit.system.precisions[k] * fit.pieces[k, -1] ** 2
    for j in range(len(fit.yields)):
        penalty += cells.priors[j, PRECISION] * (fit.yields[j] - cells.priors[j, CENTRE]) ** 2
    return penalty


@kernel
def _set_precisions(cells: Cells, fit: Fit) -> None:
    """Set the precision of the prior on each cell's top coefficient, from its roughness."""
    for k in range(len(cells.counts)):
        fit.system.precisions[k] = math.exp(-fit.roughness[k] - cells.scales[k])


@kernel
def _set_system(cells: Cells, fit: Fit) -> None:
    """Complete the system for a step of Fisher scoring."""
    system = fit.system
    count = len(cells.counts)
    first_yield = fit.pieces.shape[1]
    for k in range(count):
        total = fit.total[k]
        system.weights[k] = cells.fitted[k] / (abs(total) + DAMPING)
        system.rows[k, -1] = (
            (cells.counts[k] / total - 1) * (total + DAMPING) if cells.fitted[k] else 0.0
        )
        system.prior_steps[k] = -fit.pieces[k, -1]
    for j in range(len(fit.yields)):
        prior = cells.priors[j]
        force = prior[PRECISION] * (prior[CENTRE] - fit.yields[j])
        information = 0.0
        for k in range(count):
            shape = cells.shapes[k, j]
            system.rows[k, first_yield + j] = shape
            force += system.weights[k] * shape * system.rows[k, -1]
            information += system.weights[k] * shape * shape
        # Shapes that are alike must still have a step.
        precision = prior[PRECISION] + 1e-12 * information + TINY
        at_limit = fit.yields[j] <= prior[LOWER] if force < 0 else fit.yields[j] >= prior[UPPER]
        system.precisions[count + j] = HELD if at_limit else precision
        prior_step = (prior[CENTRE] - fit.yields[j]) * prior[PRECISION] / precision
        system.prior_steps[count + j] = 0.0 if at_limit else prior_step


@kernel
def _move(cells: Cells, fit: Fit, scratch: _Scratch, length: float) -> None:
    """Set the fit to this part of the step from the start. Each yield stops at its limits."""
    for k in range(len(fit.pieces)):
        for j in range(fit.pieces.shape[1]):
            fit.pieces[k, j] = scratch.start[k, j] + length * scratch.step[k, j]
    for j in range(len(fit.yields)):
        reached = scratch.yield_start[j] + length * scratch.yield_step[j]
        fit.yields[j] = min(max(reached, cells.priors[j, LOWER]), cells.priors[j, UPPER])


@kernel
def _line_search(cells: Cells, fit: Fit, scratch: _Scratch) -> None:
    """Take the step, or a part of it that lowers the cost, or none."""
    before = fit.summary[DEVIANCE] + _penalty(cells, fit)
    for k in range(len(fit.pieces)):
        for j in range(fit.pieces.shape[1]):
            scratch.start[k, j] = fit.pieces[k, j]
    for j in range(len(fit.yields)):
        scratch.yield_start[j] = fit.yields[j]
    length = 1.0
    for halvings in range(MOST_HALVINGS + 1):
        _move(cells, fit, scratch, length if halvings < MOST_HALVINGS else 0.0)
        fit.summary[DEVIANCE] = _evaluate(cells, fit)
        fit.summary[COST] = fit.summary[DEVIANCE] + _penalty(cells, fit)
        if fit.summary[COST] <= before + 0.1 * CONVERGED:
            break
        length /= 2
    fit.summary[FALL] = before - fit.summary[COST]


@kernel
def _set_effective(fit: Fit, scratch: _Scratch) -> float:
    """Set each cell's effective parameters from the last factorisation, and return their sum."""
    system = fit.system
    set_variances(
        system, scratch.factor, scratch.draw, scratch.step, scratch.yield_step, fit.variances
    )
    summed = 0.0
    for k in range(len(fit.effective)):
        prior = system.precisions[k]
        learnt = scratch.factor.learnt[k]
        fit.effective[k] = max(learnt / (prior + learnt) - prior * fit.variances[0, k], 1e-12)
        summed += fit.effective[k]
    return summed


@kernel
def _update_roughness(
    cells: Cells, fit: Fit, scratch: _Scratch, walk: float, spare: float
) -> float:
    """One step towards the most probable roughness, by a Kalman smoother. Return the largest change."""
    count = len(fit.roughness)
    informations = scratch.walk[0]
    weighted = scratch.walk[1]
    gains = scratch.walk[2]
    changes = scratch.walk[3]
    summed = _set_effective(fit, scratch)
    if spare < 0 and summed < STIFF:
        return 0.0
    lean = spare / summed
    variance = 0.0
    for k in range(count):
        effective = fit.effective[k]
        shown = fit.system.precisions[k] * fit.pieces[k, -1] ** 2
        information = 0.25 * (shown + (1 + abs(lean)) * effective) / gains[k]
        informations[k] = information
        weighted[k] = information * fit.roughness[k] + 0.5 * (shown - (1 - lean) * effective)
        if k:
            variance = 0.5 * walk * (effective + fit.effective[k - 1])
            informations[k] += informations[k - 1] / (1 + variance * informations[k - 1])
            weighted[k] += weighted[k - 1] / (1 + variance * informations[k - 1])
    largest = 0.0
    reached = weighted[count - 1] / informations[count - 1]
    for k in range(count - 1, -1, -1):
        if k < count - 1:
            variance = 0.5 * walk * (fit.effective[k] + fit.effective[k + 1])
            reached = (variance * weighted[k] + reached) / (1 + variance * informations[k])
        ceiling = min(cells.ceilings[k] - math.log(fit.smooth[k] + 1), LOOSEST - cells.scales[k])
        change = min(max(reached - fit.roughness[k], -LONGEST_CHANGE), LONGEST_CHANGE)
        change = min(change, ceiling - fit.roughness[k])
        # A cell that keeps its direction takes longer steps.
        if change * changes[k] > 0:
            gains[k] = min(1.5 * gains[k], 8.0)
        elif change * changes[k] < 0:
            gains[k] = max(0.4 * gains[k], 0.5)
        changes[k] = change
        fit.roughness[k] += change
        largest = max(largest, abs(change))
    _set_precisions(cells, fit)
    return largest


@entry
def _fit(cells: Cells, fit: Fit, scratch: _Scratch, walk: float, spare: float, most: int) -> None:
    """Take at most so many steps, choosing the roughness too if walk is not 0, and set the summary."""
    _set_precisions(cells, fit)
    fit.summary[FALL] = 0.0
    fit.summary[DEVIANCE] = _evaluate(cells, fit)
    change = math.inf if walk else 0.0
    for steps in range(most):
        _set_system(cells, fit)
        factorise(fit.system, scratch.factor)
        set_solution(scratch.factor, scratch.draw)
        propagate(cells.ratios, scratch.factor, scratch.draw, scratch.step, scratch.yield_step)
        _line_search(cells, fit, scratch)
        if change > SETTLED and steps < most - 20:
            change = _update_roughness(cells, fit, scratch, walk, spare)
        elif not fit.summary[FALL] > CONVERGED:
            break
    _set_system(cells, fit)
    if not most:
        return
    _set_effective(fit, scratch)
    fit.summary[VOLUME] = log_volume(fit.system, scratch.factor)


def fit_counts(
    cells: Cells,
    pieces: Floats,
    yields: Floats,
    roughness: Floats,
    walk: float = 0.0,
    spare: float = 0.0,
    steps: int = MOST_STEPS,
) -> Fit:
    """The fit from this start, which must expect events in every cell.

    walk is the variance of the roughness's random walk for each effective parameter, and 0 holds the
    roughness. spare is the number of effective parameters by which it leans to the rough side, and may be
    negative. With no steps, only the expectation at the start is set.
    """
    count, powers = pieces.shape
    size = len(yields)
    system = System(
        cells.ratios,
        np.empty((count, powers + size + 1)),
        np.empty(count),
        np.empty(count + size),
        np.empty(count + size),
    )
    smooth, total, effective = np.empty((3, count))
    start = pieces.copy(), yields.copy(), roughness.copy()
    fit = Fit(*start, smooth, total, effective, np.empty((2, count)), system, np.empty(4))
    by_cell = np.zeros((4, count))
    by_cell[2] = 1.0
    scratch = _Scratch(
        empty_factor(count, powers - 1, size),
        np.empty(count + powers + size),
        np.empty((count, powers)),
        np.empty(size),
        np.empty((count, powers)),
        np.empty(size),
        by_cell,
    )
    _fit(
        Cells._make(np.ascontiguousarray(values) for values in cells),
        fit,
        scratch,
        walk,
        spare,
        steps,
    )
    return fit
