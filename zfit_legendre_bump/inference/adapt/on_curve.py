"""The rule of adapt: the curve, with its roughness chosen again while the signal floats."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...curve.blind import chosen_blind, with_signal, within_reach
from ...curve.numbers import APART, CAUTION, DEGREE_PENALTY, DEGREES
from ...curve.spline import Spline
from ...curve.strong import Significance
from ...curve.whole import DECIMALS, Curve, CurveChoice
from ...errors import FitError, InputError, checked_choice, checked_count, checked_number
from ...model.category import Category
from ...model.plan import ONE_CURVE, PLAN_VERSION
from ...model.shapes.components import FoundPeak
from ...spectrum import Floats, as_vector
from .choices import VARIABLES, ModelChoice
from .window import CurveSidebands, cautious_model, model_on, window_cells, window_length

NEAR_TIE = 1.1 * DEGREE_PENALTY  # a degree that needs one more parameter is nearly as good
NAMED_REACH = 15.0  # in σ: the peaks that a row names
ROUGHEST = 600.0  # a stored roughness beyond ± this would overflow


@dataclass(frozen=True, eq=False)
class BlindChoice(ModelChoice):
    """The curve's choices, and the roughness that one mass has chosen while its signal floated."""

    sigma: float
    window: float  # its least length, in σ
    curve: CurveChoice
    first: int  # the first of the curve's cells that this mass uses
    roughness: Floats  # from that cell on

    @classmethod
    def at(cls, curve: Curve, mass: float, whole: CurveChoice | None = None) -> "BlindChoice":
        """The choice that the data make at this mass, starting from whole or else from the best curve."""
        segment = curve.segment_at(mass)
        whole = whole or curve.choice_for(segment)
        spline = segment.spline(whole)
        cells = within_reach(spline.grid, mass)
        part = spline.part(cells)
        window_cells(part.grid, mass, curve.category.window)  # it says if there are too few bins
        blind = chosen_blind(part, mass)
        sigma = curve.category.signal.sigma_at(mass)
        roughness = blind.fit.roughness.round(DECIMALS)
        return cls(sigma, window_length(blind, mass), whole, cells.start, roughness)

    @property
    def rule(self) -> int:
        return ONE_CURVE

    @property
    def _cells(self) -> slice:
        """The curve's cells that this mass uses."""
        return slice(self.first, self.first + len(self.roughness))

    def _blind_fit(self, curve: Curve, mass: float) -> Spline:
        """The fit with the signal floating, to data whose bins may be other than those of the choice."""
        spline = curve.segment_at(mass).spline(self.curve)
        masses = self.curve.masses[self._cells]
        edges = spline.grid.edges
        start = max(int(edges.searchsorted(masses[0], "right")) - 1, 0)
        part = spline.part(slice(start, min(int(edges.searchsorted(masses[-1])), len(edges) - 1)))
        part = part.with_roughness(np.interp(part.grid.centres, masses, self.roughness) + CAUTION)
        return with_signal(part, mass).fitted().settled()

    def applied(self, category: Category, curve: Curve, mass: float) -> Category:
        return model_on(replace(category, window=self.window), self._blind_fit(curve, mass), mass)

    def narrow(
        self, category: Category, curve: Curve, chosen: Category, sparse: bool, mass: float
    ) -> Category:
        """The category in the cautious window.

        Where events are few, free modes could not be fitted. The window then has a curve of its own.
        """
        assert chosen.adapted
        assert isinstance(chosen.adapted.sidebands, CurveSidebands)
        blind, cells, _ = chosen.adapted.sidebands.origin
        if not sparse:
            return cautious_model(category, blind, mass)
        others = blind.part(cells).peaks
        local = Spline.first(blind.grid.part(cells), DEGREES[0], peaks=others)
        plain = replace(
            category, background=replace(category.background, lump=False), window=self.window
        )
        return model_on(plain, with_signal(local, mass).fitted(choose=True), mass)

    def words(self, mass: float, blind: bool = False) -> str:
        low, high = self.curve.span
        peaks = [] if blind else [peak.mass for peak in self.curve.peaks]
        near = [at for at in peaks if APART <= abs(at - mass) / self.sigma < NAMED_REACH]
        named = "".join(f" and a peak at {at:.5g}" for at in near)
        return (
            f"the curve in {VARIABLES[self.curve.coordinate]} from {low:.5g} to {high:.5g}{named}"
        )

    def rivals(self, curve: Curve, mass: float) -> Sequence[ModelChoice]:
        rivals = []
        for other in curve.segment_at(mass).rivals(NEAR_TIE):
            if other.degree != self.curve.degree:
                with suppress(FitError):
                    rivals.append(self.at(curve, mass, other))
        return rivals

    def z_against_roughness(self, curve: Curve, mass: float) -> Significance:
        blind = self._blind_fit(curve, mass)
        return Significance.of(blind, blind.peaks[-1])

    def for_bands(self) -> ModelChoice:
        """The choice without peaks, and with the whole curve's roughness, which no mass changes."""
        return replace(
            self, curve=self.curve.without_peaks, roughness=self.curve.roughness[self._cells]
        )

    @classmethod
    def stored(cls, choices: Mapping[float, Any]) -> dict[str, Any]:
        curves = list(dict.fromkeys(choice.curve for choice in choices.values()))
        each = [
            {
                "mass": mass,
                "sigma": choice.sigma,
                "window": choice.window,
                "curve": curves.index(choice.curve),
                "first": choice.first,
                "roughness": choice.roughness.tolist(),
            }
            for mass, choice in choices.items()
        ]
        return {
            "version": PLAN_VERSION,
            "curves": list(map(_stored_curve, curves)),
            "choices": each,
        }


def _stored_curve(curve: CurveChoice) -> dict[str, Any]:
    """The choices of a curve as plain values, for JSON."""
    plain = {name: getattr(curve, name) for name in ("span", "coordinate", "degree", "peaks")}
    return plain | {"masses": curve.masses.tolist(), "roughness": curve.roughness.tolist()}


def _roughness(stored: Any) -> Floats:
    """A stored roughness as an array, checked."""
    roughness = as_vector("roughness", stored)
    if not (len(roughness) and (np.abs(roughness) < ROUGHEST).all()):
        raise InputError(f"A roughness must be one or more numbers within ±{ROUGHEST:g}.")
    return roughness


def _curve(stored: dict[str, Any]) -> CurveChoice:
    """The choices of a curve from what `_stored_curve` gave, checked."""
    low, high = (checked_number("An end of a curve", end) for end in stored["span"])
    masses = as_vector("masses", stored["masses"])
    roughness = _roughness(stored["roughness"])
    if len(masses) != len(roughness) or not (np.diff([low, *masses, high]) > 0).all():
        raise ValueError("a curve needs rising masses within its span, and a roughness for each")
    peaks = tuple(
        FoundPeak(
            checked_number("A peak", mass), checked_number("A peak's width", width, above=0.0)
        )
        for mass, width in stored["peaks"]
    )
    coordinate = checked_choice("coordinate", stored["coordinate"], VARIABLES)
    degree = checked_count("degree", stored["degree"], least=min(DEGREES), most=max(DEGREES))
    return CurveChoice((low, high), coordinate, degree, masses, roughness, peaks)


def read_choices(document: dict[str, Any]) -> dict[float, ModelChoice]:
    """The choice at each mass, from what `BlindChoice.stored` gave."""
    curves = list(map(_curve, document["curves"]))
    choices: dict[float, ModelChoice] = {}
    for stored in document["choices"]:
        curve = curves[checked_count("curve", stored["curve"], most=len(curves) - 1)]
        roughness = _roughness(stored["roughness"])
        first = checked_count("first", stored["first"], most=len(curve.masses) - len(roughness))
        sigma = checked_number("sigma", stored["sigma"], above=0.0)
        window = checked_number("window", stored["window"], above=0.0)
        choices[checked_number("mass", stored["mass"])] = BlindChoice(
            sigma, window, curve, first, roughness
        )
    return choices
