"""A smooth curve through counts, whose logarithm is a cubic spline with a knot every few σ.

The roughness penalty is chosen by marginal likelihood, so that noise is not followed.

Stored checkpoints hold a fingerprint of the curve. The fit magnifies rounding errors enough to change that,
so even the order of its sums must stay.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded
from scipy.sparse.linalg import splu
from scipy.special import xlogy

from ..errors import FitError
from ..spectrum import Floats

KNOT_SPACING = 3.0  # in σ
ORDER = 3  # of the differences that are penalised: a Gaussian or an exponential costs nothing
LEAST_SLOPE_PENALTY = 1e-3  # keeps the logarithm finite across an empty stretch
FLOOR = -60.0
ROUNDS = 4
MASKED_Z = 3.5  # a weaker excess leaves no trace in so smooth a curve


class Bins(NamedTuple):
    """Their expectation is offset + exposure × exp(spline)."""

    counts: Floats
    exposure: Floats  # what a flat spectrum would put in each bin
    offset: Floats
    places: Floats  # in units of σ


def _banded(matrix: sparse.sparray) -> Floats:
    bands = np.zeros((4, matrix.shape[0]))
    for k in range(4):
        bands[3 - k, k:] = matrix.diagonal(k)
    return bands


class _Basis:
    """The splines in the fitted bins. Each row has four neighbours, in order."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix
        self.transposed = matrix.T
        first, second = np.triu_indices(4)
        values = matrix.data.reshape(-1, 4)
        self._pairs = values[:, first], values[:, second]
        columns = matrix.indices.reshape(-1, 4)[:, second]
        self._places = ((3 - second + first) * matrix.shape[1] + columns).ravel()

    def normal_bands(self, weights: Floats) -> Floats:
        """Those of matrix' weights matrix."""
        first, second = self._pairs
        products = first * (second * weights[:, None])
        sums = np.bincount(self._places, products.ravel(), 4 * self.matrix.shape[1])
        return sums.reshape(4, -1).astype(float)


def _differences(size: int, order: int) -> sparse.sparray:
    weights = np.diff(np.eye(order + 1), order)[:, 0]
    return sparse.diags_array(weights, offsets=range(order + 1), shape=(size - order, size)).tocsr()


def _fit(basis: _Basis, bins: Bins, root: sparse.sparray, start: Floats) -> tuple[Floats, float]:
    """The coefficients, and minus twice the log of their evidence but for the prior's norm."""

    counts, exposure, offset, _ = bins

    def expected(coefficients: Floats) -> Floats:
        return offset + exposure * np.exp(np.clip(basis.matrix @ coefficients, FLOOR, 300))

    def cost(coefficients: Floats) -> float:
        mu = expected(coefficients)
        return (
            2 * (mu - counts + xlogy(counts, counts / mu)).sum()
            + ((root @ coefficients) ** 2).sum()
        )

    coefficients = start
    value = cost(start)
    transposed_root = root.T
    penalty = _banded(transposed_root @ root)
    for _ in range(200):
        mu = expected(coefficients)
        share = 1 - offset / mu
        factor = cholesky_banded(basis.normal_bands(mu * share**2) + penalty)
        slope = basis.transposed @ (share * (counts - mu)) - transposed_root @ (root @ coefficients)
        step = cho_solve_banded((factor, False), slope)
        if step @ slope < 1e-6 + 1e-12 * value:
            return coefficients, value + 2 * np.log(factor[-1]).sum()
        for _ in range(40):
            if (reached := cost(coefficients + step)) <= value:
                break
            step /= 2
        coefficients = coefficients + step
        value = reached
    raise LinAlgError


def _stiffest(
    basis: _Basis, bins: Bins, rough: sparse.sparray, slope: sparse.sparray, start: Floats
) -> Floats:
    """The stiffest fit that will do: an excess too weak to be left out must not make it bend."""
    fits = []
    most = 1e5 * (bins.counts.sum() / len(start) + 1)
    for strength in np.geomspace(most, 1e-2, math.ceil(math.log10(most)) + 3):
        root = sparse.vstack([rough * strength**0.5, slope]).tocsr()
        try:
            start, evidence = _fit(basis, bins, root, start)
        except LinAlgError:
            continue
        fits.append((evidence - rough.shape[0] * math.log(strength), start))
        if fits[-1][0] > min(fit[0] for fit in fits) + 2 * MASKED_Z**2:
            break
    if not fits:
        raise FitError("No smooth spectrum could be fitted to the data. Supply one, as null=.")
    enough = min(evidence for evidence, _ in fits) + MASKED_Z**2
    return next(coefficients for evidence, coefficients in fits if evidence <= enough)


def _basis(places: Floats, used: np.ndarray) -> sparse.sparray:
    low, high = places[0], places[-1]
    pieces = max(min(math.ceil((high - low) / KNOT_SPACING), int(used.sum()) // 2), 1)
    inside = np.clip((places - low) / (high - low) * pieces, 0, pieces)
    return BSpline.design_matrix(inside, np.arange(-3.0, pieces + 4), 3)


def yields_beside(bins: Bins, shapes: Floats, used: np.ndarray) -> Floats:
    """Of each row of shapes, by least squares. One that a spline can imitate gets none."""
    scale = used / np.sqrt(np.convolve(bins.counts, np.ones(3) / 3, "same") + 1)
    fits = []
    for coarser in (1, 2, 4, 8):  # the fewer the knots, the better a sharp feature is measured
        basis = (
            _basis(bins.places / coarser, used).multiply((bins.exposure * scale)[:, None]).tocsc()
        )
        normal = basis.T @ basis
        solver = splu((normal + sparse.diags_array(1e-13 * normal.diagonal() + 1e-200)).tocsc())
        left = (np.vstack([shapes, bins.counts - bins.offset]) * scale).T
        left -= basis @ solver.solve(basis.T @ left)
        inverse = np.linalg.pinv(left[:, :-1])
        misfit = np.sum((left[:, -1] - left[:, :-1] @ (inverse @ left[:, -1])) ** 2)
        fits.append((misfit + 4 * basis.shape[1], inverse @ left[:, -1], inverse))
    _, yields, inverse = min(fits, key=lambda fit: fit[0])
    clear = yields > MASKED_Z * np.linalg.norm(inverse, axis=1)
    return np.where(clear & (yields * shapes.sum(axis=1) < 2 * bins.counts.sum()), yields, 0.0)


def smooth(bins: Bins, used: np.ndarray) -> Floats:
    """The expectation in every bin, fitted to those used."""
    if not bins.counts[used].any():
        return bins.offset
    everywhere = _basis(bins.places, used)
    fitted = Bins(*(values[used] for values in bins))
    basis = _Basis(everywhere[used])
    size = everywhere.shape[1]
    rough = _differences(size, ORDER)
    slope = _differences(size, 1) * LEAST_SLOPE_PENALTY**0.5
    start = np.full(size, math.log(fitted.counts.sum() / fitted.exposure.sum()))
    chosen = start
    stiffness = np.ones(size - ORDER)
    for _ in range(ROUNDS):
        root = sparse.diags_array(stiffness) @ rough
        chosen = _stiffest(basis, fitted, root, slope, chosen)
        # One kink must not loosen the whole curve, so the penalty moves to where it bent least.
        bends = np.convolve(np.pad((rough @ chosen) ** 2, 2, "edge"), np.ones(5), "valid")
        stiffness = (bends / (bends.max() or 1.0) + 1e-8) ** -0.5
        stiffness /= np.exp(np.log(stiffness).mean())
    return bins.offset + bins.exposure * np.exp(np.clip(everywhere @ chosen, FLOOR, 300))
