"""Tables and scans in each format that others read."""

import csv
import json
import warnings
import zipfile
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..files import check_output, replacing
from ..labels import as_latex, name_and_unit
from .records import ScanRecord

NO_LIMIT = 1e5  # as DarkCast writes it
WIDEST_STEP = 2.0  # in σ: a peak between test masses that lie further apart has not been tested
FENCE = 1e-6  # the share of its mass by which a row without a limit lies beside the last limit
LARGEST_TABLE = 10_000_000  # bytes that HEPData takes
DESCRIPTIONS = {
    "Scan": "Upper limits, fitted signal and local p-values. A flagged mass is doubtful.",
    "Profiles": "Twice the negative log-likelihood with the penalty of the modes, above its minimum "
    "at each mass.",
}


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


def _header(title: str) -> dict[str, str]:
    name, unit = name_and_unit(title)
    return {"name": as_latex(name)} | ({"units": as_latex(unit)} if unit else {})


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
        return {"header": _header(title), "values": entries}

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
            "header": _header(titles.get(name, name)),
            "values": [{"value": v if np.isfinite(v) else "-"} for v in column.tolist()],
        }
        for name, column in (scan.profiles or {}).items()
    )
    return {"independent_variables": places, "dependent_variables": [rises]}


def _darkcast_rows(scan: ScanRecord) -> list[tuple[float, float]]:
    """DarkCast interpolates between rows and extends the outer ones, so each run of limits is fenced."""
    order = np.argsort(scan.values["mass"])
    masses, sigmas, squares = (
        scan.values[name][order] for name in ("mass", "sigma", "upper_limit")
    )
    valid = squares > 0
    if scan.doubtful is not None:
        valid &= ~scan.doubtful[order]
    limits = np.sqrt(np.where(valid, squares, NO_LIMIT**2))
    gaps = np.flatnonzero(np.diff(masses) > WIDEST_STEP * np.fmin(sigmas[1:], sigmas[:-1]))
    fences = [
        *masses[np.append(gaps, -1)] * (1 + FENCE),
        *masses[np.append(gaps + 1, 0)] * (1 - FENCE),
    ]
    if not valid.all() or gaps.size:
        warnings.warn(
            f"The .lmt file sets no limit at {(~valid).sum()} of {len(valid)} masses, which are flagged "
            f"or have none, nor across {gaps.size} gaps of over {WIDEST_STEP:g}σ between test masses.",
            stacklevel=4,
        )
    rows = [*zip(masses.tolist(), limits.tolist(), strict=True)]
    return sorted([*rows, *((float(mass), NO_LIMIT) for mass in fences)])


def _write_darkcast(path: Path, scan: ScanRecord) -> None:
    """The mass in GeV and the limit on ε."""
    if scan.gev is None or scan.axis:
        raise InputError(
            "A .lmt file needs scan.dark_photon(...), and of a grid one section(value)."
        )
    if not scan.gev > 0:
        raise InputError(
            "DarkCast needs GeV, and no unit is known. Give dark_photon(unit=...), or --label 'mass [MeV]'."
        )
    rows = [(mass * scan.gev, limit) for mass, limit in _darkcast_rows(scan)]
    with replacing(path) as draft:
        draft.write_text(
            "# mass lower\n" + "".join(f"{mass:.7e} {limit:.4e}\n" for mass, limit in rows),
            encoding="utf-8",
        )


def _rows_of(table: dict[str, Any], rows: slice) -> dict[str, Any]:
    return {
        kind: [variable | {"values": variable["values"][rows]} for variable in variables]
        for kind, variables in table.items()
    }


def _texts_within_limit(table: dict[str, Any]) -> list[str]:
    """The table as YAML, in as many parts as HEPData's limit on a file asks for."""
    import yaml

    text = yaml.dump(table, Dumper=getattr(yaml, "CSafeDumper", yaml.SafeDumper))
    rows = len(table["independent_variables"][0]["values"])
    if len(text) <= LARGEST_TABLE or rows < 2:
        return [text]
    step = max(int(0.9 * rows * LARGEST_TABLE / len(text)), 1)
    parts = (_rows_of(table, slice(start, start + step)) for start in range(0, rows, step))
    return [text for part in parts for text in _texts_within_limit(part)]


def _write_hepdata(path: Path, scan: ScanRecord) -> None:
    # hepdata_lib writes its archive into the current folder, rounds the numbers and sets a licence.
    import yaml

    tables = {"Scan": _hepdata_table(scan)}
    if scan.profiles:
        tables["Profiles"] = _profile_table(scan)
    documents: list[dict[str, Any]] = [
        {"comment": "A bump hunt with zfit-legendre-bump, by the method of M. Williams."}
    ]
    with replacing(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, table in tables.items():
            for part, text in enumerate(_texts_within_limit(table), 1):
                title = name if part == 1 else f"{name} {part}"
                file = f"{title.lower().replace(' ', '_')}.yaml"
                archive.writestr(file, text)
                documents.append(
                    {
                        "name": title,
                        "description": DESCRIPTIONS[name],
                        "keywords": [{"name": "observables", "values": ["N"]}],
                        "data_file": file,
                    }
                )
        archive.writestr("submission.yaml", yaml.safe_dump_all(documents))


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
