"""The envelope over the submodels, with pruning that cannot change an answer.

A submodel goes unfitted only if a lower bound on its penalised deviance is above a value that
another has reached. There are three bounds: its own free minimum; its last tangent, since a
profile is convex; and the distance r from the wide optimum, which needs no fit (see
preparation.py).

A fit that is under way is abandoned as soon as its dual problem gives such a bound.
"""

import math

from numba.types import Tuple, float64, int64

from .boundary import yield_at
from .jit import kernel, unit
from .preparation import MARGIN, fit
from .workspace import WORKSPACE, Workspace, copy

# In errors of the yield. So near to an exact fit, its value, slope and curvature are good to 1e-6.
NEXT_TO = 0.005


@kernel
def fit_at(w: Workspace, m: int, strength: float) -> tuple[float, float]:
    """One submodel's penalised deviance and its slope, remembered for bounds and warm starts."""
    copy(w.centre if math.isnan(w.recent_yield[m]) else w.recent_point[m], w.trial, w.size)
    if not math.isnan(w.recent_yield[m]):
        copy(w.recent_suspects[m], w.suspects, w.recent_suspects[m, 0] + 1)
    value, slope = fit(w, m, strength)
    value, w.cutoff = value + w.cost[m], math.inf
    copy(w.suspects, w.recent_suspects[m], w.suspects[0] + 1)
    if math.isnan(strength):
        strength, slope, w.free_value[m] = yield_at(w, w.point), 0.0, value
        if not w.abandoned:
            w.free_yield[m] = strength
    if value < math.inf:
        w.recent_yield[m], w.recent_value[m], w.recent_slope[m] = strength, value, slope
        copy(w.point, w.recent_point[m], w.size)
        w.recent_smooth[m] = w.smooth
    return value, slope


@kernel
def _lowest_of(
    w: Workspace, m: int, low: float, high: float, best: float
) -> tuple[float, float, float]:
    """One submodel's least value, slope and yield; or just a bound, if that is above best."""
    while not w.failed:
        known = not math.isnan(w.free_yield[m])
        likely = w.predicted_yield[m] if math.isnan(w.recent_yield[m]) else w.recent_yield[m]
        if w.recent_slope[m] != 0 and not math.isnan(w.recent_yield[m]):
            likely = low if w.recent_slope[m] > 0 else high
        at = min(max(w.free_yield[m] if known else likely, low), high)
        if w.free_value[m] >= best or (known and at == w.free_yield[m]):
            return w.free_value[m], 0.0, at
        if not low < at < high and not math.isinf(at):
            side = 0.0 if known or low == high else 1.0 if at == low else -1.0
            w.cutoff, w.cutoff_side = best - w.cost[m], side
            move, precision = at - w.recent_yield[m], w.predicted_precision[m]
            if precision * move**2 < NEXT_TO**2 and w.recent_smooth[m]:
                slope = w.recent_slope[m] + 2 * precision * move
                value = w.recent_value[m] + 0.5 * (w.recent_slope[m] + slope) * move
                w.cutoff = math.inf
            else:
                value, slope = fit_at(w, m, at)
            if side == 0 or (value < math.inf and side * slope >= 0):
                return value, slope, at
        w.cutoff, w.cutoff_side = best - w.cost[m], 0.0
        fit_at(w, m, math.nan)
        w.failed |= math.isnan(w.free_yield[m]) and not w.free_value[m] >= best
    return math.nan, math.nan, math.nan


@kernel
def _lowest_predicted(w: Workspace, low: float, high: float) -> tuple[float, float, float, int]:
    best, model = math.inf, w.first
    for m in range(w.first, w.last):
        shift = min(max(w.predicted_yield[m], low), high) - w.predicted_yield[m]
        value = w.cost[m] + w.predicted_distance[m] + w.predicted_precision[m] * shift**2
        if value < best:
            best, model = value, m
    at = min(max(w.predicted_yield[model], low), high)
    slope = 2 * w.predicted_precision[model] * (at - w.predicted_yield[model])
    return best + w.centre_deviance, slope, at, model


@kernel
def _tangent_bound(w: Workspace, m: int, low: float, high: float) -> float:
    move = (low if w.recent_slope[m] > 0 else high) - w.recent_yield[m]
    doubt = MARGIN * (abs(w.recent_slope[m]) + math.sqrt(w.predicted_precision[m]))
    if doubt >= abs(w.recent_slope[m]) or math.isinf(move):
        return -math.inf
    return float(w.recent_value[m] + w.recent_slope[m] * move - doubt * abs(move))


@unit(Tuple((float64, float64, float64, int64))(WORKSPACE, float64, float64))
def lowest(w: Workspace, low: float, high: float) -> tuple[float, float, float, int]:
    """The envelope's least value for yields in [low, high], with its slope, yield and submodel."""
    if not w.exact:
        return _lowest_predicted(w, low, high)
    bounds, queue, first = w.bounds, w.queue, w.first
    distances, yields = w.predicted_distance[first:], w.predicted_yield[first:]
    precisions, costs, minima = w.predicted_precision[first:], w.cost[first:], w.free_value[first:]
    base, curvature, skew = w.centre_deviance - 10 * MARGIN**2, w.curvature, 2 / 3 * w.skew
    waiting, give, wide = w.last - first, w.give, abs(yield_at(w, w.centre))
    for k in range(waiting):
        shift = min(max(yields[k], low), high) - yields[k]
        squared = distances[k] + precisions[k] * shift**2
        rise = curvature * squared / (1 + skew * math.sqrt(squared))
        if give > 0:  # pulls η make up g η of a distance r and cost η², which leaves r² / (1 + g²)
            furthest = abs(yields[k] + shift) + math.sqrt(squared / precisions[k]) + wide
            rise /= 1 + (give * furthest) ** 2
        bounds[k] = max(base + rise + costs[k], minima[k])
        queue[k] = first + k
    convex = not w.varied and (w.nodes == 0 or curvature > 0)
    for k in range(waiting if convex else 0):
        if not math.isnan(w.recent_yield[first + k]):
            bounds[k] = max(bounds[k], _tangent_bound(w, first + k, low, high))
    best, best_slope, best_at, best_model = math.inf, 0.0, low, first
    while not w.failed:
        kept, leader = 0, 0
        for k in range(waiting):
            if bounds[k] < best:
                bounds[kept], queue[kept] = bounds[k], queue[k]
                if bounds[kept] < bounds[leader]:
                    leader = kept
                kept += 1
        if kept == 0:
            return best, best_slope, best_at, best_model
        waiting, m = kept, queue[leader]
        bounds[leader] = math.inf
        value, slope, at = _lowest_of(w, m, low, high, best)
        if value < best:
            best, best_slope, best_at, best_model = value, slope, at, m
    return math.nan, math.nan, math.nan, first
