"""Events, which are read in chunks and put in bins that follow the resolution and any rounding."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, checked_number
from ..spectrum import Floats, Spectrum
from .repeats import Repeats
from .rounding import following_rounding

BINS_PER_SIGMA = 8
MOST_EVENT_BINS = 500_000
ENDS = 30  # how many of the lowest and of the highest masses are kept, to find the strays
SAMPLE = 200_000  # masses in which to look for rounding
STRAY = 100.0  # in σ: a few masses beyond so long a gap are codes such as -999, or mistakes
Sigma = float | Callable[[float], float]


class Chunk(NamedTuple):
    """The masses of some events, and their weights if they have any."""

    masses: Floats
    weights: Floats | None = None


class Selection(NamedTuple):
    """The expressions that the user has given."""

    cut: str | None = None
    weights: str | None = None

    def check_none(self) -> None:
        """Refuse any cut or weights, for a source that has no events."""
        if self != Selection():
            what = "A cut needs" if self.cut is not None else "Weights need"
            raise InputError(f"{what} events: a TTree, an RNTuple, or a table with FILE:COLUMN.")


class Events(NamedTuple):
    """A source of events that are not yet binned. Each call of chunks reads it anew."""

    source: str
    label: str
    chunks: Callable[[], Iterator[Chunk]]
    notes: tuple[str, ...] = ()


def _checked_chunks(sources: Sequence[Events]) -> Iterator[Chunk]:
    """The chunks of all the sources. NaN and infinity are refused, and an error names its source."""
    for events in sources:
        try:
            for chunk in events.chunks():
                if not all(np.isfinite(values).all() for values in chunk if values is not None):
                    raise InputError(
                        "A mass or a weight is NaN or infinite. Remove such entries, or cut on them."
                    )
                yield chunk
        except InputError as error:
            raise InputError(f"{events.source}: {error}") from error


def _sigma_at(sigma: Sigma, mass: float) -> float:
    """σ at this mass, or 0 where it is unusable."""
    try:
        value = float(sigma(mass) if callable(sigma) else sigma)
    except Exception:  # σ need not exist at every mass; a fit there will say why
        return 0.0
    return value if 0 < value < math.inf else 0.0


def _edges_for(sigma: Sigma, low: float, high: float) -> Floats:
    """Bins of about σ/8, which lengthen an interval by about 0.2%."""
    edges = [low]
    while edges[-1] < high:
        step = _sigma_at(sigma, edges[-1]) / BINS_PER_SIGMA
        if len(edges) > MOST_EVENT_BINS:
            raise InputError(
                f"Bins of σ/{BINS_PER_SIGMA} from {low:g} to {high:g} are too many. Check σ, or give limits."
            )
        edges.append(edges[-1] + (step if step > 1e-9 * (high - low) else (high - low) / 1e4))
    return np.append(low + (np.array(edges[:-1]) - low) * ((high - low) / (edges[-1] - low)), high)


def _range_without_strays(ends: Floats, sigma: Sigma) -> tuple[float, float]:
    """The range to bin, without a few masses far beyond the rest.

    ends are the lowest and the highest distinct masses, in order. A lone high mass may be a discovery,
    so it stays unless it lies beyond many times the range.
    """
    first, last = 0, len(ends) - 1
    if len(ends) < 2 * ENDS:
        return ends[first], ends[last]
    gaps = np.diff(ends)
    for k in range(ENDS // 3):
        widths = [_sigma_at(sigma, mass) for mass in ends[k : k + 2].tolist()]
        if (
            gaps[k] > max(STRAY * min(widths), 20 * (ends[k + ENDS // 2] - ends[k + 1]))
            and widths[1]
        ):
            first = k + 1
    for k in range(len(gaps) - 1, len(gaps) - 1 - ENDS // 3, -1):
        if gaps[k] > max(STRAY * _sigma_at(sigma, ends[k]), 10 * (ends[k] - ends[first])):
            last = k
    return ends[first], ends[last]


class Filled(NamedTuple):
    """Events in bins."""

    counts: Floats
    variances: Floats
    outside: int  # events that lie in no bin
    repeats: Repeats


def filled(sources: Sequence[Events], edges: Floats) -> Filled:
    """The events in these bins."""
    counts, variances = np.zeros((2, len(edges) - 1))
    outside = 0
    repeats = Repeats()
    for masses, weights in _checked_chunks(sources):
        repeats.add(masses)
        added = np.histogram(masses, edges, weights=weights)[0]
        counts += added
        variances += (
            added if weights is None else np.histogram(masses, edges, weights=weights**2)[0]
        )
        outside += int(np.sum((masses < edges[0]) | (masses > edges[-1])))
    return Filled(counts, variances, outside, repeats)


def binned(
    sources: Sequence[Events], sigma: Sigma | None, limits: tuple[float, float] | None
) -> Spectrum:
    """The events in bins of about σ/8. A first pass over them finds their range and their rounding."""
    if sigma is None:
        raise InputError(
            f"{sources[0].source} lists events. Give sigma, from which they are binned."
        )
    if not callable(sigma):
        checked_number("sigma", sigma, above=0.0)
    ends = sample = np.empty(0)
    for masses, _ in _checked_chunks(sources):
        ends = np.union1d(ends, masses)
        if len(sample) < SAMPLE:
            sample = np.union1d(sample, ends[:: len(ends) // SAMPLE + 1])
        ends = np.union1d(ends[:ENDS], ends[-ENDS:])
    if limits is None and len(ends) < 2:
        raise InputError(f"{sources[0].source}: no events, or only one mass, are left to bin.")
    low, high = map(float, _range_without_strays(ends, sigma) if limits is None else limits)
    if not -np.inf < low < high < np.inf:
        raise InputError(f"The limits of the binning must be finite and increase: {limits!r}.")
    plain_edges = _edges_for(sigma, low, high)
    edges = following_rounding(plain_edges, sample)
    counts, variances, outside, repeats = filled(sources, edges)
    notes = [note for events in sources for note in events.notes]
    if not np.array_equal(edges, plain_edges):
        notes.append("the masses are rounded, and the bins follow the rounding")
    if finding := repeats.finding():
        notes.append(finding)
        warnings.warn(f"In {sources[0].source}, {finding}.", stacklevel=3)
    if outside:
        why = (
            "outside the limits"
            if limits
            else f"far from the rest; the extremes are {ends[0]:g} and {ends[-1]:g}"
        )
        notes.append(f"left out {outside:,} events {why}")
    return Spectrum(counts, edges, label=sources[0].label, variances=variances)._with_notes(*notes)
