"""Tables of a quantity against mass, such as the resolution."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...spectrum import Floats
from ..counting import unit_of, without_tex
from ..files import read_text
from .cells import read_grid
from .column_roles import is_counter
from .titles import is_mass

FRACTIONS = ("efficiency", "resolution", "mass_scale", "radiative_fraction", "branching")


def read_curve(
    path: Path, name: str | None, what: str
) -> tuple[Floats, Floats, bool, float | None]:
    """Masses in order, the values there, whether those are shares of the mass, and the masses' unit."""
    grid = read_grid(read_text(path))
    values = {j: grid.column(j) for j in grid.numeric}
    free = [j for j in values if len(values) == 2 or not is_counter(grid, j, values[j])]
    named = [
        j
        for j in free
        if is_mass(grid.names[j])
        and not re.search("/|res|width", grid.names[j].replace("V/c", ""), re.I)
    ]
    mass = named[0] if len(named) == 1 else free[0]
    rest = [j for j in free if j != mass] if name is None else [grid.find(name)]
    if len(rest) != 1 or rest == [mass] or grid.last_edge or (len(free) > 2 and len(named) != 1):
        raise InputError(
            f"It needs a column of masses and one of {what}, with a number in every row. "
            f"{grid.listing()} If there are more, call one mass and name the other as FILE:COLUMN."
        )
    title = without_tex(grid.names[rest[0]])
    curve = values.get(rest[0], grid.column(rest[0]))
    units = [unit_of(heading) for heading in (grid.names[mass], title)]
    relative = grid.in_percent(rest[0]) or bool(
        re.search(r"/\s*(m|mass|e)\b|\brel|frac|per.?cent", title.replace("_", " "), re.I)
    )
    if (
        re.search("fwhm|hwhm|gamma|Γ|varian|\\^2", title.replace("c^2", ""), re.I)
        and what == "sigma"
    ):
        raise InputError(f"The column {title!r} is not a standard deviation. Convert it to σ.")
    if (relative := relative and what not in FRACTIONS) and what != "sigma":
        raise InputError(f"The column {title!r} is relative, and {what} must be in events.")
    scale = 0.01 if grid.in_percent(rest[0]) or re.search("per.?cent", title, re.I) else 1.0
    if what == "sigma" and not relative and units[0] and units[1]:
        scale = units[1] / units[0]
    order = np.argsort(values[mass])
    return values[mass][order], scale * curve[order], relative, units[0]
