"""Signs that the values in a file or a histogram are not counts of events."""

import re

import numpy as np

from ..errors import InputError
from ..spectrum import Floats, Spectrum
from .files import plain
from .text.published import PER_HINT

_DENSITY = re.compile(
    r"bin.?width|density|divided|normali[sz]ed|\bd\W?(n|sig\w*|σ)\w*\W*/\W*d|\bd[nσ]_?d[a-z]|\ba\.u\.|arb\w*\W+units|ev\s*(\*\*|\^)\W*-1|1\s*/\s*\w?ev\b",
    re.IGNORECASE,
)
_ELECTRONVOLTS = r"([kmgt]?)ev(?:\b|(?=c\b|c[-2]))"  # also as in GeVc^{-2}
_PER_UNIT = re.compile(rf"(?:/|\bper\b)[\s($]*(\d*\.?\d*)[\s$\\,~]*{_ELECTRONVOLTS}", re.I)
_UNIT = re.compile(rf"\b{_ELECTRONVOLTS}", re.IGNORECASE)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
UNIT_NAMES: dict[float | None, str] = {1.0: "eV", 1e3: "keV", 1e6: "MeV", 1e9: "GeV", 1e12: "TeV"}


def without_tex(text: str) -> str:
    """The text without the markup of TeX and TLatex, and with each fraction written with a slash."""
    text = re.sub(r"[\\#](math\w+|text\w*|rm|it|bf|left|right)\b|\$", "", plain(text))
    text = re.sub(r"[\\#][dt]?frac\s*\{((?:[^{}]|\{[^{}]*\})*)\}", r"\1/", text)
    return re.sub(r"\\[,;! ]|[{}\\~]", " ", re.sub(r"(?<=\w)\}|\{(?=\w)", "", text))


def unit_of(title: str) -> float | None:
    """The title's unit of energy in eV, or None. One that follows a number, as in 13 TeV, is no unit."""
    text = re.sub(r"(?<![\w.^])\d+\.?\d*\s+[kmgt]?ev\b", "", without_tex(title), flags=re.I)
    text = text.replace("_", " ")
    units = _UNIT.findall(" ".join(re.findall(r"\[[^]]*\]", text))) or _UNIT.findall(text)
    return _PREFIXES[units[-1].lower()] if units else None


def check_not_density(title: str, axis_title: str, edges: Floats) -> None:
    """Refuse values whose title calls them a density, as even whole numbers can be."""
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
    """True if the errors are about the roots of the counts.

    Errors are printed rounded and may be Poisson intervals, so small counts say less.
    """
    for least, low, high in ((100, 0.9, 1.12), (10, 0.75, 1.45), (1, 0.5, 2.4)):
        if (large := (counts >= least) & (errors > 0)).any():
            return bool(low < np.median(errors[large] / np.sqrt(counts[large])) < high)
    return True


def shown_to_be_counts(values: Floats, errors: Floats) -> bool:
    """True for whole numbers whose errors are their roots, which are counts whatever their title."""
    telling = (values >= 10) & (errors > 0)
    return bool((values % 1 == 0).all() and telling.sum() >= 5 and are_poisson(values, errors))


def check_poisson_errors(counts: Floats, errors: Floats, remedy: str = "") -> None:
    """Refuse counts whose errors are not their roots. remedy is added to the message."""
    if not are_poisson(counts, errors):
        i = np.argmax(counts * (errors > 0))
        raise InputError(
            f"The errors are not the square roots of the counts ({counts[i]:g} ± {errors[i]:g}), "
            f"so the values are weighted or scaled. Give the unweighted counts{remedy}."
        )


def common_factor(counts: Floats) -> int:
    """The greatest common divisor of many noisy, whole counts, and 1 for any others.

    So many noisy counts share a factor by chance less than once in 1e7.
    """
    filled = counts[counts != 0]
    distinct = len(np.unique(filled))
    if not (distinct >= 25 or (distinct >= 4 and len(filled) >= 40)):
        return 1
    is_noisy = np.mean(np.diff(np.sign(np.diff(filled, 2))) != 0) > 0.5
    is_whole = (filled == np.rint(filled)).all() and filled.max() < 2**53
    return int(np.gcd.reduce(filled.astype(np.int64))) if is_noisy and is_whole else 1


def check_not_multiples(counts: Floats) -> None:
    """Refuse noisy counts that all share a factor, which shows that they were scaled."""
    if (factor := common_factor(counts)) > 1:
        raise InputError(
            f"Every value is a multiple of {factor}, so they are scaled, rounded or a density, or "
            f"each event was filled {factor} times. Give the number of events in each bin. {PER_HINT}"
        )


def without_false_weights(spectrum: Spectrum) -> Spectrum:
    """The spectrum as unweighted, if each variance is its count squared, as after Fill(centre, count)."""
    counts = spectrum.counts
    variances = spectrum.variances
    if variances is None or (counts % 1).any() or len(np.unique(counts)) < 8:
        return spectrum
    if not np.allclose(variances, counts**2, rtol=1e-5):
        return spectrum
    note = "each bin was filled once, with its count as the weight; read as unweighted counts"
    return Spectrum(counts, spectrum.edges, label=spectrum.label)._with_notes(*spectrum.notes, note)


def check_weights(spectrum: Spectrum) -> None:
    """Refuse a spectrum whose weights go as 1 / bin width, which makes it a density."""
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
