"""Where the rows of a table begin, and which line above them holds the titles of its columns."""

import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest

from ...errors import InputError
from .numbers import interval_in, is_number
from .records import Record, commonest, is_value, split, trimmed
from .titles import is_mass, is_named, is_note, position_in

_UNIT_ALONE = re.compile(r"[\[(]?([kmgt]?ev(/?c\S*)?|%|per.?cent)[\])]?", re.IGNORECASE)
_NO_VALUE = re.compile(r"[-—?*.]*|n/?a|n\.a\.|none|null|tb[ad]|missing|#\S+", re.IGNORECASE)
_BLANK_FOR_A_UNIT = re.compile(r"[(\[].*|-?")


def holds_bins(cells: Sequence[str]) -> bool:
    """True for intervals that mostly touch, as years or runs seldom do."""
    ends = [set(map(float, interval)) for interval in map(interval_in, cells) if interval]
    touching = sum(len(one & two) == 1 for one, two in pairwise(ends))
    return 2 * len(ends) >= len(cells) and 2 * touching > len(ends) - 1 > 0


def numeric_columns(records: Sequence[Record]) -> list[int]:
    """The columns with numbers in half of the later rows, which are surely no titles."""
    rows = [record.cells for record in records if any(map(is_value, record.cells))]
    if not rows:
        raise InputError("No rows of numbers were found.")
    later = rows[(len(rows) - 1) // 2 :] if len(rows) > 2 else rows[-1:]
    if len(rows) == 2 and len(later[0]) == 1:
        later = rows  # one bin, and its last edge
    sample = later[:: len(later) // 500 + 1]
    columns = list(zip_longest(*sample, fillvalue=""))
    numeric = [
        j
        for j, cells in enumerate(columns)
        if 2 * sum(map(is_number, cells)) >= len(cells)
        or holds_bins([row[j] for row in later[:500] if len(row) > j])
    ]
    if not numeric:
        raise InputError("No column of numbers was found.")
    return numeric


def _is_known_title(cell: str) -> bool:
    """True if the cell names the mass, a point of the bins or the counts."""
    return is_mass(cell) or position_in(cell) not in (None, "unclear") or is_named(cell, "counts")


def _is_whole_title(cell: str) -> bool:
    """True for a known title of one word, unlike a sentence that mentions the mass."""
    return _is_known_title(cell) and len(cell.partition("[")[0].split()) == 1


def _is_pandas_header(rows: Sequence[Sequence[str]], first: int) -> bool:
    """True if the first row is the 0, 1, 2 that pandas calls columns without names."""
    filled = [cell for cell in rows[0] if cell]
    is_counted = filled == list(map(str, range(len(filled))))
    fractional = all("." in cells[first] for cells in rows[1:20] if len(cells) > first)
    return len(rows) > 1 and is_counted and (not rows[0][0] or fractional)


def first_row(rows: Sequence[Sequence[str]], numeric: Sequence[int], delimiter: str) -> int:
    """The index of the first row. Whatever could be a damaged row is one, to be refused and not skipped."""
    width = commonest(len(cells) for cells in rows[len(rows) // 2 :][:500])

    def in_columns(cells: Sequence[str]) -> list[str]:
        """A line's cells in the numeric columns, with blanks for those that it lacks."""
        return [cells[j] if j < len(cells) else "" for j in numeric]

    def is_whole(cells: Sequence[str]) -> bool:
        """True for a line with a value in every numeric column."""
        return all(map(is_value, in_columns(cells))) and (delimiter != " " or len(cells) <= width)

    def is_header(cells: Sequence[str]) -> bool:
        """True for a line as wide as the rows, with text and no value in the numeric columns."""
        titles = in_columns(cells)
        return len(cells) == width and any(titles) and not any(map(is_value, titles))

    def is_under_titles(k: int) -> bool:
        """True if the line before line k has a known title, and no value, in the numeric columns."""
        titles = in_columns(rows[k - 1] if k else [])
        return any(map(_is_whole_title, titles)) and not any(map(is_value, titles))

    def could_be_row(k: int) -> bool:
        """True if line k may be a row of data, even a damaged one."""
        cells = rows[k]
        values = in_columns(cells)
        is_under_header = k > 0 and is_header(rows[k - 1])
        if not any(map(is_value, values)):
            is_blank = len(cells) == width and all(map(_NO_VALUE.fullmatch, values))
            if is_under_titles(k) and len(cells) == width:
                return is_blank or not _are_units(values)
            return is_blank and k > 0 and (is_under_header or could_be_row_before(k))
        if is_under_titles(k) or (len(values) > 1 and all(map(is_value, values))):
            return True
        if is_value(values[0]) and (len(cells) == width or all(map(is_value, filter(None, cells)))):
            return len(cells) > 1 or width == 1
        if is_under_header and (delimiter != " " or len(cells) == width):
            return True
        if any(_is_known_title(cell) for cell in values):
            return False  # as in "mass,2018"
        if delimiter == " ":  # prose with a number in it, unless it is in the place of a row
            return len(cells) == width and bool(_NO_VALUE.fullmatch(cells[0]))
        return len(cells) > numeric[-1]

    def could_be_row_before(k: int) -> bool:
        """True if the line before line k is as wide as the rows, and is no header."""
        above = rows[k - 1]
        return len(above) == width and not is_header(above)

    def is_surely_row(k: int) -> bool:
        """True if line k holds several numbers and nothing else, or lies under the titles."""
        filled = [cell for cell in rows[k] if cell]
        return (len(filled) > 1 and all(map(is_number, filled))) or is_under_titles(k)

    whole = next((k for k, cells in enumerate(rows) if is_whole(cells)), len(rows) - 1)
    start = next((k for k in range(whole) if could_be_row(k) and is_surely_row(k)), whole)
    while start and could_be_row(start - 1):
        start -= 1
    return 1 if start == 0 and _is_pandas_header(rows, numeric[0]) else start


def _are_units(cells: Sequence[str]) -> bool:
    """True if the cells are all blank or in brackets, or if any is a unit alone."""
    return all(map(_BLANK_FOR_A_UNIT.fullmatch, cells)) or any(map(_UNIT_ALONE.fullmatch, cells))


def _titles_in(record: Record, delimiter: str, needed: int, width: int) -> list[str] | None:
    """The line as titles, in the first way that suits the rows; else None.

    needed columns reach to the last that holds numbers, and width to the last that holds anything.
    """
    text = record.text.lstrip("#/%!: ") if record.is_comment else record.text
    delimited = split(text, delimiter) if record.is_comment else record.cells
    ways = (
        delimited,
        re.split(r"\s{2,}|\t", text.strip()),
        re.findall(r"\S+(?:\s+[\[(][^\])]*[\])])?", text),  # a word, with any unit in brackets
        text.split(),
    )
    if delimiter != " " and not record.is_comment and len(delimited) >= max(needed, 2):
        return delimited
    if record.is_comment and all(map(is_number, trimmed(delimited))):
        return None
    for least, most in ((width, width), (needed, width + 8)):
        for cells in map(trimmed, ways):
            has_only_notes_beyond = all(map(is_note, cells[width:]))
            if least <= len(cells) <= most and has_only_notes_beyond:
                return cells
    return (
        delimited
        if delimiter != " " and not record.is_comment and len(delimited) == needed
        else None
    )


def titles_above(
    above: Sequence[Record], delimiter: str, needed: int, width: int
) -> tuple[list[str], list[str]]:
    """The titles of the columns, or none, and the other lines. A line of units is joined to its titles."""
    texts = [record.text for record in above]
    plain_lines = [k for k, record in enumerate(above) if not record.is_comment]
    near = sorted({*range(len(above))[-3:], *plain_lines[-1:]}, reverse=True)
    candidates = {
        k: cells for k in near if (cells := _titles_in(above[k], delimiter, needed, width))
    }
    if not candidates:
        return [], texts

    # A comment between the titles and the rows may have as many words by chance.
    k = next(iter(candidates))
    if above[k].is_comment and not (
        any(map(_is_known_title, candidates[k])) or _are_units(candidates[k])
    ):
        k = next((k for k, cells in candidates.items() if any(map(_is_known_title, cells))), k)
    cells = candidates[k]
    names = _titles_in(above[k - 1], delimiter, needed, width) if k and _are_units(cells) else None
    if not (names and any(names)) or any(map(is_mass, cells)):
        return cells, texts[:k] + texts[k + 1 :]
    units = [unit.strip("[]()") for unit in cells]
    pairs = zip_longest(names, units, fillvalue="")
    return [f"{n} [{unit}]" if unit.strip("-") else n for n, unit in pairs], texts[: k - 1]
