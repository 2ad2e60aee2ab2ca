"""The peak's position as the parameter of interest."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from ..errors import InputError
from ..inference.columns import ONE_SIGMA, interval_level
from ..inference.profiles.dips import lowest_dips
from ..spectrum import Floats
from .text import as_text, to_precision

GRID = 41  # positions, over the whole range and again near the best
RELEVANT = 25.0  # in Λ: a dip further above the best lies outside even a 5σ interval


@dataclass(frozen=True, eq=False, repr=False)
class MassMeasurement:
    """The position of a peak, with the yield, the background and the submodel profiled."""

    mass: float
    signal_yield: float
    flags: tuple[str, ...]  # of the fit at that mass
    _envelope: Callable[[float], float] = field(repr=False)
    _points: Floats = field(repr=False)  # a grid over the range searched, and every dip

    @classmethod
    def of(
        cls,
        lowest: Callable[[float], tuple[float, float]],
        low: float,
        high: float,
        flags_at: Callable[[float], tuple[str, ...]],
    ) -> "MassMeasurement":
        """lowest gives the envelope's least value, and the yield there, at a position."""
        envelope = cache(lambda at: lowest(at)[0])
        grid = np.linspace(low, high, GRID)
        best = lowest_dips(envelope, grid, 0.0)[0]
        # Each submodel has its own dip near the best, on the scale of the error and not of the grid.
        reach = grid[1] - grid[0]
        while envelope(min(best + reach / 2, high)) > envelope(best) + RELEVANT:
            reach /= 2
        fine = np.union1d(grid, np.clip(best + reach * np.linspace(-1, 1, GRID), low, high))
        fine = fine[np.diff(fine, prepend=-math.inf) > 1e-6 * reach]
        dips = lowest_dips(envelope, fine, RELEVANT)
        if not low + 1e-3 * (high - low) < dips[0] < high - 1e-3 * (high - low):
            raise InputError(
                f"The peak is not confined to the range searched, {low:g} to {high:g}."
            )
        return cls(dips[0], lowest(dips[0])[1], flags_at(dips[0]), envelope, np.union1d(fine, dips))

    def profile(self, masses: ArrayLike) -> Floats:
        """The profile likelihood ΔΛ at each position.

        Parameters
        ----------
        masses : array_like
            Positions of the peak.

        Returns
        -------
        ndarray
            ΔΛ, in the shape of masses.
        """
        return np.vectorize(self._envelope)(np.asarray(masses, float)) - self._envelope(self.mass)

    def interval(self, *, cl: float = ONE_SIGMA) -> tuple[float, float]:
        """The outermost ends of the confidence set.

        Parameters
        ----------
        cl : float
            The confidence level, as a probability.

        Returns
        -------
        (float, float)
            The low and the high end.
        """
        level = interval_level(cl)
        points = self._points
        first, last = np.flatnonzero(self.profile(points) < level)[[0, -1]]
        if first == 0 or last == len(points) - 1:
            raise InputError(
                f"At cl={cl:.3g} the position is not confined to the range searched, {points[0]:g} "
                f"to {points[-1]:g}: the peak is too weak to measure, or lies elsewhere."
            )
        low, high = (
            brentq(lambda at: self.profile(at) - level, points[k], points[k + 1], xtol=1e-30)
            for k in (first - 1, last)
        )
        return low, high

    def __repr__(self) -> str:
        try:
            low, high = self.interval()
            parts = (self.mass, ""), (high - self.mass, "+"), (low - self.mass, "+")
            text = " ".join(to_precision(part, high - low, sign) for part, sign in parts)
        except InputError:
            text = f"{self.mass:g}, not confined"
        lines = [("mass", text), ("signal yield", f"{self.signal_yield:.5g}")]
        return as_text("Mass measurement", [*lines, ("flags", " ".join(self.flags) or "none")])
