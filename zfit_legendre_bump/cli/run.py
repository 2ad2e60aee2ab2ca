"""A search from a TOML file, whose keys are the options of the scan command."""

import tomllib
from pathlib import Path
from typing import Any

import click

from ..errors import InputError, checked_choice
from .options import FILE
from .search import scan

INPUTS = ("source", "null", "plan")
TABLES_OR_NUMBERS = ("sigma", "spurious", "normalisation")
LISTS_OF_NUMBERS = ("sigma_poly",)


def _document(path: Path) -> dict[str, Any]:
    from ..io.files import read_text

    try:
        return tomllib.loads(read_text(path))
    except OSError as error:
        raise InputError(f"Cannot read it: {error.strerror}.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"It is not valid TOML: {error}.") from error


def _words(parameter: click.Parameter, value: Any, folder: Path) -> list[str]:
    """The value as it would be written on the command line, where it is checked."""
    name = str(parameter.name)

    def word(item: Any) -> str:
        if isinstance(item, list | dict | bool):
            raise InputError(f"{name} cannot be {value!r}.")
        beside = name in INPUTS or (
            name in TABLES_OR_NUMBERS and (folder / str(item).partition(":")[0]).is_file()
        )
        return str(folder / str(item)) if beside else str(item)

    if isinstance(parameter, click.Option) and parameter.is_flag:
        if not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, not {value!r}.")
        return parameter.opts[-1:] if value else parameter.secondary_opts
    if name == "columns" and isinstance(value, dict):
        value = [f"{role}={word(column)}" for role, column in value.items()]
    if name in LISTS_OF_NUMBERS and isinstance(value, list):
        value = ",".join(map(word, value))
    repeated = (parameter.multiple or parameter.nargs == -1) and isinstance(value, list)
    words = []
    for item in value if repeated else [value]:
        if parameter.nargs > 1 and not (isinstance(item, list) and len(item) == parameter.nargs):
            raise InputError(
                f"{name} needs {'a list of ' * parameter.multiple}[low, high], not {value!r}."
            )
        flag = parameter.opts[-1:] if isinstance(parameter, click.Option) else []
        words += flag + list(map(word, item if parameter.nargs > 1 else [item]))
    return words


@click.command()
@click.argument("file", type=FILE)
@click.pass_context
def run(context: click.Context, file: Path) -> None:
    """Run the search that a TOML file describes.

    Its keys are `source` and the options of scan, with _ for -. Inputs are found beside the file,
    and results are written in the current folder.
    """
    known, words = {str(parameter.name): parameter for parameter in scan.params}, []
    try:
        document = _document(file)
        for key, value in document.items():
            words += _words(known[checked_choice("key", key, known)], value, file.absolute().parent)
        if "source" not in document:
            raise InputError('It needs the key source = "FILE[:OBJECT]".')
        inner = scan.make_context("scan", words, parent=context)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    except click.UsageError as error:
        raise InputError(f"{file}: {error.format_message()}") from error
    with inner:
        scan.invoke(inner)
