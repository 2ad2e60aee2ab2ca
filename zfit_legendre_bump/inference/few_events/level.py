"""The background under the signal as the sidebands give it, with its skewed uncertainty."""

import numpy as np

from ...model.category import Category
from ...spectrum import Floats
from ..adapt.chosen import blind_fit, least_background
from ..adapt.sidebands import core_of
from .law import normalised

BELOW = np.arange(-4.0, 0.0, 0.5)  # in errors
# Roughly in errors. They reach far up, since only a much higher level could explain a large excess.
ABOVE = np.array([0.0, 0.5, 1.0, 1.7, 2.5, 3.5, 5.0, 7.0, 10.0, 14.0])
# Steps of interpolation from each of those to the next. The last is only an end for that.
BETWEEN = 3


class Level:
    """The sidebands' estimate of the background at one mass. Arrays span the window's bins.

    category is the model as given, and chosen the one that adapt has made of it. The core is the bins
    under the signal. A small floor of events is added to the estimate, and does not vary with it.
    """

    def __init__(self, category: Category, chosen: Category) -> None:
        assert chosen.stretch
        choice = chosen.stretch.choice
        mass = chosen.stretch.mass
        self.bins = chosen.stretch.bins
        self._widths = np.array([choice.widths])
        self._sidebands, self._fit, cells, exponent = blind_fit(category, choice, mass)
        self._slopes = exponent.slopes[0]
        self._shapes = cells.shapes[0].copy()
        self._shapes[:, -1] = 0.0  # the signal's
        least = least_background(cells)
        self.background = exponent.smooth[0] + cells.offset[0] + least
        self.background += self._shapes @ self._fit.yields[0]
        self._core = 1.0 * (core_of(category, self.bins, mass) & cells.fitted[0])
        self._least = self._core @ least
        self._covariance = self._sidebands.covariances(self._fit, self._widths)[0]

    def _direction(self, weights: Floats) -> tuple[Floats, float]:
        """The change of the parameters that raises weights @ background by its error, and that error."""
        gradient = np.append(weights @ self._slopes, weights @ self._shapes)
        direction = self._covariance @ gradient
        error = float(np.sqrt(abs(gradient @ direction))) + 1e-100  # abs is against rounding
        return direction / error, error

    def error(self, weights: Floats) -> float:
        """The standard error of weights @ background, to first order."""
        return self._direction(weights)[1]

    def factors(self) -> tuple[Floats, Floats]:
        """A grid of ratios of the true background in the core to its estimate, and their log probabilities.

        The prior is flat in the logarithm. Above the estimate the likelihood is the sidebands' profile,
        since empty bins bound the level far sooner than a Gaussian in its logarithm. Below, it is that
        Gaussian. The tiny numbers here only keep ratios and logarithms finite.
        """
        best = max(self._core @ self.background - self._least, 1e-50)
        relative_error = max(self.error(self._core) / best, 1e-6)

        # The profile is traced by putting events into the core. To raise the level by k errors takes
        # what it then expects, k / relative_error more against a Gaussian, and k² / 2 against empty bins.
        expected = best * (1 + ABOVE * min(relative_error, 1.0))
        extra = ABOVE / relative_error + ABOVE**2 / 2
        levels, deviances = self._sidebands.raised(self._fit, self._widths, expected + extra)
        log_ratios = np.maximum.accumulate(np.log(levels / levels[0]))
        z = np.sqrt(np.maximum(deviances - deviances[0], 0.0))

        nodes = np.arange(len(ABOVE))
        places = np.arange(0, len(ABOVE) - 1, 1 / BETWEEN)
        log_ratios = np.append(BELOW * relative_error, np.interp(places, nodes, log_ratios))
        z = np.append(BELOW, np.interp(places, nodes, z))
        prior = np.gradient(log_ratios) + 1e-100  # the spacing of the grid
        log_probabilities = np.log(prior) - z**2 / 2
        factors = (best * np.exp(log_ratios) + self._least) / (best + self._least)
        return factors, normalised(log_probabilities)

    def influence(self, weights: Floats) -> Floats:
        """What one more event in each bin adds to the estimate of weights @ background."""
        direction, error = self._direction(weights)
        cells = self._sidebands.cells
        fit = self._fit
        design = np.hstack([fit.slopes[0], cells.shapes[0]])
        by_cell = error * (design @ direction) * cells.fitted[0] / fit.total[0]
        # Each bin gets the value of the cell into which it was merged.
        return np.repeat(by_cell, np.diff(self._sidebands.starts[0], append=len(weights)))
