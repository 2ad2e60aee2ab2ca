"""The yardstick: what a careful analyst gets from iminuit.

A compiled cost and gradient, a least-squares start, strategy 0, and MINOS only for the submodels
that reach into an interval. It gives the estimate, the 68% and 95% intervals and z, but no limit,
wide error or goodness of fit, and its design matrix is built outside the timing.
"""

from itertools import combinations

import numba
import numpy as np
from iminuit import Minuit
from numpy.polynomial.legendre import Legendre
from scipy.special import ndtr

SUBMODELS = [
    [0, 1, 3, 5, 7, 9, *even, 11]
    for size in range(6)
    for even in combinations((2, 4, 6, 8, 10), size)
]


def design_matrix(edges, mass, sigma):
    x = 2 * (edges - edges[0]) / (edges[-1] - edges[0]) - 1
    modes = [np.diff(Legendre.basis(mode).integ()(x)) for mode in range(11)]
    return np.column_stack([*modes, np.diff(ndtr((edges - mass) / sigma))])


@numba.njit(fastmath=True)
def _deviance(parameters, design, counts):
    total = 0.0
    for i in range(len(counts)):
        excess = -counts[i]
        for j in range(len(parameters)):
            excess += design[i, j] * parameters[j]
        total += excess - counts[i] * np.log1p(excess / counts[i])
    return 2 * total


@numba.njit(fastmath=True)
def _gradient(parameters, design, counts):
    gradient = np.zeros(len(parameters))
    for i in range(len(counts)):
        expected = 0.0
        for j in range(len(parameters)):
            expected += design[i, j] * parameters[j]
        for j in range(len(parameters)):
            gradient[j] += 2 * (1 - counts[i] / expected) * design[i, j]
    return gradient


def _fit(design, counts):
    design = np.ascontiguousarray(design)
    weighted = design.T / counts
    covariance = np.linalg.inv(weighted @ design)
    minuit = Minuit(
        lambda parameters: _deviance(parameters, design, counts),
        covariance @ weighted @ counts,
        grad=lambda parameters: _gradient(parameters, design, counts),
    )
    minuit.strategy, minuit.errors = 0, np.sqrt(np.diag(covariance))
    return minuit.migrad()


def row(design, counts):
    """The yield, z, and the ends of the 68% and the 95% interval."""
    fits = [_fit(design[:, columns], counts) for columns in SUBMODELS]
    values = np.array([fit.fval + 2 * fit.npar for fit in fits])
    best, estimate = values.min(), fits[values.argmin()].values[-1]
    null = np.inf
    for k in np.argsort(values):
        if values[k] < null:
            null = min(null, _fit(design[:, SUBMODELS[k][:-1]], counts).fval + 2 * fits[k].npar)
    ends = []
    for level in (1.0, 3.841459):
        reached = []
        for k in np.flatnonzero(values < best + level):
            fits[k].errordef = best + level - values[k]
            name = fits[k].parameters[-1]
            errors = fits[k].minos(name).merrors[name]
            reached += [errors.min + errors.lower, errors.min + errors.upper]
        ends += [min(reached), max(reached)]
    return estimate, np.copysign(np.sqrt(max(null - best, 0)), estimate), *ends
