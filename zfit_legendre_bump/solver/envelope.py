"""The envelope over the submodels, with pruning that cannot change an answer.

A submodel goes unfitted only if a lower bound on its penalised deviance is above a value that
another has reached. There are three bounds: its own free minimum; its last tangent, since a
profile is convex; and the distance r from the wide optimum, which needs no fit.

A fit that is under way is abandoned as soon as its dual problem gives such a bound.

For the distance, let t be the relative change of a bin's expectation. Beyond its linear term, which is
not negative anywhere in the domain, the deviance rises by 2 sum n (t - log(1 + t)), and
t - log(1 + t) >= t^2 / (2 + 4 |t| / 3). With sum n t^2 >= curvature r^2 and |t| <= skew r, the rise
is at least curvature r^2 / (1 + 2 skew r / 3).
"""

import math

import numpy as np
from numba.types import Tuple, float64, int64, void

from .boundary import yield_at
from .jit import kernel, unit
from .likelihood import DAMPING, project, set_weights
from .newton import along_signal, fit_submodel
from .whitening import set_centre, set_span, whiten
from .workspace import WORKSPACE, Workspace, copy, set_counts

MARGIN = 1e-3  # given away by each bound, to cover the precision of the fits behind it


@kernel
def _set_bound(w: Workspace) -> None:
    basis, leverage, counts, total = w.basis, w.scratch, w.counts, w.total
    for i in range(w.bins):
        leverage[i] = 0.0
    for j in range(w.size):
        for i in range(w.bins):
            leverage[i] += basis[j, i] ** 2
    curvature, skew = 1.0, 0.0
    for i in range(w.bins):
        # Damped bins, and those that could change many times over, are left out of the sum.
        swing = leverage[i] / total[i] ** 2
        if swing < 4 and counts[i] >= (1 - 1e-9) * w.metric[i] * total[i] ** 2:
            skew = max(skew, swing)
        else:
            curvature -= w.metric[i] * leverage[i]
    w.curvature, w.skew = (1 - MARGIN) * max(curvature, 0.0), math.sqrt(skew)


@unit(void(WORKSPACE))
def _predict(w: Workspace) -> None:
    """With w.point at the wide optimum: whiten there, and find each submodel's distance."""
    set_weights(w, DAMPING)
    whiten(w)
    if w.failed:
        return
    set_centre(w)
    copy(w.total, w.centre_total, w.rows)
    _set_bound(w)
    signal_left, centre_left = w.signal_left, w.centre_left
    for m in range(len(w.members)):
        set_span(w, m)
        depth = w.depth
        precision = along_signal(w, signal_left[depth])
        strength = along_signal(w, centre_left[depth]) / precision
        distance = 0.0
        for j in range(w.shared, w.size):
            distance += (centre_left[depth, j] - strength * signal_left[depth, j]) ** 2
        w.predicted_distance[m], w.predicted_yield[m] = distance, strength
        w.predicted_precision[m] = precision
        w.free_yield[m] = w.recent_yield[m] = math.nan
        w.free_value[m] = -math.inf
    wide = len(w.members) - 1
    w.free_yield[wide] = yield_at(w, w.centre)
    w.free_value[wide] = w.centre_deviance + w.cost[wide]
    w.first, w.last, w.exact = 0, wide + 1, True


@unit(void(WORKSPACE))
def prepare(w: Workspace) -> None:
    """Fit the wide model to a freshly loaded problem, starting from least squares."""
    counts, weights, sparse = w.counts, w.weights, min(w.mean_count, 1.0)
    for i in range(w.bins):
        weights[i] = 1 / max(counts[i], 1.0)
        w.centre_total[i] = sparse * max(counts[i], 1.0)
    for i in range(w.bins, w.rows):
        weights[i] = w.metric[i]
    whiten(w)
    if w.failed:
        return
    for i in range(w.rows):
        w.residual[i] = weights[i] * (counts[i] - w.offset[i])
    project(w, w.residual, np.int64(0), w.point)
    set_centre(w)
    copy(w.centre, w.trial, w.size)
    w.centre_deviance, _ = fit_submodel(w, len(w.members) - 1, math.nan)
    w.centre_on_boundary = False
    for k in range(w.active_count):
        w.centre_on_boundary |= w.active[k] < 2 * w.bins
    if w.centre_deviance < math.inf:
        _predict(w)
    else:
        w.failed = True


@kernel
def prepare_asimov(w: Workspace, source: Workspace) -> None:
    """Take the source's last fit as the data, and as the centres of the constraints."""
    rows, size = source.rows, source.size
    w.bins, w.rows = source.bins, rows
    copy(source.total, w.counts, rows)
    set_counts(w, source.total)
    copy(source.total, w.total, rows)
    copy(source.offset, w.offset, rows)
    copy(source.signal, w.signal, rows)
    for i in range(w.bins, rows):
        w.metric[i], w.lower[i], w.upper[i] = source.metric[i], source.lower[i], source.upper[i]
    for j in range(size):
        copy(source.basis[j], w.basis[j], rows)
        copy(source.triangle[j], w.triangle[j], size)
    copy(source.point, w.point, size)
    copy(source.cost, w.cost, len(w.members))
    w.centre_deviance = 0.0
    _predict(w)
    w.first, w.last = source.first, source.last


@kernel
def fit_at(w: Workspace, m: int, strength: float) -> tuple[float, float]:
    """One submodel's penalised deviance and its slope, remembered for bounds and warm starts."""
    copy(w.centre if math.isnan(w.recent_yield[m]) else w.recent_point[m], w.trial, w.size)
    if not math.isnan(w.recent_yield[m]):
        copy(w.recent_suspects[m], w.suspects, w.recent_suspects[m, 0] + 1)
    value, slope = fit_submodel(w, m, strength)
    value, w.cutoff = value + w.cost[m], math.inf
    copy(w.suspects, w.recent_suspects[m], w.suspects[0] + 1)
    if math.isnan(strength):
        strength, slope, w.free_value[m] = yield_at(w, w.point), 0.0, value
        if not w.abandoned:
            w.free_yield[m] = strength
    if value < math.inf:
        w.recent_yield[m], w.recent_value[m], w.recent_slope[m] = strength, value, slope
        copy(w.point, w.recent_point[m], w.size)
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
    base, curvature, skew = w.centre_deviance - MARGIN**2, w.curvature, 2 / 3 * w.skew
    waiting = w.last - first
    for k in range(waiting):
        shift = min(max(yields[k], low), high) - yields[k]
        squared = distances[k] + precisions[k] * shift**2
        rise = curvature * squared / (1 + skew * math.sqrt(squared))
        bounds[k] = max(base + rise + costs[k], minima[k])
        queue[k] = first + k
    for k in range(waiting):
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
