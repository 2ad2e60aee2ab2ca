"""A search from a TOML file, whose keys are the options of the commands.

The keys at its top are those of scan. Any other command takes those that describe the search, and has its own
in a table of its name, such as [review].
"""

import tomllib
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Generic

import click

from ..errors import InputError, checked_choice
from . import toml_values
from .layout import OF_CATEGORIES, GridSearch, Keys, MassSearch, is_grid, within
from .options import HUNT_KEYS
from .settings import ScanSettings, SomeSettings
from .syntax import parse_options
from .values import Amount

STEPS = ("background", "check", "fit", "review", "validate")
# Beside those of the hunt, the keys at the top of the file that hold for every command that has them.
COMMON = ("range", "seed", "workers", "scheduler", "style", "experiment", "caption")


@dataclass(frozen=True)
class _Reader(Generic[SomeSettings]):
    """Turns the keys of a file in this folder into the settings of one command."""

    command: click.Command
    kind: type[SomeSettings]
    folder: Path

    def _defaults(self) -> SomeSettings:
        """The settings of the command with no option and no source."""
        options = self.command.make_context(self.command.name, ["a source is required"]).params
        return self.kind(**parse_options(options | {"source": ()}))

    def settings(self, keys: Keys) -> SomeSettings:
        """The command's defaults, but for these keys. Each is checked as its option is."""
        parameters = {str(parameter.name): parameter for parameter in self.command.params}
        changes: dict[str, Any] = {}
        for key, value in keys.items():
            if key in OF_CATEGORIES and key not in parameters:  # it is for another command
                continue
            parameter = parameters[checked_choice("key", key, parameters)]
            setting = toml_values.setting(parameter, value, self.folder)
            if setting != () or not parameter.multiple:  # output = [] is as no -o
                changes[key] = setting
        return replace(self._defaults(), **changes)

    def efficiency(self, value: Any) -> Amount:
        """That of a category."""
        return toml_values.amount("efficiency", value, self.folder)


def _document(path: Path) -> Keys:
    """All the keys and tables of the file."""
    from ..io.files import read_text

    try:
        return tomllib.loads(read_text(path))
    except OSError as error:
        raise InputError(f"Cannot read it: {error.strerror}.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"It is not valid TOML: {error}.") from error


def _keys_for(command: click.Command, document: Keys) -> Keys:
    """The document without the keys and the tables of the other commands."""
    tables = {name: table for name in STEPS if isinstance(table := document.get(name), dict)}
    keys = {key: value for key, value in document.items() if key not in tables}
    if command.name not in STEPS:
        return keys
    of_scan = {field.name for field in fields(ScanSettings)}.difference(HUNT_KEYS, OF_CATEGORIES)
    of_scan -= {parameter.name for parameter in command.params}.intersection(COMMON)
    of_command = tables.get(str(command.name), {})
    if misplaced := set(of_command).intersection(HUNT_KEYS):
        raise InputError(
            f"{min(misplaced)} describes the search, so it goes above the table [{command.name}]."
        )
    return {key: value for key, value in keys.items() if key not in of_scan} | of_command


def read_scan(scan: click.Command, file: Path) -> MassSearch[ScanSettings] | GridSearch:
    """The search that the file describes, as the command scan sees it."""
    reader = _Reader(scan, ScanSettings, file.absolute().parent)
    with within(str(file)):
        keys = _keys_for(scan, _document(file))
        return GridSearch.of(keys, reader) if is_grid(keys) else MassSearch.of(keys, reader)


def read_search(
    command: click.Command, kind: type[SomeSettings], file: Path
) -> MassSearch[SomeSettings]:
    """The search that the file describes, as a command that takes no grid sees it."""
    with within(str(file)):
        keys = _keys_for(command, _document(file))
        if is_grid(keys):
            raise InputError(f"{command.name} is for a search in the mass alone, and not a grid.")
        return MassSearch.of(keys, _Reader(command, kind, file.absolute().parent))
