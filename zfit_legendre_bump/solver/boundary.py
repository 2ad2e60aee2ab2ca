"""Keep a Newton step inside the domain: total >= lower and background >= 0 in every bin.

This is the dual active-set method of Goldfarb and Idnani (Math. Program. 27 (1983) 1). It starts
from the unconstrained step, so a fit away from the boundary pays only for one check, and it does
not cycle where many constraints meet, as all do in an empty window.

Constraint 2 i is the lower limit of row i. Constraint 2 i + 1 is the background of a bin, or the
upper limit of a side row.
"""

import math

import numpy as np

from .compiler import blocks, kernel, live, repeated, unit
from .likelihood import expectation
from .problem import Floats
from .vectors import add_multiple, copy, dot, least
from .workspace import Workspace

SOLVED, INFEASIBLE, STUCK = range(3)
PARALLEL = 1e-24  # of its squared norm: a normal with less of its own depends on the active ones


@kernel
def yield_at(w: Workspace, point: Floats) -> float:
    """The signal's yield at a point in whitened coordinates."""
    last = w.size - 1
    return float(point[last] / w.triangle[last, last])


@unit()
def take_trial(w: Workspace, share: float) -> None:
    """Set w.trial to the point plus this share of the step, with its expectation and its signal."""
    trial = w.trial
    point = w.point
    step = w.step
    for j in blocks(w.size):
        trial[j] = point[j] + share * step[j]
    expectation(w, trial, w.trial_total)
    part = w.signal_part
    signal = w.signal
    strength = yield_at(w, trial)
    for i in blocks(w.bins):
        part[i] = strength * signal[i]


@kernel
def trial_is_inside(w: Workspace) -> bool:
    """True if the trial keeps every constraint of the domain, within the tolerance."""
    total = w.trial_total
    lower = w.lower
    part = w.signal_part
    slack = w.tolerance
    for i in blocks(w.bins):
        if np.any(live(i) & (total[i] + slack < max(part[i], lower[i]))):
            return False
    outside = 0
    for i in range(w.bins, w.rows):
        outside += not lower[i] - slack <= total[i] <= w.upper[i] + slack
    return outside == 0


@kernel
def _most_violated(w: Workspace, slack: float) -> tuple[int, float]:
    """The most violated constraint, or -1, and its violation. Any suspect that is violated comes first."""
    total = w.trial_total
    margins = w.margins
    rows = w.rows
    for i in blocks(rows):
        margins[0, i] = total[i] - w.lower[i]
        margins[1, i] = total[i] - w.signal_part[i]
    for i in range(w.bins, rows):
        margins[1, i] = w.upper[i] - total[i]
    for k in range(w.active_count):
        margins[w.active[k] & 1, w.active[k] >> 1] = math.inf
    worst = -1
    violation = slack
    for k in range(w.suspects[0]):
        constraint = w.suspects[k + 1]
        if -margins[constraint & 1, constraint >> 1] > violation:
            worst = constraint
            violation = -margins[constraint & 1, constraint >> 1]
    if worst >= 0:
        return worst, violation
    for kind in range(2):
        margin, row = least(margins[kind], rows)
        if -margin > violation:
            worst = 2 * row + kind
            violation = -margin
    return worst, violation


@kernel
def set_normal(w: Workspace, constraint: int) -> None:
    """Set w.normal to the gradient of a constraint, pointing into the domain."""
    row = constraint // 2
    second = constraint % 2 == 1
    last = w.size - 1
    sign = -1.0 if second and row >= w.bins else 1.0
    for j in range(w.size):
        w.normal[j] = sign * w.basis[j, row]
    if second and row < w.bins:
        w.normal[last] -= w.signal[row] / w.triangle[last, last]  # background = total - S signal


@kernel
def _rotate(matrix: Floats, row: int, cosine: float, sine: float, size: int) -> None:
    """Apply a Givens rotation to this row of the matrix and the next."""
    for j in blocks(size):
        upper = matrix[row, j]
        lower = matrix[row + 1, j]
        matrix[row, j] = cosine * upper + sine * lower
        matrix[row + 1, j] = cosine * lower - sine * upper


@kernel
def _activate(
    w: Workspace, constraint: int, multiplier: float, idle_norm: float, free: int
) -> None:
    """Reflect the idle directions, so that only the first of them moves this constraint."""
    count = w.active_count
    rotated = w.rotated
    directions = w.directions
    size = w.size
    length = math.copysign(math.sqrt(idle_norm), rotated[count])
    rotated[count] += length
    scale = 1 / (length * rotated[count])
    for j in blocks(size):
        mirror = repeated(0.0)
        for k in range(count, free):
            mirror += rotated[k] * directions[k, j]
        for k in range(count, free):
            directions[k, j] -= scale * rotated[k] * mirror
    rotated[count] = -length
    for k in range(free):
        w.active_triangle[k, count] = rotated[k] if k <= count else 0.0
    w.active[count] = constraint
    w.multipliers[count] = multiplier
    w.active_count = count + 1


@kernel
def _release(w: Workspace, position: int) -> None:
    """Drop the active constraint at this index, and rotate the active triangle back into shape."""
    triangle = w.active_triangle
    w.active_count -= 1
    for k in range(position, w.active_count):
        w.active[k] = w.active[k + 1]
        w.multipliers[k] = w.multipliers[k + 1]
        for j in range(w.active_count + 1):
            triangle[j, k] = triangle[j, k + 1]
    for k in range(position, w.active_count):
        length = math.sqrt(triangle[k, k] ** 2 + triangle[k + 1, k] ** 2)
        cosine = triangle[k, k] / length
        sine = triangle[k + 1, k] / length
        _rotate(triangle, k, cosine, sine, w.size)
        _rotate(w.directions, k, cosine, sine, w.size)


@kernel
def _enforce(w: Workspace, constraint: int, violation: float, free: int) -> bool:
    """Move w.step onto one constraint, releasing the active ones that are in the way."""
    directions = w.directions
    rotated = w.rotated
    dual_step = w.dual_step
    normal = w.normal
    set_normal(w, constraint)
    multiplier = 0.0
    while True:
        count = w.active_count
        idle_norm = whole = 0.0
        for k in range(free):
            overlap = dot(directions[k], normal, w.size)
            rotated[k] = overlap
            whole += overlap**2
            if k >= count:
                idle_norm += overlap**2
        blocking = -1
        room = math.inf
        for k in range(count - 1, -1, -1):
            rest = rotated[k]
            for j in range(k + 1, count):
                rest -= w.active_triangle[k, j] * dual_step[j]
            dual_step[k] = rest / w.active_triangle[k, k]
            if dual_step[k] > 0 and w.multipliers[k] < room * dual_step[k]:
                blocking = k
                room = w.multipliers[k] / dual_step[k]
        needed = violation / idle_norm if idle_norm > PARALLEL * whole else math.inf
        length = min(needed, room)
        if not length < math.inf:
            return False
        if needed < math.inf:
            for k in range(count, free):
                add_multiple(w.step, length * rotated[k], directions[k], w.size)
            violation -= length * idle_norm
        for k in range(count):
            w.multipliers[k] = max(w.multipliers[k] - length * dual_step[k], 0.0)
        multiplier += length
        if needed <= room:
            _activate(w, constraint, multiplier, idle_norm, free)
            return True
        _release(w, blocking)


@unit()
def confine(w: Workspace, free: int) -> int:
    """Turn the unconstrained step, already in w.trial, into the best one inside the domain."""
    sizes = repeated(0.0)
    for i in blocks(w.bins):
        sizes = max(sizes, np.where(live(i), abs(w.trial_total[i]), 0.0))
    reach = np.max(sizes)
    slack = w.tolerance + 1e-15 * reach  # coming back from far away costs digits
    for _ in range(100 * w.size):
        constraint, violation = _most_violated(w, slack)
        if constraint < 0:
            w.suspects[0] = w.active_count
            copy(w.active, w.suspects[1:], w.active_count)
            return SOLVED
        if not _enforce(w, constraint, violation, free):
            if violation > 1e4 * w.tolerance + 1e-11 * reach:
                return INFEASIBLE
            slack = 2 * violation
        take_trial(w, 1.0)
    return STUCK
