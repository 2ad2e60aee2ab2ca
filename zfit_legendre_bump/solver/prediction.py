"""Every submodel's distance from the wide optimum, by Gram-Schmidt across all of them at once.

The submodels are the innermost index, so the loops vectorise. The part that depends on the
whitening alone is kept apart, since toys and Asimov sets reuse it.
"""

import math

from numba.types import void

from .jit import kernel, unit
from .problem import Floats
from .workspace import WORKSPACE, Workspace


@kernel
def _project_out(w: Workspace, direction: int, vectors: Floats, first: int) -> None:
    """Remove from each submodel's vector, in rows from first on, its part along a direction."""
    units, overlap, models = w.units, w.bounds, len(w.members)
    start = direction * (w.size - w.shared)
    for m in range(models):
        overlap[m] = 0.0
    for j in range(direction + 1):  # the triangle leaves the later coordinates zero
        along, own = units[start + j], vectors[first + j]
        for m in range(models):
            overlap[m] += along[m] * own[m]
    for j in range(direction + 1):
        along, own = units[start + j], vectors[first + j]
        for m in range(models):
            own[m] -= overlap[m] * along[m]


@unit(void(WORKSPACE))
def factorise(w: Workspace) -> None:
    """A unit vector for each optional column and the signal; zero where a submodel lacks it."""
    units, norm, shared, models = w.units, w.predicted_precision, w.shared, len(w.members)
    count, members, scale = w.size - shared, w.members, w.bounds
    for k in range(count):
        for j in range(k + 1):
            value, own = w.triangle[shared + j, shared + k], units[k * count + j]
            for m in range(models):
                own[m] = value
        for earlier in range(k):
            _project_out(w, earlier, units, k * count)
        for m in range(models):
            norm[m] = 0.0
        for j in range(k + 1):
            own = units[k * count + j]
            for m in range(models):
                norm[m] += own[m] ** 2
        for m in range(models):
            scale[m] = 1 / math.sqrt(norm[m])
        for m in range(models if k < count - 1 else 0):
            scale[m] *= members[m, shared + k]
        for j in range(k + 1):
            own = units[k * count + j]
            for m in range(models):
                own[m] *= scale[m]


@unit(void(WORKSPACE))
def predict(w: Workspace) -> None:
    left, count, models = w.left, w.size - w.shared, len(w.members)
    distance, yields, overlap = w.predicted_distance, w.predicted_yield, w.bounds
    for j in range(count):
        value, own = w.centre[w.shared + j], left[j]
        for m in range(models):
            own[m] = value
    for direction in range(count):
        _project_out(w, direction, left, 0 * count)
    precision = w.predicted_precision
    for m in range(models):
        yields[m], distance[m] = overlap[m] / math.sqrt(precision[m]), 0.0
    for j in range(count):
        own = left[j]
        for m in range(models):
            distance[m] += own[m] ** 2
