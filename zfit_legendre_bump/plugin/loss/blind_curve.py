"""The curve of adapt through the range of one zfit model, with the yield of each other term floating."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from ...curve.blind import chosen_blind
from ...curve.numbers import CAUTION, DEGREES
from ...curve.spline import Spline
from ...curve.summary import Peak, peaks_of
from ...curve.whole import Segment, trimmed
from ...model.background import LegendreBackground
from ...model.category import Category
from ...model.shapes.base import Shape, Signal
from ...model.shapes.components import Component
from ...model.shapes.signals import Gaussian
from ...model.survey.hard_edges import Survey, runs_of
from ...spectrum import Floats
from .translation import Translation

SHORTEST = 8.0  # in σ: a wider peak is taken to be this narrow, so that it leaves some sidebands
WITHOUT_SIGNAL = 100.0  # the length in σ that a range is taken to have
# The degrees on top of a shape, whose own parameters give the slope and the first bend.
DEGREES_ON_A_SHAPE = (2, 3, 4)
# A zfit PDF has no optional lump. In its place the roughness is greater by this, which takes a third off the
# bias on a broad hump. It leans by fewer spare parameters, so that a smooth background does not pay for that.
NO_LUMP = 1.7
SPARE_WITHOUT_LUMP = 0.1


@dataclass(frozen=True, eq=False)
class _Tabulated(Shape):
    below: PchipInterpolator  # its share below each mass

    @classmethod
    def of(cls, edges: Floats, shares: Floats) -> "_Tabulated":
        with np.errstate(all="ignore"):  # far tails have slopes whose inverses overflow
            return cls(PchipInterpolator(edges, np.append(0.0, np.cumsum(shares))))

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        return np.maximum(np.diff(self.below(edges.clip(*self.below.x[[0, -1]]))), 0.0)


@dataclass(frozen=True, eq=False)
class _MovedPeak(Signal):
    shape: Shape
    mass: float  # at which it is not moved
    sigma: float

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        return self.shape.fractions(edges - (masses[:, None] - self.mass), masses)

    def resolution(self, masses: Floats) -> Floats:
        return np.full(len(masses), self.sigma)


class BlindCurve(NamedTuple):
    spline: Spline  # with the roughness that a fit should use
    missing_peaks: tuple[Peak, ...]  # those that the model has no term for


def _category(translation: Translation, index: int) -> tuple[Category, float | None]:
    """The model as a hunt would have it, and the mass of its signal if it has one."""
    model = translation.models[index]
    assert model.legendre
    values = translation.values
    sample = translation.samples[index].binned(model)
    grid = sample.grid
    edges = grid.edges
    length = np.ptp(edges)

    others = list(model.others)
    signal: Signal = Gaussian(length / WITHOUT_SIGNAL)
    mass = None
    if terms := translation.roles.signals[index]:
        lead = min(terms, key=lambda term: grid.width(term, values))
        others = [term for term in others if term is not lead]
        shares = grid.shares(lead, values)
        if shares.any():
            mass = float(np.interp(shares.sum() / 2, np.append(0.0, np.cumsum(shares)), edges))
            sigma = min(grid.width(lead, values), length / SHORTEST)
            signal = _MovedPeak(_Tabulated.of(edges, shares), mass, sigma)

    background = LegendreBackground(
        coordinate=model.legendre.pdf._series.background.coordinate,
        shape=model.shape and _Tabulated.of(edges, grid.shares(model.shape, values)),
        components=[Component(_Tabulated.of(edges, grid.shares(t, values))) for t in others],
    )
    dead = grid.binned(np.diff(grid.pieces), model.live) < 0.999 * np.diff(edges)
    places = (edges - edges[0]) / signal.sigma_at(edges[0])
    category = Category(
        sample.histogram,
        signal,
        background,
        *translation.selection,
        window=places[-1],
        vetoes=tuple((edges[start], edges[stop]) for start, stop in runs_of(dead)),
        survey=Survey(places),
    )
    return category, mass


def blind_curve(translation: Translation, index: int) -> BlindCurve:
    """For one model of the loss, with the shapes at the translation's values."""
    category, mass = _category(translation, index)
    bins = trimmed(category, 0, len(category.usable))
    assert bins
    degrees = DEGREES_ON_A_SHAPE if category.background.shape else DEGREES
    segment = Segment(category, bins, degrees)
    spline = segment.spline(segment.choice())
    if mass is not None:
        spline = chosen_blind(spline, mass)
    spline = spline.fitted(choose=True, spare=SPARE_WITHOUT_LUMP)
    spline = spline.with_roughness(spline.fit.roughness + CAUTION + NO_LUMP).fitted()
    peaks = peaks_of(spline)
    return BlindCurve(spline, tuple(peaks if mass is None else peaks[:-1]))
