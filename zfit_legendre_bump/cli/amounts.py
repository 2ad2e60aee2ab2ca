"""From the numbers, percentages and tables of the settings to what the library takes."""

from dataclasses import dataclass

import click
from numpy.polynomial import polynomial

from ..errors import InputError, checked_number
from ..io.text.curve_table import FRACTIONS
from ..model.parameters import Fixed
from ..model.systematics import Size
from ..model.tables import Interpolated, read_against_mass
from .syntax import is_file
from .values import Amount, Percentage, Table, Uncertainty


@dataclass(frozen=True)
class Polynomial:
    coefficients: tuple[float, ...]

    def __call__(self, mass: float) -> float:
        return float(polynomial.polyval(mass, self.coefficients))


def is_width(name: str) -> bool:
    return name.startswith(("sigma", "gamma", "width"))


def _read_table(name: str, table: Table, positive: bool) -> Interpolated:
    """The table as a function of the mass. Its ends are printed, so that a wrong unit shows."""
    source = table.source
    if not (is_file(source) or is_file(source.rpartition(":")[0])):
        raise InputError(
            f"{name}={source!r} is not a number, a percentage such as 1%, or a file. "
            "Numbers have a decimal point and no unit."
        )
    curve = read_against_mass(name, source, positive)
    ends = (f"{curve(mass):g} at mass {mass:g}" for mass in (curve.masses[0], curve.masses[-1]))
    click.echo(f"Read {source}: {name} runs from {' to '.join(ends)}")
    return curve


def positive_of(name: str, amount: Amount) -> Fixed:
    """A positive number, or function of the mass. Only a width's percentage is one of the mass."""
    if isinstance(amount, Table):
        return _read_table(name, amount, positive=True)
    if isinstance(amount, Percentage):
        fraction = checked_number(name, amount.percent, above=0.0) / 100
        return Polynomial((0.0, fraction)) if is_width(name) else fraction
    return checked_number(name, amount, above=0.0)


def size_of(name: str, amount: Amount) -> Fixed:
    """A number of either sign, or a function of the mass. For a fraction, 5% is 0.05."""
    if isinstance(amount, Table):
        return _read_table(name, amount, positive=False)
    if not isinstance(amount, Percentage):
        return checked_number(name, amount)
    if name not in FRACTIONS:
        raise InputError(f"{name} is in events, and cannot be {amount}. Give a number, or a table.")
    return checked_number(name, amount.percent) / 100


def uncertainty_of(name: str, uncertainty: Uncertainty) -> Size:
    """One size, or the signed changes at −1σ and at +1σ."""
    if not isinstance(uncertainty, tuple):
        return size_of(name, uncertainty)
    down, up = uncertainty
    return size_of(name, down), size_of(name, up)
