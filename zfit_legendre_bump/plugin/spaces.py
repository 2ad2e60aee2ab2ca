"""The edges and the ranges of zfit's spaces."""

from typing import Any

import numpy as np
import zfit

from ..errors import InputError
from ..spectrum import Floats

Ranges = tuple[tuple[float, float], ...]


def edges_of(space: Any, name: str | None = None) -> Floats:
    """Those of the named observable, or of the only one."""
    if not (isinstance(space, zfit.Space) and space.is_binned and (name or space.n_obs == 1)):
        raise InputError(f"A binned, one-dimensional zfit.Space is needed, not {space!r}.")
    return np.array(space.binning[space.obs.index(name) if name else 0].edges, dtype=float)


def ranges_of(space: Any) -> Ranges:
    """There are several for a sum of spaces."""
    if not (isinstance(space, zfit.core.space.BaseSpace) and space.has_limits and space.n_obs == 1):
        raise InputError(f"A one-dimensional zfit.Space with limits is needed, not {space!r}.")
    ends = [[float(np.ravel(limit)[0]) for limit in piece.v1.limits] for piece in space]
    return tuple(sorted((low, high) for low, high in ends))


def limits_of(space: Any) -> tuple[float, float]:
    ranges = ranges_of(space)
    return ranges[0][0], ranges[-1][1]


def within(ranges: Ranges, masses: Floats) -> np.ndarray:
    return np.any([(masses >= low) & (masses <= high) for low, high in ranges], axis=0)
