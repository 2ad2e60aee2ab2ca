"""Checked counts and edges."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

Floats = NDArray[np.float64]


def frozen(values: NDArray[Any]) -> NDArray[Any]:
    values.setflags(write=False)
    return values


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


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Spectrum:
    """Unweighted event counts in bins of mass. They need not be whole, as in an Asimov set."""

    counts: Floats
    edges: Floats
    _: KW_ONLY
    label: str

    def __init__(self, counts: ArrayLike, edges: ArrayLike, *, label: str = "") -> None:
        counts = as_vector("counts", counts)
        if np.size(edges) != len(counts) + 1 or not len(counts):
            raise InputError(
                f"{len(counts)} counts and {np.size(edges)} edges do not make a histogram: it "
                "needs at least one bin, and one edge more than counts. The counts come first."
            )
        edges = checked_edges(edges)
        for bad, what in ((~np.isfinite(counts), "NaN or infinite"), (counts < 0, "negative")):
            if bad.any():
                i = np.flatnonzero(bad)[0]
                raise InputError(
                    f"The count of the bin [{edges[i]:g}, {edges[i + 1]:g}] is {what} "
                    f"({counts[i]:g}). A Poisson fit needs raw counts, with nothing subtracted."
                )
        vars(self).update(counts=frozen(counts), edges=frozen(edges), label=str(label))

    @cached_property
    def centres(self) -> Floats:
        return frozen(0.5 * (self.edges[:-1] + self.edges[1:]))

    def __repr__(self) -> str:
        return (
            f"<Spectrum: {self.counts.sum():,.0f} events in {len(self.counts):,} bins "
            f"from {self.edges[0]:g} to {self.edges[-1]:g}>"
        )


def histogram_parts(source: Any) -> tuple[Floats, Floats, Floats | None, str]:
    """The values, edges, variances (None if unknown) and label of any one-dimensional histogram."""
    if isinstance(source, Spectrum):
        return source.counts, source.edges, source.counts, source.label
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
    if bounds.ndim != 2:
        raise InputError("The histogram's axis has categories or integers, not intervals of mass.")
    variances = source.variances()
    return (
        np.asarray(source.values(), dtype=float),
        np.append(bounds[:, 0], bounds[-1, 1]),
        None if variances is None else np.asarray(variances, dtype=float),
        str(getattr(axis, "label", "")),
    )


def as_spectrum(source: Any) -> Spectrum:
    if isinstance(source, Spectrum):
        return source
    values, edges, variances, label = histogram_parts(source)
    spectrum = Spectrum(values, edges, label=label)
    if variances is None or not np.allclose(variances, spectrum.counts, rtol=1e-6, atol=0):
        raise InputError(
            "The histogram is weighted or scaled: its variances are not its counts, so Poisson "
            "errors would be wrong. Give the unweighted counts."
        )
    return spectrum
