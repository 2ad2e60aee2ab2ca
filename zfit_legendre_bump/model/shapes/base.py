"""What the fit needs from any shape, be it the signal or a background component."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...errors import InputError
from ...spectrum import Floats
from ..arrays.matrices import quartered
from ..parameters import Floating, Nuisance, Parameter, at_masses, check_parameter

Values = dict[str, Floats]


class BoundShape(NamedTuple):
    """A shape in one window: its share of each bin as a function of its floating parameters."""

    nuisances: tuple[Nuisance, ...]
    fractions: Callable[[Floats], Floats]
    in_one_call: Callable[[Floats], Floats] | None = None  # at_each, where that is quicker

    def at_each(self, values: Floats) -> Floats:
        """The shares for each row of values, (row, bin)."""
        if self.in_one_call:
            return self.in_one_call(values)
        return np.array([self.fractions(row) for row in values])


class Shape(ABC):
    """A distribution of mass that can be integrated over bins."""

    follows_window: ClassVar[bool] = False  # is it another, or normalised anew, in each window?

    @abstractmethod
    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        """The share of the shape in each bin, for one row of edges per mass."""

    @property
    def floats(self) -> bool:
        """True if it has a parameter that the fit profiles."""
        return False

    def quarters(self, edges: Floats, masses: Floats) -> Floats:
        """The share of the shape in each quarter of each bin."""
        return self.fractions(quartered(edges), masses)

    def bind(self, edges: Floats, mass: float) -> BoundShape:
        """The shape in one window at one mass, as a function of its floating parameters."""
        fixed = self.fractions(edges[None], np.array([mass]))[0]
        return BoundShape((), lambda _: fixed)


class Signal(Shape):
    """A peak that can be put at any test mass."""

    @abstractmethod
    def resolution(self, masses: Floats) -> Floats:
        """The σ that sets the size of the window at each mass."""

    def sigma_at(self, mass: float) -> float:
        """The resolution at one mass; NaN where it is unusable, and the fit there then says why."""
        try:
            return float(self.resolution(np.array([mass]))[0])
        except InputError:
            return math.nan


@dataclass(frozen=True)
class ParametricShape(Shape):
    """A shape whose fields are its parameters."""

    ABOVE: ClassVar[dict[str, float]] = {}  # the bound that a parameter must exceed; inherited

    def __post_init__(self) -> None:
        for name, parameter in self.parameters().items():
            check_parameter(name, parameter, self._bound(name))

    def __init_subclass__(cls) -> None:
        cls.ABOVE = {
            k: v for kind in cls.__mro__[::-1] for k, v in getattr(kind, "ABOVE", {}).items()
        }

    def _bound(self, name: str) -> float:
        """The value that this parameter must exceed."""
        return self.ABOVE.get(name, -math.inf)

    def parameters(self) -> dict[str, Parameter]:
        """Each parameter by its name, as it was given: a number, a function or a Floating."""
        return self._fields

    @cached_property
    def _fields(self) -> dict[str, Parameter]:
        return {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if field.name != "support"
        }

    @property
    def floats(self) -> bool:
        return any(isinstance(parameter, Floating) for parameter in self.parameters().values())

    def value(self, name: str, masses: Floats) -> Floats:
        """The nominal value of one parameter at each mass."""
        return at_masses(name, self.parameters()[name], masses, self._bound(name))

    def _values(self, masses: Floats) -> Values:
        """The nominal values of every parameter, each as a column with a row for each mass."""
        return {name: self.value(name, masses)[:, None] for name in self.parameters()}

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        return self._evaluate(edges, masses, self._values(masses))

    def bind(self, edges: Floats, mass: float) -> BoundShape:
        nuisances = tuple(
            parameter.at(name, mass, self._bound(name))
            for name, parameter in self.parameters().items()
            if isinstance(parameter, Floating)
        )
        if not nuisances:
            return super().bind(edges, mass)
        masses = np.array([mass])
        nominal = self._values(masses)

        def at_each(values: Floats) -> Floats:
            """The shares for each row of values of the floating parameters, (row, bin)."""
            count = len(values)
            held = {name: column.repeat(count, axis=0) for name, column in nominal.items()}
            moved = {n.name: values[:, [k]] for k, n in enumerate(nuisances)}
            return self._evaluate(edges[None].repeat(count, 0), masses.repeat(count), held | moved)

        return BoundShape(nuisances, lambda values: at_each(values[None])[0], at_each)

    @abstractmethod
    def _evaluate(self, edges: Floats, masses: Floats, values: Values) -> Floats:
        """The fractions, given a column of values for each parameter."""


@dataclass(frozen=True)
class Pinned(Signal):
    """Any shape, at its nominal parameters."""

    shape: Any

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        return np.array([self._bound(*row) for row in zip(edges, masses.tolist(), strict=True)])

    def _bound(self, edges: Floats, mass: float) -> Floats:
        """The share in each bin of one window, at the nominal parameters."""
        bound = self.shape.bind(edges, mass)
        return bound.fractions(np.array([nuisance.value for nuisance in bound.nuisances]))

    def resolution(self, masses: Floats) -> Floats:
        return self.shape.resolution(masses)


@dataclass(frozen=True)
class Stretched(Signal):
    """A peak that is wider by a factor."""

    shape: Signal
    factor: float

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        if self.factor != 1:  # a histogram's edges must not be rounded
            edges = masses[:, None] + (edges - masses[:, None]) / self.factor
        return self.shape.fractions(edges, masses)

    def resolution(self, masses: Floats) -> Floats:
        return self.factor * self.shape.resolution(masses)
