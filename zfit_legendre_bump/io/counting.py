"""Signs that the values in a file or a histogram are not counts of events."""

import re
from typing import Any

import numpy as np

from ..errors import InputError
from ..spectrum import Floats, Spectrum, as_spectrum
from .files import plain
from .text.published import PER_HINT

_DENSITY = re.compile(
    r"bin.?width|density|divided|normali[sz]ed|\bd\W?(n|sig\w*|σ)\w*\W*/\W*d|\bd[nσ]_?d[a-z]|\ba\.u\.|arb\w*\W+units|ev\s*(\*\*|\^)\W*-1|1\s*/\s*\w?ev\b",
    re.IGNORECASE,
)
_PER_UNIT = re.compile(r"(?:/|\bper\b)[\s($]*(\d*\.?\d*)[\s$\\,~]*([kmgt]?)ev\b", re.IGNORECASE)
_UNIT = re.compile(r"\b([kmgt]?)ev\b", re.IGNORECASE)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
# The counts at which each kind of TH1 stops counting.
SATURATION = {"TH1C": 127, "TH1S": 32767, "TH1I": 2**31 - 1, "TH1F": 2**24}


def without_tex(text: str) -> str:
    text = re.sub(r"[\\#](math\w+|text\w*|rm|it|bf|left|right)\b|\$", "", plain(text))
    text = re.sub(r"[\\#][dt]?frac\s*\{((?:[^{}]|\{[^{}]*\})*)\}", r"\1/", text)
    return re.sub(r"\\[,;! ]|[{}\\~]", " ", re.sub(r"(?<=\w)\}|\{(?=\w)", "", text))


def unit_of(title: str) -> float | None:
    """In eV, if the title has a unit of energy. One that follows a number, as in 13 TeV, is no unit."""
    text = re.sub(r"(?<![\w.^])\d+\.?\d*\s+[kmgt]?ev\b", "", without_tex(title), flags=re.I)
    text = text.replace("_", " ")
    units = _UNIT.findall(" ".join(re.findall(r"\[[^]]*\]", text))) or _UNIT.findall(text)
    return _PREFIXES[units[-1].lower()] if units else None


def check_not_density(title: str, axis_title: str, edges: Floats) -> None:
    """Whole numbers can still be a density; only their title tells."""
    given = title
    title = without_tex(title)
    density = bool(_DENSITY.search(title))
    if per := _PER_UNIT.search(title):
        width = float(per[1] if per[1].strip(".") else 1)
        unit = unit_of(axis_title)
        scales = [_PREFIXES[per[2].lower()] / unit] if unit else [1.0, 1e-3, 1e3]
        density = not any(np.allclose(np.diff(edges), width * s, rtol=0.02) for s in scales)
    if density and not np.allclose(np.diff(edges), 1.0):
        raise InputError(
            f"The values, {given!r}, are a density or are normalised: they are not counts. "
            f"Give the number of events in each bin. {PER_HINT}"
        )


def are_poisson(counts: Floats, errors: Floats) -> bool:
    """Errors are printed rounded and may be Poisson intervals, so small counts say less."""
    for least, low, high in ((100, 0.9, 1.12), (10, 0.75, 1.45), (1, 0.5, 2.4)):
        if (large := (counts >= least) & (errors > 0)).any():
            return bool(low < np.median(errors[large] / np.sqrt(counts[large])) < high)
    return True


def shown_to_be_counts(values: Floats, errors: Floats) -> bool:
    """Whole numbers whose errors are their roots are counts, whatever their title says."""
    telling = (values >= 10) & (errors > 0)
    return bool((values % 1 == 0).all() and telling.sum() >= 5 and are_poisson(values, errors))


def check_poisson_errors(counts: Floats, errors: Floats, remedy: str = "") -> None:
    if not are_poisson(counts, errors):
        i = np.argmax(counts * (errors > 0))
        raise InputError(
            f"The errors are not the square roots of the counts ({counts[i]:g} ± {errors[i]:g}), "
            f"so the values are weighted or scaled. Give the unweighted counts{remedy}."
        )


def check_not_multiples(counts: Floats) -> None:
    """That many noisy counts share a factor by chance less than once in 1e7."""
    noisy = (
        len(np.unique(counts)) >= 25 and np.mean(np.diff(np.sign(np.diff(counts, 2))) != 0) > 0.5
    )
    whole = (counts == np.rint(counts)).all() and counts.max() < 2**53
    if noisy and whole and (factor := np.gcd.reduce(counts.astype(np.int64))) > 1:
        raise InputError(
            f"Every value is a multiple of {factor}, so they are scaled, rounded or a density. "
            f"Give the number of events in each bin. {PER_HINT}"
        )


def without_false_weights(spectrum: Spectrum) -> Spectrum:
    """Fill(centre, count) makes every variance the square of a whole count."""
    counts = spectrum.counts
    variances = spectrum.variances
    if variances is None or (counts % 1).any() or len(np.unique(counts)) < 8:
        return spectrum
    if not np.allclose(variances, counts**2, rtol=1e-5):
        return spectrum
    note = "each bin was filled once, with its count as the weight; read as unweighted counts"
    return Spectrum(counts, spectrum.edges, label=spectrum.label)._with_notes(*spectrum.notes, note)


def check_weights(spectrum: Spectrum) -> None:
    if spectrum.variances is not None and (filled := spectrum.counts > 0).any():
        weights = np.log(spectrum.variances[filled] / spectrum.counts[filled])
        if (
            np.std(weights + np.log(np.diff(spectrum.edges)[filled]))
            < 0.3 * np.std(weights)
            > 0.003
        ):
            raise InputError(
                "The weights go as 1 / bin width, so this is a density. Give counts. "
                "A table of a density takes --per."
            )


def _scale_of(histogram: Any) -> float:
    """Of a TH1 without Sumw2, from the statistics that it keeps. 1 if they show none."""
    values = histogram.values(flow=True).astype(float)
    entries = histogram.member("fEntries")
    weights = histogram.member("fTsumw")
    squares = histogram.member("fTsumw2")
    if (
        weights > 0
        and squares > 0
        and np.isclose(weights, values[1:-1].sum(), rtol=1e-4)
        and abs(squares / weights - 1) > 0.01
    ):
        return squares / weights
    scale = values.sum() / entries if entries > 0 else 0.0
    whole = scale > 1 and np.allclose(values / scale, np.rint(values / scale), rtol=1e-6, atol=1e-6)
    return scale if whole and len(np.unique(values)) > 8 else 1.0


def checked_histogram(source: Any) -> Spectrum:
    """Any histogram, be it from a file or from Python. A TH1 tells more about itself."""
    spectrum = without_false_weights(as_spectrum(source))
    kind = getattr(source, "classname", "")
    check_weights(spectrum)
    if kind not in (*SATURATION, "TH1D"):
        return spectrum
    if (spectrum.counts == SATURATION.get(kind)).any():
        raise InputError(
            f"A bin holds {SATURATION[kind]:,} events, where a {kind} stops counting. Fill a TH1D instead."
        )
    if not len(source.member("fSumw2")) and abs((scale := _scale_of(source)) - 1) > 1e-3:
        raise InputError(
            f"The histogram was weighted or scaled, by about {scale:.3g}, without Sumw2, so its "
            "errors are unknown. Give the unscaled histogram, or call Sumw2() before filling it."
        )
    if spectrum.variances is not None:
        titles = (source.member(axis).member("fTitle") for axis in ("fYaxis", "fXaxis"))
        check_not_density(next(titles), next(titles), spectrum.edges)
    return spectrum
