"""Settings written as text: resolutions, signal shapes and penalties."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from numpy.polynomial import polynomial

from ..errors import InputError, checked_choice, checked_number
from ..io.cells import read_grid
from ..io.files import read_text
from ..model.parameters import Fixed
from ..model.shapes import Signal
from ..model.signals import SHAPES
from ..spectrum import Spectrum

BLUR_POWER = 1.5  # measured for the wide model, whose modes imitate a wider peak better


@dataclass(frozen=True)
class Polynomial:
    coefficients: tuple[float, ...]

    def __call__(self, mass: float) -> float:
        return float(polynomial.polyval(mass, self.coefficients))


@dataclass(frozen=True)
class Interpolated:
    """Linear between the rows of a table. It refuses to extrapolate."""

    name: str
    masses: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, mass: float) -> float:
        if not self.masses[0] <= mass <= self.masses[-1]:
            raise InputError(
                f"The table of {self.name} covers masses {self.masses[0]:g} to "
                f"{self.masses[-1]:g}, and not {mass:g}."
            )
        return float(np.interp(mass, self.masses, self.values))


def parse_numbers(name: str, text: str) -> tuple[float, ...]:
    try:
        return tuple(checked_number(name, float(part)) for part in text.replace(",", " ").split())
    except ValueError:
        raise InputError(f"{name} must be numbers separated by commas, not {text!r}.") from None


def _read_curve(name: str, path: Path) -> Interpolated:
    try:
        table = read_grid(read_text(path)).values
    except (InputError, OSError) as error:
        raise InputError(f"{path}: {error}") from error
    table = table[np.argsort(table[:, 0])]
    if table.shape[1] != 2 or len(table) < 2 or not (np.diff(table[:, 0]) > 0).all():
        raise InputError(
            f"{path} needs two columns, mass and {name}, at two or more distinct masses."
        )
    if not (np.isfinite(table).all() and (table[:, 1] > 0).all()):
        raise InputError(f"{path}: every {name} must be finite and above 0.")
    return Interpolated(name, tuple(table[:, 0].tolist()), tuple(table[:, 1].tolist()))


def parse_curve(name: str, text: str) -> Fixed:
    """A positive number, a percentage of the mass, or the path of a table against mass."""
    try:
        number = float(text.strip().removesuffix("%"))
    except ValueError:
        if Path(text).is_file():
            return _read_curve(name, Path(text))
        raise InputError(
            f"{name}={text!r} is not a number, a percentage such as 1%, or a file. "
            "Numbers have a decimal point and no unit."
        ) from None
    checked_number(name, number, above=0.0)
    return Polynomial((0.0, number / 100)) if text.strip().endswith("%") else number


def parse_resolution(curve: str | None, coefficients: str | None) -> Fixed:
    if curve is not None:
        return parse_curve("sigma", curve)
    return Polynomial(parse_numbers("The coefficients of sigma", coefficients or "") or (0.0,))


def parse_signal(text: str, sigma: Fixed) -> Signal:
    name, _, rest = text.partition(":")
    kind = SHAPES[checked_choice("shape", name.lower(), SHAPES)]
    needed = [field.name for field in fields(kind) if field.name not in ("sigma", "shift")]
    numbers = parse_numbers("The shape's parameters", rest)
    if len(numbers) != len(needed):
        form = f"{name}:{','.join(needed).upper()}" if needed else name
        raise InputError(f"The shape {text!r} must have the form {form}.")
    return kind(sigma, *numbers)


def parse_penalty(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.lower()


def parse_resonance(text: str, shape: str, sigma: Fixed) -> tuple[float, Signal]:
    """MASS[:SIGMA[:SHAPE]]; what is left out is the signal's."""
    mass, width, own = [*text.split(":", 2), "", ""][:3]
    if len(numbers := parse_numbers("A resonance's mass", mass)) != 1:
        raise InputError(f"A resonance is MASS[:SIGMA[:SHAPE]], not {text!r}.")
    return numbers[0], parse_signal(own or shape, parse_curve("sigma", width) if width else sigma)


def cost_of_bins(spectrum: Spectrum, sigma_at: Callable[[float], float]) -> str:
    """A bin of width h adds h² / 12 to the variance of a peak."""
    some = np.unique(np.linspace(0, len(spectrum.counts) - 1, 50).astype(int))
    sizes = np.diff(spectrum.edges)[some] / [
        sigma_at(mass) for mass in spectrum.centres[some].tolist()
    ]
    size = np.fmax.reduce(sizes)
    loss = (1 + size**2 / 12) ** BLUR_POWER - 1
    return f"The merged bins are up to {size:.2g} σ wide, which adds up to {loss:.1%} to the error."
