"""The fit of one submodel whose modes are in an exponent, by sequential quadratic programming."""

import math

from .boundary import INFEASIBLE, SOLVED, confine, take_trial, trial_is_inside, yield_at
from .compiler import int64, kernel, unit
from .exponential import evaluate, linearise, set_exponent_gradient
from .likelihood import (
    DAMPING,
    IDENTITY_REACH,
    MOST_STEPS,
    PRECISION,
    deviance,
    metric_mismatch,
    project,
    rounding_of,
    set_weights,
)
from .newton import KEPT_SHARE, accept_trial, enter, promise, restrict, set_floor, set_newton_step
from .problem import Floats
from .vectors import copy
from .whitening import set_span
from .workspace import Workspace

# With few events a fit may end in a corner of the boundary, or with its exponent on the way to −∞. It is
# over once a step gains less than the first of these, and promises less than the second.
LEAST_FALL = 1e-6
MOST_LEFT = 0.01


@kernel
def _excursion(w: Workspace, total: Floats) -> float:
    """How far outside the domain a point lies: a curved boundary cuts a step along its tangent."""
    outside = 0.0
    for i in range(w.bins):
        outside += max(max(w.signal_part[i], 0.0) - total[i] - w.tolerance, 0.0)
    for i in range(w.bins, w.rows):
        outside += max(max(w.lower[i] - total[i], total[i] - w.upper[i]) - w.tolerance, 0.0)
    return outside


@kernel
def _try(w: Workspace, share: float) -> float:
    """Set w.trial to the point plus this share of the step, and return its deviance."""
    for j in range(w.size):
        w.trial[j] = w.point[j] + share * w.step[j]
    evaluate(w, w.trial, w.trial_total)
    return deviance(w, w.trial_total)


@kernel
def _start_flat(w: Workspace, strength: float) -> None:
    """Set w.point to a constant exponent, high enough to fill any dip that a negative signal makes."""
    strength = 0.0 if math.isnan(strength) else strength
    measure = 0.0
    dip = 0.0
    for i in range(w.bins):
        measure += w.columns[w.first_mode, i]
        dip = max(dip, -strength * w.signal[i] / w.columns[w.first_mode, i])
    level = math.log(w.mean_count * w.bins / measure + 2 * dip)
    for j in range(w.size):
        w.point[j] = level * w.triangle[j, w.first_mode] + strength * w.triangle[j, w.size - 1]


@kernel
def _start(w: Workspace, strength: float) -> float:
    """Set w.point to a start near w.trial with a finite deviance, and return that.

    It is infinite if the submodel has no point in the domain, and NaN if no start was reached.
    """
    restrict(w, w.trial, 1.0, strength, w.point)
    for attempt in range(20):
        evaluate(w, w.point, w.total)
        value = deviance(w, w.total)
        if attempt == 0 and not value < 10 * (w.mean_count + 1) * w.bins:
            _start_flat(w, strength)
        elif value < math.inf:
            return value
        else:
            linearise(w)
            copy(w.point, w.trial, w.size)
            if enter(w, strength) == INFEASIBLE:
                return math.inf
    return math.nan


@kernel
def _set_exponent_weights(w: Workspace) -> None:
    """Set w.weights to the exact curvature, but for what a positive signal would take from it."""
    for i in range(w.bins):
        mu = w.total[i]
        part = w.signal_part[i]
        dip = -w.counts[i] * part / mu**2 if part < 0 < w.counts[i] else 0.0
        w.weights[i] = (1 + dip) / max(mu - min(part, 0.0), 1e-12 * min(w.mean_count, 1.0))
    for i in range(w.bins, w.rows):
        w.weights[i] = w.metric[i]


@kernel
def _set_confined_step(w: Workspace, floating: bool) -> int:
    """Set w.step to Newton's step on the tangent model, within the domain, and return the status."""
    linearise(w)
    project(w, w.residual, int64(0), w.gradient)
    if w.of_events:  # Fisher's information is not a sum over those
        set_weights(w, DAMPING)
    else:
        _set_exponent_weights(w)
    free = set_newton_step(w, floating)
    take_trial(w, 1.0)
    set_floor(w, w.total, KEPT_SHARE)
    return SOLVED if trial_is_inside(w) else confine(w, free)


@unit("curves")
def _descend(w: Workspace, model: int, strength: float) -> tuple[float, float]:
    """The least deviance at a yield, NaN for a free one, and its slope; NaN if it does not converge."""
    floating = math.isnan(strength)
    w.abandoned = False
    w.smooth = False
    set_span(w, model)
    value = _start(w, strength)
    if value == math.inf:
        return value, 0.0
    outside = _excursion(w, w.total)
    penalty = 4.0
    quick = True
    for steps in range(MOST_STEPS + 3 * min(w.bins, MOST_STEPS)):
        w.active_count = 0
        quick = quick and steps < 8 and outside == 0 and metric_mismatch(w) < math.inf
        if quick:
            set_exponent_gradient(w)
            restrict(w, w.gradient, -1.0, math.nan if floating else 0.0, w.step)
        elif not value < math.inf or _set_confined_step(w, floating) != SOLVED:
            break
        gain, slope = promise(w, quick)
        for k in range(w.active_count):
            penalty = max(penalty, 4 * w.multipliers[k])  # of an event outside the domain
        rounding = 10 * rounding_of(w, value)
        if steps > 8 and w.cutoff_side == 0 and value - 1e3 * abs(gain) > w.cutoff + 10:
            w.abandoned = True  # a gross misfit converges slowly, and cannot win
            return w.cutoff + 10, 0.0
        if (
            abs(gain) * (IDENTITY_REACH if quick else 0.01) + penalty * outside
            < PRECISION + rounding
        ):
            for j in range(w.size):
                w.point[j] += w.step[j]
            return value - gain, slope
        share = 1.0
        merit = value + penalty * outside + rounding
        fall = gain + penalty * outside
        reached = _try(w, share)
        outside = _excursion(w, w.trial_total)
        while not reached + penalty * outside <= merit - 0.1 * share * fall and share > 1e-10:
            share = 0.5 * share
            quick = False
            reached = _try(w, share)
            outside = _excursion(w, w.trial_total)
        stalled = steps > 50 and abs(value - reached) < LEAST_FALL and abs(gain) < MOST_LEFT
        if stalled and outside == 0 and w.mean_count < 1:
            evaluate(w, w.point, w.total)
            return value, slope
        accept_trial(w)
        hopeless = steps > 50 and reached > w.centre_deviance + 1e3
        if hopeless and abs(value - reached) < 1e-5 * reached:
            return reached, slope
        value = reached
        quick = (quick or gain > 1) and share == 1
    return math.nan, math.nan


@kernel
def _along_yield(w: Workspace, model: int) -> float:
    """The free fit as a search in the yield alone, from where _descend has stopped.

    Where an exponent can nearly imitate the signal, as beside a veto, the two form a long curved
    valley in which Newton steps crawl. At a fixed yield there is no valley.
    """
    at = yield_at(w, w.point)
    step = 0.1 / w.triangle[w.size - 1, w.size - 1]
    w.cutoff = math.inf
    low, high = -math.inf, math.inf
    for _ in range(100):
        copy(w.point, w.trial, w.size)
        value, slope = _descend(w, model, at)
        if not value < math.inf:
            break
        low, high = (at, high) if slope < 0 else (low, at)
        if abs(slope) * (high - low) < 100 * PRECISION or slope == 0:
            return value
        at = 0.5 * (low + high) if high - low < math.inf else at - math.copysign(step, slope)
        step *= 1.5
    return math.nan


@unit("curves")
def fit_curved(w: Workspace, model: int, strength: float) -> tuple[float, float]:
    """As fit_submodel; but w.total and the basis are up to date only after settle()."""
    value, slope = _descend(w, model, strength)
    if math.isnan(value) and math.isnan(strength):
        value = _along_yield(w, model)
        slope = 0.0
    elif math.isnan(value):  # with few events, the last fit's exponent can be a hopeless start
        _start_flat(w, strength)
        copy(w.point, w.trial, w.size)
        value, slope = _descend(w, model, strength)
    w.failed |= math.isnan(value)
    return value, slope
