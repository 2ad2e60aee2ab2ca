"""Settings written as text: resolutions, signal shapes and penalties."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import click
import numpy as np
from numpy.polynomial import polynomial

from ..errors import InputError, checked_choice, checked_number
from ..io.text.curve_table import FRACTIONS
from ..model.parameters import Fixed
from ..model.shapes.base import Signal, Stretched
from ..model.shapes.mixture import Mixture
from ..model.shapes.signals import SHAPES
from ..model.systematics import EFFECTS, Size, Systematics
from ..model.tables import Interpolated, read_against_mass
from ..spectrum import Spectrum
from .options import PAIR_WORD

BLUR_POWER = 1.5  # measured for the wide model, whose modes imitate a wider peak better


@dataclass(frozen=True)
class Polynomial:
    coefficients: tuple[float, ...]

    def __call__(self, mass: float) -> float:
        return float(polynomial.polyval(mass, self.coefficients))


def parse_numbers(name: str, text: str) -> tuple[float, ...]:
    try:
        return tuple(checked_number(name, float(part)) for part in text.replace(",", " ").split())
    except ValueError:
        raise InputError(f"{name} must be numbers separated by commas, not {text!r}.") from None


def _read_curve(name: str, text: str, positive: bool) -> Interpolated:
    curve = read_against_mass(name, text, positive)
    ends = (f"{curve(mass):g} at mass {mass:g}" for mass in (curve.masses[0], curve.masses[-1]))
    click.echo(f"Read {text}: {name} runs from {' to '.join(ends)}")
    return curve


def _pairs(texts: Sequence[str], form: str) -> dict[str, str]:
    pairs = [part.partition("=") for text in texts for part in re.split(r",\s*(?=\w+=)", text)]
    if not all(name for _, _, name in pairs) or len({role for role, _, _ in pairs}) < len(pairs):
        raise InputError(f"{form}: {' '.join(texts)!r}.")
    return {role.strip(): name.strip() for role, _, name in pairs}


def parse_columns(texts: Sequence[str]) -> dict[str, str | int]:
    return dict(
        _pairs(texts, "--columns takes ROLE=COLUMN, each role once, such as low=m_lo,counts=Nobs")
    )


def parse_size(name: str, text: str) -> Fixed:
    """A number of either sign, or a table against mass. For a fraction, 5% is 0.05."""
    try:
        number = checked_number(name, float(text.strip().removesuffix("%")))
    except ValueError:
        return parse_curve(name, text, positive=False)
    if not text.strip().endswith("%"):
        return number
    if name not in FRACTIONS:
        raise InputError(f"{name} is in events, and cannot be {text}. Give a number, or a table.")
    return number / 100


def _down_and_up(name: str, text: str) -> tuple[str, str]:
    if text.count(PAIR_WORD) != 1:
        raise InputError(f"{name} at −1σ and at +1σ is written 'DOWN to UP', and not {text!r}.")
    down, up = text.split(PAIR_WORD)
    return down.strip(), up.strip()


def parse_uncertainty(name: str, text: str) -> Size:
    """One size, or the signed changes at −1σ and at +1σ, as in '-3% to 5%'."""
    if PAIR_WORD not in text or Path(text.partition(":")[0]).is_file():
        return parse_size(name, text)
    down, up = _down_and_up(name, text)
    return parse_size(name, down), parse_size(name, up)


def parse_nuisance(text: str, parse_shape: Callable[[str], Signal]) -> Systematics:
    form = "A nuisance parameter needs a name and a size, as in name=lumi,efficiency=0.02"
    given = _pairs([text], form)
    name = given.pop("name", None)
    if not (name and given):
        raise InputError(f"{form}: {text!r}.")
    effects: dict[str, Any] = {}
    for effect, value in given.items():
        if checked_choice("effect", effect, [*EFFECTS, "shapes"]) == "shapes":
            effects[effect] = tuple(map(parse_shape, _down_and_up("The shape", value)))
        else:
            effects[effect] = parse_uncertainty(effect, value)
    return Systematics(name=name, **effects)


def parse_templates(text: str) -> list[tuple[float, str]]:
    """The masses and the files of 'FILE at MASS and FILE at MASS'. It is empty for any other text."""
    matches = [re.fullmatch(r"(.+) at (\d[\d.e+-]*)", part.strip()) for part in text.split(" and ")]
    if not all(matches):
        return []
    return [(parse_numbers("A mass", match[2])[0], match[1]) for match in matches if match]


def _is_width(name: str) -> bool:
    return name.startswith(("sigma", "gamma", "width"))


def parse_curve(name: str, text: str, positive: bool = True) -> Fixed:
    """A positive number, or the path of a table. Only a width's percentage is one of the mass."""
    try:
        number = float(text.strip().removesuffix("%"))
    except ValueError:
        if Path(text).is_file() or Path(text.rpartition(":")[0]).is_file():
            return _read_curve(name, text, positive)
        raise InputError(
            f"{name}={text!r} is not a number, a percentage such as 1%, or a file. "
            "Numbers have a decimal point and no unit."
        ) from None
    checked_number(name, number, above=0.0)
    if not text.strip().endswith("%"):
        return number
    return Polynomial((0.0, number / 100)) if _is_width(name) else number / 100


def parse_resolution(curve: str | None, coefficients: str | None) -> Fixed:
    if curve is not None:
        return parse_curve("sigma", curve)
    return Polynomial(parse_numbers("The coefficients of sigma", coefficients or "") or (0.0,))


def _parameter(name: str, text: str) -> Fixed:
    if not text.endswith("%"):
        return parse_numbers("The shape's parameters", text)[0]
    if not _is_width(name):
        raise InputError(f"The shape's {name} is no width, so it cannot be {text} of the mass.")
    return parse_curve(name, text)


def _part(text: str, sigma: Fixed, support: tuple[float, float] | None) -> tuple[Fixed, Signal]:
    match = re.fullmatch(r"\s*([\d.]+)\s+([^*]+?)\s*(?:\*\s*([\d.]+))?\s*", text)
    if not match:
        raise InputError(f"Each term of a sum is SHARE SHAPE or SHARE SHAPE*FACTOR, not {text!r}.")
    share, factor = parse_numbers("A term's share and factor", f"{match[1]} {match[3] or 1}")
    checked_number("The factor of a width", factor, above=0.0)
    shape = parse_signal(match[2], sigma, support)
    return share, shape if factor == 1 else Stretched(shape, factor)


def parse_signal(text: str, sigma: Fixed, support: tuple[float, float] | None = None) -> Signal:
    if len(terms := text.split(" + ")) > 1:
        return Mixture([_part(term, sigma, support) for term in terms])
    name, _, rest = text.partition(":")
    kind = SHAPES[checked_choice("shape", name.lower(), SHAPES)]
    needed = [field.name for field in fields(kind) if field.name != "sigma" and not field.kw_only]
    parts = rest.replace(",", " ").split()
    if len(parts) != len(needed):
        form = f"{name}:{','.join(needed).upper()}" if needed else name
        raise InputError(f"The shape {text!r} must have the form {form}.")
    numbers = list(map(_parameter, needed, parts))
    if support and not hasattr(kind, "support"):
        raise InputError(f"--support is for the Crystal Ball shapes, and not for {name}.")
    return kind(sigma, *numbers, **{"support": support} if support else {})


def parse_penalty(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.lower()


def parse_resonance(text: str, shape: str, sigma: Fixed, support: Any) -> tuple[float, Signal]:
    """MASS[:SIGMA[:SHAPE]]; what is left out is the signal's."""
    mass, width, shape_text = [*text.split(":", 2), "", ""][:3]
    if len(numbers := parse_numbers("A resonance's mass", mass)) != 1:
        raise InputError(f"A resonance is MASS[:SIGMA[:SHAPE]], not {text!r}.")
    sigma = parse_curve("sigma", width) if width else sigma
    return numbers[0], parse_signal(shape_text or shape, sigma, None if shape_text else support)


def cost_of_bins(spectrum: Spectrum, sigma_at: Callable[[float], float]) -> str:
    """A bin of width h adds h² / 12 to the variance of a peak."""
    some = np.unique(np.linspace(0, len(spectrum.counts) - 1, 50).astype(int))
    sizes = np.diff(spectrum.edges)[some] / [
        sigma_at(mass) for mass in spectrum.centres[some].tolist()
    ]
    size = np.fmax.reduce(sizes)
    loss = (1 + size**2 / 12) ** BLUR_POWER - 1
    return f"The merged bins are up to {size:.2g} σ wide, which adds up to {loss:.1%} to the error."
