"""From the texts of options, such as '-3% to 5%', to typed values.

A TOML file may hold the same texts. Its folder is then where their files are looked for first.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError, checked_choice, checked_number
from .values import (
    Amount,
    NuisanceParameter,
    Percentage,
    Resonance,
    Shape,
    Table,
    TemplateFile,
    Uncertainty,
)

PAIR_WORD = " to "  # between the values at −1σ and at +1σ
AMOUNTS = ("sigma", "normalisation", "radiative_fraction", "branching")
UNCERTAINTIES = ("efficiency_error", "resolution_error", "mass_scale_error", "spurious")
LISTS_OF_NUMBERS = {"sigma_poly": "The coefficients of sigma", "penalties": "The penalties"}
EFFECTS = [field.name for field in fields(NuisanceParameter) if field.name != "name"]
NUISANCE_FORM = "A nuisance parameter needs a name and a size, as in name=lumi,efficiency=0.02"
COLUMNS_FORM = "--columns takes ROLE=COLUMN, each role once, such as low=m_lo,counts=Nobs"

Written = TypeVar("Written")


def is_file(path: str | Path) -> bool:
    """True if the file exists. A text that is too long to be a name is no error."""
    try:
        return Path(path).is_file()
    except OSError:
        return False


def located(source: str, folder: Path | None) -> str:
    """FILE[:OBJECT] within the folder if the file is there, and otherwise as it was given."""
    if folder and is_file(folder / source.partition(":")[0]):
        return str(folder / source)
    return source


def parse_numbers(name: str, text: str) -> tuple[float, ...]:
    """The finite numbers between commas or spaces."""
    try:
        return tuple(checked_number(name, float(part)) for part in text.replace(",", " ").split())
    except ValueError:
        raise InputError(f"{name} must be numbers separated by commas, not {text!r}.") from None


def parse_amount(text: str, folder: Path | None = None) -> Amount:
    """A number or a percentage. Any other text is taken to name a table."""
    try:
        number = float(text.strip().removesuffix("%"))
    except ValueError:
        return Table(located(text, folder))
    return Percentage(number) if text.strip().endswith("%") else number


def _down_and_up(name: str, text: str) -> tuple[str, str]:
    """The two sides of 'DOWN to UP'."""
    if text.count(PAIR_WORD) != 1:
        raise InputError(f"{name} at −1σ and at +1σ is written 'DOWN to UP', and not {text!r}.")
    down, up = text.split(PAIR_WORD)
    return down.strip(), up.strip()


def parse_uncertainty(name: str, text: str, folder: Path | None) -> Uncertainty:
    """One size, or the signed changes at −1σ and at +1σ, as in '-3% to 5%'."""
    if PAIR_WORD not in text or is_file(located(text, folder).partition(":")[0]):
        return parse_amount(text, folder)
    down, up = _down_and_up(name.removesuffix("_error"), text)
    return parse_amount(down, folder), parse_amount(up, folder)


def parse_shape(text: str, folder: Path | None) -> Shape:
    """The templates of 'FILE at MASS and FILE at MASS'. Any other text comes back as it is."""
    templates = []
    for part in text.split(" and "):
        match = re.fullmatch(r"(.+) at (\d[\d.e+-]*)", part.strip())
        if not match:
            return text.strip()
        (mass,) = parse_numbers("A mass", match[2])
        templates.append(TemplateFile(mass, located(match[1], folder)))
    return tuple(templates)


def parse_effect(effect: str, text: str, folder: Path | None) -> Uncertainty | tuple[Shape, Shape]:
    """What a nuisance parameter does to the signal's shapes, or to one of its numbers."""
    if effect != "shapes":
        return parse_uncertainty(effect, text, folder)
    down, up = _down_and_up("The shape", text)
    return parse_shape(down, folder), parse_shape(up, folder)


def _assignments(texts: Sequence[str], form: str) -> dict[str, str]:
    """The values by key, from texts 'KEY=VALUE,KEY=VALUE'. form is the message if they are not so."""
    parts = [part for text in texts for part in re.split(r",\s*(?=\w+=)", text)]
    assignments = {}
    for part in parts:
        key, _, value = part.partition("=")
        if not value or key.strip() in assignments:
            raise InputError(f"{form}: {' '.join(texts)!r}.")
        assignments[key.strip()] = value.strip()
    return assignments


def nuisance_parameter(
    name: str,
    effects: Mapping[str, Written],
    read_effect: Callable[[str, Written, Path | None], Any],
    folder: Path | None,
) -> NuisanceParameter:
    """The parameter with these effects, each of which read_effect turns into its value."""
    for effect in effects:
        checked_choice("effect", effect, EFFECTS)
    values = {effect: read_effect(effect, written, folder) for effect, written in effects.items()}
    return NuisanceParameter(name, **values)


def parse_nuisance(text: str, folder: Path | None) -> NuisanceParameter:
    """From 'name=NAME,EFFECT=SIZE,...'."""
    effects = _assignments([text], NUISANCE_FORM)
    name = effects.pop("name", None)
    if not (name and effects):
        raise InputError(f"{NUISANCE_FORM}: {text!r}.")
    return nuisance_parameter(name, effects, parse_effect, folder)


def _parse_resonance(text: str, folder: Path | None) -> Resonance:
    """From MASS[:SIGMA[:SHAPE]]."""
    mass, width, shape = [*text.split(":", 2), "", ""][:3]
    numbers = parse_numbers("A resonance's mass", mass)
    if len(numbers) != 1:
        raise InputError(f"A resonance is MASS[:SIGMA[:SHAPE]], not {text!r}.")
    sigma = parse_amount(width, folder) if width else None
    return Resonance(numbers[0], sigma, shape or None, is_mass_alone=":" not in text)


def _parse_truths(texts: Sequence[str]) -> dict[str, str]:
    """The sources by name, from texts NAME=FILE."""
    truths = {}
    for text in texts:
        name, _, source = text.partition("=")
        if not (name and source) or name in truths:
            raise InputError(f"Each truth is written NAME=FILE, with a name of its own: {text!r}.")
        truths[name] = source
    return truths


def _parse_penalty(text: str) -> float | str:
    """A number, or the name of a rule in lower case."""
    try:
        return float(text)
    except ValueError:
        return text.lower()


def parse_option(name: str, value: Any, folder: Path | None = None) -> Any:
    """The value of a field of the settings, from what click gives for the option of that name."""
    if value is None:
        return None
    if name in AMOUNTS:
        return parse_amount(value, folder) if value else None
    if name in UNCERTAINTIES:
        return parse_uncertainty(name, value, folder) if value else None
    if name in LISTS_OF_NUMBERS:
        return parse_numbers(LISTS_OF_NUMBERS[name], value)
    match name:
        case "columns":
            return _assignments(value, COLUMNS_FORM)
        case "nuisance":
            return tuple(parse_nuisance(text, folder) for text in value)
        case "penalty":
            return _parse_penalty(value)
        case "resonance":
            return tuple(_parse_resonance(text, folder) for text in value)
        case "template":
            return tuple(TemplateFile(mass, located(source, folder)) for mass, source in value)
        case "truth":
            return _parse_truths(value)
    return value


def parse_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Fields of the settings, from what click gives for a command's options."""
    return {name: parse_option(name, value) for name, value in options.items()}
