"""The curve as a truth, for toys and projections.

For a model without adapt it has only the structure that the data insist on. Those models choose their
order in each toy. A bend that the curve took from noise would be a real one in every toy, and would raise
their expected limits by up to a half.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..spectrum import Floats
from .numbers import FOUND, TRIED
from .peaks import with_further_peaks
from .spline import Spline
from .whole import Curve, Segment


def _charged(spline: Spline) -> float:
    """The deviance, with each effective parameter penalised by the z² that a peak needs to be kept."""
    return spline.deviance + FOUND**2 * spline.effective_parameters


def stiff_spline(segment: Segment, excesses: Sequence[tuple[float, float]]) -> Spline:
    """The smoothest fit that the data allow, with a yield for each excess of theirs and for these.

    The excesses that are given are masses with their σ.
    """
    splines = [with_further_peaks(spline, excesses) for spline in segment.by_degree()]
    best = splines[0]
    if best.grid.coordinate == "log" and not segment.category.background.coordinate:
        # An exponential needs no roughness in m, as a power law needs none in log m.
        linear = Spline.first(segment.grid("linear"), best.degree, peaks=best.peaks)
        splines += [linear.with_degree(spline.degree) for spline in splines]
    return min((spline.fitted(choose=True, spare=-TRIED) for spline in splines), key=_charged)


class SmoothBackground(NamedTuple):
    """A background by bin, in effective events. A bin that no curve reaches keeps its count."""

    total: Floats
    declared: Floats  # the part of it that the user's components give


def smooth_background(curve: Curve) -> SmoothBackground:
    """The background beside a yield for every excess, even a weak one, so that it shows no signal."""
    category = curve.category
    if category.background.adapt:
        splines = [segment.by_degree()[0] for segment in curve.segments]
    else:
        splines = [stiff_spline(segment, ()) for segment in curve.segments]
    expected = curve.expected(splines)
    declared = np.zeros(len(expected))
    for spline in splines:
        cells = slice(0, len(spline.grid))
        declared[spline.grid.bins_of(cells)] = spline.declared_by_bin(cells)
    counts = category.spectrum.effective_counts * category.usable
    return SmoothBackground(np.where(np.isnan(expected), counts, expected), declared)
