"""The base of every result that is a table."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

from numpy.typing import NDArray

from . import display
from .spectrum import frozen


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """table[name] is a NumPy column, and dict(table) has them all."""

    _columns: Mapping[str, NDArray[Any]]

    def __post_init__(self) -> None:
        for column in self._columns.values():
            frozen(column)

    def keys(self) -> tuple[str, ...]:
        return tuple(self._columns)

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._columns:
            raise KeyError(f"No column {name!r}. The columns are: {', '.join(self._columns)}.")
        return self._columns[name]

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the table as CSV."""
        from .io.writing import write_table

        write_table(path, self._columns)

    def _described(self) -> tuple[str, display.Lines] | None:
        """A summary to show in place of the rows."""
        return None

    def __repr__(self) -> str:
        summary = self._described()
        return display.as_text(*summary) if summary else display.table_text(self._columns)

    def _repr_html_(self) -> str:
        summary = self._described()
        return display.as_html(*summary) if summary else display.table_html(self._columns)
