"""A smooth spectrum without signal, made from the data: the truth of background-only toys.

Its logarithm is a cubic spline with a knot every few σ. The roughness penalty is chosen by
marginal likelihood, so that noise is not followed; bins under an excess are left out, so that
a signal is not either.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded
from scipy.special import xlogy

from ..display import Table, excesses
from ..errors import FitError, InputError
from ..model.components import Component
from ..model.design import Design
from ..model.parameters import at_masses
from ..model.windows import find_windows
from ..spectrum import Floats, Spectrum, histogram_parts

KNOT_SPACING = 3.0  # in σ
ORDER = 3  # of the differences that are penalised: a Gaussian or an exponential costs nothing
LEAST_SLOPE_PENALTY = 1e-3  # keeps the logarithm finite across an empty stretch
FLOOR = -60.0
ROUNDS = 4
MASKED_Z = 3.5  # a weaker excess leaves no trace in so smooth a curve


def _banded(matrix: sparse.sparray) -> Floats:
    return np.array([np.pad(matrix.diagonal(k), (k, 0)) for k in range(3, -1, -1)])


def _differences(size: int, order: int) -> sparse.sparray:
    weights = np.diff(np.eye(order + 1), order)[:, 0]
    return sparse.diags_array(weights, offsets=range(order + 1), shape=(size - order, size)).tocsr()


def _fit(
    basis: sparse.sparray, counts: Floats, exposure: Floats, root: sparse.sparray, start: Floats
) -> tuple[Floats, float]:
    """The coefficients, and minus twice the log of their evidence but for the prior's norm."""

    def expected(coefficients: Floats) -> Floats:
        return exposure * np.exp(np.clip(basis @ coefficients, FLOOR, 300))

    def cost(coefficients: Floats) -> float:
        mu = expected(coefficients)
        return (
            2 * (mu - counts + xlogy(counts, counts / mu)).sum()
            + ((root @ coefficients) ** 2).sum()
        )

    coefficients, value, penalty = start, cost(start), _banded(root.T @ root)
    for _ in range(200):
        mu = expected(coefficients)
        factor = cholesky_banded(_banded(basis.T @ basis.multiply(mu[:, None])) + penalty)
        slope = basis.T @ (counts - mu) - root.T @ (root @ coefficients)
        step = cho_solve_banded((factor, False), slope)
        if step @ slope < 1e-6 + 1e-12 * value:
            return coefficients, value + 2 * np.log(factor[-1]).sum()
        for _ in range(40):
            if (reached := cost(coefficients + step)) <= value:
                break
            step /= 2
        coefficients, value = coefficients + step, reached
    raise LinAlgError


def _stiffest(
    basis: sparse.sparray,
    counts: Floats,
    exposure: Floats,
    rough: sparse.sparray,
    slope: sparse.sparray,
    start: Floats,
) -> Floats:
    """The stiffest fit that will do: an excess too weak to be left out must not make it bend."""
    fits, most = [], 1e5 * (counts.sum() / len(start) + 1)
    for strength in np.geomspace(most, 1e-2, math.ceil(math.log10(most)) + 3):
        root = sparse.vstack([rough * strength**0.5, slope]).tocsr()
        try:
            start, evidence = _fit(basis, counts, exposure, root, start)
        except LinAlgError:
            continue
        fits.append((evidence - rough.shape[0] * math.log(strength), start))
        if fits[-1][0] > min(fit[0] for fit in fits) + 2 * MASKED_Z**2:
            break
    if not fits:
        raise FitError("No smooth spectrum could be fitted to the data. Supply one, as null=.")
    enough = min(evidence for evidence, _ in fits) + MASKED_Z**2
    return next(coefficients for evidence, coefficients in fits if evidence <= enough)


def smooth(counts: Floats, exposure: Floats, sigmas: Floats, used: np.ndarray) -> Floats:
    """The expectation in every bin, fitted to those used.

    exposure is what a flat spectrum would put in each bin, and sigmas its position in units of σ.
    """
    if not counts[used].any():
        return np.zeros(len(counts))
    low, high = sigmas[0], sigmas[-1]
    pieces = max(min(math.ceil((high - low) / KNOT_SPACING), int(used.sum()) // 2), 1)
    places = np.clip((sigmas - low) / (high - low) * pieces, 0, pieces)
    everywhere = BSpline.design_matrix(places, np.arange(-3.0, pieces + 4), 3)
    basis, size = everywhere[used], pieces + 3
    rough, slope = _differences(size, ORDER), _differences(size, 1) * LEAST_SLOPE_PENALTY**0.5
    start = np.full(size, math.log(counts[used].sum() / exposure[used].sum()))
    chosen, stiffness = start, np.ones(size - ORDER)
    for _ in range(ROUNDS):
        root = sparse.diags_array(stiffness) @ rough
        chosen = _stiffest(basis, counts[used], exposure[used], root, slope, chosen)
        # One kink must not loosen the whole curve, so the penalty moves to where it bent least.
        bends = np.convolve(np.pad((rough @ chosen) ** 2, 2, "edge"), np.ones(5), "valid")
        stiffness = (bends / (bends.max() or 1.0) + 1e-8) ** -0.5
        stiffness /= np.exp(np.log(stiffness).mean())
    return exposure * np.exp(np.clip(everywhere @ chosen, FLOOR, 300))


def _known_peaks(design: Design, part: slice) -> list[tuple[Component, Floats, np.ndarray]]:
    """Each known resonance's shape, and the bins in which it is more than a tail."""
    edges, peaks = design.spectrum.edges[None, part.start : part.stop + 1], []
    for component in design.components:
        if component.mass is not None:
            shape = component.shape.fractions(edges, np.array([component.mass]))[0]
            if shape.sum() > 1e-3:
                peaks.append((component, shape, shape > 1e-4 * shape.max()))
    return peaks


def null_from_data(design: Design, columns: Table) -> Floats:
    """Effective counts, smooth wherever the scan's windows reach, with the known resonances."""
    spectrum, tested = design.spectrum, np.isfinite(columns["significance"])
    masses = np.unique(columns["mass"][tested])
    widths = design.signal.resolution(masses)
    windows = find_windows(spectrum, masses, widths, design.window, 1)
    part = slice(windows.first_bin.min(), (windows.first_bin + windows.bins).max())
    centres = spectrum.centres[part]
    counts = spectrum.effective_counts[part]
    weights = spectrum.weights[part]
    sizes, sigmas = np.diff(spectrum.edges)[part], np.interp(centres, masses, widths)
    used, peaks = ~design.vetoed[part], _known_peaks(design, part)
    hidden = np.any([np.zeros_like(used), *(core for _, _, core in peaks)], axis=0)
    for k in excesses(columns):
        z, mass = columns["significance"][k], columns["mass"][k]
        if z > MASKED_Z:  # out to where a Gaussian of that significance has sunk into the noise
            hidden |= np.abs(centres - mass) < math.sqrt(2 * math.log(10 * z)) * sigmas
    used = used & ~hidden if (used & ~hidden).sum() > 8 else used
    expected = smooth(
        counts, sizes / weights, np.cumsum(sizes / sigmas) - 0.5 * sizes / sigmas, used
    )
    for component, shape, core in peaks:
        events = ((counts - expected) * weights)[core].sum() / shape[core].sum()
        if component.events is not None and getattr(component.events, "error", 0) is not None:
            events = at_masses("events", component.events, masses[:1])[0]
        expected = expected + max(events, 0.0) * shape / weights
    whole = np.zeros(len(spectrum.counts))
    whole[part] = expected
    return whole


def given_null(design: Design, source: Any) -> Floats:
    null, own = Spectrum(*histogram_parts(source)[:2]), design.spectrum
    if null.edges.shape != own.edges.shape or not np.allclose(null.edges, own.edges, rtol=1e-6):
        raise InputError(f"The null spectrum must have the bins of the data: {null!r} and {own!r}.")
    expected, seen = (float((s.counts / own.weights)[~design.vetoed].sum()) for s in (null, own))
    if abs(expected - seen) > 0.5 * max(expected, seen) + 30:
        raise InputError(
            f"The null spectrum has {expected:.4g} events, and the data {seen:.4g}. Scale it."
        )
    return null.counts / own.weights
