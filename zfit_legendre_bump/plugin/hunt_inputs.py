"""zfit's PDFs, data and constraints as the inputs of a BumpHunt."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import zfit

from .. import spectrum
from ..errors import InputError
from ..io.events import Chunk, Events, binned
from ..model.arrays.channel import Surcharge
from ..model.parameters import Floating, Nuisance
from ..model.shapes.base import BoundShape, Shape, Signal
from ..model.shapes.components import Component, HistogramShape
from ..model.shapes.quadrature import bin_integrals, evaluated, peak_breaks
from ..spectrum import Floats, Spectrum
from .evaluation import ZfitConstraints, as_nuisance, eagerly, independent, number, of_parameters
from .spaces import edges_of, limits_of

FULL_WIDTH = 2 * math.sqrt(2 * math.log(2))  # of a Gaussian at half maximum, in σ


class ZfitShape(Shape):
    """An unbinned zfit PDF, normalised over its norm range. Its floating parameters float."""

    def __init__(self, pdf: Any) -> None:
        self.pdf = pdf
        self.support = limits_of(pdf.norm)
        self._floating = [parameter for parameter in independent(pdf) if parameter.floating]
        self._nuisances = tuple(map(as_nuisance, self._floating))
        self._nominal = np.array([nuisance.value for nuisance in self._nuisances])
        self._density = of_parameters(lambda x: pdf.pdf(x[:, None], norm=False), self._floating)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.pdf, *([self._made_for] if isinstance(self, ZfitSignal) else []))

    def __repr__(self) -> str:
        return f"<zfit {type(self.pdf).__name__}>"

    @property
    def floats(self) -> bool:
        return bool(self._floating)

    def _breaks(self) -> Floats:
        return np.linspace(*self.support, 33)

    def _shift(self, mass: float) -> float:
        return 0.0

    def _fractions(self, edges: Floats, mass: float, values: Floats) -> Floats:
        inside = np.clip(edges - self._shift(mass), *self.support)
        whole = np.concatenate([self.support[:1], inside, self.support[1:]])
        parts = bin_integrals(repr(self), lambda x: self._density(values, x), whole, self._breaks())
        return parts[1:-1] / (parts.sum() or 1.0)

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        return np.array(
            [self._fractions(e, m, self._nominal) for e, m in zip(edges, masses, strict=True)]
        )

    def bind(self, edges: Floats, mass: float) -> BoundShape:
        if not self.floats:
            return super().bind(edges, mass)
        return BoundShape(self._nuisances, lambda values: self._fractions(edges, mass, values))


class ZfitSignal(ZfitShape, Signal):
    """A zfit PDF made for one test mass, or else one whose peak is moved to each."""

    def __init__(self, pdf: Any, made_for: float | None) -> None:
        super().__init__(pdf)
        self._made_for = made_for

    def _named(self, names: Sequence[str], measured: float, within: float) -> float:
        """A parameter of one of these names, if it agrees with the measured shape."""
        values = (number(self.pdf.params[name]) for name in names if name in self.pdf.params)
        return next((value for value in values if abs(value - measured) < within), measured)

    @cached_property
    def _peak(self) -> tuple[float, float]:
        """Its position, and the σ of a Gaussian with the same full width at half maximum."""
        low, high = self.support
        steps = (high - low) * np.geomspace(1e-8, 1, 1000)
        grid = np.linspace(low, high, 20001 if self._made_for is None else 201)
        top = self._made_for
        for _ in range(3 if top is None else 1):
            if top is not None:
                grid = np.unique(
                    np.clip(np.concatenate([grid, top - steps, top + steps]), low, high)
                )
            heights = evaluated(repr(self), lambda x: self._density(self._nominal, x), grid)
            top = float(grid[heights >= (1 - 1e-6) * heights.max()][[0, -1]].mean())
        above = np.flatnonzero(heights > 0.5 * heights.max())
        if not above.size or (above[0] == 0 and above[-1] == len(grid) - 1):
            raise InputError(f"The signal {self!r} has no peak between {low:g} and {high:g}.")
        sides = [[max(above[0] - 1, 0), above[0]], [min(above[-1] + 1, len(grid) - 1), above[-1]]]
        left, right = (np.interp(0.5 * heights.max(), heights[side], grid[side]) for side in sides)
        sigma = float(right - left) / FULL_WIDTH
        return self._named(("mu", "m"), top or 0.0, sigma), self._named(
            ("sigma",), sigma, 0.3 * sigma
        )

    def _breaks(self) -> Floats:
        return peak_breaks(*self._peak)

    def _shift(self, mass: float) -> float:
        return mass - self._peak[0] if self._made_for is None else 0.0

    def resolution(self, masses: Floats) -> Floats:
        return np.full(len(masses), self._peak[1])


def _unbinned(pdf: Any) -> Any:
    if isinstance(pdf, zfit.pdf.BinnedFromUnbinnedPDF):
        return pdf.pdfs[0]
    if isinstance(pdf, zfit.pdf.BaseBinnedPDF):
        return pdf.to_unbinned()
    if not isinstance(pdf, zfit.pdf.BasePDF):
        raise InputError(f"A zfit PDF is needed, not {pdf!r}.")
    return pdf


def as_signal(pdf: Any, made_for: float | None) -> Signal:
    return ZfitSignal(_unbinned(pdf), made_for)


def as_shape(pdf: Any) -> Shape:
    smooth = isinstance(pdf, zfit.pdf.BasePDF | zfit.pdf.BinnedFromUnbinnedPDF)
    if not smooth and not any(parameter.floating for parameter in independent(pdf)):
        with eagerly():
            return HistogramShape.of((np.asarray(pdf.rel_counts(pdf.space)), edges_of(pdf.space)))
    return ZfitShape(_unbinned(pdf))


def floating_component(component: Component, events: Nuisance) -> Component:
    error, low, high = (n if math.isfinite(n) else None for n in events[2:5])
    floating = Floating(events.value, error=error, limits=(low, high))
    return replace(component, events=floating, name=events.name, _shared=True)


def with_own_yield(component: Component, constraints: Sequence[Any]) -> Component:
    """An extended PDF brings its yield, be it fixed, free or constrained."""
    events = component.shape.get_yield()
    known = ZfitConstraints(constraints)
    if not any(parameter.floating for parameter in independent(events)):
        return replace(component, events=number(events))
    if not isinstance(events, zfit.Parameter) or events.name in known.entangled:
        raise InputError(
            f"The yield {events.name!r} is composed, or its constraint is not a single Gaussian. "
            "BumpHunt cannot profile that; lb.EnvelopeMinimizer on a zfit loss can."
        )
    return floating_component(component, known.constrained(as_nuisance(events)))


@dataclass(frozen=True, eq=False)
class HuntConstraints:
    """zfit constraints on the parameters of a hunt's shapes. Those on yields are in the components."""

    constraints: Sequence[Any]
    yields: set[str] = field(repr=False)

    def described(self) -> list[dict[str, Any]]:
        """For the stored settings."""
        gaussian = ZfitConstraints(self.constraints).gaussian
        described = []
        for constraint in self.constraints:
            names = [parameter.name for parameter in independent(constraint)]
            values = {name: list(map(float, gaussian[name])) for name in names if name in gaussian}
            described.append(
                {"type": type(constraint).__name__, "parameters": names, "value_and_error": values}
            )
        return described

    def __call__(
        self, nuisances: Sequence[Nuisance]
    ) -> tuple[tuple[Nuisance, ...], Surcharge | None]:
        floating = {p.name for c in self.constraints for p in independent(c) if p.floating}
        if stray := floating - self.yields - {n.name for n in nuisances if n.shared}:
            raise InputError(f"A constraint is on {min(stray)!r}, which none of the shapes uses.")
        return ZfitConstraints(self.constraints).apply(nuisances)


def binned_counts(data: Any, name: str | None = None) -> Spectrum:
    """Of one-dimensional data, or the projection of others on the named observable."""
    edges = edges_of(data.space, name)
    summed = tuple(axis for axis, each in enumerate(data.space.obs) if name not in (None, each))
    values = np.asarray(data.values())
    variances = data.variances()
    is_rounding = values > -1e-9 * np.abs(values).max()  # as an Asimov set has
    values = np.where(is_rounding, np.abs(values), values)
    # No variances means counts to zfit; and from_tensor(variances=True) stores their roots.
    if (
        variances is None
        or np.allclose(variances, np.sqrt(np.abs(values)))
        or not np.any(variances)
    ):
        return Spectrum(values.sum(summed), edges, label=name or data.space.obs[0])
    histogram = data.to_hist()
    return spectrum.as_spectrum(histogram.project(name) if summed else histogram)


def as_spectrum(data: Any, signal: Callable[[float], Signal]) -> Spectrum:
    if isinstance(data, zfit.data.BinnedData):
        return binned_counts(data)
    if not isinstance(data, zfit.Data):
        raise InputError(f"The data must be zfit's BinnedData or Data, not {data!r}.")
    low, high = limits_of(data.space)
    masses = np.linspace(low, high, 65)
    sigmas = np.array(list(map(signal(0.5 * (low + high)).sigma_at, masses.tolist())))
    if not (usable := sigmas > 0).any():
        signal(0.5 * (low + high)).resolution(masses[32:33])  # raises the reason
    weights = None if data.weights is None else np.asarray(data.weights, float)
    chunk = Chunk(np.asarray(data.value(), float).ravel(), weights)
    sigma = partial(np.interp, xp=masses[usable], fp=sigmas[usable])
    return binned([Events("The data", data.obs[0], lambda: iter([chunk]))], sigma, (low, high))
