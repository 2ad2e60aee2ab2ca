"""Text with one row for each event: a list of masses, or a table of many columns."""

import io
import re
import warnings
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..spectrum import Floats
from .cells import LONGEST_LINE, Grid, is_number, read_grid
from .cuts import Expression, built_ins
from .events import Chunk, Events, Selection
from .files import encoding_of, unpacked
from .roles import Roles, is_counter, is_monotonic, named_roles, refuse
from .text_table import understood
from .titles import is_mass, is_named, position_in

CHUNK = 2**20  # characters
HEAD = 20_000  # characters from which the layout is found
_TRUTHS = {"true": "1", "false": "0"}


def _text_chunks(path: Path, size: int) -> Generator[str, None, None]:
    with unpacked(path) as stream:
        encoding = encoding_of(stream.peek(400)[:400])  # type: ignore[union-attr]
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            while chunk := text.read(size):
                yield chunk + text.readline(LONGEST_LINE + 1)
                size = CHUNK


def _head(path: Path) -> Grid:
    with closing(_text_chunks(path, HEAD)) as chunks:
        text = next(chunks, "")
    grid = read_grid(text)
    if grid.delimiter == "," and len(grid.numeric) == len(grid.names) == 2 and not any(grid.names):
        # "1,52" may be one mass or two columns. The masses of a table do not repeat at every turn.
        repeats = 2 * len({row[0] for row in grid.rows}) < len(grid.rows)
        return read_grid(text, delimiter=";") if repeats else grid
    return grid


def _columns(text: str, line: int, head: Grid, needed: Sequence[int]) -> list[Floats]:
    if line > 1 and head.delimiter != " " and not re.search('[_#%"]', text):
        with (
            suppress(ValueError),
            warnings.catch_warnings(action="ignore"),
        ):  # clean rows, at ten times the speed
            if text.count(head.delimiter) == (len(head.names) - 1) * len(text.splitlines()):
                options: dict[str, Any] = {
                    "delimiter": head.delimiter,
                    "usecols": needed,
                    "ndmin": 2,
                }
                return list(np.loadtxt(io.StringIO(text), **options).T)
    grid = head if line == 1 else read_grid(text, first_line=line, like=head)
    if grid.last_edge:
        raise InputError(f"Line {grid.lines[-1] + 1} is incomplete: is the file truncated?")
    for row in grid.rows:
        row[:] = [_TRUTHS.get(cell.lower(), cell) for cell in row]
    return [grid.column(j) for j in needed]


def _mass_column(head: Grid, name: str | None, roles: Roles, cut: str | None) -> int | None:
    """None if the rows are bins and not events."""
    if "events" in roles or set(roles) - {"weights"}:
        return roles.get("events")
    if any(line.lstrip('"').startswith("#:") for line in head.above):  # HEPData
        return None
    try:
        values = {
            j: head.column(j) for j in head.numeric if all(is_number(row[j]) for row in head.rows)
        }
    except InputError:
        return None  # the reader of bins sees the whole file, and says what is wrong
    if len(head.names) == 1:
        values = values or {0: head.column(0)}
    others = [j for j in values if not is_counter(head, j, values[j])]
    alone = (
        len(others) == 1
        and len(head.numeric) == len(values)
        and not is_named(head.names[others[0]], "counts")
    )
    if name is None and not alone:
        return None
    try:
        j = others[0] if name is None else head.find(name)
    except InputError:
        if cut is not None:
            raise
        return None  # it may name a block
    if cut is not None or roles or j not in values:
        return j if cut is not None or roles or is_mass(head.names[j]) else None
    steps = np.diff(values[j])
    if len(steps) > 5 and steps.all() and np.allclose(steps, steps[0], rtol=0.01) and alone:
        refuse(
            head,
            "The masses are evenly spaced, like bins whose counts are missing.",
            f"events={j + 1}",
        )
    axes = [k for k in others if k != j and is_monotonic(values[k])]
    if is_mass(head.names[j]):
        binned_here = (
            is_monotonic(values[j])
            and any(is_named(own, "counts") for own in head.names)
            and not alone
        )
        return None if binned_here else j
    whole = (values[j] == np.rint(values[j])).all()
    if is_named(head.names[j], "counts") or any(
        is_mass(head.names[k]) or (np.diff(values[k]) % 1).any() or position_in(head.names[k])
        for k in axes
    ):
        return None
    if whole and (name is None or axes):
        if len(head.names) > 1 and name is None and head.names[0]:
            return None  # a number for each bin, and its count
        refuse(
            head,
            f"Column {head.title(j)} holds whole numbers, which may be counts or rounded masses.",
            f"events={j + 1}",
        )
    return j


def _columns_of(expression: Expression | None, head: Grid, what: str) -> dict[str, int]:
    names = expression.needs(head.names) if expression else ()
    try:
        return {name: head.find(name) for name in names}
    except InputError as error:
        raise InputError(f"In the {what}: {error}") from error


def as_events(
    path: Path, name: str | None, columns: Mapping[str, str | int], asked: Selection
) -> Events | None:
    """None if it is a table of bins."""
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
    weights = [j for j, own in enumerate(head.names) if j != mass and is_named(own, "weights")]
    if weights and not roles and not asked.weights:
        doubt = (
            f"Column {head.title(weights[0])} may hold weights. Name it with --weights or "
            "weights=, or name the events alone."
        )
        refuse(head, doubt, f"events={mass + 1}")
    if "weights" in roles and asked.weights:
        raise InputError("The weights are given twice, also among the columns. Give them once.")
    roles = {"events": mass} | roles
    cut, weight = Expression(asked.cut) if asked.cut else None, None
    if asked.weights in head.names:
        roles["weights"] = head.find(asked.weights)
    elif asked.weights:
        weight = Expression(asked.weights)
    used = _columns_of(cut, head, "cut") | _columns_of(weight, head, "weights")
    needed = list({*roles.values(), *used.values()})

    def chunks() -> Iterator[Chunk]:
        line, entry = 1, 0
        for part in _text_chunks(path, HEAD):
            found = dict(zip(needed, _columns(part, line, head, needed), strict=True))
            masses = found[mass]
            arrays = built_ins(entry, len(masses)) | {name: found[j] for name, j in used.items()}
            passed = np.broadcast_to(cut.passed(arrays) if cut else True, masses.shape)
            weights = weight(arrays) if weight else found.get(roles.get("weights", -1))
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
    return Events(str(path), head.names[mass] * (head.names[mass] != "0"), chunks, tuple(notes))
