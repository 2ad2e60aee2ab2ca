"""The fit of one choice of submodels, by Newton's method with the modes eliminated."""

import math

from ..compiler import Indices, kernel, unit
from .evaluation import evaluate
from .state import KNOTS, SHAPES, SHARED, SIZE, USED_SHAPES, Joint

PRECISION = 3e-6  # of Λ
STALLED = 2e-3  # of Λ: a gain that the noise of the tabulated signal can hide
MOST_STEPS = 150
SLOPES, MATRIX, ALONG = 0, 1, 5  # rows of Joint.small


@kernel
def set_restriction(j: Joint, c: int, m: int) -> float:
    """What a submodel adds to the wide model's parabola. Its value is returned.

    Half its gradient and its Hessian in the amplitudes of the shapes are left in j.small.
    """
    small, used, shared = j.small, j.layout[c, USED_SHAPES], j.layout[c, SHARED]
    optional, first, value = (
        j.layout[c, SIZE] - shared,
        (c * j.most_models + m) * j.most_optional,
        0.0,
    )
    for a in range(used):
        small[SLOPES, a] = 0.0
        for b in range(used):
            small[MATRIX + a, b] = 0.0
    for n in range(first, first + j.normal_counts[c, m]):
        distance = 0.0
        for i in range(optional):
            distance += j.normals[n, i] * j.targets[c, shared + i]
        value += distance * distance
        for a in range(used):
            along = 0.0
            for i in range(optional):
                along += j.normals[n, i] * j.moments[SHAPES * c + a, shared + i]
            small[ALONG, a] = along
            small[SLOPES, a] -= along * distance
            for b in range(a + 1):
                small[MATRIX + a, b] += along * small[ALONG, b]
    return value


@kernel
def _add_bend(j: Joint, c: int) -> None:
    """The part of the Hessian that comes from the signal's second derivatives."""
    effects, first, last, slopes, forces = (
        j.effects,
        SHAPES * c,
        j.pulls,
        j.small[SLOPES],
        j.forces[c],
    )
    for p in range(last):
        gain, stretch, shift = effects[first, p], effects[first + 1, p], effects[first + 2, p]
        if gain == 0 and stretch == 0 and shift == 0:
            continue
        along = gain * slopes[0] + stretch * slopes[1] + shift * slopes[2]
        j.hessian[last, p] += along
        by_stretch = gain * slopes[1] + stretch * forces[4] + shift * forces[5]
        by_shift = gain * slopes[2] + stretch * forces[5] + shift * forces[6]
        for q in range(p + 1):
            bend = (
                effects[first, q] * along
                + effects[first + 1, q] * by_stretch
                + effects[first + 2, q] * by_shift
            )
            j.hessian[p, q] += j.values[last] * bend


@kernel
def _assemble(j: Joint, choice: Indices, bent: bool) -> float:
    """Half the gradient and the lower triangle of half the Hessian, with the modes at their best."""
    value, small, last = j.value, j.small, j.pulls
    for p in range(last + 1):
        j.gradient[p] = j.values[p] - j.centres[p] if p < last else 0.0
        for q in range(p + 1):
            j.hessian[p, q] = 1.0 * (p == q and p < last)
    for c in range(j.categories):
        value += j.costs[c, choice[c]] + set_restriction(j, c, choice[c])
        used, first = j.layout[c, USED_SHAPES], SHAPES * c
        for a in range(used):
            own, slope = j.moments[first + a], j.forces[c, a]
            for k in range(j.layout[c, SIZE]):
                slope -= own[k] * (j.point[c, k] - j.targets[c, k])
            small[SLOPES, a] += slope
            for b in range(a + 1):
                product = own[j.most_columns + b]
                for k in range(j.layout[c, SIZE]):
                    product -= own[k] * j.moments[first + b, k]
                small[MATRIX + a, b] += product
                small[MATRIX + b, a] = small[MATRIX + a, b]
        for p in range(last + 1):
            for a in range(used):
                link = j.links[first + a, p]
                if link != 0:
                    j.gradient[p] += link * small[SLOPES, a]
                    for b in range(used):
                        factor = link * small[MATRIX + a, b]
                        for q in range(p + 1):
                            j.hessian[p, q] += factor * j.links[first + b, q]
        if bent and j.layout[c, KNOTS]:
            _add_bend(j, c)
    return value


@unit("joint")
def plan(j: Joint, choice: Indices, low: float, high: float) -> float:
    """The least Λ that the parabola predicts for these submodels. The step there is left in j.step."""
    hessian, gradient, last, value = j.hessian, j.gradient, j.pulls, math.nan
    for attempt in range(2):  # Fisher's matrix stands in where the true one is nearly singular
        value, positive = _assemble(j, choice, attempt == 0), True
        whole = hessian[last, last]
        for p in range(last):
            positive = positive and hessian[p, p] > 0.2
            value -= gradient[p] ** 2 / hessian[p, p]
            for q in range(p + 1, last + 1):
                factor = hessian[q, p] / hessian[p, p]
                gradient[q] -= factor * gradient[p]
                for r in range(p + 1, q + 1):
                    hessian[q, r] -= factor * hessian[r, p]
        if positive and (low == high or hessian[last, last] > 1e-3 * whole):
            break
    free = -gradient[last] / hessian[last, last]
    j.step[last] = move = min(max(free, low - j.values[last]), high - j.values[last])
    j.curvature = 2 * abs(hessian[last, last])
    j.slope = 0.0 if move == free else 2 * (gradient[last] + hessian[last, last] * move)
    for p in range(last - 1, -1, -1):
        force = gradient[p]
        for q in range(p + 1, last + 1):
            force += hessian[q, p] * j.step[q]
        j.step[p] = -force / hessian[p, p]
    return value + move * (2 * gradient[last] + hessian[last, last] * move)


@kernel
def _aim(j: Joint, choice: Indices) -> None:
    """Turn j.targets into the step of the modes that goes with j.step."""
    for c in range(j.categories):
        target, shared, size = j.targets[c], j.layout[c, SHARED], j.layout[c, SIZE]
        for a in range(j.layout[c, USED_SHAPES]):
            amplitude = 0.0
            for p in range(j.pulls + 1):
                amplitude += j.links[SHAPES * c + a, p] * j.step[p]
            for k in range(size):
                target[k] -= amplitude * j.moments[SHAPES * c + a, k]
        first = (c * j.most_models + choice[c]) * j.most_optional
        for n in range(first, first + j.normal_counts[c, choice[c]]):
            distance = 0.0
            for i in range(size - shared):
                distance += j.normals[n, i] * target[shared + i]
            for i in range(size - shared):
                target[shared + i] -= distance * j.normals[n, i]
        for k in range(size):
            j.moves[c, k] = target[k] - j.point[c, k]


@kernel
def _move(j: Joint, share: float) -> None:
    for p in range(j.pulls + 1):
        j.values[p] += share * j.step[p]
    for c in range(j.categories):
        for k in range(j.layout[c, SIZE]):
            j.point[c, k] += share * j.moves[c, k]


@unit("joint")
def fit(j: Joint, choice: Indices, low: float, high: float, cutoff: float) -> float:
    """From the point last evaluated. It may stop early, at a value that is plainly above cutoff."""
    value, cost, gain, feasible = plan(j, choice, low, high), 0.0, math.inf, False
    for c in range(j.categories):
        cost += j.costs[c, choice[c]]
    for _ in range(MOST_STEPS):
        _aim(j, choice)
        _move(j, 1.0)
        ceiling, share = j.evaluated + PRECISION if feasible else 1e300, 1.0
        while not evaluate(j) < ceiling:
            share *= 0.5
            if share < 0.01:
                _move(j, -2 * share)
                j.failed |= not (gain < STALLED and evaluate(j) < math.inf)
                return math.nan if j.failed else max(plan(j, choice, low, high), value)
            _move(j, -share)
        feasible = feasible or share == 1
        value, before = plan(j, choice, low, high), gain
        gain = j.evaluated + cost - value if feasible else math.inf
        rate = (
            0.3 if before == math.inf or share < 1 else min(3 * math.sqrt(abs(gain / before)), 3.0)
        )
        if feasible and (
            abs(gain) * rate < PRECISION + 1e-13 * value
            or (gain < 1 and value - 2 * gain > cutoff + 1e-3)
        ):
            return value
    j.failed = True
    return math.nan
