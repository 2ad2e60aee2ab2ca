"""The finder of strong narrow peaks, which get yields of their own so that they do not pass for roughness.

A spline that is rough enough swallows any peak, and two peaks hide each other. So the excesses over a
spline that cannot follow them are all given yields first. Then the roughness is set free, and each
peak must stand with all the others in the model.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.special import erfc, kl_div, ndtr

from ..errors import FitError, InputError
from ..model.shapes.components import FoundPeak
from ..solver.spline.smoother import Posterior
from ..spectrum import Floats
from .numbers import APART, CELL, MOST_STRETCH, SHORTEST_WAVE, TRIED
from .spline import Spline

HUMP = MOST_STRETCH + CELL / 2  # a width that is clearly too large for a peak
NEIGHBOURS = 5  # cells on each side that a Gaussian of one σ reaches
MOST_ROUNDS = 12  # of trying further excesses
MOST_REFINEMENTS = 12
LONGEST_STEP = 0.4  # of a position in σ, and of the logarithm of a width
DIFFERENCE = 0.02  # likewise, for their derivatives


def first_order_z(spline: Spline) -> tuple[Floats, Floats]:
    """Masses at each knot and each cell's middle, and roughly the z of one more Gaussian peak at each."""
    grid = spline.grid
    halves = np.arange(1, 2 * len(grid)) / 2
    knots = np.arange(len(grid) + 1)
    positions = np.interp(halves, knots, grid.positions)
    borders = halves.astype(int)[:, None] + np.arange(-NEIGHBOURS, NEIGHBOURS + 2)
    shapes = np.diff(ndtr(grid.positions.take(borders, mode="clip") - positions[:, None]))
    cells = borders[:, :-1].clip(0, len(grid) - 1)

    # The counting experiment that has the same z and the same skew.
    total = np.maximum(spline.fit.total, 0.0)[cells]
    weights = shapes * spline.cells.fitted[cells]
    squares = (weights**2 * total).sum(axis=1) + 1e-30
    scale = squares / ((weights**3 * total).sum(axis=1) + 1e-30)
    excess = scale * (weights * (spline.cells.counts[cells] - total)).sum(axis=1)
    expected = scale**2 * squares
    z = np.sqrt(2 * kl_div(expected + np.maximum(excess, 0.0), expected).clip(0.0))

    # A spline with n parameters in each σ leaves erfc(π n) of a Gaussian's information.
    densities = np.interp(halves - 0.5, knots[:-1], spline.leverages / np.diff(grid.positions))
    left = erfc(math.pi * densities.clip(0.0, 2 / SHORTEST_WAVE))
    return np.interp(halves, knots, grid.edges), z / np.sqrt(left)


def _candidates(spline: Spline, tried: Sequence[float]) -> list[FoundPeak]:
    """The excesses that are the largest within reach of their echoes, and not where one has been tried."""
    grid = spline.grid
    masses, z = first_order_z(spline)
    positions = grid.position_of(masses)
    taken = grid.position_of([*tried, *(peak.mass for peak in spline.peaks)])
    allowed = (np.abs(positions[:, None] - taken) > APART).all(axis=1)
    # Nearer to an end, a peak cannot be told from a bend.
    allowed &= np.abs(positions[:, None] - grid.positions[[0, -1]]).min(axis=1) > APART / 2
    allowed &= grid.usable[grid.edges.searchsorted(masses) - 1]
    z = np.where(allowed, z, 0.0)
    peaks = []
    least = max(TRIED, z.max(initial=0.0) / 100)  # a huge peak's echoes reach further
    while z.max(initial=0.0) > least:
        best = z.argmax()
        peaks.append(FoundPeak(masses.item(best), 1.0))
        z[np.abs(positions - positions[best]) < 2 * SHORTEST_WAVE] = 0.0
    return peaks


def _exists(spline: Spline, peak: FoundPeak) -> bool:
    """False where the signal has no shape for this peak, as beyond the masses that were simulated."""
    try:
        return bool(_tangents(spline, peak)[0].any())
    except InputError:
        return False


def _moved(spline: Spline, peak: FoundPeak, shift: float, growth: float) -> FoundPeak:
    """The peak shifted by so many σ, and wider by the factor exp(growth)."""
    mass = peak.mass + shift * spline.grid.category.signal.sigma_at(peak.mass)
    return FoundPeak(float(mass), float(peak.stretch * math.exp(growth)))


def _tangents(spline: Spline, peak: FoundPeak) -> list[Floats]:
    """The change of its shape for a shift of one σ, and for one unit of the logarithm of its width."""
    tangents = []
    for step in DIFFERENCE * np.eye(2):
        up = spline.grid.peak_shape(_moved(spline, peak, *step))
        down = spline.grid.peak_shape(_moved(spline, peak, *-step))
        tangents.append((up - down) / (2 * DIFFERENCE))
    return tangents


def _step(spline: Spline) -> tuple[Floats, float]:
    """The Gauss-Newton step of every position and width, (peak, 2), and the deviance that it would gain."""
    system = spline.fit.system
    pairs = zip(spline.peaks, spline.peak_yields, strict=True)
    columns = np.array([events * t for peak, events in pairs for t in _tangents(spline, peak)])
    # A weak peak keeps the signal's width: the ends of the width's range count as three errors.
    precisions = np.tile([1.0, (3 / math.log(MOST_STRETCH)) ** 2], len(spline.peaks))
    prior_steps = np.ravel([[0.0, -math.log(peak.stretch)] for peak in spline.peaks])
    system = system._replace(
        rows=np.column_stack([system.rows[:, :-1], *columns, system.rows[:, -1]]),
        precisions=np.append(system.precisions, precisions),
        prior_steps=np.append(system.prior_steps, prior_steps),
    )
    posterior = Posterior(system, spline.degree)
    steps = posterior.changes(posterior.mean[None])[1][0, -len(columns) :]
    return steps.reshape(-1, 2), float(posterior.mean @ posterior.mean)


def refined(spline: Spline) -> Spline:
    """The fit with its peaks' positions and widths free, less any that grows too wide or meets another."""
    for _ in range(MOST_REFINEMENTS):
        if not spline.peaks:
            break
        steps, gain = _step(spline)
        if gain < 0.1:
            break
        peaks: list[FoundPeak] = []
        yields = []
        for k in np.argsort(-spline.peak_yields).tolist():
            peak = _moved(spline, spline.peaks[k], *steps[k].clip(-LONGEST_STEP, LONGEST_STEP))
            peak = peak._replace(stretch=max(peak.stretch, 1 / MOST_STRETCH))
            positions = spline.grid.position_of([peak.mass, *(other.mass for other in peaks)])
            is_apart = (np.abs(positions[1:] - positions[0]) > APART / 2).all()
            if is_apart and peak.stretch < MOST_STRETCH and _exists(spline, peak):
                peaks.append(peak)
                yields.append(spline.peak_yields[k])
        spline = spline.with_peaks(peaks, yields).fitted(choose=True)
    return spline


def _is_taken(spline: Spline, mass: float) -> bool:
    """True if one of the spline's peaks lies within APART σ of this mass."""
    positions = spline.grid.position_of([mass, *(peak.mass for peak in spline.peaks)])
    return bool((np.abs(positions[1:] - positions[0]) < APART).any())


def _with_more(spline: Spline, peaks: Sequence[FoundPeak]) -> Spline:
    """The refined fit with these peaks added, wherever the signal has a shape for them."""
    added = [peak for peak in peaks if _exists(spline, peak)]
    return refined(spline.with_peaks([*spline.peaks, *added]).fitted(choose=True))


def _narrow_maxima(spline: Spline) -> list[FoundPeak]:
    """The spline's own maxima that are as sharp as a peak. With few events it follows one at little cost."""
    grid = spline.grid
    positions = 0.5 * (grid.positions[1:] + grid.positions[:-1])
    slopes = np.diff(np.log(spline.fit.smooth / np.diff(grid.positions))) / np.diff(positions)
    bends = 2 * np.diff(slopes) / (positions[2:] - positions[:-2])
    is_top = (slopes[:-1] > 0) & (slopes[1:] < 0) & (bends < -(HUMP**-2)) & grid.usable[1:-1]
    return [FoundPeak(mass, 1.0) for mass in grid.centres[1:-1][is_top].tolist()]


def _without_narrow_maxima(stiff: Spline) -> Spline:
    """The fit with a peak instead of each narrow maximum, wherever a fresh fit does better so."""
    for peak in _narrow_maxima(stiff):
        if _is_taken(stiff, peak.mass) or not _exists(stiff, peak):
            continue
        with suppress(FitError):
            start = Spline.first(stiff.grid, stiff.degree, peaks=[*stiff.peaks, peak])
            other = refined(start.with_shortest_wave(SHORTEST_WAVE).fitted(choose=True))
            if other.marginal_cost < stiff.marginal_cost - TRIED**2:
                stiff = other
    return stiff


def with_excesses(spline: Spline) -> Spline:
    """The fit with a yield for every excess that could be a peak, and the roughness chosen beside them."""
    stiff = refined(spline.with_shortest_wave(SHORTEST_WAVE)).fitted(choose=True)
    tried: list[float] = []
    for _ in range(MOST_ROUNDS):
        candidates = _candidates(stiff, tried)
        if not candidates:
            break
        tried += [peak.mass for peak in candidates]
        stiff = _with_more(stiff, candidates)
        # One that has grown too wide may be two.
        lost = [peak for peak in candidates if not _is_taken(stiff, peak.mass)]
        if lost:
            halves = [
                _moved(stiff, peak, side * APART, 0.0) for peak in lost for side in (-0.6, 0.6)
            ]
            stiff = _with_more(stiff, halves)
    stiff = _without_narrow_maxima(stiff)
    return refined(stiff.with_shortest_wave(0.0).fitted(choose=True))


def with_further_peaks(spline: Spline, excesses: Sequence[tuple[float, float]]) -> Spline:
    """The fit with a peak at each of these excesses, given as (mass, σ), that has none yet."""
    grid = spline.grid
    peaks = list(spline.peaks)
    for mass, sigma in excesses:
        peak = FoundPeak(mass, sigma / grid.category.signal.sigma_at(mass))
        is_new = all(abs(mass - other.mass) > APART * sigma for other in peaks)
        if is_new and grid.edges[0] < mass < grid.edges[-1] and _exists(spline, peak):
            peaks.append(peak)
    return spline.with_peaks(peaks).fitted() if len(peaks) > len(spline.peaks) else spline
