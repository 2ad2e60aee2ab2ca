"""What every kind of choice can do, and the steps from a window's background to its category."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...curve.strong import Significance
from ...curve.whole import Curve
from ...model.adapted import AdaptedWindow
from ...model.category import Category
from ...model.plan import Choice
from ...model.shapes.base import Pinned, Stretched
from ...model.shapes.components import Component, FoundPeak

NEAR_END = 3.0  # in σ: a mass so near to an end of the data is flagged
NEAR_PEAK = 6.0  # in σ: so near to the signal, the position and the width of another peak float too
SIGNAL_WIDTH = 2 * math.sqrt(math.pi)  # in σ: the effective width of a Gaussian
# The narrow window is a cross-check, and decides nothing about the background.
NARROW_SIZE = 16.0  # in σ
NARROW_ORDER = 7  # its highest mode
SPARE_BINS = 3  # that it leaves beyond that order: for mode 0, the signal and one degree of freedom
FEWEST_BINS = 5  # in any window, beside the signal
VARIABLES = {"linear": "m", "log": "log m", "given": "the given coordinate"}


class ModelChoice(Choice):
    """The background that adapt has chosen for one category at one mass.

    In its methods, the category is the one that the user gave, and the curve is that category's.
    """

    @abstractmethod
    def applied(self, category: Category, curve: Curve, mass: float) -> Category:
        """The category that is fitted at this mass."""

    @abstractmethod
    def narrow(
        self, category: Category, curve: Curve, chosen: Category, sparse: bool, mass: float
    ) -> Category:
        """The category in the cautious window, which assumes little. chosen is what `applied` gave."""

    @abstractmethod
    def words(self, mass: float, blind: bool = False) -> str:
        """What it assumes, in words for the row of a scan. A blind description names no peak."""

    def rivals(self, curve: Curve, mass: float) -> Sequence["ModelChoice"]:
        """The choices that are nearly as good."""
        return ()

    def z_against_roughness(self, curve: Curve, mass: float) -> Significance:
        """The z of an excess at the roughness chosen with it, and against a curve that may grow rougher."""
        return Significance(0.0, 0.0)

    def for_bands(self) -> "ModelChoice":
        """The choice for the same mass in a spectrum without peaks."""
        return self


def narrow_order(category: Category, bins: slice) -> int:
    """The highest mode of the cautious window. Vetoes and wide bins leave room for fewer."""
    usable = category.usable[bins]
    length = np.diff(category.positions[bins.start : bins.stop + 1]) @ usable
    orders = NARROW_ORDER, round(NARROW_ORDER * length / NARROW_SIZE), usable.sum() - SPARE_BINS
    return max(int(min(orders)), 1)


def is_at_end(category: Category, mass: float, reach: float = NEAR_END) -> bool:
    """True if the mass lies within reach σ of an end of the spectrum, a gap or a step."""
    hard_edges = category.survey.edges if category.survey else []
    ends = np.append(category.spectrum.edges[[0, -1]], hard_edges)
    return bool(np.abs(ends - mass).min() < reach * category.signal.sigma_at(mass))


def peak_components(
    category: Category, peaks: Sequence[FoundPeak], mass: float, near: float = NEAR_PEAK
) -> list[Component]:
    """A free yield for each strong peak elsewhere.

    One that is near the signal was fitted to bins that may hold some signal. A shifted and a wider copy of
    it let its position and its width move again, to first order.
    """
    signal = Pinned(category.signal)
    components = []
    for peak in peaks:
        name = f"peak at {peak.mass:.5g}"
        copies = {name: peak}
        sigma = category.signal.sigma_at(peak.mass)
        if abs(peak.mass - mass) < near * sigma * peak.stretch:
            away = 0.1 * sigma * np.sign(peak.mass - mass)
            copies[f"{name}, shifted"] = peak._replace(mass=peak.mass + away)
            copies[f"{name}, wider"] = peak._replace(stretch=1.1 * peak.stretch)
        components += [
            Component(Stretched(signal, copy.stretch), mass=copy.mass, name=title, _found=True)
            for title, copy in copies.items()
        ]
    return components


def with_window(
    category: Category, window: AdaptedWindow, coordinate: str, peaks: Sequence[Component]
) -> Category:
    """The category whose background is this window's, with its gaps vetoed."""
    given = category.background
    if not given.lump:
        window = window.without_optional_terms()
    background = replace(
        given,
        link="linear",
        lmax=window.mode_count - 1,
        odd_lmax=None,
        shape=None,
        adapt=False,
        lump=True,
        coordinate=given.coordinate if coordinate == "given" else coordinate,
        components=[*given.components, *peaks],
    )
    low, high = category.spectrum.edges[[window.bins.start, window.bins.stop]]
    gaps = tuple(gap for gap in category.gaps if gap[0] < high and gap[1] > low)
    return replace(
        category,
        background=background,
        vetoes=category.vetoes + gaps,
        adapted=window,
    )
