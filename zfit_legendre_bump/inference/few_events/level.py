"""The skewed uncertainty of the background under the signal, as the sidebands give it."""

import numpy as np

from ...model.adapted import Level
from ...spectrum import Floats
from .distribution import normalised

BELOW = np.arange(-4.0, 0.0, 0.5)  # in errors
# Roughly in errors. They reach far up, since only a much higher level could explain a large excess.
ABOVE = np.array([0.0, 0.5, 1.0, 1.7, 2.5, 3.5, 5.0, 7.0, 10.0, 14.0])
# Steps of interpolation from each of those to the next. The last is only an end for that.
BETWEEN = 3


def level_factors(level: Level) -> tuple[Floats, Floats]:
    """A grid of ratios of the true background in the core to its estimate, and their log probabilities.

    The prior is flat in the logarithm. Above the estimate the likelihood is the sidebands' profile,
    since empty bins bound the level far sooner than a Gaussian in its logarithm. Below, it is that
    Gaussian. The tiny numbers here only keep ratios and logarithms finite.
    """
    best = max(float(level.core @ level.background) - level.floor, 1e-50)
    relative_error = max(level.error(level.core) / best, 1e-6)

    # The profile is traced by putting events into the core. To raise the level by k errors takes
    # what it then expects, k / relative_error more against a Gaussian, and k² / 2 against empty bins.
    expected = best * (1 + ABOVE * min(relative_error, 1.0))
    extra = ABOVE / relative_error + ABOVE**2 / 2
    levels, deviances = level.raised(expected + extra)
    log_ratios = np.maximum.accumulate(np.log(levels / levels[0]))
    z = np.sqrt(np.maximum(deviances - deviances[0], 0.0))

    nodes = np.arange(len(ABOVE))
    positions = np.arange(0, len(ABOVE) - 1, 1 / BETWEEN)
    log_ratios = np.append(BELOW * relative_error, np.interp(positions, nodes, log_ratios))
    z = np.append(BELOW, np.interp(positions, nodes, z))
    prior = np.gradient(log_ratios) + 1e-100  # the spacing of the grid
    log_probabilities = np.log(prior) - z**2 / 2
    factors = (best * np.exp(log_ratios) + level.floor) / (best + level.floor)
    return factors, normalised(log_probabilities)
