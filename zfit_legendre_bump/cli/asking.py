"""The search that a command is asked for: by its options, or by a TOML file and its options."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ..errors import InputError
from . import toml_file
from .layout import OF_CATEGORIES, GridSearch, MassSearch
from .options import HUNT_KEYS
from .settings import ScanSettings, SomeSettings
from .syntax import parse_options


def _toml_file(context: click.Context) -> Path | None:
    """The TOML file that stands in the place of the spectrum, if one does."""
    file, *others = map(Path, context.params["source"])
    return file if not others and file.suffix.lower() == ".toml" else None


def _overrides(context: click.Context, file: Path, has_parts: bool) -> dict[str, Any]:
    """The fields that the command line sets in place of the file's. None may describe the search."""
    options = {}
    for name, value in context.params.items():
        is_typed = context.get_parameter_source(name) is ParameterSource.COMMANDLINE
        if not is_typed or name == "source":
            continue
        if name in HUNT_KEYS or (has_parts and name in OF_CATEGORIES):
            raise InputError(f"--{name.replace('_', '-')} describes the search. Put it in {file}.")
        options[name] = value
    return parse_options(options)


def asked_search(kind: type[SomeSettings]) -> MassSearch[SomeSettings]:
    """The search of the running command, which takes no grid and has settings of this kind."""
    context = click.get_current_context()
    file = _toml_file(context)
    if file is None:
        return MassSearch(kind(**parse_options(context.params)))
    search = toml_file.read_search(context.command, kind, file)
    return search.overridden(_overrides(context, file, bool(search.categories)))


def asked_scan() -> MassSearch[ScanSettings] | GridSearch:
    """The search of the running command scan, which may be a grid."""
    context = click.get_current_context()
    file = _toml_file(context)
    if file is None:
        return asked_search(ScanSettings)
    search = toml_file.read_scan(context.command, file)
    has_parts = isinstance(search, GridSearch) or bool(search.categories)
    return search.overridden(_overrides(context, file, has_parts))
