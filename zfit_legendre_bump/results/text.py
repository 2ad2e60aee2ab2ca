"""Results in words, as text and as HTML."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..inference.columns import excesses
from ..inference.flags.raising import FLAGS, is_result
from ..inference.joint import NO_LUMP
from ..spectrum import Columns

Lines = list[tuple[str, str]]

PROJECTED = "expected values only, with the errors of data; nothing is observed"
MANY = 0.1  # the share of flagged masses at which to suggest a remedy
EDGE_REACH = 50.0  # in σ: a hard edge that is further from every test mass is not mentioned
MOST_LISTED = 8
NOTABLE = 4.0  # an excess with a higher z is listed even if it is not the largest


def as_text(title: str, lines: Lines) -> str:
    """A summary as plain text: its title, and then its names and values in two columns."""
    width = max(len(name) for name, _ in lines)
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in lines)])


def as_html(title: str, lines: Lines) -> str:
    """A summary as an HTML table."""
    rows = "".join(
        f'<tr><th style="text-align:left">{escape(name)}</th>'
        f'<td style="text-align:left">{escape(value)}</td></tr>'
        for name, value in lines
    )
    return f"<table><caption>{escape(title)}</caption>{rows}</table>"


class Described(ABC):
    """A result that shows itself as a summary, in a terminal and in a notebook."""

    @abstractmethod
    def _described(self) -> tuple[str, Lines]: ...

    def __repr__(self) -> str:
        return as_text(*self._described())

    def _repr_html_(self) -> str:
        return as_html(*self._described())


def _cells(columns: Columns) -> list[list[str]]:
    """The header and the rows as text, with four digits of each number."""

    def text(value: Any) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [list(columns), *([text(value) for value in row] for row in rows)]


def table_text(columns: Columns) -> str:
    cells = _cells(columns)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


def table_html(columns: Columns) -> str:
    rows = []
    for k, cells in enumerate(_cells(columns)):
        tag = "td" if k else "th"
        row = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)
        rows.append(f"<tr>{row}</tr>")
    return f"<table>{''.join(rows)}</table>"


def to_precision(value: float, error: float, sign: str = "") -> str:
    """As many decimals as give the error three digits."""
    if not 1e-4 < abs(error) < 1e9:
        return f"{value:{sign}.4g}"
    return f"{value:{sign}.{max(0, 2 - int(np.floor(np.log10(abs(error)))))}f}"


def pvalue_text(pvalue: float) -> str:
    return f"p = {pvalue:.3g}" if pvalue > 1e-300 else "p < 1e-300"


def _explained(flags: Sequence[str]) -> str:
    """The flags in one line, each with its meaning."""
    return "; ".join(f"{flag} ({FLAGS[flag].meaning})" for flag in flags)


def describe_fit(columns: Columns) -> tuple[str, Lines]:
    """The title and the lines of a fit's summary."""
    row = {name: column[0] for name, column in columns.items()}
    best = row["signal_yield"]
    flags = row["flags"].split()
    error = 0.5 * (row["yield_high"] - row["yield_low"])
    up, down = (to_precision(row[end] - best, error, "+") for end in ("yield_high", "yield_low"))
    wide = " ± ".join(to_precision(row[name], error) for name in ("wide_yield", "wide_error"))
    doubt = f"  [FLAGGED: {row['flags']}]" if flags else ""
    gof = row["gof_pvalue"]
    z = row["significance"]
    lines = [
        ("signal yield", f"{to_precision(best, error)} {up} {down}"),
        ("local significance", f"z = {z:.2f}, {pvalue_text(row['pvalue'])}{doubt}"),
        ("95% upper limit", to_precision(row["upper_limit"], error)),
        ("p and limit from", str(row["calculation"])),
        ("selected modes", str(row["modes"])),
        ("wide model", f"{wide}, z = {row['wide_significance']:.2f}"),
        ("goodness of fit", "too few events to test" if np.isnan(gof) else pvalue_text(gof)),
        ("flags", _explained(flags) or "none"),
    ]
    if "background" in row:
        narrow = " ± ".join(
            to_precision(row[f"narrow_{name}"], error) for name in ("yield", "error")
        )
        lines.insert(-3, ("assumed background", str(row["background"])))
        name = "local sidebands" if row["calculation"] == "convolution" else "narrow window"
        lines.insert(-2, (name, f"{narrow}, z = {row['narrow_significance']:.2f}"))
        lines[-2:-2] = _lump_lines(row, "here")
    if np.isfinite(row.get("significance_low", np.nan)):
        lines.insert(-2, ("nearly equal models", _range_text(row)))
    return f"Fit at mass {row['mass']:g} (σ = {row['sigma']:.4g})", lines


def _lump_lines(row: Mapping[str, Any], where: str) -> Lines:
    """What the lump guards against, and what it costs in this row. Older scans cannot say."""
    if "smooth_significance" not in row:
        return []
    if NO_LUMP in row["background"]:
        return [("lump", "none: as in a fit made by hand, no shoulder is allowed under the signal")]
    purpose = "guards against a shoulder under the signal that is too weak to be seen"
    with_lump, without = (f"{row[name]:.2f}" for name in ("significance", "smooth_significance"))
    if with_lump == without:
        return [("lump", f"{purpose}; it costs nothing {where}")]
    return [("lump", f"{purpose}; without it z would be {without} {where}, not {with_lump}")]


def _range_text(row: Mapping[str, Any]) -> str:
    """The range of z among the nearly equal models, in words."""
    return f"z from {row['significance_low']:.2f} to {row['significance_high']:.2f}"


def _excess_text(columns: Columns, k: int) -> str:
    """The line on the excess in row k, with its cross-checks."""
    row = {name: column[k] for name, column in columns.items()}
    convolved = row["calculation"] == "convolution"
    others = [] if convolved else [f"wide model: {row['wide_significance']:.2f}"]
    if np.isfinite(narrow := row.get("narrow_significance", np.nan)):
        others.append(f"{'local sidebands' if convolved else 'narrow window'}: {narrow:.2f}")
    if not np.isclose(row["pvalue"], ndtr(-row["significance"]), atol=0):
        others.append(f"by toys {pvalue_text(row['pvalue'])}")
    if "near_tie" in row["flags"]:
        others.append(f"nearly equal models: {_range_text(row)}")
    if row["flags"] == "sparse":
        others.append("few events")
    return f"local z = {row['significance']:.2f} at mass {row['mass']:.5g} ({'; '.join(others)})"


def flag_counts(columns: Columns) -> Lines:
    """A line for each flag with its number of masses, and advice on the frequent ones."""
    words = Counter(" ".join(columns["flags"].tolist()).split())
    total = len(columns["flags"])
    raised = {name: flag for name, flag in FLAGS.items() if words[name]}
    lines = [(name, f"{words[name]} of {total} masses: {f.meaning}") for name, f in raised.items()]
    advice = {flag.advice for name, flag in raised.items() if words[name] > MANY * total} - {""}
    if "background" not in columns:
        lines += [("what to do", text) for text in sorted(advice)]
    return lines


def edge_lines(edges: Sequence[Sequence[float]], masses: Any, sigmas: Any) -> Lines:
    """A line on the steps and gaps near these masses, if there are any."""
    reach = EDGE_REACH * np.nan_to_num(sigmas)
    low, high = np.min(masses - reach), np.max(masses + reach)
    near = [(a, b) for a, b in edges if a <= high and b >= low]
    if not near:
        return []
    words = [f"a step at {a:.5g}" if a == b else f"a gap from {a:.5g} to {b:.5g}" for a, b in near]
    text = ", ".join(words[:MOST_LISTED])
    if len(words) > MOST_LISTED:
        text += f" and {len(words) - MOST_LISTED} more"
    remedy = "Veto a gap, to search beside it; --adapt keeps clear of both kinds"
    return [("hard edges", f"{text}. {remedy}")]


def _is_listed(flags: str) -> bool:
    """True if an excess with these flags belongs in the summary."""
    return all(FLAGS[flag].listed for flag in flags.split())


def describe_scan(columns: Columns, failures: Mapping[float, str]) -> tuple[str, Lines]:
    """The title and the lines of a scan's summary."""
    mass = columns["mass"]
    flags = columns["flags"]
    z = columns["significance"]
    peaks = excesses(columns)
    results = is_result(columns)
    plain = [k for k in peaks if results[k]]
    lines = [("largest unflagged excess", _excess_text(columns, plain[0]) if plain else "none")]
    lines += [("also", _excess_text(columns, k)) for k in plain[1:] if z[k] > NOTABLE]
    least = min(z[plain[0]], NOTABLE) if plain else 0.0
    doubtful = [k for k in peaks if not results[k] and z[k] > least and _is_listed(flags[k])]
    for k in doubtful[:MOST_LISTED]:
        lines.append(("flagged, not a result", f"{_excess_text(columns, k)} [{flags[k]}]"))
    if len(doubtful) > MOST_LISTED:
        lines.append(("", f"and {len(doubtful) - MOST_LISTED} more flagged excesses"))
    if largest := plain[:1] or doubtful[:1] or peaks[:1]:
        row = {name: column[largest[0]] for name, column in columns.items()}
        lines += _lump_lines(row, "at the largest excess")
    lines += flag_counts(columns)
    if failures:
        lines.append(("first failure", next(iter(failures.values()))))
    return f"Scan of {len(mass)} masses from {np.nanmin(mass):.5g} to {np.nanmax(mass):.5g}", lines


def describe_projection(columns: Columns, failures: Mapping[float, str]) -> tuple[str, Lines]:
    """The title and the lines of a projection's summary, which has expected limits only."""
    mass = columns["mass"]
    limits = columns.get("value_expected", columns["expected"])
    lines = [("projection", PROJECTED)]
    if (known := np.flatnonzero(np.isfinite(limits))).size:
        ends = dict.fromkeys([known[mass[known].argmin()], known[mass[known].argmax()]])
        each = (f"{limits[k]:.4g} at mass {mass[k]:.5g}" for k in ends)
        lines.append(("median expected limit", ", and ".join(each)))
    lines += flag_counts(columns)
    if failures:
        lines.append(("first failure", next(iter(failures.values()))))
    return f"Projection for {len(mass)} masses from {mass.min():.5g} to {mass.max():.5g}", lines


def describe_grid(
    axis: str, sections: Mapping[float, Columns], failures: Mapping[float, str], projected: bool
) -> tuple[str, Lines]:
    """The title and the lines of a grid's summary, section by section."""
    describe = describe_projection if projected else describe_scan
    lines = [
        (f"{axis} {value:g}, {name}", text)
        for value, columns in sections.items()
        for name, text in describe(columns, {})[1]
    ]
    if failures:
        lines.append(("first failure", next(iter(failures.values()))))
    points = sum(len(columns["mass"]) for columns in sections.values())
    return f"Scan of {points} points in mass and {axis}", lines
