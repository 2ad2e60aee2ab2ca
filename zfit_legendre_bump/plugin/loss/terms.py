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
    cofactors: tuple[Any, ...] = ()  # the PDFs in other observables that multiply it

    def events(self, values: Values) -> float:
        return math.prod(value_of(factor, values) for factor in self.factors)

    @property
    def yield_names(self) -> set[str]:
        return {name for factor in self.factors for name in names_in(factor)}

    @property
    def cofactor_names(self) -> list[str]:
        return [name for pdf in self.cofactors for name in sorted(names_in(pdf))]

    @property
    def has_own_yield(self) -> bool:
        return (
            self.pdf.is_extended
            and len(self.factors) == 1
            and self.factors[0] is self.pdf.get_yield()
        )

    def of(self, pdf: Any, *factors: Any) -> "Term":
        return self._replace(pdf=pdf, factors=factors or self.factors)


def _legendre_in(pdf: Any) -> Any:
    """The first Legendre background that it holds, or None."""
    if isinstance(pdf, LegendrePDF):
        return pdf
    return next(filter(None, map(_legendre_in, getattr(pdf, "pdfs", ()))), None)


def holds_legendre(pdf: Any) -> bool:
    return _legendre_in(pdf) is not None


def _range(pdf: Any, name: str | None = None) -> Ranges:
    """That over which it is normalised, in the named observable or in its only one."""
    space = pdf.space if isinstance(pdf, zfit.pdf.BaseBinnedPDF) else pdf.norm
    if space.n_obs == 1:
        return ranges_of(space)
    lows, highs = (np.ravel(limit) for limit in space.v1.limits)
    axis = space.obs.index(name)
    return ((float(lows[axis]), float(highs[axis])),)


def _same_range(pdf: Any, ranges: Ranges, name: str | None = None) -> bool:
    its_ranges = np.array(_range(pdf, name))
    return its_ranges.shape == np.shape(ranges) and np.allclose(
        its_ranges, ranges, rtol=0, atol=1e-9 * np.ptp(its_ranges)
    )


def _parts_of_sum(term: Term, mass: str) -> list[Term] | None:
    pdf = term.pdf
    binned = isinstance(pdf, zfit.pdf.BinnedSumPDF)
    if not all(_same_range(part, term.norm, mass) for part in pdf.pdfs):
        return None
    # That is how zfit computes their counts.
    adds_yields = (
        all(part.is_extended for part in pdf.pdfs) if binned else pdf._automatically_extended
    )
    if adds_yields and term.has_own_yield:
        return [term.of(part, part.get_yield()) for part in pdf.pdfs]
    if pdf.n_obs == 1 and not holds_legendre(pdf):
        return None
    pairs = zip(pdf.pdfs, pdf.params.values(), strict=True)
    return [term.of(part, *term.factors, fraction) for part, fraction in pairs]


def _parts_of_product(term: Term, mass: str) -> list[Term] | None:
    """Its one factor in the mass, with the others as cofactors, if no two share an observable."""
    factors = term.pdf.pdfs
    if sum(factor.n_obs for factor in factors) > term.pdf.n_obs:
        return None
    (in_mass,) = (factor for factor in factors if mass in factor.obs)
    others = tuple(factor for factor in factors if factor is not in_mass)
    if any(map(holds_legendre, others)):
        raise InputError(
            f"The product {term.pdf.name!r} has a Legendre background in another observable than "
            f"{mass!r}. A model may have one; use zfit's own polynomials for the others."
        )
    if not _same_range(in_mass, term.norm, mass):
        return None
    return [term._replace(pdf=in_mass, cofactors=term.cofactors + others)]


def _parts_of_truncated(term: Term) -> list[Term] | None:
    (inner,) = term.pdf.pdfs
    kept = tuple(sorted(map(limits_of, term.pdf.limits)))
    scaled = inner.is_extended and term.pdf.hs3.original_init["extended"] is None
    scaled |= inner.is_extended and term.pdf.hs3.original_init["extended"] is True
    if scaled and term.has_own_yield and _same_range(inner, term.norm):
        return [term.of(inner, inner.get_yield())._replace(support=kept)]
    if isinstance(inner, LegendrePDF) or not holds_legendre(inner):
        whole = inner if isinstance(inner, LegendrePDF) else term.pdf
        return [term._replace(pdf=whole, norm=kept, support=kept)]
    return None


def _parts(term: Term, mass: str) -> list[Term] | None:
    """None if it is to be taken whole."""
    pdf = term.pdf
    if isinstance(pdf, SUMS):
        return _parts_of_sum(term, mass)
    if isinstance(pdf, zfit.pdf.ProductPDF) and pdf.n_obs > 1:
        return _parts_of_product(term, mass)
    if isinstance(pdf, zfit.pdf.TruncatedPDF) and pdf.n_obs == 1 and term.norm == _range(pdf):
        return _parts_of_truncated(term)
    rebinned = isinstance(pdf, zfit.pdf.BinnedFromUnbinnedPDF) and pdf.norm == pdf.space
    if not (rebinned or (isinstance(pdf, MappedBinnedPDF) and pdf.whole)):
        return None
    (inner,) = pdf.pdfs
    if rebinned and holds_legendre(inner) and not _same_range(inner, term.norm, mass):
        return None
    unwrapped = (
        term.of(inner, inner.get_yield())
        if inner.is_extended and term.has_own_yield
        else term.of(inner)
    )
    return [
        unwrapped if rebinned else unwrapped._replace(norm=_range(inner), support=_range(inner))
    ]


def _split(term: Term, mass: str) -> list[Term]:
    parts = _parts(term, mass)
    if parts is not None:
        return [
            leaf
            for part in parts
            for leaf in ([part] if part.pdf is term.pdf else _split(part, mass))
        ]
    if term.pdf.n_obs > 1:
        raise InputError(
            f"{term.pdf.name!r}, a {type(term.pdf).__name__} in {', '.join(term.pdf.obs)}, is not a product "
            f"of one PDF in {mass!r} and others without it. Write it as a ProductPDF of unbinned factors "
            "that share no observable and have the model's ranges, or fit the mass alone in each category "
            "of the other observables."
        )
    if holds_legendre(term.pdf) and not isinstance(term.pdf, LegendrePDF):
        raise InputError(
            f"The model is not linear in the Legendre background inside {term.pdf.name!r}. Add that "
            "to the other PDFs with SumPDF, give all the same range, and leave a gap with "
            "TruncatedPDF around the background or around a sum of extended PDFs. To multiply it by "
            "another PDF in the mass, give it that as shape=, with lmax='auto'."
        )
    return [term]


def _check_cofactors(model: Any, terms: list[Term]) -> None:
    for pdf in (pdf for term in terms for pdf in term.cofactors):
        for name in pdf.obs:
            if not _same_range(pdf, _range(model, name), name):
                raise InputError(
                    f"The factor {pdf.name!r} is normalised over another range of {name!r} than the "
                    f"model {model.name!r}. Give both the same."
                )


class ZfitModel:
    """The terms of one model. events is the size of the data if the loss is not extended."""

    def __init__(self, model: Any, events: float | None = None) -> None:
        if events is None and not model.is_extended:
            raise InputError(f"The loss is extended, and the model {model.name!r} has no yield.")
        self.pdf = model
        self.mass: str = (_legendre_in(model) or model).obs[0]
        self.other_observables = [name for name in model.obs if name != self.mass]
        whole = _range(model, self.mass)
        factor = model.get_yield() if events is None else events
        self.terms = _split(Term(model, (factor,), whole, whole), self.mass)
        _check_cofactors(model, self.terms)
        legendres = [term for term in self.terms if isinstance(term.pdf, LegendrePDF)]
        if len(legendres) > 1:
            raise InputError(
                f"The model {model.name!r} has {len(legendres)} Legendre backgrounds, and may have one."
            )
        self.legendre = legendres[0] if legendres else None
        self.others = [term for term in self.terms if term is not self.legendre]
        self.shape: Term | None = None  # that the modes multiply
        if self.legendre and (shape := self.legendre.pdf._floating_shape):
            span = (self.legendre.pdf._series.ends,)
            self.shape = Term(shape, (), span, span)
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

    @property
    def shapes(self) -> list[Term]:
        """All that zfit must evaluate in the mass."""
        return [*self.others, self.shape] if self.shape else self.others

    @property
    def shape_names(self) -> set[str]:
        """Those of the parameters of the shapes in the mass."""
        return {name for term in self.shapes for name in names_in(term.pdf)}


@lru_cache(maxsize=32)
def model_of(pdf: Any, events: float | None) -> ZfitModel:
    """Remembered, since zfit is slow to compare its spaces."""
    return ZfitModel(pdf, events)
