"""Tables and scans in each format that others read."""

import csv
import json
import warnings
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...execution.versions import versions_text
from ..files import check_output, replacing
from .hepdata import write_hepdata
from .records import ScanRecord

NO_LIMIT = 1e5  # as DarkCast writes it
WIDEST_STEP = 2.0  # in σ: a peak between test masses that lie further apart has not been tested
FENCE = 1e-6  # the share of its mass by which a row without a limit lies beside the last limit


def _write_root(path: Path, scan: ScanRecord) -> None:
    """Write the tree "scan", and the string "settings", which is JSON and holds the versions."""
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
    if scan.is_projected:
        raise InputError("A .lmt file holds an observed limit, and a projection has none.")
    if not scan.gev > 0:
        raise InputError(
            "DarkCast needs GeV, and no unit is known. Give dark_photon(unit=...), or --label 'mass [MeV]'."
        )
    rows = [(mass * scan.gev, limit) for mass, limit in _darkcast_rows(scan)]
    # DarkCast takes the first line for the names of the columns, and skips later comments.
    lines = ["# mass lower", f"# Made with {versions_text(scan.settings()['versions'])}."]
    lines += [f"{mass:.7e} {limit:.4e}" for mass, limit in rows]
    with replacing(path) as draft:
        draft.write_text("\n".join(lines) + "\n", encoding="utf-8")


WRITERS: dict[str, Callable[[Path, ScanRecord], None]] = {
    ".csv": lambda path, scan: write_table(path, scan.columns),
    ".root": _write_root,
    ".zip": write_hepdata,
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
    """Write one header line, and then the rows, with every digit of each number.

    It holds no versions: the csv module and pandas would take a comment for a row.
    """
    check_table_path(Path(path))
    with replacing(Path(path)) as draft, draft.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*map(_cells, columns.values()), strict=True))
