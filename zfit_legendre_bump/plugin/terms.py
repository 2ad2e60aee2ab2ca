"""A binned zfit model as a sum of terms, each a yield times a shape."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import tensorflow as tf
import zfit

from ..errors import InputError
from ..model.parameters import Nuisance
from ..model.quadrature import bin_integrals
from ..model.shapes import BoundShape, Shape, Signal
from ..spectrum import Floats
from .evaluation import independent, number, of_parameters
from .pdfs import BinnedLegendre, edges_of
from .transform import MappedBinnedPDF

NO_POINTS = np.empty(0)


def summands(model: Any) -> list[Any]:
    if isinstance(model, MappedBinnedPDF) and model.whole:
        return summands(model.pdfs[0])
    if isinstance(model, zfit.pdf.BinnedSumPDF) and all(pdf.is_extended for pdf in model.pdfs):
        return [leaf for pdf in model.pdfs for leaf in summands(pdf)]
    return [model]


def split_model(model: Any) -> tuple[BinnedLegendre, list[Any]]:
    """The Legendre background and the other terms."""
    pdfs = summands(model)
    legendres = [pdf for pdf in pdfs if isinstance(pdf, BinnedLegendre)]
    if len(legendres) != 1 or len(pdfs) < 2:
        raise InputError(
            "Each model must be a BinnedSumPDF of extended PDFs: the signal, one "
            f"lb.BinnedLegendre, and any others. This one has {len(legendres)} such backgrounds "
            f"among {len(pdfs)} terms."
        )
    return legendres[0], [pdf for pdf in pdfs if pdf is not legendres[0]]


def _is_plain_binning(pdf: Any) -> bool:
    return isinstance(pdf, zfit.pdf.BinnedFromUnbinnedPDF) and pdf.norm == pdf.space


def yield_of(pdf: Any) -> Any:
    inner = pdf.pdfs[0] if _is_plain_binning(pdf) else pdf
    return (inner if inner.is_extended else pdf).get_yield()


@lru_cache(maxsize=32)
def _traced(thing: Any, parameters: tuple[Any, ...]) -> Callable[..., Floats]:
    if _is_plain_binning(thing):
        return of_parameters(lambda x: thing.pdfs[0].pdf(x[:, None], norm=False), parameters)
    if isinstance(thing, zfit.pdf.BaseBinnedPDF):
        return of_parameters(lambda _: thing.rel_counts(thing.space), parameters)
    return of_parameters(lambda _: tf.reshape(thing.value(), ()), parameters)


def _own(thing: Any, parameters: Sequence[Any]) -> tuple[list[int], Callable[..., Floats]]:
    names = {parameter.name for parameter in independent(thing)}
    places = [k for k, parameter in enumerate(parameters) if parameter.name in names]
    return places, _traced(thing, tuple(parameters[k] for k in places))


def shape_function(pdf: Any, parameters: Sequence[Any]) -> Callable[[Floats], Floats]:
    """The term's share of each bin, as a function of the values of these parameters."""
    (places, evaluate), edges = _own(pdf, parameters), edges_of(pdf.space)

    @lru_cache(maxsize=4)
    def shares(own: tuple[float, ...]) -> Floats:
        if not _is_plain_binning(pdf):
            return evaluate(np.array(own), NO_POINTS)
        # zfit integrates each bin by itself, which takes seconds to trace.
        parts = bin_integrals(
            f"The PDF {pdf.pdfs[0].name}", lambda x: evaluate(np.array(own), x), edges
        )
        return parts / parts.sum()

    return lambda values: shares(tuple(values[places].tolist()))


def yield_function(pdf: Any, parameters: Sequence[Any]) -> Callable[[Floats], float]:
    events = yield_of(pdf)
    if isinstance(events, zfit.Parameter):
        place = next((k for k, p in enumerate(parameters) if p is events), None)
        fixed = number(events)
        return lambda values: fixed if place is None else float(values[place])
    places, evaluate = _own(events, parameters)
    return lambda values: float(evaluate(values[places], NO_POINTS))


@dataclass(frozen=True, eq=False)
class TermSum(Shape):
    """Σ yield × shape over some terms of a zfit model, in its own bins, with the poi at unit."""

    nuisances: tuple[Nuisance, ...]
    parts: Sequence[tuple[Callable[[Floats], float], Callable[[Floats], Floats]]]
    unit: float
    factor: float = 1.0

    @property
    def floats(self) -> bool:
        return bool(self.nuisances)

    @property
    def nominal(self) -> Floats:
        return np.array([nuisance.value for nuisance in self.nuisances])

    def _at(self, values: Floats) -> Floats:
        point = np.append(values, self.unit)
        return self.factor * np.sum(
            [events(point) * shape(point) for events, shape in self.parts], 0
        )

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        return self._at(self.nominal)[None]

    def bind(self, edges: Floats, mass: float) -> BoundShape:
        return BoundShape(self.nuisances, self._at)


class SignalSum(TermSum, Signal):
    def resolution(self, masses: Floats) -> Floats:
        return np.full(len(masses), np.nan)  # the loss has its window already
