"""From the solver's rows to the reported columns."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfinv, ndtr, ndtri

from ..errors import InputError, checked_number
from ..model.category import Category
from ..model.windows import Windows
from ..solver import problem as field
from ..spectrum import Columns, Floats
from .flags.raising import events_under_signal, flag_words, gof_pvalue, raised_flags
from .profiles.profile import Quantities

ONE_SIGMA = float(ndtr(1) - ndtr(-1))
_FROM_ROW = {
    "signal_yield": field.YIELD,
    "yield_low": field.LOW,
    "yield_high": field.HIGH,
    "significance": field.SIGNIFICANCE,
    "upper_limit": field.LIMIT,
    "wide_yield": field.WIDE_YIELD,
    "wide_error": field.WIDE_ERROR,
    "wide_significance": field.WIDE_SIGNIFICANCE,
}
COLUMNS = ["mass", "sigma", *_FROM_ROW, "gof_pvalue", "modes", "flags"]
COLUMNS.insert(COLUMNS.index("upper_limit"), "pvalue")
_ROW_FIELDS = np.array(list(_FROM_ROW.values()))
NEIGHBOURHOOD = 3.0  # in σ: an excess is the highest point within this distance,
VALLEY = 2.0  # unless z falls by so much between the two
DENSITY = "background_density"
SHARE = "signal_share"
# The columns that say what was observed, which a projection leaves empty.
OBSERVED = (
    *("signal_yield", "yield_low", "yield_high", "significance", "pvalue", "upper_limit"),
    *("gof_pvalue", "significance_low", "significance_high"),
    *(
        f"{model}_{name}"
        for model in ("wide", "narrow", "smooth")
        for name in ("yield", "significance")
    ),
)
UNDER_SIGNAL = "_under_signal"  # a column that decides between toys and formulae, and is not shown


def _checked_level(cl: float, above: float) -> float:
    """The confidence level, if it lies between above and 1. A percentage is refused as such."""
    if 1 < checked_number("cl", cl) < 100:
        raise InputError(f"cl={cl:g} is a percentage. Give a probability, cl={cl / 100:g}.")
    return checked_number("cl", cl, above=above, below=1.0)


def interval_level(cl: float) -> float:
    """The rise of the profile at the ends of an interval: the quantile of χ² with one degree."""
    return float(2 * erfinv(_checked_level(cl, 0.0)) ** 2)


def answers_in(row: list[float]) -> dict[str, float]:
    """The fields of one of the solver's rows, by the names of their columns."""
    return {name: row[index] for name, index in _FROM_ROW.items()}


def limit_quantities(cl: float, cls: bool) -> Quantities:
    """What to ask of a profile for an upper limit at this confidence level, with CLs or without."""
    alpha = 1 - _checked_level(cl, 0.5)
    return Quantities(alpha=alpha, limit_level=0.0 if cls else float(ndtri(alpha)) ** 2)


def adequacy_cells(categories: Sequence[Category]) -> int:
    """The number of cells for the goodness of fit: the most that any category asks for."""
    return max([category.cells for category in categories])


def mode_words(categories: Sequence[Category], submodels: Sequence[int]) -> str:
    """The modes of each category's submodel."""
    pairs = zip(categories, submodels, strict=True)
    return " | ".join(category.family.words(submodel) for category, submodel in pairs)


def to_columns(
    categories: Sequence[Category], windows: Sequence[Windows], rows: Floats, modes: ArrayLike
) -> Columns:
    """The columns of a scan, from the solver's rows. A row that lacks any answer fails, and shows none."""
    numbers = rows[:, _ROW_FIELDS].T
    if (failed := np.asarray(~np.isfinite(numbers).all(axis=0))).any():
        rows = np.where(failed[:, None], np.nan, rows)
        numbers = np.where(failed, np.nan, numbers)
    columns = dict(zip(_FROM_ROW, numbers, strict=True)) | {
        "mass": windows[0].masses,
        "sigma": reduce(np.minimum, (window.sigmas for window in windows)),
        "pvalue": ndtr(-rows[:, field.SIGNIFICANCE]),
        "gof_pvalue": gof_pvalue(rows),
        "modes": np.where(failed, "", modes),
        "flags": flag_words(raised_flags(categories, windows, rows) | {"failed": failed}),
    }
    return {name: columns[name] for name in COLUMNS} | {
        UNDER_SIGNAL: events_under_signal(categories, rows)
    }


def joined(pieces: Sequence[Columns]) -> Columns:
    """The rows of all the pieces, one after another."""
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def failed_columns(mass: float, sigma: float, flag: str) -> Columns:
    """The row of a mass that has no answers, with the flag that says why."""
    known = {"mass": mass, "sigma": sigma, "modes": "", "flags": flag}
    return {name: np.array([known.get(name, np.nan)]) for name in (*COLUMNS, UNDER_SIGNAL, DENSITY)}


def without_observed(columns: Columns) -> Columns:
    """The columns with NaN for all that is observed, as a projection shows them."""
    empty = np.full(len(columns["mass"]), np.nan)
    return {name: empty if name in OBSERVED else column for name, column in columns.items()}


def excesses(columns: Columns) -> list[int]:
    """The rows at which z > 0 peaks, the highest first. A peak's shoulders are not excesses."""
    z = np.nan_to_num(columns["significance"], nan=-np.inf)
    mass = columns["mass"]
    order = np.argsort(mass, kind="stable")
    reach = NEIGHBOURHOOD * columns["sigma"]
    starts = mass[order].searchsorted(mass - reach)
    stops = mass[order].searchsorted(mass + reach, side="right")
    in_order = z[order]
    ranks = np.argsort(order)

    def stands_out(k: int) -> bool:
        """True if a valley lies on the way to every higher point nearby."""
        for side in (in_order[starts[k] : ranks[k]][::-1], in_order[ranks[k] + 1 : stops[k]]):
            higher = np.flatnonzero(side > z[k])
            if higher.size and not (side[: higher[0]] < z[k] - VALLEY).any():
                return False
        return True

    peaks = [k for k in np.flatnonzero(z > 0).tolist() if stands_out(k)]
    return sorted(peaks, key=lambda k: -z[k])
