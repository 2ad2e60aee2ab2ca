"""The background model chosen at each mass, which can be frozen before unblinding."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import NamedTuple

import numpy as np

from ..errors import InputError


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
        """Write it as JSON. It holds no yield."""
        from ..io.stored import write_plan

        write_plan(path, self)

    def __repr__(self) -> str:
        doubtful = sum(not choice.mended for choice in self.choices.values())
        return f"<Plan for {len(self.choices)} masses, of which {doubtful} could not be mended>"
