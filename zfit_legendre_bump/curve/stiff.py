"""The curve with only the structure that the data insist on: the truth of toys for models without adapt.

Those models choose their order in each toy. A bend that the curve took from noise would be a real one in
every toy, and would raise their expected limits by up to a half.
"""

from collections.abc import Sequence

from .numbers import FOUND, TRIED
from .peaks import with_further_peaks
from .spline import Spline
from .whole import Segment


def _charged(spline: Spline) -> float:
    """Each parameter must be worth as much as a peak that is found."""
    return spline.deviance + FOUND**2 * spline.effective_parameters


def stiff_spline(segment: Segment, excesses: Sequence[tuple[float, float]]) -> Spline:
    """With a yield for every excess of the data, and for these, which are masses with their σ."""
    splines = [with_further_peaks(spline, excesses) for spline in segment.by_degree()]
    best = splines[0]
    if best.grid.coordinate == "log" and not segment.category.background.coordinate:
        # An exponential needs no roughness in m, as a power law needs none in log m.
        linear = Spline.first(segment.grid("linear"), best.degree, peaks=best.peaks)
        splines += [linear.with_degree(spline.degree) for spline in splines]
    return min((spline.fitted(choose=True, spare=-TRIED) for spline in splines), key=_charged)
