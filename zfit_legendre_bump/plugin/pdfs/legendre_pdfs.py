"""The Legendre background as zfit PDFs."""

import weakref
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import tensorflow as tf
import zfit
import zfit.z.numpy as znp
from numpy.polynomial import legendre
from zfit.core.serialmixin import SerializableMixin

from ...errors import InputError, checked_choice, checked_count
from ...model.background import HIGHEST_MODE, LegendreBackground
from ...search.inputs import fixed_shape
from ...spectrum import Floats
from ..evaluation import independent, number
from ..spaces import Ranges, edges_of, limits_of, ranges_of
from . import sampling
from .serialisation import register
from .series import (
    FIRST_MODES,
    HIGHEST_ORDER,
    MOST_UNEVEN,
    NEARLY_NOTHING,
    Series,
    StoredFactor,
    Total,
    UnitMap,
    stacked,
    summed,
    summed_inside,
)

DEFAULT_NAME = "legendre"
SHAPE_PANELS = 256  # of the rule that integrates the modes on a shape
SHAPE_NODES = 4
_NAMES_IN_USE: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


def _degrees(modes: Any, lmax: int | str | StoredFactor) -> tuple[int, ...]:
    if isinstance(lmax, StoredFactor):
        lmax = HIGHEST_ORDER
    if isinstance(lmax, str):
        lmax = checked_choice("lmax", lmax, ["auto"]) and HIGHEST_ORDER
    listed = range(checked_count("lmax", lmax, most=HIGHEST_MODE) + 1) if modes is None else modes
    if not (
        degrees := sorted({checked_count("A mode", mode, most=HIGHEST_MODE) for mode in listed})
    ):
        raise InputError("A Legendre background needs at least one mode.")
    return tuple(degrees)


def _exponent_of_auto(background: LegendreBackground, edges: Floats) -> LegendreBackground:
    """Its modes are in an exponent, and in log m if that does not make the range too uneven."""
    even_enough = 0 < edges[-1] < MOST_UNEVEN * edges[0]
    coordinate = background.coordinate or ("log" if even_enough else "linear")
    return replace(background, link="log", coordinate=coordinate)


def _starts(series: Series, edges: Floats, counts: Floats | None) -> tuple[Floats, float]:
    """Coefficients from a least-squares fit of the counts, and a step for a minimizer."""
    design = series.columns(edges)
    if counts is not None and len(counts) != design.shape[1]:
        raise InputError(f"The data have {len(counts)} bins, and the space has {design.shape[1]}.")
    counts = 500 * np.abs(design[0]) if counts is None else np.maximum(counts, 0.0)
    errors = np.sqrt(counts + 1.0)
    step = float(np.sqrt(counts.sum() + 1.0))
    if series.background.link == "log":
        logarithms = np.log((counts + 0.5) / design[0])
        return np.linalg.lstsq((design / design[0] * errors).T, logarithms * errors)[0], 1 / step
    starts = np.linalg.lstsq((design / errors).T, counts / errors)[0]
    flat = 0.5 * step**2 * np.equal(series.degrees, 0)
    return starts if (starts @ design).min() > 0 else flat, step


def _checked_shape(shape: Any, obs: Any, lmax: Any) -> Any:
    """The zfit PDF that the soft modes multiply, whose parameters float."""
    if lmax != "auto":
        raise InputError("The modes on top of a shape are soft: give lmax='auto' with shape=.")
    kinds = (zfit.pdf.BasePDF, zfit.pdf.BaseBinnedPDF) if obs.is_binned else zfit.pdf.BasePDF
    if not isinstance(shape, kinds) or isinstance(shape, LegendrePDF) or shape.obs != obs.obs:
        raise InputError(
            f"With lmax='auto' the shape must be one of zfit's own PDFs in {obs.obs[0]!r}, not "
            f"{shape!r:.80}. Make a histogram a zfit.pdf.HistogramPDF, and use to_unbinned() for events."
        )
    if isinstance(shape, zfit.pdf.BinnedFromUnbinnedPDF):
        return shape.pdfs[0]
    is_binned = isinstance(shape, zfit.pdf.BaseBinnedPDF)
    if is_binned and not np.array_equal(edges_of(shape.space), edges_of(obs)):
        raise InputError(
            f"The shape {shape.name!r} has other bins than the background. Use its own."
        )
    return shape


class LegendrePDF:
    """What the binned and the unbinned background share."""

    _series: Series
    _ranges: Ranges  # over which it is normalised
    _yield: Any
    params: Any
    _shape: Any  # as it was given
    _made_yield: Any = None
    _floating_shape: Any = None  # the zfit PDF under the soft modes
    _flat_start: list[float] | None = (
        None  # its first coefficients, if nothing has given them a shape
    )
    coefficients: dict[int, Any]

    def _prepared(
        self,
        background: LegendreBackground,
        edges: Floats,
        counts: Floats | None,
        lmax: int | str | StoredFactor,
        modes: Any,
        extended: Any,
        name: str,
    ) -> dict[str, Any]:
        """Make the coefficients, and return the arguments of zfit's base class."""
        self._chooses = lmax == "auto"
        if self._chooses and not isinstance(modes, Mapping | None):
            raise InputError("lmax='auto' chooses the modes: drop modes.")
        shape = self._floating_shape
        if shape and (extended is None or extended is True):
            extended = self._yield_on_shape(counts, name)
        if self._chooses:
            background = _exponent_of_auto(background, edges)
        self.link = background.link
        stored = lmax if isinstance(lmax, StoredFactor) else None
        self._series = Series(background, _degrees(modes, lmax), (edges[0], edges[-1]), stored)
        degrees = self._series.degrees
        self._own_yield = extended is None or extended is True
        if self._chooses and degrees != _degrees(None, lmax):
            raise InputError(f"lmax='auto' needs the modes 0 to {HIGHEST_ORDER}: drop modes.")
        if degrees[0] != 0 and (background.link == "log" or not self._own_yield):
            raise InputError(
                "The log link and extended= need mode 0, which sets the normalisation."
            )
        self._tabulate(edges)
        self._total = Total(self._series, np.union1d(edges, self._ranges), self._ranges)
        if isinstance(modes, Mapping):
            self.coefficients = {mode: zfit.convert_to_parameter(modes[mode]) for mode in degrees}
            prefix = self.coefficients[degrees[-1]].name.removesuffix(f"_a{degrees[-1]}")
        else:
            names = (f"{name}{k}" if k > 1 else name for k in count(1))
            prefix = next(
                candidate
                for candidate in names
                if name != DEFAULT_NAME or candidate not in _NAMES_IN_USE
            )
            fitted = degrees[:FIRST_MODES] if self._chooses else degrees
            starts, step = _starts(replace(self._series, degrees=fitted), edges, counts)
            starts = np.pad(starts, (0, len(degrees) - len(fitted))) * (not shape)
            if counts is None and not shape and background.shape is None:
                self._flat_start = starts.tolist()
            self.coefficients = {
                mode: zfit.Parameter(
                    f"{prefix}_a{mode}", start, stepsize=step, floating=mode > 0 or self._own_yield
                )
                for mode, start in zip(degrees, starts, strict=True)
            }
            _NAMES_IN_USE[prefix] = self.coefficients[degrees[-1]]
        params = {f"a{mode}": parameter for mode, parameter in self.coefficients.items()}
        params |= {f"shape_{p.name}": p for p in (independent(shape) if shape else ())}
        return {
            "params": params,
            "extended": self._events(params, prefix) if self._own_yield else extended,
            "name": name,
        }

    def _yield_on_shape(self, counts: Floats | None, name: str) -> Any:
        """That of the shape, or else a new parameter, which gives way to any that a script sets later."""
        if self._shape.is_extended:
            return self._shape.get_yield()
        events = 1000.0 if counts is None else float(counts.sum())
        names = (f"{name}{k}_yield" if k > 1 else f"{name}_yield" for k in count(1))
        unused = next(each for each in names if name != DEFAULT_NAME or each not in _NAMES_IN_USE)
        self._made_yield = _NAMES_IN_USE[unused] = zfit.Parameter(
            unused, events, stepsize=events**0.5 + 1
        )
        return self._made_yield

    @property
    def _is_flat_and_unfitted(self) -> bool:
        if self._flat_start is None or not tf.executing_eagerly():
            return False
        return list(map(number, self.coefficients.values()))[1:] == self._flat_start[1:] != []

    def _events(self, params: dict[str, Any], name: str) -> Any:
        background = self._series.background
        if (
            background.link == "log"
            or background.shape is not None
            or self._series.stored
            or self._ranges != (self._series.ends,)
        ):
            options = {"params": params, "unpack_params": False}
            return zfit.ComposedParameter(f"{name}_yield", self._total, **options)
        if "a0" not in params:
            return NEARLY_NOTHING
        options = {"params": [params["a0"]], "unpack_params": True}
        return zfit.ComposedParameter(
            f"{name}_yield", lambda a0: 2 * a0 + NEARLY_NOTHING, **options
        )

    @abstractmethod
    def _tabulate(self, edges: Floats) -> None: ...

    def _values(self) -> Any:
        return stacked(self.coefficients.values())

    def _set_yield(self, value: Any) -> None:
        """Scripts extend their background after making it, and this one is born with a yield."""
        if self._yield is not None and self._own_yield and 0 in self.coefficients:
            self._yield = None
            self._own_yield = False
            if isinstance(self.coefficients[0], zfit.Parameter):
                self.coefficients[0].floating = False
        if self._made_yield is not None and self._yield is self._made_yield:
            self._yield = None
        super()._set_yield(value)  # type: ignore[misc]

    @abstractmethod
    def _options(self) -> dict[str, Any]: ...

    def _like(self, **changes: Any) -> Any:
        """Another with the same parameters."""
        given = None if self._own_yield else False if self._yield is None else self._yield
        options = {
            "modes": self.coefficients,
            "extended": given,
            "link": self.link,
            **self._options(),
        }
        options["coordinate"] = self._series.background.coordinate
        if self._chooses or self._series.stored:
            options["lmax"] = self._series.stored or "auto"
        return type(self)(**options | changes)

    def create_extended(self, yield_: Any, name: str | None = None) -> Any:
        """The same shape with a yield, as `extended=` gives it.

        Parameters
        ----------
        yield_ : zfit parameter or float
            The number of events.
        name : str, optional
            The name of the new PDF.

        Returns
        -------
        zfit PDF
            It shares the coefficients, except that of mode 0.
        """
        modes = {
            mode: coefficient if mode else number(coefficient)
            for mode, coefficient in self.coefficients.items()
        }
        return self._like(
            modes=modes, extended=yield_, name=name or f"{self._options()['name']}_ext"
        )


class BinnedLegendre(LegendrePDF, zfit.pdf.BaseBinnedPDF):
    """A binned zfit PDF with the counts Σ aℓ ∫Pℓ, on its space mapped onto [-1, 1].

    Parameters
    ----------
    obs : zfit.Space
        A binned space.
    lmax : int or "auto"
        The highest Legendre mode. With "auto" the modes are in an exponent, whatever the link, and
        `EnvelopeMinimizer` chooses blind how many there are and how tightly each is held.
    modes : list or dict, optional
        The modes to use in place of 0 to lmax, or a mapping from each to its own parameter.
    link : {"linear", "log"}
        Whether the modes add up to the background or to its logarithm.
    shape : histogram, Density or zfit PDF, optional
        A shape that the modes multiply. With lmax="auto" it is a zfit PDF, such as the old background,
        whose parameters float. Otherwise it must be fixed.
    data : zfit data, optional
        Data from whose fit the new parameters start.
    name : str
        New parameters are called {name}_a{mode}. A default name that is in use gets a number.
    coordinate : {"linear", "log"} or function, optional
        The variable in which the modes are a density, as for `LegendreBackground`.
    extended : zfit parameter, float or bool, optional
        The yield, or False for none; mode 0 is then fixed. By default the modes give the yield.
    label : str, optional
        A name for plots.
    """

    def __init__(
        self,
        obs: Any,
        *,
        lmax: int | str = 10,
        modes: Iterable[int] | Mapping[int, Any] | None = None,
        link: str = "linear",
        shape: Any = None,
        data: Any = None,
        name: str = DEFAULT_NAME,
        coordinate: Any = None,
        extended: Any = None,
        label: str | None = None,
    ) -> None:
        edges = edges_of(obs)
        self._shape = shape
        self._ranges = ((edges[0], edges[-1]),)
        if lmax == "auto" and shape is not None:
            self._floating_shape = _checked_shape(shape, obs, lmax)
        fixed = None if self._floating_shape else fixed_shape(shape, edges[0])
        background = LegendreBackground(link=link, shape=fixed, coordinate=coordinate)
        data = data.to_binned(obs) if isinstance(data, zfit.Data) else data
        counts = None if data is None else np.asarray(data.values())
        arguments = self._prepared(background, edges, counts, lmax, modes, extended, name)
        if shape := self._floating_shape:
            is_binned = isinstance(shape, zfit.pdf.BaseBinnedPDF)
            self._binned_shape = shape if is_binned else shape.to_binned(obs)
        super().__init__(obs=obs, label=label, **arguments)

    def _options(self) -> dict[str, Any]:
        return {"obs": self.space, "shape": self._shape, "name": self.name, "label": self._label}

    def _unscaled(self) -> Any:
        if self._series.background.link == "log":
            modes, weights = self._at_nodes
            counts = tf.reduce_sum(weights * tf.exp(tf.linalg.matvec(modes, self._values())), 1)
            if self._floating_shape:
                counts *= self._binned_shape.rel_counts(self.space) / self._integrals[0]
            return counts
        return tf.linalg.matvec(self._integrals, self._values(), transpose_a=True)

    def _tabulate(self, edges: Floats) -> None:
        self._integrals = self._series.columns(edges)
        if self._series.background.link == "log":
            self._at_nodes = self._series.at_nodes(edges)

    @zfit.supports(norm="space")
    def _rel_counts(self, x: Any, norm: Any) -> Any:
        return self._shares()

    def _shares(self) -> Any:
        return (counts := self._unscaled()) / (tf.reduce_sum(counts) + NEARLY_NOTHING)

    @zfit.supports(norm="space")
    def _counts(self, x: Any, norm: Any) -> Any:
        return self._unscaled() if self._own_yield else self.get_yield() * self._shares()


class UnbinnedLegendre(LegendrePDF, zfit.pdf.BasePDF, SerializableMixin):
    """The density whose bin integrals are those of BinnedLegendre.

    Parameters
    ----------
    obs : zfit.Space
        The range of the fit.
    lmax : int or "auto"
        The highest Legendre mode. With "auto" the modes are in an exponent, whatever the link, and
        `EnvelopeMinimizer` chooses blind how many there are and how tightly each is held.
    modes : list or dict, optional
        The modes to use in place of 0 to lmax, or a mapping from each to its own parameter.
    data : zfit data, optional
        Data from whose fit the new parameters start.
    name : str
        New parameters are called {name}_a{mode}. A default name that is in use gets a number.
    coordinate : {"linear", "log"} or function, optional
        The variable in which the modes are a density, as for `LegendreBackground`.
    link : {"linear", "log"}
        Whether the modes add up to the background or to its logarithm.
    extended : zfit parameter, float or bool, optional
        The yield, or False for none; mode 0 is then fixed. By default the modes give the yield.
    norm : zfit.Space, optional
        The part of obs over which it is normalised.
    label : str, optional
        A name for plots.
    shape : zfit PDF, optional
        With lmax="auto", a shape that the soft modes multiply, such as the old background at an
        endpoint or a threshold. Its parameters float, and its yield is taken if extended is not given.

    Examples
    --------
    >>> import zfit, zfit_legendre_bump as lb
    >>> background = lb.UnbinnedLegendre(zfit.Space("m", 0, 2), modes={0: 50.0, 1: -10.0})
    >>> background.ext_pdf([0.0, 2.0]).numpy().round()
    array([60., 40.])
    """

    def __init__(
        self,
        obs: Any,
        *,
        lmax: int | str = 10,
        modes: Iterable[int] | Mapping[int, Any] | None = None,
        data: Any = None,
        name: str = DEFAULT_NAME,
        coordinate: Any = None,
        link: str = "linear",
        extended: Any = None,
        norm: Any = None,
        label: str | None = None,
        shape: Any = None,
    ) -> None:
        low, high = limits_of(obs)
        self._shape = shape
        if shape is not None:
            self._floating_shape = _checked_shape(shape, obs, lmax)
        self._ranges = ranges_of(obs if norm is None else norm)
        if self._ranges[0][0] < low or self._ranges[-1][1] > high:
            raise InputError(
                f"The modes end at {low:g} and {high:g}, so norm must lie between them."
            )
        edges = np.linspace(low, high, 4 * _degrees(modes, lmax)[-1] + 5)
        counts = None
        if data is not None:
            data = data if isinstance(data, zfit.Data) else zfit.Data(data, obs=obs)
            counts = np.histogram(np.ravel(data.value(obs.obs)), edges, weights=data.weights)[0]
        background = LegendreBackground(link=link, coordinate=coordinate)
        arguments = self._prepared(background, edges, counts, lmax, modes, extended, name)
        super().__init__(obs=obs, norm=norm, label=label, **arguments)

    def _tabulate(self, edges: Floats) -> None:
        self._unit = UnitMap(self._series.background.coordinate, *self._series.ends)

    def _options(self) -> dict[str, Any]:
        names = {"name": self.name, "label": self._label}
        return {"obs": self.space, "norm": self._norm, "shape": self._shape, **names}

    def copy(self, **override_parameters: Any) -> Any:
        """Another PDF with the same parameters.

        Parameters
        ----------
        override_parameters : any
            Arguments of the constructor to change.

        Returns
        -------
        UnbinnedLegendre
            The copy.
        """
        return self._like(**override_parameters)

    def _density(self, series: Any) -> Any:
        """On [-1, 1], given the function that sums a series there."""
        value = series(self._values(), self._series.degrees)
        if stored := self._series.stored:
            exponent = np.pad(stored.exponent, (0, HIGHEST_ORDER + 1 - len(stored.exponent)))
            return value * (stored.floor + tf.exp(series(exponent, self._series.degrees)))
        return tf.exp(value) if self.link == "log" else value

    def _unnormalized_pdf(self, x: Any) -> Any:
        unit, slope = self._unit(x.unstack_x())
        density = self._density(lambda coefficients, degrees: summed(unit, coefficients, degrees))
        return density * (self._shape.pdf(x, norm=False) if self._floating_shape else slope)

    def _between_on_shape(self, ends: Any, modes: Floats) -> Any:
        """By a rule with many panels, since the shape may have a root or a kink anywhere."""
        nodes, weights = legendre.leggauss(SHAPE_NODES)
        positions = np.add.outer(np.arange(SHAPE_PANELS), (nodes + 1) / 2).ravel() / SHAPE_PANELS
        # Nodes that crowd towards both ends integrate a root there as well as any polynomial.
        masses = ends[0] + (ends[1] - ends[0]) * np.sin(0.5 * np.pi * positions) ** 2
        weights = (
            np.tile(weights, SHAPE_PANELS) * np.sin(np.pi * positions) * np.pi / (4 * SHAPE_PANELS)
        )
        factors = tf.exp(summed_inside(self._unit(masses)[0], self._values(), modes))
        densities = self._shape.pdf(masses[:, None], norm=False)
        return (ends[1] - ends[0]) * tf.reduce_sum(weights * factors * densities)

    def _between(self, ends: Any) -> Any:
        unit = self._unit(ends)[0]
        degrees = list(self._series.degrees)
        modes = np.eye(degrees[-1] + 1)[degrees]
        if self._floating_shape:
            return self._between_on_shape(ends, modes)
        if self.link == "linear" and not self._series.stored:
            primitive = summed_inside(unit, self._values(), legendre.legint(modes, axis=1))
            return primitive[1] - primitive[0]
        nodes, weights = legendre.leggauss(128)
        half = 0.5 * (unit[1] - unit[0])
        points = unit[0] + half * (nodes + 1)
        return half * tf.reduce_sum(
            weights
            * self._density(lambda coefficients, _: summed_inside(points, coefficients, modes))
        )


def _integral(limits: Any, params: Any, model: UnbinnedLegendre) -> Any:
    ends = znp.concatenate([znp.reshape(end, (1,)) for end in limits.v1.limits])
    return znp.reshape(model._between(ends) + NEARLY_NOTHING, (1,))


UnbinnedLegendre.register_analytic_integral(
    _integral, zfit.Space(axes=0, limits=(zfit.Space.ANY_LOWER, zfit.Space.ANY_UPPER))
)
register(UnbinnedLegendre)
sampling.install()
