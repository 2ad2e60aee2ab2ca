"""The base of every result that is a table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..io.export.writers import write_table
from ..spectrum import Columns, Immutable
from .text import Lines, as_html, as_text, table_html, table_text


@dataclass(frozen=True, eq=False, repr=False)
class Table(Immutable):
    """table[name] is a NumPy column, and dict(table) has them all."""

    _columns: Columns

    def keys(self) -> tuple[str, ...]:
        """The names of the columns.

        Returns
        -------
        tuple of str
            The names, in the order of the columns.
        """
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
        """Write the table as CSV.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        write_table(path, self._columns)

    def _described(self) -> tuple[str, Lines] | None:
        """A summary to show in place of the rows."""
        return None

    def __repr__(self) -> str:
        summary = self._described()
        return as_text(*summary) if summary else table_text(self._columns)

    def _repr_html_(self) -> str:
        summary = self._described()
        return as_html(*summary) if summary else table_html(self._columns)


def as_columns(rows: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    """An array for each key of the rows."""
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
