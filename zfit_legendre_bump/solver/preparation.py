"""The fit of the wide model, and the bound that it puts on every submodel.

Let r be the whitened distance from the wide optimum, and t the relative change of a bin's
expectation. Beyond its linear term, which is not negative anywhere in the domain, the deviance
rises by 2 sum n (t - log(1 + t)), and t - log(1 + t) >= t^2 / (2 + 4 |t| / 3). With
sum n t^2 >= curvature r^2 and |t| <= skew r, it rises by at least
curvature r^2 / (1 + 2 skew r / 3).
"""

import math

import numpy as np
from numba.types import void

from .boundary import yield_at
from .curved_newton import fit_curved
from .curves import guess_exponent, settle
from .jit import kernel, unit
from .likelihood import DAMPING, project, set_hessian, set_weights
from .newton import along_signal, fit_submodel
from .problem import VARIATIONS
from .whitening import set_centre, set_span, whiten
from .workspace import WORKSPACE, Workspace, copy, reset

MARGIN = 1e-3  # given away by each bound, to cover the precision of the fits behind it


@kernel
def fit(w: Workspace, model: int, strength: float) -> tuple[float, float]:
    if w.nodes or w.varied:
        return fit_curved(w, model, strength)
    return fit_submodel(w, model, strength)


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


@unit(void(WORKSPACE), "curves")
def _loosen_for_exponent(w: Workspace) -> None:
    """The bound near the optimum, for a background that bends away from its tangent.

    The residuals add a matrix to the Hessian, no larger than its Frobenius norm; the bend itself
    acts as more skew. Further out it relies, as the fits do, on there being a single minimum.
    """
    basis, last, scale = w.basis, w.size - 1, 1 / w.triangle[w.size - 1, w.size - 1]
    copy(basis[last], w.trial_total, w.bins)
    signal = swing = components = 0.0
    for i in range(w.bins):
        basis[last, i] -= scale * w.signal[i]  # now the basis of the background alone
        background = w.total[i] - w.fixed[i] - w.point[last] * scale * w.signal[i]
        w.weights[i] = (1 - w.counts[i] / w.total[i]) / background
        signal += w.metric[i] * (scale * w.signal[i]) ** 2
        swing = max(swing, (w.scratch[i] + basis[last, i] ** 2) / background**2)
    for j in range(w.first_mode):
        for i in range(w.bins):
            components += abs(w.columns[j, i])
    for i in range(w.bins, w.rows):
        w.weights[i] = 0.0
    set_hessian(w)
    copy(w.trial_total, basis[last], w.bins)
    norm = 0.0
    for j in range(w.size):
        for k in range(w.size):
            norm += w.hessian[j, k] ** 2
    remaining = w.curvature - 2 * math.sqrt(norm)
    if components == 0 and remaining > 0:
        w.curvature, w.skew = remaining, w.skew + 1.5 * math.sqrt(swing) * (1 + math.sqrt(signal))
    else:
        w.curvature = 0.0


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
    w.give = 0.0
    if w.nodes:
        _loosen_for_exponent(w)
    for k in range(VARIATIONS if w.varied else 0):
        for i in range(w.bins):
            w.give += w.metric[i] * w.signal_slopes[k, i] ** 2
    w.give = math.sqrt(w.give)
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
    if w.nodes:
        guess_exponent(w)
    whiten(w)
    if w.failed:
        return
    for i in range(w.rows):
        w.residual[i] = weights[i] * (counts[i] - w.offset[i])
    project(w, w.residual, np.int64(0), w.point)
    set_centre(w)
    copy(w.centre, w.trial, w.size)
    w.centre_deviance, _ = fit(w, len(w.members) - 1, math.nan)
    if w.centre_deviance < math.inf:
        settle(w)
        _predict(w)
    else:
        w.failed = True


@kernel
def prepare_asimov(w: Workspace, source: Workspace) -> None:
    """Take the source's last fit as the data, and as the centres of the constraints."""
    rows, size = source.rows, source.size
    settle(source)
    w.bins, w.rows = source.bins, rows
    copy(source.total, w.counts, rows)
    reset(w)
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
