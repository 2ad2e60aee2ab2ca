"""The flags of a zfit fit, and the warnings that go with them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...inference.flags.raising import FLAGS, flag_words, gof_pvalue, raised_flags
from ...inference.methods.catalogue import MAX_OPTIONAL
from ...inference.model_at_mass import peak_moves
from ...inference.profiles.settled_profile import held_profile
from ...model.arrays.channel import Channel
from ...model.background import HIGHEST_MODE
from ...model.survey.heavy_events import has_heavy_events
from ...model.windows import whole_window
from ...solver import problem as field
from ..loss.channels import ZfitChannel
from ..loss.translation import Minimum, Translation
from .advice import MISSING_PEAK, cost_warnings, missing_peak_warnings, variance_warnings
from .covariance import Curvature

SIGMAS_PER_MODE = 2.5  # the paper's
CROWDED = 1.6  # σ per mode: with fewer, the modes imitate the signal
# A range is too wide for its modes if it is longer than WIDE σ, and has more than LOOSE σ for each.
WIDE = 45.0
LOOSE = 4.5
_AUTO = "lmax='auto' chooses blind"
ADVICE = {
    "poor_fit": f"Check the signal's shape and the range; {_AUTO}, and suits steep spectra.",
    "steep": f"The yield may be biased; {_AUTO}, and suits steep spectra.",
    "sparse": "Take p-values and limits from toys, as with lb.EnvelopeCalculator(loss, toys=2000).",
    "overdispersed": "Look for rounded masses, repeated events or hidden weights.",
    "heavy_events": "Cap or remove the largest weights, or quote the error of result.hesse().",
    "spurious": "Narrow the range.",
}


class Diagnosis(NamedTuple):
    flags: tuple[str, ...]
    gof_pvalue: float
    warnings: list[str]


def _sigma(part: ZfitChannel, values: dict[str, float]) -> float:
    return min((part.sample.grid.width(term, values) for term in part.signal), default=math.nan)


def _has_heavy_events(part: ZfitChannel, values: dict[str, float], sigma: float) -> bool:
    spectrum = part.sample.spectrum
    if spectrum.variances is None or not part.signal:
        return False
    densities = [
        part.sample.grid.shares(term, values) / np.diff(spectrum.edges) for term in part.signal
    ]
    peaks = spectrum.centres[np.argmax(densities, axis=1)]
    return bool(has_heavy_events(spectrum, peaks, np.full(len(peaks), sigma)).any())


def _holding(channel: Channel, names: set[str]) -> Channel:
    """With these nuisances taken as exactly known."""
    return replace(
        channel,
        nuisances=tuple(n._replace(error=0.0) if n.name in names else n for n in channel.nuisances),
    )


def _range_warnings(part: ZfitChannel, sigma: float) -> Iterator[str]:
    assert part.legendre
    series = part.legendre.series
    name = part.legendre.term.pdf.name
    size = np.ptp(series.ends) / sigma
    lmax = series.degrees[-1]
    start = f"The range of {name!r} is {size:.0f}σ, and lmax={lmax} suits {SIGMAS_PER_MODE * lmax:.0f}σ."
    if part.legendre.choice and not part.model.others and not part.vetoes:
        yield (
            f"The model of {name!r} has no signal, so the choice of its modes is not blind, and they may "
            "follow a peak. That is right for a control sample. For a significance, fix the signal's "
            "yield at 0 in the whole model."
        )
    if part.legendre.term.pdf._chooses or series.stored:
        return
    if lmax > 2 and size < CROWDED * lmax:
        fewer = max(round(size / SIGMAS_PER_MODE), 2)
        yield f"{start} So many modes imitate the signal. Use lmax={fewer}; {_AUTO}."
    elif (
        size > max(WIDE, LOOSE * lmax)
        and series.background.link == "linear"
        and series.background.shape is None
    ):
        needed = round(size / SIGMAS_PER_MODE)
        more = f"lmax={needed}, or "
        if needed > HIGHEST_MODE:
            more = ""
        elif needed > 2 * (MAX_OPTIONAL - 1):  # too many subsets of the even modes
            more = f"lmax={needed} with method='aic', or "
        yield f"{start} So few may not follow the background. Use {more}link='log'; {_AUTO}."


def _nuisances_in_effect(channels: list[ZfitChannel]) -> int:
    """How many degrees of freedom they take. The row has counted a pinned signal as one parameter."""
    names: set[str] = set()
    modes = 0.0
    for channel in channels:
        assert channel.legendre
        nuisances = channel.channel.nuisances
        names |= {n.name for n in nuisances if n.error < math.inf or not channel.pinned}
        names -= {name for term in channel.model.terms for name in term.cofactor_names}
        if channel.legendre.choice and not channel.legendre.exponent:
            names -= {a.name for a in channel.legendre.coefficients.values()}
            modes += channel.legendre.choice.prior.in_effect - 1
    return len(names) + round(modes)


def diagnose(
    translation: Translation, minimum: Minimum, curvature: Callable[[], Curvature]
) -> Diagnosis:
    """From the wide model in ordinary bins, with the shapes where its fit puts them."""
    binned = translation.starting_at(minimum.values).binned()
    wide = binned.profile.only([-1] * len(binned.samples)).solutions(-math.inf, math.inf)
    pairs = [(part, fit) for part, fit in zip(binned.channels, wide, strict=True) if part.legendre]
    channels = [part for part, _ in pairs]
    sigmas = [_sigma(part, dict(binned.values)) for part, _ in pairs]
    held = held_profile((part.channel, fit) for part, fit in pairs)
    sizes = [
        np.ptp(part.sample.grid.edges) / sigma for part, sigma in zip(channels, sigmas, strict=True)
    ]
    cells = max(
        replace(part.category, window=np.fmin(size, 400) if part.signal else 25).cells
        for part, size in zip(channels, sizes, strict=True)
    )
    rows = held.describe_wide(cells)[None]
    rows[:, field.DEGREES] = np.maximum(rows[:, field.DEGREES] - _nuisances_in_effect(channels), 0)
    raised = raised_flags(
        [part.category for part in channels],
        [whole_window(part.sample.spectrum) for part in channels],
        rows,
    )
    terms = [channel.legendre for channel in channels if channel.legendre]
    raised["steep"] &= not any(term.term.pdf._chooses or term.series.stored for term in terms)
    raised["spurious"] = not all(choice.fits for choice in translation.choices if choice)
    raised["wide_bins"] &= bool(any(channel.signal for channel in channels))
    raised["heavy_events"] = any(
        _has_heavy_events(part, dict(binned.values), sigma)
        for part, sigma in zip(channels, sigmas, strict=True)
    )
    controlled = {
        n.name for part in binned.channels if not part.legendre for n in part.channel.nuisances
    }
    raised["floating_peak"] = any(
        part.signal and peak_moves(_holding(part.channel, controlled), sigma)
        for part, sigma in zip(channels, sigmas, strict=True)
    )
    flags = tuple(flag_words(raised)[0].split())
    meanings = {name: flag.meaning.partition(";")[0] for name, flag in FLAGS.items()}
    meanings["spurious"] = "the modes do not describe the data"
    warnings = [
        f"The fit is flagged {flag}: {meanings[flag]}. {ADVICE[flag]}"
        for flag in flags
        if flag in ADVICE
    ]
    warnings += [
        text
        for part, sigma in zip(channels, sigmas, strict=True)
        for text in _range_warnings(part, sigma)
    ]
    if lacking := missing_peak_warnings(binned):
        flags += (MISSING_PEAK,)
    warnings += [
        *lacking,
        *cost_warnings(translation, minimum, curvature),
        *variance_warnings(translation),
    ]
    return Diagnosis(flags, float(gof_pvalue(rows)[0]), warnings)
