"""From the value of one TOML key to the typed value of that setting."""

from pathlib import Path
from typing import Any

import click

from ..errors import InputError, checked_number
from . import syntax
from .values import Amount, NuisanceParameter, Shape, TemplateFile, Uncertainty

ALWAYS_BESIDE = ("source", "null", "plan", "simulation", "theory")  # even if they are not there


def _text(name: str, value: Any) -> str:
    """A text or a number, as a text. Anything else is refused."""
    if isinstance(value, list | dict | bool):
        raise InputError(f"{name} cannot be {value!r}.")
    return str(value)


def _number(name: str, value: Any) -> float:
    text = _text(name, value)
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name} must be a number, not {value!r}.") from None


def amount(name: str, value: Any, folder: Path | None) -> Amount:
    """A number, or from a text also a percentage or a table."""
    if isinstance(value, str):
        return syntax.parse_amount(value, folder)
    return _number(name, value)


def _pair(name: str, value: list[Any]) -> tuple[Any, Any]:
    if len(value) != 2:
        raise InputError(f"{name} must be a pair, for −1σ and for +1σ, and not {value!r}.")
    return value[0], value[1]


def _asymmetric(name: str, value: list[Any], folder: Path | None) -> tuple[Amount, Amount]:
    """The changes at −1σ and at +1σ."""
    down, up = _pair(name, value)
    return amount(name, down, folder), amount(name, up, folder)


def _shape(value: Any, folder: Path | None) -> Shape:
    """From the text of a shape, or from templates [[mass, "FILE"], ...]."""
    if not isinstance(value, list):
        return syntax.parse_shape(_text("shapes", value), folder)
    if not (value and all(isinstance(each, list) and len(each) == 2 for each in value)):
        raise InputError(f'Templates are written [[mass, "FILE"], ...], and not {value!r}.')
    templates = []
    for mass, file in value:
        source = syntax.located(_text("template", file), folder)
        templates.append(TemplateFile(_number("A template's mass", mass), source))
    return tuple(templates)


def _effect(name: str, value: Any, folder: Path | None) -> Uncertainty | tuple[Shape, Shape]:
    """What a nuisance parameter does. A list is the pair for −1σ and +1σ."""
    if not isinstance(value, list):
        return syntax.parse_effect(name, _text(name, value), folder)
    if name != "shapes":
        return _asymmetric(name, value, folder)
    down, up = _pair(name, value)
    return _shape(down, folder), _shape(up, folder)


def _nuisance_parameter(value: Any, folder: Path) -> NuisanceParameter:
    """From a table of its name and its effects, or from the text that --nuisance takes."""
    if not isinstance(value, dict):
        return syntax.parse_nuisance(_text("nuisance", value), folder)
    effects = dict(value)
    name = _text("name", effects.pop("name", "")).strip()
    if not (name and effects):
        raise InputError(f"{syntax.NUISANCE_FORM}: {value!r}.")
    return syntax.nuisance_parameter(name, effects, _effect, folder)


def _columns(table: dict[str, Any]) -> dict[str, str]:
    """The name or the number of the column that has each role."""
    columns = {role: _text("columns", column).strip() for role, column in table.items()}
    if not all(columns.values()):
        raise InputError(f"Each role needs the name or the number of a column: {table!r}.")
    return columns


def _truths(table: Any, folder: Path) -> dict[str, str]:
    """The source of each truth, by its name."""
    if not isinstance(table, dict) or "" in table:
        raise InputError(f'truth is written {{NAME = "FILE", ...}}, and not {table!r}.')
    return {name: str(folder / _text("truth", file)) for name, file in table.items()}


def _checked_item(parameter: click.Parameter, item: Any, folder: Path) -> Any:
    """One use of an option, converted and checked by the option's own type.

    That type is given text, since it would turn the number 2.5 into the integer 2.
    """
    name = str(parameter.name)
    if parameter.nargs > 1:
        return parameter.type([_text(name, part) for part in item], parameter)
    text = _text(name, item)
    return parameter.type(str(folder / text) if name in ALWAYS_BESIDE else text, parameter)


def _as_option(parameter: click.Parameter, value: Any, folder: Path) -> Any:
    """What click would give for this option: one checked item, or a tuple of them."""
    name = parameter.name
    if isinstance(parameter, click.Option) and parameter.is_flag:
        if not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, not {value!r}.")
        return value

    is_repeated = parameter.multiple or parameter.nargs == -1
    items = value if is_repeated and isinstance(value, list) else [value]
    for item in items:
        if parameter.nargs > 1 and not (isinstance(item, list) and len(item) == parameter.nargs):
            form = '[mass, "FILE"]' if name == "template" else "[low, high]"
            raise InputError(
                f"{name} needs {'a list of ' if is_repeated else ''}{form}, not {value!r}."
            )
    try:
        checked = tuple(_checked_item(parameter, item, folder) for item in items)
    except click.UsageError as error:
        raise InputError(error.format_message()) from error
    return checked if is_repeated else checked[0]


def setting(parameter: click.Parameter, value: Any, folder: Path) -> Any:
    """The field of the settings that has this option's name. folder is that of the TOML file."""
    name = str(parameter.name)
    if name == "truth":
        return _truths(value, folder)
    if name == "columns" and isinstance(value, dict):
        return _columns(value)
    if isinstance(value, list):
        if name == "nuisance":
            return tuple(_nuisance_parameter(each, folder) for each in value)
        if name in syntax.UNCERTAINTIES:
            return _asymmetric(name, value, folder)
        if name in syntax.LISTS_OF_NUMBERS:
            return tuple(checked_number(name, _number(name, each)) for each in value)
    return syntax.parse_option(name, _as_option(parameter, value, folder), folder)
