"""Tables on disk."""

import csv
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ..errors import InputError
from .files import check_writable, replacing


def check_table_path(path: Path) -> None:
    if path.suffix.lower() != ".csv":
        raise InputError(f"Cannot write a table to {path}: its name must end in .csv.")
    check_writable(path)


def write_table(path: str | PathLike[str], columns: Mapping[str, NDArray[Any]]) -> None:
    """One header line, then the rows, with every digit of each number."""
    check_table_path(Path(path))
    with replacing(Path(path)) as draft, draft.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))
