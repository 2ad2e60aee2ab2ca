"""The Legendre background as zfit PDFs."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf
import zfit
import zfit.z.numpy as znp
from numpy.polynomial import legendre

from ..errors import InputError, checked_count
from ..model.assembly import mode_integrals
from ..model.background import HIGHEST_MODE, LegendreBackground
from ..model.windows import in_coordinate, to_unit_interval
from ..search.inputs import fixed_shape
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


def _degrees(modes: Any, lmax: int) -> list[int]:
    listed = range(checked_count("lmax", lmax, most=HIGHEST_MODE) + 1) if modes is None else modes
    if not (
        degrees := sorted({checked_count("A mode", mode, most=HIGHEST_MODE) for mode in listed})
    ):
        raise InputError("A Legendre background needs at least one mode.")
    return degrees


def _coefficients(
    modes: Any, degrees: list[int], design: Floats, counts: Floats | None, link: str, name: str
) -> dict[int, Any]:
    """The user's parameters, or new ones that start from a least-squares fit of the counts."""
    if isinstance(modes, Mapping):
        return {mode: zfit.convert_to_parameter(modes[mode]) for mode in degrees}
    if counts is not None and len(counts) != design.shape[1]:
        raise InputError(f"The data have {len(counts)} bins, and the space has {design.shape[1]}.")
    counts = 500 * np.abs(design[0]) if counts is None else counts
    errors, step = np.sqrt(counts + 1.0), float(np.sqrt(counts.sum() + 1.0))
    if link == "log":
        logarithms = np.log((counts + 0.5) / design[0])
        starts = np.linalg.lstsq((design / design[0] * errors).T, logarithms * errors)[0]
        step = 1 / step
    else:
        starts = np.linalg.lstsq((design / errors).T, counts / errors)[0]
        if (starts @ design).min() <= 0:
            starts = np.array([0.5 * step**2 * (mode == 0) for mode in degrees])
    return {
        mode: zfit.Parameter(f"{name}_a{mode}", start, stepsize=step)
        for mode, start in zip(degrees, starts, strict=True)
    }


def _events(coefficients: Mapping[int, Any], name: str) -> Any:
    if 0 not in coefficients:
        return NEARLY_NOTHING
    options = {"params": [coefficients[0]], "unpack_params": True}
    return zfit.ComposedParameter(f"{name}_yield", lambda a0: 2 * a0 + NEARLY_NOTHING, **options)


class BinnedLegendre(zfit.pdf.BaseBinnedPDF):
    """A binned zfit PDF with the counts Σ aℓ ∫Pℓ, on its space mapped onto [-1, 1].

    Parameters
    ----------
    obs : zfit.Space
        A binned space.
    lmax : int
        The highest Legendre mode.
    modes : list or dict, optional
        The modes to use in place of 0 to lmax, or a mapping from each to its own parameter.
    link : {"linear", "log"}
        Whether the modes add up to the background or to its logarithm.
    shape : histogram, Density or zfit PDF, optional
        A fixed shape that the modes multiply.
    data : zfit data, optional
        Data from whose fit the new parameters start.
    name : str
        New parameters are called {name}_a{mode}.
    coordinate : {"linear", "log"} or function, optional
        The variable in which the modes are a density, as for `LegendreBackground`.
    """

    def __init__(
        self,
        obs: Any,
        *,
        lmax: int = 10,
        modes: Iterable[int] | Mapping[int, Any] | None = None,
        link: str = "linear",
        shape: Any = None,
        data: Any = None,
        name: str = "legendre",
        coordinate: Any = None,
    ) -> None:
        edges = edges_of(obs)
        self.link, self._shape, degrees = link, shape, _degrees(modes, lmax)
        self._background = LegendreBackground(
            link=link, shape=fixed_shape(shape, edges[0]), coordinate=coordinate
        )
        self._integrals = mode_integrals(self._background, degrees, edges[None], edges[:1])[0]
        if link == "log":
            if degrees[0] != 0:
                raise InputError("The log link needs mode 0, which sets the normalisation.")
            unit, (nodes, weights) = (
                to_unit_interval(in_coordinate(coordinate, edges)),
                legendre.leggauss(4),
            )
            x = unit[:-1, None] + np.diff(unit)[:, None] * (nodes + 1) / 2
            self._at_nodes = legendre.legvander(x, degrees[-1])[..., degrees]
            self._node_weights = np.diff(unit)[:, None] * weights / 2
        data = data.to_binned(obs) if isinstance(data, zfit.Data) else data
        counts = None if data is None else np.asarray(data.values())
        self.coefficients = _coefficients(modes, degrees, self._integrals, counts, link, name)
        params = {f"a{mode}": parameter for mode, parameter in self.coefficients.items()}
        if link == "linear" and shape is None:
            events = _events(self.coefficients, name)
        else:
            events = zfit.ComposedParameter(
                f"{name}_yield",
                lambda _: tf.reduce_sum(self._expected()) + NEARLY_NOTHING,
                params=params,
                unpack_params=False,
            )
        super().__init__(obs=obs, params=params, extended=events, name=name)

    def _expected(self) -> Any:
        values = tf.stack([parameter.value() for parameter in self.coefficients.values()])
        if self.link == "log":
            return tf.reduce_sum(
                self._node_weights * tf.exp(tf.linalg.matvec(self._at_nodes, values)), 1
            )
        return tf.linalg.matvec(tf.constant(self._integrals), values, transpose_a=True)

    @zfit.supports(norm="space")
    def _counts(self, x: Any, norm: Any) -> Any:
        return self._expected()


def _legendre_values(x: Any, top: int) -> list[Any]:
    """P_-1 = 0, then P_0 to P_top."""
    values = [znp.zeros_like(x), znp.ones_like(x)]
    for n in range(top):
        values.append(((2 * n + 1) * x * values[-1] - n * values[-2]) / (n + 1))
    return values


class _Coordinate:
    """The map from masses onto [-1, 1] and its slope, for tensors."""

    def __init__(self, coordinate: Any, low: float, high: float) -> None:
        self._log, self._ends = coordinate == "log", (low, high)
        self._series = np.array([0.0, 1.0])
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
        terms = _legendre_values(2 * (mass - low) / (high - low) - 1, len(self._series))[1:]
        value, slope = (
            tf.add_n([a * term for a, term in zip(own, terms, strict=False)])
            for own in (self._series, legendre.legder(self._series))
        )
        return value, slope * (2 / (high - low))


class UnbinnedLegendre(zfit.pdf.BasePDF):
    """The density whose bin integrals are those of BinnedLegendre with the linear link.

    Parameters
    ----------
    obs : zfit.Space
        The range of the fit.
    lmax : int
        The highest Legendre mode.
    modes : list or dict, optional
        The modes to use in place of 0 to lmax, or a mapping from each to its own parameter.
    data : zfit data, optional
        Data from whose fit the new parameters start.
    name : str
        New parameters are called {name}_a{mode}.
    coordinate : {"linear", "log"} or function, optional
        The variable in which the modes are a density, as for `LegendreBackground`.
    """

    def __init__(
        self,
        obs: Any,
        *,
        lmax: int = 10,
        modes: Iterable[int] | Mapping[int, Any] | None = None,
        data: Any = None,
        name: str = "legendre",
        coordinate: Any = None,
    ) -> None:
        self._ends = limits_of(obs)
        degrees = _degrees(modes, lmax)
        edges = np.linspace(*self._ends, 4 * degrees[-1] + 5)
        counts = None if data is None else np.histogram(data.value(), edges)[0]
        design = mode_integrals(
            LegendreBackground(coordinate=coordinate), degrees, edges[None], edges[:1]
        )[0]
        self._coordinate = _Coordinate(coordinate, *self._ends)
        self.coefficients = _coefficients(modes, degrees, design, counts, "linear", name)
        params = {f"a{mode}": parameter for mode, parameter in self.coefficients.items()}
        super().__init__(
            obs=obs, params=params, extended=_events(self.coefficients, name), name=name
        )

    def _terms(self, mass: Any) -> list[Any]:
        return _legendre_values(self._coordinate(mass)[0], max(self.coefficients) + 1)

    def _unnormalized_pdf(self, x: Any) -> Any:
        terms = self._terms(x.unstack_x())
        series = tf.add_n([a * terms[mode + 1] for mode, a in self.coefficients.items()])
        return series * self._coordinate(x.unstack_x())[1]


def _integral(limits: Any, params: Any, model: UnbinnedLegendre) -> Any:
    terms = model._terms(znp.concatenate([znp.reshape(end, (1,)) for end in limits.v1.limits]))
    parts = [(terms[n + 2] - terms[n]) * (a / (2 * n + 1)) for n, a in model.coefficients.items()]
    primitive = tf.add_n(parts)
    return primitive[1:] - primitive[:1] + NEARLY_NOTHING


UnbinnedLegendre.register_analytic_integral(
    _integral, zfit.Space(axes=0, limits=(zfit.Space.ANY_LOWER, zfit.Space.ANY_UPPER))
)
