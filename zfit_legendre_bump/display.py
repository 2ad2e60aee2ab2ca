"""Results in words, as text and as HTML."""

from collections import Counter
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
from numpy.typing import NDArray

Table = Mapping[str, NDArray[Any]]
Lines = list[tuple[str, str]]

MEANINGS = {
    "poor_fit": "the wide model does not describe the data",
    "sparse": "too few events for the asymptotic formulae",
    "edge": "the window meets the end of the spectrum, and is off centre",
    "failed": "some or all of its numbers are missing",
    "vetoed": "in a vetoed range, so not tested",
    "near_veto": "part of the signal or its sidebands is vetoed",
    "near_resonance": "a known resonance could be taken for the signal",
    "spurious": "no background model was found that is free of a spurious signal",
    "overdispersed": "the bins scatter more than Poisson allows, so all errors are too small",
}
MANY = 0.1  # the share of poor fits at which to suggest a remedy
MOST_LISTED = 8
NOTABLE = 4.0  # an excess with a higher z is listed even if it is not the largest
NEIGHBOURHOOD = 3.0  # in σ: an excess is the highest point within this distance


def as_text(title: str, lines: Lines) -> str:
    width = max(len(name) for name, _ in lines)
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in lines)])


def as_html(title: str, lines: Lines) -> str:
    rows = "".join(
        f'<tr><th style="text-align:left">{escape(name)}</th>'
        f'<td style="text-align:left">{escape(value)}</td></tr>'
        for name, value in lines
    )
    return f"<table><caption>{escape(title)}</caption>{rows}</table>"


def _cells(columns: Table) -> list[list[str]]:
    def text(value: Any) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [list(columns), *([text(value) for value in row] for row in rows)]


def table_text(columns: Table) -> str:
    cells = _cells(columns)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def table_html(columns: Table) -> str:
    rows = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for k, row in enumerate(_cells(columns))
        for tag in ["td" if k else "th"]
    )
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def to_precision(value: float, error: float, sign: str = "") -> str:
    """As many decimals as give the error three digits."""
    if not 1e-4 < abs(error) < 1e9:
        return f"{value:{sign}.4g}"
    return f"{value:{sign}.{max(0, 2 - int(np.floor(np.log10(abs(error)))))}f}"


def pvalue_text(pvalue: float) -> str:
    return f"p = {pvalue:.3g}" if pvalue > 1e-300 else "p < 1e-300"


def _explained(flags: Sequence[str]) -> str:
    return "; ".join(f"{flag} ({MEANINGS[flag]})" for flag in flags)


def describe_fit(columns: Table) -> tuple[str, Lines]:
    row = {name: column[0] for name, column in columns.items()}
    best, flags = row["signal_yield"], row["flags"].split()
    error = 0.5 * (row["yield_high"] - row["yield_low"])
    up, down = (to_precision(row[end] - best, error, "+") for end in ("yield_high", "yield_low"))
    wide = " ± ".join(to_precision(row[name], error) for name in ("wide_yield", "wide_error"))
    doubt = f"  [FLAGGED: {row['flags']}]" if flags else ""
    gof = row["gof_pvalue"]
    lines = [
        ("signal yield", f"{to_precision(best, error)} {up} {down}"),
        (
            "local significance",
            f"z = {row['significance']:.2f}, {pvalue_text(row['pvalue'])}{doubt}",
        ),
        ("95% upper limit", to_precision(row["upper_limit"], error)),
        ("p and limit from", str(row["calculation"])),
        ("selected modes", str(row["modes"])),
        ("wide model", f"{wide}, z = {row['wide_significance']:.2f}"),
        ("goodness of fit", "too few events to test" if np.isnan(gof) else pvalue_text(gof)),
        ("flags", _explained(flags) or "none"),
    ]
    if "background" in row:
        lines.insert(-3, ("adapted model", str(row["background"])))
    return f"Fit at mass {row['mass']:g} (σ = {row['sigma']:.4g})", lines


def excesses(columns: Table) -> list[int]:
    """The rows at which z > 0 peaks, the highest first. A peak's shoulders are not excesses."""
    z, mass = np.nan_to_num(columns["significance"], nan=-np.inf), columns["mass"]
    order = np.argsort(mass, kind="stable")
    reach = NEIGHBOURHOOD * columns["sigma"]
    starts = mass[order].searchsorted(mass - reach)
    stops = mass[order].searchsorted(mass + reach, side="right")
    peaks = [k for k in np.flatnonzero(z > 0) if z[k] >= z[order[starts[k] : stops[k]]].max()]
    return sorted(map(int, peaks), key=lambda k: -z[k])


def _excess_text(columns: Table, k: int) -> str:
    z, wide = columns["significance"][k], columns["wide_significance"][k]
    toys = f"; by toys {pvalue_text(columns['pvalue'][k])}" * (
        columns["calculation"][k] != "asymptotic"
    )
    return f"local z = {z:.2f} at mass {columns['mass'][k]:.5g} (wide model: {wide:.2f}{toys})"


def flag_counts(columns: Table) -> Lines:
    words, total = Counter(" ".join(columns["flags"].tolist()).split()), len(columns["flags"])
    lines = [(f, f"{words[f]} of {total} masses: {why}") for f, why in MEANINGS.items() if words[f]]
    if "background" not in columns and words["poor_fit"] > MANY * total:
        advice = "try --adapt, or LegendreBackground(adapt=True); veto or declare known resonances"
        lines.append(("many poor fits", advice))
    return lines


def describe_scan(columns: Table, failures: Mapping[float, str]) -> tuple[str, Lines]:
    mass, flags, z = columns["mass"], columns["flags"], columns["significance"]
    peaks = excesses(columns)
    plain = [k for k in peaks if not flags[k]]
    lines = [("largest unflagged excess", _excess_text(columns, plain[0]) if plain else "none")]
    lines += [("also", _excess_text(columns, k)) for k in plain[1:MOST_LISTED] if z[k] > NOTABLE]
    least = min(z[plain[0]], NOTABLE) if plain else 0.0
    doubtful = [k for k in peaks if flags[k] and z[k] > least]
    for k in doubtful[:MOST_LISTED]:
        lines.append(("flagged, not a result", f"{_excess_text(columns, k)} [{flags[k]}]"))
    if len(doubtful) > MOST_LISTED:
        lines.append(("", f"and {len(doubtful) - MOST_LISTED} more flagged excesses"))
    lines += flag_counts(columns)
    if failures:
        lines.append(("first failure", next(iter(failures.values()))))
    return f"Scan of {len(mass)} masses from {np.nanmin(mass):.5g} to {np.nanmax(mass):.5g}", lines
