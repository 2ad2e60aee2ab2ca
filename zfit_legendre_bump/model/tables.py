"""Quantities that are given as tables against the mass."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.counting import UNIT_NAMES
from ..io.reading import split_source
from ..io.text.curve_table import read_curve
from ..spectrum import Floats
from .parameters import Fixed, check_fixed


@dataclass(frozen=True)
class Interpolated:
    """Linear between the rows of a table. It refuses to extrapolate."""

    name: str
    masses: tuple[float, ...]
    values: tuple[float, ...]
    relative: bool = False  # the values are shares of the mass
    unit: float | None = field(default=None, repr=False, compare=False)  # of the masses, in eV

    def __call__(self, mass: float) -> float:
        if not self.masses[0] <= mass <= self.masses[-1]:
            raise InputError(
                f"The table of {self.name} covers masses {self.masses[0]:g} to "
                f"{self.masses[-1]:g}, and not {mass:g}."
            )
        return float(np.interp(mass, self.masses, self.values)) * (mass if self.relative else 1)


def _checked(
    name: str, masses: Floats, values: Floats, relative: bool, positive: bool
) -> Interpolated:
    """The table, if it has rising masses and finite values, which must be above 0 if positive is set."""
    if len(masses) < 2 or not (np.diff(masses) > 0).all():
        raise InputError(f"The table needs {name} at two or more masses, each once.")
    if not np.isfinite([masses, values]).all() or (positive and not (values > 0).all()):
        demand = "finite and above 0" if positive else "finite"
        raise InputError(f"In the table, every {name} must be {demand}.")
    return Interpolated(name, tuple(masses.tolist()), tuple(values.tolist()), relative)


def read_against_mass(
    name: str, source: str | PathLike[str], positive: bool = True
) -> Interpolated:
    """The quantity of this name as a function of the mass, from a table in FILE or FILE:COLUMN."""
    path, column = split_source(source)
    try:
        masses, values, relative, unit = read_curve(path, column, name)
        return replace(_checked(name, masses, values, relative, positive), unit=unit)
    except (InputError, OSError) as error:
        raise InputError(f"{path}: {error}") from error


def check_units(setting: Any, unit: float | None) -> None:
    """Refuse any table in this setting whose masses are in another unit than the spectrum's, in eV."""
    if isinstance(setting, Interpolated) and unit and setting.unit not in (None, unit):
        raise InputError(
            f"The table of {setting.name} has its masses in {UNIT_NAMES[setting.unit]}, and the "
            f"spectrum in {UNIT_NAMES[unit]}. Convert the table, or correct the spectrum's label."
        )
    if isinstance(setting, list | tuple):
        for part in setting:
            check_units(part, unit)
    elif is_dataclass(setting) and not isinstance(setting, Interpolated):
        check_units([getattr(setting, part.name, None) for part in fields(setting)], unit)


def against_mass(name: str, given: Any) -> Fixed:
    """A positive quantity as a number or a function of the mass.

    It may be given as either, or as a file, a dict, the pair (masses, values), or rows of the two.
    """
    if isinstance(given, str | PathLike):
        return read_against_mass(name, given)
    if not isinstance(given, Mapping | list | tuple | np.ndarray):
        check_fixed(name, given, above=0.0)
        return given
    try:
        table = np.array(list(given.items()) if isinstance(given, Mapping) else given, float)
        in_rows = isinstance(given, Mapping) or len(table) != 2
        in_rows |= table.shape == (2, 2) and not isinstance(given, tuple)
        masses, values = table.T if in_rows else table
    except (TypeError, ValueError):
        raise InputError(
            f"A table of {name} is a dict, or the pair (masses, values): not {given!r}."
        ) from None
    return _checked(name, np.sort(masses), values[np.argsort(masses)], False, True)
