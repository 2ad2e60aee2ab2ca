"""Passes over the bins: the expectation, the Poisson deviance and its derivatives.

The gradient and the Hessian are those of half the deviance, the negative log-likelihood.
"""

import math

import numpy as np

from .compiler import blocks, kernel, live, repeated
from .problem import Floats
from .vectors import atanh_tail, logarithm
from .workspace import SWEEP, Workspace

SERIES_REACH = 0.17  # of |n - mu| / (n + mu)
# An empty bin is linear in mu. This share of the Fisher information keeps a step finite; it
# changes the path to the optimum and not the optimum.
DAMPING = 1e-3
IDENTITY_REACH = 0.2
PRECISION = 1e-8  # of a fitted deviance
MOST_STEPS = 300


@kernel
def expectation(w: Workspace, point: Floats, total: Floats) -> None:
    """Set total to the expectation of every row at a point: offset + point @ basis."""
    basis = w.basis
    so_far = w.offset
    rows = w.rows
    for k in range(0, w.size, SWEEP):
        a = point[k]
        b = point[k + 1]
        c = point[k + 2]
        d = point[k + 3]
        one = basis[k]
        two = basis[k + 1]
        three = basis[k + 2]
        four = basis[k + 3]
        for i in blocks(rows):
            total[i] = so_far[i] + a * one[i] + b * two[i] + c * three[i] + d * four[i]
        so_far = total


@kernel
def project(w: Workspace, values: Floats, first: int, out: Floats) -> None:
    """out[k] = basis[k] @ values, for k from first on."""
    basis = w.basis
    rows = w.rows
    for k in range(first, w.size, SWEEP):
        a = b = c = d = repeated(0.0)
        one = basis[k]
        two = basis[k + 1]
        three = basis[k + 2]
        four = basis[k + 3]
        for i in blocks(rows):
            a += values[i] * one[i]
            b += values[i] * two[i]
            c += values[i] * three[i]
            d += values[i] * four[i]
        out[k] = np.sum(a)
        out[k + 1] = np.sum(b)
        out[k + 2] = np.sum(c)
        out[k + 3] = np.sum(d)


@kernel
def poisson_terms(counts: Floats, total: Floats, residual: Floats, bins: int) -> float:
    """Return sum(mu - n + n log(n / mu)), and leave each term's d/dmu in residual."""
    terms = repeated(0.0)
    for i in blocks(bins):
        # With v = (n - mu) / (n + mu), log(n / mu) = 2 atanh(v): no cancellation and no log.
        n = counts[i]
        mu = total[i]
        v = (n - mu) / (n + mu)
        u = v * v
        term = (n - mu) * v + 2 * n * v * u * atanh_tail(u)
        slope = (mu - n) / mu
        near = u < SERIES_REACH**2
        if np.any(live(i) & ~near):
            logs = np.where(mu > 0, n * logarithm(n / mu), math.inf)
            term = np.where(near, term, mu - n + np.where(n > 0, logs, 0.0))
            slope = np.where(n > 0, slope, 1.0)
        terms += np.where(live(i), term, 0.0)
        residual[i] = np.where(live(i), slope, 0.0)
    return np.sum(terms)


@kernel
def deviance(w: Workspace, total: Floats) -> float:
    """The Poisson deviance of this total plus the constraints. It leaves half of d/dmu in w.residual."""
    counts = w.counts
    residual = w.residual
    half = poisson_terms(counts, total, residual, w.bins)
    for i in range(w.bins, w.rows):
        residual[i] = w.metric[i] * (total[i] - counts[i])
        half += 0.5 * residual[i] * (total[i] - counts[i])
    return 2 * half


@kernel
def set_weights(w: Workspace, damping: float) -> None:
    """Put each row's second derivative at w.total, damped, into w.weights."""
    counts = w.counts
    total = w.total
    weights = w.weights
    mean = w.mean_count
    for i in blocks(w.bins):
        exact = np.where(counts[i] > 0, counts[i] / (total[i] * total[i]), 0.0)
        weights[i] = np.where(live(i), max(exact, damping / (total[i] + mean)), 0.0)
    for i in range(w.bins, w.rows):
        weights[i] = w.metric[i]


@kernel
def set_hessian(w: Workspace) -> None:
    """Set w.hessian to the products of the basis under w.weights."""
    basis = w.basis
    weights = w.weights
    scratch = w.scratch
    hessian = w.hessian
    size = w.size
    for j in range(size):
        for i in blocks(w.rows):
            scratch[i] = weights[i] * basis[j, i]
        project(w, scratch, j, hessian[j])
        for k in range(j):
            hessian[j, k] = hessian[k, j]


@kernel
def metric_mismatch(w: Workspace) -> float:
    """Roughly how far the Hessian is from the identity; infinite if it is too far to stand in.

    That is when any bin's second derivative is not within IDENTITY_REACH of its metric.
    """
    counts = w.counts
    total = w.total
    metric = w.metric
    squares = repeated(0.0)
    for i in blocks(w.bins):
        off = np.where(live(i), counts[i] / (metric[i] * total[i] * total[i]) - 1, 0.0)
        if np.any(~(abs(off) < IDENTITY_REACH)):
            return math.inf
        squares += off * off
    return 2 * math.sqrt(np.sum(squares) / w.bins)


@kernel
def rounding_of(w: Workspace, value: float) -> float:
    """Roughly the rounding error of a deviance of this value."""
    return 1e-13 * value + 1e-14 * math.sqrt(abs(value) * w.mean_count * w.bins)
