"""The categories of a search, and their model at any one mass."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..curve.whole import Curve
from ..errors import InputError, VetoedError
from ..model.arrays.assembly import problems_for
from ..model.category import Category
from ..model.families import Method
from ..model.plan import ONE_CURVE, SOFT_MODES, Plan, rule_of
from ..spectrum import Columns, Floats
from .adapt.choices import ModelChoice
from .adapt.on_curve import BlindChoice
from .few_events.statistic import Statistic
from .flags.raising import blind_events, sparse_share
from .model_at_mass import ModelAtMass

REMEMBERED = 8  # models of single masses: each stage of a row asks for its model again
NO_LUMP = ", with no lump"
NOT_CONVERGED = (
    "The fit at mass {:g} did not converge, or its model cannot be positive in every bin."
)
NOT_OBSERVED = "A projection has expected values only, and no {}."


def _is_vetoed(category: Category, mass: float) -> bool:
    """True if the mass lies in a veto or, without adapt, if vetoes leave too little to fit it."""
    if category.background.adapt or not category.vetoes:
        return any(low <= mass <= high for low, high in category.vetoes)
    try:
        problems_for(category.nominal(), category.windows(np.array([mass])))
    except InputError as error:
        return isinstance(error, VetoedError)
    return False


@dataclass(frozen=True, eq=False)
class JointModel:
    """The categories of a search, which share the signal strength."""

    categories: tuple[Category, ...]
    _choices: dict[float, tuple[ModelChoice | None, ...]] = field(default_factory=dict)
    _curves: dict[int, Curve] = field(default_factory=dict)
    _recent: dict[float, ModelAtMass] = field(default_factory=dict)
    _statistics: dict[float, Statistic] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        kept = {"categories": self.categories, "_choices": dict(self._choices)}
        return kept | {"_curves": {}, "_recent": {}, "_statistics": {}}

    def _plan(self, category: Category) -> Plan | None:
        """The frozen plan of this category, or None if it has none."""
        adapt = category.background.adapt
        return adapt._of_category(category.name) if isinstance(adapt, Plan) else None

    def curve(self, k: int) -> Curve:
        """The curve of category k, with its plan's choices if it has any."""
        if k not in self._curves:
            plan = self._plan(self.categories[k])
            choices = plan.choices.values() if plan else ()
            frozen = dict.fromkeys(c.curve for c in choices if isinstance(c, BlindChoice))
            self._curves.setdefault(k, Curve(self.categories[k], list(frozen)))
        return self._curves[k]

    @cached_property
    def adapts(self) -> bool:
        """True if any category takes its background from adapt."""
        return any(category.background.adapt for category in self.categories)

    @property
    def is_projected(self) -> bool:
        """True if the data are an expectation, so that nothing is observed."""
        return self.categories[0].spectrum._is_projected

    @cached_property
    def _oldest_rule(self) -> int:
        """The lowest version of any category's rule, which is 0 for one that does not adapt."""
        return min(rule_of(category.background.adapt) for category in self.categories)

    @property
    def has_old_plans(self) -> bool:
        """True if any category repeats a plan of version 1, 2 or 3."""
        return any(0 < rule_of(c.background.adapt) < ONE_CURVE for c in self.categories)

    @property
    def has_sidebands(self) -> bool:
        """True if every category's sidebands give its level, so that a sparse mass needs no toys."""
        return self._oldest_rule >= SOFT_MODES

    @property
    def is_on_curves(self) -> bool:
        """True if the background of every category is its curve."""
        return self._oldest_rule >= ONE_CURVE

    @cached_property
    def takes_the_envelope(self) -> bool:
        """True if a row is the solver's own, and no method derives another from it."""
        return not self.method.profile and self.categories[0].pvalue_from == "envelope"

    @cached_property
    def batched(self) -> bool:
        """True if many masses share their categories, and so can be solved in one call."""
        floats = any(category.shapes_float for category in self.categories)
        return self.takes_the_envelope and not (floats or self.adapts)

    @property
    def method(self) -> Method:
        return self.categories[0].method

    @property
    def hard_edges(self) -> list[tuple[float, float]]:
        """The gaps and the steps of all the categories, as sorted ranges of mass."""
        return sorted(
            {
                edge
                for category in self.categories
                if category.survey
                for edge in category.survey.edges
            }
        )

    def present(self, mass: float) -> tuple[Category, ...]:
        """The categories that have data and efficiency at this mass. If none has, the fit will say why."""
        if len(self.categories) == 1:
            return self.categories
        inside = [category for category in self.categories if category.has_data_at(mass)]
        with suppress(InputError):  # the fit says what is wrong with an efficiency
            inside = [category for category in inside if category.sees_signal_at(mass)] or inside
        return tuple(
            [category for category in inside if not _is_vetoed(category, mass)]
            or inside
            or self.categories
        )

    def choices(self, mass: float) -> tuple[ModelChoice | None, ...]:
        """Each category's choice, or None if it does not adapt. Made once, so that toys honour it."""

        if mass not in self._choices:
            present = self.present(mass)
            self._choices[mass] = tuple(
                self._choice(category, mass) if category in present else None
                for category in self.categories
            )
        return self._choices[mass]

    def _choice(self, category: Category, mass: float) -> ModelChoice | None:
        """The plan's choice at this mass, or else the data's; None if the category does not adapt."""
        if plan := self._plan(category):
            return cast(ModelChoice, plan.at(mass, category.signal.sigma_at(mass)))
        return (
            BlindChoice.at(self.curve(category.index), mass) if category.background.adapt else None
        )

    def with_choices(self, choices: Sequence[ModelChoice | None], mass: float) -> ModelAtMass:
        """The model at this mass, given a choice or None for each category."""
        categories = []
        for category in self.present(mass):
            if choice := choices[category.index]:
                category = choice.applied(category, self.curve(category.index), mass)
            categories.append(category)
        return ModelAtMass.of(categories, mass)

    def narrow(self, mass: float, sparse: bool) -> ModelAtMass:
        """The model at this mass with a cautious window in each category that adapts."""
        categories = []
        for chosen in self.at(mass).categories:
            k = chosen.index
            if choice := self.choices(mass)[k]:
                chosen = choice.narrow(self.categories[k], self.curve(k), chosen, sparse, mass)
            categories.append(chosen)
        return ModelAtMass.of(categories, mass)

    def on_spectra(self, spectra: Sequence[Floats]) -> "JointModel":
        """The same search of other effective counts."""
        return JointModel(tuple(map(Category.with_counts, self.categories, spectra)))

    def at(self, mass: float) -> ModelAtMass:
        """The model at this mass, with what adapt has chosen there. The last few are remembered."""
        if not self.adapts:
            return self.with_choices([None] * len(self.categories), mass)
        local = self._recent.get(mass) or self.with_choices(self.choices(mass), mass).assembled()
        if len(self._recent) > REMEMBERED:
            self._recent.clear()
        self._recent[mass] = local
        return local

    def convolution_share(self, local: ModelAtMass, calculation: str) -> float:
        """The weight of the convolution in the answers, beside that of the asymptotic formulae."""
        if calculation != "auto" or not self.has_sidebands:
            return 0.0
        return sparse_share(blind_events(local.categories))

    def statistic(self, mass: float) -> Statistic:
        """The counting statistic of the convolution, for the model that was chosen at this mass."""
        if mass not in self._statistics:
            self._statistics[mass] = self.at(mass).statistic()
        return self._statistics[mass]

    def bins_used(self, category: Category, masses: Floats) -> slice:
        """The run of bins that the windows of these masses reach, in a category that does not adapt."""
        if len(self.categories) > 1:
            masses = masses[[category in self.present(mass) for mass in masses.tolist()]]
        return category.windows(masses).reach() if len(masses) else slice(0, 0)

    def shares(self, masses: Floats) -> Floats:
        """The sum of the efficiencies of the categories that are present."""
        return np.array(
            [
                sum(c.efficiencies(np.array([m])).item() for c in self.present(m))
                for m in masses.tolist()
            ]
        )

    def _assumed(self, mass: float, blind: bool) -> str:
        """Each category's background in words; nothing if no choice could be made."""
        words = []
        for choice, category in zip(self._choices.get(mass, ()), self.categories, strict=False):
            if choice:
                words.append(
                    choice.words(mass, blind) + ("" if category.background.lump else NO_LUMP)
                )
            else:
                words.append("absent" if category.background.adapt else "as given")
        return " | ".join(words)

    def with_backgrounds(self, columns: Columns, blind: bool = False) -> Columns:
        """The columns, with a further one that says what adapt has assumed."""
        if not self.adapts:
            return columns
        words = [self._assumed(mass, blind) for mass in columns["mass"].tolist()]
        return columns | {"background": np.array(words)}
