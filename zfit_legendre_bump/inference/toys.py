"""Pseudo-experiments in one window."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..errors import FitError, InputError
from ..solver.problem import Data
from ..spectrum import Floats
from .profile import Profile, Solution, Wanted

Seed: TypeAlias = int | np.random.Generator | None
BATCH = 1000
MOST_LOST = 0.002


def entropy(rng: Seed) -> int:
    """One integer from which every stream of a run is derived."""
    if isinstance(rng, np.random.Generator):
        return int(rng.integers(2**63))
    if rng is None:
        return int(np.random.default_rng().integers(2**63))
    if isinstance(rng, bool) or not isinstance(rng, int | np.integer) or rng < 0:
        raise InputError(f"rng must be a seed (a whole number, 0 or more) or a Generator: {rng!r}.")
    return int(rng)


def stream(seed: int, *keys: float) -> np.random.Generator:
    """Random numbers that depend on the seed and the keys alone, not on the order of the work."""
    words = np.array(keys, dtype=float).view(np.uint32).tolist()
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=words))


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
            rng.poisson(own.counts[0], (count, own.counts.shape[1])).astype(float),
            own.pulls + rng.standard_normal((count, own.pulls.shape[1])),
        )
        for own in truth
    ]


def draw(truth: Sequence[Solution], count: int, rng: np.random.Generator) -> list[Data]:
    return draw_around([Data(fit.total[None], fit.pulls[None]) for fit in truth], count, rng)


def check_losses(lost: int, total: int) -> None:
    """A few failed toys cannot move a quantile; more could."""
    if lost > MOST_LOST * total:
        raise FitError(f"{lost} of {total} fits to toys did not converge.")


def succeeded(rows: Floats) -> np.ndarray:
    """Which toys have a first field."""
    good = np.isfinite(rows[:, 0])
    check_losses(int((~good).sum()), len(rows))
    return good


def toy_rows(
    profile: Profile, strength: float, count: int, rng: np.random.Generator, wanted: Wanted
) -> Floats:
    """The answers for toys drawn from the best fit at this yield, each with its own selection."""
    check_can_draw(profile)
    truth = profile.solutions(strength, strength)
    batches = (draw(truth, min(BATCH, count - done), rng) for done in range(0, count, BATCH))
    rows = np.vstack([profile.many(data, wanted)[:, 0] for data in batches])
    return rows[succeeded(rows)]
