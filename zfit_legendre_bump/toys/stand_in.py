"""A lighter model for the thousands of toys that calibrate a sparse window.

They measure only how far the asymptotic formulae are off. With so few events that does not depend on
small systematics.
"""

import math
from typing import NamedTuple

from ..inference.joint import ModelAtMass
from ..inference.profiles.profile import Profile, Quantities
from ..solver import problem as field
from .screen import allowance

SMALL = 0.2  # the most by which systematics that are left out can raise z
ALIKE = 0.25, 0.7  # the most by which the logarithms of the limits, and z, may differ


def _without_small_systematics(local: ModelAtMass, profile: Profile) -> Profile:
    """The nominal model on the same data, or the profile itself if its systematics are not small."""
    categories = local.categories
    if not any(c.pulls for c in categories) or any(c.shapes_float for c in categories):
        return profile
    rise, shift = allowance(local, profile.scale)
    if rise + 1.5 * shift > SMALL:
        return profile
    nominal = local.nominal().profile()
    counts = [channel.data.counts[0] for channel in profile.channels]
    return nominal.on(counts, [channel.data.pulls[0] for channel in nominal.channels])


class StandIn(NamedTuple):
    profile: Profile
    factor: float = 1.0  # from its limit to that of the whole model
    shift: float = 0.0  # and from its z


def stand_in(local: ModelAtMass, profile: Profile, wanted: Quantities) -> StandIn:
    """The model to fit toys with. It is the lighter one only if that answers much as the whole one does."""
    if wanted.limit_level or local.categories[0].method.profile:
        return StandIn(profile)
    light = _without_small_systematics(local, profile)
    if light is profile:
        return StandIn(profile)
    fields = [field.SIGNIFICANCE, field.LIMIT]
    z, limit = profile.rows(wanted.limit_only())[0, fields]
    light_z, light_limit = light.rows(wanted.limit_only())[0, fields]
    most_in_limit, most_in_z = ALIKE
    if abs(math.log(limit / light_limit)) < most_in_limit and abs(z - light_z) < most_in_z:
        return StandIn(light, limit / light_limit, z - light_z)
    return StandIn(profile)
