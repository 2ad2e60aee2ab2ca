"""The exact fit of one submodel, at a fixed yield or a free one."""

import math

from numba.types import UniTuple, float64, int64, void

from .boundary import INFEASIBLE, SOLVED, confine, set_normal, take_trial, trial_is_inside
from .jit import kernel, unit
from .likelihood import DAMPING, deviance, metric_mismatch, project, set_hessian, set_weights
from .problem import Floats
from .whitening import set_span
from .workspace import WORKSPACE, Workspace, copy

PRECISION = 1e-8  # of a fitted deviance
KEPT_SHARE = 0.1  # no step takes a filled bin below this share of its expectation
QUICK_PRECISION = 1e-6  # the same without a Hessian, where the estimate of the error is generous
MAX_STEPS = 300


@kernel
def set_directions(w: Workspace, floating: bool) -> int:
    """Orthonormal directions for all that is free in the spanned submodel; return their number."""
    directions, shared, size, depth = w.directions, w.shared, w.size, w.depth
    for k in range(shared):
        for j in range(size):
            directions[k, j] = 1.0 if j == k else 0.0
    for k in range(depth):
        for j in range(size):
            directions[shared + k, j] = w.span[k, j] if j >= shared else 0.0
    if not floating:
        return shared + depth
    scale = 1 / math.sqrt(along_signal(w, w.signal_left[depth]))
    for j in range(size):
        directions[shared + depth, j] = scale * w.signal_left[depth, j] if j >= shared else 0.0
    return shared + depth + 1


@kernel
def along_signal(w: Workspace, vector: Floats) -> float:
    """The product with the move that adds one signal event and re-fits the spanned submodel."""
    signal_left, depth = w.signal_left, w.depth
    product = 0.0
    for j in range(w.shared, w.size):
        product += signal_left[depth, j] * vector[j]
    return product


@kernel
def restrict(w: Workspace, vector: Floats, sign: float, strength: float, out: Floats) -> None:
    """out = the point of the submodel with this yield that is nearest to sign * vector."""
    span, signal_left, shared, size, depth = w.span, w.signal_left, w.shared, w.size, w.depth
    if math.isnan(strength):
        strength = sign * along_signal(w, vector) / along_signal(w, signal_left[depth])
    for j in range(size):
        out[j] = sign * vector[j] if j < shared else strength * signal_left[depth, j]
    for k in range(depth):
        overlap = 0.0
        for j in range(shared, size):
            overlap += span[k, j] * vector[j]
        for j in range(shared, size):
            out[j] += sign * overlap * span[k, j]


@unit(void(WORKSPACE, int64))
def set_newton_step(w: Workspace, free: int) -> None:
    """Make the directions orthonormal under the Hessian, and step down along each."""
    directions, hessian, images, step, size = w.directions, w.hessian, w.factor, w.step, w.size
    for j in range(size):
        step[j] = 0.0
    for k in range(free):
        for previous in range(k):
            overlap = 0.0
            for j in range(size):
                overlap += images[previous, j] * directions[k, j]
            for j in range(size):
                directions[k, j] -= overlap * directions[previous, j]
        norm = rounding = slope = 0.0
        for j in range(size):
            image = 0.0
            for i in range(size):
                image += hessian[j, i] * directions[k, i]
            images[k, j] = image
            norm += image * directions[k, j]
            rounding += 1e-15 * hessian[j, j] * directions[k, j] ** 2
            slope += w.gradient[j] * directions[k, j]
        scale = 1 / math.sqrt(max(norm, rounding))
        for j in range(size):
            directions[k, j] *= scale
            images[k, j] *= scale
            step[j] -= slope * scale * directions[k, j]


@kernel
def set_floor(w: Workspace, total: Floats, share: float) -> None:
    counts, lower = w.counts, w.lower
    least = 1e-9 + 10 * w.tolerance  # binds only in an Asimov set, whose counts may be tiny
    for i in range(w.bins):
        lower[i] = max(share * total[i], min(least, 0.1 * counts[i])) if counts[i] > 0 else 0.0


@kernel
def accept_trial(w: Workspace) -> None:
    copy(w.trial, w.point, w.size)
    copy(w.trial_total, w.total, w.rows)


@unit(int64(WORKSPACE, float64))
def enter(w: Workspace, strength: float) -> int:
    """Go to the point of the submodel, inside the domain, that is nearest to w.trial."""
    restrict(w, w.trial, 1.0, strength, w.point)
    status = INFEASIBLE
    for share in (KEPT_SHARE, 1e-4, 1e-8):
        set_floor(w, w.centre_total, share)
        for j in range(w.size):
            w.step[j] = 0.0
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
    step, gradient, force = w.step, w.gradient, w.rotated
    gain = 0.0
    for j in range(w.size):
        change = step[j]
        if not identity:
            change = 0.0
            for k in range(w.size):
                change += w.hessian[j, k] * step[k]
        gain -= (2 * gradient[j] + change) * step[j]
        force[j] = gradient[j] + change
    slope = along_signal(w, force)
    for k in range(w.active_count):  # the boundary bears a part of the force
        set_normal(w, w.active[k])
        slope -= w.multipliers[k] * along_signal(w, w.normal)
    return gain, 2 * slope


@kernel
def _is_far_inside(w: Workspace, gain: float) -> bool:
    """Can no step of this gain reach the boundary? It moves a bin by √gain of its error at most."""
    total, part, metric = w.total, w.signal_part, w.metric
    near = 0.0
    for i in range(w.bins):
        room = total[i] - max(part[i], 0.0)
        near += 0.0 if room * room * metric[i] > 1e4 * gain else 1.0
    for i in range(w.bins, w.rows):
        near += w.lower[i] > -math.inf or w.upper[i] < math.inf
    return near == 0


@kernel
def rounding_of(w: Workspace, value: float) -> float:
    return 1e-13 * value + 1e-14 * math.sqrt(abs(value) * w.mean_count * w.bins)


@kernel
def _newton_errors(w: Workspace) -> tuple[float, float, float]:
    """What the quadratic model leaves out of the deviance: an estimate, and a bound.

    The forces at the end of the step solve the dual problem, once they are divided by the third
    number returned so that none exceeds the slope of an empty bin. The bound is the duality gap.
    """
    counts, total, trial_total, weights = w.counts, w.total, w.trial_total, w.weights
    cubic = damped = gap = excess = unsafe = 0.0
    for i in range(w.bins):
        change, filled = trial_total[i] - total[i], counts[i] > 0
        t = abs(change) / total[i] if filled else 0.0
        exact = filled and weights[i] * total[i] ** 2 <= (1 + 1e-9) * counts[i]
        force = 0.0 if exact else weights[i] * change
        cubic += counts[i] * t**3
        damped += force * change
        gap += (
            counts[i] * t**3 / (1.5 - 1.5 * t) if change > 0 else 0.0
        ) - 2 * force * trial_total[i]
        excess += max(force, 0.0) ** 2
        unsafe += filled and not (exact and -1 + 1.01 * KEPT_SHARE < change / total[i] < 1)
    return cubic + damped, math.inf if unsafe else gap + damped, 1 + math.sqrt(excess)


@unit(UniTuple(float64, 2)(WORKSPACE, int64, float64))
def fit_submodel(w: Workspace, model: int, strength: float) -> tuple[float, float]:
    """Minimise the deviance at a yield, NaN for a free one; return it and its slope in the yield.

    It starts from w.trial and leaves the optimum in w.point; settle() then sets w.total. The
    deviance is infinite if the submodel has no point in the domain. Not converging sets w.failed.
    """
    floating, w.abandoned, w.smooth = math.isnan(strength), False, False
    set_span(w, model)
    status = enter(w, strength)
    if status == INFEASIBLE:
        return math.inf, 0.0
    value = deviance(w, w.total)
    damping = DAMPING
    # With tiny counts, the place where a fit touches zero may have to crawl there bin by bin.
    for steps in range(MAX_STEPS + 3 * w.bins):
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
                for j in range(w.size):
                    w.point[j] += w.step[j]
                w.smooth = True
                return value - gain, slope
        else:
            if steps > 10:  # damping slows the walk along an edge that is nearly flat
                damping = max(0.5 * damping, 1e-4 * DAMPING)
            set_weights(w, damping)
            set_hessian(w)
            free = set_directions(w, floating)
            set_newton_step(w, free)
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
