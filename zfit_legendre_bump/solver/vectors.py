"""Small operations on the padded arrays of a workspace."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compiler import Lanes, blocks, indices, kernel, live, repeated, split_float
from .problem import Floats


@kernel
def assign(source: Floats, target: Floats, length: int) -> None:
    """Copy the first length values, and the padding up to a whole block of lanes."""
    for i in blocks(length):
        target[i] = source[i]


@kernel
def copy(source: NDArray[Any], target: NDArray[Any], length: int) -> None:
    """Copy exactly the first length values, and leave the rest alone."""
    for i in range(length):
        target[i] = source[i]


@kernel
def fill(target: Floats, value: float, length: int) -> None:
    """Set the first length values, and the padding up to a whole block of lanes."""
    for i in blocks(length):
        target[i] = value


@kernel
def dot(one: Floats, other: Floats, length: int) -> float:
    """The scalar product of two vectors, which must both be padded with zeros."""
    product = repeated(0.0)
    for i in blocks(length):
        product += one[i] * other[i]
    return np.sum(product)


@kernel
def add_multiple(target: Floats, factor: float, source: Floats, length: int) -> None:
    """Add factor times source to target, with the padding."""
    for i in blocks(length):
        target[i] += factor * source[i]


@kernel
def rescale(target: Floats, factor: float, length: int) -> None:
    """Multiply target by the factor, with the padding."""
    for i in blocks(length):
        target[i] *= factor


@kernel
def least(values: Floats, length: int) -> tuple[float, int]:
    """The least value, and the first index that has it."""
    lowest = repeated(math.inf)
    best_indices = repeated(0.0)
    for i in blocks(length):
        lower = live(i) & (values[i] < lowest)
        lowest = np.where(lower, values[i], lowest)
        best_indices = np.where(lower, indices(i), best_indices)
    value = np.min(lowest)
    return value, int(np.min(np.where(lowest == value, best_indices, math.inf)))


@kernel
def atanh_tail(u: Lanes) -> Lanes:
    """(atanh(v) - v) / v³ for u = v² < 0.03; the first term left out is below 1e-16 of atanh(v)."""
    square = u * u
    last = 1 / 15 + u * (1 / 17) + square * (1 / 19 + u * (1 / 21))
    middle = 1 / 7 + u * (1 / 9) + square * (1 / 11 + u * (1 / 13) + square * last)
    return 1 / 3 + u * (1 / 5) + square * middle


@kernel
def logarithm(x: Lanes) -> Lanes:
    """The logarithm of positive x = f 2^e. With f near 1, log f = 2 atanh((f - 1) / (f + 1)).

    The library's logarithm takes one number at a time, and slows a sparse window by over 10%.
    """
    fraction, exponent = split_float(x)
    high = fraction > math.sqrt(2.0)
    fraction = np.where(high, 0.5 * fraction, fraction)
    v = (fraction - 1) / (fraction + 1)
    twos = exponent + np.where(high, 1.0, 0.0)
    return twos * math.log(2.0) + 2 * v * (1 + v * v * atanh_tail(v * v))
