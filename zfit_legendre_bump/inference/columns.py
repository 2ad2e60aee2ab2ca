"""From the solver's rows to the reported columns and flags."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import chdtrc, chdtri, erfinv, ndtr, ndtri

from ..display import MEANINGS
from ..errors import InputError, checked_number
from ..model.design import Design
from ..model.windows import Windows
from ..solver import problem as field
from ..spectrum import Floats
from .calibration import SPARSE
from .profile import Wanted

Columns = dict[str, NDArray[Any]]

ONE_SIGMA = float(ndtr(1) - ndtr(-1))
POOR_FIT = 1e-3  # a lower p-value of the goodness of fit is flagged
FLAGS = tuple(MEANINGS)
COLUMNS = (
    "mass",
    "sigma",
    "signal_yield",
    "yield_low",
    "yield_high",
    "significance",
    "pvalue",
    "upper_limit",
    "wide_yield",
    "wide_error",
    "wide_significance",
    "gof_pvalue",
    "modes",
    "flags",
)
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
_ROW_FIELDS = np.array(list(_FROM_ROW.values()))
UNDER_SIGNAL = "_under_signal"  # a column that decides between toys and formulae, and is not shown


def _checked_level(cl: float, above: float) -> float:
    if 1 < checked_number("cl", cl) < 100:
        raise InputError(f"cl={cl:g} is a percentage. Give a probability, cl={cl / 100:g}.")
    return checked_number("cl", cl, above=above, below=1.0)


def interval_level(cl: float) -> float:
    """The rise of the profile at the ends of an interval: the quantile of χ² with one degree."""
    return float(2 * erfinv(_checked_level(cl, 0.0)) ** 2)


def is_complete(row: list[float]) -> bool:
    return math.isfinite(sum([row[place] for place in _FROM_ROW.values()]))


def limit_wanted(cl: float, cls: bool) -> Wanted:
    alpha = 1 - _checked_level(cl, 0.5)
    return Wanted(alpha=alpha, limit_level=0.0 if cls else float(ndtri(alpha)) ** 2)


def adequacy_cells(designs: Sequence[Design]) -> int:
    return max([design.cells for design in designs])


def mode_words(modes: Sequence[Sequence[int]]) -> str:
    """The modes of each category's submodel."""
    return " | ".join(" ".join(map(str, own)) or "none" for own in modes)


def gof_pvalue(rows: Floats) -> Floats:
    degrees = rows[..., field.DEGREES]
    return np.where(degrees > 0, chdtrc(degrees, rows[..., field.CHI2]), np.nan)


@cache
def _poor_chi2(most_degrees: int) -> Floats:
    return np.append(np.inf, chdtri(np.arange(1, most_degrees + 1), POOR_FIT))


def is_poor(rows: Floats) -> NDArray[np.bool_]:
    degrees = np.fmax(rows[:, field.DEGREES], 0).astype(int)
    return rows[:, field.CHI2] > _poor_chi2(int(degrees.max()))[degrees]


@cache
def _words(bits: int) -> str:
    return " ".join(flag for k, flag in enumerate(FLAGS) if bits >> k & 1)


def in_words(codes: NDArray[np.int64], describe: Callable[[int], str]) -> NDArray[np.str_]:
    """Describe each distinct code once: a loop over the rows would keep other threads waiting."""
    used = np.flatnonzero(np.bincount(codes))
    return np.array(list(map(describe, used.tolist())))[used.searchsorted(codes)]


def flag_words(raised: Mapping[str, Any]) -> NDArray[np.str_]:
    bits = sum(np.asarray(where, int) << FLAGS.index(flag) for flag, where in raised.items())
    return in_words(np.ravel(bits), _words)


def has_flag(flags: NDArray[np.str_], *names: str) -> NDArray[np.bool_]:
    return np.array([not set(names).isdisjoint(words.split()) for words in flags.tolist()])


def raised_flags(
    designs: Sequence[Design], windows: Sequence[Windows], rows: Floats
) -> dict[str, Any]:
    """Those that do not depend on the signal's yield."""
    raised = {
        "poor_fit": is_poor(rows),
        "sparse": (rows[:, field.UNDER_SIGNAL] < SPARSE) | (rows[:, field.DEGREES] == 0),
    }
    for design, own in zip(designs, windows, strict=True):
        found = {"edge": own.clipped, "spurious": design.doubtful}
        found |= {"overdispersed": design.scatter.excessive(own), **design.nearness(own)}
        raised |= {flag: raised.get(flag, False) | where for flag, where in found.items()}
    return raised


def to_columns(
    designs: Sequence[Design], windows: Sequence[Windows], rows: Floats, modes: ArrayLike
) -> Columns:
    """A row with any answer missing has failed, and then shows none of them."""
    numbers = rows[:, _ROW_FIELDS].T
    if (failed := np.asarray(~np.isfinite(numbers).all(axis=0))).any():
        rows, numbers = np.where(failed[:, None], np.nan, rows), np.where(failed, np.nan, numbers)
    found = dict(zip(_FROM_ROW, numbers, strict=True)) | {
        "mass": windows[0].masses,
        "sigma": reduce(np.minimum, (own.sigmas for own in windows)),
        "pvalue": ndtr(-rows[:, field.SIGNIFICANCE]),
        "gof_pvalue": gof_pvalue(rows),
        "modes": np.where(failed, "", modes),
        "flags": flag_words(raised_flags(designs, windows, rows) | {"failed": failed}),
    }
    return {name: found[name] for name in COLUMNS} | {UNDER_SIGNAL: rows[:, field.UNDER_SIGNAL]}


def joined(pieces: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def failed_columns(mass: float, sigma: float, flag: str) -> Columns:
    found = {"mass": mass, "sigma": sigma, "modes": "", "flags": flag}
    return {name: np.array([found.get(name, np.nan)]) for name in (*COLUMNS, UNDER_SIGNAL)}
