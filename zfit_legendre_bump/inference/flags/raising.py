"""The table of flags: what each means, and what it does to the global p-value and the summary."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, chdtri

from ...model.category import Category
from ...model.survey.heavy_events import has_heavy_events
from ...model.survey.scatter import is_scaled
from ...model.windows import Windows
from ...solver import problem as field
from ...solver.adequacy import runs_out_of_modes
from ...spectrum import Columns, Floats

POOR_FIT = 1e-3  # a lower p-value of the goodness of fit is flagged
SPARSE = 30.0  # with fewer background events under the signal, the asymptotic formulae fail
VERY_SPARSE = 20.0  # below this they are not used at all
WIDE_BINS = 3.0  # in σ: in wider bins, a limit at an edge is a third above that at a centre
NOTABLE_Z = 3.0  # adapt tests a larger |z| with the models that are nearly as good

# What a flag at a mass means for the global p-value.
COUNTS = "the mass counts"
SKIPPED = "the mass is skipped in the data, and in each toy that has a poor fit there"
UNTESTED = "no toy can raise the flag, so the mass is left out of the data and all the toys"


class Flag(NamedTuple):
    """What one flag means, how the global p-value and the summary treat it, and its colour in plots."""

    meaning: str
    in_global_p: str
    colour: str
    advice: str = ""  # for the summary, if many masses have the flag
    listed: bool = True  # may the summary show an excess there, as flagged and not a result?


_ADAPT = "try --adapt, or LegendreBackground(adapt=True); veto or declare known resonances"
FLAGS = {
    "poor_fit": Flag("the wide model does not describe the data", SKIPPED, "#bd1f01", _ADAPT),
    "sparse": Flag("too few events for the asymptotic formulae", COUNTS, "#ffa90e"),
    "edge": Flag("the window meets the end of the spectrum, and is off centre", COUNTS, "#832db6"),
    "failed": Flag("some or all of its numbers are missing", UNTESTED, "black"),
    "vetoed": Flag("in a vetoed range, so not tested", UNTESTED, "black"),
    "near_veto": Flag("part of the signal or its sidebands is vetoed", UNTESTED, "#94a4a2"),
    "near_resonance": Flag("a known resonance could be taken for the signal", UNTESTED, "#3f90da"),
    "spurious": Flag("adapt cannot vouch for the background there", UNTESTED, "#a96b59"),
    "overdispersed": Flag(
        "bins scatter more than Poisson allows, so errors are too small", UNTESTED, "#a96b59"
    ),
    "hard_edge": Flag(
        "the window holds a gap or a step, which can fake a signal",
        UNTESTED,
        "#717581",
        listed=False,
    ),
    "steep": Flag(
        "the modes run out before the background is described; use --adapt", SKIPPED, "#e76300"
    ),
    "ghost": Flag(
        "its excess or deficit is an echo of a stronger peak nearby",
        SKIPPED,
        "#92dadd",
        listed=False,
    ),
    "near_tie": Flag(
        "a nearly equal background model takes its excess or deficit away", COUNTS, "#964a8b"
    ),
    "contradicted": Flag(
        "the narrow window disagrees with the curve about the background there", SKIPPED, "#a96b59"
    ),
    "floating_peak": Flag(
        "the peak may move, so the local p-value is too small", COUNTS, "#b9ac70"
    ),
    "narrow": Flag(
        "the spectrum is narrower than the window, so there are fewer modes", COUNTS, "#b9ac70"
    ),
    "not_counts": Flag(
        "the values look scaled and have no variances, so errors are wrong", COUNTS, "#a96b59"
    ),
    "heavy_events": Flag(
        "a few events there have far larger weights than the rest, so errors are too small",
        UNTESTED,
        "#a96b59",
    ),
    "wide_bins": Flag(
        "the bins are much wider than σ, so the answer depends on their edges", COUNTS, "#b9ac70"
    ),
}
HARMLESS = {"edge", "sparse", "narrow", "floating_peak"}  # a limit with these can be published
FLAG_COLOURS = {name: flag.colour for name, flag in FLAGS.items()}


def sparse_share(under_signal: float) -> float:
    """The weight of the answer for few events. It changes smoothly, so that a limit curve has no step."""
    if not under_signal < SPARSE:
        return 0.0
    return min((SPARSE - under_signal) / (SPARSE - VERY_SPARSE), 1.0)


def blind_events(categories: Sequence[Category]) -> float:
    """The background under the signal by the sidebands of adapt; NaN for any other model.

    For several categories it is that of the one counting experiment that is as skewed as their sum.
    """
    information = skew = 0.0
    for category in categories:
        if not (adapted := category.adapted):
            return math.nan
        efficiency = category.efficiencies(np.array([adapted.mass])).item()
        weight = np.interp(adapted.mass, category.spectrum.centres, category.spectrum.weights)
        signal = efficiency / weight
        information += signal**2 / adapted.under_signal
        skew += signal**3 / adapted.under_signal**2
    return information**3 / skew**2


def events_under_signal(categories: Sequence[Category], rows: Floats) -> Floats:
    """The background under the signal in each row. Where sidebands give it, no signal changes it."""
    blind = blind_events(categories)
    return rows[:, field.UNDER_SIGNAL] if math.isnan(blind) else np.full(len(rows), blind)


def gof_pvalue(rows: Floats) -> Floats:
    """The p-value of each row's χ²; NaN where it has no degrees of freedom."""
    degrees = rows[..., field.DEGREES]
    return np.where(degrees > 0, chdtrc(degrees, rows[..., field.CHI2]), np.nan)


@cache
def _poor_chi2(most_degrees: int) -> Floats:
    """The χ² above which a fit is poor, for each number of degrees of freedom from 0 to this."""
    return np.append(np.inf, chdtri(np.arange(1, most_degrees + 1), POOR_FIT))


def is_poor(rows: Floats) -> NDArray[np.bool_]:
    """For each row, whether the p-value of its goodness of fit is below POOR_FIT."""
    degrees = np.fmax(rows[:, field.DEGREES], 0).astype(int)
    return rows[:, field.CHI2] > _poor_chi2(int(degrees.max()))[degrees]


def is_steep(rows: Floats) -> NDArray[np.bool_]:
    """For each row, whether the modes run out before the background is described."""
    return np.asarray(runs_out_of_modes(*rows[:, field.EARLIER_GAIN : field.FIELDS].T))


@cache
def _words(bits: int) -> str:
    """The names of the flags whose bits are set, in the order of FLAGS."""
    return " ".join(flag for k, flag in enumerate(FLAGS) if bits >> k & 1)


def in_words(codes: NDArray[Any], describe: Callable[[Any], str]) -> NDArray[np.str_]:
    """The description of each code, made once: a loop over the rows would keep other threads waiting."""
    used = np.unique(codes)
    return np.array(list(map(describe, used.tolist())))[used.searchsorted(codes)]


def flag_words(raised: Mapping[str, Any]) -> NDArray[np.str_]:
    """Each row's flags as one string, given for each flag where it is raised."""
    bits = sum(np.asarray(where, int) << list(FLAGS).index(flag) for flag, where in raised.items())
    return in_words(np.ravel(bits), _words)


def with_flag(flags: NDArray[np.str_], name: str, where: Any) -> NDArray[np.str_]:
    """The flags of each row, with this one added where it is raised."""
    return np.strings.strip(flags + np.where(where, f" {name}", "")) if np.any(where) else flags


def has_flag(flags: NDArray[np.str_], *names: str) -> NDArray[np.bool_]:
    """For each row, whether it has any of these flags."""
    return np.array([not set(names).isdisjoint(words.split()) for words in flags.tolist()])


def raised_flags(
    categories: Sequence[Category], windows: Sequence[Windows], rows: Floats
) -> dict[str, Any]:
    """For each flag that does not depend on the signal's yield, the rows in which it is raised."""
    raised = {
        "poor_fit": (poor := is_poor(rows)),
        "steep": is_steep(rows) & ~poor & (not categories[0].adapted),
        "sparse": (events_under_signal(categories, rows) < SPARSE) | (rows[:, field.DEGREES] == 0),
    }
    for category, window in zip(categories, windows, strict=True):
        of_category = {"edge": window.clipped, "spurious": category.doubtful}
        of_category |= {
            "overdispersed": category.scatter.excessive(window),
            **category.nearness(window),
        }
        of_category |= {"narrow": category.narrow, "not_counts": is_scaled(category.spectrum)}
        of_category["heavy_events"] = has_heavy_events(
            category.spectrum, window.masses, window.sigmas
        )
        edges = category.spectrum.edges
        above = np.minimum(edges.searchsorted(window.masses, "right"), len(edges) - 1)
        of_category["wide_bins"] = edges[above] - edges[above - 1] > WIDE_BINS * window.sigmas
        if category.survey and category.survey.edges and not category.adapted:
            ends = category.spectrum.edges[[window.first_bin, window.first_bin + window.bins]]
            of_category["hard_edge"] = category.survey.reached(*ends)
        raised |= {flag: raised.get(flag, False) | where for flag, where in of_category.items()}
    return raised


def is_result(columns: Columns) -> NDArray[np.bool_]:
    """For each row: True if it has no flag, or is only sparse and has a calibrated p-value."""
    calibrated = (columns["flags"] == "sparse") & (columns["calculation"] != "asymptotic")
    return (columns["flags"] == "") | calibrated


def is_doubtful(flags: NDArray[np.str_]) -> NDArray[np.bool_]:
    """For each row, whether it has a flag with which its limit should not be published."""
    return has_flag(flags, *(FLAGS.keys() - HARMLESS))


def with_role(flags: NDArray[np.str_], role: str) -> NDArray[np.bool_]:
    """For each row, whether it has a flag with this role in the global p-value, such as SKIPPED."""
    return has_flag(flags, *(name for name, flag in FLAGS.items() if flag.in_global_p == role))
