"""The tables [[category]] and [[point]] of a TOML file, as a CombinedHunt and a GridHunt."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

import click

from ..errors import InputError, checked_choice, checked_number
from ..io.reading import expanded, read
from ..search.grid import GridHunt
from ..search.hunts import BumpHunt, CombinedHunt
from .amounts import size_of
from .building import build_hunt, systematics_of
from .options import HUNT_KEYS
from .settings import ScanSettings, Settings, SomeSettings
from .syntax import UNCERTAINTIES
from .values import Amount, tables_in

NOT_INHERITED = (*UNCERTAINTIES, "nuisance")
# Each belongs to one command.
OF_CATEGORIES = ("null", "simulation", "simulation_cut", "simulation_weights", "truth")
Keys = dict[str, Any]  # a table of a TOML file, as it is written
ReadSettings = TypeVar("ReadSettings", bound=Settings, covariant=True)


class Reader(Protocol[ReadSettings]):
    """Turns what a TOML file holds into typed values."""

    def settings(self, keys: Keys) -> ReadSettings: ...

    def efficiency(self, value: Any) -> Amount: ...


@contextmanager
def within(title: str) -> Iterator[None]:
    """Put this title before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{title}: {error}") from error


def _tables(document: Keys, key: str, further_keys: tuple[str, ...]) -> list[Keys]:
    """The tables [[key]]. They may hold the keys that describe a hunt, and the further ones."""
    tables = document.get(key, [])
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        raise InputError(f"Write each {key} as a table [[{key}]].")
    for name in (name for table in tables for name in table):
        try:
            checked_choice(f"key of a {key}", name, [*HUNT_KEYS, *OF_CATEGORIES, *further_keys])
        except InputError as error:
            raise InputError(
                f"{error} A key of the whole search goes above the first table."
            ) from None
    return tables


def _without(keys: Keys, *names: str) -> Keys:
    return {name: value for name, value in keys.items() if name not in names}


def _check_has_source(keys: Keys) -> None:
    if keys.get("source", []) == []:
        raise InputError('It needs the key source = "FILE[:OBJECT]".')


def _possible_paths(source: str | Path) -> list[Path]:
    """The files that FILE or FILE:OBJECT may mean."""
    text = str(source)
    return [Path(text), Path(text.rpartition(":")[0] or text)]


@dataclass(frozen=True)
class Category(Generic[SomeSettings]):
    name: str
    efficiency: Amount
    settings: SomeSettings


def _category(
    name: str, table: Keys, top: Keys, reader: Reader[SomeSettings]
) -> Category[SomeSettings]:
    """From its table, and from the keys at the top of the file but for the uncertainties.

    Its vetoes add to those of the whole search. Any other key replaces that of the whole search.
    """
    if "efficiency" not in table:
        raise InputError("It needs an efficiency, which is its share of the signal.")
    keys = _without(top, *NOT_INHERITED) | _without(table, "name", "efficiency")
    if isinstance(table.get("veto"), list) and isinstance(top.get("veto"), list):
        keys["veto"] = top["veto"] + [veto for veto in table["veto"] if veto not in top["veto"]]
    _check_has_source(keys)
    return Category(name, reader.efficiency(table["efficiency"]), reader.settings(keys))


@dataclass(frozen=True)
class MassSearch(Generic[SomeSettings]):
    """A search in the mass alone. With categories, its uncertainties are the common ones."""

    settings: SomeSettings
    categories: tuple[Category[SomeSettings], ...] = ()

    @classmethod
    def of(cls, keys: Keys, reader: Reader[SomeSettings]) -> "MassSearch[SomeSettings]":
        """The search that these keys of a TOML file describe."""
        if "efficiency" in keys:
            raise InputError(
                "efficiency belongs in a [[category]]. For one spectrum, use normalisation."
            )
        tables = _tables(keys, "category", ("name", "efficiency"))
        top = _without(keys, "category")
        if not tables:
            _check_has_source(top)
        categories = []
        for k, table in enumerate(tables, 1):
            name = str(table.get("name", f"category {k}"))
            with within(name):
                categories.append(_category(name, table, top, reader))
        return cls(reader.settings(top), tuple(categories))

    @property
    def parts(self) -> list[SomeSettings]:
        """The settings of each spectrum."""
        return [category.settings for category in self.categories] or [self.settings]

    def overridden(self, changes: Mapping[str, Any]) -> "MassSearch[SomeSettings]":
        """A copy with these fields changed, in the whole search and in each category."""
        categories = tuple(
            replace(category, settings=replace(category.settings, **changes))
            for category in self.categories
        )
        return MassSearch(replace(self.settings, **changes), categories)

    def input_paths(self) -> list[Path]:
        """Every file that the search may read. A spectrum that does not exist is refused."""
        paths = []
        for part in self.parts:
            histograms = [source for source in part.histograms() if source]
            paths += [path for path, _, _ in expanded(histograms)]
        others = [source for part in self.parts for source in part.other_inputs() if source]
        others += self.settings.files_of_uncertainties()
        others += tables_in(*(category.efficiency for category in self.categories))
        return paths + [path for source in others for path in _possible_paths(source)]

    def _check_shared_are_used(self, hunts: list[BumpHunt]) -> None:
        """Refuse a veto or a resonance of the whole search that lies in no category.

        That is a mistake, most likely of units. A resonance that every category replaces gets a warning.
        """
        models = [hunt._model.categories[0] for hunt in hunts]
        used_vetoes = {veto for model in models for veto in model.vetoes}
        for veto in self.settings.veto:
            if veto not in used_vetoes:
                raise InputError(f"The veto {veto} is outside every category. Check its units.")

        used_masses = {peak.mass for model in models for peak in model.components}
        for peak in self.settings.resonance:
            if not any(peak in part.resonance for part in self.parts):
                click.echo(
                    f"Warning: The resonance {peak.mass:.12g} of the whole search is not used, since "
                    "every category replaces it with its own list. To keep it, add it to those lists.",
                    err=True,
                )
            elif peak.mass not in used_masses:
                raise InputError(
                    f"The resonance {peak.mass:.12g} is outside every category. Check its units."
                )

    def _nulls(self) -> list[Any]:
        """The background from which each spectrum's toys are drawn. It is empty if none is given."""
        sources = [part.null for part in self.parts if isinstance(part, ScanSettings)]
        nulls = [read(source, asimov=True) for source in sources if source]
        if 0 < len(nulls) < len(self.parts):
            raise InputError("Give a null for every category, or for none.")
        return nulls

    def build(self) -> tuple[BumpHunt | CombinedHunt, Any]:
        """The hunt, and the truth of its background-only toys if that is given."""
        nulls = self._nulls()
        if not self.categories:
            return build_hunt(self.settings), nulls[0] if nulls else None
        hunts = []
        efficiencies = []
        for category in self.categories:
            given = category.efficiency
            shown = f"{given:.12g}" if isinstance(given, float) else str(given)
            with within(category.name):
                click.echo(f"Category {category.name}, with efficiency {shown}")
                hunts.append(build_hunt(category.settings, self.settings))
                efficiency = size_of("efficiency", given)
            if isinstance(efficiency, float) and efficiency > 1:
                click.echo(
                    f'Its efficiency is above 1. For a percentage, write "{shown}%".', err=True
                )
            efficiencies.append(efficiency)
        self._check_shared_are_used(hunts)
        hunt = CombinedHunt(
            hunts,
            efficiencies=efficiencies,
            systematics=systematics_of(self.settings),
            names=[category.name for category in self.categories],
        )
        return hunt, nulls or None


def is_grid(keys: Keys) -> bool:
    return "grid" in keys or "point" in keys


def _settings_of_grid(points: Mapping[float, MassSearch[ScanSettings]]) -> ScanSettings:
    """Those of the first point, with the normalisation of every point."""
    scales = {}
    for value, search in points.items():
        scale = search.settings.normalisation
        if isinstance(scale, Amount):
            scales[value] = scale
    if 0 < len(scales) < len(points):
        raise InputError("Give a normalisation for every point, or for none.")
    return replace(next(iter(points.values())).settings, normalisation=scales or None)


@dataclass(frozen=True)
class GridSearch:
    """A search in the mass at each value of a second axis, which has this name."""

    settings: ScanSettings
    name: str
    points: dict[float, MassSearch[ScanSettings]]

    @classmethod
    def of(cls, keys: Keys, reader: Reader[ScanSettings]) -> "GridSearch":
        """The grid that these keys of a TOML file describe."""
        tables = _tables(keys, "point", ("value", "category", "normalisation"))
        name = keys.get("grid")
        if not (tables and name and all("value" in table for table in tables)):
            raise InputError(
                'A grid needs a name, such as grid = "width", and tables [[point]] that each have a value.'
            )
        keys = _without(keys, "grid", "point")
        points: dict[float, MassSearch[ScanSettings]] = {}
        set_in_categories = {
            key for table in _tables(keys, "category", ("name", "efficiency")) for key in table
        }
        for table in tables:
            value = checked_number("A point's value", table["value"])
            with within(f"At {name} {value:g}"):
                if value in points:
                    raise InputError("Two points have this value.")
                # A category's key would silently override the point's.
                both = set_in_categories.intersection(table).difference(NOT_INHERITED)
                if both and "category" not in table:
                    raise InputError(
                        f"Its {min(both)} is also set in a category. Give it tables [[point.category]]."
                    )
                point = MassSearch.of(keys | _without(table, "value"), reader)
                if point in points.values():
                    raise InputError(
                        "Another point is the same search. The value is only a label: "
                        'add what differs, such as shape = "voigt:1%".'
                    )
                points[value] = point
        return cls(_settings_of_grid(points), name, points)

    @property
    def parts(self) -> list[ScanSettings]:
        """The settings of each spectrum at each point."""
        return [part for search in self.points.values() for part in search.parts]

    def overridden(self, changes: Mapping[str, Any]) -> "GridSearch":
        """A copy with these fields changed, in the whole grid and at each point."""
        points = {value: search.overridden(changes) for value, search in self.points.items()}
        return GridSearch(replace(self.settings, **changes), self.name, points)

    def input_paths(self) -> list[Path]:
        """Every file that the search may read, at any point."""
        return [path for search in self.points.values() for path in search.input_paths()]

    def build(self) -> tuple[GridHunt, Any]:
        """The grid, and the truth of the background-only toys at each point if that is given."""
        hunts = {}
        nulls = {}
        for value, search in self.points.items():
            with within(f"At {self.name} {value:g}"):
                hunts[value], nulls[value] = search.build()
        if len({null is None for null in nulls.values()}) > 1:
            raise InputError("Give a null for every point, or for none.")
        return GridHunt(hunts, name=self.name), None if None in nulls.values() else nulls
