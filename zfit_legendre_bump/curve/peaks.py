"""The finder of strong narrow peaks, which get yields of their own so that they do not pass for roughness.

A spline that is rough enough swallows any peak, and two peaks hide each other. So the excesses over a
spline that cannot follow them are all given yields first. Then the roughness is set free, and each
peak must stand with all the others in the model.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import erfc, kl_div, ndtr

from ..errors import FitError, InputError
from ..model.shapes.components import FoundPeak
from ..solver.spline.smoother import Posterior
from ..spectrum import Floats
from .numbers import APART, CELL, FOUND, MOST_STRETCH, SHORTEST_WAVE, TRIED
from .spline import Spline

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
    places = np.interp(halves, knots, grid.places)
    borders = halves.astype(int)[:, None] + np.arange(-NEIGHBOURS, NEIGHBOURS + 2)
    shapes = np.diff(ndtr(grid.places.take(borders, mode="clip") - places[:, None]))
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
    densities = np.interp(halves - 0.5, knots[:-1], spline.leverages / np.diff(grid.places))
    left = erfc(math.pi * densities.clip(0.0, 2 / SHORTEST_WAVE))
    return np.interp(halves, knots, grid.edges), z / np.sqrt(left)


def _candidates(spline: Spline, tried: Sequence[float]) -> list[FoundPeak]:
    """The excesses that are the largest within reach of their echoes, and not where one has been tried."""
    grid = spline.grid
    masses, z = first_order_z(spline)
    places = grid.place_of(masses)
    taken = grid.place_of([*tried, *(peak.mass for peak in spline.peaks)])
    allowed = (np.abs(places[:, None] - taken) > APART).all(axis=1)
    # Nearer to an end, a peak cannot be told from a bend.
    allowed &= np.abs(places[:, None] - grid.places[[0, -1]]).min(axis=1) > APART / 2
    allowed &= grid.usable[grid.edges.searchsorted(masses) - 1]
    z = np.where(allowed, z, 0.0)
    peaks = []
    least = max(TRIED, z.max(initial=0.0) / 100)  # a huge peak's echoes reach further
    while z.max(initial=0.0) > least:
        best = z.argmax()
        peaks.append(FoundPeak(masses.item(best), 1.0))
        z[np.abs(places - places[best]) < 2 * SHORTEST_WAVE] = 0.0
    return peaks


def _exists(spline: Spline, peak: FoundPeak) -> bool:
    """A simulated signal is known only between some masses."""
    try:
        return bool(_tangents(spline, peak)[0].any())
    except InputError:
        return False


def _moved(spline: Spline, peak: FoundPeak, shift: float, growth: float) -> FoundPeak:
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
    pulls = np.ravel([[0.0, -math.log(peak.stretch)] for peak in spline.peaks])
    system = system._replace(
        rows=np.column_stack([system.rows[:, :-1], *columns, system.rows[:, -1]]),
        precisions=np.append(system.precisions, precisions),
        pulls=np.append(system.pulls, pulls),
    )
    posterior = Posterior(system, spline.degree)
    steps = posterior.changes(posterior.mean[None])[1][0, -len(columns) :]
    return steps.reshape(-1, 2), float(posterior.mean @ posterior.mean)


def refined(spline: Spline) -> Spline:
    """With the positions and widths fitted, and without any peak that grows too wide or meets another."""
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
            places = spline.grid.place_of([peak.mass, *(other.mass for other in peaks)])
            is_apart = (np.abs(places[1:] - places[0]) > APART / 2).all()
            if is_apart and peak.stretch < MOST_STRETCH and _exists(spline, peak):
                peaks.append(peak)
                yields.append(spline.peak_yields[k])
        spline = spline.with_peaks(peaks, yields).fitted(choose=True)
    return spline


def _is_taken(spline: Spline, mass: float) -> bool:
    places = spline.grid.place_of([mass, *(peak.mass for peak in spline.peaks)])
    return bool((np.abs(places[1:] - places[0]) < APART).any())


def _with_more(spline: Spline, peaks: Sequence[FoundPeak]) -> Spline:
    added = [peak for peak in peaks if _exists(spline, peak)]
    return refined(spline.with_peaks([*spline.peaks, *added]).fitted(choose=True))


def with_excesses(spline: Spline) -> Spline:
    """With a yield for every excess that could be a peak, and the roughness chosen beside them."""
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
    return refined(stiff.with_shortest_wave(0.0).fitted(choose=True))


def with_further_peaks(spline: Spline, excesses: Sequence[tuple[float, float]]) -> Spline:
    """With a yield at each of these masses that has none yet. Each comes with its σ."""
    grid = spline.grid
    peaks = list(spline.peaks)
    for mass, sigma in excesses:
        peak = FoundPeak(mass, sigma / grid.category.signal.sigma_at(mass))
        is_new = all(abs(mass - other.mass) > APART * sigma for other in peaks)
        if is_new and grid.edges[0] < mass < grid.edges[-1] and _exists(spline, peak):
            peaks.append(peak)
    return spline.with_peaks(peaks).fitted() if len(peaks) > len(spline.peaks) else spline


def significance(spline: Spline, peak: FoundPeak) -> float:
    """From the marginal likelihood. The spline may grow rougher where the peak was.

    At the roughness that was chosen with it, a peak could stand for a background that dives under it.
    """
    others = [other for other in spline.peaks if other != peak]
    try:
        without = spline.with_peaks(others).fitted(choose=True)
    except FitError:  # nothing else can give those events
        return math.inf
    return math.sqrt(max(without.marginal_cost - spline.marginal_cost, 0.0))


def _clusters(spline: Spline) -> list[list[FoundPeak]]:
    """The peaks, in groups whose neighbours overlap."""
    clusters: list[list[FoundPeak]] = []
    reached = -math.inf
    for peak in sorted(spline.peaks):
        place = spline.grid.place_of(peak.mass).item()
        if place - APART * peak.stretch > reached:
            clusters.append([])
        clusters[-1].append(peak)
        reached = place + APART * peak.stretch
    return clusters


def _is_one_hump(spline: Spline, cluster: Sequence[FoundPeak]) -> bool:
    """True if one shape that is too wide for a peak does as well. Few events let a hump pass for peaks."""
    yields = np.array([spline.peak_yields[spline.peaks.index(peak)] for peak in cluster]) + 1e-9
    masses, stretches = np.transpose(cluster)
    mass = float(np.average(masses, weights=yields))
    distances = spline.grid.place_of(masses) - spline.grid.place_of(mass)
    width = math.sqrt(np.average(distances**2 + stretches**2, weights=yields))
    hump = FoundPeak(mass, max(width, MOST_STRETCH + CELL / 2))
    others = [peak for peak in spline.peaks if peak not in cluster]
    try:
        rival = spline.with_peaks([*others, hump]).fitted()
    except (FitError, InputError):
        return False
    return rival.cost < spline.cost + TRIED**2 * (len(cluster) - 1)


def with_strong_peaks(spline: Spline) -> Spline:
    """Without the weak ones. Of two neighbours the weaker goes first, as each may stand for the other."""
    clusters = [cluster for cluster in _clusters(spline) if not _is_one_hump(spline, cluster)]
    if len(kept := [peak for cluster in clusters for peak in cluster]) < len(spline.peaks):
        spline = spline.with_peaks(kept).fitted(choose=True)
    while True:
        z = {peak: significance(spline, peak) for peak in spline.peaks}
        weak = sorted((peak for peak in z if z[peak] < FOUND), key=z.__getitem__)
        if not weak:
            return spline
        dropped: list[FoundPeak] = []
        for peak in weak:
            places = spline.grid.place_of([peak.mass, *(other.mass for other in dropped)])
            if (np.abs(places[1:] - places[0]) > SHORTEST_WAVE).all():
                dropped.append(peak)
        kept = sorted(peak for peak in spline.peaks if peak not in dropped)
        spline = refined(spline.with_peaks(kept).fitted(choose=True))
