"""From the solver's rows to the reported columns and flags."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, erfinv, ndtr

from ..errors import InputError, checked_number
from ..model.design import Design
from ..model.windows import Windows
from ..solver import problem as field
from ..spectrum import Floats
from .profile import Wanted

Columns = dict[str, NDArray[Any]]

ONE_SIGMA = float(ndtr(1) - ndtr(-1))
POOR_FIT = 1e-3  # a lower p-value of the goodness of fit is flagged
SPARSE = 30.0  # fewer background events under the signal are flagged
FLAGS = ("poor_fit", "sparse", "edge", "failed")
_FLAG_WORDS = np.array(
    [" ".join(f for i, f in enumerate(FLAGS) if bits >> i & 1) for bits in range(2 ** len(FLAGS))]
)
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


def _checked_level(cl: float, above: float) -> float:
    if 1 < checked_number("cl", cl) < 100:
        raise InputError(f"cl={cl:g} is a percentage. Give a probability, cl={cl / 100:g}.")
    return checked_number("cl", cl, above=above, below=1.0)


def interval_level(cl: float) -> float:
    """The rise of the profile at the ends of an interval: the quantile of χ² with one degree."""
    return float(2 * erfinv(_checked_level(cl, 0.0)) ** 2)


def limit_alpha(cl: float) -> float:
    return 1 - _checked_level(cl, 0.5)


def scan_row(designs: Sequence[Design], cl: float) -> Wanted:
    """Every column. The goodness of fit has about one cell per σ, and two or more per parameter."""
    cells = max(max(round(design.window), 2 * design.family.parameters) for design in designs)
    return Wanted(level=1.0, alpha=limit_alpha(cl), cells=cells)


def mode_words(modes: Sequence[Sequence[int]]) -> str:
    """The modes of each category's submodel."""
    return " | ".join(" ".join(map(str, own)) or "none" for own in modes)


def gof_pvalue(rows: Floats) -> Floats:
    degrees = rows[..., field.DEGREES]
    return np.where(degrees > 0, chdtrc(degrees, rows[..., field.CHI2]), np.nan)


def to_columns(windows: Sequence[Windows], rows: Floats, modes: NDArray[np.str_]) -> Columns:
    """A row with any answer missing has failed, and then shows none of them."""
    failed = ~np.isfinite(rows[:, list(_FROM_ROW.values())]).all(axis=1)
    rows = np.where(failed[:, None], np.nan, rows)
    gof = gof_pvalue(rows)
    sparse = (rows[:, field.UNDER_SIGNAL] < SPARSE) | (rows[:, field.ON_BOUNDARY] > 0)
    sparse |= rows[:, field.DEGREES] == 0
    clipped = reduce(np.logical_or, (own.clipped for own in windows))
    found = {name: rows[:, index] for name, index in _FROM_ROW.items()} | {
        "mass": windows[0].masses,
        "sigma": reduce(np.minimum, (own.sigmas for own in windows)),
        "pvalue": ndtr(-rows[:, field.SIGNIFICANCE]),
        "gof_pvalue": gof,
        "modes": np.where(failed, "", modes),
        "flags": _FLAG_WORDS[(gof < POOR_FIT) + 2 * sparse + 4 * clipped + 8 * failed],
    }
    return {name: found[name] for name in COLUMNS}


def joined(pieces: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def failed_columns(mass: float, sigma: float) -> Columns:
    found = {"mass": mass, "sigma": sigma, "modes": "", "flags": "failed"}
    return {name: np.array([found.get(name, np.nan)]) for name in COLUMNS}
