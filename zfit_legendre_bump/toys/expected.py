"""Expected limits: the quantiles of the limit over background-only toys, each with its selection."""

import numpy as np
from scipy.special import ndtr

from ..execution.streams import stream
from ..inference.profile import Profile, Quantities
from ..solver import problem as field
from ..spectrum import Floats
from .calibration import SIGMAS, null_limits, toy_share
from .drawing import BATCH, check_can_draw, draw_around, succeeded

BANDS = ("expected_m2", "expected_m1", "expected", "expected_p1", "expected_p2")
DEFAULT_TOYS = 1000


def expected_limits(
    null: Profile, wanted: Quantities, calculation: str, count: int, seed: int, mass: float
) -> Floats:
    """null is the profile whose data are the expected background."""
    check_can_draw(null)
    rng = stream(seed, mass, -1)
    if toy_share(calculation, null.describe_wide(0)[field.UNDER_SIGNAL]):
        return np.quantile(null_limits(null, wanted, calculation, count, rng), ndtr(SIGMAS))
    limits, truth = [], [channel.data for channel in null.channels]
    for done in range(0, count, BATCH):
        data = draw_around(truth, min(BATCH, count - done), rng)
        limits.append(null.many(data, wanted.limit_only())[:, 0, field.LIMIT].copy())
    found = np.concatenate(limits)
    return np.quantile(found[succeeded(found[:, None])], ndtr(SIGMAS))
