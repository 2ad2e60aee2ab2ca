"""Strong narrow peaks, which get yields of their own so that they do not pass for roughness.

A peak is one that raises the marginal likelihood by as much as a z of STRONG would. Structure that
rougher modes can describe gains nothing by that measure.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, xlogy

from ...errors import InputError
from ...model.category import Category
from ...model.exponent import ExponentFit, fit_exponents, side_by_side
from ...model.plan import APART
from ...model.shapes.components import FoundPeak
from ...solver.quick.scoring import Cells
from ...spectrum import Floats
from .usable_bins import cell_starts, cells_of, coordinate_for, places_of, window_in
from .widths import LOOSE, Evidence, floor_widths, geometric_widths, highest_order

TILE = 60.0  # in σ: peaks are sought in windows of this size, each of which reports its middle half
STRONG = 4.5
MARGINAL = 0.7  # a peak within this of STRONG could as well have been on its other side
MOST_PEAKS = 8  # in a tile
MARGIN = 1.5  # in σ: nearer to an end of its window, a peak cannot be told from a bend
STRETCHES = 0.6, 2.0  # the least and the most of a peak's width, over the signal's
STRETCH_ERROR = 0.2  # of its logarithm: a weak peak keeps the signal's width
LEAST_PULL = 2.5  # of a peak's yield, once the others are in the model too
REFINEMENTS = 8
GAUSSIAN_REACH = 7.0  # in σ
NODES = 2  # in each cell, which is far narrower than any mode


class _Tile:
    def __init__(self, category: Category, bins: slice) -> None:
        self._category = category
        self._bins = bins
        self._coordinate = coordinate_for(category, bins)
        self._edges = category.spectrum.edges[bins.start : bins.stop + 1]
        self._starts = cell_starts(category, bins, round(2 * TILE))
        self._ends = np.append(self._starts, len(self._edges) - 1)
        self._places = places_of(category)[bins.start + self._ends]
        most = min(highest_order(np.ptp(self._places)), len(self._starts) // 2)
        self._orders = np.array([max(most, 3)])

    def _cells(self, shapes: Sequence[Floats]) -> Cells:
        cells = cells_of(self._category, self._bins, self._coordinate, self._starts, shapes)
        return side_by_side([cells])

    def _shapes(self, peaks: Sequence[FoundPeak]) -> list[Floats]:
        return [peak.fractions(self._category.signal, self._edges) for peak in peaks]

    def _loose_fit(self, peaks: Sequence[FoundPeak]) -> tuple[Cells, ExponentFit]:
        cells = self._cells(self._shapes(peaks))
        return cells, fit_exponents(cells, geometric_widths(*LOOSE, self._orders), NODES)

    def _fit(self, peaks: Sequence[FoundPeak]) -> tuple[Cells, ExponentFit, Floats]:
        """With the widths that the data choose beside these peaks, which are also returned."""
        cells, fit = self._loose_fit(peaks)
        typical = np.median(fit.smooth, axis=1) * 4.5 * len(self._starts) / np.ptp(self._places)
        widths = Evidence.of(cells, fit, self._orders).widths()
        widths = np.maximum(widths, floor_widths(typical, self._orders))
        return cells, fit_exponents(cells, widths, NODES, fit), widths

    def _significances(self, peaks: Sequence[FoundPeak]) -> Floats:
        """Of one more peak at the middle of each cell. A Gaussian stands in for the signal."""
        cells, fit = self._loose_fit(peaks)
        middles = 0.5 * (self._places[1:] + self._places[:-1])
        distances = self._places[:, None] - middles
        below = 1.0 * (distances > 0)
        near = np.abs(distances) < GAUSSIAN_REACH
        below[near] = ndtr(distances[near])
        shapes = np.diff(below, axis=0)  # (cell, position)
        evidence = Evidence.of(cells, fit, self._orders, shapes[None])

        # The most that a peak at each position gains, with any decay and height.
        weights = cells.fitted[0] / fit.total[0]
        whole = weights @ shapes**2
        gains = np.maximum(evidence.overlaps[0], 0.0)
        gains *= gains
        gains /= np.maximum(evidence.informations[0], 1e-3 * whole[:, None] + 1e-100)
        gains -= evidence.scores[0, :, None]
        gain = gains.max(axis=0).max(axis=1) + evidence.scores.min()

        # With few events, go from Pearson's χ to the root of the deviance, as in a counting experiment.
        skews = (weights**2 @ (shapes**2 * shapes) + 1e-100) / (whole + 1e-100) ** 1.5
        z = np.sqrt(np.maximum(gain, 0.0))
        excess = z * skews
        corrected = np.sqrt(2 * np.abs(xlogy(1 + excess, 1 + excess) - excess)) / skews
        z = np.where(excess > 1e-3, corrected, z)
        taken = np.interp([peak.mass for peak in peaks], self._edges[self._ends], self._places)
        allowed = (np.abs(middles[:, None] - taken) > APART).all(axis=1) & cells.fitted[0]
        allowed &= (middles > self._places[0] + MARGIN) & (middles < self._places[-1] - MARGIN)
        return z * allowed

    def _tangents(self, peak: FoundPeak, sigma: float) -> list[Floats]:
        """The change of its shape for a shift of one σ, and for one unit of its log width."""
        step = 0.02
        moved = [peak._replace(mass=peak.mass + sign * step * sigma) for sign in (1, -1)]
        moved += [peak._replace(stretch=peak.stretch * math.exp(sign * step)) for sign in (1, -1)]
        right, left, wider, narrower = self._shapes(moved)
        return [(right - left) / (2 * step), (wider - narrower) / (2 * step)]

    def _step(self, peaks: list[FoundPeak]) -> tuple[list[FoundPeak], Floats, bool]:
        """One Gauss-Newton step of all positions and widths; each yield over its error; and if it is done."""
        cells, fit, widths = self._fit(peaks)
        count = len(peaks)
        sigmas = [self._category.signal.sigma_at(peak.mass) for peak in peaks]
        tangents = [t for pair in zip(peaks, sigmas, strict=True) for t in self._tangents(*pair)]
        yields = fit.yields[0, -count:]
        moves = self._cells(tangents).shapes[0, :, -2 * count :] * np.repeat(yields, 2)
        design = np.hstack([fit.slopes[0], cells.shapes[0], moves])
        weights = cells.fitted[0] / fit.total[0]
        precisions = np.concatenate(
            [widths[0] ** -2.0, np.zeros(fit.yields.size), np.tile([1.0, STRETCH_ERROR**-2], count)]
        )
        offsets = [[0.0, math.log(peak.stretch)] for peak in peaks]
        point = np.concatenate([fit.coefficients[0], fit.yields[0], np.ravel(offsets)])
        normal = (design.T * weights) @ design
        normal += np.diag(precisions + 1e-12 * np.diag(normal) + 1e-100)
        covariance = np.linalg.inv(normal)
        force = (weights * (cells.counts[0] - fit.total[0])) @ design - precisions * point
        steps = (covariance @ force)[-2 * count :]
        errors = np.sqrt(np.abs(np.diag(covariance)))
        shifts, growths = steps.clip(-0.4, 0.4).reshape(count, 2).T
        moved = [
            FoundPeak(
                float(peak.mass + shift * sigma),
                float(np.clip(peak.stretch * math.exp(growth), *STRETCHES)),
            )
            for peak, sigma, shift, growth in zip(peaks, sigmas, shifts, growths, strict=True)
        ]
        done = bool((np.abs(steps) < 0.3 * errors[-2 * count :]).all())
        return moved, yields / errors[-3 * count : -2 * count], done

    def _refined(self, peaks: list[FoundPeak]) -> list[FoundPeak]:
        """With their positions and widths fitted, and without any that is then weak or wide."""
        for _ in range(REFINEMENTS):
            peaks, pulls, done = self._step(peaks)
            if done:
                break
        return [
            peak
            for peak, pull in zip(peaks, pulls, strict=True)
            if pull > LEAST_PULL and peak.stretch < STRETCHES[1]
        ]

    def peaks(self) -> list[tuple[FoundPeak, float]]:
        """Each with its z. The strongest is taken first, since it leaves echoes until it is in the model."""
        peaks: list[FoundPeak] = []
        heights: list[float] = []
        for _ in range(MOST_PEAKS):
            z = self._significances(peaks)
            if not z.max() > STRONG - MARGINAL:
                break
            mass = self._edges[self._ends[z.argmax() : z.argmax() + 2]].mean()
            try:
                refined = self._refined([*peaks, FoundPeak(float(mass), 1.0)])
            except InputError:  # the signal need not exist at every mass
                break
            if len(refined) <= len(peaks):
                break
            peaks = refined
            heights.append(float(z.max()))
        # A peak may have stood out only once a later one, beside it, no longer passed for roughness.
        heights = np.maximum.accumulate(heights[::-1])[::-1].tolist()
        return list(zip(peaks, heights, strict=True))


class PeakFinder:
    """It searches a tile of the spectrum when that is first needed."""

    def __init__(self, category: Category) -> None:
        self._category = category
        self._found: dict[tuple[int, int], list[tuple[FoundPeak, float]]] = {}

    def _place(self, mass: float) -> float:
        return float(np.interp(mass, self._category.spectrum.edges, places_of(self._category)))

    def _in_tile(self, segment: slice, index: int) -> list[tuple[FoundPeak, float]]:
        """A peak on the border of two tiles is reported by both."""
        if (segment.start, index) not in self._found:
            middle = places_of(self._category)[segment.start] + (index + 0.5) * TILE / 2
            bins = window_in(self._category, segment, middle, TILE)
            peaks = []
            if bins and self._category.usable[bins].sum() > 8:
                peaks = _Tile(self._category, bins).peaks()
            self._found[segment.start, index] = [
                (peak, z)
                for peak, z in peaks
                if abs(self._place(peak.mass) - middle) < TILE / 4 + 0.5
            ]
        return self._found[segment.start, index]

    def within(self, segment: slice, bins: slice, least_z: float) -> list[FoundPeak]:
        """The peaks in these bins of a segment or just beyond them, in order."""
        places = places_of(self._category)
        origin = places[segment.start]
        low = max(places[bins.start] - 2 * APART, origin)
        high = min(places[bins.stop] + 2 * APART, places[segment.stop])
        first, last = (int((end - origin) // (TILE / 2)) for end in (low, high))
        peaks: list[FoundPeak] = []
        reported = [each for k in range(first, last + 1) for each in self._in_tile(segment, k)]
        for peak in sorted(peak for peak, z in reported if z > least_z):
            place = self._place(peak.mass)
            if low <= place <= high and not (peaks and place - self._place(peaks[-1].mass) < 1):
                peaks.append(peak)
        return peaks
