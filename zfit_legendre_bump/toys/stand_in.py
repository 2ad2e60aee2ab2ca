"""A lighter model for the thousands of toys that calibrate a sparse window.

They measure only how far the asymptotic formulae are off. With so few events that does not depend on the
signal's systematics, nor on the fine bins far from the peak in a wide window.
"""

import math
from dataclasses import replace

import numpy as np

from ..inference.floating import profile_of
from ..inference.joint import ModelAtMass
from ..inference.profile import Profile, Quantities
from ..model.channel import Channel
from ..solver import problem as field
from ..solver.problem import Data

FEWEST_BINS = 200  # a window with fewer is left as it is
FAR_CELLS = 60
ALIKE = 0.08, 0.3  # the most by which the logarithms of the limits, and z, may differ


def _merged(channel: Channel) -> Channel:
    problems, bins = channel.nominal_problems, len(channel.source)
    if bins < FEWEST_BINS or problems.curves.exponent:
        return channel
    signal = problems.columns[0, -1]
    per_sigma = signal.sum() ** 2 / (signal @ signal) / (2 * math.sqrt(math.pi))
    sizes = np.where(
        signal > 1e-3 * signal.max(), max(per_sigma / 4, 1.0), min(3 * per_sigma, bins / FAR_CELLS)
    )
    starts = np.flatnonzero(np.diff(np.floor(np.cumsum(1 / sizes) - 1e-6), prepend=-1))
    merged = problems._replace(
        columns=np.add.reduceat(problems.columns, starts, axis=2),
        offset=np.add.reduceat(problems.offset, starts, axis=1),
        lows=np.minimum.reduceat(problems.lows, starts, axis=1),
        highs=np.maximum.reduceat(problems.highs, starts, axis=1),
        source=np.arange(len(starts))[None],
        bins=np.array([len(starts)]),
        middle=np.ones(1, np.int64),
    )
    data = Data(np.add.reduceat(channel.data.counts, starts, axis=1), channel.data.pulls)
    return replace(channel, build=lambda _: merged, data=data, source=channel.source[starts])


def stand_in(
    local: ModelAtMass, profile: Profile, wanted: Quantities
) -> tuple[Profile, float, float]:
    """With the factor to the profile's limit, and the shift to its z. If those are large, the profile."""
    first = local.categories[0]
    light = all(not own.with_pulls().pulls for own in local.categories) and all(
        len(c.source) < FEWEST_BINS for c in profile.channels
    )
    if (
        light
        or wanted.limit_level
        or first.method.profile
        or first.pvalue_from == "wide"
        or any(own.shapes_float for own in local.categories)
    ):
        return profile, 1.0, 0.0
    pairs = zip(local.nominal().channels(), profile.channels, strict=True)
    found = profile_of(
        [_merged(own.with_data(other.data.counts[0], own.data.pulls[0])) for own, other in pairs]
    )
    (z, limit), (own_z, own_limit) = (
        own.rows(wanted.limit_only())[0, [field.SIGNIFICANCE, field.LIMIT]]
        for own in (profile, found)
    )
    if abs(math.log(limit / own_limit)) < ALIKE[0] and abs(z - own_z) < ALIKE[1]:
        return found, limit / own_limit, z - own_z
    return profile, 1.0, 0.0
