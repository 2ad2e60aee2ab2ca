"""The widths of the soft modes for a range that is given."""

from typing import NamedTuple

import numpy as np

from ...model.category import Category
from ...spectrum import Floats
from .cells import coordinate_for
from .sidebands import BlindWindow, effective_modes
from .widths import FREE, highest_order, without_negligible

POOR = 3.5  # in standard deviations, of the sidebands' χ²
# A hunt can also take a narrower window or an optional term. Without those, a broad hump under the peak
# left a 95% interval with 90% coverage. Soft modes that are so much looser mend that, for 3% of the error.
LOOSER = 2.0


class Exponent(NamedTuple):
    coefficients: Floats  # of the logarithm of the events per unit of [-1, 1]
    widths: Floats  # of their constraints
    fits: bool  # do the modes describe the sidebands?
    in_effect: float  # how many of them the data determine


def whole_range_exponent(category: Category, mass: float, lmax: int) -> Exponent:
    """With the signal at this mass. Its yield floats, as do those of the components."""
    bins = slice(0, len(category.spectrum.counts))
    coordinate = coordinate_for(category, bins)
    order = min(highest_order(np.ptp(category.places)), lmax)
    sidebands = BlindWindow(category, mass, [(bins, coordinate)], [])
    widths, fit = sidebands.chosen_widths(np.array([order]))
    widths[:, FREE:] *= LOOSER
    fit = sidebands.fit(widths, fit)
    kept = without_negligible(widths[0], sidebands.events[0])
    covariances = sidebands.covariances(fit, widths)
    fits = bool(sidebands.misfits(fit, covariances)[0] < POOR)
    in_effect = float(effective_modes(covariances, widths)[0])
    return Exponent(fit.coefficients[0, : len(kept)], kept, fits, in_effect)
