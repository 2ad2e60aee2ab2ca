"""The fit of the wide model, and the bound that it puts on every submodel.

Let r be the whitened distance from the wide optimum, and t the relative change of a bin's
expectation. Beyond its linear term, which is not negative anywhere in the domain, the deviance
rises by 2 sum n (t - log(1 + t)), and t - log(1 + t) >= t^2 / (2 + 4 |t| / 3). With
sum n t^2 >= curvature r^2 and |t| <= skew r, it rises by at least
curvature r^2 / (1 + 2 skew r / 3).
"""

import math

import numpy as np

from .boundary import yield_at
from .compiler import blocks, int64, kernel, live, repeated, unit
from .curved_newton import fit_curved
from .exponential import guess_exponent, has_vanished, linearise_with_floor, settle
from .likelihood import DAMPING, IDENTITY_REACH, metric_mismatch, project, set_hessian, set_weights
from .loading import clear, reset
from .newton import fit_submodel
from .prediction import factorise, predict
from .vectors import assign, copy
from .whitening import forget_span, whiten
from .workspace import Workspace

MARGIN = 1e-3  # given away by each bound, to cover the precision of the fits behind it
CLOSE = 0.08  # a whitening with a larger mismatch is not reused: it would cost more steps


@kernel
def fit(w: Workspace, model: int, strength: float) -> tuple[float, float]:
    """A submodel's least deviance at a yield, NaN for a free one, and its slope, under either link."""
    if w.nodes:
        return fit_curved(w, model, strength)
    return fit_submodel(w, model, strength)


@kernel
def _set_leverage(w: Workspace) -> None:
    """Set w.leverage, the squared norm of the basis in each bin."""
    basis = w.basis
    for i in blocks(w.bins):
        leverage = repeated(0.0)
        for j in range(w.size):
            leverage += basis[j, i] * basis[j, i]
        w.leverage[i] = leverage


@kernel
def _set_bound(w: Workspace) -> None:
    """Set w.curvature and w.skew. Damped bins, and those that could change manyfold, are left out."""
    leverage = w.leverage
    counts = w.counts
    total = w.total
    metric = w.metric
    skew = repeated(0.0)
    least = repeated(1.0)
    lost = repeated(0.0)
    for i in blocks(w.bins):
        inverse = 1 / (total[i] * total[i])
        swing = leverage[i] * inverse
        ratio = counts[i] * inverse / metric[i]
        kept = live(i) & (swing < 4) & (ratio > 1 - IDENTITY_REACH)
        skew = max(skew, np.where(kept, swing, 0.0))
        least = min(least, np.where(kept, ratio, 1.0))
        lost += np.where(live(i) & ~kept, metric[i] * leverage[i], 0.0)
    w.curvature = (1 - MARGIN) * np.min(least) * max(1 - np.sum(lost), 0.0)
    w.skew = math.sqrt(np.max(skew))


@unit("curves")
def _loosen_for_exponent(w: Workspace) -> None:
    """The bound near the optimum, for a background that bends away from its tangent.

    The residuals add a matrix to the Hessian, no larger than its Frobenius norm; the bend itself
    acts as more skew. Further out it relies, as the fits do, on there being a single minimum.
    """
    basis = w.basis
    last = w.size - 1
    scale = 1 / w.triangle[w.size - 1, w.size - 1]
    copy(basis[last], w.trial_total, w.bins)
    signal = swing = components = 0.0
    for i in range(w.bins):
        basis[last, i] -= scale * w.signal[i]  # now the basis of the background alone
        background = w.total[i] - w.fixed[i] - w.point[last] * scale * w.signal[i]
        w.weights[i] = (1 - w.counts[i] / w.total[i]) / background
        signal += w.metric[i] * (scale * w.signal[i]) ** 2
        swing = max(swing, (w.leverage[i] + basis[last, i] ** 2) / background**2)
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
        w.curvature = remaining
        w.skew = w.skew + 1.5 * math.sqrt(swing) * (1 + math.sqrt(signal))
    else:
        w.curvature = 0.0


@unit()
def _centre_here(w: Workspace, rewhiten: bool) -> None:
    """With w.point at the wide optimum: measure distances from there, and bound each submodel."""
    vanished = w.nodes > 0 and has_vanished(w)
    if rewhiten:
        set_weights(w, DAMPING)
        if vanished:
            linearise_with_floor(w)
        whiten(w)
        if vanished and not w.failed:
            settle(w)
        if w.failed:
            return
        _set_leverage(w)
        factorise(w)
    assign(w.point, w.centre, w.size)
    assign(w.total, w.centre_total, w.rows)
    _set_bound(w)
    if vanished:
        w.curvature = 0.0
        w.skew = 0.0
    elif w.nodes:
        _loosen_for_exponent(w)
    predict(w)
    for m in blocks(len(w.members)):
        w.free_yield[m] = w.recent_yield[m] = math.nan
        w.free_value[m] = -math.inf
    wide = len(w.members) - 1
    w.free_yield[wide] = yield_at(w, w.centre)
    w.free_value[wide] = w.centre_deviance + w.cost[wide]
    w.first = 0
    w.last = wide + 1
    w.exact = True


@unit()
def prepare(w: Workspace) -> None:
    """Fit the wide model to a freshly loaded problem, starting from least squares."""
    counts = w.counts
    weights = w.weights
    sparse = min(w.mean_count, 1.0)
    for i in blocks(w.bins):
        weights[i] = np.where(live(i), 1 / max(1.0, counts[i]), 0.0)
        w.centre_total[i] = sparse * max(1.0, counts[i])
    for i in range(w.bins, w.rows):
        weights[i] = w.metric[i]
    if w.nodes:
        guess_exponent(w)
    whiten(w)
    if w.failed:
        return
    for i in blocks(w.rows):
        w.residual[i] = np.where(live(i), weights[i] * (counts[i] - w.offset[i]), 0.0)
    project(w, w.residual, int64(0), w.point)
    for j in range(len(w.start) if w.nodes else 0):
        w.point[j] = 0.0
        for k in range(j, w.size):
            w.point[j] += w.triangle[j, k] * w.start[k]
    assign(w.point, w.trial, w.size)
    w.centre_deviance = math.inf
    w.centre_deviance, _ = fit(w, len(w.members) - 1, math.nan)
    if w.centre_deviance < math.inf:
        settle(w)
        _centre_here(w, True)
    else:
        w.failed = True


@kernel
def prepare_again(w: Workspace) -> bool:
    """Fit the wide model to new data of the last problem. False if its whitening does not suit them."""
    assign(w.centre_total, w.total, w.rows)
    if w.nodes or metric_mismatch(w) > CLOSE:
        return False
    assign(w.centre, w.trial, w.size)
    w.centre_deviance, _ = fit_submodel(w, len(w.members) - 1, math.nan)
    if w.failed or not w.smooth:
        w.failed = False
        return False
    settle(w)
    _centre_here(w, False)
    return True


@kernel
def recentre(w: Workspace) -> None:
    """Fit the wide model and bound the submodels again, after the signal or the offset has changed."""
    assign(w.centre, w.trial, w.size)
    w.cutoff = math.inf
    w.centre_deviance, _ = fit(w, len(w.members) - 1, math.nan)
    if not w.centre_deviance < math.inf:
        w.failed = True
        return
    settle(w)
    rewhiten = w.nodes > 0 or metric_mismatch(w) > CLOSE
    if not rewhiten:
        _set_leverage(w)
        factorise(w)
    _centre_here(w, rewhiten)


@kernel
def prepare_asimov(w: Workspace, source: Workspace) -> None:
    """Take the source's last fit as the data, and as the centres of the constraints."""
    rows = source.rows
    size = source.size
    settle(source)
    w.bins = source.bins
    w.rows = rows
    clear(w)
    assign(source.total, w.counts, rows)
    reset(w)
    assign(source.total, w.total, rows)
    assign(source.offset, w.offset, rows)
    assign(source.signal, w.signal, rows)
    assign(source.metric, w.metric, rows)
    for i in range(w.bins, rows):
        w.lower[i] = source.lower[i]
        w.upper[i] = source.upper[i]
    for j in range(size):
        assign(source.basis[j], w.basis[j], rows)
        assign(source.triangle[j], w.triangle[j], size)
    assign(source.point, w.point, size)
    assign(source.cost, w.cost, len(w.members))
    w.centre_deviance = 0.0
    w.smooth = False
    settle(w)
    if w.nodes or metric_mismatch(w) > CLOSE:
        _centre_here(w, True)
    else:
        assign(source.leverage, w.leverage, w.bins)
        assign(source.predicted_precision, w.predicted_precision, len(w.members))
        units = w.units
        w.units = source.units
        forget_span(w)
        _centre_here(w, False)
        w.units = units
    w.first = source.first
    w.last = source.last
