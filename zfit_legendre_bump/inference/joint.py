"""From the models of all categories to profiles and rows at any masses."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..errors import FitError, InputError, VetoedError
from ..model.assembly import channel_for, density_at, problems_for
from ..model.category import Category
from ..model.channel import Channel
from ..model.families import Method
from ..model.plan import SOFT_MODES, Choice, Plan
from ..model.stacking import can_stack, stacked
from ..model.windows import Windows
from ..solver import problem as row
from ..solver.batch import solve
from ..solver.problem import Data, Problems
from ..spectrum import Columns, Floats
from .adapt.chosen import chosen
from .adapt.rule import Chooser
from .columns import DENSITY, SHARE, adequacy_cells, failed_columns, joined, mode_words, to_columns
from .flags import in_words, with_flag
from .interior import joint_answers
from .methods import profile_for
from .profile import EVERYWHERE, Profile, Quantities

MOST_NUMBERS = 2**21  # in the design matrices of one call of the solver
REMEMBERED = 8  # models of single masses: each stage of a row asks for its model again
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


def _is_vetoed(category: Category, mass: float) -> bool:
    if category.background.adapt or not category.vetoes:
        return any(low <= mass <= high for low, high in category.vetoes)
    try:
        problems_for(category.nominal(), category.windows(np.array([mass])))
    except InputError as error:
        return isinstance(error, VetoedError)
    return False


class ModelAtMass(NamedTuple):
    """One test mass: the model and the window of each category."""

    categories: tuple[Category, ...]
    windows: list[Windows]
    problems: Problems | None = None  # in a batch, which has one category and any number of masses

    def channels(self, position: float | None = None) -> list[Channel]:
        pairs = zip(self.categories, self.windows, strict=True)
        made = self.problems if position is None else None
        return [channel_for(category, own, position, made) for category, own in pairs]

    def profile(self, seed: int = 0, position: float | None = None) -> Profile:
        return profile_for(
            self.categories, self.windows if position is None else [], self.channels(position), seed
        )

    def nominal(self) -> "ModelAtMass":
        """Without systematics, and with every shape at its nominal parameters."""
        if not any(own.has_nuisances for own in self.categories):
            return self
        return ModelAtMass(tuple(own.nominal() for own in self.categories), self.windows)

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

    def _density(self, profile: Profile, rows: Floats) -> Floats:
        total = np.zeros(1)
        if not np.isfinite(rows[0, row.YIELD]):
            return total + np.nan
        besides: list[Any] = [rows[:1, row.BELOW : row.ABOVE + 1]]
        if np.isnan(besides[0]).any():
            pairs = zip(profile.channels, profile.solutions(*EVERYWHERE), strict=True)
            besides = [
                fit.background[np.add.outer(c.nominal_problems.middle, [-1, 0])] for c, fit in pairs
            ]
        for category, channel, beside in zip(
            self.categories, profile.channels, besides, strict=True
        ):
            problems = channel.nominal_problems._replace(source=channel.source[None])
            total += density_at(category.spectrum, problems, self.windows[0].masses, beside)
        return total

    def joint_columns(self, wanted: Quantities) -> Columns:
        """By the joint solver, for any number of masses. The rows that it cannot give are failed."""
        stack = stacked(self.categories, self.windows, whole_spectra=True)
        counts, pulls = [own.counts for own in self.categories], np.zeros((1, stack.pulls))
        found = joint_answers(stack, counts, pulls, self.complete(wanted), stack.each)
        rows, picked, beside = found.rows[0], found.submodels[0], found.beside[0]
        words = [
            in_words(submodels, category.family.words)
            for submodels, category in zip(picked.T, self.categories, strict=True)
        ]
        columns = to_columns(
            self.categories, self.windows, rows, reduce(lambda a, b: a + " | " + b, words)
        )
        pieces = zip(self.categories, stack.each, beside.transpose(1, 0, 2), strict=True)
        each = [density_at(c.spectrum, own, columns["mass"], values) for c, own, values in pieces]
        return columns | {DENSITY: np.sum(each, axis=0)}

    def columns(self, profile: Profile, rows: Floats) -> Columns:
        picked = [int(np.fmax(rows[0, row.SUBMODEL], 0))]
        if len(self.categories) > 1:
            picked = [fit.submodel for fit in profile.solutions(*EVERYWHERE)]
        columns = to_columns(
            self.categories, self.windows, rows, [mode_words(self.categories, picked)]
        )
        columns[DENSITY] = self._density(profile, rows)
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
    _recent: dict[float, ModelAtMass] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        kept = {"categories": self.categories, "_choices": dict(self._choices)}
        return kept | {"_choosers": {}, "_recent": {}}

    def chooser(self, k: int) -> Chooser:
        return self._choosers.get(k) or self._choosers.setdefault(k, Chooser(self.categories[k]))

    @cached_property
    def adapts(self) -> bool:
        return any(category.background.adapt for category in self.categories)

    @cached_property
    def _soft(self) -> list[bool]:
        """For each category, whether it adapts by today's rule, and not by an older plan."""
        given = [category.background.adapt for category in self.categories]
        return [
            adapt._rule >= SOFT_MODES if isinstance(adapt, Plan) else bool(adapt) for adapt in given
        ]

    @property
    def has_soft_modes(self) -> bool:
        return any(self._soft)

    @property
    def is_soft(self) -> bool:
        """True if every category has soft modes, so that a sparse mass needs no toys."""
        return all(self._soft)

    @cached_property
    def batched(self) -> bool:
        """Can the solver take many masses in one call?"""
        category = self.categories[0]
        plain = not category.method.profile and category.pvalue_from == "envelope"
        return (
            len(self.categories) == 1
            and plain
            and not (category.floats or self.adapts or self.stacks)
        )

    @cached_property
    def stacks(self) -> bool:
        """Can the joint solver give the rows of a scan?"""
        return self.categories[0].pvalue_from == "envelope" and can_stack(self.categories)

    @property
    def method(self) -> Method:
        return self.categories[0].method

    @property
    def hard_edges(self) -> list[tuple[float, float]]:
        return sorted({edge for own in self.categories if own.survey for edge in own.survey.edges})

    def present(self, mass: float) -> tuple[Category, ...]:
        """The categories that have data and efficiency at this mass. If none has, the fit will say why."""
        if len(self.categories) == 1:
            return self.categories
        inside = [own for own in self.categories if own.has_data_at(mass)]
        with suppress(InputError):  # the fit says what is wrong with an efficiency
            inside = [own for own in inside if own.sees_signal_at(mass)] or inside
        return tuple(
            [own for own in inside if not _is_vetoed(own, mass)] or inside or self.categories
        )

    def choices(self, mass: float) -> tuple[Choice | None, ...]:
        """For each category; None if it does not adapt. Made once, so that toys honour it."""

        def choice(k: int, category: Category) -> Choice | None:
            if isinstance(adapt := category.background.adapt, Plan):
                return adapt.at(mass, category.signal.sigma_at(mass))
            return self.chooser(k).choose(mass) if adapt else None

        if mass not in self._choices:
            self._choices[mass] = tuple(
                choice(c.index, c) if c in present else None
                for present in [self.present(mass)]
                for c in self.categories
            )
        return self._choices[mass]

    def with_choices(self, choices: Sequence[Choice | None], mass: float) -> ModelAtMass:
        pairs = ((own, choices[own.index]) for own in self.present(mass))
        categories = tuple(chosen(own, choice, mass) if choice else own for own, choice in pairs)
        return ModelAtMass(categories, [own.windows(np.array([mass])) for own in categories])

    def at(self, mass: float) -> ModelAtMass:
        if not self.adapts:
            return self.with_choices([None] * len(self.categories), mass)
        local = self._recent.get(mass) or self.with_choices(self.choices(mass), mass)
        if len(self._recent) > REMEMBERED:
            self._recent.clear()
        self._recent[mass] = local
        return local

    def bins_used(self, masses: Floats) -> list[slice]:
        """For each category, the run of bins that the windows of these masses reach."""
        groups: list[list[Windows]] = [[] for _ in self.categories]
        if not self.adapts and len(groups) == 1:
            groups[0].append(self.categories[0].windows(masses))
        for local in () if groups[0] else map(self.at, masses.tolist()):
            for category, windows in zip(local.categories, local.windows, strict=True):
                groups[category.index].append(windows)
        ends = [
            np.hstack([(w.first_bin, w.first_bin + w.bins) for w in own])
            if own
            else np.zeros(1, int)
            for own in groups
        ]
        return [slice(own.min(), own.max()) for own in ends]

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
                words.append(choice.words(mass, blind))
            else:
                words.append("absent" if category.background.adapt else "as given")
        return " | ".join(words)

    def with_backgrounds(self, columns: Columns, blind: bool = False) -> Columns:
        """With the column that says what adapt has assumed."""
        if not self.adapts:
            return columns
        words = [self._assumed(mass, blind) for mass in columns["mass"].tolist()]
        return columns | {"background": np.array(words)}

    def columns(self, masses: Floats, wanted: Quantities, seed: int) -> tuple[Columns, Errors]:
        """The asymptotic rows, and why any are missing."""
        errors: Errors = {}
        columns = joined(list(self._pieces(masses, wanted, seed, errors)))
        if len(self.categories) > 1 or self.categories[0].efficiency != 1:
            columns[SHARE] = np.full(len(masses), np.nan)
            fitted = np.isfinite(columns[DENSITY])
            columns[SHARE][fitted] = self.shares(masses[fitted])
        return columns, errors

    def _pieces(
        self, masses: Floats, wanted: Quantities, seed: int, errors: Errors, jointly: bool = True
    ) -> Iterator[Columns]:
        """Halve the list until it fits in memory, and until each bad mass stands alone."""
        try:
            if len(masses) == 1:
                local = self.at(float(masses[0]))
                if self.stacks and jointly and can_stack(local.categories):
                    yield from self._jointly(local, wanted, seed, errors)
                    return
                profile = local.profile(seed)
                yield local.columns(profile, profile.rows(local.complete(wanted)))
                return
            if (
                self.stacks
                and not self.adapts
                and len(present := set(map(self.present, masses.tolist()))) == 1
            ):
                (categories,) = present
                local = ModelAtMass(categories, [own.windows(masses) for own in categories])
                size = sum(own.bins.max() + 100 for own in local.windows) * (
                    categories[0].family.parameters + 10
                )
                if can_stack(categories) and len(masses) * size <= MOST_NUMBERS:
                    yield from self._jointly(local, wanted, seed, errors)
                    return
            elif self.batched:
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

    def _jointly(
        self, local: ModelAtMass, wanted: Quantities, seed: int, errors: Errors
    ) -> Iterator[Columns]:
        columns = local.joint_columns(wanted)
        left = np.flatnonzero(np.isnan(columns["signal_yield"])).tolist()
        for start, stop in pairwise([-1, *left, len(columns["mass"])]):
            yield {name: own[start + 1 : stop] for name, own in columns.items()}
            if stop in left:
                yield from self._pieces(
                    columns["mass"][[stop]], wanted, seed, errors, jointly=False
                )

    @staticmethod
    def _batch(local: ModelAtMass, wanted: Quantities) -> Columns:
        (category,), (local, rows) = local.categories, local.solved(wanted)
        assert local.problems
        picked = np.fmax(rows[:, row.SUBMODEL], 0).astype(int)
        modes = in_words(picked, category.family.words)
        density = density_at(
            category.spectrum,
            local.problems,
            local.windows[0].masses,
            rows[:, row.BELOW : row.ABOVE + 1],
        )
        return to_columns(local.categories, local.windows, rows, modes) | {DENSITY: density}
