"""Background components that stand beside the modes."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, checked_number
from ...spectrum import Floats, Spectrum, as_template
from ..parameters import Floating, Nuisance, Parameter, check_fixed
from .base import ParametricShape, Pinned, Shape, Signal, Stretched, Values
from .quadrature import bin_integrals


@dataclass(frozen=True)
class Exponential(ParametricShape):
    """exp(slope * x), normalised over the window.

    Parameters
    ----------
    slope : float, function or Floating
        Negative for a falling spectrum.
    """

    slope: Parameter
    follows_window = True

    def _evaluate(self, edges: Floats, masses: Floats, values: Values) -> Floats:
        # Measured from the higher end, nothing overflows; expm1 keeps a small slope exact.
        rising = values["slope"] > 0
        rate = np.maximum(np.abs(values["slope"]), 1e-200)
        distance = np.where(rising, edges[:, -1:] - edges[:, 1:], edges[:, :-1] - edges[:, :1])
        parts = np.exp(-rate * distance) * -np.expm1(-rate * np.diff(edges))
        return parts / parts.sum(axis=1, keepdims=True)


@dataclass(frozen=True, init=False, eq=False)
class Density(ParametricShape):
    """Any density, normalised over the window.

    Parameters
    ----------
    function : callable
        function(x, **parameters), of an array of masses.
    parameters : float, function or Floating
        Its further arguments.
    """

    function: Callable[..., Floats]
    arguments: dict[str, Parameter]
    follows_window = True

    def __init__(self, function: Callable[..., Floats], /, **parameters: Parameter) -> None:
        if not callable(function):
            raise InputError(f"Density needs a function of an array of masses, not {function!r}.")
        vars(self).update(function=function, arguments=parameters)
        self.__post_init__()

    def parameters(self) -> dict[str, Parameter]:
        return self.arguments

    def _evaluate(self, edges: Floats, masses: Floats, values: Values) -> Floats:
        def row(k: int) -> Floats:
            """The share in each bin of window k."""
            given = {name: float(column[k, 0]) for name, column in values.items()}
            parts = bin_integrals("The density", lambda x: self.function(x, **given), edges[k])
            return parts / (parts.sum() or 1.0)

        return np.array([row(k) for k in range(len(edges))])


@dataclass(frozen=True, eq=False)
class HistogramShape(Shape):
    """A histogram that stays where it is, normalised over all its bins."""

    histogram: Spectrum

    @classmethod
    def of(cls, source: Any) -> "HistogramShape":
        """The shape of any histogram that is not empty."""
        histogram = as_template(source)
        if not histogram.counts.any():
            raise InputError("The histogram that gives a shape is empty.")
        return cls(histogram)

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        known_edges = self.histogram.edges
        counts = self.histogram.counts
        indices = np.interp(edges, known_edges, np.arange(len(known_edges)))
        nearest = np.rint(indices).astype(int)
        if (off := np.abs(indices - nearest) > 1e-6).any():
            raise InputError(
                f"The histogram that gives a shape has no edge at {edges[off][0]:g}. It needs "
                "every edge of the data within its range: interpolation would add structure."
            )
        # Summed bin by bin: differences of a running sum would lose the tail of a steep spectrum.
        padded = np.append(counts, 0.0) / counts.sum()
        sums = np.array([np.add.reduceat(padded, row)[:-1] for row in nearest])
        return np.where(np.diff(nearest) > 0, sums, 0.0)

    def quarters(self, edges: Floats, masses: Floats) -> Floats:
        return np.repeat(self.fractions(edges, masses) / 4, 4, axis=1)


class FoundPeak(NamedTuple):
    """A strong peak that adapt has found. It has the signal's shape, but for its width."""

    mass: float
    stretch: float  # its width over the signal's

    def fractions(self, signal: Signal, edges: Floats) -> Floats:
        """Its share in each bin between these edges, given the shape of the signal."""
        return Stretched(signal, self.stretch).fractions(edges[None], np.array([self.mass]))[0]


@dataclass(frozen=True, eq=False)
class Component:
    """A background shape that is in every submodel.

    Parameters
    ----------
    shape : shape, histogram or zfit PDF
        Or a function of the test mass that returns one.
    events : float, function or Floating, optional
        Its yield, which is free by default.
    mass : float, optional
        Where a peak, such as a `Gaussian`, stays.
    name : str
        Its name in `FitResult.parameters`.

    Examples
    --------
    >>> import zfit_legendre_bump as lb
    >>> known = Component(lb.Gaussian(0.03), mass=3.097, name="J/psi")
    >>> measured = Component(lb.Gaussian(0.035), mass=3.686, events=lb.Floating(900, error=50))
    >>> background = lb.LegendreBackground(components=[known, measured])
    """

    shape: Any
    _: KW_ONLY
    events: Parameter | None = None
    mass: float | None = None
    name: str = ""
    _shared: bool = field(default=False, repr=False)  # its yield is the zfit parameter of this name

    _found: bool = field(default=False, repr=False)  # by adapt, and not declared by the user

    def __post_init__(self) -> None:
        if self.events is not None and not isinstance(self.events, Floating):
            check_fixed("events", self.events)
        if self.mass is not None:
            checked_number("The component's mass", self.mass)
        elif (
            isinstance(self.shape, Signal)
            and not hasattr(self.shape, "function")
            and not isinstance(self.shape, Pinned)
        ):
            raise InputError(
                f"A {type(self.shape).__name__} in the background needs its position: "
                "lb.Component(shape, mass=...)."
            )

    @property
    def has_column(self) -> bool:
        """True if its yield is fitted, freely or under a constraint, and is not fixed."""
        return self.events is None or isinstance(self.events, Floating)

    @property
    def is_free(self) -> bool:
        """True if its yield is fitted without a Gaussian constraint."""
        return self.has_column and getattr(self.events, "error", None) is None

    def floating_yield(self, name: str, mass: float) -> Nuisance:
        """Its yield as a parameter of the fit at this mass: as it was given, or else free."""
        if isinstance(self.events, Floating):
            return self.events.at(name, mass)
        return Nuisance(name, 0.0, math.inf, -math.inf, math.inf)
