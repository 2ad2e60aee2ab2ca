"""Which of the excesses that were tried are peaks of the curve."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import FitError, InputError
from ..model.shapes.components import FoundPeak
from .numbers import APART, FOUND, SHORTEST_WAVE, TRIED
from .peaks import HUMP, refined
from .spline import Spline


class Significance(NamedTuple):
    """The z of one peak of the curve, measured in two ways."""

    as_chosen: float  # at the roughness that was chosen with it
    if_rougher: (
        float  # from the marginal likelihood, against a spline that may grow rougher in its place
    )

    @classmethod
    def of(cls, spline: Spline, peak: FoundPeak) -> "Significance":
        """Both z, from fits without the peak. They are infinite if those fail."""
        without = spline.with_peaks([other for other in spline.peaks if other != peak])
        try:
            gains = (
                without.fitted().cost - spline.cost,
                without.fitted(choose=True).marginal_cost - spline.marginal_cost,
            )
        except FitError:  # nothing else can give those events
            return cls(math.inf, math.inf)
        return cls(*(math.sqrt(max(gain, 0.0)) for gain in gains))

    @property
    def could_be_roughness(self) -> bool:
        """True if a rougher curve takes most of the peak, so the background may be what has dived."""
        return self.if_rougher < min(self.as_chosen / 2, FOUND)

    @property
    def is_strong(self) -> bool:
        """True if the peak is significant enough to keep its yield, even against a rougher curve."""
        z = max(self)
        return z >= FOUND and self.if_rougher >= TRIED and not self.could_be_roughness


def _clusters(spline: Spline) -> list[list[FoundPeak]]:
    """The peaks, in groups whose neighbours overlap."""
    clusters: list[list[FoundPeak]] = []
    reached = -math.inf
    for peak in sorted(spline.peaks):
        position = spline.grid.position_of(peak.mass).item()
        if position - APART * peak.stretch > reached:
            clusters.append([])
        clusters[-1].append(peak)
        reached = position + APART * peak.stretch
    return clusters


def _is_one_hump(spline: Spline, cluster: Sequence[FoundPeak]) -> bool:
    """True if one shape that is too wide for a peak does as well. Few events let a hump pass for peaks."""
    yields = np.array([spline.peak_yields[spline.peaks.index(peak)] for peak in cluster]) + 1e-9
    masses, stretches = np.transpose(cluster)
    mass = float(np.average(masses, weights=yields))
    distances = spline.grid.position_of(masses) - spline.grid.position_of(mass)
    width = math.sqrt(np.average(distances**2 + stretches**2, weights=yields))
    hump = FoundPeak(mass, max(width, HUMP))
    others = [peak for peak in spline.peaks if peak not in cluster]
    try:
        rival = spline.with_peaks([*others, hump]).fitted()
    except (FitError, InputError):
        return False
    return rival.cost < spline.cost + TRIED**2 * (len(cluster) - 1)


def with_strong_peaks(spline: Spline) -> Spline:
    """The fit without its weak peaks. Of two neighbours the weaker goes first, as each may be the other."""
    clusters = [cluster for cluster in _clusters(spline) if not _is_one_hump(spline, cluster)]
    if len(kept := [peak for cluster in clusters for peak in cluster]) < len(spline.peaks):
        spline = spline.with_peaks(kept).fitted(choose=True)
    while True:
        z = {peak: Significance.of(spline, peak) for peak in spline.peaks}
        weak = [peak for peak in z if not z[peak].is_strong]
        weak.sort(key=lambda peak: z[peak].if_rougher)
        if not weak:
            return spline
        dropped: list[FoundPeak] = []
        for peak in weak:
            positions = spline.grid.position_of([peak.mass, *(other.mass for other in dropped)])
            if (np.abs(positions[1:] - positions[0]) > SHORTEST_WAVE).all():
                dropped.append(peak)
        kept = sorted(peak for peak in spline.peaks if peak not in dropped)
        spline = refined(spline.with_peaks(kept).fitted(choose=True))
