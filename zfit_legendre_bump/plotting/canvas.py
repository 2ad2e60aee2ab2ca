"""What all the plots share: figures, colours, labels and saving."""

import base64
import io
from collections.abc import Callable
from os import PathLike
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..io.files import check_output, replacing

# Petroff's colours, which readers with colour blindness can tell apart.
BLUE, ORANGE, RED = "#3f90da", "#ffa90e", "#bd1f01"
GREY, PURPLE, BROWN = "#94a4a2", "#832db6", "#a96b59"
FORMATS = (".pdf", ".png", ".svg", ".eps", ".jpg")


def figure_or_new(figure: Figure | None, width: float, height: float) -> Figure:
    """A new figure is pyplot's, so that plt.show() and notebooks display it."""
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def printable(text: str) -> str:
    """Control characters would break an SVG."""
    return "".join(character if character.isprintable() else " " for character in text)


def label_mass(ax: Axes, label: str) -> None:
    # The label comes from the user's file, and must not be read as TeX.
    ax.set_xlabel(printable(label)[:120] or "mass", parse_math=False, usetex=False)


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
