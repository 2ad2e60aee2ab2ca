"""Tables and scans in each format that others read."""

import copy
import csv
import json
import zipfile
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .files import check_output, replacing
from .records import ScanRecord


def _write_root(path: Path, scan: ScanRecord) -> None:
    import awkward as ak
    import uproot

    table = scan.columns
    arrays = {
        n: ak.Array(table[n].tolist()) if table[n].dtype.kind == "U" else table[n] for n in table
    }
    kinds = {n: "string" if table[n].dtype.kind == "U" else "float64" for n in table}
    with replacing(path) as draft, draft.open("w+b") as stream, uproot.recreate(stream) as file:
        file.mktree("scan", kinds).extend(arrays)
        file["settings"] = json.dumps(scan.settings())


def _hepdata_table(scan: ScanRecord) -> dict[str, Any]:
    def column(name: str) -> list[Any]:
        values = scan.values[name].tolist()
        return [value if isinstance(value, str) or np.isfinite(value) else "-" for value in values]

    def variable(title: str, name: str, **errors: tuple[str, str]) -> dict[str, Any]:
        entries: list[dict[str, Any]] = [
            {"value": value or "none" if name == "flags" else value} for value in column(name)
        ]
        for label, (low, high) in errors.items():
            for entry, down, up in zip(entries, column(low), column(high), strict=True):
                if "-" not in (entry["value"], down, up) and up != down:
                    spread = {"minus": down - entry["value"], "plus": up - entry["value"]}
                    entry.setdefault("errors", []).append(
                        {"label": label.replace("_", " "), "asymerror": spread}
                    )
        return {"header": {"name": title}, "values": entries}

    quantity = scan.quantity or "signal yield"
    limit = f"{scan.kind_of_limit} upper limit on {quantity}"
    variables = [variable(f"Observed {limit}", "upper_limit")]
    if "expected" in scan.values:
        bands = {f"{n}_sigma": (f"expected_m{n}", f"expected_p{n}") for n in (1, 2)}
        variables.append(variable(f"Expected {limit}", "expected", **bands))
    variables.append(
        variable(f"Fitted {quantity}", "signal_yield", total=("yield_low", "yield_high"))
    )
    variables += [variable("Local p-value", "pvalue"), variable("Flags", "flags")]
    return {
        "independent_variables": [
            variable(scan.label or "Mass", "mass"),
            *(variable(name, name) for name in [scan.axis] if name),
        ],
        "dependent_variables": variables,
    }


def _profile_table(scan: ScanRecord) -> dict[str, Any]:
    titles = {"mass": scan.label or "Mass", "yield": "Signal yield", "rise": "Rise of the envelope"}
    *places, rises = (
        {
            "header": {"name": titles.get(name, name)},
            "values": [{"value": v if np.isfinite(v) else "-"} for v in own.tolist()],
        }
        for name, own in (scan.profiles or {}).items()
    )
    return {"independent_variables": places, "dependent_variables": [rises]}


def _write_darkcast(path: Path, scan: ScanRecord) -> None:
    """The mass in GeV and the limit on ε. DarkCast reads a limit of 1e5 as none."""
    if scan.gev is None or scan.axis:
        raise InputError(
            "A .lmt file needs scan.dark_photon(...), and of a grid one section(value)."
        )
    if not scan.gev > 0:
        raise InputError(
            "DarkCast needs GeV, and no unit is known. Give dark_photon(unit=...), or --label 'mass [MeV]'."
        )
    order = np.argsort(scan.values["mass"])
    masses, squares = scan.values["mass"][order] * scan.gev, scan.values["upper_limit"][order]
    rows = zip(masses, np.sqrt(np.where(squares > 0, squares, 1e10)), strict=True)
    with replacing(path) as draft:
        draft.write_text(
            "# mass lower\n" + "".join(f"{mass:.7e} {limit:.4e}\n" for mass, limit in rows),
            encoding="utf-8",
        )


def _write_hepdata(path: Path, scan: ScanRecord) -> None:
    # hepdata_lib writes its archive into the current folder, rounds the numbers and sets a licence.
    import yaml

    comment = "A bump hunt with zfit-legendre-bump, by the method of M. Williams."
    table = {
        "name": "Scan",
        "description": "Upper limits, fitted signal and local p-values. A flagged mass is doubtful.",
        "keywords": [{"name": "observables", "values": ["N"]}],
        "data_file": "scan.yaml",
    }
    text = "Twice the negative log-likelihood with the penalty of the modes, above its minimum at each mass."
    more = [table | {"name": "Profiles", "description": text, "data_file": "profiles.yaml"}] * bool(
        scan.profiles
    )
    with replacing(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
        documents = [{"comment": comment}, table, *copy.deepcopy(more)]
        archive.writestr("submission.yaml", yaml.safe_dump_all(documents))
        if more:
            archive.writestr("profiles.yaml", yaml.safe_dump(_profile_table(scan)))
        archive.writestr("scan.yaml", yaml.safe_dump(_hepdata_table(scan)))


WRITERS: dict[str, Callable[[Path, ScanRecord], None]] = {
    ".csv": lambda path, scan: write_table(path, scan.columns),
    ".root": _write_root,
    ".zip": _write_hepdata,
    ".lmt": _write_darkcast,
}


def check_table_path(path: Path) -> None:
    check_output(path, "a table", [".csv"])


def _cells(column: NDArray[Any]) -> list[Any]:
    """A user's name that a spreadsheet would run as a formula stays text."""
    if column.dtype.kind != "U":
        return column.tolist()
    return [
        "'" + text if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
        for text in column.tolist()
    ]


def write_table(path: str | PathLike[str], columns: Mapping[str, NDArray[Any]]) -> None:
    """One header line, then the rows, with every digit of each number."""
    check_table_path(Path(path))
    with replacing(Path(path)) as draft, draft.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*map(_cells, columns.values()), strict=True))
