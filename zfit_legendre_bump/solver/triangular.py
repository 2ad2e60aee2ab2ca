"""Cholesky's factorisation of small matrices. Only their lower triangles are read."""

import math

from .compiler import kernel
from .problem import Floats

ROUNDING = 1e-15  # of its diagonal element: a smaller pivot has no digit left


@kernel
def factorise(matrix: Floats, free: Floats, size: int, factor: Floats, least_pivot: float) -> None:
    """Set factor, which may be the matrix itself, to its Cholesky factor.

    The rows that are not free become those of the identity.
    """
    for p in range(size):
        for q in range(p + 1):
            rest = matrix[p, q] * free[p] * free[q]
            for k in range(q):
                rest -= factor[p, k] * factor[q, k]
            if q < p:
                factor[p, q] = rest / factor[q, q]
            elif free[p]:
                factor[p, p] = math.sqrt(max(rest, least_pivot, ROUNDING * matrix[p, p]))
            else:
                factor[p, p] = 1.0


@kernel
def forward(factor: Floats, vector: Floats, size: int) -> float:
    """Replace the vector by factor⁻¹ vector, and return the squared norm of that."""
    norm = 0.0
    for p in range(size):
        rest = vector[p]
        for k in range(p):
            rest -= factor[p, k] * vector[k]
        vector[p] = rest / factor[p, p]
        norm += vector[p] ** 2
    return norm


@kernel
def backward(factor: Floats, vector: Floats, size: int) -> None:
    """Replace the vector by the inverse of the transposed factor times it."""
    for p in range(size - 1, -1, -1):
        rest = vector[p]
        for k in range(p + 1, size):
            rest -= factor[k, p] * vector[k]
        vector[p] = rest / factor[p, p]
