"""Random numbers that do not depend on the order of the work."""

from typing import TypeAlias

import numpy as np

from ..errors import InputError

Seed: TypeAlias = int | np.random.Generator | None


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
