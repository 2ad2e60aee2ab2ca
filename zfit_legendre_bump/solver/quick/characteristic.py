"""The sums behind the characteristic function of weighted Poisson counts with an uncertain factor."""

import math

import numpy as np
from numpy.typing import NDArray

from ..compiler import Lanes, blocks, entry, kernel, repeated
from ..problem import Floats
from .padding import zero_lanes

LOWEST = -40.0  # a smaller real part leaves nothing beside 1
HALVINGS = 7  # they bring that to within 1/3
# Taylor's coefficients, the highest first. They are good to 1e-16 up to 1/3, and up to π/2.
EXPM1 = np.array([1 / math.factorial(order) for order in range(12, 0, -1)])
SINE = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1)])
COSINE = np.array([(-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1)])


@kernel
def _expm1(real: Lanes, imaginary: Lanes) -> tuple[Lanes, Lanes]:
    """exp(z) − 1 of complex z, with all the digits of a small one. NumPy's takes ten times as long."""
    x = max(real, LOWEST) * 0.5**HALVINGS
    growth = repeated(0.0)
    for k in range(len(EXPM1)):
        growth = growth * x + EXPM1[k]
    growth *= x
    for _ in range(HALVINGS):
        growth *= growth + 2

    turns = imaginary * (0.5 / math.pi)
    half = math.pi * (turns - np.rint(turns))  # of the angle
    sine = cosine = repeated(0.0)
    for k in range(len(SINE)):
        sine = sine * (half * half) + SINE[k]
        cosine = cosine * (half * half) + COSINE[k]
    sine *= half
    return growth - 2 * sine * sine * (1 + growth), 2 * sine * cosine * (1 + growth)


@entry
def _sum_terms(shares: Floats, factors: Floats, parts: Floats) -> None:
    """parts has the real and the imaginary parts of the exponents, and is given those of the sums."""
    for k in blocks(parts.shape[1]):
        real = imaginary = repeated(0.0)
        for j in range(len(shares)):
            u, v = _expm1(factors[j] * parts[0, k], factors[j] * parts[1, k])
            real += shares[j] * u
            imaginary += shares[j] * v
        parts[0, k] = real
        parts[1, k] = imaginary


def summed_expm1(
    shares: Floats, factors: Floats, exponents: NDArray[np.complex128]
) -> NDArray[np.complex128]:
    """Σ share × (exp(factor × exponent) − 1) for each exponent. No real part may be positive."""
    count = len(exponents)
    parts = zero_lanes(2, count)
    parts[0, :count] = exponents.real
    parts[1, :count] = exponents.imag
    _sum_terms(np.array(shares, float), np.array(factors, float), parts)
    return parts[0, :count] + 1j * parts[1, :count]
