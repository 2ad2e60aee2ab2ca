"""Scans as JSON. docs/files.md describes it, and every old version must keep loading."""

import copy
import math
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from ..io.export.documents import (
    decoded_columns,
    encoded,
    encoded_columns,
    read_document,
    write_document,
)
from ..io.export.records import TheoryRecord
from ..spectrum import Spectrum
from .global_pvalue import GlobalPValue
from .provenance import checksum
from .validation import Validation

FORMAT = "zfit-legendre-bump scan"
VERSION = 3
GLOBAL_NUMBERS = ("mass", "local_significance", "left_out", "spurious")


def _encoded_global(result: GlobalPValue) -> dict[str, Any]:
    fields = (*GLOBAL_NUMBERS, "flags", "seed", "tested", "highest", "_crossings", "axis", "value")
    derived = ("pvalue", "error", "significance", "trials_factor", "method")  # for other readers
    return {name.lstrip("_"): encoded(getattr(result, name)) for name in fields + derived}


def _decoded_global(stored: dict[str, Any]) -> GlobalPValue:
    fields: dict[str, Any] = {name: float(stored[name]) for name in GLOBAL_NUMBERS}
    fields |= {
        name: stored[name] for name in ("axis", "value") if name in stored
    }  # since version 2
    return GlobalPValue(
        **fields,
        flags=tuple(stored["flags"]),
        seed=stored["seed"],
        tested=stored["tested"],
        highest=np.array(stored["highest"], float),
        _crossings=np.array(stored["crossings"]),
    )


def _decoded_validation(stored: dict[str, Any]) -> Validation:
    columns = decoded_columns(stored["columns"])
    return Validation(columns, stored["cl"], stored["penalty"], tuple(stored["skipped"]))


def _decoded_theory(stored: dict[str, Any]) -> TheoryRecord:
    table = np.array([stored[name] for name in TheoryRecord._fields], float)
    if table.ndim != 2 or not (np.isfinite(table).all() and (table[1:] > 0).all()):
        raise ValueError("its theory must have a positive value at each mass")
    return TheoryRecord(*table)


def write_scan(path: str | PathLike[str], scan: Any) -> None:
    """Write the scan as JSON, with its spectra, its settings and any attached results."""
    content = {name: getattr(scan, name) for name in ("cl", "cls", "quantity", "settings")}
    content["gev"] = scan._gev if scan._gev is None or scan._gev > 0 else "unknown"
    content["columns"] = encoded_columns(scan)
    content["failures"] = list(scan.failures.items())
    content["spectra"] = [
        {
            name: encoded(getattr(spectrum, name))
            for name in ("label", "edges", "counts", "variances")
        }
        for spectrum in scan.spectra
    ]
    if scan.look_elsewhere:
        content["look_elsewhere"] = _encoded_global(scan.look_elsewhere)
    if isinstance(validation := scan.validation, Validation):
        fields = {name: getattr(validation, name) for name in ("cl", "penalty", "skipped")}
        content["validation"] = fields | {"columns": encoded_columns(validation)}
    if scan._theory:
        content["theory"] = {name: encoded(part) for name, part in scan._theory._asdict().items()}
    write_document(path, FORMAT, VERSION, content)


def _scan_fields(stored: dict[str, Any]) -> dict[str, Any]:
    """read_document reports a KeyError or a ValueError as a damaged file."""
    settings = stored["settings"]
    spectra = tuple(Spectrum(**fields) for fields in stored["spectra"])
    if [category["sha256"] for category in settings["categories"]] != list(map(checksum, spectra)):
        raise ValueError("its spectrum does not match the checksum")
    columns = decoded_columns(stored["columns"])
    axis = settings["grid"]["name"] if "grid" in settings else ""
    for name in ("mass", "sigma", "significance", "flags", "calculation", axis or "mass"):
        if name not in columns:
            raise KeyError(name)
    look_elsewhere = stored.get("look_elsewhere")
    validation = stored.get("validation")
    return {
        "_columns": columns,
        "cl": stored["cl"],
        "cls": stored["cls"],
        "failures": dict(stored["failures"]),
        "spectra": spectra,
        "_provenance": partial(copy.deepcopy, settings),
        "_models": (),
        "quantity": stored["quantity"],
        "look_elsewhere": _decoded_global(look_elsewhere) if look_elsewhere else None,
        "validation": _decoded_validation(validation) if validation else None,
        "axis": axis,
        "_theory": _decoded_theory(stored["theory"]) if "theory" in stored else None,
        "_gev": math.nan if stored.get("gev") == "unknown" else stored.get("gev"),
    }


def read_scan(path: str | PathLike[str]) -> dict[str, Any]:
    """The fields of a Scan, by name."""
    return read_document(path, FORMAT, VERSION, _scan_fields)
