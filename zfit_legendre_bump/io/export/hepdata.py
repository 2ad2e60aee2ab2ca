"""A scan as a HEPData submission."""

import zipfile
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ...execution.versions import versions_text
from ...spectrum import Floats
from ..files import replacing
from ..labels import as_latex, name_and_unit
from .records import CurveRecord, ScanRecord

LARGEST_TABLE = 10_000_000  # bytes that HEPData takes
DESCRIPTIONS = {
    "Scan": "Upper limits, fitted signal and local p-values. A flagged mass is doubtful.",
    "Spectrum": "The events in each bin, and the smooth background without any strong peak.",
    "Profiles": "Twice the negative log-likelihood with the penalty of the modes, above its minimum "
    "at each mass.",
}


def _header(title: str) -> dict[str, str]:
    """HEPData's header of a variable, from a title such as "mass [GeV]"."""
    name, unit = name_and_unit(title)
    return {"name": as_latex(name)} | ({"units": as_latex(unit)} if unit else {})


def _hepdata_table(scan: ScanRecord) -> dict[str, Any]:
    """The table of the limits, the fitted signal, the p-values and the flags."""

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
    variables = [] if scan.is_projected else [variable(f"Observed {limit}", "upper_limit")]
    if "expected" in scan.values:
        bands = {f"{n}_sigma": (f"expected_m{n}", f"expected_p{n}") for n in (1, 2)}
        variables.append(variable(f"Expected {limit}", "expected", **bands))
    if not scan.is_projected:
        fitted = variable(f"Fitted {quantity}", "signal_yield", total=("yield_low", "yield_high"))
        variables += [fitted, variable("Local p-value", "pvalue")]
    variables.append(variable("Flags", "flags"))
    return {
        "independent_variables": [
            variable(scan.label or "Mass", "mass"),
            *(variable(name, name) for name in [scan.axis] if name),
        ],
        "dependent_variables": variables,
    }


def _profile_table(scan: ScanRecord) -> dict[str, Any]:
    """The table of the profile likelihood against the mass and the yield."""
    titles = {"mass": scan.label or "Mass", "yield": "Signal yield", "rise": "Rise of the envelope"}
    *coordinates, rises = (
        {
            "header": _header(titles.get(name, name)),
            "values": [{"value": v if np.isfinite(v) else "-"} for v in column.tolist()],
        }
        for name, column in (scan.profiles or {}).items()
    )
    return {"independent_variables": coordinates, "dependent_variables": [rises]}


def _spectrum_table(curve: CurveRecord) -> dict[str, Any]:
    """The data and the curve in the spectrum's own bins. A vetoed bin has no background."""
    spectrum = curve.spectrum

    def variable(title: str, values: Floats, errors: Floats | None, label: str) -> dict[str, Any]:
        entries: list[dict[str, Any]] = [
            {"value": value if np.isfinite(value) else "-"} for value in values.tolist()
        ]
        for entry, error in zip(entries, [] if errors is None else errors.tolist(), strict=False):
            if entry["value"] != "-" and error > 0:
                entry["errors"] = [{"label": label, "symerror": error}]
        return {"header": {"name": title}, "values": entries}

    variables = []
    if not spectrum._is_projected:
        errors = None if spectrum.variances is None else np.sqrt(spectrum.variances)
        variables.append(variable("Events", spectrum.counts, errors, "stat"))
    title = "Background" if curve.is_the_model else "Smooth curve, for display"
    variables.append(
        variable(title, np.where(curve.usable, curve.expected, np.nan), curve.error, "fit")
    )
    if curve.name:
        for each in variables:
            each["qualifiers"] = [{"name": "Category", "value": curve.name}]
    bins = [{"low": low, "high": high} for low, high in pairwise(spectrum.edges.tolist())]
    return {
        "independent_variables": [{"header": _header(spectrum.label or "Mass"), "values": bins}],
        "dependent_variables": variables,
    }


def _rows_of(table: dict[str, Any], rows: slice) -> dict[str, Any]:
    """The same table with only these rows."""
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


def write_hepdata(path: Path, scan: ScanRecord) -> None:
    """Write a zip file with submission.yaml and a YAML file for each table."""
    # hepdata_lib writes its archive into the current folder, rounds the numbers and sets a licence.
    import yaml

    tables = {"Scan": _hepdata_table(scan)}
    if scan.profiles:
        tables["Profiles"] = _profile_table(scan)
    for k, curve in enumerate(scan.curves, 1):
        tables["Spectrum" if len(scan.curves) == 1 else f"Spectrum of category {k}"] = (
            _spectrum_table(curve)
        )
    software = versions_text(scan.settings()["versions"])
    documents: list[dict[str, Any]] = [
        {"comment": f"A bump hunt with {software}, by the method of M. Williams."}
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
                        "description": DESCRIPTIONS[name.split()[0]],
                        "keywords": [{"name": "observables", "values": ["N"]}],
                        "data_file": file,
                    }
                )
        archive.writestr("submission.yaml", yaml.safe_dump_all(documents))
