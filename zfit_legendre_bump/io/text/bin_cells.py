"""The cells of a table of bins that are no plain numbers: intervals, open bins, dashes and blanks."""

import re
from collections.abc import Collection
from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...spectrum import Floats
from ..counting import UNIT_NAMES, unit_of
from .cells import Grid
from .header import holds_bins
from .numbers import interval_in, is_open_bin
from .published import NOT_MEASURED
from .titles import has_role, is_mass, is_named, is_statistical_error, position_in

HEPDATA_VALUES = 3  # their column in its CSV, after the centre and the edges


def _axes(grid: Grid) -> list[int]:
    """The columns whose titles say that they hold the bins' positions, or else the first with numbers."""
    titled = [j for j in grid.numeric if is_mass(grid.names[j]) or position_in(grid.names[j])]
    return titled or grid.numeric[:1]


def without_flow_rows(grid: Grid) -> tuple[Grid, tuple[str, ...]]:
    """The table without flow bins at its ends, be they so called or open as '> 150' is; and a note."""
    kept = [True] * len(grid.rows)
    axes = _axes(grid)
    for k in (0, 1, -2, -1)[: 4 if len(kept) > 3 else 0]:
        row = grid.rows[k]
        is_called_so = re.fullmatch("(under|over)flow", row[0], re.I)
        kept[k] = not (is_called_so or any(is_open_bin(row[j]) for j in axes))
    notes = () if all(kept) else ("left out the rows of the flow bins",)
    lines, rows = list(compress(grid.lines, kept)), list(compress(grid.rows, kept))
    return replace(grid, lines=lines, rows=rows), notes


def with_intervals_apart(grid: Grid) -> Grid:
    """The table with a column of bins such as 80-81 made their centres, and their edges added last."""
    with_bins = [j for j in grid.numeric if holds_bins([row[j] for row in grid.rows])]
    if not with_bins:
        return grid
    j = with_bins[0]
    rows = []
    for line, row in zip(grid.lines, grid.rows, strict=True):
        if not (ends := interval_in(row[j])):
            raise InputError(f"Line {line}: {row[j][:64]!r} is no bin such as 80-81.")
        centre = 0.5 * sum(map(float, ends))
        rows.append([*row[:j], repr(centre), *row[j + 1 :], *ends])
    width = len(grid.names)
    unit = unit_of(grid.names[j])
    names = [
        *grid.names,
        *(f"{end} [{UNIT_NAMES[unit]}]" if unit else end for end in ("low", "high")),
    ]
    return replace(grid, names=names, rows=rows, numeric=[*grid.numeric, width, width + 1])


def _with_zeros(grid: Grid, j: int, where: Collection[str]) -> Grid:
    """The table with 0 for each cell of column j that is one of these texts."""
    rows = [[*row[:j], "0", *row[j + 1 :]] if row[j] in where else row for row in grid.rows]
    return replace(grid, rows=rows)


def with_unmeasured_bins(grid: Grid, counts: int | None) -> tuple[Grid, NDArray[np.bool_]]:
    """The table with 0 for each dash among the counts, and their rows. counts is the user's column."""
    named = [j for j in grid.numeric if is_named(grid.names[j], "counts")]
    if counts is not None:
        named = [counts]
    elif not named and any(line.lstrip('"').startswith("#:") for line in grid.above):
        named = [j for j in grid.numeric if j == HEPDATA_VALUES]
    if len(named) != 1:
        return grid, np.zeros(len(grid.rows), bool)
    dashed = np.array([row[named[0]] == NOT_MEASURED for row in grid.rows], bool)
    return _with_zeros(grid, named[0], [NOT_MEASURED]), dashed


def values_of(grid: Grid, columns: Collection[int], given: Collection[int]) -> dict[int, Floats]:
    """The numbers of these columns, of which the user has named some.

    One with blanks or text in it is left out, if the titles show that it is not needed.
    """
    values = {}
    spoiled = {}
    for j in sorted(columns):
        # An empty bin often has no error.
        has_errors = is_statistical_error(grid.names[j]) and j not in given
        try:
            values[j] = (_with_zeros(grid, j, ["", NOT_MEASURED]) if has_errors else grid).column(j)
        except InputError as error:
            if j in given or has_errors or has_role(grid.names[j]):
                raise
            spoiled[j] = error
    has_counts = any(is_named(grid.names[j], "counts") or j in given for j in values)
    has_axis = any(is_mass(grid.names[j]) or position_in(grid.names[j]) for j in values)
    if spoiled and not (has_counts and has_axis):
        raise next(iter(spoiled.values()))
    return values
