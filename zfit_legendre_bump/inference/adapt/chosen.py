"""From a choice to the category that is fitted: its window, its exponential and its other peaks."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...model.category import Category, Stretch
from ...model.exponent import ExponentFit, exponents_at, fit_exponents, side_by_side
from ...model.plan import Choice
from ...model.shapes.base import Pinned, Stretched
from ...model.shapes.components import Component, FoundPeak
from ...solver.quick.scoring import Cells
from ...spectrum import Floats
from .sidebands import NODES, Sidebands, core_of, other_peaks, peak_shapes
from .usable_bins import cells_of, places_of

NEAR_END = 3.0  # in σ: a mass so near to an end of the data is flagged
NEAR_PEAK = 6.0  # in σ: so near to the signal, the position and the width of another peak float too
# No data show that a tail falls below this many events in a window, however the exponent goes on.
LEAST_EVENTS = 0.03
REMEMBERED = 8  # blind fits: the convolution asks again for those that have just made its model
SIGNAL_WIDTH = 2 * math.sqrt(math.pi)  # in σ: the effective width of a Gaussian


def bins_of(category: Category, choice: Choice) -> slice:
    assert choice.span
    return slice(*category.spectrum.centres.searchsorted(choice.span).tolist())


def by_bin(
    category: Category, choice: Choice, peaks: list[Floats], following: bool = True
) -> Cells:
    """The window of a choice, with a cell for each bin."""
    bins = bins_of(category, choice)
    each = np.arange(bins.stop - bins.start)
    return side_by_side([cells_of(category, bins, choice.coordinate, each, peaks, following)])


def found_peaks(choice: Choice) -> list[FoundPeak]:
    return list(map(FoundPeak, choice.peaks, choice.stretches))


class BlindFit(NamedTuple):
    """The fit of a choice to its sidebands."""

    sidebands: Sidebands
    fit: ExponentFit
    by_bin: Cells  # the window again, with a cell for each bin
    fit_by_bin: ExponentFit  # the exponential there, without any yields


@lru_cache(maxsize=REMEMBERED)
def blind_fit(category: Category, choice: Choice, mass: float) -> BlindFit:
    bins = bins_of(category, choice)
    sidebands = Sidebands(category, mass, [(bins, choice.coordinate)], found_peaks(choice))
    fit = sidebands.fit(np.array([choice.widths]))
    cells = by_bin(category, choice, peak_shapes(category, bins, found_peaks(choice), mass))
    return BlindFit(sidebands, fit, cells, exponents_at(cells, fit.coefficients, NODES))


def least_background(cells: Cells) -> Floats:
    return LEAST_EVENTS * (cells.highs - cells.lows)[0] / 2


def _soft_background(
    category: Category, choice: Choice, mass: float
) -> tuple[Floats, Floats, float]:
    """By the sidebands: the effective events in each bin, the coefficients, and the events under the peak."""
    sidebands, fit, cells, fit_by_bin = blind_fit(category, choice, mass)
    background = fit.total - fit.yields[:, -1:] * sidebands.cells.shapes[..., -1]
    bins = bins_of(category, choice)
    core = np.diff(places_of(category)[bins.start : bins.stop + 1]) @ core_of(category, bins, mass)
    under_signal = max(background[sidebands.core].sum(), 1e-9) * SIGNAL_WIDTH / core
    return fit_by_bin.smooth[0] + least_background(cells), fit.coefficients[0], float(under_signal)


def _free_background(category: Category, choice: Choice, mass: float) -> Floats:
    """The effective events in each bin for a plan of version 2, whose numbers rest on these constants."""
    bins = bins_of(category, choice)
    edges = category.spectrum.edges[bins.start : bins.stop + 1]
    peaks = [FoundPeak(at, 1.0).fractions(category.signal, edges) for at in (*choice.peaks, mass)]
    cells = by_bin(category, choice, peaks, following=False)
    widths = np.array([[1e3, 30.0, 30.0, *[3.0] * choice.lmax][: choice.lmax + 1]])
    fit = fit_exponents(cells, widths, nodes=2)
    return fit.smooth[0] * cells.fitted[0] + 0.15 * (cells.highs - cells.lows)[0]


def _stretch(category: Category, choice: Choice, mass: float) -> Stretch:
    bins = bins_of(category, choice)
    usable = category.usable[bins].sum()
    if usable < (4 if choice.widths else choice.lmax + len(choice.lumps) + 3):
        raise InputError(
            f"The window at mass {mass:g} holds {usable} bins, too few for its model. Check σ."
        )
    if choice.widths:
        background, exponent, under_signal = _soft_background(category, choice, mass)
    else:
        background = _free_background(category, choice, mass)
        exponent = np.empty(0)
        under_signal = math.nan
    hard_edges = category.survey.edges if category.survey else []
    ends = np.append(category.spectrum.edges[[0, -1]], hard_edges)
    at_end = np.abs(ends - mass).min() < NEAR_END * category.signal.sigma_at(mass)
    background = background * category.spectrum.weights[bins]
    return Stretch(mass, bins, choice, background, exponent, under_signal, bool(at_end))


def _peak_components(category: Category, choice: Choice, mass: float) -> list[Component]:
    """A free yield for each strong peak elsewhere.

    One beside the signal was fitted to bins that may hold some signal. A shifted and a wider copy of it
    let its position and its width move again, to first order.
    """
    signal = Pinned(category.signal)
    components = []
    peaks = [FoundPeak(at, 1.0) for at in choice.peaks]
    if choice.widths:
        peaks = other_peaks(category, found_peaks(choice), mass)
    for peak in peaks:
        name = f"peak at {peak.mass:.5g}"
        copies = {name: peak}
        sigma = category.signal.sigma_at(peak.mass)
        if choice.widths and abs(peak.mass - mass) < NEAR_PEAK * sigma * peak.stretch:
            away = 0.1 * sigma * np.sign(peak.mass - mass)
            copies[f"{name}, shifted"] = peak._replace(mass=peak.mass + away)
            copies[f"{name}, wider"] = peak._replace(stretch=1.1 * peak.stretch)
        components += [
            Component(Stretched(signal, copy.stretch), mass=copy.mass, name=title, _found=True)
            for title, copy in copies.items()
        ]
    return components


def chosen(category: Category, choice: Choice, mass: float) -> Category:
    """The category with the choice made. A choice without a span is one of a plan of version 1."""
    settings: dict[str, Any] = {
        "link": choice.link,
        "lmax": choice.lmax,
        "odd_lmax": choice.odd_lmax,
    }
    background = replace(category.background, **settings, adapt=False)
    made = replace(
        category, background=background, kept_modes=choice.kept, doubtful=not choice.mended
    )
    if not choice.span:
        return replace(made, window=choice.window)
    if choice.coordinate == "given" and not callable(background.coordinate):
        raise InputError("The plan was made with a function as the coordinate. Give that again.")
    background = replace(
        background,
        link="linear",
        coordinate=background.coordinate if choice.coordinate == "given" else choice.coordinate,
        components=[*background.components, *_peak_components(category, choice, mass)],
    )
    low, high = choice.span
    gaps = tuple(gap for gap in category.gaps if gap[0] < high and gap[1] > low)
    return replace(
        made,
        background=background,
        vetoes=category.vetoes + gaps,
        window=25.0,
        stretch=_stretch(category.nominal(), choice, mass),
    )
