"""The least Λ over a range of strengths and all the choices of submodels, by branch and bound.

The selection at one strength leaves a convex function below each submodel: its tangent, and a curvature that
fades with the distance. The sum over the categories of their least such functions lies below the envelope.
As far as that sum stays above the best value found, no other strength needs to be looked at.
"""

import math

from ..compiler import kernel, unit
from ..vectors import copy
from .border import fit_pulls, fit_strength, is_stationary, set_pulls
from .selection import choose_at_fixed_pulls, get_choice, refine, select, set_choice, set_excess
from .state import (
    CURVATURE,
    EXCESS,
    FITTED,
    HIGH,
    LEEWAY,
    LOW,
    MOST_INTERVALS,
    SLOPE,
    VALUE,
    WEIGHT,
    Block,
    General,
    block_in,
    competing,
    is_hasty,
)

TOLERANCE = 3e-5  # of Λ, a little above the precision of the fits
NARROWEST = 1e-4  # in errors of the strength: a shorter interval is not searched
LEVEL = 1e-6  # in Λ per error: a smaller slope counts as none
WEAK_Z = 2.0  # a shape would have to change beyond recognition to turn a larger z into its opposite
# In Λ, of the constraints: pulls within this lie in the valley of their measurements.
FAR_COST = 2.0
# A search that needs more than these has failed. A hard one takes some tens.
MOST_STEPS = 200
MOST_STRENGTHS = 500


@kernel
def _predict_choice(g: General, strength: float) -> float:
    """Choose by the linear solver's parabolas, where those hold. It returns the strength that they prefer."""
    precision = weighted = 0.0
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        w = b.w
        first, last = competing(g, b)
        b.choice = min(max(b.choice, first), last - 1)
        if not w.curvature > 0:
            continue
        least = math.inf
        for m in range(first, last):
            value = w.cost[m] + w.predicted_distance[m]
            if not math.isnan(strength):
                value += w.predicted_precision[m] * (strength - w.predicted_yield[m]) ** 2
            if value < least:
                least = value
                b.choice = m
        precision += w.predicted_precision[b.choice]
        weighted += w.predicted_precision[b.choice] * w.predicted_yield[b.choice]
    return weighted / precision if precision else 0.0


@kernel
def _go_to_centres(g: General) -> None:
    """Set each pull to the centre of its constraint, within its limits."""
    for p in range(g.pull_count):
        g.pulls[p] = min(max(g.centres[p], g.terms[LOW, p]), g.terms[HIGH, p])


@kernel
def _cost_of_pulls(g: General) -> float:
    """What the constraints of the nuisance parameters add to Λ at g.pulls."""
    cost = 0.0
    for p in range(g.pull_count):
        cost += g.terms[WEIGHT, p] * (g.pulls[p] - g.centres[p]) ** 2
    return cost


@unit("general")
def _better_fit(g: General, strength: float, value: float) -> float:
    """Fit from the present pulls. Unless that ends below value, go back to the fit at the held ones."""
    other = fit_pulls(g, strength)
    if other < value + TOLERANCE or value == math.inf:
        return other
    copy(g.held_pulls, g.pulls, g.pull_count)
    return fit_pulls(g, strength)


@kernel
def _try_limits(g: General, strength: float, value: float) -> float:
    """The least of value and of the fits from each limit of a parameter that has no constraint."""
    for p in range(g.pull_count):
        for term in range(LOW, HIGH + 1):
            if g.terms[WEIGHT, p] == 0 and g.pulls[p] != g.terms[term, p]:
                copy(g.pulls, g.held_pulls, g.pull_count)
                g.pulls[p] = g.terms[term, p]
                value = _better_fit(g, strength, value)
    return value


@unit("general")
def _first_fit(g: General, strength: float) -> float:
    """Λ of a likely choice at this strength. It is infinite only if no choice has a point in the domain."""
    _predict_choice(g, strength)
    if strength == 0:
        _go_to_centres(g)
    # The last fit may have moved the peak so far that it would stay with another fluctuation.
    starts_far = g.changes_shape and _cost_of_pulls(g) > FAR_COST
    value = fit_pulls(g, strength)
    if starts_far and value < math.inf:
        copy(g.pulls, g.held_pulls, g.pull_count)
        _go_to_centres(g)
        value = _better_fit(g, strength, value)
    if value == math.inf:
        _go_to_centres(g)
        choose_at_fixed_pulls(g, strength)
        value = fit_pulls(g, strength)
    if g.has_unconstrained and strength != 0 and value < math.inf:
        value = _try_limits(g, strength, value)
    return value


@kernel
def _least_lines(
    g: General, b: Block, side: float, distance: float, step: float
) -> tuple[float, float, float, int]:
    """The least of the tangents to a category's bounds, at a distance from the selection's strength.

    It returns their least value there, the least one step further, the least slope, and the submodel of
    the second.
    """
    bounds = b.bounds
    cost = b.w.cost
    fade = 1 / (1 + b.fading * distance)
    bend = distance * distance * fade
    bend_slope = distance * fade * (1 + fade)
    first, last = competing(g, b)
    wide = len(b.w.members) - 1
    # No submodel's deviance is below the wide model's.
    wide_value = -math.inf
    wide_slope = 0.0
    if last - first > 1:
        wide_value = (
            bounds[VALUE, wide] - bounds[LEEWAY, wide] - bounds[VALUE, b.choice] - cost[wide]
        )
        wide_value += side * bounds[SLOPE, wide] * distance + bounds[CURVATURE, wide] * bend
        wide_slope = side * bounds[SLOPE, wide] + bounds[CURVATURE, wide] * bend_slope
    here = there = least_slope = math.inf
    model = first
    for m in range(first, last):
        value = bounds[EXCESS, m] + side * bounds[SLOPE, m] * distance + bounds[CURVATURE, m] * bend
        slope = side * bounds[SLOPE, m] + bounds[CURVATURE, m] * bend_slope
        if wide_value + cost[m] > value:
            value = wide_value + cost[m]
            slope = wide_slope
        here = min(here, value)
        if value < math.inf:
            least_slope = min(least_slope, slope)
        if value + slope * step < there:
            there = value + slope * step
            model = m
    return here, there, least_slope, model


@kernel
def _refine_least(g: General, strength: float, side: float, distance: float, step: float) -> bool:
    """Fit the submodels whose bounds stand in the way. False if they all have been."""
    refined = False
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        model = _least_lines(g, b, side, distance, step)[3]
        first, last = competing(g, b)
        if b.bounds[FITTED, model] and last - first > 1:
            model = len(b.w.members) - 1
        if not b.bounds[FITTED, model]:
            set_pulls(g)
            refine(g, b, model, strength)
            set_excess(b, model)
            refined = True
    return refined


@unit("general")
def _cleared(g: General, strength: float, side: float, length: float, floor: float) -> float:
    """How far to one side, up to length, the envelope is proved to stay above its value here plus floor.

    The least of lines is concave, so it is above the floor over a step if it is at both ends.
    """
    distance = 0.0
    step = g.scale
    for _ in range(MOST_STEPS):
        if distance >= length or g.failed:
            return length
        step = min(step, length - distance)
        slope = side * g.drift
        here = slope * distance
        there = slope * (distance + step)
        for c in range(len(g.blocks)):
            lines = _least_lines(g, block_in(g.blocks[c]), side, distance, step)
            here += lines[0]
            there += lines[1]
            slope += lines[2]
        if slope * g.scale > -LEVEL:
            return length
        if there >= floor:
            distance += step
            step *= 2
            continue
        chord = (
            step * max(here - floor, 0.0) / (here - there)
        )  # so far the chord is above the floor
        step = max(0.99 * chord, 0.3 * step)
        stalled = step < max(0.05 * distance, NARROWEST * g.scale)
        if stalled and not _refine_least(g, strength, side, distance, 4 * step):
            break
    return distance


@kernel
def _descend(g: General, low: float, high: float, at: float, value: float) -> tuple[float, float]:
    """From a fit to a local minimum of the envelope, and its strength. The selection is made there."""
    while True:
        fitted, at = fit_strength(g, low, high, at, value)
        value = select(g, at, fitted)
        if not value < fitted - TOLERANCE or is_stationary(
            low, high, at, value, g.slope, g.curvature
        ):
            return value, at
        value = fit_pulls(g, at)


@kernel
def _push(g: General, count: int, near: float, far: float, stride: float) -> int:
    """Add the interval from near to far, unless it is too short. It returns the number of intervals.

    Its first look is one stride beyond near.
    """
    length = abs(far - near)
    if not length > NARROWEST * g.scale:
        return count
    if count == MOST_INTERVALS:
        g.failed = True
        return count
    g.intervals[count, 0] = min(near, far)
    g.intervals[count, 1] = max(near, far)
    ahead = min(max(stride, 0.5 * g.scale), 0.5 * length)
    g.intervals[count, 2] = near + math.copysign(ahead, far - near)
    return count + 1


@kernel
def _push_rest(g: General, count: int, at: float, end: float, floor: float, reach: float) -> int:
    """Add what the selection at one strength cannot clear, on the way to an end of its interval.

    The next look is at most twice reach away, however far the bounds clear. A nearby rise of the wide
    models usually clears all the rest, and a fit at an absurd strength may not converge.
    """
    side = 1.0 if end > at else -1.0
    cleared = _cleared(g, at, side, abs(end - at), floor)
    if not cleared < abs(end - at):
        return count
    cleared = min(cleared, reach)
    return _push(g, count, at + side * cleared, end, cleared)


@kernel
def _first_strength(g: General, low: float, high: float) -> float:
    """Where to look first: a finite end of the range, which excludes the minimum, or a prediction."""
    if low > -math.inf:
        return low
    if high < math.inf:
        return high
    for c in range(len(g.blocks)):
        if not block_in(g.blocks[c]).w.curvature > 0:
            return 0.0
    start = _predict_choice(g, math.nan)
    if len(g.blocks) > 1:
        start = _predict_choice(g, _predict_choice(g, start))
    return start


@kernel
def _needs_other_sign(g: General, best: float) -> bool:
    """True if the strengths of the sign opposite to the best fit's need a search of their own.

    A parameter that changes the signal's shape may suit a peak at one value, and a dip at another.
    No bound holds across S = 0 then, so the other sign is searched by itself, from the measured pulls.
    Within a constraint the shape stays so alike that this is needed only beside a weak fluctuation.
    """
    if not (g.changes_shape and best < math.inf):
        return False
    if g.has_unconstrained:
        return True
    set_choice(g, g.best_choice)
    null = _first_fit(g, 0.0)
    if WEAK_Z**2 < null - best < math.inf:
        null = select(g, 0.0, null)
    return null - best < WEAK_Z**2


@unit("general")
def lowest_nearby(g: General, low: float, high: float) -> tuple[float, float, float, int]:
    """The least value for strengths in [low, high], with its slope, strength and first submodel.

    The pulls must have one minimum for each sign of the strength. They and the choice are left at the fit.
    """
    best = math.inf
    best_slope = 0.0
    best_at = low
    best_curvature = 0.0
    g.intervals[0, 0] = low
    g.intervals[0, 1] = high
    g.intervals[0, 2] = _first_strength(g, low, high)
    count = 1
    spans_zero = low < 0 < high
    get_choice(g, g.best_choice)
    copy(g.pulls, g.best_pulls, g.pull_count)
    looked_at = 0
    while count and not g.failed:
        count -= 1
        left = g.intervals[count, 0]
        right = g.intervals[count, 1]
        at = g.intervals[count, 2]
        looked_at += 1
        g.failed |= looked_at > MOST_STRENGTHS
        value = _first_fit(g, at)
        if not value < math.inf:  # the domain holds S = 0 and is convex, so it ends before here
            count = _push(g, count, at, right if at < 0 else left, 0.0)
            continue
        # A choice that falls away from an end of the range may hide another that is better at that end.
        leaves_an_end = at in (low, high) and not is_stationary(
            low, high, at, value, g.slope, g.curvature
        )
        if value >= best or leaves_an_end:
            value = select(g, at, value)
            if value < best:
                value = fit_pulls(g, at)
        if value < best:
            value, at = _descend(g, left, right, at, value)
        if value < best:
            best = value
            best_at = at
            best_curvature = g.curvature
            at_an_end = (at == low and g.slope >= 0) or (at == high and g.slope <= 0)
            best_slope = g.slope if at_an_end or low == high else 0.0
            get_choice(g, g.best_choice)
            copy(g.pulls, g.best_pulls, g.pull_count)
        if is_hasty(g) and best < math.inf:
            break
        floor = best - value - TOLERANCE - 1e-9 * abs(value)
        reach = max(g.scale, abs(at - best_at))
        count = _push_rest(g, count, at, left, floor, reach)
        count = _push_rest(g, count, at, right, floor, reach)
        if not count and spans_zero and _needs_other_sign(g, best):
            spans_zero = False
            _go_to_centres(g)
            error = min(1 / math.sqrt(best_curvature), 10 * g.scale)
            count = _push(g, count, 0.0, low if best_at > 0 else high, error)
    if g.failed:
        return math.nan, math.nan, math.nan, 0
    set_choice(g, g.best_choice)
    copy(g.best_pulls, g.pulls, g.pull_count)
    g.curvature = best_curvature
    return best, best_slope, best_at, g.best_choice[0]
