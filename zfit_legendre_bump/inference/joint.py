"""From the models of all categories to profiles and rows at any masses."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..errors import FitError, InputError, VetoedError
from ..model.arrays.assembly import channel_for, density_at, problems_for
from ..model.arrays.channel import Channel
from ..model.arrays.variations import arrays_for
from ..model.category import Category
from ..model.families import Method
from ..model.plan import SOFT_MODES, Choice, Plan
from ..model.windows import Windows
from ..solver import problem as row
from ..solver.problem import Data, Problems
from ..spectrum import Columns, Floats
from .adapt.chosen import bins_of, chosen
from .adapt.rule import Chooser
from .columns import DENSITY, SHARE, adequacy_cells, failed_columns, joined, mode_words, to_columns
from .few_events.statistic import Statistic, statistic_for
from .flags.raising import blind_events, in_words, sparse_share, with_flag
from .methods.catalogue import profile_for
from .profiles import solvers
from .profiles.profile import EVERYWHERE, Profile, Quantities

MOST_NUMBERS = 2**21  # in the design matrices of one call of the solver
REMEMBERED = 8  # models of single masses: each stage of a row asks for its model again
MOVING = 0.6  # in σ: the range within which a peak may float without a flag
NOT_CONVERGED = (
    "The fit at mass {:g} did not converge, or its model cannot be positive in every bin."
)
Errors = dict[float, InputError | FitError]


def peak_moves(channel: Channel, sigma: float) -> bool:
    """True if a floating parameter can take the signal far enough to find another fluctuation."""

    def middle(values: Floats) -> float:
        """The signal's median."""
        try:
            below = np.cumsum(np.abs(channel.build(values).columns[0, -1]))
        except InputError:  # the shape does not exist so far out
            return math.nan
        if not below[-1] > 0:
            return math.nan
        return float(
            np.interp(0.5 * below[-1], below, channel.edges[channel.source - channel.first_bin + 1])
        )

    for k, nuisance in enumerate(channel.nuisances):
        value = nuisance.value
        room = max(nuisance.high - value, value - nuisance.low)
        reach = min(nuisance.error, room, abs(value) + sigma)
        ends = np.tile(channel.nominal, (2, 1))
        ends[:, k] = np.clip([value - reach, value + reach], nuisance.low, nuisance.high)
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


def _numbers_per_mass(category: Category, windows: Windows) -> int:
    """Roughly how many its arrays hold."""
    table = 300 * int(category.window) if category.pulls else 0
    return int(windows.bins.max()) * category.family.parameters + table


class ModelAtMass(NamedTuple):
    """One test mass: the model and the window of each category."""

    categories: tuple[Category, ...]
    windows: list[Windows]
    problems: Sequence[Problems] = ()  # of each category, once they are assembled

    def channels(self, position: float | None = None) -> list[Channel]:
        made = self.problems if self.problems and position is None else [None] * len(self.windows)
        pieces = zip(self.categories, self.windows, made, strict=True)
        return [
            channel_for(category, windows, position, each) for category, windows, each in pieces
        ]

    def profile(self, seed: int = 0, position: float | None = None) -> Profile:
        return profile_for(self.categories[0], self.channels(position), seed)

    def nominal(self) -> "ModelAtMass":
        """Without systematics, and with every shape at its nominal parameters."""
        if not any(category.has_nuisances for category in self.categories):
            return self
        return ModelAtMass(tuple(category.nominal() for category in self.categories), self.windows)

    def complete(self, wanted: Quantities) -> Quantities:
        """The limit asked for, and every other column."""
        return Quantities(
            1.0, wanted.alpha, wanted.limit_level, adequacy_cells(self.categories), True
        )

    def assembled(self) -> "ModelAtMass":
        """With its problems made once, for all that is asked of it. A shape that floats has its own."""
        if self.problems or any(category.shapes_float for category in self.categories):
            return self
        return self._replace(problems=list(map(problems_for, self.categories, self.windows)))

    def solved(self, wanted: Quantities) -> solvers.Answers:
        """The answers at all its masses in one call, which needs no profile. It must be assembled."""
        problems = self.problems
        arrays = list(map(arrays_for, self.categories, self.windows, problems))
        pairs = zip(self.categories, problems, strict=True)
        data = [Data(c.counts, np.zeros((1, each.side_rows.shape[1]))) for c, each in pairs]
        families = [(0, category.family.competing) for category in self.categories]
        request = wanted.request(*families[0])
        return solvers.answers(list(filter(None, arrays)), data, families, request)

    def batch_columns(self, answers: solvers.Answers) -> Columns:
        """The rows of a scan, from what `solved` gave."""
        masses = self.windows[0].masses
        words = []
        density = np.zeros(len(masses))
        for k, (category, problems) in enumerate(zip(self.categories, self.problems, strict=True)):
            words.append(in_words(answers.submodels[0, :, k], category.family.words))
            density += density_at(category.spectrum, problems, masses, answers.beside[0, :, k])
        modes = reduce(lambda left, right: left + " | " + right, words)
        density[np.isnan(answers.rows[0, :, row.YIELD])] = np.nan
        return to_columns(self.categories, self.windows, answers.rows[0], modes) | {
            DENSITY: density
        }

    def _density(self, profile: Profile, rows: Floats) -> Floats:
        """The fitted background at the test mass, in events per unit of mass."""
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

    def columns(self, profile: Profile, rows: Floats) -> Columns:
        """The row of a scan, from a profile of this one mass and its answers."""
        picked = [int(np.fmax(rows[0, row.SUBMODEL], 0))]
        if len(self.categories) > 1:
            picked = [fit.submodel for fit in profile.solutions(*EVERYWHERE)]
        columns = to_columns(
            self.categories, self.windows, rows, [mode_words(self.categories, picked)]
        )
        columns[DENSITY] = self._density(profile, rows)
        moves = any(
            c.signal.floats and peak_moves(channel, windows.sigmas.item())
            for c, channel, windows in zip(
                self.categories, profile.channels, self.windows, strict=True
            )
        )
        return columns | {"flags": with_flag(columns["flags"], "floating_peak", moves)}


@dataclass(frozen=True, eq=False)
class JointModel:
    """The categories of a search, which share the signal strength."""

    categories: tuple[Category, ...]
    _choices: dict[float, tuple[Choice | None, ...]] = field(default_factory=dict)
    _choosers: dict[int, Chooser] = field(default_factory=dict)
    _recent: dict[float, ModelAtMass] = field(default_factory=dict)
    _statistics: dict[float, Statistic] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        kept = {"categories": self.categories, "_choices": dict(self._choices)}
        return kept | {"_choosers": {}, "_recent": {}, "_statistics": {}}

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

    def choices(self, mass: float) -> tuple[Choice | None, ...]:
        """For each category; None if it does not adapt. Made once, so that toys honour it."""

        if mass not in self._choices:
            present = self.present(mass)
            self._choices[mass] = tuple(
                self._choice(category, mass) if category in present else None
                for category in self.categories
            )
        return self._choices[mass]

    def _choice(self, category: Category, mass: float) -> Choice | None:
        adapt = category.background.adapt
        if isinstance(adapt, Plan):
            return adapt.at(mass, category.signal.sigma_at(mass))
        return self.chooser(category.index).choose(mass) if adapt else None

    def with_choices(self, choices: Sequence[Choice | None], mass: float) -> ModelAtMass:
        pairs = ((category, choices[category.index]) for category in self.present(mass))
        categories = tuple(
            chosen(category, choice, mass) if choice else category for category, choice in pairs
        )
        return ModelAtMass(
            categories, [category.windows(np.array([mass])) for category in categories]
        )

    def at(self, mass: float) -> ModelAtMass:
        if not self.adapts:
            return self.with_choices([None] * len(self.categories), mass)
        local = self._recent.get(mass) or self.with_choices(self.choices(mass), mass).assembled()
        if len(self._recent) > REMEMBERED:
            self._recent.clear()
        self._recent[mass] = local
        return local

    def convolution_share(self, local: ModelAtMass, calculation: str) -> float:
        """The weight of the convolution in the answers, beside that of the asymptotic formulae."""
        if calculation != "auto" or not self.is_soft:
            return 0.0
        return sparse_share(blind_events(local.categories))

    def statistic_in(self, local: ModelAtMass) -> Statistic:
        """That of the convolution, for any model with soft modes."""
        return statistic_for(self.categories, local.categories, local.channels())

    def statistic(self, mass: float) -> Statistic:
        """For the model that was chosen."""
        if mass not in self._statistics:
            self._statistics[mass] = self.statistic_in(self.at(mass))
        return self._statistics[mass]

    def bins_used(self, masses: Floats) -> list[slice]:
        """For each category, the run of bins that the windows of these masses reach."""
        groups: list[list[slice]] = [[] for _ in self.categories]
        if not self.adapts and len(groups) == 1:
            groups[0].append(self.categories[0].windows(masses).reach())
        else:
            for mass in masses.tolist():
                for category in self.present(mass):
                    groups[category.index].append(self._bins_at(category, mass))
        return [
            slice(min(bins.start for bins in group), max(bins.stop for bins in group))
            if group
            else slice(0, 0)
            for group in groups
        ]

    def _bins_at(self, category: Category, mass: float) -> slice:
        """A window that adapt has fixed is known without making its model."""
        choice = self.choices(mass)[category.index] if self.adapts else None
        if choice and choice.span:
            return bins_of(category, choice)
        made = chosen(category, choice, mass) if choice else category
        return made.windows(np.array([mass])).reach()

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

    def columns(
        self, masses: Floats, wanted: Quantities, seed: int, calculation: str = "asymptotic"
    ) -> tuple[Columns, Errors]:
        """The asymptotic rows, and why any are missing. A limit that the convolution will replace is 0."""
        errors: Errors = {}
        columns_of = partial(self._columns_of, wanted=wanted, seed=seed, calculation=calculation)
        columns = joined(list(self._pieces(masses, columns_of, errors)))
        if len(self.categories) > 1 or self.categories[0].efficiency != 1:
            columns[SHARE] = np.full(len(masses), np.nan)
            fitted = np.isfinite(columns[DENSITY])
            columns[SHARE][fitted] = self.shares(masses[fitted])
        return columns, errors

    def _batch(self, masses: Floats) -> ModelAtMass | None:
        """The model at all these masses, if they have the same categories and fit in memory together."""
        if len(masses) == 1:
            return self.at(masses.item())
        if not self.batched:
            return None
        categories = self.categories
        if len(categories) > 1:
            categories, *others = set(map(self.present, masses.tolist()))
            if others:
                return None
        local = ModelAtMass(categories, [category.windows(masses) for category in categories])
        numbers = sum(map(_numbers_per_mass, categories, local.windows))
        return local if len(masses) * numbers <= MOST_NUMBERS else None

    def _columns_of(
        self, local: ModelAtMass, wanted: Quantities, seed: int, calculation: str
    ) -> Columns:
        complete = local.complete(wanted)
        floats = any(category.shapes_float for category in local.categories)
        if self.takes_the_envelope and not floats:
            local = local.assembled()
            if self.convolution_share(local, calculation) < 1:
                return local.batch_columns(local.solved(complete))
            answers = local.solved(complete._replace(alpha=0.0, limit_level=0.0))
            answers.rows[..., row.LIMIT] = 0.0
            return local.batch_columns(answers)
        profile = local.profile(seed)
        return local.columns(profile, profile.rows(complete))

    def _pieces(
        self, masses: Floats, columns_of: Callable[[ModelAtMass], Columns], errors: Errors
    ) -> Iterator[Columns]:
        """Halve the list until each part is a batch, and until each bad mass stands alone."""
        try:
            if local := self._batch(masses):
                yield columns_of(local)
                return
        except (InputError, FitError) as error:
            if len(masses) == 1:
                errors[masses.item()] = error.with_traceback(None)
                flag = "vetoed" if isinstance(error, VetoedError) else "failed"
                yield failed_columns(masses[0], self.categories[0].signal.sigma_at(masses[0]), flag)
                return
        for half in np.array_split(masses, 2):
            yield from self._pieces(half, columns_of, errors)
