"""The profile that suits some channels."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from ...errors import FitError, InputError
from ...model.arrays.channel import Channel
from ...solver import problem as field
from ...solver.problem import Data
from ...spectrum import Floats
from .profile import CompiledProfile, EnvelopeProfile, Lowest, Quantities, Solution
from .settled_profile import SettledProfile


class TabulatedProfile(CompiledProfile):
    """With a shape parameter in a table. A fit that leaves its table is linearised until it settles."""

    @cached_property
    def _settled(self) -> SettledProfile:
        return SettledProfile(self.parts, self.families)

    def lowest(self, low: float, high: float) -> Lowest:
        with suppress(FitError):
            return super().lowest(low, high)
        return self._settled.lowest(low, high)

    def values(self, yields: Floats) -> Floats:
        with suppress(FitError):
            return super().values(yields)
        return self._settled.values(yields)

    def solutions(self, low: float, high: float) -> list[Solution]:
        with suppress(FitError):
            return super().solutions(low, high)
        return self._settled.solutions(low, high)

    def many(self, data: Sequence[Data], wanted: Quantities) -> Floats:
        rows = super().many(data, wanted)
        for k in np.flatnonzero(np.isnan(rows[:, 0, field.YIELD])):
            one = [Data(counts[[k]], pulls[[k]]) for counts, pulls in data]
            rows[k] = self._settled.many(one, wanted)[0]
        return rows


def _counting_constraints_once(channels: Sequence[Channel]) -> tuple[Channel, ...]:
    parts = []
    seen = set[str]()
    for channel in channels:
        names = {n.name for n in channel.nuisances if n.shared}
        others = [other for other in channels if other is not channel]
        tied = (names | channel.shared_columns) & {
            name for other in others for name in other.shared_columns
        }
        if channel.other_constraints:
            tied |= names & seen
        if tied:
            raise InputError(
                f"{min(tied)!r} is shared between categories, and is a yield or has a constraint that is "
                "not Gaussian. Fix it, give each category its own, or use lb.EnvelopeMinimizer."
            )
        parts.append(channel.unconstrained(seen) if names & seen else channel)
        seen |= names
    return tuple(parts)


def profile_of(channels: Sequence[Channel], tested: Hashable = None) -> EnvelopeProfile:
    """The envelope of one channel, or the sum of several. A shared constraint is counted once."""
    parts = _counting_constraints_once(channels)
    families = [(0, part.family.competing) for part in parts]
    variations = [part.arrays.variations for part in parts if part.arrays]
    roams = any(len(each.starts) for each in variations)
    if tested or len(variations) < len(parts) or (roams and len(parts) > 1):
        return SettledProfile(parts, families, tested)
    if any(part.arrays and part.arrays.is_tabulated for part in parts):
        return TabulatedProfile(parts, families)
    return CompiledProfile(parts, families)
