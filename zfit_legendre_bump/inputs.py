"""Turns what users pass as data and shapes into the package's own types."""

from typing import Any

from . import spectrum
from .errors import InputError
from .model.components import HistogramShape
from .model.shapes import Shape, Signal


def as_spectrum(source: Any) -> spectrum.Spectrum:
    return spectrum.as_spectrum(source)


def as_shape(source: Any) -> Shape:
    return source if isinstance(source, Shape) else HistogramShape.of(source)


def as_signal(source: Any) -> Signal:
    if isinstance(source, Signal):
        return source
    raise InputError(f"The signal must be a shape such as lb.Gaussian(sigma=...), not {source!r}.")
