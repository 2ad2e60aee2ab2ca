"""Integrals of Legendre polynomials over bins."""

import numpy as np

from .compiler import WIDTH, blocks, entry, kernel
from .problem import Floats, Integers


@kernel
def _integrate(values: Floats, degrees: Integers, columns: Floats) -> None:
    """Set each row of columns to the integrals of the Legendre polynomial of its degree over the bins.

    The last row of values holds the edges. Row l + 1 is given P_l there, with P_-1 = 0.
    """
    edges = values[len(values) - 1]
    bins = columns.shape[1]
    for i in blocks(bins + 1):
        values[1, i] = 1.0
    for degree in range(len(values) - 3):
        rise = (2 * degree + 1) / (degree + 1)
        fall = degree / (degree + 1)
        for i in blocks(bins + 1):
            values[degree + 2, i] = (
                rise * edges[i] * values[degree + 1, i] - fall * values[degree, i]
            )
    for j in range(len(degrees)):
        # (2 l + 1) P_l is the derivative of P_(l+1) - P_(l-1).
        before = values[degrees[j]]
        after = values[degrees[j] + 2]
        out = columns[j]
        next_before = before[1:]
        next_after = after[1:]
        scale = 1 / (2 * degrees[j] + 1)
        whole = bins - bins % WIDTH  # the columns have no padding
        for i in blocks(whole):
            out[i] = scale * ((next_after[i] - after[i]) - (next_before[i] - before[i]))
        for k in range(whole, bins):
            out[k] = scale * ((next_after[k] - after[k]) - (next_before[k] - before[k]))


@entry
def _fill(
    edges: Floats, degrees: Integers, first: int, columns: Floats, ends: Floats, values: Floats
) -> None:
    """Set the ends and the columns of `fill_legendre` for each row of edges. values is scratch."""
    unit = values[len(values) - 1]
    bins = columns.shape[2]
    for k in range(len(edges)):
        row = edges[k]
        lows = ends[0, k]
        highs = ends[1, k]
        low = row[0]
        scale = 2 / (row[bins] - row[0])
        for i in range(bins + 1):
            unit[i] = (row[i] - low) * scale - 1
        for i in range(bins):
            lows[i] = unit[i]
            highs[i] = unit[i + 1]
        _integrate(values, degrees, columns[k, first:])


def fill_legendre(edges: Floats, degrees: Integers, columns: Floats, first: int = 0) -> Floats:
    """Map each row of edges onto [-1, 1], and return the low and the high end of each bin there.

    columns[k, first + j, i] is set to the integral of P_degrees[j] over bin i of row k.
    """
    count, points = edges.shape
    values = np.zeros((max(degrees.tolist(), default=0) + 4, points + WIDTH))
    ends = np.empty((2, count, points - 1))
    _fill(edges if edges.flags.carray else edges.copy(), degrees, first, columns, ends, values)
    return ends
