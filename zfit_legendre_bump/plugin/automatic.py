"""lmax="auto": the background of a zfit model is chosen by the rule of adapt, with its signal floating."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from ..inference.adapt.whole_range import whole_range_exponent
from ..model.category import Category
from ..model.components import Component
from ..model.shapes import Shape, Signal
from ..model.survey import Survey, runs_of
from ..spectrum import Floats
from .evaluation import Values
from .samples import Sample
from .series import HIGHEST_ORDER, Automatic
from .terms import Term, ZfitModel
from .translation import Selection

FLOOR = 0.15  # events per unit of [-1, 1]: no data show that a tail falls below that
SHORTEST = 8.0  # in σ: a wider peak is taken to be this narrow, so that it leaves some sidebands
WITHOUT_SIGNAL = 100.0  # the length in σ that a range is taken to have


@dataclass(frozen=True, eq=False)
class _Tabulated(Shape):
    edges: Floats
    shares: Floats

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        return np.diff(np.interp(edges, self.edges, np.append(0.0, np.cumsum(self.shares))))


@dataclass(frozen=True, eq=False)
class _TabulatedPeak(_Tabulated, Signal):
    sigma: float

    def resolution(self, masses: Floats) -> Floats:
        return np.full(len(masses), self.sigma)


def choose(
    model: ZfitModel, sample: Sample, signal: list[Term], values: Values, selection: Selection
) -> Automatic:
    assert model.legendre
    grid, spectrum = sample.binned(model).grid, sample.histogram
    edges, length = spectrum.edges, np.ptp(spectrum.edges)
    sigma = min((grid.width(term, values) for term in signal), default=length / WITHOUT_SIGNAL)
    sigma = min(sigma, length / SHORTEST)
    # Each term floats by itself, so no yield matters.
    shapes = [
        grid.shares(term, values)
        for term in sorted(model.others, key=lambda t: grid.width(t, values))
    ]
    peak = shapes.pop(0) if shapes else np.zeros(len(spectrum.counts))
    dead = grid.binned(np.diff(grid.pieces), model.live) < 0.999 * np.diff(edges)
    category = Category(
        spectrum,
        _TabulatedPeak(edges, peak, sigma),
        replace(
            model.legendre.pdf._series.background,
            components=[Component(_Tabulated(edges, own)) for own in shapes],
        ),
        *selection,
        window=length / sigma,
        vetoes=tuple((edges[start], edges[stop]) for start, stop in runs_of(dead)),
        survey=Survey((edges - edges[0]) / sigma),
    )
    mass = edges.mean()
    if peak.any():
        mass = np.interp(0.5 * peak.sum(), np.append(0.0, np.cumsum(peak)), edges)
    coordinate, exponent, widths, fits = whole_range_exponent(category, float(mass), HIGHEST_ORDER)
    floor = FLOOR * spectrum.weights.mean()
    mean = floor + np.exp(legendre.legval(np.linspace(-1, 1, 401), exponent)).mean()
    exponent[0] -= np.log(mean)
    return Automatic(
        logarithmic=coordinate == "log",
        kept=len(widths) - 1,
        lmax=len(widths) - 1,
        floor=floor / mean,
        exponent=tuple(exponent.tolist()),
        ended=fits,
        blind=bool(signal),
        widths=tuple(widths.tolist()),
        level=mean / (spectrum.counts.sum() + floor),
    )
