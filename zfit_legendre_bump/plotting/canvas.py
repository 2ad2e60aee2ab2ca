"""What all the plots share: figures, colours, labels and saving."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, cast

import matplotlib
import mplhep
import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, FigureBase
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.special import gammaincinv, ndtr

from ..errors import InputError, checked_choice
from ..execution.versions import versions, versions_text
from ..io.files import check_output, replacing
from ..io.labels import as_latex, as_plain_text
from ..spectrum import Floats

# Petroff's colours, which readers with colour blindness can tell apart.
BLUE, ORANGE, RED = "#3f90da", "#ffa90e", "#bd1f01"
GREY, PURPLE, BROWN = "#94a4a2", "#832db6", "#a96b59"
LARGEST_FONT = 13.0  # in points, for a figure of the nominal size
LONGEST_TEXT = 240  # characters of a user's label
FORMATS = (".pdf", ".png", ".svg", ".eps", ".jpg")


def enlargement() -> float:
    """The experiments' styles have large letters, for a figure that is to be shrunk."""
    return float(max(rcParams["font.size"] / LARGEST_FONT, 1.0))


def printable(text: str) -> str:
    """Control characters would break an SVG."""
    return "".join(character if character.isprintable() else " " for character in text)


def _is_valid_formula(text: str) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            MathTextParser("path").parse(text)
    except Exception:  # the parser raises many kinds, also of recursion
        return False
    return True


def styled(key: str, text: str) -> dict[str, Any]:
    """A user's text as matplotlib's keyword of this name. TeX and TLatex are typeset if they are valid."""
    text = printable(str(text)[:LONGEST_TEXT])
    formula = as_latex(text)
    is_formula = "$" in formula and _is_valid_formula(formula)
    shown = formula if is_formula else as_plain_text(text)[: LONGEST_TEXT // 2]
    return {key: shown, "parse_math": is_formula, "usetex": False}


def label_mass(ax: Axes, label: str) -> None:
    ax.set_xlabel(**styled("xlabel", label or "mass"))


def is_logarithmic(low: float, high: float) -> bool:
    """True if an axis of masses over this range is."""
    return low > 0 and high > 4.5 * low


def set_mass_axis(ax: Axes, masses: Floats, label: str | None) -> None:
    """Over the range of these rising masses. With no label, the axis is that of a panel above another."""
    if is_logarithmic(masses[0], masses[-1]):
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis, masses[0], masses[-1])
    if masses[-1] > masses[0]:
        ax.set_xlim(masses[0], masses[-1])
    ax.tick_params(axis="x", pad=5 * enlargement())  # clear of the lowest label on the left
    if label is not None:
        label_mass(ax, label)


def poisson_errors(counts: Floats) -> Floats:
    """Garwood's 68% interval, as the distances (below or above, bin)."""
    low = np.where(counts > 0, gammaincinv(np.maximum(counts, 1e-9), ndtr(-1)), 0.0)
    return np.abs([counts - low, gammaincinv(counts + 1, ndtr(1)) - counts])


def plain_log_ticks(axis: Axis, low: float, high: float) -> None:
    """A few decades need more labels than their powers of ten, and read best as plain numbers."""
    if low >= 1e-3 and high < 1e6:
        steps = (1, 2, 3, 4, 5, 7) if high < 10 * low else (1, 2, 5) if high < 300 * low else (1,)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def style_named(name: str) -> Any:
    """The rcParams of one of mplhep's styles, such as "CMS". Those that need LaTeX are refused."""
    styles = {
        key: style
        for key in dir(mplhep.style)
        if key[0].isupper() and isinstance(style := getattr(mplhep.style, key), dict)
    }
    return styles[
        checked_choice("style", name, [key for key in styles if not styles[key].get("text.usetex")])
    ]


@dataclass(frozen=True)
class Canvas:
    """Where the user wants a plot, and the words to put above it."""

    figure: FigureBase | None = None
    ax: Any = None
    experiment: str | None = None
    caption: str | None = None

    def _given_axes(self, count: int) -> list[Axes]:
        """The user's axes as a list, which must hold from 1 to count of them."""
        axes = np.ravel(np.array(self.ax, object)).tolist()
        if self.figure is not None:
            raise InputError("Give figure= or ax=, and not both.")
        if not (0 < len(axes) <= count and all(isinstance(ax, Axes) for ax in axes)):
            wanted = "one matplotlib Axes" if count == 1 else f"from 1 to {count} matplotlib Axes"
            raise InputError(f"For this plot ax= takes {wanted}, not {self.ax!r}.")
        return axes

    def panels(
        self, width: float, height: float, count: int, make: Callable[[FigureBase], Any]
    ) -> list[Axes]:
        """The user's axes, which may be fewer than count, or else those that make puts in the figure.

        A new figure is pyplot's, so that plt.show() and notebooks display it.
        """
        if self.ax is not None:
            return self._given_axes(count)
        figure = self.figure
        if figure is None:
            import matplotlib.pyplot as plt

            figure = plt.figure()
        if not isinstance(figure, FigureBase):
            raise InputError(
                f"figure= takes a Figure or a SubFigure, not {figure!r}. Axes go in ax=."
            )
        if isinstance(figure, Figure):  # a SubFigure has the size that its parent gives it
            figure.set_size_inches(enlargement() * width, enlargement() * height)
            figure.set_layout_engine("constrained")
        return np.ravel(np.array(make(figure), object)).tolist()

    def finished(self, axes: Sequence[Axes], title: str = "") -> Figure:
        """The whole figure, with words above its first panel. An experiment's label replaces our title."""
        ax = axes[0]
        write = partial(ax.annotate, textcoords="offset points", va="bottom")
        if self.experiment:
            name, _, rest = str(self.experiment).partition(" ")
            position: dict[str, Any] = {"xy": (0, 1), "xytext": (0, 3), "xycoords": "axes fraction"}
            first = write(**styled("text", name), **position, weight="bold", size="x-large")
            position = {"xy": (1, 0), "xytext": (5, 0), "xycoords": first}
            write(**styled("text", rest), **position, style="italic", size="large")
        elif title:
            room = 1.6 * rcParams["font.size"] if self.caption else 0.0
            ax.set_title(title, fontsize="medium", parse_math=False, pad=6 + room)
        if self.caption:
            position = {"xy": (1, 1), "xytext": (0, 3), "xycoords": "axes fraction"}
            write(**styled("text", self.caption), **position, ha="right", size="large")
        return cast(Figure, ax.get_figure(root=True))


def check_plot_path(path: Path) -> None:
    check_output(path, "a plot", FORMATS)


def _metadata(suffix: str) -> dict[str, Any]:
    """The arguments of savefig that put the versions into a file with this ending."""
    software = versions_text(versions() | {"matplotlib": matplotlib.__version__})
    if suffix == ".jpg":
        return {"pil_kwargs": {"comment": software}}
    return {"metadata": {"Software" if suffix == ".png" else "Creator": software}}


def save_figure(figure: Figure, path: str | PathLike[str]) -> None:
    """Write the figure as the name ends, with the versions of the software in its metadata."""
    check_plot_path(Path(path))
    with replacing(Path(path)) as draft:
        figure.savefig(draft, dpi=130, **_metadata(draft.suffix.lower()))


def as_html_image(draw: Callable[..., Figure], text: str) -> str:
    """An <img> element that holds the drawing as a PNG, with text as its description."""
    stream = io.BytesIO()
    draw(figure=Figure()).savefig(stream, format="png", dpi=110)
    return f'<img alt="{text}" src="data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}">'
