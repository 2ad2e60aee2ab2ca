"""Checked counts and edges, and the kinds of array that every room uses."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError, checked_count, checked_number

Floats = NDArray[np.float64]
Columns = dict[str, NDArray[Any]]
MOST_NEGATIVE = 0.2  # the share of a template that negative weights may leave below zero
POOLED_EVENTS = 400  # effective events behind the scale of a weighted bin


def frozen(values: NDArray[Any]) -> NDArray[Any]:
    """The same array, made read-only."""
    values.setflags(write=False)
    return values


class Immutable:
    """A frozen dataclass whose arrays and mappings are read-only, also once copied or unpickled."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            for part in value.values() if isinstance(value, dict) else [value]:
                if isinstance(part, np.ndarray):
                    frozen(part)
            if isinstance(value, dict):
                vars(self)[name] = MappingProxyType(value)

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        return {k: dict(v) if isinstance(v, MappingProxyType) else v for k, v in state.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


def as_vector(name: str, values: ArrayLike) -> Floats:
    """A private, one-dimensional copy as floats."""
    if np.ma.is_masked(values) or np.iscomplexobj(values):
        raise InputError(f"The {name} must be real numbers, with none masked.")
    try:
        vector = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} must be numbers: {error}.") from error
    if vector.ndim != 1:
        raise InputError(f"The {name} must be one-dimensional, but have shape {vector.shape}.")
    return vector


def checked_edges(values: ArrayLike) -> Floats:
    """The edges as a private array of floats, if they are finite and increase."""
    edges = as_vector("edges", values)
    if not np.isfinite(edges).all():
        raise InputError("The edges hold NaN or infinity. Leave out underflow and overflow bins.")
    if (backward := np.flatnonzero(np.diff(edges) <= 0)).size:
        i = backward[0]
        raise InputError(
            f"The edges are out of order: edge {i + 1} ({edges[i + 1]:g}) is not above "
            f"edge {i} ({edges[i]:g}). They must increase."
        )
    return edges


def _checked_variances(given: ArrayLike, counts: Floats) -> Floats | None:
    """The variances as a checked array, or None if they are those of unweighted events."""
    variances = as_vector("variances", given)
    if variances.shape != counts.shape or not (np.isfinite(variances) & (variances >= 0)).all():
        raise InputError("The variances must be finite and not negative, one for each count.")
    if ((variances == 0) & (counts > 0)).any():
        raise InputError("A filled bin has no variance, so its weights are unknown.")
    return None if np.allclose(variances, counts, rtol=1e-6, atol=0) else variances


def _check_values(counts: Floats, edges: Floats, variances: Floats | None) -> None:
    """Refuse counts that are not finite, or more negative than negative weights could leave them."""
    negative = counts < 0
    if variances is not None and 0 < counts.sum() > -5 * counts[negative].sum():
        negative = counts < -4 * np.sqrt(variances)
    for bad, what in ((~np.isfinite(counts), "NaN or infinite"), (negative, "negative")):
        if bad.any():
            i = np.flatnonzero(bad)[0]
            raise InputError(
                f"The count of the bin [{edges[i]:g}, {edges[i + 1]:g}] is {what} ({counts[i]:g}). A "
                "Poisson fit needs raw counts, with nothing subtracted. Weights need variances."
            )


def without_negatives(counts: Floats) -> Floats:
    """The counts with the same sum and none negative. Such a bin takes from its nearest neighbours."""
    if counts.min() >= 0:
        return counts
    from scipy.optimize import isotonic_regression

    running = isotonic_regression(np.append(0.0, np.cumsum(counts))).x
    return np.diff(np.clip(running, 0.0, counts.sum()))


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Spectrum(Immutable):
    """Event counts in bins of mass.

    Parameters
    ----------
    counts : array_like
        The events in each bin, or the sums of their weights.
    edges : array_like
        The increasing edges of the bins: one more than the counts.
    label : str
        The title of the mass axis.
    variances : array_like, optional
        For weighted events, the sums of the squared weights.

    Examples
    --------
    >>> Spectrum([4, 7, 5, 1], [0, 1, 2, 3, 4]).merged(2).counts
    array([11.,  6.])
    """

    counts: Floats
    edges: Floats
    _: KW_ONLY
    label: str
    variances: Floats | None
    notes: tuple[str, ...]  # how its file was understood, and what was left out
    _vetoes: tuple[tuple[float, float], ...] = ()  # the ranges that its file did not measure
    _projection: "tuple[Spectrum, float] | None" = None  # the input and the factor of `projected`
    _ignored: NDArray[np.bool_] | None = None  # the bins that a hunt has vetoed
    _whole: "Spectrum | None" = None  # as it was before those

    def __init__(
        self,
        counts: ArrayLike,
        edges: ArrayLike,
        *,
        label: str = "",
        variances: ArrayLike | None = None,
    ) -> None:
        counts = as_vector("counts", counts)
        if np.size(edges) != len(counts) + 1 or not len(counts):
            raise InputError(
                f"{len(counts)} counts and {np.size(edges)} edges do not make a histogram: it "
                "needs at least one bin, and one edge more than counts. The counts come first."
            )
        edges = checked_edges(edges)
        if variances is not None:
            variances = _checked_variances(variances, counts)
        _check_values(counts, edges, variances)
        vars(self).update(
            counts=counts, edges=edges, label=str(label), variances=variances, notes=()
        )
        self.__post_init__()

    def _with_notes(self, *notes: str, label: str | None = None) -> "Spectrum":
        """A copy with these notes added, and with this label if one is given."""
        noted = copy.copy(self)
        vars(noted)["label"] = self.label if label is None else str(label)
        vars(noted)["notes"] = tuple(dict.fromkeys(self.notes + notes))
        return noted

    def _with_vetoes(self, vetoes: Iterable[Sequence[float]]) -> "Spectrum":
        """A copy in which these are the ranges that its file did not measure."""
        vetoed = copy.copy(self)
        vars(vetoed)["_vetoes"] = tuple(dict.fromkeys((low, high) for low, high in vetoes))
        return vetoed

    def _ignoring(self, bins: NDArray[np.bool_] | None) -> "Spectrum":
        """The same counts, with nothing that is derived from them depending on what these bins hold."""
        if bins is None or not bins.any():
            return self
        variances = self.variances
        if variances is not None and np.allclose(variances[~bins], self.counts[~bins], 1e-6, 0):
            variances = None
        state = self.__getstate__() | {"variances": variances, "_ignored": bins, "_whole": self}
        masked = object.__new__(Spectrum)
        masked.__setstate__(state)
        return masked

    def _heeded(self, values: Floats) -> Floats:
        """These values by bin, with 0 in the bins that are ignored."""
        return values if self._ignored is None else np.where(self._ignored, 0.0, values)

    @property
    def _is_projected(self) -> bool:
        """True if its counts are an expectation, and no data."""
        return self._projection is not None

    def _with_counts(self, counts: Floats) -> "Spectrum":
        """The same in all else, with these unweighted counts."""
        other = Spectrum(counts, self.edges, label=self.label)
        vars(other).update(notes=self.notes, _vetoes=self._vetoes, _projection=self._projection)
        return other

    def projected(self, factor: float) -> "Spectrum":
        """The expectation of so many times the events, with the errors of data.

        A hunt takes the smooth curve through it, so the noise of this spectrum is not taken for
        structure. Its results have expected values only.

        Parameters
        ----------
        factor : float
            The events to come, over those here. It is 1 for a simulation that is scaled to the data.

        Returns
        -------
        Spectrum
            A new spectrum, without weights.
        """
        factor = checked_number("The factor of a projection", factor, above=0.0)
        source, earlier = self._projection or (self, 1.0)
        scaled = self._with_counts(factor * without_negatives(self.counts))
        vars(scaled)["_projection"] = source, earlier * factor
        return scaled

    @cached_property
    def weights(self) -> Floats:
        """The scale Σw² / Σw of each bin, for the scaled Poisson likelihood of Bohm and Zech.

        In a bin with few events it is noisy and correlated with the count, so neighbours are pooled.
        """
        scales = np.ones(len(self.counts))
        counts = self._heeded(self.counts)
        if self.variances is None or not counts.sum() > 0:
            return frozen(scales)
        pending = np.arange(len(scales))
        reach = 0
        # From each bin to the last. Summed from that end, a falling tail keeps its digits.
        sums = np.pad(
            np.cumsum([counts[::-1], self._heeded(self.variances)[::-1]], axis=1), ((0, 0), (1, 0))
        )[:, ::-1]
        while len(pending):
            low, high = np.maximum(pending - reach, 0), np.minimum(pending + reach + 1, len(scales))
            events, squares = sums[:, low] - sums[:, high]
            enough = (events**2 >= POOLED_EVENTS * squares) | (reach >= len(scales))
            done = (events > 0) & enough
            scales[pending[done]] = squares[done] / events[done]
            pending = pending[~done]
            reach = 2 * reach + 1
        return frozen(scales)

    @cached_property
    def _density_scales(self) -> Floats:
        """The factor of each bin from effective events to events per unit of mass."""
        return self.weights / np.diff(self.edges)

    @cached_property
    def effective_counts(self) -> Floats:
        """The counts that are Poisson distributed, or as good as."""
        heeded = slice(None) if self._ignored is None else ~self._ignored
        counts = np.maximum(self.counts, 0.0)
        if self.counts[heeded].size:
            counts[heeded] = without_negatives(self.counts[heeded])
        return frozen(counts / self.weights)

    def merged(self, bins: int) -> "Spectrum":
        """Merge neighbouring bins.

        Parameters
        ----------
        bins : int
            How many bins to merge into each.

        Returns
        -------
        Spectrum
            A new spectrum, whose last bin may be narrower.
        """
        if self._projection:
            source, factor = self._projection
            return source.merged(bins).projected(factor)
        starts = np.arange(
            0, len(self.counts), checked_count("The number of bins to merge", bins, least=1)
        )
        counts = np.add.reduceat(self.counts, starts)
        variances = None if self.variances is None else np.add.reduceat(self.variances, starts)
        edges = self.edges[np.append(starts, -1)]
        merged = Spectrum(counts, edges, label=self.label, variances=variances)
        return merged._with_vetoes(self._vetoes)

    def __add__(self, other: "Spectrum") -> "Spectrum":
        if not isinstance(other, Spectrum):
            return NotImplemented
        if self.edges.shape != other.edges.shape or (
            np.abs(self.edges - other.edges).max() > 1e-3 * np.diff(self.edges).min()
        ):
            raise InputError(
                f"Only spectra with the same bins can be added: {self!r} and {other!r}."
            )
        if self._is_projected or other._is_projected:
            raise InputError("A projected spectrum cannot be added. Project the sum.")
        one, two = (s.counts if s.variances is None else s.variances for s in (self, other))
        counts = self.counts + other.counts
        summed = Spectrum(counts, self.edges, label=self.label, variances=one + two)
        return summed._with_vetoes(self._vetoes + other._vetoes)

    @cached_property
    def centres(self) -> Floats:
        """The mass at the middle of each bin."""
        return frozen(0.5 * (self.edges[:-1] + self.edges[1:]))

    def __repr__(self) -> str:
        lost = "".join(f"; {note}" for note in self.notes if note.startswith("left out"))
        return f"<Spectrum: {self._extent()}{lost}>"

    def _extent(self) -> str:
        """Its events, bins and range, in words."""
        kind = "projected " if self._is_projected else "" if self.variances is None else "weighted "
        return (
            f"{self.counts.sum():,.0f} "
            f"{kind}events in {len(self.counts):,} bins "
            f"from {self.edges[0]:g} to {self.edges[-1]:g}"
        )


def histogram_parts(source: Any) -> tuple[Floats, Floats, Floats | None, str]:
    """The values, edges, variances (None if unknown) and label of any one-dimensional histogram."""
    if isinstance(source, Spectrum):
        squares = source.counts if source.variances is None else source.variances
        return source.counts, source.edges, squares, source.label
    if isinstance(source, tuple | list) and len(source) == 2:
        return source[0], source[1], source[0], ""
    if not (hasattr(source, "axes") and hasattr(source, "values")):
        hint = " Open a file with lb.read(path)." if isinstance(source, str) else ""
        raise InputError(
            f"A {type(source).__name__} is not a histogram. Give a Spectrum, a UHI histogram "
            f"or (counts, edges).{hint}"
        )
    if len(source.axes) != 1:
        raise InputError(
            f"The histogram is {len(source.axes)}D. Project it onto the mass axis first."
        )
    if source.kind != "COUNT":
        raise InputError("The histogram is a profile: it holds means, and a search needs counts.")
    axis = source.axes[0]
    bounds = np.array(list(axis))
    if bounds.ndim == 1 and getattr(axis.traits, "ordered", False) and bounds.dtype.kind == "i":
        bounds = np.column_stack([bounds, bounds + 1])  # an axis of integers has bins of width 1
    if bounds.ndim != 2:
        raise InputError("The histogram's axis has categories, and not intervals of mass.")
    title = axis.member("fTitle") if hasattr(axis, "member") else getattr(axis, "label", "")
    variances = source.variances()
    return (
        np.asarray(source.values(), dtype=float),
        np.append(bounds[:, 0], bounds[-1, 1]),
        None if variances is None else np.asarray(variances, dtype=float),
        str(title),
    )


def as_spectrum(source: Any) -> Spectrum:
    """Any one-dimensional histogram as a Spectrum. One whose variances are unknown is refused."""
    if isinstance(source, Spectrum):
        return source
    values, edges, variances, label = histogram_parts(source)
    if variances is None:
        raise InputError(
            "The histogram is weighted or scaled and stores no variances, so its errors are "
            "unknown. Fill it with Sumw2 or Weight storage, or give the unweighted counts."
        )
    return Spectrum(
        values, edges, label=label, variances=None if variances is values else variances
    )


def as_template(source: Any) -> Spectrum:
    """A histogram of which only the shape matters, so its values may be scaled or weighted."""
    values, edges, _, _ = histogram_parts(source)
    values = as_vector("counts", values)
    if 0 < -values[values < 0].sum() < MOST_NEGATIVE * values.sum():
        values = without_negatives(values)
    return Spectrum(values, edges)
