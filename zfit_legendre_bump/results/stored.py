"""Scans as JSON. docs/files.md describes it, and every old version must keep loading."""

import copy
import math
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from ..io.documents import decoded_columns, encoded, encoded_columns, read_document, write_document
from ..spectrum import Spectrum
from .global_pvalue import GlobalPValue
from .provenance import checksum
from .validation import Validation

FORMAT, VERSION = "zfit-legendre-bump scan", 2
GLOBAL_NUMBERS = ("mass", "local_significance", "left_out", "spurious")


def write_scan(path: str | PathLike[str], scan: Any) -> None:
    content = {name: getattr(scan, name) for name in ("cl", "cls", "quantity", "settings")}
    content["gev"] = None if scan._gev is None else scan._gev if scan._gev > 0 else "unknown"
    content["columns"], content["failures"] = encoded_columns(scan), list(scan.failures.items())
    content["spectra"] = [
        {name: encoded(getattr(own, name)) for name in ("label", "edges", "counts", "variances")}
        for own in scan.spectra
    ]
    if found := scan.look_elsewhere:
        kept = (
            *GLOBAL_NUMBERS,
            "flags",
            "seed",
            "tested",
            "highest",
            "_crossings",
            "axis",
            "value",
        )
        # For other readers of the file.
        derived = ("pvalue", "error", "significance", "trials_factor", "method")
        content["look_elsewhere"] = {
            n.lstrip("_"): encoded(getattr(found, n)) for n in kept + derived
        }
    if isinstance(checked := scan.validation, Validation):
        content["validation"] = {
            name: getattr(checked, name) for name in ("cl", "penalty", "skipped")
        }
        content["validation"]["columns"] = encoded_columns(checked)
    write_document(path, FORMAT, VERSION, content)


def _scan(stored: dict[str, Any]) -> tuple[Any, ...]:
    spectra = tuple(Spectrum(**own) for own in stored["spectra"])
    if [own["sha256"] for own in stored["settings"]["categories"]] != list(map(checksum, spectra)):
        raise ValueError("its spectrum does not match the checksum")
    found, checked = stored.get("look_elsewhere"), stored.get("validation")
    columns = decoded_columns(stored["columns"])
    _ = [columns[name] for name in ("mass", "sigma", "significance", "flags", "calculation")]
    if found:
        kept: dict[str, Any] = {name: float(found[name]) for name in GLOBAL_NUMBERS}
        kept |= {"flags": tuple(found["flags"]), "seed": found["seed"], "tested": found["tested"]}
        kept |= {name: found[name] for name in ("axis", "value") if name in found}
        highest, crossings = np.array(found["highest"], float), np.array(found["crossings"])
        found = GlobalPValue(**kept, highest=highest, _crossings=crossings)
    if checked:
        rows = decoded_columns(checked["columns"])
        checked = Validation(rows, checked["cl"], checked["penalty"], tuple(checked["skipped"]))
    limits, failures = (stored["cl"], stored["cls"]), dict(stored["failures"])
    settings = partial(copy.deepcopy, stored["settings"])
    axis, gev = stored["settings"].get("grid", {"name": ""})["name"], stored.get("gev")
    _ = axis and columns[axis]
    gev = math.nan if gev == "unknown" else gev
    return (
        columns,
        *limits,
        failures,
        spectra,
        settings,
        (),
        stored["quantity"],
        found,
        checked,
        axis,
        gev,
    )


def read_scan(path: str | PathLike[str]) -> tuple[Any, ...]:
    """The fields of a Scan."""
    return read_document(path, FORMAT, VERSION, _scan)
