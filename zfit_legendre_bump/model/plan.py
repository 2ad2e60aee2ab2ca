"""The background model chosen at each mass, which can be frozen before unblinding."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, checked_choice, checked_count, checked_number
from ..io.documents import read_document, write_document

PLAN_FORMAT = "zfit-legendre-bump plan"


class Choice(NamedTuple):
    link: str
    window: float
    lmax: int
    odd_lmax: int
    kept: int  # every submodel has the modes up to this one
    spurious: float | None  # the estimated |z| without signal; None if that could not be estimated
    mended: bool
    sigma: float = 0.0  # of the signal that it was made for

    def words(self) -> str:
        modes = f"lmax={self.lmax} odd_lmax={self.odd_lmax} kept={self.kept}"
        return f"{self.link} window={self.window:g} {modes}"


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
        write_document(path, PLAN_FORMAT, 1, {"choices": choices})

    def __repr__(self) -> str:
        doubtful = sum(not choice.mended for choice in self.choices.values())
        return f"<Plan for {len(self.choices)} masses, of which {doubtful} could not be mended>"


def _plan(stored: dict[str, Any]) -> Plan:
    choices = {}
    for own in stored["choices"]:
        choice = Choice(**{name: own[name] for name in Choice._fields})
        checked_choice("link", choice.link, ("linear", "log"))
        checked_number("window", choice.window, above=0.0)
        checked_number("sigma", choice.sigma, above=0.0)
        for name in ("lmax", "odd_lmax", "kept"):
            checked_count(name, own[name], least=-1)
        choices[checked_number("mass", own["mass"])] = choice
    if not choices:
        raise ValueError("it has no masses")
    return Plan(choices)


def read_plan(path: str | PathLike[str]) -> Plan:
    return read_document(path, PLAN_FORMAT, 1, _plan)
