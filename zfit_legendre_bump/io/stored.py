"""The versioned JSON of scans and plans. docs/files.md describes it; old versions must keep loading."""

import json
import math
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, checked_choice, checked_count, checked_number
from ..inference.trials import GlobalPValue
from ..model.plan import Choice, Plan
from ..provenance import checksum
from ..scan import Scan
from ..spectrum import Spectrum
from ..studies.validation import Validation
from .files import read_json, replacing

VERSION = 1
SCAN, PLAN = "zfit-legendre-bump scan", "zfit-legendre-bump plan"
_GLOBAL_NUMBERS = ("mass", "local_significance", "left_out", "spurious")


def _encoded(values: Any) -> Any:
    """JSON has no NaN or infinity, so they are null and strings."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if isinstance(values, list):
        return list(map(_encoded, values))
    if isinstance(values, float) and not math.isfinite(values):
        return None if math.isnan(values) else str(values)
    return values


def _table_out(table: Any) -> dict[str, Any]:
    kinds = {name: "text" if table[name].dtype.kind == "U" else "number" for name in table}
    return {name: {kind: _encoded(table[name])} for name, kind in kinds.items()}


def _table_in(stored: Mapping[str, Any]) -> dict[str, np.ndarray]:
    columns = {
        name: np.array(own["text"], str) if "text" in own else np.array(own["number"], float)
        for name, own in stored.items()
    }
    if len({column.shape for column in columns.values()}) != 1:
        raise ValueError("the columns differ in length")
    return columns


def _write(path: str | PathLike[str], kind: str, content: dict[str, Any]) -> None:
    text = json.dumps({"format": kind, "version": VERSION} | content, allow_nan=False)
    with replacing(Path(path)) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def write_scan(path: str | PathLike[str], scan: Scan) -> None:
    content = {name: getattr(scan, name) for name in ("cl", "cls", "quantity", "settings")}
    content["columns"], content["failures"] = _table_out(scan), list(scan.failures.items())
    content["spectra"] = [
        {name: _encoded(getattr(own, name)) for name in ("label", "edges", "counts", "variances")}
        for own in scan.spectra
    ]
    if found := scan.look_elsewhere:
        kept = (*_GLOBAL_NUMBERS, "flags", "seed", "tested", "highest", "_crossings")
        # For other readers of the file.
        derived = ("pvalue", "error", "significance", "trials_factor", "method")
        content["look_elsewhere"] = {
            n.lstrip("_"): _encoded(getattr(found, n)) for n in kept + derived
        }
    if isinstance(checked := scan.validation, Validation):
        content["validation"] = {
            name: getattr(checked, name) for name in ("cl", "penalty", "skipped")
        }
        content["validation"]["columns"] = _table_out(checked)
    _write(path, SCAN, content)


def _scan(stored: dict[str, Any]) -> Scan:
    spectra = tuple(Spectrum(**own) for own in stored["spectra"])
    if [own["sha256"] for own in stored["settings"]["categories"]] != list(map(checksum, spectra)):
        raise ValueError("its spectrum does not match the checksum")
    found, checked = stored.get("look_elsewhere"), stored.get("validation")
    columns = _table_in(stored["columns"])
    _ = [columns[name] for name in ("mass", "sigma", "significance", "flags", "calculation")]
    return Scan(
        columns,
        stored["cl"],
        stored["cls"],
        dict(stored["failures"]),
        spectra,
        lambda: json.loads(json.dumps(stored["settings"])),
        None,
        stored["quantity"],
        found
        and GlobalPValue(
            **{name: float(found[name]) for name in _GLOBAL_NUMBERS},
            flags=tuple(found["flags"]),
            seed=found["seed"],
            tested=found["tested"],
            highest=np.array(found["highest"], float),
            _crossings=np.array(found["crossings"]),
        ),
        checked
        and Validation(
            _table_in(checked["columns"]),
            checked["cl"],
            checked["penalty"],
            tuple(checked["skipped"]),
        ),
    )


def write_plan(path: str | PathLike[str], plan: Plan) -> None:
    _write(path, PLAN, {"choices": [{"mass": m} | c._asdict() for m, c in plan.choices.items()]})


def _plan(stored: dict[str, Any]) -> Plan:
    choices = {}
    for own in stored["choices"]:
        choice = Choice(**{name: own[name] for name in Choice._fields})
        checked_choice("link", choice.link, ("linear", "log"))
        checked_number("window", choice.window, above=0.0)
        checked_number("sigma", choice.sigma, above=0.0)
        for name in ("lmax", "odd_lmax", "kept"):
            checked_count(name, own[name], least=-1)
        choices[checked_number("mass", own["mass"])] = choice
    if not choices:
        raise ValueError("it has no masses")
    return Plan(choices)


def _read(path: str | PathLike[str], kind: str, build: Callable[[dict[str, Any]], Any]) -> Any:
    try:
        stored = read_json(Path(path))
        if not isinstance(stored, dict) or stored.get("format") != kind:
            raise InputError(f"It is not a stored {kind}.")
        if stored.get("version") != VERSION:
            raise InputError(
                f"It has format version {stored.get('version')!r}. Upgrade the package to read it."
            )
        return build(stored)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error!r}.") from error


def load(path: str | PathLike[str]) -> Scan:
    """Open a scan that was saved as JSON."""
    return _read(path, SCAN, _scan)


def read_plan(path: str | PathLike[str]) -> Plan:
    return _read(path, PLAN, _plan)
