"""A whole search as one HTML page that needs no other file."""

import base64
import io
import json
from collections.abc import Iterator
from html import escape

from matplotlib.figure import Figure

from .. import display
from ..plotting.scan import plot_adequacy, plot_spectra
from ..result import FitResult, fit_with
from ..scan import Scan
from ..studies.validation import Validation

MOST_EXCESSES = 3
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
img { max-width: 100%; } caption { text-align: left; font-weight: bold; }
table { border-collapse: collapse; margin: 1rem 0; display: block; overflow-x: auto; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: right; vertical-align: top; }
pre { background: #f5f5f5; padding: 1rem; overflow-x: auto; }
"""


def _image(figure: Figure, text: str) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=110)
    return f'<img alt="{text}" src="data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}">'


def _top_fits(scan: Scan) -> Iterator[FitResult]:
    """Of the largest excesses without a flag, then of the largest with one."""
    peaks, settings = display.excesses(dict(scan)), scan.settings
    plain = [k for k in peaks if not scan["flags"][k]][:MOST_EXCESSES]
    flagged = [k for k in peaks if scan["flags"][k] and "failed" not in scan["flags"][k]][:1]
    if scan._fitter is None:
        return
    for k in plain + flagged:
        yield fit_with(
            scan._fitter, float(scan["mass"][k]), settings["calculation"], settings["seed"]
        )


def _sections(scan: Scan) -> Iterator[str]:
    yield f"<h1>Bump hunt</h1>{scan._repr_html_()}"
    yield f"<h2>Spectrum</h2><p>{escape('; '.join(repr(own)[1:-1] for own in scan.spectra))}</p>"
    yield _image(plot_spectra(scan, Figure()), "The spectrum")
    yield "<h2>Adequacy of the background model</h2>"
    yield _image(plot_adequacy(dict(scan), scan.spectra[0].label, Figure()), "Goodness of fit")
    yield "<h2>p-values and limits</h2>"
    yield _image(scan.plot(figure=Figure()), "Local p-values and upper limits")
    missing = "<p>The p-values are local. The global one was not computed.</p>"
    yield scan.look_elsewhere._repr_html_() if scan.look_elsewhere else missing
    yield "<h2>Largest excesses</h2>"
    fits = [
        fit._repr_html_() + _image(fit.plot(figure=Figure()), "The fit") for fit in _top_fits(scan)
    ]
    yield "".join(fits) or "<p>None, or the scan was read from a file and has no fits to draw.</p>"
    yield "<h2>Validation</h2>"
    if isinstance(scan.validation, Validation):
        yield scan.validation._repr_html_() + _image(
            scan.validation.plot(figure=Figure()), "Coverage"
        )
    else:
        yield "<p>Not run.</p>"
    yield f"<h2>Settings</h2><pre>{escape(json.dumps(scan.settings, indent=1, ensure_ascii=False))}</pre>"


def report(scan: Scan) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>Bump hunt</title><style>{STYLE}</style></head>'
        f"<body>{''.join(_sections(scan))}</body></html>\n"
    )
