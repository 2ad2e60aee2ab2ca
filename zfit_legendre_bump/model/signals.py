"""The built-in signal shapes. Each is normalised over all masses, not over the window."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr, voigt_profile

from ..errors import InputError
from ..spectrum import Floats
from .parameters import Parameter
from .quadrature import bin_integrals, peak_breaks
from .shapes import ParametricShape, Signal, Values


@dataclass(frozen=True)
class ParametricSignal(ParametricShape, Signal):
    """A peak with named parameters, which lies at the test mass plus shift."""

    _: KW_ONLY
    shift: Parameter = 0.0
    ABOVE: ClassVar[dict[str, float]] = {"sigma": 0.0}

    def resolution(self, masses: Floats) -> Floats:
        return self.value("sigma", masses)

    def _evaluate(self, edges: Floats, masses: Floats, values: Values) -> Floats:
        distances = edges - (masses[:, None] + values["shift"])
        return np.maximum(self._fractions(distances, values), 0.0)

    @abstractmethod
    def _fractions(self, distances: Floats, values: Values) -> Floats:
        """The same for edges measured from the peak, and one row of each parameter per mass."""


@dataclass(frozen=True)
class Gaussian(ParametricSignal):
    """A Gaussian peak.

    Parameters
    ----------
    sigma : float, function or Floating
        The width of the Gaussian. A function takes the test mass.
    shift : float, function or Floating
        How far the peak lies above the test mass.

    Examples
    --------
    >>> one_per_cent = Gaussian(sigma=lambda mass: 0.01 * mass)
    >>> one_per_cent.sigma(200)
    2.0
    """

    sigma: Parameter

    def _fractions(self, distances: Floats, values: Values) -> Floats:
        cumulative = ndtr(distances / values["sigma"])
        return cumulative[:, 1:] - cumulative[:, :-1]


# scipy.stats.crystalball has one tail, loses digits far out in it, and takes a second to import.
def _tail_area(t: Floats, alpha: Floats, n: Floats) -> Floats:
    """The area beyond t >= 0 of exp(-t²/2), continued as a power law from alpha on."""
    whole_tail = n / (alpha * (n - 1)) * np.exp(-0.5 * alpha**2)
    tail = whole_tail * np.exp((1 - n) * np.log1p(alpha / n * np.maximum(t - alpha, 0)))
    return tail + math.sqrt(2 * math.pi) * (ndtr(-np.minimum(t, alpha)) - ndtr(-alpha))


def _crystal_ball(t: Floats, low: tuple[Floats, Floats], high: tuple[Floats, Floats]) -> Floats:
    peak = np.zeros((len(t), 1))
    below = np.diff(_tail_area(np.maximum(-t, 0), *low))
    above = -np.diff(_tail_area(np.maximum(t, 0), *high))
    return (below + above) / (_tail_area(peak, *low) + _tail_area(peak, *high))


@dataclass(frozen=True)
class CrystalBall(ParametricSignal):
    """A Gaussian core with one power-law tail.

    Parameters
    ----------
    sigma : float, function or Floating
        The width of the Gaussian. A function takes the test mass.
    alpha : float, function or Floating
        Where the tail starts, in σ: below the peak if positive, and above it if negative.
    n : float, function or Floating
        The power of the tail, above 1.
    shift : float, function or Floating
        How far the peak lies above the test mass.
    """

    sigma: Parameter
    alpha: Parameter
    n: Parameter
    ABOVE: ClassVar[dict[str, float]] = {"sigma": 0.0, "n": 1.0}

    def _fractions(self, distances: Floats, values: Values) -> Floats:
        alpha, n = values["alpha"], values["n"]
        if not alpha.all():
            raise InputError("alpha=0 gives the Crystal Ball a tail of infinite area.")
        never = 40.0  # exp(-never² / 2) underflows to 0
        low, high = np.where(alpha > 0, alpha, never), np.where(alpha < 0, -alpha, never)
        return _crystal_ball(distances / values["sigma"], (low, n), (high, n))


@dataclass(frozen=True)
class DoubleCrystalBall(ParametricSignal):
    """A Gaussian core with a power-law tail on each side.

    Parameters
    ----------
    sigma : float, function or Floating
        The width of the Gaussian. A function takes the test mass.
    alpha_low, alpha_high : float, function or Floating
        Where each tail starts, in σ from the peak.
    n_low, n_high : float, function or Floating
        The power of each tail, above 1.
    shift : float, function or Floating
        How far the peak lies above the test mass.
    """

    sigma: Parameter
    alpha_low: Parameter
    n_low: Parameter
    alpha_high: Parameter
    n_high: Parameter
    ABOVE: ClassVar = {
        "sigma": 0.0,
        "alpha_low": 0.0,
        "alpha_high": 0.0,
        "n_low": 1.0,
        "n_high": 1.0,
    }

    def _fractions(self, distances: Floats, values: Values) -> Floats:
        low, high = (values["alpha_low"], values["n_low"]), (values["alpha_high"], values["n_high"])
        return _crystal_ball(distances / values["sigma"], low, high)


@dataclass(frozen=True)
class Voigt(ParametricSignal):
    """A Breit-Wigner convolved with a Gaussian.

    The window is sized by the σ of the Gaussian that has the same full width at half maximum.

    Parameters
    ----------
    sigma : float, function or Floating
        The width of the Gaussian. A function takes the test mass.
    gamma : float, function or Floating
        The half width of the Breit-Wigner, Γ/2.
    shift : float, function or Floating
        How far the peak lies above the test mass.
    """

    sigma: Parameter
    gamma: Parameter
    ABOVE: ClassVar[dict[str, float]] = {"sigma": 0.0, "gamma": 0.0}

    def resolution(self, masses: Floats) -> Floats:
        # The approximation of Olivero and Longbothum, good to 0.02%.
        lorentz = self.value("gamma", masses) / math.sqrt(2 * math.log(2))
        return 0.5346 * lorentz + np.sqrt(0.2166 * lorentz**2 + self.value("sigma", masses) ** 2)

    def _fractions(self, distances: Floats, values: Values) -> Floats:
        def row(edges: Floats, sigma: float, gamma: float) -> Floats:
            breaks = peak_breaks(0.0, sigma + gamma)
            return bin_integrals("Voigt", lambda x: voigt_profile(x, sigma, gamma), edges, breaks)

        return np.array(list(map(row, distances, values["sigma"][:, 0], values["gamma"][:, 0])))


# By their names on the command line, where the fields after sigma follow a colon.
SHAPES: dict[str, Any] = {
    "gaussian": Gaussian,
    "crystal-ball": CrystalBall,
    "double-crystal-ball": DoubleCrystalBall,
    "voigt": Voigt,
}
