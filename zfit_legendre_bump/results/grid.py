"""The scans of a grid as one table."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..inference.adapt.answers import NARROW_COLUMNS, RANGE_COLUMNS
from ..inference.columns import COLUMNS, DENSITY, SHARE
from ..toys.expected import BANDS
from .scan import NORMALISED, Scan

TAKEN = {
    *COLUMNS,
    *NARROW_COLUMNS,
    *RANGE_COLUMNS,
    *BANDS,
    *NORMALISED.values(),
    DENSITY,
    SHARE,
    "calculation",
    "background",
}


def checked_axis_name(name: Any) -> str:
    """It heads a column, which ROOT and spreadsheets must take as a plain name."""
    if not (isinstance(name, str) and name.isidentifier()) or name in TAKEN:
        raise InputError(
            f"name={name!r} must be a word such as 'width', and no other column's name."
        )
    return name


def _settings(axis: str, scans: Mapping[float, Any]) -> dict[str, Any]:
    each = [own() for own in scans.values()]
    grid = {
        "name": axis,
        "values": list(scans),
        "categories": [len(own["categories"]) for own in each],
    }
    return each[0] | {"categories": [c for own in each for c in own["categories"]], "grid": grid}


def stacked(axis: str, scans: Mapping[float, Scan]) -> Scan:
    parts = list(scans.values())
    columns = {axis: np.repeat(list(scans), list(map(len, parts)))}
    for name in dict.fromkeys(name for own in parts for name in own):
        missing = {"background": "as given", SHARE: 1.0}.get(name, np.nan)
        columns[name] = np.concatenate(
            [own[name] if name in own else np.full(len(own), missing) for own in parts]
        )
    return replace(
        parts[0],
        _columns=columns,
        failures={
            m: f"At {axis} {value:g}: {why}"
            for value, own in scans.items()
            for m, why in own.failures.items()
        },
        spectra=tuple(spectrum for own in parts for spectrum in own.spectra),
        _provenance=partial(
            _settings, axis, {value: own._provenance for value, own in scans.items()}
        ),
        _models=tuple(own._models[0] for own in parts),
        axis=axis,
    )
