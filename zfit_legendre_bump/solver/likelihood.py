"""Passes over the bins: the expectation, the Poisson deviance and its derivatives.

The gradient and the Hessian are those of half the deviance, the negative log-likelihood.
"""

import math

from .jit import kernel
from .problem import Floats
from .workspace import Workspace

SERIES_REACH = 0.1  # of |n - mu| / (n + mu); the first term left out is below 1e-16 of the sum
# An empty bin is linear in mu. This share of the Fisher information keeps a step finite; it
# changes the path to the optimum and not the optimum.
DAMPING = 1e-3
IDENTITY_REACH = 0.2


@kernel
def expectation(w: Workspace, point: Floats, total: Floats) -> None:
    basis, offset, rows, size = w.basis, w.offset, w.rows, w.size
    for i in range(rows):
        total[i] = offset[i]
    for j in range(size // 4):  # four columns a sweep, for fewer loads and stores
        k = 4 * j
        a, b, c, d = point[k], point[k + 1], point[k + 2], point[k + 3]
        for i in range(rows):
            total[i] += (
                a * basis[k, i] + b * basis[k + 1, i] + c * basis[k + 2, i] + d * basis[k + 3, i]
            )
    for k in range(size - size % 4, size):
        a = point[k]
        for i in range(rows):
            total[i] += a * basis[k, i]


@kernel
def project(w: Workspace, values: Floats, first: int, out: Floats) -> None:
    """out[k] = basis[k] @ values, for k from first on."""
    basis, rows, size = w.basis, w.rows, w.size
    for j in range((size - first) // 4):
        k = first + 4 * j
        a = b = c = d = 0.0
        for i in range(rows):
            a += values[i] * basis[k, i]
            b += values[i] * basis[k + 1, i]
            c += values[i] * basis[k + 2, i]
            d += values[i] * basis[k + 3, i]
        out[k], out[k + 1], out[k + 2], out[k + 3] = a, b, c, d
    for k in range(size - (size - first) % 4, size):
        a = 0.0
        for i in range(rows):
            a += values[i] * basis[k, i]
        out[k] = a


@kernel
def deviance(w: Workspace, total: Floats) -> float:
    """Return 2 sum(mu - n + n log(n / mu)) plus the constraints; leave d/dmu in w.residual."""
    counts, residual, pending = w.counts, w.residual, w.scratch
    half = far = 0.0
    for i in range(w.bins):
        # With v = (n - mu) / (n + mu), log(n / mu) = 2 atanh(v): no cancellation and no log.
        n, mu = counts[i], total[i]
        v = (n - mu) / (n + mu)
        u = v * v
        tail = 1 / 9 + u * (1 / 11 + u * (1 / 13 + u * (1 / 15)))
        series = (n - mu) * v + 2 * n * v * u * (1 / 3 + u * (1 / 5 + u * (1 / 7 + u * tail)))
        near = u < SERIES_REACH**2
        half += series if near else mu - n
        pending[i] = 0.0 if near else n
        far += pending[i]
        residual[i] = (mu - n) / mu if n > 0 else 1.0
    if far > 0:
        for i in range(w.bins):
            if pending[i] > 0:
                if not total[i] > 0:
                    return math.inf
                half += pending[i] * math.log(pending[i] / total[i])
    for i in range(w.bins, w.rows):
        residual[i] = w.metric[i] * (total[i] - counts[i])
        half += 0.5 * residual[i] * (total[i] - counts[i])
    return 2 * half


@kernel
def set_weights(w: Workspace, damping: float) -> None:
    """Put each row's second derivative at w.total, damped, into w.weights."""
    counts, total, weights, mean = w.counts, w.total, w.weights, w.mean_count
    for i in range(w.bins):
        exact = counts[i] / (total[i] * total[i]) if counts[i] > 0 else 0.0
        weights[i] = max(exact, damping / (total[i] + mean))
    for i in range(w.bins, w.rows):
        weights[i] = w.metric[i]


@kernel
def set_hessian(w: Workspace) -> None:
    basis, weights, scratch, hessian = w.basis, w.weights, w.scratch, w.hessian
    for j in range(w.size):
        for i in range(w.rows):
            scratch[i] = weights[i] * basis[j, i]
        project(w, scratch, j, hessian[j])
        for k in range(j):
            hessian[j, k] = hessian[k, j]


@kernel
def metric_mismatch(w: Workspace) -> float:
    """Roughly how far the Hessian is from the identity; infinite if it is too far to stand in.

    That is when any bin's second derivative is not within IDENTITY_REACH of its metric.
    """
    counts, total, metric = w.counts, w.total, w.metric
    outside = squares = 0.0
    for i in range(w.bins):
        off = counts[i] / (metric[i] * total[i] * total[i]) - 1
        outside += 0.0 if abs(off) < IDENTITY_REACH else 1.0
        squares += off * off
    return math.inf if outside else 2 * math.sqrt(squares / w.bins)
