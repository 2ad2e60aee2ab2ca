"""Signal shapes that the user supplies, as a function or as a histogram."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from ...errors import InputError, checked_number
from ...spectrum import Floats, Spectrum, as_template
from ..parameters import Fixed, at_masses, check_fixed
from .base import Signal
from .quadrature import bin_integrals, evaluated, peak_breaks

CUT_HEIGHT = 0.1  # of a peak's top. A Gaussian that is cut there has lost 1.6%
ShapeFunction = Callable[[Floats, float], Floats]


@dataclass(frozen=True, kw_only=True)
class CustomSignal(Signal):
    """A signal of any shape, given as one function.

    Parameters
    ----------
    sigma : float or function
        The resolution, which sizes the window.
    pdf, cdf : callable
        function(x, mass), of an array x. A pdf need not be normalised; a cdf runs from 0 to 1.
    support : (low, high)
        The signal is zero outside this range.
    """

    sigma: Fixed
    pdf: ShapeFunction | None = None
    cdf: ShapeFunction | None = None
    support: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        check_fixed("sigma", self.sigma, above=0.0)
        if callable(self.pdf) == callable(self.cdf):
            raise InputError("CustomSignal needs one function: pdf(x, mass) or cdf(x, mass).")
        if np.shape(self.support) != (2,) or not self.support[0] < self.support[1]:
            raise InputError(f"support must be (low, high), not {self.support!r}.")

    def resolution(self, masses: Floats) -> Floats:
        return at_masses("sigma", self.sigma, masses, above=0.0)

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        row = self._from_pdf if self.pdf else self._from_cdf
        inside = np.clip(edges, *self.support)
        return np.array(list(map(row, inside, masses.tolist(), self.resolution(masses))))

    def _from_cdf(self, edges: Floats, mass: float, sigma: float) -> Floats:
        """The share in each bin of one window, from differences of the user's cdf."""
        cdf: Any = self.cdf
        name = f"The signal's cdf for mass {mass:g}"
        cumulative = evaluated(name, lambda x: cdf(x, mass), edges)
        if cumulative.max() > 1 + 1e-9 or np.diff(cumulative).min() < -1e-12:
            raise InputError(f"{name} must rise from 0 to 1. If it is a density, pass it as pdf=.")
        return np.maximum(np.diff(cumulative), 0.0)

    def _from_pdf(self, edges: Floats, mass: float, sigma: float) -> Floats:
        """The share in each bin of one window, from the user's pdf normalised over its support."""
        pdf: Any = self.pdf
        name = f"The signal's pdf for mass {mass:g} (give support= if it has a limited range)"
        breaks = peak_breaks(mass, sigma)
        far = np.clip(breaks[[0, 8, -9, -1]], *self.support)
        whole = np.concatenate([far[:2], edges, far[2:]])
        parts = bin_integrals(name, lambda x: pdf(x, mass), whole, breaks)
        if not parts[0] + parts[-1] < 1e-6 * parts.sum():
            raise InputError(f"{name} cannot be normalised: its area is zero or infinite.")
        return parts[2:-2] / parts.sum()


def check_peak_is_whole(template: Spectrum) -> None:
    """Refuse a histogram that cuts its peak off, since the rest would be missing from every yield."""
    densities = template.counts / np.diff(template.edges)
    for end in (0, -1):
        if (height := densities[end] / densities.max()) > CUT_HEIGHT:
            raise InputError(
                f"The template's histogram ends at {template.edges[end]:g}, where the peak still has "
                f"{height:.0%} of its height. Fill it over a wider range. If the signal really ends "
                "there, add an empty bin."
            )


@dataclass(frozen=True, eq=False)
class Template(Signal):
    """A histogram of the signal at one mass, which is moved to each test mass.

    Parameters
    ----------
    histogram : histogram
        The simulated signal. It may be weighted.
    mass : float
        The mass for which it was made.
    sigma : float or function, optional
        The width to stretch it to. Its own is half its central 68% range.

    Examples
    --------
    >>> simulated = np.random.default_rng(1).normal(125.0, 2.0, 100_000)
    >>> histogram = np.histogram(simulated, np.linspace(110, 140, 121))
    >>> round(Template(histogram, mass=125.0).sigma_at(200.0), 1)
    2.0
    >>> Template(histogram, mass=125.0, sigma=lambda mass: 0.02 * mass).sigma_at(200.0)
    4.0
    """

    histogram: Any
    _: KW_ONLY
    mass: float
    sigma: Fixed | None = None

    def __post_init__(self) -> None:
        shape = as_template(self.histogram)
        if not shape.counts.any():
            raise InputError("The template histogram is empty.")
        checked_number(
            "The template's mass", self.mass, above=shape.edges[0], below=shape.edges[-1]
        )
        if self.sigma is not None:
            check_fixed("sigma", self.sigma, above=0.0)
        check_peak_is_whole(shape)
        object.__setattr__(self, "histogram", shape)

    @cached_property
    def _cumulative(self) -> Any:
        """The histogram's CDF, as a function of the distance from its mass."""
        from scipy.interpolate import PchipInterpolator

        # A monotonic cubic: steps in the density would beat against the bins of the data.
        summed = np.append(0.0, np.cumsum(self.histogram.counts))
        return PchipInterpolator(self.histogram.edges - self.mass, summed / summed[-1])

    @cached_property
    def _histogram_sigma(self) -> float:
        """Half the histogram's central 68% range."""
        from scipy.optimize import brentq

        def quantile(share: float) -> float:
            # The spline's own solve() finds false roots where a tail is almost empty.
            ends = self._cumulative.x[[0, -1]]
            return brentq(lambda x: self._cumulative(x) - share, *ends, xtol=1e-15 * np.ptp(ends))

        low, high = quantile(ndtr(-1)), quantile(ndtr(1))
        return 0.5 * (high - low)

    def resolution(self, masses: Floats) -> Floats:
        sigma = self._histogram_sigma if self.sigma is None else self.sigma
        return at_masses("sigma", sigma, masses, above=0.0)

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        distances = (edges - masses[:, None]) * (self._histogram_sigma / self.resolution(masses))[
            :, None
        ]
        knots = self._cumulative.x
        return np.maximum(np.diff(self._cumulative(np.clip(distances, knots[0], knots[-1]))), 0.0)
