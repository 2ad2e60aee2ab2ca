"""Warnings about a fit that describes its data, and still should not be quoted as it is."""

import math
from collections.abc import Callable
from contextlib import suppress

from ...curve.summary import Peak
from ...errors import FitError
from ..loss.blind_curve import blind_curve
from ..loss.translation import Minimum, Translation
from .covariance import Curvature

MISSING_PEAK = "missing_peak"
# The modes are costly if the error is so many times that with a known shape, whose level and slope float.
COSTLY = 1.4
# In a short range even a parabola costs that much. So the further modes must cost this much by themselves.
COSTLY_BENDS = 1.25
WRONG_VARIANCES = 1.5  # a χ² that is too large or too small by this factor gets a warning


def _missing_peaks(binned: Translation, index: int) -> tuple[Peak, ...]:
    if choice := binned.choices[index]:
        return choice.missing_peaks
    with suppress(FitError):  # data that no curve can follow are flagged as a poor fit
        return blind_curve(binned, index).missing_peaks
    return ()


def missing_peak_warnings(binned: Translation) -> list[str]:
    """One for each narrow peak in the data that the model has no term for."""
    warnings = []
    for index, model in enumerate(binned.models):
        if not model.legendre:
            continue
        for number, peak in enumerate(_missing_peaks(binned, index), 1):
            digits = max(1 - math.floor(math.log10(peak.sigma)), 0) + 1
            shape = f"{peak.mass:.{digits}f}, {peak.sigma:.{digits}f}, obs"
            events = f'zfit.Parameter("n_peak{number}", {peak.events:.0f})'
            line = f"zfit.pdf.Gauss({shape}, extended={events})"
            if model.pdf.space.is_binned:
                line += ".to_binned(binned)"
            warnings.append(
                f"The fit is flagged {MISSING_PEAK}: the data have a peak of {peak.events:.0f} ± "
                f"{peak.error:.0f} events at {model.mass} = {peak.mass:.{digits}f} that the model "
                f"{model.pdf.name!r} lacks, so its yields are biased. Add {line} to the sum"
                f"{', times its factors in the other observables' if model.other_observables else ''}."
            )
    return warnings


def cost_warnings(
    translation: Translation, minimum: Minimum, curvature: Callable[[], Curvature]
) -> list[str]:
    """One for each background whose soft modes must bend so much that they inflate the poi's error."""
    poi = translation.roles.poi
    if poi is None or poi not in minimum.values:
        return []
    warnings = []
    for model, choice in zip(translation.models, translation.choices, strict=True):
        if not (model.legendre and choice) or model.shape or not choice.is_soft:
            continue
        pdf = model.legendre.pdf
        _, _, *bends = pdf.coefficients.values()
        error = curvature().error(poi)
        cost = error / curvature().error(poi, held=bends)
        of_bends = error / curvature().error(poi, held=bends[1:])
        if cost > COSTLY and of_bends > COSTLY_BENDS:
            warnings.append(
                f"The modes of {pdf.name!r} must follow a sharp bend, which makes the error of "
                f"{poi.name!r} {cost:.1f} times that with a known shape. At an endpoint or a threshold, "
                f"keep the old background under the modes: lb.{type(pdf).__name__}(obs, lmax='auto', "
                "shape=old_background). If the bend belongs to another term, give that a better shape. "
                "If the range is short, widen it."
            )
    return warnings


def variance_warnings(translation: Translation) -> list[str]:
    """One for each data set of a χ² whose variances are not those of its counts."""
    warnings = []
    for sample in translation.samples:
        if not 1 / WRONG_VARIANCES < sample.inflation < WRONG_VARIANCES:
            warnings.append(
                f"This χ² takes variances that are {1 / sample.inflation:.2g} times those of the data, so "
                f"its errors are {sample.inflation**-0.5:.2g} times the right ones, as they are with Minuit. "
                "zfit 0.28 takes the root of a variance for errors='expected' and for variances=True. "
                "Use errors='data' with the true variances, or a binned likelihood."
            )
    return warnings
