"""HEPData tables in YAML."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ...errors import InputError
from ...spectrum import Floats, Spectrum
from ..binning import edges_from_bounds, edges_from_points
from ..counting import (
    check_not_density,
    check_not_multiples,
    check_poisson_errors,
    shown_to_be_counts,
)
from ..files import MOST_LEVELS, read_text
from .bin_table import chosen_variable
from .numbers import interval_in, is_open_bin, with_whole_intervals
from .published import (
    NOT_MEASURED,
    PER_HINT,
    Published,
    events_from_density,
    with_gaps_filled,
    with_gaps_told,
)

MOST_ALIASES = 100_000
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def _load(text: str) -> Any:
    """The one HEPData table in a YAML text. Deep nesting, merge keys and many aliases are refused."""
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
    """A value as text. A list or a mapping, which may be huge, is not written out."""
    return "a list" if isinstance(value, list | dict) else str(value)


def _title(variable: Any) -> str:
    """A variable's name, with its units in brackets."""
    name = _scalar(variable["header"]["name"])
    units = variable["header"].get("units")
    return f"{name} [{_scalar(units)}]" if units else name


def _is_dashed(entry: Any) -> bool:
    """True if the entry has a dash for its value, as one that was not measured does."""
    return _scalar(entry.get("value")) == NOT_MEASURED


def _is_open(entry: Any) -> bool:
    """True for an open bin such as '> 150'."""
    return not {"low", "high"} <= set(entry) and is_open_bin(_scalar(entry.get("value")).strip())


def _as_bin(entry: Any) -> Any:
    """The entry with low and high, if its value is an interval. An open bin reaches to infinity."""
    if _is_open(entry):
        return dict.fromkeys(("low", "high", "value"), "inf")
    ends = interval_in(with_whole_intervals(_scalar(entry.get("value")).strip()))
    return {"low": ends[0], "high": ends[1]} if ends and "low" not in entry else entry


def _numbers(variable: Any, key: str) -> Floats:
    """The number under this key in each entry of a variable."""
    numbers = []
    for number, entry in enumerate(variable["values"], 1):
        text = _scalar(entry.get(key))
        try:
            numbers.append(float(text))
        except ValueError:
            raise InputError(
                f"Entry {number} of {_title(variable)!r} has {key} {text!r}, which is not a number."
            ) from None
    return np.array(numbers)


def _labels(variable: Any) -> list[str]:
    """The words by which a variable can be chosen: its name, and the values of its qualifiers."""
    qualifiers = [_scalar(qualifier.get("value")) for qualifier in variable.get("qualifiers") or []]
    return [_scalar(variable["header"]["name"]), *qualifiers]


def _statistical_error(entry: Any) -> float:
    """An entry's statistical error, as the mean of its two sides; 0 where there is none."""
    for error in entry.get("errors") or []:
        if re.search("stat|poisson", _scalar(error.get("label") or "stat").lower()):
            sides = error["asymerror"].values() if "asymerror" in error else [error["symerror"]]
            texts = [_scalar(side).strip() or "0" for side in sides]
            scales = [float(entry["value"]) / 100 if text.endswith("%") else 1 for text in texts]
            return float(np.mean(np.abs([float(text.rstrip("%")) for text in texts]) * scales))
    return 0.0


def read_hepdata(path: Path, name: str | None, said: Published) -> Spectrum:
    """The spectrum in a HEPData table in YAML. name picks among its dependent variables."""
    table = _load(read_text(path))
    try:
        if len(axes := table["independent_variables"]) != 1:
            raise InputError(f"The table is {len(axes)}D, and a spectrum is 1D.")
        axis = axes[0]
        variables = table["dependent_variables"]
        variable = variables[chosen_variable(list(map(_labels, variables)), name)]
        dashed = np.array([_is_dashed(entry) for entry in variable["values"]], bool)
        entries = [{"value": 0} if _is_dashed(entry) else entry for entry in variable["values"]]
        counts = _numbers(variable | {"values": entries}, "value")
        errors = np.array([_statistical_error(entry) for entry in entries])
        axis = axis | {"values": [_as_bin(entry) for entry in axis["values"]]}
        middle = axis["values"][len(axis["values"]) // 2]
        keys = ("low", "high") if "low" in middle else ("value",)
        bounds = np.array([_numbers(axis, key) for key in keys])
        label = _title(axis)
        title = _title(variable)
        qualifiers = _labels(variable)[1:]
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"The HEPData table is malformed or truncated: {error!r}.") from error
    if bounds.shape[1] != len(counts):
        raise InputError(
            f"It has {bounds.shape[1]} bins but {len(counts)} counts: is it truncated?"
        )
    flow = np.isinf(bounds).any(axis=0)
    notes = [f"counts from {title!r}"]
    if qualifiers:
        notes[0] += f" ({', '.join(qualifiers)})"
    if flow.any():
        notes.append(f"left out {counts[flow].sum():g} events in the flow bins")
    if not len(rows := np.flatnonzero(~flow)):
        raise InputError("It has no bins but flow bins.")
    if bounds[0, rows[0]] > bounds[0, rows[-1]]:
        rows = rows[::-1]
    filled = with_gaps_filled(bounds[:, rows], said.gaps)
    bounds = filled.bounds
    counts = filled.spread(counts[rows])
    errors = filled.spread(errors[rows])
    edges = edges_from_bounds(*bounds) if len(keys) == 2 else edges_from_points(bounds[0], 0.5)
    if said.per:
        counts = events_from_density(counts, edges, said.per)
        errors = errors * np.diff(edges) / said.per
        notes.append(f"the values are events per {said.per:g}")
    elif not shown_to_be_counts(counts, errors):
        for text in (title, *qualifiers):
            check_not_density(text, label, edges)
    check_not_multiples(counts)
    check_poisson_errors(counts, errors, f". {PER_HINT[:-1]}")
    spectrum = Spectrum(counts, edges, label=label)._with_notes(*notes)
    return with_gaps_told(spectrum, filled, dashed[rows], said.gaps)
