"""The result of a scan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, checked_count
from ..execution.checkpoint import run_seed
from ..execution.runner import Runner
from ..execution.streams import Seed
from ..inference.flags import FLAG_COLOURS
from ..inference.joint import JointModel
from ..io.exports import WRITERS
from ..io.files import check_output
from ..io.records import ScanRecord
from ..model.parameters import Fixed, at_masses, check_fixed
from ..spectrum import Spectrum
from ..toys.drawing import checked_toys
from ..toys.expected import BANDS
from .global_pvalue import GlobalPValue, global_pvalue
from .report import write_report
from .stored import read_scan, write_scan
from .table import Table
from .text import Lines, describe_scan, edge_lines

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
    _model: JointModel | None  # None once it has been through a file
    quantity: str = ""  # what the value columns are
    look_elsewhere: GlobalPValue | None = None
    validation: Table | None = None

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
        """The chance that background alone gives the largest excess anywhere in the scan.

        Parameters
        ----------
        toys : int
            The number of whole spectra to draw and scan.
        rng : int or numpy.random.Generator, optional
            The seed of the toys. None takes a new one, or that of the checkpoint.
        null : histogram, optional
            The truth of the background-only toys, or a list with one for each category. By default
            it is a smooth spectrum made from the data.
        workers : int, optional
            The number of threads. By default there is one for each core.
        client : dask.distributed.Client, optional
            A cluster on which to run the toys.
        checkpoint : path, optional
            A file that keeps the finished toys, so that the same call can resume.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        GlobalPValue
            The p-value, its error and the trials factor.
        """
        if self._model is None:
            raise InputError("A scan read from a file has no model to fit toys with. Scan again.")
        runner = Runner(workers=workers, client=client, checkpoint=checkpoint, progress=progress)
        seed = run_seed(rng, checkpoint)
        toys = checked_toys(toys)
        return global_pvalue(self._model, dict(self._columns), toys, seed, null, runner)

    def including(
        self, *, look_elsewhere: GlobalPValue | None = None, validation: Table | None = None
    ) -> "Scan":
        """The same scan with these results attached, for its summary, plot, report and JSON.

        Parameters
        ----------
        look_elsewhere : GlobalPValue, optional
            The result of `global_pvalue`.
        validation : Validation, optional
            The result of `validate`.

        Returns
        -------
        Scan
            A new scan.
        """
        given = {"look_elsewhere": look_elsewhere, "validation": validation}
        attached: dict[str, Any] = {
            name: result for name, result in given.items() if result is not None
        }
        return replace(self, **attached)

    def normalised(self, events_per_unit: Fixed, *, quantity: str, power: int = 1) -> "Scan":
        """Add value columns, for a quantity such that yield = events_per_unit × value ** power.

        Parameters
        ----------
        events_per_unit : float or function
            The yield at a value of 1. A function takes the mass.
        quantity : str
            The name and unit of the quantity.
        power : int
            1 for a cross section, and 2 for a coupling.

        Returns
        -------
        Scan
            A new scan. A negative yield gives a negative value.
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
        """Write the scan as the name ends: .csv, .json, .root, .html (a report) or .zip (HEPData).

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        check_scan_path(path := Path(path))
        if path.suffix.lower() == ".json":
            write_scan(path, self)
        elif path.suffix.lower() == ".html":
            write_report(path, self)
        else:
            WRITERS[path.suffix.lower()](path, self._record())

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        """Draw the local p-value and the upper limit, with any expected bands, against mass.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in. By default pyplot makes one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..plotting.scan import plot_scan

        found = self.look_elsewhere
        return plot_scan(self._record(), FLAG_COLOURS, found._headline() if found else "", figure)

    def _record(self) -> ScanRecord:
        published = {old: self[new] for old, new in NORMALISED.items() if new in self._columns}
        return ScanRecord(
            self._columns,
            {**self._columns, **published},
            self.spectra[0].label,
            self.quantity,
            f"{100 * self.cl:g}% {'CLs' if self.cls else 'CLs+b'}",
            lambda: {"cl": self.cl, "cls": self.cls} | self.settings,
        )

    def _described(self) -> tuple[str, Lines]:
        title, lines = describe_scan(self._columns, self.failures)
        lines += edge_lines(
            [edge for own in self.settings["categories"] for edge in own.get("hard_edges", ())]
        )
        return title, lines + (
            self.look_elsewhere._described()[1][1:] if self.look_elsewhere else []
        )


def check_scan_path(path: Path) -> None:
    check_output(path, "a scan", [*WRITERS, ".json", ".html"])


def load(path: str | PathLike[str]) -> Scan:
    """Open a scan that was saved as JSON.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    Scan
        The scan, without the means to fit again.
    """
    return Scan(*read_scan(path))
