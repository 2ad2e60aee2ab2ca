"""Text to records of cells. Every cell keeps its column, empty or not."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

from ...errors import InputError
from ..files import plain
from .numbers import interval_in, is_number, with_whole_intervals

LONGEST_LINE = 100_000
MOST_LINES_OF_A_CELL = 20
MARKS = ";\t|,"  # the delimiters but for spaces
EVEN_SHARE = 0.7
Line = tuple[int, str]

# A spreadsheet's errors look like comments, but stand where a number should.
_HASH = r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"
_COMMENT = re.compile(rf"\s*({_HASH}|//|%|!)")
_QUOTED_OR_TRAILING = re.compile(rf'("[^"]*")|\s+{_HASH}.*')
_RULER = re.compile(r"[\s,;|+:]*[-=]{3}[-=\s,;|+:]*")


class Record(NamedTuple):
    """One line of a table: its number, its text and its cells."""

    line: int
    text: str
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return is_comment(self.text)


def is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text))


def is_value(cell: str) -> bool:
    """True for a number, or a bin such as 80-81."""
    return is_number(cell) or interval_in(cell) is not None


def commonest(widths: Iterable[int]) -> int:
    """The most frequent width, and of equals the largest; 0 if there are none."""
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def trimmed(cells: Sequence[str]) -> list[str]:
    """The cells without the empty ones at the end."""
    last = max((j for j, cell in enumerate(cells) if cell), default=-1)
    return list(cells[: last + 1])


def _is_unclosed(text: str, delimiter: str) -> bool:
    """True if a quoted cell is still open at the end of the text."""
    if '"' not in text:
        return False
    reader = csv.reader([text, ""], delimiter=delimiter, skipinitialspace=True)
    next(reader)
    return reader.line_num > 1


def split(text: str, delimiter: str) -> list[str]:
    """The cells of one line. A quote that is never closed is a character like any other."""
    if delimiter == " ":
        text = text.strip().replace("\t", " ")
    quote = None if _is_unclosed(text, delimiter) else '"'
    reader = csv.reader([text], delimiter=delimiter, skipinitialspace=True, quotechar=quote)
    return [cell.strip().strip("'").strip() for cell in next(reader)]


def _before_comment(text: str) -> str:
    """The line without a comment at its end, which a # outside quotes begins."""
    return _QUOTED_OR_TRAILING.sub(lambda match: match[1] or "", text) if "#" in text else text


def lines_of(text: str, first: int) -> list[Line]:
    """The lines that hold anything, each with its number, counted from first."""
    lines = list(enumerate(re.split(r"\r\n|\r|\n", with_whole_intervals(plain(text))), first))
    if any(len(line) > LONGEST_LINE or "\0" in line for _, line in lines):
        raise InputError(
            f"This is not a table: a line is binary or over {LONGEST_LINE:,} characters."
        )
    return [(n, line) for n, line in lines if line.strip(' \t,;|"') and not _RULER.fullmatch(line)]


def _numbers_in_columns(rows: Sequence[Sequence[str]]) -> int:
    """How many numbers lie in columns that hold mostly numbers. A stray one in a note does not count."""
    per_column = [
        sum(is_value(cell) and not cell.endswith(",") for cell in column)
        for column in zip_longest(*(row for row in rows if len(row) > 1), fillvalue="")
    ]
    return sum(count for count in per_column if 2 * count >= len(rows))


def _even_width(rows: Sequence[Sequence[str]]) -> int:
    """The number of cells that most rows have; 0 if that is one, or if they are ragged."""
    width = commonest(map(len, rows))
    is_even = sum(len(row) == width for row in rows) >= EVEN_SHARE * len(rows)
    return width if is_even and width > 1 else 0


def delimiter_of(lines: Sequence[Line]) -> str:
    """The delimiter that gives even rows with the most numbers.

    Of equals it is the first, since a comma may also be a decimal mark.
    """
    content = [text for _, text in lines if not is_comment(text)]
    texts = [text for text in content if re.search(r"\d", text)]
    texts = [text for text in texts if not text.count('"') % 2] or texts  # not parts of a row
    later = texts[(len(texts) - 1) // 2 :]
    sample = later[:: max(len(later) // 100, 1)]
    bare = list(map(_before_comment, sample))
    rows = {mark: [split(text, mark) for text in sample] for mark in MARKS}
    rows[" "] = [split(text, " ") for text in bare]
    scores = {
        mark: max(map(_numbers_in_columns, (split_rows, [split(text, mark) for text in bare])))
        for mark, split_rows in rows.items()
    }
    widths = {mark: _even_width(rows[mark]) if scores[mark] else 0 for mark in MARKS}
    titles = [text for text in content[:20] if text not in later]

    def has_titles(mark: str) -> bool:
        """True if this delimiter splits an early line into as many titles as the rows have cells."""
        candidates = (split(text, mark) for text in titles)
        return any(len(c) == widths[mark] and not any(map(is_value, c)) for c in candidates)

    best = max(MARKS, key=lambda mark: (widths[mark] > 0, scores[mark], has_titles(mark)))
    if scores[" "] <= scores[best] or has_titles(best):
        return best

    # Spaces also find the numbers in notes. They then leave the true delimiter in some text.
    def has_leftover(row: Sequence[str]) -> bool:
        """True if a row that was split at spaces has text that the best other delimiter would split."""
        return any(not is_value(cell) and (best in cell or best == "\t") for cell in row)

    is_other = scores[best] and len(sample) < 2 * sum(map(has_leftover, rows[" "]))
    return best if is_other else " "


def _joined(lines: Sequence[Line], delimiter: str, width: int) -> Iterator[Line]:
    """The lines, with each quoted cell that runs over several on one. Whole rows are never joined."""

    def is_whole(text: str) -> bool:
        cells = text.split(delimiter)
        return len(cells) >= width and any(map(is_number, cells))

    k = 0
    while k < len(lines):
        line, text = lines[k]
        stop = k + 1
        if _is_unclosed(text, delimiter):
            for end in range(k + 2, min(k + MOST_LINES_OF_A_CELL, len(lines)) + 1):
                parts = [part for _, part in lines[k:end]]
                if sum(map(is_whole, parts)) > 1:
                    break
                if not _is_unclosed(" ".join(parts), delimiter):
                    text = " ".join(parts)
                    stop = end
                    break
        yield line, text
        k = stop


def records_of(lines: Sequence[Line], delimiter: str, width: int = 0) -> list[Record]:
    """Each line split into its cells. width is the number of cells in a row, if it is known.

    A # ends a row, unless the row would then have lost cells.
    """
    if not width:
        unmarked = [t for _, t in lines if not is_comment(t) and _before_comment(t) == t]
        width = commonest(len(split(text, delimiter)) for text in unmarked[-500:])
    records = []
    for line, text in lines if delimiter == " " else _joined(lines, delimiter, width):
        cells = split(text, delimiter)
        if not is_comment(text) and (before := _before_comment(text)) != text:
            if delimiter != " " and len(cells) == width:
                cells[-1] = _before_comment(f" {cells[-1]}").strip()
            else:
                cells = split(before, delimiter)
        records.append(Record(line, text, cells))
    return records
