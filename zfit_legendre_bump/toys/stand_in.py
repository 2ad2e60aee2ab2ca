"""A lighter model for the thousands of toys that calibrate a sparse window.

They measure only how far the asymptotic formulae are off. With so few events that does not depend on
small systematics.
"""

import math
from typing import NamedTuple

from ..inference.joint import ModelAtMass
from ..inference.profile import Profile, Quantities
from ..solver import problem as field
from .screen import allowance

SMALL = 0.2  # the most by which systematics that are left out can raise z
ALIKE = 0.25, 0.7  # the most by which the logarithms of the limits, and z, may differ


def _without_small_systematics(local: ModelAtMass, profile: Profile) -> Profile:
    categories, (rise, shift) = local.categories, allowance(local, profile.scale)
    if (
        not any(own.pulls for own in categories)
        or any(own.shapes_float for own in categories)
        or rise + 1.5 * shift > SMALL
    ):
        return profile
    nominal = local.nominal().profile()
    counts = [own.data.counts[0] for own in profile.channels]
    return nominal.on(counts, [own.data.pulls[0] for own in nominal.channels])


class StandIn(NamedTuple):
    profile: Profile
    factor: float = 1.0  # from its limit to that of the whole model
    shift: float = 0.0  # and from its z


def stand_in(local: ModelAtMass, profile: Profile, wanted: Quantities) -> StandIn:
    if wanted.limit_level or local.categories[0].method.profile:
        return StandIn(profile)
    light = _without_small_systematics(local, profile)
    if light is not profile:
        (z, limit), (own_z, own_limit) = (
            own.rows(wanted.limit_only())[0, [field.SIGNIFICANCE, field.LIMIT]]
            for own in (profile, light)
        )
        if abs(math.log(limit / own_limit)) < ALIKE[0] and abs(z - own_z) < ALIKE[1]:
            return StandIn(light, limit / own_limit, z - own_z)
    return StandIn(profile)
