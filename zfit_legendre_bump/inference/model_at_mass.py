"""The model of every category at one test mass, its profile and its row."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..model.arrays.assembly import channel_for, density_at, problems_for
from ..model.arrays.channel import Channel
from ..model.arrays.variations import arrays_for
from ..model.category import Category
from ..model.windows import Windows
from ..solver import problem as row
from ..solver.problem import Data, Problems
from ..spectrum import Columns, Floats
from .columns import DENSITY, adequacy_cells, mode_words, to_columns
from .few_events.statistic import Statistic, statistic_for
from .flags.raising import in_words, with_flag
from .methods.catalogue import profile_for
from .profiles import solvers
from .profiles.profile import EVERYWHERE, Profile, Quantities

MOVING = 0.6  # in σ: the range within which a peak may float without a flag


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


class ModelAtMass(NamedTuple):
    """One test mass: the model and the window of each category."""

    categories: tuple[Category, ...]
    windows: list[Windows]
    problems: Sequence[Problems] = ()  # of each category, once they are assembled

    @classmethod
    def of(cls, categories: Sequence[Category], mass: float) -> "ModelAtMass":
        """The model of these categories, each with its window at this mass."""
        return cls(
            tuple(categories), [category.windows(np.array([mass])) for category in categories]
        )

    def statistic(self) -> Statistic:
        """The counting statistic of the convolution. Every category must have sidebands."""
        return statistic_for(self.categories, self.channels())

    def channels(self, position: float | None = None) -> list[Channel]:
        """The channel of each category, with the signal at position if that is given."""
        made = self.problems if self.problems and position is None else [None] * len(self.windows)
        pieces = zip(self.categories, self.windows, made, strict=True)
        return [
            channel_for(category, windows, position, each) for category, windows, each in pieces
        ]

    def profile(self, seed: int = 0, position: float | None = None) -> Profile:
        """The profile likelihood of the strength, with the signal at position if that is given."""
        return profile_for(self.categories[0], self.channels(position), seed)

    def nominal(self) -> "ModelAtMass":
        """The model without systematics, and with every shape at its nominal parameters."""
        if not any(category.has_nuisances for category in self.categories):
            return self
        return ModelAtMass(tuple(category.nominal() for category in self.categories), self.windows)

    def complete(self, wanted: Quantities) -> Quantities:
        """What to ask for a whole row: the limit that is wanted, and every other column."""
        return Quantities(
            1.0, wanted.alpha, wanted.limit_level, adequacy_cells(self.categories), True
        )

    def assembled(self) -> "ModelAtMass":
        """The model with its problems made once for all its uses, unless a shape floats."""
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
        return solvers.answers(arrays, data, families, request)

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
