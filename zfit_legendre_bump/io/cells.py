"""Text to a grid of numbers, however it was saved. What is ambiguous is refused, not guessed."""

import csv
import re
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..spectrum import Floats
from .files import plain

_NUMBER = re.compile(
    r"[+-]?((\d{1,3}([ '’]\d{3})+|\d[\d.,]*|[.,]\d)([.,]?\d*)([ed][+-]?\d+)?|nan|inf(inity)?)",
    re.IGNORECASE,
)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
# A spreadsheet's errors look like comments, but stand where a number should.
_HASH = r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"
_COMMENT = re.compile(rf"\s*({_HASH}|//|%|!)")
LONGEST_LINE = 100_000
LONGEST_NUMBER = 64


class Grid(NamedTuple):
    names: list[str]  # of the columns, empty without a header
    values: Floats  # (row, column); NaN where the last row is short
    short_end: bool  # the last row holds one number alone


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


def _is_number(cell: str) -> bool:
    return len(cell) <= LONGEST_NUMBER and bool(_NUMBER.fullmatch(cell))


def _is_data(cells: list[str]) -> bool:
    return any(cells) and all(_is_number(cell) for cell in cells if cell)


def _delimiter(lines: list[str]) -> str:
    sample = lines[:: max(len(lines) // 100, 1)]

    def score(delimiter: str) -> int:
        rows = (_split(line, delimiter) for line in sample)
        return sum(len(cells) > 1 and _is_data(cells) for cells in rows)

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
        found = " and ".join(f"line {number} has {cell!r}" for number, cell in sure.values())
        raise InputError(f"Decimal points and commas are mixed: {found}.")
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


def _header(above: list[str], delimiter: str, width: int) -> list[str]:
    """The nearest line above the numbers that has a name for each column."""
    for line in above[::-1][:3]:
        text = line.lstrip("#/%!: ") if _COMMENT.match(line) else line
        for cells in (_split(text, delimiter), re.split(r"\s{2,}|\t", text.strip()), text.split()):
            if len(cells) == width and not _is_data(cells):
                return cells
    return []


def read_grid(text: str, *, first_line: int = 1, titled: bool = True, delimiter: str = "") -> Grid:
    """titled allows lines of text above the numbers."""
    numbered = list(enumerate(plain(text).splitlines(), first_line))
    if any(len(line) > LONGEST_LINE or "\0" in line for _, line in numbered):
        raise InputError(
            f"This is not a table: a line is binary or over {LONGEST_LINE:,} characters."
        )
    numbered = [(number, line) for number, line in numbered if line.strip(' \t,;|"-=:')]
    content = [
        (number, re.sub(rf"\s+{_HASH}.*", "", line))
        for number, line in numbered
        if not _COMMENT.match(line)
    ]
    delimiter = delimiter or _delimiter([line for _, line in content])
    rows = [(number, _split(line, delimiter)) for number, line in content]
    widths = [len(cells) for _, cells in rows if _is_data(cells)]
    if not widths:
        raise InputError("No rows of numbers were found. A table must have no column of text.")
    width = int(np.bincount(widths).argmax())
    # A line that starts with a number is data, so that a bad first row is not taken for a title.
    start = next(
        k
        for k, (_, cells) in enumerate(rows)
        if (len(cells) == width and (_is_data(cells) or _is_number(cells[0])))
        or (len(cells) > 1 and _is_data(cells))
    )
    above = [cells for _, cells in rows[max(start - 2, 0) : start]]
    if above and width > 1 and len(above[-1]) == width and _is_number(above[-1][-1]):
        under_header = (
            len(above) == 2 and len(above[0]) == width and not any(map(_is_number, above[0]))
        )
        # Nor is a line that ends in a number, unless it could be prose.
        start -= under_header or delimiter != " " or above[-1][0].startswith("#")
    rows = rows[start * titled :]
    short_end = width > 1 and len(rows[-1][1]) == 1 and _is_data(rows[-1][1])
    used = [j for j in range(width) if any(j < len(cells) and cells[j] for _, cells in rows)]
    for k, (number, cells) in enumerate(rows):
        if bad := next((cell for cell in cells if cell and not _is_number(cell)), None):
            raise InputError(f"Line {number}: {bad[:LONGEST_NUMBER]!r} is not a number.")
        if short_end and k == len(rows) - 1:
            rows[k] = (number, cells + ["nan"] * (width - 1))
        elif len(cells) != width or not all(cells[j] for j in used):
            found = sum(map(bool, cells))
            raise InputError(f"Line {number} has {found} numbers, and the others have {len(used)}.")
    columns = [[(number, cells[j]) for number, cells in rows] for j in used]
    decimal = _decimal_mark([cell for column in columns for cell in column], delimiter)
    if decimal == ".":
        _check_no_grouping_points(columns[-1])
    values = np.array([[_value(*cell, decimal) for cell in column] for column in columns]).T
    names = _header([line for number, line in numbered if number < rows[0][0]], delimiter, width)
    return Grid([names[j] for j in used] if names else [], values, short_end)
