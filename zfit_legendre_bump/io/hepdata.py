"""HEPData tables in YAML."""

from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ..errors import InputError
from ..spectrum import Floats, Spectrum
from .binning import check_not_density, check_poisson_errors, edges_from_bounds, edges_from_points
from .files import MOST_LEVELS, read_text

MOST_ALIASES = 100_000
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def _load(text: str) -> Any:
    try:
        depth = aliases = 0
        for event in yaml.parse(text, _LOADER):  # the loader recurses, and deep nesting kills it
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            aliases += isinstance(event, yaml.AliasEvent)
            merged = isinstance(event, yaml.ScalarEvent) and event.value == "<<"
            if depth > MOST_LEVELS or aliases > MOST_ALIASES or merged:
                raise InputError(
                    f"The YAML has merge keys, or is over the limit of {MOST_LEVELS} levels or "
                    f"{MOST_ALIASES:,} aliases. A HEPData table needs none of that."
                )
        documents = list(yaml.load_all(text, _LOADER))
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(
            f"The YAML is invalid or truncated: {' '.join(str(error).split())}."
        ) from error
    tables = [d for d in documents if isinstance(d, dict) and "dependent_variables" in d]
    if len(tables) != 1 or "independent_variables" not in tables[0]:
        raise InputError(
            "It is not one whole HEPData table, with independent_variables and dependent_variables."
        )
    return tables[0]


def _scalar(value: Any) -> str:
    return "a list" if isinstance(value, list | dict) else str(value)


def _title(variable: Any) -> str:
    name, units = _scalar(variable["header"]["name"]), variable["header"].get("units")
    return f"{name} [{_scalar(units)}]" if units else name


def _numbers(variable: Any, key: str) -> Floats:
    numbers = []
    for place, entry in enumerate(variable["values"], 1):
        text = _scalar(entry.get(key))
        try:
            numbers.append(float(text))
        except ValueError:
            raise InputError(
                f"Entry {place} of {_title(variable)!r} has {key} {text!r}, which is not a number."
            ) from None
    return np.array(numbers)


def _chosen(variables: list[Any], name: str | None) -> Any:
    if name is None and len(variables) == 1:
        return variables[0]
    named = [
        v for v in variables if _scalar(v["header"]["name"]).casefold() == str(name).casefold()
    ]
    if len(named) == 1:
        return named[0]
    if name and name.isdecimal() and 1 <= int(name) <= len(variables):
        return variables[int(name) - 1]
    held = ", ".join(f"{k}: {_title(variable)!r}" for k, variable in enumerate(variables, 1))
    raise InputError(f"Choose the counts by name or number, as FILE:1. The table holds {held}.")


def _statistical_error(entry: Any) -> float:
    """0 where there is none in absolute terms."""
    for error in entry.get("errors") or []:
        if "stat" in _scalar(error.get("label", "stat")).lower():
            sides = error["asymerror"].values() if "asymerror" in error else [error["symerror"]]
            try:
                return float(np.mean([abs(float(_scalar(side))) for side in sides]))
            except ValueError:
                break
    return 0.0


def read_hepdata(path: Path, name: str | None) -> Spectrum:
    table = _load(read_text(path))
    try:
        if len(axes := table["independent_variables"]) != 1:
            raise InputError(f"The table is {len(axes)}D, and a spectrum is 1D.")
        axis, variable = axes[0], _chosen(table["dependent_variables"], name)
        counts = _numbers(variable, "value")
        errors = np.array([_statistical_error(entry) for entry in variable["values"]])
        keys = ("low", "high") if "low" in axis["values"][0] else ("value",)
        bounds = np.array([_numbers(axis, key) for key in keys])
        label, title = _title(axis), _title(variable)
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        raise InputError(f"The HEPData table is malformed or truncated: {error!r}.") from error
    if bounds.shape[1] != len(counts):
        raise InputError(
            f"It has {bounds.shape[1]} bins but {len(counts)} counts: is it truncated?"
        )
    if bounds[0, 0] > bounds[0, -1]:
        bounds, counts, errors = bounds[:, ::-1], counts[::-1], errors[::-1]
    edges = edges_from_bounds(*bounds) if len(keys) == 2 else edges_from_points(bounds[0], 0.5)
    check_not_density(title, label, edges)
    check_poisson_errors(counts, errors)
    return Spectrum(counts, edges, label=label)
