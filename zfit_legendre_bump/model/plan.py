"""The background model chosen at each mass, which can be frozen before unblinding."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from ..errors import InputError
from ..execution.versions import versions
from ..io.export.documents import read_document, write_document

PLAN_FORMAT = "zfit-legendre-bump plan"
PLAN_VERSION = 4
SOFT_MODES = 3  # the first version whose sparse masses use the convolution
ONE_CURVE = 4  # the first version with one curve for the whole spectrum
SAME_SIGMA = 0.85, 1.18  # ratios of σ within which a choice still suits the signal


def rule_of(adapt: "bool | Plan | str") -> int:
    """The version of the plan that holds the choices of this setting, or 0 without adapt."""
    if isinstance(adapt, Plan):
        return adapt._rule
    return PLAN_VERSION if adapt else 0


class Choice(ABC):
    """What was chosen at one mass. inference/adapt/ has the kinds, and makes the model of each."""

    sigma: float  # of the signal that it was made for

    @property
    @abstractmethod
    def rule(self) -> int:
        """The version of the format that first held such a choice."""

    @classmethod
    @abstractmethod
    def stored(cls, choices: Mapping[float, Any]) -> dict[str, Any]:
        """Choices of this kind as plain data, with the version of their format."""


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A choice for each mass. Give it, or its file, as LegendreBackground(adapt=...).

    That of a CombinedHunt has a plan for each category, by name. Give it to each of the hunts.
    """

    choices: Mapping[float, Choice]
    categories: Mapping[str, "Plan"] = field(default_factory=dict, kw_only=True)
    # Of the software that made the choices. A file from before release 1.0 does not say.
    _versions: Mapping[str, str] | None = field(default_factory=versions, kw_only=True)

    @cached_property
    def _masses(self) -> np.ndarray:
        return np.array(list(self.choices))

    @cached_property
    def _rule(self) -> int:
        """The oldest version of the format among its choices."""
        rules = [choice.rule for choice in self.choices.values()]
        return min([*rules, *(plan._rule for plan in self.categories.values())])

    def _of_category(self, name: str) -> "Plan":
        """The plan of the category with this name. A plan of one spectrum serves any category."""
        if not self.categories:
            return self
        if name not in self.categories:
            wanted = f"and none is called {name!r}" if name else "so it needs a CombinedHunt"
            raise InputError(
                f"The plan is for the categories {', '.join(self.categories)}, {wanted}."
            )
        return self.categories[name]

    def at(self, mass: float, sigma: float) -> Choice:
        """The choice at the nearest mass. It is refused if that is over σ away, or was made for another σ."""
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

    def _stored(self) -> dict[str, Any]:
        """The choices as plain data, with the version of their format."""
        if self.categories:
            each = {name: plan._stored() for name, plan in self.categories.items()}
            return {"version": PLAN_VERSION, "categories": each}
        return next(iter(self.choices.values())).stored(self.choices)

    def save(self, path: str | PathLike[str]) -> None:
        """Write it as JSON. It holds no yield.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        stored = self._stored()
        if self._versions:
            stored["versions"] = dict(self._versions)
        write_document(path, PLAN_FORMAT, stored["version"], stored)

    def __repr__(self) -> str:
        if self.categories:
            return f"<Plan for the categories {', '.join(self.categories)}>"
        return f"<Plan for {len(self.choices)} masses>"


def stored_versions(path: str | PathLike[str]) -> dict[str, str] | None:
    """The versions of the software that made the plan in this file, or None if it does not say."""
    return read_document(
        path, PLAN_FORMAT, PLAN_VERSION, lambda stored: dict(stored.get("versions", ())) or None
    )
