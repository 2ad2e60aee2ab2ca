"""The background model chosen at each mass, which can be frozen before unblinding."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, checked_choice, checked_count, checked_number
from ..io.export.documents import read_document, write_document

PLAN_FORMAT = "zfit-legendre-bump plan"
PLAN_VERSION = 3
SOFT_MODES = 3  # the first version with them
FIRST_FIELDS = ("link", "window", "lmax", "odd_lmax", "kept", "spurious", "mended", "sigma")
SAME_SIGMA = 0.85, 1.18  # ratios of σ within which a choice still suits the signal
APART = 2.0  # in σ: a strong peak that is nearer to the test mass is its signal


def signal_among(peaks: Sequence[float], mass: float, sigma: float) -> float | None:
    """The position of the strong peak that is the signal at this mass, if one is near enough."""
    nearest = min(peaks, key=lambda peak: abs(peak - mass), default=math.inf)
    return nearest if abs(nearest - mass) < APART * sigma else None


class Patch(NamedTuple):
    """An optional term of the envelope: the first Hermite functions about the test mass."""

    width: float  # in σ
    terms: int  # one is a Gaussian lump
    amplitude: float  # the width of their constraints, in units of the Poisson noise
    cost: float  # what it adds to the deviance, at the penalty of AIC

    @property
    def name(self) -> str:
        return f"{'lump' if self.terms == 1 else 'patch'}{self.width:g}"


class Choice(NamedTuple):
    """The background model at one mass. mended is False if no model could be vouched for."""

    link: str
    window: float
    lmax: int
    odd_lmax: int
    kept: int  # every submodel has the modes up to this one
    spurious: float | None  # the estimated |z| without signal; None if that could not be estimated
    mended: bool
    sigma: float = 0.0  # of the signal that it was made for

    # From version 2 on, the window stays between these masses, and the modes are shares of a fit.
    span: tuple[float, float] | None = None
    coordinate: str = "linear"  # or "log", or "given" for the background's own function
    lumps: tuple[int, ...] = ()  # in version 2: the widths, in σ, of optional free Gaussians
    peaks: tuple[float, ...] = ()  # strong ones in the window; those elsewhere get free yields

    # From version 3 on, the modes are soft.
    stretches: tuple[float, ...] = ()  # the width of each peak, over the signal's
    widths: tuple[float, ...] = ()  # of the constraint on each coefficient of the exponent
    patches: tuple[Patch, ...] = ()

    @property
    def optional_terms(self) -> tuple[Patch, ...]:
        return self.patches + tuple(Patch(width, 1, math.inf, 4.0) for width in self.lumps)

    def words(self, mass: float, blind: bool = False) -> str:
        if not self.span:
            modes = f"lmax={self.lmax} odd_lmax={self.odd_lmax} kept={self.kept}"
            return f"{self.link} window={self.window:g} {modes}"
        variable = {"linear": "m", "log": "log m"}.get(self.coordinate, "the given coordinate")
        signal = signal_among(self.peaks, mass, self.sigma)
        shown = [] if blind else [peak for peak in self.peaks if peak != signal]
        peaks = "".join(f" and a peak at {peak:.5g}" for peak in shown)
        where = f"from {self.span[0]:.5g} to {self.span[1]:.5g} ({self.window:.0f} sigma)"
        series = "soft modes" if self.widths else f"order {self.lmax}"
        return f"exp of {series} in {variable} {where}{peaks}"


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A choice for each mass. Give it, or its file, as LegendreBackground(adapt=...)."""

    choices: Mapping[float, Choice]

    @cached_property
    def _masses(self) -> np.ndarray:
        return np.array(list(self.choices))

    @cached_property
    def _rule(self) -> int:
        """The version of the format that first held such choices."""
        if all(choice.widths for choice in self.choices.values()):
            return SOFT_MODES
        return 2 if any(choice.span for choice in self.choices.values()) else 1

    def at(self, mass: float, sigma: float) -> Choice:
        nearest = float(self._masses[np.abs(self._masses - mass).argmin()])
        if abs(nearest - mass) > sigma:
            raise InputError(
                f"The plan has no choice near mass {mass:g}; its nearest is at {nearest:g}."
            )
        choice = self.choices[nearest]
        least, most = SAME_SIGMA
        if not least < sigma / choice.sigma < most:
            raise InputError(
                f"The plan was made for sigma={choice.sigma:g} at mass {nearest:g}, not {sigma:g}."
            )
        return choice

    def save(self, path: str | PathLike[str]) -> None:
        """Write it as JSON. It holds no yield.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        choices = [{"mass": mass} | choice._asdict() for mass, choice in self.choices.items()]
        write_document(path, PLAN_FORMAT, PLAN_VERSION, {"choices": choices})

    def __repr__(self) -> str:
        doubtful = sum(not choice.mended for choice in self.choices.values())
        return f"<Plan for {len(self.choices)} masses, of which {doubtful} could not be mended>"


def _with_soft_modes(choice: Choice, stored: dict[str, Any]) -> Choice:
    def positive(name: str, values: Any) -> tuple[float, ...]:
        return tuple(checked_number(name, value, above=0.0) for value in values)

    patches = tuple(
        Patch(
            checked_number("A patch's width", width, above=0.0),
            checked_count("A patch's terms", terms, least=1, most=8),
            checked_number("A patch's amplitude", amplitude, above=0.0),
            checked_number("A patch's cost", cost, above=0.0),
        )
        for width, terms, amplitude, cost in stored["patches"]
    )
    choice = choice._replace(
        stretches=positive("A peak's width", stored["stretches"]),
        widths=positive("A mode's width", stored["widths"]),
        patches=patches,
    )
    if not choice.span or len(choice.widths) != choice.lmax + 1:
        raise ValueError("it needs a span, and a width for each mode")
    if len(choice.stretches) != len(choice.peaks):
        raise ValueError("it needs a width for each peak")
    return choice


def _with_fixed_window(choice: Choice, stored: dict[str, Any]) -> Choice:
    low, high = (checked_number("An end of a window", end) for end in stored["span"])
    lumps = {checked_count("A lump", width, least=1, most=100) for width in stored["lumps"]}
    return choice._replace(
        span=(low, high),
        coordinate=checked_choice("coordinate", stored["coordinate"], ("linear", "log", "given")),
        lumps=tuple(sorted(lumps)),
        peaks=tuple(checked_number("A peak", peak) for peak in stored["peaks"]),
    )


def _choice(stored: dict[str, Any], version: int) -> Choice:
    """Each version of the format has added some fields."""
    choice = Choice(*(stored[name] for name in FIRST_FIELDS))
    if version > 1 and stored["span"]:
        choice = _with_fixed_window(choice, stored)
    if version >= SOFT_MODES and stored["widths"]:
        choice = _with_soft_modes(choice, stored)
    checked_choice("link", choice.link, ("linear", "log"))
    checked_number("window", choice.window, above=0.0)
    checked_number("sigma", choice.sigma, above=0.0)
    for name in ("lmax", "odd_lmax", "kept"):
        checked_count(name, stored[name], least=-1, most=100)
    return choice


def _plan(document: dict[str, Any]) -> Plan:
    choices = {
        checked_number("mass", stored["mass"]): _choice(stored, document["version"])
        for stored in document["choices"]
    }
    if not choices:
        raise ValueError("it has no masses")
    return Plan(choices)


def read_plan(path: str | PathLike[str]) -> Plan:
    return read_document(path, PLAN_FORMAT, PLAN_VERSION, _plan)
