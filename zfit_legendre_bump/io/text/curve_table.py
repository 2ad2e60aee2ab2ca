"""Tables of a quantity against mass, such as the resolution."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...spectrum import Floats
from ..counting import unit_of, without_tex
from ..files import read_text
from .cells import Grid, read_grid
from .column_roles import is_counter
from .titles import is_mass

FRACTIONS = ("efficiency", "resolution", "mass_scale", "radiative_fraction", "branching")
_RELATIVE = re.compile(r"/\s*(m|mass|e)\b|\brel|frac|per.?cent", re.IGNORECASE)
_NOT_SIGMA = re.compile(r"fwhm|hwhm|gamma|Γ|varian|\^2", re.IGNORECASE)


def _mass_and_value(grid: Grid, name: str | None, what: str) -> tuple[int, int]:
    """The places of the two columns. name picks that of the values."""
    is_pair = len(grid.numeric) == 2
    free = [j for j in grid.numeric if is_pair or not is_counter(grid, j, grid.column(j))]
    named = [
        j
        for j in free
        if is_mass(grid.names[j])
        and not re.search("/|res|width", grid.names[j].replace("V/c", ""), re.I)
    ]
    mass = named[0] if len(named) == 1 else free[0]
    rest = [j for j in free if j != mass] if name is None else [grid.find(name)]
    if name is None and len(rest) > 1:  # a title may say which it is
        rest = [j for j in rest if grid.names[j].lower() == what] or rest
    if len(rest) != 1 or rest == [mass] or grid.last_edge or (len(free) > 2 and len(named) != 1):
        raise InputError(
            f"It needs a column of masses and one of {what}, with a number in every row. "
            f"{grid.listing()} If there are more, call one mass and name the other as FILE:COLUMN."
        )
    return mass, rest[0]


def read_curve(
    path: Path, name: str | None, what: str
) -> tuple[Floats, Floats, bool, float | None]:
    """Masses in order, the values there, whether those are shares of the mass, and the masses' unit."""
    grid = read_grid(read_text(path))
    columns = {j: grid.column(j) for j in grid.numeric}  # a damaged cell in any is refused
    mass, value = _mass_and_value(grid, name, what)
    title = without_tex(grid.names[value])
    if what == "sigma" and _NOT_SIGMA.search(title.replace("c^2", "")):
        raise InputError(f"The column {title!r} is not a standard deviation. Convert it to σ.")
    says_relative = grid.in_percent(value) or bool(_RELATIVE.search(title.replace("_", " ")))
    relative = says_relative and what not in FRACTIONS
    if relative and what != "sigma":
        raise InputError(f"The column {title!r} is relative, and {what} must be in events.")

    scale = 0.01 if grid.in_percent(value) or re.search("per.?cent", title, re.I) else 1.0
    mass_unit = unit_of(grid.names[mass])
    value_unit = unit_of(title)
    if what == "sigma" and not relative and mass_unit and value_unit:
        scale = value_unit / mass_unit
    order = np.argsort(columns[mass])
    return columns[mass][order], scale * grid.column(value)[order], relative, mass_unit
