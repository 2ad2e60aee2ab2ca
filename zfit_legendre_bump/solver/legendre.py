"""Integrals of Legendre polynomials over bins."""

import numpy as np

from .jit import entry
from .problem import Floats, Integers


@entry
def _fill(
    edges: Floats, degrees: Integers, places: Integers, columns: Floats, values: Floats
) -> None:
    top, points = len(values) - 2, edges.shape[1]  # row l + 1 of values holds P_l, with P_-1 = 0
    for k in range(len(edges)):
        for i in range(points):
            values[0, i], values[1, i] = 0.0, 1.0
        for degree in range(top):
            rise, fall = (2 * degree + 1) / (degree + 1), degree / (degree + 1)
            before, current, after = values[degree], values[degree + 1], values[degree + 2]
            for i in range(points):
                after[i] = rise * edges[k, i] * current[i] - fall * before[i]
        for j in range(len(degrees)):
            # (2 l + 1) P_l is the derivative of P_(l+1) - P_(l-1).
            before, after, out = values[degrees[j]], values[degrees[j] + 2], columns[k, places[j]]
            scale = 1 / (2 * degrees[j] + 1)
            for i in range(points - 1):
                out[i] = scale * ((after[i + 1] - after[i]) - (before[i + 1] - before[i]))


def fill_legendre(edges: Floats, degrees: Integers, places: Integers, columns: Floats) -> None:
    """Set columns[k, places[j], i] to the integral of P_degrees[j] over bin i of edges[k]."""
    values = np.empty((max(degrees.tolist(), default=0) + 3, edges.shape[1]))
    _fill(edges, degrees, places, columns, values)
