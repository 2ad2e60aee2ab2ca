"""The background under the signal as the sidebands give it, with its skewed uncertainty."""

import numpy as np
from scipy.special import logsumexp

from ...model.category import Category
from ...model.exponent import Exponents
from ...spectrum import Floats
from ..adapt.chosen import by_bin, found_peaks, least_background, sidebands_of
from ..adapt.sidebands import NODES, core_of, peak_shapes

BELOW = np.arange(-4.0, 0.0, 0.5)  # in errors
# Roughly in errors. They reach far up, since only a much higher level could explain a large excess.
ABOVE = np.array([0.0, 0.5, 1.0, 1.7, 2.5, 3.5, 5.0, 7.0, 10.0, 14.0])
BETWEEN = 3  # levels from each of those to the next


class Level:
    """For a category with soft modes, before its own peaks are added. Arrays span the window's bins."""

    def __init__(self, category: Category, chosen: Category) -> None:
        assert chosen.stretch
        choice = chosen.stretch.choice
        mass = chosen.stretch.mass
        self.bins = chosen.stretch.bins
        self._widths = np.array([choice.widths])
        self._sidebands = sidebands_of(category, choice, mass)
        self._fit = self._sidebands.fit(self._widths)
        peaks = peak_shapes(category, self.bins, found_peaks(choice), mass)
        cells = by_bin(category, choice, peaks)
        smooth, slopes = Exponents(cells, choice.lmax, NODES).integrals(self._fit.coefficients)
        self._slopes = slopes[0]
        self._shapes = cells.shapes[0]
        self._shapes[:, -1] = 0.0  # the signal's
        least = least_background(cells)
        self.background = smooth[0] + cells.offset[0] + self._shapes @ self._fit.yields[0] + least
        self._core = 1.0 * (core_of(category, self.bins, mass) & cells.fitted[0])
        self._least = self._core @ least

    def _direction(self, weights: Floats) -> tuple[Floats, float]:
        """The change of the parameters that raises weights @ background by its error, and that error."""
        gradient = weights @ np.hstack([self._slopes, self._shapes])
        direction = np.linalg.solve(self._sidebands.precision(self._fit, self._widths)[0], gradient)
        error = float(np.sqrt(abs(gradient @ direction))) + 1e-100
        return direction / error, error

    def error(self, weights: Floats) -> float:
        """Of weights @ background, to first order."""
        return self._direction(weights)[1]

    def factors(self) -> tuple[Floats, Floats]:
        """Some possible backgrounds under the signal over its estimate, and their log probabilities.

        The prior is flat in the logarithm. Above the estimate the likelihood is the sidebands' profile,
        since empty bins bound it far sooner than a Gaussian would. Below, it is that Gaussian.
        """
        best = max(self._core @ self.background - self._least, 1e-50)
        error = max(self.error(self._core) / best, 1e-6)
        pulls = ABOVE / error + ABOVE**2 / 2
        events = best * (1 + ABOVE * min(error, 1.0)) + pulls
        levels, deviances = self._sidebands.raised(self._fit, self._widths, events)
        logs = np.maximum.accumulate(np.log(levels / levels[0]))
        roots = np.sqrt(np.maximum(deviances - deviances[0], 0.0))
        places = np.arange(0, len(ABOVE) - 1, 1 / BETWEEN)
        logs, roots = (np.interp(places, np.arange(len(ABOVE)), values) for values in (logs, roots))
        logs = np.append(BELOW * error, logs)
        roots = np.append(BELOW, roots)
        log_probabilities = np.log(np.gradient(logs) + 1e-100) - roots**2 / 2
        factors = (best * np.exp(logs) + self._least) / (best + self._least)
        return factors, log_probabilities - logsumexp(log_probabilities)

    def influence(self, weights: Floats) -> Floats:
        """What one more event in each bin adds to the estimate of weights @ background."""
        direction, error = self._direction(weights)
        cells = self._sidebands.cells
        fit = self._fit
        design = np.hstack([fit.slopes[0], cells.shapes[0]])
        by_cell = error * (design @ direction) * cells.fitted[0] / fit.total[0]
        return np.repeat(by_cell, np.diff(self._sidebands.starts[0], append=len(weights)))
