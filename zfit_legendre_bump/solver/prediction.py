"""Every submodel's distance from the wide optimum, by Gram-Schmidt across all of them at once.

Each lane is one submodel. The part that depends on the whitening alone is kept apart, since toys
and Asimov sets reuse it.
"""

import numpy as np

from .compiler import blocks, kernel, repeated, unit
from .problem import Floats
from .vectors import fill
from .workspace import Workspace


@kernel
def _project_out(w: Workspace, direction: int, vectors: Floats, first: int) -> None:
    """Remove from each submodel's vector, in rows from first on, its part along a direction.

    The size of that part is left in w.bounds.
    """
    units = w.units
    overlaps = w.bounds
    start = direction * (w.size - w.shared)
    for m in blocks(len(w.members)):
        overlap = repeated(0.0)
        for j in range(direction + 1):  # the triangle leaves the later coordinates zero
            overlap += units[start + j, m] * vectors[first + j, m]
        for j in range(direction + 1):
            vectors[first + j, m] -= overlap * units[start + j, m]
        overlaps[m] = overlap


@unit()
def factorise(w: Workspace) -> None:
    """Set w.units: a unit vector for each optional column and the signal, or 0 if a submodel lacks it."""
    units = w.units
    present = w.present
    shared = w.shared
    models = len(w.members)
    count = w.size - shared
    precision = w.predicted_precision
    for k in range(count):
        first = k * count
        for j in range(k + 1):
            fill(units[first + j], w.triangle[shared + j, shared + k], models)
        for earlier in range(k):
            _project_out(w, earlier, units, first)
        for m in blocks(models):
            norm = repeated(0.0)
            for j in range(k + 1):
                norm += units[first + j, m] * units[first + j, m]
            scale, precision[m] = present[k, m] / np.sqrt(norm), norm  # the signal's comes last
            for j in range(k + 1):
                units[first + j, m] *= scale


@unit()
def predict(w: Workspace) -> None:
    """Set each submodel's squared distance from the wide optimum, and its yield at the nearest point."""
    left = w.left
    count = w.size - w.shared
    models = len(w.members)
    for j in range(count):
        fill(left[j], w.centre[w.shared + j], models)
    for direction in range(count):
        _project_out(w, direction, left, 0 * count)
    for m in blocks(models):
        distance = repeated(0.0)
        for j in range(count):
            distance += left[j, m] * left[j, m]
        w.predicted_distance[m] = distance
        w.predicted_yield[m] = w.bounds[m] / np.sqrt(w.predicted_precision[m])
