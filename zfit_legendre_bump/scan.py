"""The result of a scan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from . import display
from .checkpoint import stored_seed
from .errors import InputError, checked_count
from .fitter import Fitter
from .inference.expected import BANDS
from .inference.toys import Seed, entropy
from .inference.trials import GlobalPValue
from .model.parameters import Fixed, at_masses, check_fixed
from .parallel import Runner
from .spectrum import Spectrum
from .table import Table
from .toy_runs import global_pvalue

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The columns in events, and their names once normalised.
NORMALISED = {
    "signal_yield": "value",
    "yield_low": "value_low",
    "yield_high": "value_high",
    "upper_limit": "value_limit",
} | {band: f"value_{band}" for band in BANDS}


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Table):
    """One row per test mass. scan[name] is a column, and dict(scan) is the whole table."""

    cl: float  # of the upper limits
    cls: bool  # False if they are CLs+b
    failures: Mapping[float, str]  # why each failed mass failed
    spectra: tuple[Spectrum, ...]  # the data of each category
    _provenance: Callable[[], dict[str, Any]]
    _fitter: Fitter | None  # None once it has been through a file
    quantity: str = ""  # what the value columns are
    look_elsewhere: GlobalPValue | None = None
    validation: Table | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "failures", MappingProxyType(dict(self.failures)))

    @property
    def settings(self) -> dict[str, Any]:
        """The model, the seed, the checksum of the data and the versions, as plain data."""
        return self._provenance()

    def global_pvalue(
        self,
        *,
        toys: int = 10_000,
        rng: Seed = None,
        null: Any = None,
        workers: int | None = None,
        client: Any = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool = False,
    ) -> GlobalPValue:
        """Of the largest excess, from toys of the spectrum null: by default smoothed from the data."""
        if self._fitter is None:
            raise InputError("A scan read from a file has no model to fit toys with. Scan again.")
        runner = Runner(workers=workers, client=client, checkpoint=checkpoint, progress=progress)
        seed = entropy(stored_seed(checkpoint) if rng is None else rng)
        toys = checked_count("toys", toys, least=50)
        return global_pvalue(self._fitter, dict(self._columns), toys, seed, null, runner)

    def including(
        self, *, look_elsewhere: GlobalPValue | None = None, validation: Table | None = None
    ) -> "Scan":
        """The same scan with these results attached, for its summary, plot, report and JSON."""
        given = {"look_elsewhere": look_elsewhere, "validation": validation}
        attached: dict[str, Any] = {
            name: result for name, result in given.items() if result is not None
        }
        return replace(self, **attached)

    def normalised(self, events_per_unit: Fixed, *, quantity: str, power: int = 1) -> "Scan":
        """With value columns, for a quantity such that yield = events_per_unit × value ** power.

        power=2 gives a coupling. A negative yield gives a negative value.
        """
        check_fixed("events_per_unit", events_per_unit, above=0.0)
        exponent = 1 / checked_count("power", power, least=1)
        fitted = np.isfinite(self["signal_yield"])
        scale = np.full(len(self), np.nan)
        scale[fitted] = at_masses(
            "events_per_unit", events_per_unit, self["mass"][fitted], above=0.0
        )
        values = {
            new: np.sign(self[old]) * np.abs(self[old] / scale) ** exponent
            for old, new in NORMALISED.items()
            if old in self._columns
        }
        return replace(self, _columns={**self._columns, **values}, quantity=str(quantity))

    def save(self, path: str | PathLike[str]) -> None:
        """By the name's ending: .csv, .json, .root, .html (a report) or .zip (for HEPData)."""
        from .io.exporting import save_scan

        save_scan(path, self)

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        """Draw the local p-value and the upper limit, with any expected bands, against mass."""
        from .plotting.scan import plot_scan

        return plot_scan(self, figure)

    def _described(self) -> tuple[str, display.Lines]:
        title, lines = display.describe_scan(self._columns, self.failures)
        return title, lines + (
            self.look_elsewhere._described()[1][1:] if self.look_elsewhere else []
        )
