"""Answers from the joint solver, for categories and systematics, with the general profile behind it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import FitError
from ..model.assembly import channel_for
from ..model.category import Category
from ..model.stacking import Stack, stacked
from ..model.windows import Windows
from ..solver import problem as field
from ..solver.batch import solve
from ..solver.joint.answers import JointAnswers, solve_jointly
from ..solver.problem import Data, Problems
from ..spectrum import Floats
from .combined import summed_adequacy
from .derived import BatchedProfile
from .floating import profile_of
from .profile import Profile, Quantities


def _adequacy(problems: Problems, counts: Floats, cells: int) -> Floats:
    data, wide = (
        Data(counts, np.zeros((len(counts), problems.side_rows.shape[1]))),
        len(problems.members) - 1,
    )
    # No submodel is asked for: the wide model's own fit is all that this needs.
    return solve(problems, data, Quantities(cells=cells).request(wide, wide))[:, :, 0]


def joint_answers(
    stack: Stack,
    counts: Sequence[Floats],
    pulls: Floats,
    wanted: Quantities,
    own: Sequence[Problems],
) -> JointAnswers:
    """own are the problems of each category, with sources that suit its counts."""
    found = solve_jointly(stack.joint, Data(np.hstack(counts), pulls), wanted.request(0, 0))
    found.rows[:, ~stack.usable] = np.nan
    if wanted.cells and np.isfinite(found.rows[..., 0]).any():
        rows = summed_adequacy(
            np.array([_adequacy(*pair, wanted.cells) for pair in zip(own, counts, strict=True)])
        )
        found.rows[..., field.ADEQUACY] = rows[..., field.ADEQUACY]
        found.rows[np.isnan(rows[..., field.CHI2])] = np.nan
    return found


@dataclass(frozen=True, eq=False)
class _Arrays:
    """They do not depend on the data, so profiles on other data share them."""

    categories: Sequence[Category]
    windows: Sequence[Windows]

    @cached_property
    def stack(self) -> Stack:
        return stacked(self.categories, self.windows, whole_spectra=False)

    @cached_property
    def each(self) -> list[Problems]:
        return [own._replace(source=np.arange(own.source.size)[None]) for own in self.stack.each]


@dataclass(frozen=True, eq=False)
class InteriorProfile(BatchedProfile):
    """The same answers as the inner profile's, sooner."""

    arrays: _Arrays

    @classmethod
    def of(
        cls, inner: Profile, categories: Sequence[Category], windows: Sequence[Windows]
    ) -> "InteriorProfile":
        return cls(inner, 0, _Arrays(categories, windows))

    @property
    def resolved(self) -> Profile:
        return self.inner

    def values(self, yields: Floats) -> Floats:
        return (
            self.rows(Quantities(probes=yields))[0, field.FIELDS :]
            + self.inner.lowest(-np.inf, np.inf)[0]
        )

    def _answers(self, data: Sequence[Data], wanted: Quantities) -> Floats:
        counts, pulls = [own.counts for own in data], np.hstack([own.pulls for own in data])
        rows = joint_answers(self.arrays.stack, counts, pulls, wanted, self.arrays.each).rows[:, 0]
        if (left := np.isnan(rows[:, field.YIELD])).any():
            own = len(left) == 1 and all(
                a is b.data for a, b in zip(data, self.channels, strict=True)
            )
            rest = [Data(counts[left], pulls[left]) for counts, pulls in data]
            rows[left] = self.inner.rows(wanted) if own else self.inner.many(rest, wanted)[:, 0]
            if own and np.isnan(rows[0, field.YIELD]) and (safer := self._by_descent()):
                with suppress(FitError):
                    rows = safer.rows(wanted)
        return rows

    def _by_descent(self) -> Profile | None:
        """With a few events, the solver's steps in the pulls can stall on the curved boundary.

        It is slower but safe to move the pulls from outside, since each fit within is then convex.
        """
        category, channel = self.arrays.categories[0], self.channels[0]
        if (
            len(self.channels) > 1
            or not category.systematics.varies_signal
            or channel.data.pulls.any()
        ):
            return None
        outside = channel_for(category.with_pulls(), self.arrays.windows[0])
        return profile_of([outside.with_data(channel.data.counts[0], outside.data.pulls[0])])
