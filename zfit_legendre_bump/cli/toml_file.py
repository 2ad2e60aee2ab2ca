"""A search from a TOML file, whose keys are the options of the commands.

The keys at its top are those of scan. Any other command takes those that describe the search, and has its own
in a table of its name, such as [review].
"""

import tomllib
from functools import partial
from pathlib import Path
from typing import Any

import click

from ..errors import InputError, checked_choice
from .layout import GridSearch, MassSearch, search_of
from .options import HUNT_KEYS, PAIR_WORD, TABLES_OR_NUMBERS

STEPS = ("background", "check", "fit", "review", "validate")
# Beside those of the hunt, the keys at the top of the file that hold for every command that has them.
COMMON = ("range", "seed", "workers", "scheduler", "style", "experiment", "caption")
OF_CATEGORIES = ("null", "simulation", "truth")  # each belongs to one command
INPUTS = ("source", "null", "plan", "simulation", "theory")
LISTS_OF_NUMBERS = ("sigma_poly",)
SIZES = ("efficiency_error", "resolution_error", "mass_scale_error", "spurious")


def _document(path: Path) -> dict[str, Any]:
    from ..io.files import read_text

    try:
        return tomllib.loads(read_text(path))
    except OSError as error:
        raise InputError(f"Cannot read it: {error.strerror}.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"It is not valid TOML: {error}.") from error


def _word(name: str, item: Any, folder: Path) -> str:
    if isinstance(item, list | dict | bool):
        raise InputError(f"{name} cannot be {item!r}.")
    may_be_file = name in (*TABLES_OR_NUMBERS, "template", "resolution", "mass_scale")
    beside = name in INPUTS or (may_be_file and (folder / str(item).partition(":")[0]).is_file())
    return str(folder / str(item)) if beside else str(item)


def _shape_word(shape: Any, folder: Path) -> str:
    """A shape as its own text, or templates [[mass, "FILE"], ...] as 'FILE at MASS and ...'."""
    if not isinstance(shape, list):
        return _word("shapes", shape, folder)
    if not all(isinstance(template, list) and len(template) == 2 for template in shape):
        raise InputError(f'Templates are written [[mass, "FILE"], ...], and not {shape!r}.')
    return " and ".join(f"{_word('template', file, folder)} at {mass}" for mass, file in shape)


def _effect_word(name: str, value: Any, folder: Path) -> str:
    """What a nuisance parameter does. A list is the pair for −1σ and +1σ."""
    if not isinstance(value, list) or name == "name":
        return _word(name, value, folder)
    if len(value) != 2:
        raise InputError(f"{name} must be a pair, for −1σ and for +1σ, and not {value!r}.")
    if name == "shapes":
        return PAIR_WORD.join(_shape_word(shape, folder) for shape in value)
    return PAIR_WORD.join(_word(name, size, folder) for size in value)


def _nuisance_word(nuisance: Any, folder: Path) -> Any:
    if not isinstance(nuisance, dict):
        return nuisance
    return ",".join(f"{key}={_effect_word(key, value, folder)}" for key, value in nuisance.items())


def _words(parameter: click.Parameter, value: Any, folder: Path) -> list[str]:
    """The value as it would be written on the command line, where it is checked."""
    name = str(parameter.name)

    word = partial(_word, name, folder=folder)
    if isinstance(parameter, click.Option) and parameter.is_flag:
        if not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, not {value!r}.")
        return parameter.opts[-1:] if value else parameter.secondary_opts
    if name == "columns" and isinstance(value, dict):
        value = [f"{role}={word(column)}" for role, column in value.items()]
    if name == "truth":
        if not isinstance(value, dict):
            raise InputError(f'truth is written {{NAME = "FILE", ...}}, and not {value!r}.')
        value = [f"{title}={_word('source', file, folder)}" for title, file in value.items()]
    if name == "nuisance" and isinstance(value, list):
        value = [_nuisance_word(nuisance, folder) for nuisance in value]
    if name in SIZES:
        value = _effect_word(name, value, folder)
    if name in LISTS_OF_NUMBERS and isinstance(value, list):
        value = ",".join(map(word, value))
    repeated = (parameter.multiple or parameter.nargs == -1) and isinstance(value, list)
    words = []
    for item in value if repeated else [value]:
        if parameter.nargs > 1 and not (isinstance(item, list) and len(item) == parameter.nargs):
            form = '[mass, "FILE"]' if name == "template" else "[low, high]"
            raise InputError(
                f"{name} needs {'a list of ' if parameter.multiple else ''}{form}, not {value!r}."
            )
        flag = parameter.opts[-1:] if isinstance(parameter, click.Option) else []
        words += flag + list(map(word, item if parameter.nargs > 1 else [item]))
    return words


def _options(
    context: click.Context, command: click.Command, folder: Path, keys: dict[str, Any]
) -> dict[str, Any]:
    """Those of a command, checked as it checks them, and a category's efficiency."""
    if "source" not in keys:
        raise InputError('It needs the key source = "FILE[:OBJECT]".')
    known = {str(parameter.name): parameter for parameter in command.params}
    keys = {key: value for key, value in keys.items() if key in known or key not in OF_CATEGORIES}
    share = (
        {"efficiency": _word("efficiency", keys.pop("efficiency"), folder)}
        if "efficiency" in keys
        else {}
    )
    words = [
        word
        for key, value in keys.items()
        for word in _words(known[checked_choice("key", key, known)], value, folder)
    ]
    if keys["source"] == []:  # a search of categories has no source of its own
        words.append("none")
    try:
        return command.make_context(command.name, words, parent=context).params | share
    except click.UsageError as error:
        raise InputError(error.format_message()) from error


def _keys_for(
    command: click.Command, scan: click.Command, document: dict[str, Any]
) -> dict[str, Any]:
    """Without the keys and the tables of the other commands."""
    tables = {name: table for name in STEPS if isinstance(table := document.get(name), dict)}
    keys = {key: value for key, value in document.items() if key not in tables}
    if command is scan:
        return keys
    of_scan = {parameter.name for parameter in scan.params}.difference(HUNT_KEYS, OF_CATEGORIES)
    of_scan -= {parameter.name for parameter in command.params}.intersection(COMMON)
    own = tables.get(str(command.name), {})
    if both := set(own).intersection(HUNT_KEYS):
        raise InputError(
            f"{min(both)} describes the search, so it goes above the table [{command.name}]."
        )
    return {key: value for key, value in keys.items() if key not in of_scan} | own


def read_search(
    context: click.Context, command: click.Command, scan: click.Command, file: Path
) -> MassSearch | GridSearch:
    """As this command sees it."""
    parse = partial(_options, context, command, file.absolute().parent)
    try:
        return search_of(_keys_for(command, scan, _document(file)), parse)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
