"""A whole search as one HTML page that needs no other file."""

import json
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ..execution.versions import versions_text
from ..inference.columns import excesses
from ..io.files import replacing
from .check import Check
from .fit import FitResult
from .methods_text import methods_paragraph
from .provenance import checksum
from .validation import Validation

MOST_EXCESSES = 3
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
img { max-width: 100%; } caption { text-align: left; font-weight: bold; }
table { border-collapse: collapse; margin: 1rem 0; display: block; overflow-x: auto; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: right; vertical-align: top; }
pre { background: #f5f5f5; padding: 1rem; overflow-x: auto; }
"""


def _top_fits(scan: Any, most: int) -> Iterator[FitResult]:
    """Of the largest excesses without a flag, then of the largest with one."""
    if not scan._calculations:
        return
    peaks = excesses(dict(scan))
    plain = [k for k in peaks if not scan["flags"][k]][:most]
    flagged = [k for k in peaks if scan["flags"][k] and "failed" not in scan["flags"][k]][:1]
    for k in plain + flagged:
        yield scan._calculations.fit(scan, float(scan["mass"][k]))


def _fit_sections(fit: FitResult, with_impacts: bool) -> Iterator[str]:
    """The HTML of one fit: its summary, its plot and, if wanted, its pulls and impacts."""
    from ..plotting.canvas import as_html_image as image

    yield fit._repr_html_() + image(fit.plot, "The fit")
    if with_impacts and any(category.nuisance_parameters for category in fit._local.categories):
        impacts = fit.impacts()
        yield f"<h3>Pulls and impacts</h3>{image(impacts.plot, 'Pulls and impacts')}{impacts._repr_html_()}"


def _sections(scan: Any) -> Iterator[str]:
    """The HTML of the report, piece by piece."""
    from ..plotting.canvas import Canvas
    from ..plotting.canvas import as_html_image as image
    from ..plotting.scan_plot import plot_spectra

    spectra = list({checksum(spectrum): spectrum for spectrum in scan.spectra}.values())
    yield f"<p>{escape('; '.join(repr(spectrum)[1:-1] for spectrum in spectra))}</p>"
    curves = scan._backgrounds()
    for curve in curves:
        yield image(curve.plot, "The spectrum and its background") + curve._repr_html_()
    if not curves:
        yield image(
            lambda figure: plot_spectra(spectra, dict(scan), Canvas(figure)), "The spectrum"
        )
    yield f"<h2>Summary</h2>{scan._repr_html_()}"
    if scan._is_projected:
        yield "<h2>Expected limits</h2>" + image(scan.plot, "Expected upper limits")
    else:
        yield from _observed_sections(scan)
    yield "<h2>Validation</h2>"
    if isinstance(scan.validation, Validation):
        yield scan.validation._repr_html_() + image(scan.validation.plot, "Coverage")
    else:
        yield "<p>Not run.</p>"
    yield f"<h2>Settings</h2><pre>{escape(json.dumps(scan.settings, indent=1, ensure_ascii=False))}</pre>"
    yield f"<h2>Methods</h2><p>{escape(methods_paragraph(scan))}</p>"


def _observed_sections(scan: Any) -> Iterator[str]:
    """The HTML of the parts that need data, which a projection leaves out."""
    from ..plotting.canvas import as_html_image as image

    yield "<h2>p-values and limits</h2>"
    yield image(scan.plot, "Local p-values and upper limits")
    missing = "<p>The p-values are local. The global one was not computed.</p>"
    yield scan.look_elsewhere._repr_html_() if scan.look_elsewhere else missing
    for value, section in scan._sections().items():
        where = f" at {escape(scan.axis)} {value:g}" if scan.axis else ""
        if scan.axis:
            yield f"<h2>p-values and limits{where}</h2>"
            yield image(section.plot, "Local p-values and upper limits")
        yield f"<h2>Adequacy of the background model{where}</h2>"
        yield image(Check(dict(section), section.spectra[0].label, []).plot, "Goodness of fit")
        yield f"<h2>Largest excesses{where}</h2>"
        fits = _top_fits(section, 1 if scan.axis else MOST_EXCESSES)
        highest = np.nanmax(section["significance"]) == np.nanmax(scan["significance"])
        parts = [
            part for k, fit in enumerate(fits) for part in _fit_sections(fit, highest and k == 0)
        ]
        yield (
            "".join(parts)
            or "<p>None, or the scan was read from a file and has no fits to draw.</p>"
        )


def write_page(
    path: Path, title: str, sections: Iterable[str], made_with: Mapping[str, str]
) -> None:
    """Write a page of these sections, which are HTML, with the versions that made them at its foot."""
    footer = f"<footer><p>Made with {escape(versions_text(made_with))}.</p></footer>"
    with replacing(path) as draft:
        page = (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<link rel="icon" href="data:,"><title>{title}</title><style>{STYLE}</style></head>'
            f"<body><h1>{title}</h1>{''.join(sections)}{footer}</body></html>\n"
        )
        draft.write_text(page, encoding="utf-8")


def write_report(path: Path, scan: Any) -> None:
    write_page(path, "Bump hunt", _sections(scan), scan.settings["versions"])
