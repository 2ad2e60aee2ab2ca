"""Text to named columns, however it was saved. What is ambiguous is refused, not guessed.

Every line after the header is a row or a comment. A column is read by itself, so what an unused
one holds changes nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...spectrum import Floats
from .header import first_row, numeric_columns, titles_above
from .numbers import (
    LONGEST_NUMBER,
    Cell,
    check_no_grouping_points,
    decimal_mark,
    is_number,
    value_of,
)
from .records import Record, commonest, delimiter_of, is_comment, lines_of, records_of, trimmed
from .titles import has_role, is_note


@dataclass(frozen=True)
class Grid:
    """The cells of a table. They become numbers only when a column is asked for."""

    names: list[str]  # of the columns; "" where there is none
    above: list[str]  # the other lines before the first row
    lines: list[int]  # the number of each row's line
    rows: list[list[str]]
    numeric: list[int]  # the columns that hold numbers, and not text
    delimiter: str
    last_edge: str = ""  # a last row that holds one number alone
    comments: int = 0  # lines among the rows that were skipped

    @property
    def titles_with_numbers(self) -> list[str]:
        """The lines above the rows that could be a damaged row."""
        titles = [line for line in self.above if not is_comment(line.lstrip('"'))]
        return [line for line in titles if any(map(is_number, line.split(self.delimiter)))]

    def cells(self, j: int) -> list[Cell]:
        """The cells of column j, each with the number of its line."""
        return [(line, row[j]) for line, row in zip(self.lines, self.rows, strict=True)]

    def _numbers_in(self, *columns: int) -> Iterator[Cell]:
        """The cells of these columns that are numbers, without any percent sign."""
        for j in columns:
            yield from ((n, cell.rstrip("% ")) for n, cell in self.cells(j) if is_number(cell))

    def _decimal(self, j: int) -> str:
        """The decimal mark of column j."""
        others = self._numbers_in(*(k for k in self.numeric if k != j))
        return decimal_mark(list(self._numbers_in(j)), others, self.delimiter)

    def is_filled(self, j: int) -> bool:
        """True if column j has a number in every row."""
        return all(is_number(row[j]) for row in self.rows)

    def column(self, j: int) -> Floats:
        """The numbers of column j, which must have one in every row. A percentage comes as its number."""
        cells = self.cells(j)
        for line, cell in cells:
            if not cell:
                raise InputError(f"Line {line} has nothing in column {self.title(j)}.")
            if not is_number(cell):
                raise InputError(f"Line {line}: {cell[:LONGEST_NUMBER]!r} is not a number.")
        decimal = self._decimal(j)
        if decimal == ".":
            check_no_grouping_points(cells)
        return np.array([value_of(line, cell.rstrip("% "), decimal) for line, cell in cells])

    def last_edge_of(self, j: int) -> float:
        """The number that stands alone in the last row, read with the decimal mark of column j."""
        return value_of(self.lines[-1] + 1, self.last_edge, self._decimal(j))

    def in_percent(self, j: int) -> bool:
        """True if the title or any cell of column j has a percent sign."""
        return "%" in self.names[j] or any(row[j].endswith("%") for row in self.rows)

    def title(self, j: int) -> str:
        """Column j as a message names it: by its number from 1, and by its name if it has one."""
        return f"{j + 1} ({self.names[j]!r})" if self.names[j] else str(j + 1)

    def listing(self) -> str:
        """A sentence that names every column, for an error message."""
        return f"The columns are: {', '.join(map(self.title, range(len(self.names))))}."

    def find(self, name: str | int) -> int:
        """The index of the one column that has this name, or this number from 1."""
        for spelled in (
            str,
            lambda text: str(text).casefold(),
            lambda text: str(text).partition(" [")[0],
        ):
            matching = [j for j, title in enumerate(self.names) if spelled(title) == spelled(name)]
            if len(matching) == 1 and isinstance(name, str):
                return matching[0]
        if not matching and str(name).isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        raise InputError(f"There is no one column {name!r}. {self.listing()}")


def _rows_among(records: Sequence[Record], numeric: Sequence[int]) -> list[Record]:
    """The records that are no comments. If the first column holds text, a row may begin like one."""
    if numeric[0] == 0:
        return [record for record in records if not record.is_comment]
    labels = [record.cells[0] for record in records if not record.is_comment]
    known = set(labels)

    def is_row(record: Record) -> bool:
        """True if a line that begins like a comment is a row all the same. Doubt is refused."""
        cells = record.cells
        if len(cells) <= numeric[-1] or not all(is_number(cells[j]) for j in numeric):
            return False
        label = cells[0].lstrip("#/%! ")
        if label and label in known:
            return False  # a row that was commented out
        if len(known) == len(labels):
            raise InputError(
                f"Line {record.line} may be a comment, or a row whose first cell is {cells[0]!r}. "
                "Delete the line, or put that cell in quotes."
            )
        return True

    return [record for record in records if not record.is_comment or is_row(record)]


def _fitted(
    record: Record, width: int, usual: int, numeric: Sequence[int], delimiter: str
) -> list[str]:
    """A record's cells, one for each of width columns. usual is the number that most rows have."""
    cells = record.cells
    if len(cells) > width:
        last = cells[width - 1]
        is_text = width - 1 not in numeric
        if is_text and last and not is_number(last):  # a note with delimiters in it
            return [*cells[: width - 1], delimiter.join(cells[width - 1 :])]
        if any(cells[width:]) or (is_text and last and len(cells) != usual):
            raise InputError(
                f"Line {record.line} has {len(cells)} cells, and the others have {width}."
            )
    if delimiter == " " and len(cells) <= numeric[-1]:  # spaces do not show which cell is empty
        numbers = sum(map(is_number, cells))
        raise InputError(
            f"Line {record.line} has {numbers} numbers, and the others have {len(numeric)}."
        )
    return cells[:width] + [""] * (width - len(cells))


def _are_numbered(rows: Sequence[Record]) -> bool:
    """True if the first cells of the rows count 1, 2, 3 and so on."""
    return [row.cells[0] for row in rows[:20]] == list(map(str, range(1, len(rows[:20]) + 1)))


def _layout(records: Sequence[Record], delimiter: str) -> tuple[Grid, int]:
    """The table without its rows, and the index of the first record after its header."""
    content = [record for record in records if not record.is_comment]
    numeric = numeric_columns(content)
    rows = content[first_row([record.cells for record in content], numeric, delimiter) :]
    start = records.index(rows[0])
    with_marked = _rows_among(records, numeric) if numeric[0] else content
    while start and records[start - 1].is_comment and records[start - 1] in with_marked:
        start -= 1
    width = max(commonest(len(trimmed(row.cells)) for row in rows[:500]), numeric[-1] + 1)
    header_width = len(records[start - 1].cells) if start else 0
    if header_width == width - 1 > 0 and _are_numbered(rows):  # R gives its row names no title
        names, above = titles_above(records[:start], delimiter, numeric[-1], width - 1)
        names = ["", *names]
    else:
        names, above = titles_above(records[:start], delimiter, numeric[-1] + 1, width)
    usual = commonest(len(row.cells) for row in rows[:500])
    if any(len(trimmed(row.cells)) == usual for row in rows):
        width = max(width, usual)
    names = trimmed(names) + [""] * (width - len(trimmed(names)))

    # The titles overrule the cells: counts may be mostly blank, and notes may be numbers.
    def is_numeric(j: int) -> bool:
        if j in numeric:
            return not is_note(names[j])
        cells = (row.cells[j] for row in rows if j < len(row.cells))
        return has_role(names[j]) and any(map(is_number, cells))

    numeric = list(filter(is_numeric, range(len(names)))) or numeric
    return Grid(names, above, [], [], numeric, delimiter), start


def read_grid(
    text: str, *, first_line: int = 1, like: Grid | None = None, delimiter: str = ""
) -> Grid:
    """The table in a text. like is the start of the same table, if this text continues it."""
    lines = lines_of(text, first_line)
    delimiter = like.delimiter if like else delimiter or delimiter_of(lines)
    records = records_of(lines, delimiter, len(like.names) if like else 0)
    head, start = (like, 0) if like else _layout(records, delimiter)
    rows = _rows_among(records[start:], head.numeric)
    comments = len(records) - start - len(rows)
    last_edge = ""
    if len(head.numeric) > 1 and len(rows) > 1:
        last = trimmed(rows[-1].cells)
        is_unlike_the_rest = all(len(trimmed(row.cells)) > 1 for row in rows[:-1])
        if len(last) == 1 and is_number(last[0]) and (is_unlike_the_rest or rows[-1].cells == last):
            last_edge = rows.pop().cells[0]
    usual = commonest(len(row.cells) for row in rows)
    cells = [_fitted(row, len(head.names), usual, head.numeric, delimiter) for row in rows]
    numbers = [row.line for row in rows]
    return Grid(
        head.names, head.above, numbers, cells, head.numeric, delimiter, last_edge, comments
    )
