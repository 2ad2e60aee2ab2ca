"""The Legendre background's density and its integrals, in NumPy for the engine and in TensorFlow for zfit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
import zfit.z.numpy as znp
from numpy.polynomial import legendre

from ...errors import InputError
from ...model.arrays.assembly import mode_integrals
from ...model.background import LegendreBackground
from ...model.windows import in_coordinate, to_unit_interval
from ...spectrum import Floats
from ..spaces import Ranges, within

# zfit adds PDFs as yield × shape. Without mode 0 the yield is zero and the shape is not, so the
# yield is this instead; it cancels in the product.
NEARLY_NOTHING = 1e-100
HIGHEST_ORDER = 16  # of lmax="auto"
FIRST_MODES = 3  # of those, that start from a fit of the data
# Modes in log m resolve as little of the high end as σ/m there is smaller than at the low end.
MOST_UNEVEN = 10.0


@dataclass(frozen=True)
class StoredFactor:
    """What the modes of a fitted lmax="auto" multiply, if it was stored in version 1 of the HS3 form.

    That is floor + exp(Σ exponent[ℓ] Pℓ). It never changes, so such a PDF keeps its numbers.
    """

    logarithmic: bool  # are the modes in log m?
    kept: int  # every submodel has the modes up to this one
    lmax: int
    floor: float
    ended: bool  # did the modes describe the data?
    blind: bool  # was there a signal to float?
    exponent: tuple[float, ...]

    def factor(self, unit: Floats) -> Floats:
        return self.floor + np.exp(legendre.legval(unit, self.exponent))


@dataclass(frozen=True, eq=False)
class Series:
    """The modes between two masses."""

    background: LegendreBackground
    degrees: tuple[int, ...]
    ends: tuple[float, float]
    stored: StoredFactor | None = None

    def _nodes(self, edges: Floats) -> tuple[Floats, Floats]:
        """Gauss's nodes from -1 to 1 and their weights, (bin, node)."""
        unit = to_unit_interval(in_coordinate(self.background.coordinate, edges))
        nodes, weights = legendre.leggauss(int(np.clip(4 + 100 * np.diff(unit).max(), 4, 128)))
        widths = np.diff(unit)[:, None]
        return unit[:-1, None] + widths * (nodes + 1) / 2, widths * weights / 2

    def at_nodes(self, edges: Floats) -> tuple[Any, Floats]:
        """Each mode, (bin, node, mode), and the weights of the nodes. The edges span the whole range."""
        unit, weights = self._nodes(edges)
        factor = self.stored.factor(unit) if self.stored else 1.0
        return legendre.legvander(unit, self.degrees[-1])[..., list(self.degrees)], weights * factor

    def to_unit(self, masses: Floats) -> Floats:
        """Where some rising masses lie from -1 to 1."""
        low, high = in_coordinate(self.background.coordinate, np.array(self.ends))
        if not len(masses):
            return masses
        return (in_coordinate(self.background.coordinate, masses) - low) * (2 / (high - low)) - 1

    def densities(self, masses: Floats) -> Floats:
        """What a coefficient of 1 puts in a unit of mass under the linear link, (mode, mass)."""
        step = 1e-6 * np.ptp(self.ends)
        inside = masses.clip(self.ends[0] + step, self.ends[1] - step)
        slopes = (self.to_unit(inside + step) - self.to_unit(inside - step)) / (2 * step)
        unit = self.to_unit(masses)
        slopes = slopes * (self.stored.factor(unit) if self.stored else 1.0)
        return legendre.legvander(unit, self.degrees[-1]).T[list(self.degrees)] * slopes

    def columns(self, edges: Floats) -> Floats:
        """What a coefficient of 1 puts in each bin under the linear link, (mode, bin)."""
        if self.stored:
            return np.einsum("bnm,bn->mb", *self.at_nodes(edges))
        return mode_integrals(self.background, self.degrees, edges[None], edges[:1])[0]


class Total:
    """The events of a series in some ranges, as the function of a zfit parameter.

    zfit serialises that function with all that it refers to, so it does not refer to its PDF.
    """

    def __init__(self, series: Series, edges: Floats, ranges: Ranges) -> None:
        kept = within(ranges, 0.5 * (edges[1:] + edges[:-1]))
        self._nodes = None
        if series.background.link == "log":
            self._nodes = [array[kept] for array in series.at_nodes(edges)]
        self._yields = series.columns(edges) @ kept

    def __call__(self, params: Mapping[str, Any]) -> Any:
        values = stacked(params[name] for name in sorted(params, key=lambda name: int(name[1:])))
        if self._nodes:
            modes, weights = self._nodes
            return tf.reduce_sum(weights * tf.exp(tf.linalg.matvec(modes, values)))
        return tf.reduce_sum(self._yields * values) + NEARLY_NOTHING


def stacked(parameters: Iterable[Any]) -> Any:
    return tf.stack([znp.reshape(parameter.value(), ()) for parameter in parameters])


def legendre_values(x: Any, top: int) -> list[Any]:
    """P_0 to P_top, for tensors."""
    values = [znp.zeros_like(x), znp.ones_like(x)]
    for n in range(top):
        values.append((2 * n + 1) / (n + 1) * x * values[-1] - n / (n + 1) * values[-2])
    return values[1:]


def summed(x: Any, coefficients: Any, degrees: Sequence[int]) -> Any:
    """Σ aℓ Pℓ(x), for tensors."""
    values = legendre_values(x, degrees[-1])
    return tf.add_n([coefficients[k] * values[degree] for k, degree in enumerate(degrees)])


def summed_inside(x: Any, coefficients: Any, to_legendre: Any) -> Any:
    """A sum of Legendre series at x from -1 to 1, for tensors. Each row of the matrix is one series.

    zfit traces an integral anew for each binning, so this takes few operations at any order.
    """
    nodes = np.cos(np.pi * (np.arange(size := to_legendre.shape[1]) + 0.5) / size)
    to_cosines = np.polynomial.chebyshev.chebfit(
        nodes, legendre.legval(nodes, to_legendre.T).T, size - 1
    )
    angles = tf.acos(tf.clip_by_value(x, -1, 1))[..., None] * np.arange(size, dtype=float)
    return tf.reduce_sum(tf.cos(angles) * tf.linalg.matvec(to_cosines, coefficients), axis=-1)


class UnitMap:
    """The map from masses onto [-1, 1] and its slope, for tensors."""

    def __init__(self, coordinate: Any, low: float, high: float) -> None:
        self._log = coordinate == "log"
        self._ends = (low, high)
        self._series = None
        if callable(coordinate):  # it is written for NumPy, so a Legendre series stands in for it
            x = -np.cos(np.linspace(0, np.pi, 400))
            unit = to_unit_interval(in_coordinate(coordinate, low + (high - low) * (x + 1) / 2))
            self._series = legendre.legtrim(legendre.legfit(x, unit, 100), 1e-13)
            if np.abs(legendre.legval(x, self._series) - unit).max() > 1e-8:
                raise InputError(f"The coordinate is not smooth enough from {low:g} to {high:g}.")

    def __call__(self, mass: Any) -> tuple[Any, Any]:
        low, high = self._ends
        if self._log:
            scale = 2 / np.log(high / low)
            return scale * znp.log(mass / low) - 1, scale / mass
        x = (mass - low) * (2 / (high - low)) - 1
        scale = 2 / (high - low)
        if self._series is None:
            return x, scale
        value, slope = (
            summed(x, terms, range(len(terms)))
            for terms in (self._series, legendre.legder(self._series))
        )
        return value, slope * scale
