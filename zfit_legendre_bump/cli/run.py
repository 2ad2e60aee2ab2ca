"""A search from a TOML file, whose keys are the options of the scan command."""

import tomllib
from functools import partial
from pathlib import Path
from typing import Any

import click

from ..errors import InputError, checked_choice
from .options import FILE, PAIR_WORD, TABLES_OR_NUMBERS
from .search_commands import scan

INPUTS = ("source", "null", "plan")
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


def _options(context: click.Context, folder: Path, keys: dict[str, Any]) -> dict[str, Any]:
    """Those of scan, checked as the command checks them, and a category's efficiency."""
    if "source" not in keys:
        raise InputError('It needs the key source = "FILE[:OBJECT]".')
    known = {str(parameter.name): parameter for parameter in scan.params}
    keys = dict(keys)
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
        return scan.make_context("scan", words, parent=context).params | share
    except click.UsageError as error:
        raise InputError(error.format_message()) from error


@click.command()
@click.argument("file", type=FILE)
@click.pass_context
def run(context: click.Context, file: Path) -> None:
    """Run the search that a TOML file describes.

    Its keys are `source` and the options of scan, with _ for -. It may have tables [[category]], and
    a `grid` with tables [[point]]. Inputs are found beside the file, and results are written in the
    current folder.
    """
    from .layout import search_of
    from .scanning import run_scan

    try:
        search = search_of(_document(file), partial(_options, context, file.absolute().parent))
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    run_scan(search.given, search.build, search.parts)
