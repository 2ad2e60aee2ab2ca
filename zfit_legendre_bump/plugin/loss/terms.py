"""A zfit model as a sum of terms, each a product of yields and fractions times a shape."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import zfit

from ...errors import InputError
from ..evaluation import Values, names_in, value_of
from ..pdfs.legendre_pdfs import LegendrePDF
from ..pdfs.transform import MappedBinnedPDF
from ..spaces import Ranges, limits_of, ranges_of

SUMS = zfit.pdf.SumPDF | zfit.pdf.BinnedSumPDF


class Term(NamedTuple):
    pdf: Any
    factors: tuple[Any, ...]  # numbers and zfit parameters
    norm: Ranges  # their product is the number of its events here
    support: Ranges  # and it is zero but here

    def events(self, values: Values) -> float:
        return math.prod(value_of(factor, values) for factor in self.factors)

    @property
    def yield_names(self) -> set[str]:
        return {name for factor in self.factors for name in names_in(factor)}

    @property
    def has_own_yield(self) -> bool:
        return (
            self.pdf.is_extended
            and len(self.factors) == 1
            and self.factors[0] is self.pdf.get_yield()
        )

    def of(self, pdf: Any, *factors: Any) -> "Term":
        return self._replace(pdf=pdf, factors=factors or self.factors)


def holds_legendre(pdf: Any) -> bool:
    return isinstance(pdf, LegendrePDF) or any(map(holds_legendre, getattr(pdf, "pdfs", ())))


def _range(pdf: Any) -> Ranges:
    return ranges_of(pdf.space if isinstance(pdf, zfit.pdf.BaseBinnedPDF) else pdf.norm)


def _same_range(pdf: Any, ranges: Ranges) -> bool:
    its_ranges = np.array(_range(pdf))
    return its_ranges.shape == np.shape(ranges) and np.allclose(
        its_ranges, ranges, rtol=0, atol=1e-9 * np.ptp(its_ranges)
    )


def _parts_of_sum(term: Term) -> list[Term] | None:
    pdf = term.pdf
    binned = isinstance(pdf, zfit.pdf.BinnedSumPDF)
    if not all(_same_range(part, term.norm) for part in pdf.pdfs):
        return None
    # That is how zfit computes their counts.
    adds_yields = (
        all(part.is_extended for part in pdf.pdfs) if binned else pdf._automatically_extended
    )
    if adds_yields and term.has_own_yield:
        return [term.of(part, part.get_yield()) for part in pdf.pdfs]
    if not holds_legendre(pdf):
        return None
    pairs = zip(pdf.pdfs, pdf.params.values(), strict=True)
    return [term.of(part, *term.factors, fraction) for part, fraction in pairs]


def _parts_of_truncated(term: Term) -> list[Term] | None:
    (inner,) = term.pdf.pdfs
    kept = tuple(sorted(map(limits_of, term.pdf.limits)))
    scaled = inner.is_extended and term.pdf.hs3.original_init["extended"] is None
    scaled |= inner.is_extended and term.pdf.hs3.original_init["extended"] is True
    if scaled and term.has_own_yield and _same_range(inner, term.norm):
        return [Term(inner, (inner.get_yield(),), term.norm, kept)]
    if isinstance(inner, LegendrePDF) or not holds_legendre(inner):
        whole = inner if isinstance(inner, LegendrePDF) else term.pdf
        return [Term(whole, term.factors, kept, kept)]
    return None


def _parts(term: Term) -> list[Term] | None:
    """None if it is to be taken whole."""
    pdf = term.pdf
    if isinstance(pdf, SUMS):
        return _parts_of_sum(term)
    if isinstance(pdf, zfit.pdf.TruncatedPDF) and term.norm == _range(pdf):
        return _parts_of_truncated(term)
    rebinned = isinstance(pdf, zfit.pdf.BinnedFromUnbinnedPDF) and pdf.norm == pdf.space
    if not (rebinned or (isinstance(pdf, MappedBinnedPDF) and pdf.whole)):
        return None
    (inner,) = pdf.pdfs
    if rebinned and holds_legendre(inner) and not _same_range(inner, term.norm):
        return None
    unwrapped = (
        term.of(inner, inner.get_yield())
        if inner.is_extended and term.has_own_yield
        else term.of(inner)
    )
    return [
        unwrapped if rebinned else unwrapped._replace(norm=_range(inner), support=_range(inner))
    ]


def _split(term: Term) -> list[Term]:
    parts = _parts(term)
    if parts is not None:
        return [
            leaf for part in parts for leaf in ([part] if part.pdf is term.pdf else _split(part))
        ]
    if holds_legendre(term.pdf) and not isinstance(term.pdf, LegendrePDF):
        raise InputError(
            f"The model is not linear in the Legendre background inside {term.pdf.name!r}. Add that "
            "to the other PDFs with SumPDF, give all the same range, and leave a gap with "
            "TruncatedPDF around the background or around a sum of extended PDFs."
        )
    return [term]


class ZfitModel:
    """The terms of one model. events is the size of the data if the loss is not extended."""

    def __init__(self, model: Any, events: float | None = None) -> None:
        if events is None and not model.is_extended:
            raise InputError(f"The loss is extended, and the model {model.name!r} has no yield.")
        self.pdf = model
        whole = _range(model)
        self.terms = _split(
            Term(model, (model.get_yield() if events is None else events,), whole, whole)
        )
        legendres = [term for term in self.terms if isinstance(term.pdf, LegendrePDF)]
        if len(legendres) > 1:
            raise InputError(
                f"The model {model.name!r} has {len(legendres)} Legendre backgrounds, and may have one."
            )
        self.legendre = legendres[0] if legendres else None
        self.others = [term for term in self.terms if term is not self.legendre]
        # A mapped binned PDF keeps its bins, under other edges.
        self.mapped = any(
            isinstance(t.pdf, zfit.pdf.BaseBinnedPDF) and t.norm != whole for t in self.terms
        )
        self.ranges = (
            (whole,)
            if self.mapped
            else tuple({ranges: None for t in self.terms for ranges in (t.norm, t.support)})
        )
        self.live = (
            whole if self.mapped else tuple(span for term in self.terms for span in term.support)
        )
        ends = np.concatenate(
            [
                *self.ranges,
                *([[self.legendre.pdf._series.ends]] if self.legendre and not self.mapped else []),
            ]
        )
        self.ends = np.unique(ends)


@lru_cache(maxsize=32)
def model_of(pdf: Any, events: float | None) -> ZfitModel:
    """Remembered, since zfit is slow to compare its spaces."""
    return ZfitModel(pdf, events)
