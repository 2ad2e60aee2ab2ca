"""Text to named columns, however it was saved. What is ambiguous is refused, not guessed."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...spectrum import Floats
from ..files import plain
from .titles import is_mass, position_in

_NUMBER = re.compile(
    r"[+-]?((\d{1,3}([ '’]\d{3})+|\d[\d.,]*|[.,]\d)([.,]?\d*)([ed][+-]?\d+)?|nan|inf(inity)?)",
    re.IGNORECASE,
)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
# A spreadsheet's errors look like comments, but stand where a number should.
_HASH = r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"
_COMMENT = re.compile(rf"\s*({_HASH}|//|%|!)")
_TRAILING = re.compile(rf"\s+{_HASH}.*")
_RULER = re.compile(r"[\s,;|+:]*[-=]{3}[-=\s,;|+:]*")
_UNIT_ALONE = re.compile(r"[\[(]?[kmgt]?ev(/c\S*)?[\])]?", re.IGNORECASE)
LONGEST_LINE = 100_000
LONGEST_NUMBER = 64


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = next(
            csv.reader([line.strip().replace("\t", " ")], delimiter=" ", skipinitialspace=True)
        )
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().strip("'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_number(cell: str) -> bool:
    return len(cell) <= LONGEST_NUMBER and bool(_NUMBER.fullmatch(cell.removesuffix("%").rstrip()))


def _delimiter(lines: list[str]) -> str:
    sample = lines[:: max(len(lines) // 100, 1)]

    def score(delimiter: str) -> tuple[int, float]:
        rows = [[*map(is_number, filter(None, _split(line, delimiter)))] for line in sample]
        rows = [row for row in rows if len(row) > 1 and any(row)]
        # A wrong delimiter may find a number in a row, but leaves the rest of it as text.
        return sum(map(all, rows)), sum(map(sum, rows))

    return max(";\t|, ", key=score)  # of equals the first: a comma may also be a decimal mark


def _decimal_mark(cells: list[tuple[int, str]], delimiter: str) -> str:
    """A mark is decimal for sure if it is the last of two kinds, or could not group thousands."""
    seen: dict[str, tuple[int, str]] = {}
    sure: dict[str, tuple[int, str]] = {}
    for number, cell in cells:
        for mark, other in (".,", ",."):
            if mark in cell:
                seen.setdefault(mark, (number, cell))
                if cell.rfind(mark) > cell.rfind(other) and not _GROUPED[mark].fullmatch(cell):
                    sure.setdefault(mark, (number, cell))
    if len(sure) == 2:
        examples = " and ".join(f"line {number} has {cell!r}" for number, cell in sure.values())
        raise InputError(f"Decimal points and commas are mixed: {examples}.")
    if sure:
        return next(iter(sure))
    if "," not in seen or delimiter == ",":
        return "."
    if delimiter == ";" and "." not in seen:
        return ","
    number, cell = seen[","]
    raise InputError(
        f"Line {number}: the comma in {cell!r} may mark decimals or thousands. "
        "Write decimals with a point, and no thousands marks."
    )


def _value(number: int, cell: str, decimal: str) -> float:
    grouping = "," if decimal == "." else "."
    whole, mark, rest = re.sub("[ '’]", "", cell).partition(decimal)
    if _GROUPED[grouping].fullmatch(whole):
        whole = whole.replace(grouping, "")
    try:
        if grouping in whole:
            raise ValueError
        return float((whole + ("." if mark else "") + rest).lower().replace("d", "e"))
    except ValueError:
        raise InputError(f"Line {number}: {cell!r} is not a number.") from None


def _check_no_grouping_points(column: list[tuple[int, str]]) -> None:
    """999 next to 1.000 is a thousand, not one."""
    pointed = [(number, cell) for number, cell in column if "." in cell]
    if pointed and len(pointed) < len(column):
        grouped = all(_GROUPED["."].fullmatch(cell) for _, cell in pointed)
        if grouped and max(len(cell) for _, cell in column if "." not in cell) == 3:
            number, cell = pointed[0]
            if cell.endswith("0") or all(len(cell) <= 6 for _, cell in pointed):
                raise InputError(
                    f"Line {number}: the point in {cell!r} may mark decimals or thousands. "
                    "Write the numbers without thousands marks."
                )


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
        titles = [line for line in self.above if not _COMMENT.match(line.lstrip('"'))]
        return [line for line in titles if any(map(is_number, line.split(self.delimiter)))]

    def cells(self, j: int) -> list[tuple[int, str]]:
        return [(line, row[j]) for line, row in zip(self.lines, self.rows, strict=True)]

    @cached_property
    def _decimal(self) -> str:
        cells = [
            (n, cell.rstrip("% "))
            for j in self.numeric
            for n, cell in self.cells(j)
            if is_number(cell)
        ]
        return _decimal_mark(cells, self.delimiter)

    def number(self, line: int, cell: str) -> float:
        if not cell:
            row = self.rows[self.lines.index(line)]
            numbers = sum(map(is_number, row))
            if numbers >= len(self.numeric):
                raise InputError(f"Line {line} has nothing in column {row.index('') + 1}.")
            raise InputError(
                f"Line {line} has {numbers} numbers, and the others have {len(self.numeric)}."
            )
        if not is_number(cell):
            raise InputError(f"Line {line}: {cell[:LONGEST_NUMBER]!r} is not a number.")
        return _value(line, cell.rstrip("% "), self._decimal)

    def column(self, j: int) -> Floats:
        """A percentage comes as its number."""
        if self._decimal == ".":
            _check_no_grouping_points(self.cells(j))
        return np.array([self.number(*cell) for cell in self.cells(j)])

    def in_percent(self, j: int) -> bool:
        return "%" in self.names[j] or any(row[j].endswith("%") for row in self.rows)

    def title(self, j: int) -> str:
        return f"{j + 1} ({self.names[j]!r})" if self.names[j] else str(j + 1)

    def listing(self) -> str:
        return f"The columns are: {', '.join(map(self.title, range(len(self.names))))}."

    def find(self, name: str | int) -> int:
        """By its name, or by its number from 1."""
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


def _are_units(cells: list[str]) -> bool:
    in_brackets = all(re.fullmatch(r"[(\[].*|-?", cell) for cell in cells)
    return in_brackets or any(map(_UNIT_ALONE.fullmatch, cells))


def _titles_in(line: str, delimiter: str, width: int) -> list[str] | None:
    """The line cut into so many titles, in the first way that gives that number; else None."""
    is_comment = _COMMENT.match(line)
    text = line.lstrip("#/%!: ") if is_comment else line
    ways = (
        _split(text, delimiter),
        re.split(r"\s{2,}|\t", text.strip()),
        re.findall(r"\S+(?:\s+[\[(][^\])]*[\])])?", text),  # a word, with any unit in brackets
        text.split(),
    )
    for cells in ways:
        if len(cells) == width and not (is_comment and all(map(is_number, cells))):
            return cells
    return None


def _header(above: list[str], delimiter: str, width: int) -> tuple[list[str], list[str]]:
    """The titles from the nearest of the last three lines that has one for each column, and the rest.

    A line of units is joined to the titles above it.
    """
    for k in reversed(range(max(len(above) - 3, 0), len(above))):
        cells = _titles_in(above[k], delimiter, width)
        if cells is None:
            continue
        names = _titles_in(above[k - 1], delimiter, width) if k and _are_units(cells) else None
        if not (names and names[0]):
            return cells, above[:k] + above[k + 1 :]
        pairs = zip(names, cells, strict=True)
        return [f"{n} [{unit.strip('[]()')}]" if unit else n for n, unit in pairs], above[: k - 1]
    return [""] * width, above


def _first_row(rows: list[list[str]], kinds: tuple[bool, ...], delimiter: str) -> int:
    """The place of the first row of numbers. kinds says for each column whether it holds numbers.

    Whatever could be a damaged first row is one, so that it is refused and not skipped.
    """
    first = kinds.index(True)

    def is_row(cells: list[str]) -> bool:
        whole = len(cells) == len(kinds) and is_number(cells[first])
        return whole or (len(cells) > 1 and any(cells) and all(map(is_number, filter(None, cells))))

    start = next(k for k, cells in enumerate(rows) if is_row(cells))
    counted = [cell for cell in rows[start] if cell] == list(
        map(str, range(sum(map(bool, rows[start]))))
    )
    fractional = all(
        "." in cells[first] for cells in rows[start + 1 : start + 20] if len(cells) > first
    )
    if start == 0 and len(rows) > 1 and counted and (not rows[0][0] or fractional):
        return 1  # pandas' names for columns that have none
    before = rows[start - 1] if start else []
    if len(before) == len(kinds) > 1 and kinds[-1] and is_number(before[-1]):
        two_up = rows[start - 2] if start > 1 else []
        under_header = len(two_up) == len(kinds) and not any(map(is_number, two_up))
        prose = delimiter == " " or (
            is_mass(before[0]) or position_in(before[0]) not in (None, "unclear")
        )
        if under_header or not prose or before[0].startswith("#"):
            return start - 1
    return start


def read_grid(
    text: str, *, first_line: int = 1, like: Grid | None = None, delimiter: str = ""
) -> Grid:
    """like is the start of the same table, if this text continues it."""
    numbered = list(enumerate(plain(text).splitlines(), first_line))
    if any(len(line) > LONGEST_LINE or "\0" in line for _, line in numbered):
        raise InputError(
            f"This is not a table: a line is binary or over {LONGEST_LINE:,} characters."
        )
    numbered = [
        (n, line) for n, line in numbered if line.strip(' \t,;|"') and not _RULER.fullmatch(line)
    ]
    content = [(n, _TRAILING.sub("", line)) for n, line in numbered if not _COMMENT.match(line)]
    delimiter = like.delimiter if like else delimiter or _delimiter([line for _, line in content])
    lines = [n for n, _ in content]
    rows = [_split(line, delimiter) for _, line in content]
    if like:
        names = like.names
        above = like.above
        numeric = like.numeric
        start = 0
    else:
        patterns = Counter(tuple(map(is_number, row)) for row in rows[:: len(rows) // 500 + 1])
        if not (
            kinds := next((pattern for pattern, _ in patterns.most_common() if any(pattern)), None)
        ):
            raise InputError("No rows of numbers were found.")
        start = _first_row(rows, kinds, delimiter)
        numeric = np.flatnonzero(kinds).tolist()
        before = [line for n, line in numbered if n < lines[start]]
        names, above = _header(before, delimiter, len(kinds))
        if not any(names) and delimiter != " " and before:
            width = len(_split(before[-1], delimiter))
            if len(kinds) < width <= len(kinds) + 8:  # the last columns may be mostly empty
                names, above = _header(before, delimiter, width)
    lines = lines[start:]
    rows = rows[start:]
    last_edge = ""
    if len(numeric) > 1 and len(rows) > 1 and len(rows[-1]) == 1 and is_number(rows[-1][0]):
        (last_edge,) = rows.pop()
        lines.pop()
    for line, row in zip(lines, rows, strict=True):
        if len(row) > len(names):
            raise InputError(f"Line {line} has {len(row)} cells, and the others have {len(names)}.")
        row += [""] * (len(names) - len(row))
    comments = sum(
        bool(lines) and n > lines[0] and bool(_COMMENT.match(line)) for n, line in numbered
    )
    return Grid(names, above, lines, rows, numeric, delimiter, last_edge, comments)
