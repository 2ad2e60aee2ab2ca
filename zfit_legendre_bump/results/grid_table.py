"""The scans of a grid as one table."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..inference.adapt.further_answers import NARROW_COLUMNS, RANGE_COLUMNS, SMOOTH_COLUMNS
from ..inference.columns import COLUMNS, DENSITY, SHARE
from ..toys.expected import BANDS
from .scan import NORMALISED, Scan

TAKEN = {
    *COLUMNS,
    *NARROW_COLUMNS,
    *RANGE_COLUMNS,
    *SMOOTH_COLUMNS,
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
    """Those of the whole grid, given the function that makes each section's."""
    each = [provenance() for provenance in scans.values()]
    grid = {
        "name": axis,
        "values": list(scans),
        "categories": [len(settings["categories"]) for settings in each],
    }
    return each[0] | {
        "categories": [c for settings in each for c in settings["categories"]],
        "grid": grid,
    }


def stacked(axis: str, scans: Mapping[float, Scan]) -> Scan:
    """One table with the axis as its first column. A column that some scans lack is filled in."""
    parts = list(scans.values())
    columns = {axis: np.repeat(list(scans), list(map(len, parts)))}
    for name in dict.fromkeys(name for scan in parts for name in scan):
        missing = {"background": "as given", SHARE: 1.0}.get(name, np.nan)
        columns[name] = np.concatenate(
            [scan[name] if name in scan else np.full(len(scan), missing) for scan in parts]
        )
    return replace(
        parts[0],
        _columns=columns,
        failures={
            m: f"At {axis} {value:g}: {why}"
            for value, scan in scans.items()
            for m, why in scan.failures.items()
        },
        spectra=tuple(spectrum for scan in parts for spectrum in scan.spectra),
        _provenance=partial(
            _settings, axis, {value: scan._provenance for value, scan in scans.items()}
        ),
        _models=tuple(scan._models[0] for scan in parts),
        axis=axis,
    )
