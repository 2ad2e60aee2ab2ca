"""The exact fit of one submodel, at a fixed yield or a free one."""

import math

import numpy as np

from .boundary import INFEASIBLE, SOLVED, confine, set_normal, take_trial, trial_is_inside
from .compiler import Lanes, blocks, indices, int64, kernel, live, repeated, unit
from .likelihood import (
    DAMPING,
    MOST_STEPS,
    PRECISION,
    deviance,
    metric_mismatch,
    project,
    rounding_of,
    set_hessian,
    set_weights,
)
from .problem import Floats
from .vectors import add_multiple, assign, dot, fill, rescale
from .whitening import set_span
from .workspace import Workspace

KEPT_SHARE = 0.1  # no step takes a filled bin below this share of its expectation
QUICK_PRECISION = (
    1e-6  # of a deviance without a Hessian, where the estimate of the error is generous
)


@kernel
def set_directions(w: Workspace, floating: bool) -> int:
    """Orthonormal directions for all that is free in the spanned submodel; return their number."""
    directions = w.directions
    shared = w.shared
    size = w.size
    depth = w.depth
    for k in range(shared):
        for j in blocks(size):
            directions[k, j] = np.where(indices(j) == k, 1.0, 0.0)
    for k in range(depth):
        assign(w.span[k], directions[shared + k], size)
    if not floating:
        return shared + depth
    left = w.signal_left[depth]
    assign(left, directions[shared + depth], size)
    rescale(directions[shared + depth], 1 / math.sqrt(along_signal(w, left)), size)
    return shared + depth + 1


@kernel
def along_signal(w: Workspace, vector: Floats) -> float:
    """The product with the move that adds one signal event and re-fits the spanned submodel."""
    return dot(w.signal_left[w.depth], vector, w.size)


@kernel
def restrict(w: Workspace, vector: Floats, sign: float, strength: float, out: Floats) -> None:
    """out = the point of the submodel with this yield that is nearest to sign * vector."""
    span = w.span
    left = w.signal_left[w.depth]
    shared = w.shared
    size = w.size
    if math.isnan(strength):
        strength = sign * along_signal(w, vector) / along_signal(w, left)
    for j in blocks(size):
        out[j] = np.where(indices(j) < shared, sign * vector[j], strength * left[j])
    for k in range(w.depth):
        add_multiple(out, sign * dot(span[k], vector, size), span[k], size)


@kernel
def _apply_hessian(w: Workspace, vector: Floats, out: Floats) -> None:
    """Set out to the product of w.hessian with a vector."""
    hessian = w.hessian
    size = w.size
    for j in blocks(size):
        image = repeated(0.0)
        for k in range(size):
            image += vector[k] * hessian[k, j]
        out[j] = image


@unit()
def set_newton_step(w: Workspace, floating: bool) -> int:
    """The step for w.weights, with directions orthonormal under its Hessian; return their number."""
    set_hessian(w)
    free = set_directions(w, floating)
    diagonal = w.normal
    directions = w.directions
    images = w.factor
    step = w.step
    size = w.size
    for j in range(size):
        diagonal[j] = w.hessian[j, j]
    fill(step, 0.0, size)
    for k in range(free):
        direction = directions[k]
        image = images[k]
        rounding = repeated(0.0)
        _apply_hessian(w, direction, image)
        for j in blocks(size):
            rounding += diagonal[j] * direction[j] * direction[j]
        norm = max(dot(image, direction, size), 1e-15 * np.sum(rounding))
        inverse = 1 / norm
        add_multiple(step, -inverse * dot(w.gradient, direction, size), direction, size)
        for later in range(k + 1, free):
            add_multiple(
                directions[later], -inverse * dot(image, directions[later], size), direction, size
            )
        rescale(direction, math.sqrt(inverse), size)
    return free


@kernel
def set_floor(w: Workspace, total: Floats, share: float) -> None:
    """Set w.lower, the least that a step may leave in each bin: this share of total, or 0 if empty."""
    counts = w.counts
    lower = w.lower
    least = 1e-9 + 10 * w.tolerance  # binds only in an Asimov set, whose counts may be tiny
    for i in blocks(w.bins):
        floor = np.where(counts[i] < 0.01, min(0.1 * counts[i], least), 10 * w.tolerance)
        floor = max(floor, share * total[i])
        lower[i] = np.where(live(i), np.where(counts[i] > 0, floor, 0.0), lower[i])


@kernel
def accept_trial(w: Workspace) -> None:
    """Make the trial the present point, with its expectation."""
    assign(w.trial, w.point, w.size)
    assign(w.trial_total, w.total, w.rows)


@unit()
def enter(w: Workspace, strength: float) -> int:
    """Go to the point of the submodel, inside the domain, that is nearest to w.trial."""
    restrict(w, w.trial, 1.0, strength, w.point)
    status = INFEASIBLE
    for share in (KEPT_SHARE, 1e-4, 1e-8):
        set_floor(w, w.centre_total, share)
        fill(w.step, 0.0, w.size)
        take_trial(w, 1.0)
        w.active_count = 0
        inside = trial_is_inside(w)
        status = SOLVED if inside else confine(w, set_directions(w, math.isnan(strength)))
        if status != INFEASIBLE:
            break
    accept_trial(w)
    return status


@kernel
def promise(w: Workspace, identity: bool) -> tuple[float, float]:
    """The fall in deviance that the step promises, and d(deviance)/dS where it ends."""
    step = w.step
    gradient = w.gradient
    force = w.rotated
    size = w.size
    if identity:
        assign(step, force, size)
    else:
        _apply_hessian(w, step, force)
    terms = repeated(0.0)
    for j in blocks(size):
        terms -= (2 * gradient[j] + force[j]) * step[j]
        force[j] += gradient[j]
    gain = np.sum(terms)
    slope = along_signal(w, force)
    for k in range(w.active_count):  # the boundary bears a part of the force
        set_normal(w, w.active[k])
        slope -= w.multipliers[k] * along_signal(w, w.normal)
    return gain, 2 * slope


@kernel
def _is_far_inside(w: Workspace, gain: float) -> bool:
    """True if no step of this gain can reach the boundary. It moves a bin by √gain errors at most."""
    total = w.total
    part = w.signal_part
    metric = w.metric
    for i in blocks(w.bins):
        room = total[i] - max(0.0, part[i])
        if np.any(live(i) & ~(room * room * metric[i] > 1e4 * gain)):
            return False
    limited = False
    for i in range(w.bins, w.rows):
        limited |= w.lower[i] > -math.inf or w.upper[i] < math.inf
    return not limited


@kernel
def _newton_errors(w: Workspace) -> tuple[float, float, float]:
    """What the quadratic model leaves out of the deviance: an estimate, and a bound.

    The forces at the end of the step solve the dual problem, once they are divided by the third
    number returned so that none exceeds the slope of an empty bin. The bound is the duality gap.
    """
    counts = w.counts
    total = w.total
    trial_total = w.trial_total
    weights = w.weights
    estimate = gap = excess = repeated(0.0)
    for i in blocks(w.bins):
        n = np.where(live(i), counts[i], 0.0)
        change = np.where(live(i), trial_total[i] - total[i], 0.0)
        t = np.where(n > 0, change / total[i], 0.0)
        exact = (n > 0) & (weights[i] * total[i] * total[i] <= (1 + 1e-9) * n)
        force = np.where(exact, 0.0, weights[i] * change)
        cubic = n * abs(t * t * t)
        safe = exact & (t > 1.01 * KEPT_SHARE - 1) & (t < 1)
        estimate += cubic + force * change
        gap += np.where(change > 0, cubic / (1.5 - 1.5 * t), 0.0)
        gap += np.where(live(i), force * (change - 2 * trial_total[i]), 0.0)
        gap = np.where((n > 0) & ~safe, math.inf, gap)
        push: Lanes = max(0.0, force)
        excess += push * push
    return np.sum(estimate), np.sum(gap), 1 + math.sqrt(np.sum(excess))


@unit()
def fit_submodel(w: Workspace, model: int, strength: float) -> tuple[float, float]:
    """Minimise the deviance at a yield, NaN for a free one; return it and its slope in the yield.

    It starts from w.trial and leaves the optimum in w.point; settle() then sets w.total. The
    deviance is infinite if the submodel has no point in the domain. Not converging sets w.failed.
    """
    floating = math.isnan(strength)
    w.abandoned = False
    w.smooth = False
    set_span(w, model)
    status = enter(w, strength)
    if status == INFEASIBLE:
        return math.inf, 0.0
    value = deviance(w, w.total)
    damping = DAMPING
    # With tiny counts, the point where a fit touches zero may have to crawl there bin by bin.
    for steps in range(MOST_STEPS + 3 * w.bins):
        if status != SOLVED or not value < math.inf:
            break
        project(w, w.residual, int64(0), w.gradient)
        mismatch = metric_mismatch(w) if steps < 8 else math.inf
        identity = mismatch < math.inf
        free = 0
        if identity:
            restrict(w, w.gradient, -1.0, math.nan if floating else 0.0, w.step)
            w.active_count = 0
            gain, slope = promise(w, identity)
            if mismatch * gain < QUICK_PRECISION + rounding_of(w, value) and _is_far_inside(
                w, gain
            ):
                add_multiple(w.point, 1.0, w.step, w.size)
                w.smooth = True
                return value - gain, slope
        else:
            if steps > 10:  # damping slows the walk along an edge that is nearly flat
                damping = max(0.5 * damping, 1e-4 * DAMPING)
            set_weights(w, damping)
            free = set_newton_step(w, floating)
        take_trial(w, 1.0)
        set_floor(w, w.total, KEPT_SHARE)
        w.active_count = 0
        if not trial_is_inside(w):
            status = confine(w, set_directions(w, floating) if identity else free)
            if status != SOLVED:
                break
        gain, slope = promise(w, identity)
        rounding = rounding_of(w, value)
        error, gap, scale = (mismatch * gain, math.inf, 1.0) if identity else _newton_errors(w)
        if min(error, gain) < PRECISION + rounding:
            accept_trial(w)
            return value - gain, slope
        least = (value - gain - gap) / scale - 100 * (PRECISION + rounding)
        if least > max(w.cutoff, 0.0) and slope * w.cutoff_side >= 0:
            accept_trial(w)
            w.abandoned = True
            return least, slope / scale
        share = 1.0
        reached = deviance(w, w.trial_total)
        while not reached <= value - 1e-3 * share * gain + rounding and share > 1e-10:
            share *= 0.5
            take_trial(w, share)
            reached = deviance(w, w.trial_total)
        accept_trial(w)
        value = reached
    w.failed = True
    return math.nan, math.nan
