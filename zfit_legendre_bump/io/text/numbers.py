"""Cells to numbers, whatever their decimal mark. What could be read in two ways is refused."""

import re
from collections.abc import Iterable, Sequence

from ...errors import InputError

LONGEST_NUMBER = 64
Cell = tuple[int, str]  # the number of its line, and its text

_NUMBER = re.compile(
    r"[+-]?((\d{1,3}([ '’]\d{3})+|\d[\d.,]*|[.,]\d)([.,]?\d*)([ed][+-]?\d+)?|nan|inf(inity)?)",
    re.IGNORECASE,
)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_END = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|inf)"
_BRACKETED = re.compile(rf"[\[(]\s*({_END})\s*[,;]\s*({_END})\s*[\])]")
_INTERVAL = re.compile(rf"[\[(]?({_END})\s*(?:-{{1,2}}|—|to|~|:)\s*({_END})[\])]?")
_OPEN_BIN = re.compile(rf"\$?\s*(?:[<>≤≥]|\\[lg]eq?)=?\$?\s*{_END}\s*\$?|{_END}\+")


def is_number(cell: str) -> bool:
    """True if the cell is written as a number, with any decimal or thousands marks and percent sign."""
    return len(cell) <= LONGEST_NUMBER and bool(_NUMBER.fullmatch(cell.removesuffix("%").rstrip()))


def with_whole_intervals(text: str) -> str:
    """The text with each interval such as (80, 80.5] as (80~80.5], which no delimiter cuts in two."""
    return _BRACKETED.sub(lambda match: f"({match[1]}~{match[2]}]", text)


def interval_in(cell: str) -> tuple[str, str] | None:
    """The ends of a bin such as 80.0-80.5."""
    match = _INTERVAL.fullmatch(cell) if len(cell) <= LONGEST_NUMBER else None
    return (match[1], match[2]) if match else None


def is_open_bin(cell: str) -> bool:
    """True for a bin with one end, such as '> 150'."""
    return len(cell) <= LONGEST_NUMBER and bool(_OPEN_BIN.fullmatch(cell))


def _sure_marks(cells: Iterable[Cell]) -> dict[str, Cell]:
    """The marks that are decimal for sure, each with a cell that shows it.

    A mark is so if it is the last of two kinds, or could not group thousands.
    """
    sure: dict[str, Cell] = {}
    for line, cell in cells:
        for mark, other in (".,", ",."):
            if cell.rfind(mark) > cell.rfind(other) and not _GROUPED[mark].fullmatch(cell):
                sure.setdefault(mark, (line, cell))
    return sure


def decimal_mark(cells: Sequence[Cell], others: Iterable[Cell], delimiter: str) -> str:
    """The decimal mark of one column. The other columns are asked only if its cells leave it open."""
    marked = [(line, cell) for line, cell in cells if "." in cell or "," in cell]
    if not marked:
        return "."
    sure = _sure_marks(marked) or _sure_marks(others)
    if len(sure) == 2:
        examples = " and ".join(f"line {line} has {cell!r}" for line, cell in sure.values())
        raise InputError(f"Decimal points and commas are mixed: {examples}.")
    if sure:
        return next(iter(sure))
    commas = [(line, cell) for line, cell in marked if "," in cell]
    if not commas or delimiter == ",":
        return "."
    if delimiter == ";" and len(commas) == len(marked):
        return ","
    line, cell = commas[0]
    raise InputError(
        f"Line {line}: the comma in {cell!r} may mark decimals or thousands. "
        "Write decimals with a point, and no thousands marks."
    )


def value_of(line: int, cell: str, decimal: str) -> float:
    """The number in a cell with this decimal mark. line is for the error if it is none."""
    grouping = "," if decimal == "." else "."
    whole, mark, rest = re.sub("[ '’]", "", cell).partition(decimal)
    if _GROUPED[grouping].fullmatch(whole):
        whole = whole.replace(grouping, "")
    try:
        if grouping in whole:
            raise ValueError
        return float((whole + ("." if mark else "") + rest).lower().replace("d", "e"))
    except ValueError:
        raise InputError(f"Line {line}: {cell!r} is not a number.") from None


def check_no_grouping_points(column: Sequence[Cell]) -> None:
    """Refuse a column whose points may mark thousands: 1.000 next to 999 is a thousand, not one."""
    pointed = [(line, cell) for line, cell in column if "." in cell]
    if pointed and len(pointed) < len(column):
        grouped = all(_GROUPED["."].fullmatch(cell) for _, cell in pointed)
        if grouped and max(len(cell) for _, cell in column if "." not in cell) == 3:
            line, cell = pointed[0]
            if cell.endswith("0") or all(len(cell) <= 6 for _, cell in pointed):
                raise InputError(
                    f"Line {line}: the point in {cell!r} may mark decimals or thousands. "
                    "Write the numbers without thousands marks."
                )
