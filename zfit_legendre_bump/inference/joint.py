"""From the models of all categories to profiles and rows at any masses."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..errors import FitError, InputError, VetoedError
from ..model.assembly import channel_for, problems_for
from ..model.category import Category
from ..model.channel import Channel
from ..model.families import Method
from ..model.plan import Choice, Plan
from ..model.windows import Windows
from ..solver import problem as row
from ..solver.batch import solve
from ..solver.problem import Data, Problems
from ..spectrum import Columns, Floats
from .adaptation import Chooser, chosen
from .columns import adequacy_cells, failed_columns, joined, mode_words, to_columns
from .flags import in_words, with_flag
from .floating import profile_of
from .methods import profile_for
from .profile import EVERYWHERE, Profile, Quantities

MOST_NUMBERS = 2**21  # in the design matrices of one call of the solver
NARROW_COLUMNS = ("narrow_yield", "narrow_error", "narrow_significance")
MOVING = 0.6  # in σ: the range within which a peak may float without a flag
NOT_CONVERGED = (
    "The fit at mass {:g} did not converge, or its model cannot be positive in every bin."
)
Errors = dict[float, InputError | FitError]


def peak_moves(channel: Channel, sigma: float) -> bool:
    """Can a floating parameter take the signal far enough to find another fluctuation?"""

    def middle(values: Floats) -> float:
        try:
            below = np.cumsum(np.abs(channel.build(values).columns[0, -1]))
        except InputError:  # the shape does not exist so far out
            return math.nan
        if not below[-1] > 0:
            return math.nan
        return float(
            np.interp(0.5 * below[-1], below, channel.edges[channel.source - channel.first_bin + 1])
        )

    for k, own in enumerate(channel.nuisances):
        reach = min(
            own.error, max(own.high - own.value, own.value - own.low), abs(own.value) + sigma
        )
        ends = np.tile(channel.nominal, (2, 1))
        ends[:, k] = np.clip([own.value - reach, own.value + reach], own.low, own.high)
        if abs(middle(ends[1]) - middle(ends[0])) > MOVING * sigma:
            return True
    return False


class ModelAtMass(NamedTuple):
    """One test mass: the model and the window of each category."""

    categories: tuple[Category, ...]
    windows: list[Windows]
    problems: Problems | None = None  # in a batch, which has one category and any number of masses

    def profile(self, seed: int = 0, position: float | None = None) -> Profile:
        pairs = zip(self.categories, self.windows, strict=True)
        made = self.problems if position is None else None
        channels = [channel_for(category, own, position, made) for category, own in pairs]
        return profile_for(self.categories[0], channels, seed)

    def complete(self, wanted: Quantities) -> Quantities:
        """The limit asked for, and every other column."""
        return Quantities(
            1.0, wanted.alpha, wanted.limit_level, adequacy_cells(self.categories), True
        )

    def solved(self, wanted: Quantities) -> tuple["ModelAtMass", Floats]:
        """As a batch, with the complete row of each mass. That needs no profile."""
        (category,), (windows,) = self.categories, self.windows
        problems = problems_for(category, windows)
        data = Data(category.counts, np.zeros((1, problems.side_rows.shape[1])))
        rows = solve(problems, data, self.complete(wanted).request(0, category.family.competing))
        return ModelAtMass(self.categories, self.windows, problems), rows[0, :, 0]

    def columns(self, profile: Profile, rows: Floats) -> Columns:
        picked = [int(np.fmax(rows[0, row.SUBMODEL], 0))]
        if len(self.categories) > 1:
            picked = [fit.submodel for fit in profile.solutions(*EVERYWHERE)]
        modes = [d.family.submodels[m] for d, m in zip(self.categories, picked, strict=True)]
        columns = to_columns(self.categories, self.windows, rows, [mode_words(modes)])
        moves = any(
            c.signal.floats and peak_moves(channel, own.sigmas.item())
            for c, channel, own in zip(self.categories, profile.channels, self.windows, strict=True)
        )
        return columns | {"flags": with_flag(columns["flags"], "floating_peak", moves)}


@dataclass(frozen=True, eq=False)
class JointModel:
    """The categories of a search, which share the signal strength."""

    categories: tuple[Category, ...]
    _choices: dict[float, tuple[Choice | None, ...]] = field(default_factory=dict)
    _choosers: dict[int, Chooser] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {"categories": self.categories, "_choices": dict(self._choices), "_choosers": {}}

    def _chooser(self, k: int) -> Chooser:
        return self._choosers.get(k) or self._choosers.setdefault(k, Chooser(self.categories[k]))

    @cached_property
    def adapts(self) -> bool:
        return any(category.background.adapt for category in self.categories)

    @cached_property
    def batched(self) -> bool:
        """Can the solver take many masses in one call?"""
        category = self.categories[0]
        plain = not category.method.profile and category.pvalue_from == "envelope"
        return len(self.categories) == 1 and plain and not category.floats and not self.adapts

    @property
    def method(self) -> Method:
        return self.categories[0].method

    @property
    def hard_edges(self) -> list[tuple[float, float]]:
        return sorted({edge for own in self.categories if own.survey for edge in own.survey.edges})

    def choices(self, mass: float) -> tuple[Choice | None, ...]:
        """For each category; None if it does not adapt. Made once, so that toys honour it."""

        def choice(k: int, category: Category) -> Choice | None:
            if isinstance(adapt := category.background.adapt, Plan):
                return adapt.at(mass, category.signal.sigma_at(mass))
            return self._chooser(k).choose(mass) if adapt else None

        if mass not in self._choices:
            self._choices[mass] = tuple(choice(*own) for own in enumerate(self.categories))
        return self._choices[mass]

    def prepare(self, masses: Floats) -> None:
        """Tell adapt which masses are to come."""
        new = [mass for mass in masses.tolist() if mass not in self._choices]
        for k, category in enumerate(self.categories):
            if (
                new
                and category.background.adapt
                and not isinstance(category.background.adapt, Plan)
            ):
                self._chooser(k).prepare(new)

    def _with(self, choices: Sequence[Choice | None], mass: float) -> ModelAtMass:
        pairs = zip(self.categories, choices, strict=True)
        categories = tuple(chosen(own, choice, mass) if choice else own for own, choice in pairs)
        return ModelAtMass(categories, [own.windows(np.array([mass])) for own in categories])

    def at(self, mass: float) -> ModelAtMass:
        return self._with(
            self.choices(mass) if self.adapts else [None] * len(self.categories), mass
        )

    def _narrow_answer(self, mass: float) -> Floats:
        """The yield, the error and z in the cautious window; NaN if that cannot be fitted."""
        try:
            narrow = [
                own and self._chooser(k).narrow(mass) for k, own in enumerate(self.choices(mass))
            ]
            channels = self._with(narrow, mass).profile().channels
            wide = profile_of(channels).only([-1] * len(channels)).rows(Quantities(level=1.0))[0]
        except (InputError, FitError):
            return np.full(3, np.nan)
        return np.array(
            [wide[row.YIELD], 0.5 * (wide[row.HIGH] - wide[row.LOW]), wide[row.SIGNIFICANCE]]
        )

    def bins_used(self, masses: Floats) -> list[slice]:
        """For each category, the run of bins that the windows of these masses reach."""
        if self.adapts:
            groups = list(zip(*(self.at(mass).windows for mass in masses.tolist()), strict=True))
        else:
            groups = [(category.windows(masses),) for category in self.categories]
        ends = [np.hstack([(w.first_bin, w.first_bin + w.bins) for w in own]) for own in groups]
        return [slice(own.min(), own.max()) for own in ends]

    def with_choices(self, columns: Columns, blind: bool = False) -> Columns:
        """What adapt has assumed and, unless blind, the answer of the cautious window."""
        if not self.adapts:
            return columns
        masses = columns["mass"].tolist()
        made = (self._choices.get(mass, ()) for mass in masses)
        words = [" | ".join(c.words(blind) if c else "as given" for c in own) for own in made]
        narrow = (
            {}
            if blind
            else dict(
                zip(
                    NARROW_COLUMNS,
                    np.transpose(list(map(self._narrow_answer, masses))),
                    strict=True,
                )
            )
        )
        return columns | {"background": np.array(words)} | narrow

    def columns(self, masses: Floats, wanted: Quantities, seed: int) -> tuple[Columns, Errors]:
        """The asymptotic rows, and why any are missing."""
        errors: Errors = {}
        self.prepare(masses)
        return self.with_choices(joined(list(self._pieces(masses, wanted, seed, errors)))), errors

    def _pieces(
        self, masses: Floats, wanted: Quantities, seed: int, errors: Errors
    ) -> Iterator[Columns]:
        """Halve the list until it fits in memory, and until each bad mass stands alone."""
        try:
            if len(masses) == 1:
                local = self.at(float(masses[0]))
                profile = local.profile(seed)
                yield local.columns(profile, profile.rows(local.complete(wanted)))
                return
            if self.batched:
                windows = self.categories[0].windows(masses)
                size = windows.bins.max() * self.categories[0].family.parameters
                if len(masses) * size <= MOST_NUMBERS:
                    yield self._batch(ModelAtMass(self.categories, [windows]), wanted)
                    return
        except (InputError, FitError) as error:
            if len(masses) == 1:
                errors[float(masses[0])] = error.with_traceback(None)
                flag = "vetoed" if isinstance(error, VetoedError) else "failed"
                yield failed_columns(masses[0], self.categories[0].signal.sigma_at(masses[0]), flag)
                return
        for half in np.array_split(masses, 2):
            yield from self._pieces(half, wanted, seed, errors)

    @staticmethod
    def _batch(local: ModelAtMass, wanted: Quantities) -> Columns:
        (category,), (_, rows) = local.categories, local.solved(wanted)
        picked = np.fmax(rows[:, row.SUBMODEL], 0).astype(int)
        modes = in_words(picked, lambda m: mode_words([category.family.submodels[m]]))
        return to_columns(local.categories, local.windows, rows, modes)
