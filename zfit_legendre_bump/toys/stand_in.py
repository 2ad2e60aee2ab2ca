"""A lighter model for the thousands of toys that calibrate a sparse window.

They measure only how far the asymptotic formulae are off. With so few events that does not depend on
small systematics.
"""

import math
from typing import NamedTuple

import numpy as np

from ..inference.model_at_mass import ModelAtMass
from ..inference.profiles.profile import Profile, Quantities
from ..model.arrays.variations import nominal_signal, shape_changes
from ..solver import problem as field

SMALL = 0.2  # the most by which systematics that are left out can raise z
ALIKE = 0.25, 0.7  # the most by which the logarithms of the limits, and z, may differ


def _allowance(local: ModelAtMass, error: float) -> tuple[float, float]:
    """By how much the other systematics may raise z, and the error of the peak's position in σ.

    error is that of the strength. Each pull is allowed 3σ, at half of which it pays for itself.
    """
    each = []
    for category, windows in zip(local.categories, local.windows, strict=True):
        # The larger of the changes at -1σ and +1σ.
        sizes = np.abs(category.effects(windows)[..., 0]).sum(axis=1)
        gain, stretch, shift, spurious = np.linalg.norm(sizes, axis=0)
        edges = windows.edges(category.spectrum)
        for change in shape_changes(category, edges, windows.masses).values():
            signal = nominal_signal(category).fractions(edges, windows.masses)
            stretch += 2 * np.linalg.norm(np.abs(change).sum(axis=1)) / np.linalg.norm(signal)
        rise = 1.5 * (gain + stretch) + 3 * min(spurious / error, 1.0)
        each.append((rise, shift / windows.sigmas.item()))
    rise, shift = np.max(each, axis=0).tolist()
    return rise, shift


def _without_small_systematics(local: ModelAtMass, profile: Profile) -> Profile:
    """The nominal model on the same data, or the profile itself if its systematics are not small."""
    categories = local.categories
    if not any(c.nuisance_parameters for c in categories) or any(
        c.shapes_float for c in categories
    ):
        return profile
    rise, shift = _allowance(local, profile.scale)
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
