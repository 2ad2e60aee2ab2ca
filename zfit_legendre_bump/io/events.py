"""Lists of masses, read in chunks and binned from the resolution."""

import io
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..spectrum import Floats, Spectrum
from .binning import edges_for
from .cells import LONGEST_LINE, read_grid
from .files import encoding_of, unpacked

CHUNK = 2**20  # characters of text, or entries of a tree


class Events(NamedTuple):
    source: str
    label: str
    chunks: Callable[[], Iterator[Floats]]


def _text_chunks(path: Path) -> Iterator[str]:
    with unpacked(path) as stream:
        encoding = encoding_of(stream.peek(400)[:400])  # type: ignore[union-attr]
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            while chunk := text.read(CHUNK):
                yield chunk + text.readline(LONGEST_LINE + 1)


def _masses(path: Path) -> Iterator[Floats]:
    lines = 0
    for text in _text_chunks(path):
        try:
            if "_" in text or len(words := text.split()) > text.count("\n") + 1:
                raise ValueError
            yield np.array(words, dtype=float)
        except ValueError:  # a header, comments or decimal commas
            grid = read_grid(text, first_line=lines + 1, titled=not lines, delimiter=";")
            if grid.values.shape[1] != 1:
                raise InputError(
                    f"After line {lines} it has several columns, not one mass a line."
                ) from None
            yield grid.values[:, 0]
        lines += text.count("\n")


def as_list_of_masses(path: Path) -> Events | None:
    """None if the text has more than one column."""
    chunks = _text_chunks(path)
    start = next(chunks, "")
    chunks.close()  # type: ignore[attr-defined]
    try:
        start = start[: start.find("\n", 20_000) + 1] or start
        grid = read_grid(start)
        # "1,52" may be one mass or two columns. The masses of a table do not repeat at every turn.
        if grid.values.shape[1] == 2 and 2 * len(np.unique(grid.values[:, 0])) < len(grid.values):
            grid = read_grid(start, delimiter=";") if not grid.names else grid
    except InputError:
        return None  # the reader of tables sees the whole file, and says what is wrong
    if grid.values.shape[1] != 1:
        return None
    if (grid.values == np.rint(grid.values)).all():
        raise InputError(
            "It is one column of whole numbers, which may be counts or rounded masses. "
            "A table needs the mass and the count of each bin."
        )
    return Events(str(path), "".join(grid.names), lambda: _masses(path))


def _checked_chunks(sources: Sequence[Events]) -> Iterator[Floats]:
    for events in sources:
        try:
            for masses in events.chunks():
                if not np.isfinite(masses).all():
                    raise InputError(
                        "A mass is NaN or infinite. Remove such entries, or cut on them."
                    )
                yield masses
        except InputError as error:
            raise InputError(f"{events.source}: {error}") from error


def binned(
    sources: Sequence[Events],
    sigma: float | Callable[[float], float] | None,
    limits: tuple[float, float] | None,
) -> Spectrum:
    """Without limits, a first pass over the events finds their range."""
    if sigma is None:
        raise InputError(
            f"{sources[0].source} lists events. Give sigma, from which they are binned."
        )
    if limits is None:
        ends = np.array([(m.min(), m.max()) for m in _checked_chunks(sources) if len(m)])
        limits = (ends.min(), ends.max()) if len(ends) else (0.0, 0.0)
        if limits[0] == limits[1]:
            raise InputError(f"{sources[0].source}: no events, or only one mass, are left to bin.")
    if not -np.inf < limits[0] < limits[1] < np.inf:
        raise InputError(f"The limits of the binning must be finite and increase: {limits!r}.")
    edges = edges_for(sigma, *map(float, limits))
    counts = np.zeros(len(edges) - 1)
    for masses in _checked_chunks(sources):
        counts += np.histogram(masses, edges)[0]
    return Spectrum(counts, edges, label=sources[0].label)
