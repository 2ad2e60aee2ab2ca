"""A search of a projected spectrum, whose data are an expectation without noise."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..curve.truth import smooth_background
from ..curve.whole import Curve
from ..errors import InputError
from ..model.category import Category
from ..model.survey.scatter import is_scaled
from ..spectrum import Spectrum

LIGHT = 0.5  # with a smaller typical weight, the errors are under 70% of those of data


def _with_its_own_errors(spectrum: Spectrum) -> Spectrum:
    """The projected counts, with the variances that they have from the input."""
    source, factor = spectrum._projection or (spectrum, 1.0)
    if is_scaled(source):
        raise InputError(
            "The spectrum to project looks scaled and has no variances, so its noise cannot be told "
            "from structure. Give the raw counts, or a histogram with its sums of squared weights."
        )
    if source.variances is not None:
        variances = factor**2 * source.variances
    elif np.allclose(source.counts, np.rint(source.counts), rtol=0, atol=1e-6):
        variances = factor**2 * source.counts
    else:  # an Asimov set has no noise, and keeps what data would show of it
        variances = None
    return Spectrum(factor * source.counts, source.edges, variances=variances)


def projected(category: Category) -> Category:
    """The surveyed category, with the smooth curve through its projected spectrum as its data."""
    given = category.spectrum
    noisy = replace(category, spectrum=_with_its_own_errors(given)).surveyed()
    events = smooth_background(Curve(noisy)).total * noisy.spectrum.weights
    return replace(noisy, spectrum=given._with_counts(events))


def check_alike(categories: Sequence[Category]) -> None:
    """Refuse a mixture of projected spectra and data."""
    if len({category.spectrum._is_projected for category in categories}) > 1:
        raise InputError("Some spectra are projected and some are data. Project all, or none.")


def warn_of_light_weights(categories: Sequence[Category], stacklevel: int) -> None:
    """For expected limits, which a simulation's errors would make far too strong."""
    for category in categories:
        spectrum = category.spectrum
        is_filled = category.usable & (spectrum.counts > 0)
        if spectrum.variances is None or not is_filled.any():
            continue
        if (weight := float(np.median(spectrum.weights[is_filled]))) < LIGHT:
            warnings.warn(
                f"The histogram's weights are about {weight:.2g}, so its errors are not those of data, "
                f"and its expected limits are {weight**-0.5:.2g} times stronger than data would give. "
                "For the sensitivity from a simulation, use spectrum.projected(1) or --project 1.",
                stacklevel=stacklevel + 1,
            )
            return
