"""The Legendre background as zfit PDFs."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf
import zfit
import zfit.z.numpy as znp

from ..errors import InputError, checked_count
from ..model.windows import to_unit_interval
from ..solver.legendre import fill_legendre
from ..spectrum import Floats

# zfit adds PDFs as yield × shape. Without mode 0 the yield is zero and the shape is not, so the
# yield is this instead; it cancels in the product.
NEARLY_NOTHING = 1e-100


def edges_of(space: Any) -> Floats:
    if not (isinstance(space, zfit.Space) and space.is_binned and space.n_obs == 1):
        raise InputError(f"A binned, one-dimensional zfit.Space is needed, not {space!r}.")
    return np.array(space.binning[0].edges, dtype=float)


def limits_of(space: Any) -> tuple[float, float]:
    if not (isinstance(space, zfit.Space) and space.has_limits and space.n_obs == 1):
        raise InputError(f"A one-dimensional zfit.Space with limits is needed, not {space!r}.")
    low, high = (float(np.ravel(limit)[0]) for limit in space.v1.limits)
    return low, high


def _mode_integrals(edges: Floats, modes: Iterable[int]) -> Floats:
    degrees = np.array(list(modes), dtype=np.int64)
    columns = np.empty((1, len(degrees), len(edges) - 1))
    fill_legendre(to_unit_interval(edges[None]), degrees, np.arange(len(degrees)), columns)
    return columns[0]


def _coefficients(space: Any, modes: Any, lmax: int, data: Any, name: str) -> dict[int, Any]:
    """The user's parameters, or new ones that start from a least-squares fit of the data."""
    listed = range(checked_count("lmax", lmax) + 1) if modes is None else modes
    degrees = sorted({checked_count("A mode", mode) for mode in listed})
    if not degrees:
        raise InputError("A Legendre background needs at least one mode.")
    if isinstance(modes, Mapping):
        return {mode: zfit.convert_to_parameter(modes[mode]) for mode in degrees}
    starts, step = np.array([500.0 * (mode == 0) for mode in degrees]), 10.0
    if data is not None:
        if hasattr(data, "binning"):
            edges, counts = edges_of(data.space), np.asarray(data.values())
        else:
            counts, edges = np.histogram(data.value(), 4 * degrees[-1] + 4, limits_of(space))
        errors = np.sqrt(counts + 1.0)
        design = _mode_integrals(edges, degrees)
        starts = np.linalg.lstsq((design / errors).T, counts / errors)[0]
        if (starts @ design).min() <= 0:
            starts = np.array([0.5 * (counts.sum() + 1) * (mode == 0) for mode in degrees])
        step = float(np.sqrt(counts.sum() + 1.0))
    return {
        mode: zfit.Parameter(f"{name}_a{mode}", start, stepsize=step)
        for mode, start in zip(degrees, starts, strict=True)
    }


def _events(coefficients: Mapping[int, Any], name: str) -> Any:
    if 0 not in coefficients:
        return NEARLY_NOTHING
    return zfit.ComposedParameter(
        f"{name}_yield",
        lambda a0: 2 * a0 + NEARLY_NOTHING,
        params=[coefficients[0]],
        unpack_params=True,
    )


class BinnedLegendre(zfit.pdf.BaseBinnedPDF):
    """Expected counts Σ aℓ ∫Pℓ, with the binned space mapped onto [-1, 1]; the yield is 2 a0.

    modes is a list, by default 0 to lmax, or a mapping from each mode to its own parameter.
    New parameters are called {name}_a{mode}, and start from a fit of data if that is given.
    """

    def __init__(
        self,
        obs: Any,
        *,
        lmax: int = 10,
        modes: Iterable[int] | Mapping[int, Any] | None = None,
        data: Any = None,
        name: str = "legendre",
    ) -> None:
        edges = edges_of(obs)
        self.coefficients = _coefficients(obs, modes, lmax, data, name)
        self._integrals = _mode_integrals(edges, self.coefficients)
        params = {f"a{mode}": parameter for mode, parameter in self.coefficients.items()}
        super().__init__(
            obs=obs, params=params, extended=_events(self.coefficients, name), name=name
        )

    @zfit.supports(norm="space")
    def _counts(self, x: Any, norm: Any) -> Any:
        values = tf.stack([parameter.value() for parameter in self.params.values()])
        return tf.linalg.matvec(tf.constant(self._integrals), values, transpose_a=True)


def _legendre_values(x: Any, top: int) -> list[Any]:
    """P_-1 = 0, then P_0 to P_top."""
    values = [znp.zeros_like(x), znp.ones_like(x)]
    for n in range(top):
        values.append(((2 * n + 1) * x * values[-1] - n * values[-2]) / (n + 1))
    return values


class UnbinnedLegendre(zfit.pdf.BasePDF):
    """The density whose bin integrals are those of BinnedLegendre, with the same arguments."""

    def __init__(
        self,
        obs: Any,
        *,
        lmax: int = 10,
        modes: Iterable[int] | Mapping[int, Any] | None = None,
        data: Any = None,
        name: str = "legendre",
    ) -> None:
        self._ends = limits_of(obs)
        self.coefficients = _coefficients(obs, modes, lmax, data, name)
        params = {f"a{mode}": parameter for mode, parameter in self.coefficients.items()}
        super().__init__(
            obs=obs, params=params, extended=_events(self.coefficients, name), name=name
        )

    def _terms(self, mass: Any) -> list[Any]:
        low, high = self._ends
        return _legendre_values(2 * (mass - low) / (high - low) - 1, max(self.coefficients) + 1)

    def _unnormalized_pdf(self, x: Any) -> Any:
        terms = self._terms(x.unstack_x())
        series = tf.add_n([a * terms[mode + 1] for mode, a in self.coefficients.items()])
        return series * (2 / (self._ends[1] - self._ends[0]))


def _integral(limits: Any, params: Any, model: UnbinnedLegendre) -> Any:
    terms = model._terms(znp.concatenate([znp.reshape(end, (1,)) for end in limits.v1.limits]))
    parts = [(terms[n + 2] - terms[n]) * (a / (2 * n + 1)) for n, a in model.coefficients.items()]
    primitive = tf.add_n(parts)
    return primitive[1:] - primitive[:1] + NEARLY_NOTHING


UnbinnedLegendre.register_analytic_integral(
    _integral, zfit.Space(axes=0, limits=(zfit.Space.ANY_LOWER, zfit.Space.ANY_UPPER))
)
