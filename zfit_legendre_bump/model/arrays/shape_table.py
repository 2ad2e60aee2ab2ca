"""A signal with one floating parameter, tabulated along that as a cubic spline.

The general solver then fits the parameter as one more pull. Its unit is the parameter's error, or else
its whole range. The knots are doubled until the spline's error would not show in the data.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...spectrum import Floats
from ..parameters import Nuisance
from ..shapes.base import BoundShape

REACH = 5.0  # in errors, of the table of a constrained parameter
NEEDED = (
    3.5  # within so many it should be precise, since a fit that ends where it is not is done again
)
KNOTS = (17, 33, 65, 129, 257)
TOLERANCE = 2e-3  # of the spline, in errors of the yield
# Two shapes that have a smaller cosine can lead a fit to different minima. A Gaussian has it when it is
# moved by two thirds of σ, or made twice as wide.
ALIKE = 0.89
LIKELY = 2.2  # in errors: where a constrained parameter may find such another minimum


class ShapeTable(NamedTuple):
    values: Floats  # of the parameter at each knot
    shares: Floats  # (knot, bin)
    terms: Floats  # of its pull, as the solver wants them
    starts: Floats  # for the search of several minima; empty if it has but one


@cache
def to_coefficients(knots: int) -> Floats:
    """The matrix from values at even knots to the B-splines' coefficients, with not-a-knot ends."""
    system = np.zeros((knots + 2, knots + 2))
    for knot in range(knots):
        system[knot, knot : knot + 3] = np.array([1, 4, 1]) / 6
    system[-2, :5] = system[-1, -5:] = [1, -4, 6, -4, 1]
    return np.asarray(np.linalg.inv(system)[:, :knots], float)


@cache
def _to_errors(knots: int) -> Floats:
    """From the values to the error in each pair of pieces: a sixteenth of that with half the knots."""
    coarse = to_coefficients(knots // 2 + 1)
    matrix = np.zeros((knots // 2, knots))
    matrix[:, ::2] = (coarse[:-3] + 23 * (coarse[1:-2] + coarse[2:-1]) + coarse[3:]) / 48
    matrix[:, 1::2] = -np.eye(knots // 2)
    return matrix / 16


def _trusted(pulls: Floats, is_precise: np.ndarray) -> tuple[float, float]:
    """The range about 0 in which every pair of pieces is precise."""
    lows = pulls[:-1:2][~is_precise]
    highs = pulls[2::2][~is_precise]
    return highs[lows < 0].max(initial=-math.inf), lows[highs > 0].min(initial=math.inf)


def _starts(pulls: Floats, shares: Floats, likely: float) -> Floats:
    """Pulls between which the shape stays alike; none if it does so wherever the pull is likely to be."""
    directions = shares / (np.linalg.norm(shares, axis=1, keepdims=True) + 1e-300)
    angles = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(directions, axis=0), axis=1)))
    if np.ptp(np.interp([-likely, likely], pulls, angles)) < 1.03 * math.acos(ALIKE):
        return np.empty(0)
    count = math.ceil(angles[-1] / math.acos(ALIKE)) + 1
    starts = np.interp(np.linspace(0, angles[-1], count), angles, pulls)
    starts[[0, -1]] = pulls[[0, -1]]
    return starts


def table_of(shape: BoundShape, nuisance: Nuisance, z: float) -> ShapeTable | None:
    """For a signal of about this significance. None if no table can follow the shape."""
    is_constrained = nuisance.error < math.inf
    limits = (np.array([nuisance.low, nuisance.high]) - nuisance.value) / nuisance.unit
    low, high = limits.clip(-REACH, REACH)
    needed = NEEDED if is_constrained else math.inf
    shares = np.empty((0, 0))
    for knots in KNOTS:
        pulls = np.linspace(low, high, knots)
        values = np.clip(nuisance.value + nuisance.unit * pulls, nuisance.low, nuisance.high)
        try:
            added = shape.at_each(values[1::2, None] if shares.size else values[:, None])
        except InputError:  # it does not exist over all its range
            return None
        shares = np.insert(shares, range(1, len(shares)), added, axis=0) if shares.size else added
        errors = np.linalg.norm(_to_errors(knots) @ shares, axis=1)
        is_precise = errors * z <= TOLERANCE * np.linalg.norm(shares[1::2], axis=1)
        trusted_low, trusted_high = _trusted(pulls, is_precise)
        if trusted_low <= -needed and trusted_high >= needed:
            break
    if not (trusted_low < 0 < trusted_high and np.isfinite(shares).all()):
        return None

    # A fit that stops at an end of the table, where the parameter has none, must go on.
    trusted_low = max(trusted_low, -0.999 * REACH if low > limits[0] else -math.inf)
    trusted_high = min(trusted_high, 0.999 * REACH if high < limits[1] else math.inf)
    terms = np.array([is_constrained, low, high, trusted_low, trusted_high])
    return ShapeTable(values, shares, terms, _starts(pulls, shares, LIKELY))
