"""Text with one row for each event: a list of masses, or a table of many columns."""

import io
import re
import warnings
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...spectrum import Floats
from ..cuts import Expression, built_ins
from ..events import Chunk, Events, Selection
from ..files import encoding_of, unpacked
from .bin_table import understood
from .cells import Grid, read_grid
from .column_roles import Roles, is_counter, is_monotonic, named_roles, refuse
from .header import holds_bins
from .records import LONGEST_LINE, MOST_LINES_OF_A_CELL
from .titles import is_mass, is_named, position_in

CHUNK = 2**20  # characters
HEAD = 20_000  # characters from which the layout is found
_TRUTHS = {"true": "1", "false": "0"}


def _text_chunks(path: Path, size: int) -> Generator[str, None, None]:
    """The text in pieces of whole rows: the first of about size characters, and the others of CHUNK."""
    with unpacked(path) as stream:
        encoding = encoding_of(stream.peek(400)[:400])  # type: ignore[union-attr]
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            while chunk := text.read(size):
                chunk += text.readline(LONGEST_LINE + 1)
                for _ in range(MOST_LINES_OF_A_CELL):  # so that a quoted cell is not cut in two
                    if chunk.count('"') % 2:
                        chunk += text.readline(LONGEST_LINE + 1)
                yield chunk
                size = CHUNK


def _head(path: Path) -> Grid:
    """The first rows, which show the layout."""
    with closing(_text_chunks(path, HEAD)) as chunks:
        text = next(chunks, "")
    grid = read_grid(text)
    if grid.delimiter == "," and len(grid.numeric) == len(grid.names) == 2 and not any(grid.names):
        # "1,52" may be one mass or two columns. The masses of a table do not repeat at every turn.
        repeats = 2 * len({row[0] for row in grid.rows}) < len(grid.rows)
        return read_grid(text, delimiter=";") if repeats else grid
    return grid


def _clean_columns(text: str, head: Grid, needed: Sequence[int]) -> list[Floats] | None:
    """The needed columns, at ten times the speed, if the rows hold plain numbers alone; else None."""
    if head.delimiter == " " or re.search('[#%"!]|//|\\d_', text):
        return None
    if {line.count(head.delimiter) for line in text.splitlines()} != {len(head.names) - 1}:
        return None
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        rows = np.loadtxt(io.StringIO(text), delimiter=head.delimiter, usecols=needed, ndmin=2)
        return list(rows.T)
    return None


def _columns(text: str, line: int, head: Grid, needed: Sequence[int]) -> list[Floats]:
    """The needed columns of a chunk of text that starts at this line."""
    if line > 1 and (columns := _clean_columns(text, head, needed)) is not None:
        return columns
    grid = head if line == 1 else read_grid(text, first_line=line, like=head)
    if grid.last_edge:
        raise InputError(f"Line {grid.lines[-1] + 1} is incomplete: is the file truncated?")
    for row in grid.rows:
        row[:] = [_TRUTHS.get(cell.lower(), cell) for cell in row]
    return [grid.column(j) for j in needed]


def _whole_columns(head: Grid) -> dict[int, Floats]:
    """The columns that have a number in every row."""
    columns = {}
    for j in head.numeric:
        with suppress(InputError):  # if it is needed, its reader says what is wrong
            columns[j] = head.column(j)
    return columns


def _check_not_evenly_spaced(head: Grid, j: int, masses: Floats) -> None:
    steps = np.diff(masses)
    if len(steps) > 5 and steps.all() and np.allclose(steps, steps[0], rtol=0.01):
        doubt = "The masses are evenly spaced, like bins whose counts are missing."
        refuse(head, doubt, f"events={j + 1}")


def _is_axis_of_bins(title: str, values: Floats) -> bool:
    """For a column that is in order: True if its title or its fractional steps show positions of bins."""
    return bool(is_mass(title) or (np.diff(values) % 1).any() or position_in(title))


def _holds_events(head: Grid, j: int, values: dict[int, Floats], named: bool, alone: bool) -> bool:
    """True if the numbers and the titles show column j to hold masses of events. Doubt is refused.

    named says that the user has picked the column, and alone that the table has no other but an index.
    """
    title = head.names[j]
    if alone:
        _check_not_evenly_spaced(head, j, values[j])
    if is_mass(title):
        has_counts = any(is_named(other, "counts") for other in head.names)
        return alone or not (has_counts and is_monotonic(values[j]))
    others = [k for k in values if k != j and not is_counter(head, k, values[k])]
    in_order = [k for k in others if is_monotonic(values[k])]
    if is_named(title, "counts") or any(
        _is_axis_of_bins(head.names[k], values[k]) for k in in_order
    ):
        return False
    is_whole = (values[j] == np.rint(values[j])).all()
    if not is_whole or (named and not in_order):
        return True
    is_numbered = len(head.names) > 1 and not named and head.names[0]  # bins, each with its count
    if not is_numbered:
        doubt = (
            f"Column {head.title(j)} holds whole numbers, which may be counts or rounded masses."
        )
        refuse(head, doubt, f"events={j + 1}")
    return False


def _mass_column(head: Grid, name: str | None, roles: Roles, cut: str | None) -> int | None:
    """The column that holds the mass of each event, or None if the rows are bins."""
    if "events" in roles or set(roles) - {"weights"}:
        return roles.get("events")
    if any(line.lstrip('"').startswith("#:") for line in head.above):  # HEPData
        return None
    if any(holds_bins([row[j] for row in head.rows]) for j in head.numeric):
        return None
    values = _whole_columns(head)
    if len(head.names) == 1:
        values = values or {0: head.column(0)}

    # Which column is meant: the one that is named, or else the only one.
    candidates = [j for j in values if not is_counter(head, j, values[j])]
    alone = (
        len(candidates) == 1
        and len(head.numeric) == len(values)
        and not is_named(head.names[candidates[0]], "counts")
    )
    if name is None and not alone:
        return None
    try:
        j = candidates[0] if name is None else head.find(name)
    except InputError:
        if cut is not None:
            raise
        return None  # it may name a block

    if cut is not None or roles:  # only events have cuts and weights
        return j
    if j not in values:
        return j if is_mass(head.names[j]) else None
    return j if _holds_events(head, j, values, name is not None, alone) else None


def _columns_of(expression: Expression | None, head: Grid, what: str) -> dict[str, int]:
    """The index of each column that an expression needs, by its name."""
    names = expression.needs(head.names) if expression else ()
    try:
        return {name: head.find(name) for name in names}
    except InputError as error:
        raise InputError(f"In the {what}: {error}") from error


def _check_no_unnamed_weights(head: Grid, mass: int) -> None:
    """Refuse a table with a column that is titled like weights, of which the user has said nothing."""
    for j, title in enumerate(head.names):
        if j != mass and is_named(title, "weights"):
            doubt = (
                f"Column {head.title(j)} may hold weights. Name it with --weights or "
                "weights=, or name the events alone."
            )
            refuse(head, doubt, f"events={mass + 1}")


def as_events(
    path: Path, name: str | None, columns: Mapping[str, str | int], asked: Selection
) -> Events | None:
    """The events in a text file, to be read in chunks; None if it is a table of bins."""
    text = asked.weights if asked.cut is None else asked.cut
    try:
        head = _head(path)
        roles = named_roles(head, columns)
    except InputError:
        if "events" in columns or text is not None:
            raise
        return None
    if (mass := _mass_column(head, name, roles, text)) is None:
        return None
    if set(roles) - {"events", "weights"} or (name and head.find(name) != mass):
        raise InputError(
            "A table of events has the roles events and weights alone, each named once."
        )
    if not roles and not asked.weights:
        _check_no_unnamed_weights(head, mass)
    if "weights" in roles and asked.weights:
        raise InputError("The weights are given twice, also among the columns. Give them once.")
    roles = {"events": mass} | roles
    cut = Expression(asked.cut) if asked.cut else None
    weight = None
    if asked.weights in head.names:
        roles["weights"] = head.find(asked.weights)
    elif asked.weights:
        weight = Expression(asked.weights)
    used = _columns_of(cut, head, "cut") | _columns_of(weight, head, "weights")
    needed = list({*roles.values(), *used.values()})

    def chunks() -> Iterator[Chunk]:
        line = 1
        entry = 0
        for part in _text_chunks(path, HEAD):
            values = dict(zip(needed, _columns(part, line, head, needed), strict=True))
            masses = values[mass]
            arrays = built_ins(entry, len(masses)) | {name: values[j] for name, j in used.items()}
            passed = np.broadcast_to(cut.passed(arrays) if cut else True, masses.shape)
            weights = weight(arrays) if weight else values.get(roles.get("weights", -1))
            if weights is None:
                yield Chunk(masses[passed])
            else:
                weights = np.broadcast_to(weights, masses.shape).astype(float)
                if weight:  # as in ROOT, an expression that is 0 drops the event
                    passed = passed & (weights != 0)
                yield Chunk(masses[passed], weights[passed])
            line += part.count("\n")
            entry += len(masses)

    notes = understood(head, roles)
    if weight:
        notes.append(f"weights from {asked.weights!r}")
    label = (
        "" if head.names[mass] == "0" else head.names[mass]
    )  # pandas' name for a column without one
    return Events(str(path), label, chunks, tuple(notes))
