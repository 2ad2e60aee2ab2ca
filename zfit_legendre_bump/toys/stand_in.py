"""A lighter model for the thousands of toys that calibrate a sparse window.

They measure only how far the asymptotic formulae are off. With so few events that does not depend on
small systematics, nor on the fine bins far from the peak.
"""

import math

from ..inference.joint import ModelAtMass
from ..inference.profile import Profile, Quantities
from ..solver import problem as field
from .coarse import coarse
from .screen import allowance

SMALL = 0.2  # the most by which systematics that are left out can raise z
ALIKE = 0.25, 0.7  # the most by which the logarithms of the limits, and z, may differ


def _without_small_systematics(local: ModelAtMass, profile: Profile) -> tuple[ModelAtMass, Profile]:
    categories, (rise, shift) = local.categories, allowance(local, profile.scale)
    if (
        not any(own.with_pulls().pulls for own in categories)
        or any(own.shapes_float for own in categories)
        or rise + 1.5 * shift > SMALL
    ):
        return local, profile
    nominal = local.nominal().profile()
    counts = [own.data.counts[0] for own in profile.channels]
    return local.nominal(), nominal.on(counts, [own.data.pulls[0] for own in nominal.channels])


def stand_in(
    local: ModelAtMass, profile: Profile, wanted: Quantities
) -> tuple[Profile, float, float]:
    """With the factor to the profile's limit, and the shift to its z. If those are large, the profile."""
    if wanted.limit_level or local.categories[0].method.profile:
        return profile, 1.0, 0.0
    local, light = _without_small_systematics(local, profile)
    if merged := coarse(local, light.channels):
        light = merged.profile(light)
    if light is profile:
        return profile, 1.0, 0.0
    (z, limit), (own_z, own_limit) = (
        own.rows(wanted.limit_only())[0, [field.SIGNIFICANCE, field.LIMIT]]
        for own in (profile, light)
    )
    if abs(math.log(limit / own_limit)) < ALIKE[0] and abs(z - own_z) < ALIKE[1]:
        return light, limit / own_limit, z - own_z
    return profile, 1.0, 0.0
