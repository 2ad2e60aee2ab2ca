"""The envelope over the submodels, with pruning that cannot change an answer.

A submodel goes unfitted only if a lower bound on its penalised deviance is above a value that
another has reached. There are three bounds:

- its own minimum with the yield free, once that is known;
- its last tangent, if the profile is convex, which only modes in an exponent can spoil;
- curvature r² / (1 + ⅔ skew r) above the best fit with all the modes, where r is its distance from that
  fit in errors. This needs no fit of its own, and preparation.py derives it.

A fit that is under way is abandoned as soon as its dual problem gives such a bound.
"""

import math

import numpy as np

from .boundary import yield_at
from .compiler import Block, Lanes, blocks, kernel, unit, within
from .preparation import MARGIN, fit
from .vectors import assign, copy, least
from .workspace import Workspace

# In errors of the yield. So near to an exact fit, its value, slope and curvature are good to 1e-6.
NEXT_TO = 0.005


@kernel
def fit_at(w: Workspace, m: int, strength: float) -> tuple[float, float]:
    """One submodel's penalised deviance and its slope, remembered for bounds and warm starts.

    strength is the signal's yield, and NaN leaves it free. A fit that proves to end above w.cutoff is
    abandoned, and then only a bound comes back. The suspects are the constraints that its last fit touched.
    """
    assign(w.centre if math.isnan(w.recent_yield[m]) else w.recent_point[m], w.trial, w.size)
    if not math.isnan(w.recent_yield[m]):
        copy(w.recent_suspects[m], w.suspects, w.recent_suspects[m, 0] + 1)
    value, slope = fit(w, m, strength)
    value = value + w.cost[m]
    w.cutoff = math.inf
    copy(w.suspects, w.recent_suspects[m], w.suspects[0] + 1)
    if math.isnan(strength):
        strength = yield_at(w, w.point)
        slope = 0.0
        w.free_value[m] = value
        if not w.abandoned:
            w.free_yield[m] = strength
    if value < math.inf:
        w.recent_yield[m] = strength
        w.recent_value[m] = value
        w.recent_slope[m] = slope
        assign(w.point, w.recent_point[m], w.size)
        w.recent_smooth[m] = w.smooth
    return value, slope


@kernel
def _lowest_of(
    w: Workspace, m: int, low: float, high: float, best: float
) -> tuple[float, float, float]:
    """Submodel m's least value in a range, with its slope and yield; or a bound, if that is above best.

    If the minimum seems to lie outside [low, high], it is fitted at that end, which is the answer if the
    profile rises inwards from there. Otherwise it is fitted with the yield free, and the loop starts again.
    """
    while not w.failed:
        has_free_fit = not math.isnan(w.free_yield[m])
        likely = w.predicted_yield[m] if math.isnan(w.recent_yield[m]) else w.recent_yield[m]
        if w.recent_slope[m] != 0 and not math.isnan(w.recent_yield[m]):
            likely = low if w.recent_slope[m] > 0 else high
        at = min(max(w.free_yield[m] if has_free_fit else likely, low), high)
        if w.free_value[m] >= best or (has_free_fit and at == w.free_yield[m]):
            return w.free_value[m], 0.0, at
        if not low < at < high and not math.isinf(at):
            side = 1.0 if at == low else -1.0  # the sign of a slope that rises inwards
            if has_free_fit or low == high:  # the end is the answer, whatever its slope
                side = 0.0
            w.cutoff = best - w.cost[m]
            w.cutoff_side = side
            move = at - w.recent_yield[m]
            precision = w.predicted_precision[m]
            if precision * move**2 < NEXT_TO**2 and w.recent_smooth[m]:  # never if abandoned
                slope = w.recent_slope[m] + 2 * precision * move
                value = w.recent_value[m] + 0.5 * (w.recent_slope[m] + slope) * move
                w.cutoff = math.inf
            else:
                value, slope = fit_at(w, m, at)
            if side == 0 or (value < math.inf and side * slope >= 0):
                return value, slope, at
        w.cutoff = best - w.cost[m]
        w.cutoff_side = 0.0
        fit_at(w, m, math.nan)
        w.failed |= math.isnan(w.free_yield[m]) and not w.free_value[m] >= best  # or NaN
    return math.nan, math.nan, math.nan


@kernel
def _predicted(w: Workspace, m: Block, low: float, high: float) -> tuple[Lanes, Lanes]:
    """The squared distance of each submodel from the wide optimum, and its yield there."""
    at: Lanes = min(high, max(low, w.predicted_yield[m]))
    shift = at - w.predicted_yield[m]
    return w.predicted_distance[m] + w.predicted_precision[m] * shift * shift, at


@kernel
def _lowest_predicted(w: Workspace, low: float, high: float) -> tuple[float, float, float, int]:
    """The answer of `lowest` if every profile were a parabola. It serves as a first guess."""
    for m in blocks(w.last):
        value = w.cost[m] + _predicted(w, m, low, high)[0]
        w.bounds[m] = np.where(within(m, w.first, w.last), value, math.inf)
    best, model = least(w.bounds, w.last)
    at = min(max(w.predicted_yield[model], low), high)
    slope = 2 * w.predicted_precision[model] * (at - w.predicted_yield[model])
    return best + w.centre_deviance, slope, at, model


@kernel
def _tangent_bound(w: Workspace, m: Block, low: float, high: float) -> Lanes:
    """The least of each submodel's last tangent in the range, lowered by the slope's numerical error."""
    slope = w.recent_slope[m]
    move = np.where(slope > 0, low, high) - w.recent_yield[m]  # NaN if it has not been fitted
    slope_error = MARGIN * (abs(slope) + np.sqrt(w.predicted_precision[m]))
    holds = (slope_error < abs(slope)) & (abs(move) < math.inf)
    return np.where(holds, w.recent_value[m] + slope * move - slope_error * abs(move), -math.inf)


@kernel
def _set_bounds(w: Workspace, low: float, high: float) -> None:
    """Put the best of the three bounds on each submodel into w.bounds."""
    base = w.centre_deviance - 10 * MARGIN**2  # below what the wide fit's imprecision could hide
    curvature = w.curvature
    skew = 2 / 3 * w.skew
    convex = w.nodes == 0 or curvature > 0  # only an exponent has nodes
    for m in blocks(w.last):
        squared, _ = _predicted(w, m, low, high)
        rise = curvature * squared / (1 + skew * np.sqrt(squared))
        bound = max(w.free_value[m], base + rise + w.cost[m])
        if convex:
            bound = max(bound, _tangent_bound(w, m, low, high))
        w.bounds[m] = np.where(within(m, w.first, w.last), bound, math.inf)


@unit()
def lowest(w: Workspace, low: float, high: float) -> tuple[float, float, float, int]:
    """The envelope's least value for yields in [low, high], with its slope, yield and submodel."""
    if not w.exact:
        return _lowest_predicted(w, low, high)
    _set_bounds(w, low, high)
    best = math.inf
    best_slope = 0.0
    best_at = low
    best_model = w.first
    while not w.failed:
        bound, m = least(w.bounds, w.last)
        if not bound < best:
            return best, best_slope, best_at, best_model
        w.bounds[m] = math.inf
        value, slope, at = _lowest_of(w, m, low, high, best)
        if value < best:
            best = value
            best_slope = slope
            best_at = at
            best_model = m
    return math.nan, math.nan, math.nan, w.first
