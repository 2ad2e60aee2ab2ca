"""Tables of a quantity against mass: σ, an efficiency, a theory, a spurious signal and the like."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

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
_PERCENT = re.compile(r"%|per.?cent|\bpct\b", re.IGNORECASE)
_CONFIDENCE = re.compile(r"\d\s*%")  # as in "95% CL", which is no unit
_FACTOR = re.compile(r"‰|per.?mil|\bppm\b|[x×*]\s*10|10\s*(\^|\*\*|-\d)|\b1e[+-]?\d", re.IGNORECASE)
_UNIT_IN_BRACKETS = re.compile(r"[\[(]\s*(%|[kmgt]?ev)[^\])]*[\])]", re.IGNORECASE)
_NOT_SIGMA = re.compile(
    r"""[fh]wh?m | fwtm | \b(full|half|total|natural|decay|intrinsic|bin)\W*(width|max)
    | (?<!gamma)(?<!gamma\ )\bgamma\b(?!\W*gamma) | (?-i:Γ) | \bvar(ian|\b) | squared
    | (\^|\*\*)\W*2 | (sigma|σ)2\b | \b\d+\W*(sigma|σ) | resolving | \b(m|mass|e|1)\s*/\s*[^c\s]
    | cross.?sec | \bxsec | \b[npf]b\b | \beff(icienc\w*)?$ | efficienc | acceptance | \b(log|ln)""",
    re.IGNORECASE | re.VERBOSE,
)


class Curve(NamedTuple):
    """The values of one quantity at some masses, as a table gives them."""

    masses: Floats  # in order
    values: Floats
    relative: bool  # the values are shares of the mass
    unit: float | None  # of the masses, in eV


def _is_the_mass(title: str) -> bool:
    """True for the title of the mass itself, and not of its resolution, width or scale."""
    about_width = re.search("/|res|width|scale|shift", title.replace("V/c", ""), re.I)
    return is_mass(title) and not about_width


def _is_titled(title: str, what: str) -> bool:
    """True if the title begins as the name of the quantity does."""
    beginnings = {"sigma": "sigma|σ|res", "efficiency": "eff|ε"}.get(what, re.escape(what))
    return bool(re.match(beginnings, without_tex(title).strip(), re.I))


def _mass_and_value(grid: Grid, name: str | None, what: str) -> tuple[int, int]:
    """The indices of the columns of the masses and of the values. name picks the second."""
    is_pair = len(grid.numeric) == 2
    free = [
        j
        for j in grid.numeric
        if is_pair or not (grid.is_filled(j) and is_counter(grid, j, grid.column(j)))
    ]
    named = [j for j in free if _is_the_mass(grid.names[j])]
    mass = named[0] if len(named) == 1 else free[0]
    rest = [j for j in free if j != mass] if name is None else [grid.find(name)]
    if name is None:  # a title may say which it is, even if most of its cells are blank
        exact = [j for j, title in enumerate(grid.names) if title.lower() == what]
        titled = [j for j, title in enumerate(grid.names) if _is_titled(title, what)]
        rest = exact or [j for j in titled if j in rest] or titled or rest
    if len(rest) != 1 or rest == [mass] or grid.last_edge or (len(free) > 2 and len(named) != 1):
        raise InputError(
            f"It needs a column of masses and one of {what}, with a number in every row. "
            f"{grid.listing()} If there are more, call one mass and name the other as FILE:COLUMN."
        )
    return mass, rest[0]


def _check_no_unit_is_lost(grid: Grid, columns: tuple[int, int]) -> None:
    """Refuse a title that has a factor, and a unit above the table that belongs to no clear column."""
    titles = [grid.names[j] for j in columns]
    for title in titles:
        if _FACTOR.search(without_tex(title)):
            raise InputError(f"The title {title!r} has a factor. Multiply it into the values.")
    if any(unit_of(title) or _PERCENT.search(title) for title in titles):
        return
    for line in grid.above:
        if _UNIT_IN_BRACKETS.search(line):
            raise InputError(
                f"The line {line.strip()[:80]!r} has a unit, and it is not clear of which column. "
                "Give each column one title, with its unit, on the line above the rows."
            )


def _is_in_percent(grid: Grid, j: int) -> bool:
    """True if the title or all the cells of column j say so. A mixture is refused."""
    if _PERCENT.search(_CONFIDENCE.sub("", grid.names[j])):
        return True
    signs = {cell.endswith("%") for _, cell in grid.cells(j) if cell.strip("0.")}
    if len(signs) > 1:
        raise InputError(f"Only some cells of column {grid.title(j)} are percentages.")
    return signs == {True}


def read_curve(path: Path, name: str | None, what: str) -> Curve:
    """The quantity called what against the mass, with percentages and the unit of σ converted."""
    grid = read_grid(read_text(path))
    mass, value = _mass_and_value(grid, name, what)
    masses = grid.column(mass)
    values = grid.column(value)
    _check_no_unit_is_lost(grid, (mass, value))
    title = without_tex(grid.names[value])
    words = re.sub(r"c\s*(\^|\*\*)?\W*2", "", title).replace("_", " ")
    if what == "sigma" and _NOT_SIGMA.search(words):
        raise InputError(f"The column {title!r} is not a standard deviation. Convert it to σ.")
    in_percent = _is_in_percent(grid, value)
    relative = (in_percent or bool(_RELATIVE.search(words))) and what not in FRACTIONS
    if relative and what != "sigma":
        raise InputError(f"The column {title!r} is relative, and {what} must be in events.")

    scale = 0.01 if in_percent else 1.0
    mass_unit = unit_of(grid.names[mass])
    value_unit = unit_of(title)
    if what in FRACTIONS and value_unit:
        raise InputError(f"The column {title!r} has a unit, and {what} is a fraction.")
    if what == "sigma" and not relative and value_unit:
        mass_unit = mass_unit or value_unit
        scale = value_unit / mass_unit
    if what == "efficiency" and 1 < (scale * values).max() < np.inf and not _says_weight(title):
        warnings.warn(
            f"In {path}, the efficiency reaches {(scale * values).max():g}, which is above 1, and is "
            "taken as it stands. If it is in percent, title its column 'efficiency [%]'. If it holds "
            "a luminosity, title it 'factor'.",
            stacklevel=2,
        )
    order = np.argsort(masses)
    return Curve(masses[order], scale * values[order], relative, mass_unit)


def _says_weight(title: str) -> bool:
    """True if the title says that a category's share of the signal is more than an efficiency."""
    return bool(re.search(r"factor|weight|lumi|events|yield|[pf]b\b", title, re.I))
