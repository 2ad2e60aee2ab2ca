"""A scan in each format that others read."""

import json
import zipfile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..inference.expected import BANDS
from ..scan import NORMALISED, Scan
from .files import check_writable, replacing
from .stored import write_scan
from .writing import write_table


def _write_root(path: Path, scan: Scan) -> None:
    import awkward as ak
    import uproot

    arrays = {n: ak.Array(scan[n].tolist()) if scan[n].dtype.kind == "U" else scan[n] for n in scan}
    kinds = {n: "string" if scan[n].dtype.kind == "U" else "float64" for n in scan}
    with replacing(path) as draft, draft.open("w+b") as stream, uproot.recreate(stream) as file:
        file.mktree("scan", kinds).extend(arrays)
        file["settings"] = json.dumps({"cl": scan.cl, "cls": scan.cls} | scan.settings)


def _hepdata_table(scan: Scan) -> dict[str, Any]:
    def column(name: str) -> list[Any]:
        values = scan[NORMALISED.get(name, name) if scan.quantity else name].tolist()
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
    limit = f"{100 * scan.cl:g}% {'CLs' if scan.cls else 'CLs+b'} upper limit on {quantity}"
    variables = [variable(f"Observed {limit}", "upper_limit")]
    if "expected" in scan:
        bands = {"1_sigma": (BANDS[1], BANDS[3]), "2_sigma": (BANDS[0], BANDS[4])}
        variables.append(variable(f"Expected {limit}", "expected", **bands))
    variables.append(
        variable(f"Fitted {quantity}", "signal_yield", total=("yield_low", "yield_high"))
    )
    variables += [variable("Local p-value", "pvalue"), variable("Flags", "flags")]
    return {
        "independent_variables": [variable(scan.spectra[0].label or "Mass", "mass")],
        "dependent_variables": variables,
    }


def _write_hepdata(path: Path, scan: Scan) -> None:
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


def _write_report(path: Path, scan: Scan) -> None:
    from .report import report

    with replacing(path) as draft:
        draft.write_text(report(scan), encoding="utf-8")


_WRITERS = {
    ".csv": lambda path, scan: write_table(path, dict(scan)),
    ".json": write_scan,
    ".root": _write_root,
    ".zip": _write_hepdata,
    ".html": _write_report,
}


def check_scan_path(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise InputError(
            f"Cannot write a scan to {path}: its name must end in {', '.join(_WRITERS)}."
        )
    check_writable(path)


def save_scan(path: str | PathLike[str], scan: Scan) -> None:
    check_scan_path(Path(path))
    _WRITERS[Path(path).suffix.lower()](Path(path), scan)
