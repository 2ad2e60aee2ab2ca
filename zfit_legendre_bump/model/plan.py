"""The background model chosen at each mass, which can be frozen before unblinding."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, checked_choice, checked_count, checked_number
from ..io.documents import read_document, write_document

PLAN_FORMAT, PLAN_VERSION = "zfit-legendre-bump plan", 2


class Choice(NamedTuple):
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
    lumps: tuple[int, ...] = ()
    peaks: tuple[float, ...] = ()  # strong ones elsewhere in the window, whose yields float

    def words(self, blind: bool = False) -> str:
        if not self.span:
            modes = f"lmax={self.lmax} odd_lmax={self.odd_lmax} kept={self.kept}"
            return f"{self.link} window={self.window:g} {modes}"
        variable = {"linear": "m", "log": "log m"}.get(self.coordinate, "the given coordinate")
        peaks = "".join(f" and a peak at {peak:.5g}" for peak in self.peaks * (not blind))
        where = f"from {self.span[0]:.5g} to {self.span[1]:.5g} ({self.window:.0f} sigma)"
        return f"exp of order {self.lmax} in {variable} {where}{peaks}"


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A choice for each mass. Give it, or its file, as LegendreBackground(adapt=...)."""

    choices: Mapping[float, Choice]

    @cached_property
    def _masses(self) -> np.ndarray:
        return np.array(list(self.choices))

    def at(self, mass: float, sigma: float) -> Choice:
        nearest = float(self._masses[np.abs(self._masses - mass).argmin()])
        if abs(nearest - mass) > sigma:
            raise InputError(
                f"The plan has no choice near mass {mass:g}; its nearest is at {nearest:g}."
            )
        choice = self.choices[nearest]
        if not 0.85 < sigma / choice.sigma < 1.18:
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


def _plan(stored: dict[str, Any]) -> Plan:
    choices = {}
    for own in stored["choices"]:
        choice = Choice(*(own[name] for name in Choice._fields[:8]))
        if stored["version"] > 1 and own["span"]:
            low, high = (checked_number("An end of a window", end) for end in own["span"])
            choice = choice._replace(
                span=(low, high),
                coordinate=checked_choice(
                    "coordinate", own["coordinate"], ("linear", "log", "given")
                ),
                lumps=tuple(
                    sorted(
                        {
                            checked_count("A lump", width, least=1, most=100)
                            for width in own["lumps"]
                        }
                    )
                ),
                peaks=tuple(checked_number("A peak", peak) for peak in own["peaks"]),
            )
        checked_choice("link", choice.link, ("linear", "log"))
        checked_number("window", choice.window, above=0.0)
        checked_number("sigma", choice.sigma, above=0.0)
        for name in ("lmax", "odd_lmax", "kept"):
            checked_count(name, own[name], least=-1, most=100)
        choices[checked_number("mass", own["mass"])] = choice
    if not choices:
        raise ValueError("it has no masses")
    return Plan(choices)


def read_plan(path: str | PathLike[str]) -> Plan:
    return read_document(path, PLAN_FORMAT, PLAN_VERSION, _plan)
