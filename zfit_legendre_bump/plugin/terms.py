"""A binned zfit model as a sum of terms, each a yield times a shape."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import tensorflow as tf
import zfit

from ..errors import InputError
from ..model.quadrature import bin_integrals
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
