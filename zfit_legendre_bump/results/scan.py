"""The result of a scan."""

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..errors import FitError, InputError, checked_choice, checked_count
from ..execution.checkpoint import run_seed
from ..execution.runner import Runner
from ..execution.streams import Seed
from ..inference.columns import DENSITY, SHARE
from ..inference.flags.raising import (
    FLAG_COLOURS,
    SKIPPED,
    UNTESTED,
    has_flag,
    is_doubtful,
    with_role,
)
from ..inference.joint import NOT_OBSERVED, JointModel
from ..io.counting import unit_of
from ..io.export.records import ScanRecord, TheoryRecord
from ..io.export.writers import WRITERS
from ..io.files import check_output
from ..io.labels import as_plain_text, name_and_unit
from ..model.category import Category
from ..model.parameters import at_masses
from ..model.tables import against_mass, check_units
from ..spectrum import Columns, Floats, Spectrum
from ..toys.expected import BANDS
from .background_fit import BackgroundFit
from .fit import FitResult
from .global_pvalue import GlobalPValue
from .provenance import checksum
from .report import write_report
from .stored import read_scan, write_scan
from .table import Table
from .text import Lines, describe_grid, describe_projection, describe_scan, edge_lines
from .theory import excluded_ranges, ranges_text, theory_from

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

FINE_STRUCTURE = 1 / 137.035999
MOST_IN_LEGEND, MOST_IN_SUMMARY = 4, 40  # excluded ranges
UNITS = ("eV", "keV", "MeV", "GeV", "TeV")
# The columns in events, and their names once normalised.
NORMALISED = {
    "signal_yield": "value",
    "yield_low": "value_low",
    "yield_high": "value_high",
    "upper_limit": "value_limit",
} | {band: f"value_{band}" for band in BANDS}


class ScanCalculations(Protocol):
    """What a scan is handed for the answers that take more fits or toys. search/of_scan.py has them."""

    def global_pvalue(
        self, scan: "Scan", toys: int, seed: int, null: Any, runner: Runner
    ) -> GlobalPValue: ...

    def fit(self, scan: "Scan", mass: float) -> FitResult: ...

    def profiles(self, scan: "Scan") -> Columns: ...


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Table):
    """One row per test mass. scan[name] is a column, and dict(scan) is the whole table."""

    cl: float  # of the upper limits
    cls: bool  # False if they are CLs+b
    failures: Mapping[float, str]  # why each failed mass failed
    spectra: tuple[Spectrum, ...]  # the data of each category
    _provenance: Callable[[], dict[str, Any]]
    _models: tuple[JointModel, ...]  # one for each value of a grid; none after a file
    quantity: str = ""  # what the value columns are
    look_elsewhere: GlobalPValue | None = None
    validation: Table | None = None
    axis: str = ""  # the name of a grid's second column
    _gev: float | None = None  # for a dark photon, the masses' unit in GeV, or NaN
    _calculations: ScanCalculations | None = None  # None after a file
    _theory: TheoryRecord | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """The model, the seed, the checksum of the data and the versions, as plain data."""
        return self._provenance()

    @property
    def _is_projected(self) -> bool:
        return self._models[0].is_projected if self._models else "projected" in self.settings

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
            The number of pseudo-experiments (toys), each a whole spectrum that is drawn and scanned.
        rng : int or numpy.random.Generator, optional
            The seed of the toys. None takes a new one, or that of the checkpoint.
        null : histogram, optional
            The truth of the background-only toys, or a list with one for each category, or for a
            grid a dict of those. By default it is a smooth spectrum made from the data.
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
            The p-value, its error, and the trials factor of the look-elsewhere effect.
        """
        if self._is_projected:
            raise InputError(NOT_OBSERVED.format("excess whose global p-value to find"))
        if not self._calculations:
            raise InputError("A scan read from a file has no model to fit toys with. Scan again.")
        runner = Runner(workers=workers, client=client, checkpoint=checkpoint, progress=progress)
        seed = run_seed(rng, checkpoint)
        if self.axis and isinstance(null, Mapping):
            null = dict(self._by_value("null", null))
        return self._calculations.global_pvalue(self, toys, seed, null, runner)

    def _sections(self) -> dict[float, "Scan"]:
        """The scan in the mass at each value of a grid. Any other scan is its own only section."""
        if not self.axis:
            return {0.0: self}
        return {value: self.section(value) for value in np.unique(self[self.axis]).tolist()}

    def _by_value(self, name: str, given: Mapping[float, Any]) -> list[tuple[float, Any]]:
        """The pairs of a dict in the order of the grid's values, which must be its keys."""
        if set(given) != set(values := np.unique(self[self.axis]).tolist()):
            raise InputError(f"For a grid, a dict of {name} needs the keys {values}.")
        return [(value, given[value]) for value in values]

    def section(self, value: float) -> "Scan":
        """The rows of a grid at one value of its second axis.

        Parameters
        ----------
        value : float
            One of the grid's values.

        Returns
        -------
        Scan
            A scan in the mass alone, with its own plot and global p-value.
        """
        settings = self.settings
        if not self.axis or value not in (grid := settings.pop("grid"))["values"]:
            raise InputError(
                f"The scan has no section at {value!r}. Only a grid has them, at its own values."
            )
        k = grid["values"].index(value)
        rows = self[self.axis] == value
        first_category = sum(grid["categories"][:k])
        part = slice(first_category, first_category + grid["categories"][k])
        prefix = f"At {self.axis} {value:g}: "
        return replace(
            self,
            _columns={name: column[rows] for name, column in self._columns.items()},
            failures={mass: why for mass, why in self.failures.items() if why.startswith(prefix)},
            spectra=self.spectra[part],
            _provenance=partial(
                copy.deepcopy, settings | {"categories": settings["categories"][part]}
            ),
            _models=self._models[k : k + 1],
            look_elsewhere=None,
            axis="",
        )

    def including(
        self,
        *,
        look_elsewhere: GlobalPValue | None = None,
        validation: Table | None = None,
        theory: Any = None,
    ) -> "Scan":
        """The same scan with these results attached, for its summary, plot, report and JSON.

        Parameters
        ----------
        look_elsewhere : GlobalPValue, optional
            The result of `global_pvalue`.
        validation : Validation, optional
            The result of `validate`.
        theory : table, function or path, optional
            A prediction, as `excluded` takes it. Attach it after `normalised`.

        Returns
        -------
        Scan
            A new scan.
        """
        given = {"look_elsewhere": look_elsewhere, "validation": validation}
        attached: dict[str, Any] = {
            name: result for name, result in given.items() if result is not None
        }
        if theory is not None:
            attached["_theory"] = self._as_theory(theory)
        return replace(self, **attached)

    def _as_theory(self, theory: Any) -> TheoryRecord:
        """The user's table, function or file as a checked prediction."""
        if self.axis:
            raise InputError("A theory is for a scan in the mass alone. Use section(value).")
        return theory_from(theory, self["mass"], unit_of(self.spectra[0].label), self.quantity)

    def excluded(self, theory: Any, *, expected: bool = False) -> list[tuple[float, float]]:
        """The ranges of mass in which a theory lies above the limit.

        A range ends at a mass that has no limit, and at a hole in the scan. An observed one also ends at
        a mass with a flag other than edge, sparse, narrow and floating_peak.

        Parameters
        ----------
        theory : table, function or path
            The prediction, in the unit of `quantity`, or else in events. A table is the pair (masses,
            values), or (masses, values, low, high) with a band. Its logarithm is interpolated.
        expected : bool
            Whether to take the median expected limit in place of the observed one.

        Returns
        -------
        list of (float, float)
            The low and the high end of each range.
        """
        if expected and "expected" not in self._columns:
            raise InputError("The scan has no expected limits. Scan with expected=True.")
        if self._is_projected and not expected:
            raise InputError(NOT_OBSERVED.format("observed limit") + " Give expected=True.")
        name = "expected" if expected else "upper_limit"
        limits = self._columns.get(NORMALISED[name], self[name])
        if not expected:
            limits = np.where(is_doubtful(self["flags"]), np.nan, limits)
        return excluded_ranges(self["mass"], self["sigma"], limits, self._as_theory(theory))

    def _check_some_tested(self) -> None:
        if has_flag(self["flags"], "vetoed").all():
            raise InputError("Every mass of the scan is vetoed, so there is nothing to show.")

    def _excluded_lines(self, most: int) -> Lines:
        """For the attached theory, with no more than so many ranges in a line."""
        if not self._theory:
            return []
        kinds = {} if self._is_projected else {"excluded": False}
        if "expected" in self._columns:
            kinds["expected to exclude"] = True
        unit = as_plain_text(name_and_unit(self.spectra[0].label)[1])
        return [
            (title, ranges_text(self.excluded(self._theory, expected=kind), unit, most))
            for title, kind in kinds.items()
        ]

    def normalised(self, events_per_unit: Any, *, quantity: str, power: int = 1) -> "Scan":
        """Add value columns, for a quantity such that yield = events_per_unit × value ** power.

        Parameters
        ----------
        events_per_unit : float, function or table
            The yield at a value of 1. A function takes the mass; a table is a file, a dict or the pair
            (masses, values). For a grid, a dict has one of these for each value.
        quantity : str
            The name and unit of the quantity.
        power : int
            1 for a cross section, and 2 for a coupling.

        Returns
        -------
        Scan
            A new scan. A negative yield gives a negative value.
        """
        if self.axis and isinstance(events_per_unit, Mapping):
            each = self._by_value("events_per_unit", events_per_unit)
            scale = np.concatenate(
                [self.section(at)._factor("events_per_unit", factor) for at, factor in each]
            )
        else:
            scale = self._factor("events_per_unit", events_per_unit)
        return self._scaled(scale, quantity, 1 / checked_count("power", power, least=1))

    def _factor(self, name: str, given: Any, unit: float | None = None) -> Floats:
        """A number, a function or a table, at each fitted mass. unit is that of the masses, in eV."""
        curve = against_mass(name, given)
        check_units(curve, unit or unit_of(self.spectra[0].label))
        fitted = np.isfinite(self["wide_error"])
        factor = np.full(len(self), np.nan)
        factor[fitted] = at_masses(name, curve, self["mass"][fitted], above=0.0)
        return factor

    def dark_photon(
        self, *, radiative_fraction: Any, branching: Any = 1.0, unit: str | None = None
    ) -> "Scan":
        """Add value columns that hold ε² = 2α S / (3π m f dB/dm × branching).

        The signal is normalised to the radiative background at the same mass, so the luminosity and the
        efficiency cancel. That assumes a prompt, narrow dark photon. `save` then takes the ending .lmt.

        Parameters
        ----------
        radiative_fraction : float, function or table
            f, the share of the background that comes from an off-shell photon. A table is a file, a
            dict or the pair (masses, values).
        branching : float, function or table
            The dark photon's branching fraction into the final state of the search.
        unit : str, optional
            That of the masses, from "eV" to "TeV", which DarkCast wants in GeV. By default
            it is read from the spectrum's label.

        Returns
        -------
        Scan
            A new scan. Where the fitted background is zero, its values are NaN.
        """
        if DENSITY not in self._columns:
            raise InputError(
                "This scan was stored without the column background_density. Scan again."
            )
        scale = (
            self[DENSITY]
            * self["mass"]
            / self._columns.get(SHARE, 1.0)
            * (3 * math.pi / (2 * FINE_STRUCTURE))
        )
        electronvolts = unit_of(
            self.spectra[0].label if unit is None else checked_choice("unit", unit, UNITS)
        )
        for name, given in (("radiative_fraction", radiative_fraction), ("branching", branching)):
            if ((factor := self._factor(name, given, electronvolts)) > 1).any():
                raise InputError(
                    f"{name} reaches {np.nanmax(factor):g}, and is a fraction: 8% is 0.08."
                )
            scale *= factor
        normalised = self._scaled(np.where(scale > 0, scale, np.nan), "ε²", 1.0)
        return replace(normalised, _gev=(electronvolts or math.nan) / 1e9)

    def _scaled(self, scale: Floats, quantity: str, exponent: float) -> "Scan":
        """A new scan whose value columns are (events / scale) ** exponent, with the sign of the events."""
        if self._theory:
            raise InputError(
                "The attached theory is in another unit. Normalise, and then attach it."
            )
        values = {
            new: np.sign(self[old]) * np.abs(self[old] / scale) ** exponent
            for old, new in NORMALISED.items()
            if old in self._columns
        }
        return replace(
            self, _columns={**self._columns, **values}, quantity=str(quantity), _gev=None
        )

    def save(self, path: str | PathLike[str], *, profiles: bool = False) -> None:
        """Write the scan as the name ends: .csv, .json, .root, .html, .zip (HEPData) or .lmt (DarkCast).

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        profiles : bool
            For HEPData, whether to add a table of the profile likelihood ΔΛ against the yield at each mass.
        """
        check_scan_path(path := Path(path))
        if profiles and (path.suffix.lower() != ".zip" or not self._models):
            raise InputError(
                "profiles=True needs a HEPData .zip, and a scan that was not read from a file."
            )
        if profiles and self._is_projected:
            raise InputError(NOT_OBSERVED.format("profiles"))
        if path.suffix.lower() == ".json":
            write_scan(path, self)
        elif path.suffix.lower() == ".html":
            self._check_some_tested()
            write_report(path, self)
        else:
            record = self._record()
            if profiles and self._calculations:
                record = record._replace(profiles=self._calculations.profiles(self))
            if path.suffix.lower() == ".zip":
                record = record._replace(curves=[curve._record() for curve in self._backgrounds()])
            WRITERS[path.suffix.lower()](path, record)

    def plot(
        self,
        *,
        figure: "FigureBase | None" = None,
        ax: Any = None,
        experiment: str | None = None,
        only: str | None = None,
        caption: str | None = None,
        flags: bool = True,
        theory: Any = None,
    ) -> "Figure":
        """Draw the local p-value and the upper limit, with any expected bands, against mass.

        For a grid these are two maps; `section(value).plot()` draws one row of them.

        Parameters
        ----------
        figure : matplotlib Figure or SubFigure, optional
            An empty figure to draw in. By default pyplot makes one, in the current style.
        ax : matplotlib Axes or a list of them, optional
            Axes to draw in instead. One alone gets the limits, or of a grid the significance.
        experiment : str, optional
            A label above the axes, such as "CMS Preliminary".
        only : str, optional
            "limit" or "pvalue", to draw just that panel.
        caption : str, optional
            Text above the axes on the right, such as "138/fb (13 TeV)".
        flags : bool
            Whether to mark the flagged masses.
        theory : table, function or path, optional
            A prediction to draw, as `excluded` takes it. The legend gives the excluded ranges.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from ..plotting.canvas import Canvas
        from ..plotting.maps import plot_maps
        from ..plotting.scan_plot import plot_scan

        title = self.look_elsewhere._headline() if self.look_elsewhere else ""
        if only is not None:
            checked_choice("only", only, ("limit", "pvalue"))
        if self.axis and only:
            raise InputError("only= is for a scan in the mass alone. Use section(value).plot().")
        if self._is_projected and only == "pvalue":
            raise InputError(NOT_OBSERVED.format("p-values"))
        if theory is not None and only == "pvalue":
            raise InputError("A theory is drawn with the limits. Leave out only='pvalue'.")
        scan = self.including(theory=theory)
        record = scan._record()._replace(excluded=scan._excluded_lines(MOST_IN_LEGEND))
        if not flags:
            record = record._replace(values={**record.values, "flags": np.full(len(self), "")})
        canvas = Canvas(figure, ax, experiment, caption)
        if self.axis:
            words = record.values["flags"]
            trusted = ~with_role(words, SKIPPED) & ~with_role(words, UNTESTED)
            return plot_maps(record, trusted, title, canvas)
        self._check_some_tested()
        return plot_scan(record, FLAG_COLOURS, title, canvas, only)

    def _backgrounds(self) -> list[BackgroundFit]:
        """The curve of each distinct spectrum, as the first search of it has it. A stored scan has none."""
        firsts: dict[tuple[str, str], tuple[JointModel, Category]] = {}
        for model in self._models:
            for category in model.categories:
                firsts.setdefault((checksum(category.spectrum), category.name), (model, category))
        curves = []
        for model, category in firsts.values():
            with suppress(FitError):  # a search without adapt does not need the curve
                curves.append(BackgroundFit.of(category, model.curve(category.index)))
        return curves

    def _record(self) -> ScanRecord:
        """What a plot or an export needs of the scan."""
        published = {old: self[new] for old, new in NORMALISED.items() if new in self._columns}
        return ScanRecord(
            self._columns,
            {**self._columns, **published},
            self.spectra[0].label,
            self.quantity,
            f"{100 * self.cl:g}% {'CLs' if self.cls else 'CLs+b'}",
            lambda: {"cl": self.cl, "cls": self.cls} | self.settings,
            self.axis,
            self._gev,
            doubtful=is_doubtful(self["flags"]),
            is_projected=self._is_projected,
            theory=self._theory,
        )

    def _described(self) -> tuple[str, Lines]:
        describe = describe_projection if self._is_projected else describe_scan
        title, lines = describe(self._columns, self.failures)
        if self.axis:
            title, lines = describe_grid(
                self.axis,
                {v: section._columns for v, section in self._sections().items()},
                self.failures,
                self._is_projected,
            )
        each = (category.get("hard_edges", ()) for category in self.settings["categories"])
        edges = sorted({tuple(edge) for category_edges in each for edge in category_edges})
        lines += edge_lines(edges, self["mass"], self["sigma"])
        if self.look_elsewhere:
            _, (_largest_excess, *global_lines) = self.look_elsewhere._described()
            lines += global_lines
        return title, lines + self._excluded_lines(MOST_IN_SUMMARY)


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
    return Scan(**read_scan(path))
