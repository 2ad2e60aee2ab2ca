"""The background that adapt gives one window, as plain arrays."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..spectrum import Floats


class Reading(NamedTuple):
    """Some linear functions of a spectrum, read from the events below some of its edges."""

    edges: NDArray[np.int64]  # their indices
    factors: Floats  # (function, edge)
    origin: Floats  # of each function

    @classmethod
    def of(cls, borders: NDArray[np.int64], weights: Floats, zero_at: Floats) -> "Reading":
        """The functions weights @ (counts − zero_at), of the counts in the cells between the borders.

        weights are (function, cell).
        """
        factors = -np.diff(weights, prepend=0.0, append=0.0)
        used = factors.any(axis=0)
        return cls(borders[used], factors[:, used], weights @ zero_at)

    def __call__(self, sums: Floats, toys: np.ndarray | slice = slice(None)) -> Floats:
        """The values, (function, toy), given the effective events below each edge, (edge, toy)."""
        rows = sums[self.edges] if isinstance(toys, slice) else sums[np.ix_(self.edges, toys)]
        return self.factors @ rows - self.origin[:, None]


class Level(ABC):
    """The sidebands' estimate of the background under the signal. Arrays are by bin of the window.

    The core is the bins under the signal, which do not enter the estimate.
    """

    background: Floats  # in effective events
    core: Floats  # 1 in the core, and falling to 0 outside it
    floor: float  # the part of the core's background that is only a least value, and does not vary

    @abstractmethod
    def error(self, weights: Floats) -> float:
        """The standard error of weights @ background, to first order."""

    @abstractmethod
    def shift(self, weights: Floats) -> Reading:
        """How far weights @ background would move, if another spectrum took the place of the data."""

    @abstractmethod
    def raised(self, events: Floats) -> tuple[Floats, Floats]:
        """The core's background and the sidebands' deviance, with each of these counts in the core."""


class Sidebands(ABC):
    """The rest of the spectrum, which constrains a window's modes."""

    @abstractmethod
    def level(self) -> Level:
        """Their estimate of the background under the signal."""

    @property
    def response(self) -> Reading | None:
        """How another spectrum moves the modes' measured pulls; None if nothing was measured."""
        return None


class OptionalTerm(NamedTuple):
    """Some columns that the envelope may add together."""

    name: str
    columns: int
    penalty: float  # what they add to the deviance, at the penalty of AIC


class AdaptedWindow(NamedTuple):
    """A window that stays where adapt has put it. Its background is base + coefficients @ columns."""

    mass: float  # that it was made for
    bins: slice
    base: Floats  # in events
    columns: Floats  # (term, bin): the modes, and then the optional terms
    centres: Floats  # of the constraint on each coefficient
    widths: Floats  # infinite where there is none
    optional: tuple[OptionalTerm, ...]
    gof_cells: int  # for the goodness of fit
    at_end: bool  # the test mass is near an end of the data
    under_signal: float = math.nan  # the effective background events in 3.5σ, by the sidebands
    sidebands: Sidebands | None = None
    measured: bool = False  # the constraints stand for data, which a toy measures anew

    @property
    def mode_count(self) -> int:
        """How many of its columns are modes, and no optional terms."""
        return len(self.columns) - sum(term.columns for term in self.optional)

    def without_optional_terms(self) -> "AdaptedWindow":
        modes = slice(self.mode_count)
        return self._replace(
            columns=self.columns[modes],
            centres=self.centres[modes],
            widths=self.widths[modes],
            optional=(),
        )

    @property
    def constrained(self) -> int:
        """How many of its coefficients have a constraint."""
        return int(np.isfinite(self.widths).sum())
