"""Tables and scans in each format that others read."""

import csv
import json
import zipfile
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
        "independent_variables": [variable(scan.label or "Mass", "mass")],
        "dependent_variables": variables,
    }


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
    with replacing(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("submission.yaml", yaml.safe_dump_all([{"comment": comment}, table]))
        archive.writestr("scan.yaml", yaml.safe_dump(_hepdata_table(scan)))


WRITERS: dict[str, Callable[[Path, ScanRecord], None]] = {
    ".csv": lambda path, scan: write_table(path, scan.columns),
    ".root": _write_root,
    ".zip": _write_hepdata,
}


def check_table_path(path: Path) -> None:
    check_output(path, "a table", [".csv"])


def write_table(path: str | PathLike[str], columns: Mapping[str, NDArray[Any]]) -> None:
    """One header line, then the rows, with every digit of each number."""
    check_table_path(Path(path))
    with replacing(Path(path)) as draft, draft.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))
