"""Histograms as objects, and what the statistics of a TH1 show about its bins."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..spectrum import Spectrum, as_spectrum
from .counting import check_not_density, check_weights, without_false_weights

# The counts at which each kind of TH1 stops counting. A TH1D may be a sum of TH1Fs.
SATURATION = {"TH1C": 127, "TH1S": 32767, "TH1I": 2**31 - 1, "TH1F": 2**24}
ROUNDED_FILLS = 2**21  # of a bin of a TH1F, from which on each weight is rounded by much of itself


def _scale_of(histogram: Any) -> float:
    """The factor by which a TH1 without Sumw2 was scaled, from its statistics; 1 if they show none."""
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


def _lost_events(histogram: Any, spectrum: Spectrum) -> float:
    """By how many standard deviations the statistics differ from the bins, if a bin could have stopped."""
    counts = spectrum.counts
    variances = counts if spectrum.variances is None else spectrum.variances
    kind = histogram.classname
    if spectrum.variances is None:
        could_stop = counts.max() >= min(SATURATION.get(kind, np.inf), SATURATION["TH1F"])
        lost = histogram.member("fEntries") - histogram.values(flow=True).sum(dtype=float)
    else:
        fills = counts**2 / np.maximum(variances, 1e-300)
        could_stop = fills.max() >= ROUNDED_FILLS or counts.max() >= SATURATION.get(kind, np.inf)
        total = histogram.member("fTsumw")
        lost = (total - counts.sum()) * (total > 0)
        lost = abs(lost) if kind == "TH1F" else lost  # rounding may also add
        if abs(total - histogram.values(flow=True).sum(dtype=float)) < lost / 10:
            return 0.0  # its statistics count the flow bins too
    return float(lost / np.sqrt(variances.sum())) if could_stop else 0.0


def _check_not_saturated(histogram: Any, spectrum: Spectrum) -> None:
    """Refuse a TH1 in which a bin has stopped counting, at the limit of its type."""
    kind = histogram.classname
    if (spectrum.counts == SATURATION.get(kind)).any():
        raise InputError(
            f"A bin holds {SATURATION[kind]:,} events, where a {kind} stops counting. Fill a TH1D instead."
        )
    if _lost_events(histogram, spectrum) > 3:
        raise InputError(
            "The bins do not add up to what the histogram says it was filled with. Its fullest bins, "
            "or those of one that was added to it, are saturated: they stopped counting, as a TH1F "
            "does after 16,777,216 entries. Fill a TH1D instead."
        )


def _with_buffer(histogram: Any, buffer: np.ndarray) -> Spectrum:
    """The spectrum of a TH1 with the entries that are still in its buffer.

    ROOT fills the bins only when it is asked for them. The buffer has a count, then weights and masses.
    """
    if not histogram.axis().low < histogram.axis().high:
        raise InputError(
            "The histogram was written before it chose its range, with its entries still in its buffer. "
            "Call BufferEmpty(1) before writing it."
        )
    weights, masses = buffer[1 : 1 + 2 * int(buffer[0])].reshape(-1, 2).T
    edges = histogram.axis().edges()
    inside = masses < edges[-1]
    counts, variances = (
        np.histogram(masses[inside], edges, weights=weights[inside] ** power)[0] for power in (1, 2)
    )
    filled = as_spectrum(histogram)
    summed = filled + Spectrum(counts, edges, variances=variances)
    return summed._with_notes(f"{len(masses):,} entries were still in the histogram's buffer")


def checked_histogram(source: Any) -> Spectrum:
    """The spectrum of any histogram, which is refused if it shows signs of not holding counts."""
    is_th1 = getattr(source, "classname", "") in (*SATURATION, "TH1D")
    buffer = source.member("fBuffer", none_if_missing=True) if is_th1 else None
    if buffer is not None and len(buffer) and buffer[0] > 0:  # a negative count is in the bins
        return _with_buffer(source, np.asarray(buffer, float))
    spectrum = without_false_weights(as_spectrum(source))
    check_weights(spectrum)
    if not is_th1:
        return spectrum
    _check_not_saturated(source, spectrum)
    if not len(source.member("fSumw2")) and abs((scale := _scale_of(source)) - 1) > 1e-3:
        raise InputError(
            f"The histogram was weighted or scaled, by about {scale:.3g}, without Sumw2, so its "
            "errors are unknown. Give the unscaled histogram, or call Sumw2() before filling it."
        )
    if spectrum.variances is not None:
        titles = (source.member(axis).member("fTitle") for axis in ("fYaxis", "fXaxis"))
        check_not_density(next(titles), next(titles), spectrum.edges)
    return spectrum
