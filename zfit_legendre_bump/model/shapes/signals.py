"""The built-in signal shapes. Each is normalised over all masses, not over the window."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import exprel, ndtr, voigt_profile

from ...errors import InputError
from ...spectrum import Floats
from ..parameters import Parameter
from .base import ParametricShape, Signal, Values
from .quadrature import bin_integrals, peak_breaks

_GAUSS = {count: np.polynomial.legendre.leggauss(count) for count in (3, 5)}
Tails = tuple[tuple[Floats, Floats], tuple[Floats, Floats]]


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
        """The share of the peak in each bin, for edges measured from it and a row of values per mass."""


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


def _area_within(t: Floats, alpha: Floats, n: Floats) -> Floats:
    """Minus the area of the same from 0 to t, which is finite for any n."""
    logarithm = np.log1p(alpha / n * np.maximum(t - alpha, 0))
    tail = n / alpha * np.exp(-0.5 * alpha**2) * logarithm * exprel((1 - n) * logarithm)
    return -tail - math.sqrt(2 * math.pi) * (ndtr(np.minimum(t, alpha)) - 0.5)


@dataclass(frozen=True)
class PowerTails(ParametricSignal):
    """A Gaussian core with power-law tails, normalised over its support."""

    _: KW_ONLY
    support: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name, n in self.parameters().items():
            if (
                name.startswith("n")
                and isinstance(n, int | float)
                and 0 < n <= 1
                and not self.support
            ):
                raise InputError(
                    f"{name}={n:g} must be above 1, or the tail has an infinite area. Or give the range "
                    "of masses over which to normalise it: support=(low, high), or --support LO HI."
                )
        super().__post_init__()
        if self.support is not None and not (
            np.shape(self.support) == (2,)
            and -math.inf < self.support[0] < self.support[1] < math.inf
        ):
            raise InputError(f"support must be a finite range (low, high), not {self.support!r}.")

    @abstractmethod
    def _tails(self, values: Values) -> Tails:
        """alpha and n, below the peak and above it."""

    def _bound(self, name: str) -> float:
        return 0.0 if self.support and name.startswith("n") else super()._bound(name)

    def _evaluate(self, edges: Floats, masses: Floats, values: Values) -> Floats:
        if self.support is None:
            return super()._evaluate(edges, masses, values)
        ends = np.tile(self.support, (len(edges), 1))
        parts = super()._evaluate(
            np.hstack([ends[:, :1], np.clip(edges, *self.support), ends[:, 1:]]), masses, values
        )
        return parts[:, 1:-1] / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)

    def _fractions(self, distances: Floats, values: Values) -> Floats:
        t = distances / values["sigma"]
        low, high = self._tails(values)
        area = _area_within if self.support else _tail_area
        peak = np.zeros((len(t), 1))
        parts = np.diff(area(np.maximum(-t, 0), *low)) - np.diff(area(np.maximum(t, 0), *high))
        return parts if self.support else parts / (area(peak, *low) + area(peak, *high))


@dataclass(frozen=True)
class CrystalBall(PowerTails):
    """A Gaussian core with one power-law tail.

    Parameters
    ----------
    sigma : float, function or Floating
        The width of the Gaussian. A function takes the test mass.
    alpha : float, function or Floating
        Where the tail starts, in σ: below the peak if positive, and above it if negative.
    n : float, function or Floating
        The power of the tail: above 1, unless there is a support.
    shift : float, function or Floating
        How far the peak lies above the test mass.
    support : (low, high), optional
        The range of masses over which the shape is normalised. It is zero outside.
    """

    sigma: Parameter
    alpha: Parameter
    n: Parameter
    ABOVE: ClassVar[dict[str, float]] = {"sigma": 0.0, "n": 1.0}

    def _tails(self, values: Values) -> Tails:
        alpha = values["alpha"]
        n = values["n"]
        if not alpha.all():
            raise InputError("alpha=0 gives the Crystal Ball a tail of infinite area.")
        never = 40.0  # exp(-never² / 2) underflows to 0
        low, high = np.where(alpha > 0, alpha, never), np.where(alpha < 0, -alpha, never)
        return (low, n), (high, n)


@dataclass(frozen=True)
class DoubleCrystalBall(PowerTails):
    """A Gaussian core with a power-law tail on each side.

    Parameters
    ----------
    sigma : float, function or Floating
        The width of the Gaussian. A function takes the test mass.
    alpha_low, alpha_high : float, function or Floating
        Where each tail starts, in σ from the peak.
    n_low, n_high : float, function or Floating
        The power of each tail: above 1, unless there is a support.
    shift : float, function or Floating
        How far the peak lies above the test mass.
    support : (low, high), optional
        The range of masses over which the shape is normalised. It is zero outside.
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

    def _tails(self, values: Values) -> Tails:
        return (values["alpha_low"], values["n_low"]), (values["alpha_high"], values["n_high"])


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

        widths = np.diff(distances)
        # In bins that are narrow beside the peak, a fixed rule is good to 1e-9 of its height.
        if (ratio := (widths / np.maximum(values["sigma"], 0.5 * values["gamma"])).max()) < 1:
            nodes, weights = _GAUSS[3 if ratio < 0.3 else 5]
            points = distances[:, :-1, None] + widths[..., None] * (nodes + 1) / 2
            return (
                voigt_profile(points, values["sigma"][..., None], values["gamma"][..., None])
                @ weights
                * widths
                / 2
            )
        return np.array(list(map(row, distances, values["sigma"][:, 0], values["gamma"][:, 0])))


# By their names on the command line, where the fields after sigma follow a colon.
SHAPES: dict[str, Any] = {
    "gaussian": Gaussian,
    "crystal-ball": CrystalBall,
    "double-crystal-ball": DoubleCrystalBall,
    "voigt": Voigt,
}
