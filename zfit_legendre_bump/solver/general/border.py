"""The fit of one submodel in each category: first the pulls at a fixed strength, and then the strength.

The linear solver puts the modes at their best, so their own change does not count in a derivative. The
Hessian of the border is Fisher's, less what the modes can take up: their Schur complement.
"""

import math

from ..compiler import Matrix, blocks, int64, kernel, unit
from ..envelope import fit_at
from ..exponential import settle
from ..likelihood import project, set_hessian
from ..triangular import backward, factorise, forward
from ..vectors import assign, copy, dot, fill
from ..workspace import Workspace
from .signal import is_of_background, link_at, load_varied, vary
from .state import GAIN, HIGH, LOW, WEIGHT, Block, General, block_in

STRENGTH_PRECISION = 1e-6
MOST_STEPS = 300
LEAST_PIVOT = 1e-4  # of a nuisance parameter without a constraint, whose unit is its whole range
LONG_STEP = 1.0  # in Λ: after such a fall Fisher's matrix is made anew, and not updated


@unit("border")
def set_pulls(g: General) -> None:
    """Bring the workspaces to g.pulls."""
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        moved = False
        for p in b.pull_indices:
            moved |= g.pulls[p] != g.loaded_pulls[p]
        if moved:
            vary(b, g.pulls)
            load_varied(b)
    copy(g.pulls, g.loaded_pulls, g.pull_count)


@kernel
def _is_used(b: Block, direction: int) -> bool:
    """True if the strength or any nuisance parameter moves the expectation along this direction."""
    used = direction == GAIN
    for k in range(len(b.pull_indices)):
        used |= b.links[direction, k] != 0
    return used


@kernel
def _set_gradient(b: Block, strength: float) -> None:
    """Set b.gradient, that of half the deviance in the category's pulls.

    Where the fit touches the boundary, that bears a part of the force on a bin.
    """
    w = b.w
    residual = b.residual
    settle(w)
    counts = w.counts
    total = w.total
    for i in range(w.bins):
        residual[i] = 1 - (counts[i] / total[i] if counts[i] > 0 else 0.0)
    for k in range(w.active_count):
        row = w.active[k] // 2
        if row < w.bins and w.active[k] % 2 == 0:
            residual[row] -= w.multipliers[k]
    for k in range(len(b.pull_indices)):
        b.gradient[k] = 0.0
    for a in range(len(b.directions)):
        if _is_used(b, a):
            force = dot(residual, b.directions[a], w.bins)
            for k in range(w.active_count if is_of_background(b, a) else 0):
                row = w.active[k] // 2
                if row < w.bins and w.active[k] % 2 == 1:  # the background alone is at zero
                    force -= w.multipliers[k] * b.directions[a, row]
            for k in range(len(b.pull_indices)):
                b.gradient[k] += force * link_at(b, a, k, strength)


@unit("border")
def fit_block(b: Block, model: int, strength: float) -> None:
    """Set the value, the slope and the gradient of one submodel."""
    b.value, b.slope = fit_at(b.w, model, strength)
    if len(b.pull_indices) and b.value < math.inf and not b.w.abandoned:
        _set_gradient(b, strength)


@unit("border")
def evaluate(g: General, strength: float) -> float:
    """Λ at this strength and at g.pulls; NaN if a fit fails. It sets g.slope and g.gradient."""
    g.fits += 1
    g.failed |= g.halt[0] != 0
    set_pulls(g)
    value = g.slope = 0.0
    for p in range(g.pull_count):
        g.gradient[p] = g.terms[WEIGHT, p] * (g.pulls[p] - g.centres[p])
        value += g.gradient[p] * (g.pulls[p] - g.centres[p])
    for p in range(len(g.tilt)):
        bend = 0.0
        for q in range(len(g.tilt)):
            bend += g.bowl[p, q] * g.pulls[q]
        g.gradient[p] += g.tilt[p] + bend
        value += g.pulls[p] * (2 * g.tilt[p] + bend)
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        g.failed |= b.w.failed
        if g.failed:
            return math.nan
        fit_block(b, b.choice, strength)
        g.failed |= b.w.failed
        value += b.value
        g.slope += b.slope
        for k in range(len(b.pull_indices)):
            g.gradient[b.pull_indices[k]] += b.gradient[k]
    return math.nan if g.failed else value


@kernel
def _factorise_basis(w: Workspace) -> None:
    """Put into w.factor what makes the basis orthonormal again, as an exponent's is only at its centre."""
    assign(w.metric, w.weights, w.rows)
    set_hessian(w)
    every_row = w.normal
    fill(every_row, 1.0, w.size)
    factorise(w.hessian, every_row, w.size, w.factor, LEAST_PIVOT)


@unit("border")
def set_fishers(b: Block) -> None:
    """Set the three Fisher matrices of the directions. The first is for the submodel fitted last."""
    w = b.w
    moments = b.moments
    weighted = b.w.scratch
    if w.nodes:
        _factorise_basis(w)
    for a in range(len(b.directions)):
        used = _is_used(b, a)
        if used:
            for i in blocks(w.rows):
                weighted[i] = w.metric[i] * b.directions[a, i]
            project(w, weighted, int64(0), moments[a])
            if w.nodes:
                forward(w.factor, moments[a], w.size)
        for other in range(a + 1):
            whole = shared = optional = spanned = 0.0
            if used and _is_used(b, other):
                whole = dot(weighted, b.directions[other], w.rows)
                for j in range(w.shared):
                    shared += moments[a, j] * moments[other, j]
                for j in range(w.shared, w.size - 1):
                    optional += moments[a, j] * moments[other, j]
                for k in range(w.depth):
                    along = dot(w.span[k], moments[a], w.size)
                    spanned += along * dot(w.span[k], moments[other], w.size)
            b.fisher[a, other] = b.fisher[other, a] = whole - shared - spanned
            b.wide_fisher[a, other] = b.wide_fisher[other, a] = whole - shared - optional
            b.optional_fisher[a, other] = b.optional_fisher[other, a] = optional


@kernel
def start_matrix(g: General, matrix: Matrix) -> None:
    """Set a matrix of the border to the Hessian of the constraints alone."""
    for p in range(g.pull_count + 1):
        for q in range(g.pull_count + 1):
            matrix[p, q] = g.terms[WEIGHT, p] if p == q else 0.0
    for p in range(len(g.tilt)):
        for q in range(len(g.tilt)):
            matrix[p, q] += g.bowl[p, q]


@kernel
def add_fisher(b: Block, fisher: Matrix, share: float, strength: float, matrix: Matrix) -> None:
    """Carry a matrix of the directions over to the border."""
    last = len(matrix) - 1
    matrix[last, last] += share * fisher[GAIN, GAIN]
    for k in range(len(b.pull_indices)):
        for a in range(len(b.directions)):
            link = share * link_at(b, a, k, strength)
            if link == 0:
                continue
            matrix[last, b.pull_indices[k]] += link * fisher[a, GAIN]
            for other in range(len(b.directions)):
                for j in range(len(b.pull_indices)):
                    product = link * fisher[a, other] * link_at(b, other, j, strength)
                    matrix[b.pull_indices[k], b.pull_indices[j]] += product


@unit("border")
def set_hessian_of_border(g: General, strength: float) -> None:
    """Set g.hessian to Fisher's matrix of the pulls and the strength, for the chosen submodels."""
    start_matrix(g, g.hessian)
    last = g.pull_count
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        if len(b.pull_indices):
            set_fishers(b)
            add_fisher(b, b.fisher, 1.0, strength, g.hessian)
        else:
            g.hessian[last, last] += b.w.predicted_precision[b.choice]


@kernel
def _set_step(g: General) -> float:
    """Set Newton's step in the pulls that no limit holds, and g.curvature. Return the promised gain."""
    size = g.pull_count
    step = g.step
    free = g.free
    for p in range(size):
        free[p] = 1.0
        step[p] = -g.gradient[p]
    gain = -1.0
    changed = True
    while True:
        for p in range(size):
            at_low = g.pulls[p] <= g.terms[LOW, p] and step[p] < 0
            at_high = g.pulls[p] >= g.terms[HIGH, p] and step[p] > 0
            if at_low or at_high:
                free[p] = 0.0
                changed = True
        if not changed:
            break
        factorise(g.hessian, free, size, g.factor, LEAST_PIVOT)
        for p in range(size):
            step[p] = -g.gradient[p] * free[p]
        gain = forward(g.factor, step, size)
        backward(g.factor, step, size)
        changed = False
    for p in range(size):
        g.scratch[p] = g.hessian[size, p] * free[p]
    fixed = max(g.hessian[size, size], 1e-300)
    g.softening = max(1 - forward(g.factor, g.scratch, size) / fixed, 1e-6)
    g.curvature = g.softening * fixed
    return gain


@kernel
def _room(g: General) -> float:
    """The share of the step at which the first pull meets a limit, or 1."""
    share = 1.0
    for p in range(g.pull_count):
        if g.step[p] != 0:
            limit = g.terms[HIGH if g.step[p] > 0 else LOW, p]
            share = min(share, (limit - g.pulls[p]) / g.step[p] * (1 + 1e-12))
    return share


@kernel
def _move(g: General, share: float) -> None:
    """Set g.pulls to the origin plus this share of the step, within their limits."""
    for p in range(g.pull_count):
        aim = g.origin[p] + share * g.step[p]
        g.pulls[p] = min(max(aim, g.terms[LOW, p]), g.terms[HIGH, p])


@kernel
def _learn(g: General, share: float) -> None:
    """Update g.hessian by BFGS, with Powell's damping. It learns the signal's bend and the boundary."""
    size = g.pull_count
    hessian = g.hessian
    image = g.scratch
    change = g.old_gradient
    expected = seen = 0.0
    for p in range(size):
        image[p] = 0.0
        for q in range(size):
            image[p] += hessian[p, q] * share * g.step[q]
        change[p] = g.gradient[p] - change[p]
        expected += image[p] * share * g.step[p]
        seen += change[p] * share * g.step[p]
    if not expected > 0:
        return
    trust = 1.0 if seen > 0.2 * expected else 0.8 * expected / (expected - seen)
    seen = trust * seen + (1 - trust) * expected
    for p in range(size):
        change[p] = trust * change[p] + (1 - trust) * image[p]
    for p in range(size):
        for q in range(size):
            hessian[p, q] += change[p] * change[q] / seen - image[p] * image[q] / expected


@unit("border")
def fit_pulls(g: General, strength: float) -> float:
    """The least Λ of the chosen submodels at one strength, from the present pulls. It sets g.slope."""
    size = g.pull_count
    value = evaluate(g, strength)
    if not value < math.inf:
        return value
    set_hessian_of_border(g, strength)
    for _ in range(MOST_STEPS):
        precision = g.precision + 1e-10 * abs(value)
        gain = _set_step(g)
        if gain < precision:
            for p in range(size):
                g.slope += 2 * g.hessian[size, p] * g.step[p]
            return value - gain
        copy(g.pulls, g.origin, size)
        copy(g.gradient, g.old_gradient, size)
        share = room = _room(g)
        _move(g, share)
        reached = evaluate(g, strength)
        while not reached < value - 0.1 * share * gain + 0.01 * precision:
            share *= 0.3
            at_a_kink = share * gain < 0.1 * precision  # the boundary makes those
            _move(g, 0.0 if at_a_kink else share)
            reached = evaluate(g, strength)
            if at_a_kink or g.failed:
                return reached
        if share < room and value - reached < 0.1 * precision:
            return reached
        if value - reached > LONG_STEP and share == room:
            set_hessian_of_border(g, strength)
        else:
            _learn(g, share)
        value = reached
    g.failed = True
    return math.nan


@kernel
def is_stationary(
    low: float, high: float, at: float, value: float, slope: float, curvature: float
) -> bool:
    """True if a fit's slope leaves nothing to gain within the range."""
    if (at <= low and slope >= 0) or (at >= high and slope <= 0):
        return True
    return slope**2 < 4 * curvature * (STRENGTH_PRECISION + 1e-10 * value)


@unit("general")
def fit_strength(
    g: General, low: float, high: float, at: float, value: float
) -> tuple[float, float]:
    """From a fit at one strength to the least value in a range, and its strength. The fit is left there.

    Newton's steps are kept within a bracket. If they leave it, as at a kink, the two tangents give the next.
    """
    left = low
    left_value = math.nan
    left_slope = math.nan
    right = high
    right_value = math.nan
    right_slope = math.nan
    curvature = g.curvature
    longest = 4 * g.scale
    for steps in range(MOST_STEPS):
        slope = g.slope
        precision = STRENGTH_PRECISION + 1e-10 * value
        if is_stationary(low, high, at, value, slope, curvature):
            return value, at
        if slope < 0:
            left = at
            left_value = value
            left_slope = slope
        else:
            right = at
            right_value = value
            right_slope = slope
        aim = at + min(max(-slope / (2 * curvature), -longest), longest)
        longest = max(longest, 3 * abs(aim - at))  # short steps do not earn a leap
        if left_slope < right_slope:  # both are known
            width = right - left
            meeting = (left_value - right_value + right_slope * width) / (right_slope - left_slope)
            meeting = min(max(meeting, 1e-3 * width), (1 - 1e-3) * width)
            if (
                abs(slope) * width < precision
                or value - left_value - left_slope * meeting < precision
            ):
                return value, at
            if not left < aim < right or (steps > 4 and steps % 2):
                aim = left + meeting
        aim = min(max(aim, left), right)
        reached = fit_pulls(g, aim)
        while reached == math.inf:  # beyond the domain, which ends between the two
            left, right = (aim, right) if aim < at else (left, aim)
            aim = 0.5 * (aim + at)
            if abs(slope * (aim - at)) < precision:
                return fit_pulls(g, at), at
            reached = fit_pulls(g, aim)
        if g.failed or aim == at:
            return reached, aim
        secant = (g.slope - slope) / (2 * (aim - at))
        curvature = secant if secant > 0 else 0.1 * curvature
        at = aim
        value = reached
    g.failed = True
    return math.nan, math.nan
