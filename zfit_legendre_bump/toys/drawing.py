"""Pseudo-experiments in one window."""

from collections.abc import Sequence

import numpy as np

from ..errors import FitError, InputError, checked_count
from ..inference.profiles.profile import Profile, Quantities, Solution
from ..solver.problem import Data
from ..spectrum import Floats

BATCH = 1000  # toys in one call of the solver
TOYS_LIMIT = 10**8  # each leaves a number in memory, and in a stored scan
MOST_LOST = 0.002  # a share of failed toys that cannot move a p-value that matters
MOST_LOST_OF_BANDS = 0.005  # it moves a 2σ quantile by a tenth of a σ at worst


def checked_toys(toys: int, least: int = 50) -> int:
    return checked_count("toys", toys, least=least, most=TOYS_LIMIT)


def check_can_draw(profile: Profile) -> None:
    if any(channel.other_constraints for channel in profile.channels):
        raise InputError(
            "Toys must repeat the measurement behind each constraint, and can do so only for "
            "independent Gaussian ones. Use those, or the asymptotic formulae."
        )


def draw_around(truth: Sequence[Data], count: int, rng: np.random.Generator) -> list[Data]:
    """Poisson counts, and a new measurement for each constraint."""
    return [
        Data(
            rng.poisson(data.counts[0], (count, data.counts.shape[1])).astype(float),
            data.pulls + rng.standard_normal((count, data.pulls.shape[1])),
        )
        for data in truth
    ]


def draw(truth: Sequence[Solution], count: int, rng: np.random.Generator) -> list[Data]:
    """So many toys of each channel, around these fits."""
    return draw_around([Data(fit.total[None], fit.pulls[None]) for fit in truth], count, rng)


def check_losses(lost: int, total: int, share: float = MOST_LOST) -> None:
    """A few failed toys cannot move a quantile; more could."""
    if lost > share * total:
        raise FitError(f"{lost} of {total} fits to toys did not converge.")


def succeeded(rows: Floats, share: float = MOST_LOST) -> np.ndarray:
    """Which toys have a first field."""
    good = np.isfinite(rows[:, 0])
    check_losses(int((~good).sum()), len(rows), share)
    return good


def fitted_limits(limits: Floats) -> Floats:
    """Those of the toys of a band whose fits have not failed. One always may."""
    return limits[succeeded(limits[:, None], max(MOST_LOST_OF_BANDS, 1.5 / len(limits)))]


def toy_rows(
    profile: Profile, strength: float, count: int, rng: np.random.Generator, wanted: Quantities
) -> Floats:
    """The answers for toys drawn from the best fit at this yield, each with its own selection."""
    check_can_draw(profile)
    truth = profile.solutions(strength, strength)
    batches = (draw(truth, min(BATCH, count - done), rng) for done in range(0, count, BATCH))
    rows = np.vstack([profile.many(data, wanted)[:, 0] for data in batches])
    return rows[succeeded(rows)]
