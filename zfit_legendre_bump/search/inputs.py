"""Turns what users pass as data and shapes into the package's own types.

The plug-in is imported only when something from zfit is passed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.histogram_checks import checked_histogram
from ..model.arrays.channel import Constraints
from ..model.shapes.base import BoundShape, Shape, Signal
from ..model.shapes.components import Component, HistogramShape
from ..spectrum import Floats, Spectrum
from ..zfit_objects import is_from_zfit, plugin


@dataclass(eq=False)
class ShapeOfMass(Signal):
    """A function that returns the shape for each test mass."""

    function: Callable[[float], Any]
    convert: Callable[[Any, float], Any] = field(repr=False)
    some_mass: float = field(repr=False)
    follows_window = True

    def __post_init__(self) -> None:
        self._at = lru_cache(maxsize=256)(self._make)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.function, self.convert, self.some_mass)

    def _make(self, mass: float) -> Any:
        try:
            made = self.function(mass)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The function that gives a shape failed at mass {mass:g}: {error!r}. It takes the "
                "test mass and returns a zfit PDF. For a density use lb.CustomSignal or lb.Density."
            ) from error
        return self.convert(made, mass)

    @property
    def floats(self) -> bool:
        try:
            return bool(self._at(self.some_mass).floats)
        except InputError:
            return True  # unknown, and the way for floating shapes is right for fixed ones too

    def resolution(self, masses: Floats) -> Floats:
        return np.array([self._at(m).resolution(np.array([m]))[0] for m in masses.tolist()])

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        shapes = [self._at(mass) for mass in masses.tolist()]
        if any(shape.floats for shape in shapes):
            raise InputError("The shape has floating parameters at some masses and none at others.")
        return np.vstack([s.fractions(edges[[k]], masses[[k]]) for k, s in enumerate(shapes)])

    def bind(self, edges: Floats, mass: float) -> BoundShape:
        return self._at(mass).bind(edges, mass)


def is_histogram(source: Any) -> bool:
    """True for a Spectrum, a pair (counts, edges) or a UHI histogram."""
    plain = isinstance(source, Spectrum | tuple | list)
    return plain or (hasattr(source, "axes") and not hasattr(source, "pdf"))


def _is_function(source: Any) -> bool:
    """True for a function of the test mass. One of our classes, given without arguments, is refused."""
    # Called as a function, one of our classes would take the test mass for its width.
    if isinstance(source, type) and source.__module__.startswith("zfit_legendre_bump."):
        name = f"lb.{source.__name__}"
        raise InputError(f"{name} is a class. Give it its parameters: {name}(...).")
    return callable(source) and not (is_from_zfit(source) or is_histogram(source))


def _one_signal(source: Any, mass: float | None = None) -> Signal:
    """A signal shape as it is, or a zfit PDF as one. mass is that for which the PDF was made."""
    if is_from_zfit(source):
        return plugin().as_signal(source, mass)
    if not isinstance(source, Signal):
        raise InputError(
            "The signal must be a shape such as lb.Gaussian(sigma=...), a zfit PDF, or a function "
            f"of the test mass that returns one; not {source!r}."
        )
    return source


def as_shape(source: Any, _: float | None = None) -> Shape:
    """A background shape, from one of ours, a zfit PDF or a histogram."""
    if is_from_zfit(source) and hasattr(source, "pdf"):
        return plugin().as_shape(source)
    return source if isinstance(source, Shape) else HistogramShape.of(source)


def as_signal(source: Any, some_mass: float) -> Signal:
    """A signal shape, from one of ours, a zfit PDF, or a function of the test mass that returns one."""
    return (
        ShapeOfMass(source, _one_signal, some_mass) if _is_function(source) else _one_signal(source)
    )


def as_component(component: Component, some_mass: float, constraints: Sequence[Any]) -> Component:
    """The component with its shape converted. An extended zfit PDF brings its yield."""
    source = component.shape
    if _is_function(source):
        return replace(component, shape=ShapeOfMass(source, as_shape, some_mass))
    if is_from_zfit(source) and getattr(source, "is_extended", False) and component.events is None:
        component = plugin().with_own_yield(component, constraints)
    return replace(component, shape=as_shape(source))


def fixed_shape(source: Any, some_mass: float) -> Shape | None:
    """The shape under the modes, if there is one."""
    shape = (
        source if source is None else as_component(Component(source, events=1), some_mass, []).shape
    )
    if shape is not None and shape.floats:
        raise InputError(
            "The shape under the modes must be fixed. Add one that floats as a component."
        )
    return shape


def as_constraints(
    constraints: Sequence[Any], components: Sequence[Component]
) -> Constraints | None:
    """zfit's constraints in the form that a fit applies, or None if there are none."""
    if not constraints:
        return None
    if not all(map(is_from_zfit, constraints)):
        raise InputError("constraints takes zfit constraints. For other shapes use lb.Floating.")
    return plugin().HuntConstraints(constraints, {c.name for c in components if c._shared})


def as_spectrum(source: Any, signal: Callable[[float], Signal]) -> Spectrum:
    """Unbinned data are binned from the resolution of the signal, made for some mass."""
    return (
        plugin().as_spectrum(source, signal) if is_from_zfit(source) else checked_histogram(source)
    )
