"""What all the plots share: figures, colours, labels and saving."""

import base64
import io
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import mplhep
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ..errors import checked_choice
from ..io.files import check_output, replacing
from ..io.labels import as_plain_text

# Petroff's colours, which readers with colour blindness can tell apart.
BLUE, ORANGE, RED = "#3f90da", "#ffa90e", "#bd1f01"
GREY, PURPLE, BROWN = "#94a4a2", "#832db6", "#a96b59"
LARGEST_FONT = 13.0  # in points, for a figure of the nominal size
FORMATS = (".pdf", ".png", ".svg", ".eps", ".jpg")


def enlargement() -> float:
    """The experiments' styles have large letters, for a figure that is to be shrunk."""
    return float(max(rcParams["font.size"] / LARGEST_FONT, 1.0))


def figure_or_new(figure: Figure | None, width: float, height: float) -> Figure:
    """A new figure is pyplot's, so that plt.show() and notebooks display it."""
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    figure.set_size_inches(enlargement() * width, enlargement() * height)
    figure.set_layout_engine("constrained")
    return figure


def printable(text: str) -> str:
    """Control characters would break an SVG."""
    return "".join(character if character.isprintable() else " " for character in text)


def label_mass(ax: Axes, label: str) -> None:
    # The label comes from the user's file, and must not be read as TeX.
    ax.set_xlabel(
        printable(as_plain_text(label[:240]))[:120] or "mass", parse_math=False, usetex=False
    )


def plain_log_ticks(axis: Axis, low: float, high: float) -> None:
    """A few decades need more labels than their powers of ten, and read best as plain numbers."""
    if low >= 1e-3 and high < 1e6:
        steps = (1, 2, 3, 4, 5, 7) if high < 10 * low else (1, 2, 5) if high < 300 * low else (1,)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def style_named(name: str) -> Any:
    styles = {
        key: style
        for key in dir(mplhep.style)
        if key[0].isupper() and isinstance(style := getattr(mplhep.style, key), dict)
    }
    return styles[
        checked_choice("style", name, [key for key in styles if not styles[key].get("text.usetex")])
    ]


def with_experiment(figure: Figure, experiment: str | None, caption: str | None = None) -> Figure:
    """Above the first axes, as the experiments write it: their name in bold, and the rest in italics."""
    ax = figure.axes[0]
    write = partial(
        ax.annotate, textcoords="offset points", va="bottom", parse_math=False, usetex=False
    )
    if experiment:
        name, _, rest = printable(str(experiment)).partition(" ")
        first = write(name, (0, 1), (0, 3), "axes fraction", weight="bold", size="x-large")
        write(rest, (1, 0), (5, 0), first, style="italic", size="large")
    if caption:
        write(printable(str(caption)), (1, 1), (0, 3), "axes fraction", ha="right", size="large")
    if experiment or caption:
        figure.suptitle(ax.get_title() or figure.get_suptitle(), size="medium", parse_math=False)
        ax.set_title("")
    return figure


def check_plot_path(path: Path) -> None:
    check_output(path, "a plot", FORMATS)


def save_figure(figure: Figure, path: str | PathLike[str]) -> None:
    check_plot_path(Path(path))
    with replacing(Path(path)) as draft:
        figure.savefig(draft, dpi=130)


def as_html_image(draw: Callable[..., Figure], text: str) -> str:
    stream = io.BytesIO()
    draw(figure=Figure()).savefig(stream, format="png", dpi=110)
    return f'<img alt="{text}" src="data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}">'
