"""The result of a scan."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from . import display
from .spectrum import frozen

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .search import Search


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """One row per test mass. scan[name] is a column, and dict(scan) is the whole table."""

    _columns: Mapping[str, NDArray[Any]]
    cl: float  # of the upper limits
    failures: Mapping[float, str]  # why each failed mass failed
    _search: "Search"

    def __post_init__(self) -> None:
        for column in self._columns.values():
            frozen(column)
        object.__setattr__(self, "failures", MappingProxyType(dict(self.failures)))

    def keys(self) -> tuple[str, ...]:
        return tuple(self._columns)

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._columns:
            raise KeyError(f"No column {name!r}. The columns are: {', '.join(self._columns)}.")
        return self._columns[name]

    def __len__(self) -> int:
        return len(self._columns["mass"])

    def save(self, path: str | PathLike[str]) -> None:
        """Write the table as CSV."""
        from .io.writing import write_table

        write_table(path, self._columns)

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        """Draw the local p-value and the upper limit against mass."""
        from .plotting.scan import plot_scan

        return plot_scan(self, figure)

    def __repr__(self) -> str:
        return display.as_text(*display.describe_scan(self._columns, self.failures))

    def _repr_html_(self) -> str:
        return display.as_html(*display.describe_scan(self._columns, self.failures))
