"""The tables [[category]] and [[point]] of a TOML file, as a CombinedHunt and a GridHunt."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import click

from ..errors import InputError, checked_choice, checked_number
from ..io.reading import read
from ..search.grid import GridHunt
from ..search.hunts import BumpHunt, CombinedHunt
from .building import Settings, build_hunt, systematics_of
from .options import HUNT_KEYS
from .settings import parse_numbers, parse_size

UNCERTAINTIES = ("efficiency_error", "resolution_error", "mass_scale_error", "spurious", "nuisance")
Parser = Callable[[Settings], Settings]  # from TOML's keys to all the options of scan


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def _tables(document: Settings, key: str, own_keys: tuple[str, ...]) -> list[Settings]:
    tables = document.get(key, [])
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        raise InputError(f"Write each {key} as a table [[{key}]].")
    for name in (name for table in tables for name in table):
        try:
            checked_choice(
                f"key of a {key}", name, [*HUNT_KEYS, "null", "simulation", "truth", *own_keys]
            )
        except InputError as error:
            raise InputError(
                f"{error} A key of the whole search goes above the first table."
            ) from None
    return tables


def _without(keys: Settings, *names: str) -> Settings:
    return {name: value for name, value in keys.items() if name not in names}


class CategorySettings(NamedTuple):
    name: str
    efficiency: str
    given: Settings


class MassSearch(NamedTuple):
    """A search in the mass alone. With categories, its own uncertainties are the common ones."""

    given: Settings  # the options of scan, as parsed
    categories: list[CategorySettings]

    @classmethod
    def of(cls, keys: Settings, parse: Parser) -> "MassSearch":
        """From the keys and values of the file. A category inherits all but the uncertainties.

        Its own vetoes add to those of the whole search.
        """
        tables = _tables(keys, "category", ("name", "efficiency"))
        keys = _without(keys, "category")
        categories = []
        for k, table in enumerate(tables, 1):
            with _within(name := str(table.get("name", f"category {k}"))):
                if "efficiency" not in table:
                    raise InputError("It needs an efficiency, which is its share of the signal.")
                own = _without(table, "name")
                if isinstance(own.get("veto"), list) and isinstance(keys.get("veto"), list):
                    own["veto"] = keys["veto"] + [v for v in own["veto"] if v not in keys["veto"]]
                given = parse(_without(keys, *UNCERTAINTIES) | own)
                categories.append(CategorySettings(name, given["efficiency"], given))
        if tables:  # they have the sources, and the whole search needs none
            keys = {"source": []} | keys
        return cls(parse(keys), categories)

    @property
    def parts(self) -> list[Settings]:
        return [category.given for category in self.categories] or [self.given]

    def _shared_with(self, given: Settings) -> Settings:
        """The vetoes and the resonances that a category has inherited from the whole search."""
        return {
            key: [each for each in given[key] if each in self.given[key]]
            for key in ("veto", "resonance")
        }

    def _check_shared_are_used(self, hunts: list[BumpHunt]) -> None:
        """A shared veto or resonance that lies in no category is a mistake, most likely of units."""
        models = [hunt._model.categories[0] for hunt in hunts]
        used: dict[str, set[Any]] = {
            "veto": {veto for model in models for veto in model.vetoes},
            "resonance": {peak.mass for model in models for peak in model.components},
        }
        shared = {
            "veto": self.given["veto"],
            "resonance": [text.partition(":")[0] for text in self.given["resonance"]],
        }
        inherited = {
            key for part in self.parts for key, own in self._shared_with(part).items() if own
        }
        for key in inherited:
            for each in shared[key]:
                if (each if key == "veto" else parse_numbers(key, each)[0]) not in used[key]:
                    raise InputError(
                        f"The {key} {each} is outside every category. Check its units."
                    )

    def build(self) -> tuple[BumpHunt | CombinedHunt, Any]:
        """The hunt, and the truth of its background-only toys if the file gives that."""
        nulls = [read(part["null"], asimov=True) for part in self.parts if part.get("null")]
        if 0 < len(nulls) < len(self.parts):
            raise InputError("Give a null for every category, or for none.")
        if not self.categories:
            return build_hunt(self.given), nulls[0] if nulls else None
        hunts = []
        shares = []
        for name, share, given in self.categories:
            with _within(name):
                click.echo(f"Category {name}, with efficiency {share}")
                hunts.append(build_hunt(given, self._shared_with(given)))
                shares.append(parse_size("efficiency", share))
                if isinstance(shares[-1], float) and shares[-1] > 1:
                    click.echo(
                        f'Its efficiency is above 1. For a percentage, write "{share}%".', err=True
                    )
        self._check_shared_are_used(hunts)
        names = [category.name for category in self.categories]
        return CombinedHunt(
            hunts, efficiencies=shares, systematics=systematics_of(self.given), names=names
        ), nulls or None


class GridSearch(NamedTuple):
    given: Settings
    name: str
    points: dict[float, MassSearch]

    @classmethod
    def of(cls, keys: Settings, parse: Parser) -> "GridSearch":
        tables = _tables(keys, "point", ("value", "category", "normalisation"))
        name = keys.get("grid")
        if not (tables and name and all("value" in table for table in tables)):
            raise InputError(
                'A grid needs a name, such as grid = "width", and tables [[point]] that each have a value.'
            )
        keys = _without(keys, "grid", "point")
        points = dict[float, MassSearch]()
        inherited = {
            key for table in _tables(keys, "category", ("name", "efficiency")) for key in table
        }
        for table in tables:
            value = checked_number("A point's value", table["value"])
            with _within(f"At {name} {value:g}"):
                if value in points:
                    raise InputError("Two points have this value.")
                # A category's key would silently override the point's.
                both = inherited.intersection(table).difference(UNCERTAINTIES)
                if both and "category" not in table:
                    raise InputError(
                        f"Its {min(both)} is also set in a category. Give it tables [[point.category]]."
                    )
                point = MassSearch.of(keys | _without(table, "value"), parse)
                if point in points.values():
                    raise InputError(
                        "Another point is the same search. The value is only a label: "
                        'add what differs, such as shape = "voigt:1%".'
                    )
                points[value] = point
        scales = {value: search.given.get("normalisation") for value, search in points.items()}
        if any(scales.values()) and not all(scales.values()):
            raise InputError("Give a normalisation for every point, or for none.")
        first = next(iter(points.values())).given
        return cls(
            first | {"normalisation": scales if any(scales.values()) else None}, name, points
        )

    @property
    def parts(self) -> list[Settings]:
        return [part for search in self.points.values() for part in search.parts]

    def build(self) -> tuple[GridHunt, Any]:
        """The grid, and the truth of the background-only toys at each point if the file gives that."""
        hunts = {}
        nulls = {}
        for value, search in self.points.items():
            with _within(f"At {self.name} {value:g}"):
                hunts[value], nulls[value] = search.build()
        if len({null is None for null in nulls.values()}) > 1:
            raise InputError("Give a null for every point, or for none.")
        return GridHunt(hunts, name=self.name), None if None in nulls.values() else nulls


def search_of(document: Settings, parse: Parser) -> MassSearch | GridSearch:
    if "efficiency" in document:
        raise InputError(
            "efficiency belongs in a [[category]]. For one spectrum, use normalisation."
        )
    return (GridSearch if {"grid", "point"} & set(document) else MassSearch).of(document, parse)
