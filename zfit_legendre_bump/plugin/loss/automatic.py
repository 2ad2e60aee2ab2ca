"""lmax="auto": the data choose how tightly the higher modes of a zfit background are held.

The choice depends on the data and on the shapes of the other terms, and not on their yields. It belongs
to the loss, whose `Penalty` keeps it. The PDF holds nothing but its parameters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...inference.soft_modes.whole_range import whole_range_exponent
from ...model.category import Category
from ...model.shapes.base import Shape, Signal
from ...model.shapes.components import Component
from ...model.survey.hard_edges import Survey, runs_of
from ...spectrum import Floats
from ..evaluation import Values, names_in
from ..pdfs.series import HIGHEST_ORDER
from .samples import ASIMOV, MEASURED, Sample
from .soft_modes import SoftModes
from .terms import ZfitModel
from .translation import Minimum, Selection, Translation

SHORTEST = 8.0  # in σ: a wider peak is taken to be this narrow, so that it leaves some sidebands
WITHOUT_SIGNAL = 100.0  # the length in σ that a range is taken to have
MOST_ROUNDS = 6  # of choosing the widths and fitting the shapes in turn; two or three usually do
SETTLED = 0.01  # widths that change by less than this share move no error by more than 0.3%
LOOSER = 100.0  # the widths that find the truth of an Asimov set, over the chosen ones
SAME_PEAK = 0.8  # the least cosine between two shapes; a Gaussian has it when moved by about σ


@dataclass(frozen=True, eq=False)
class _Tabulated(Shape):
    edges: Floats
    shares: Floats

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        return np.diff(np.interp(edges, self.edges, np.append(0.0, np.cumsum(self.shares))))


@dataclass(frozen=True, eq=False)
class _TabulatedPeak(_Tabulated, Signal):
    sigma: float

    def resolution(self, masses: Floats) -> Floats:
        return np.full(len(masses), self.sigma)


def _shape_names(model: ZfitModel) -> set[str]:
    return {name for term in model.others for name in names_in(term.pdf)}


def _category(
    model: ZfitModel, sample: Sample, sigma: float, values: Values, selection: Selection
) -> tuple[Category, float]:
    """The model as a hunt would have it, and the mass of its narrowest peak. Each term floats by itself."""
    assert model.legendre
    grid = sample.binned(model).grid
    spectrum = sample.histogram
    edges = spectrum.edges
    by_width = sorted(model.others, key=lambda term: grid.width(term, values))
    shapes = [grid.shares(term, values) for term in by_width]
    peak = shapes.pop(0) if shapes else np.zeros(len(spectrum.counts))
    dead = grid.binned(np.diff(grid.pieces), model.live) < 0.999 * np.diff(edges)
    components = [Component(_Tabulated(edges, shares)) for shares in shapes]
    category = Category(
        spectrum,
        _TabulatedPeak(edges, peak, sigma),
        replace(model.legendre.pdf._series.background, components=components),
        *selection,
        window=np.ptp(edges) / sigma,
        vetoes=tuple((edges[start], edges[stop]) for start, stop in runs_of(dead)),
        survey=Survey((edges - edges[0]) / sigma),
    )
    if not peak.any():
        return category, float(edges.mean())
    median = np.interp(0.5 * peak.sum(), np.append(0.0, np.cumsum(peak)), edges)
    return category, float(median)


def _choose(translation: Translation, index: int) -> SoftModes:
    """For one model of the loss, with its other terms at the translation's values."""
    model = translation.models[index]
    sample = translation.samples[index]
    values = translation.values
    assert model.legendre
    grid = sample.binned(model).grid
    length = np.ptp(sample.histogram.edges)
    widths = [grid.width(term, values) for term in translation.roles.signals[index]]
    sigma = min(min(widths, default=length / WITHOUT_SIGNAL), length / SHORTEST)
    category, mass = _category(model, sample, sigma, values, translation.selection)
    exponent = whole_range_exponent(category, mass, HIGHEST_ORDER)
    return SoftModes(
        widths=tuple(exponent.widths.tolist()),
        start=tuple(exponent.coefficients.tolist()),
        in_effect=exponent.in_effect,
        fits=exponent.fits,
        data=sample.key,
        events=float(sample.histogram.counts.sum()),
        shapes=tuple(sorted((name, values[name]) for name in _shape_names(model))),
        floating=frozenset(translation.floating),
    )


def _are_alike_peaks(translation: Translation, index: int, first: Values, second: Values) -> bool:
    """True if each other term of a model has much the same shape at both sets of values."""
    model = translation.models[index]
    grid = translation.samples[index].binned(model).grid
    for term in model.others:
        one = grid.shares(term, first)
        other = grid.shares(term, second)
        if one @ other < SAME_PEAK * np.linalg.norm(one) * np.linalg.norm(other):
            return False
    return True


def _has_the_same_peaks(translation: Translation, index: int, earlier: SoftModes) -> bool:
    """True if the fit repeats the one that made the choice, or holds one more shape near that fit.

    A profile is the difference of such fits, so they must all have the same constraints.
    """
    model = translation.models[index]
    floating = translation.floating.keys()
    fitted = dict(earlier.shapes)
    if not floating <= earlier.floating or fitted.keys() != _shape_names(model):
        return False
    now = {name: translation.values[name] for name in fitted}
    held = (earlier.floating - floating) & fitted.keys()
    if sum(now[name] != fitted[name] for name in held) > 1:
        return False
    if any(now[name] != fitted[name] for name in fitted.keys() - earlier.floating):
        return False
    if floating < earlier.floating:  # a test may have left the floating shapes anywhere
        now |= {name: fitted[name] for name in fitted.keys() & floating}
    return now == fitted or _are_alike_peaks(translation, index, fitted, now)


def _still_holds(translation: Translation, index: int, earlier: SoftModes) -> bool:
    """True if a choice that the loss has, or has inherited from another, also serves this fit."""
    model = translation.models[index]
    sample = translation.samples[index]
    assert model.legendre
    # hepstats puts the events in bins, fits those, and makes its Asimov set from that fit.
    rebinned = model.pdf.space.is_binned and not model.legendre.pdf.space.is_binned
    if sample.kind == ASIMOV:
        return True
    if rebinned and sample.key != earlier.data:
        return sample.kind == MEASURED and np.isclose(sample.histogram.counts.sum(), earlier.events)
    return sample.key == earlier.data and _has_the_same_peaks(translation, index, earlier)


def _has_floating_modes(model: ZfitModel, floating: Mapping[str, object]) -> bool:
    assert model.legendre
    coefficients = model.legendre.pdf.coefficients
    return any(names_in(a) & floating.keys() for mode, a in coefficients.items() if mode)


def _fit_with_signal(translation: Translation) -> Minimum:
    """The best fit. The signal's yield floats, even if the user has fixed it."""
    floating = dict(translation.floating)
    yields = {name for terms in translation.roles.signals for t in terms for name in t.yield_names}
    for parameter in (translation.roles.strength, translation.roles.poi):
        if parameter is not None and parameter.name in yields:
            floating[parameter.name] = parameter
    released = replace(translation, floating=floating)
    return released.minimum(released.strengths(released.values))


def _centred(translation: Translation) -> Translation:
    """For an Asimov set: with the constraints centred on the coefficients that it was made from.

    About 0 they would pull its fit away from its own truth, and move a limit by up to a quarter. The set
    has no noise, so a fit that is hardly constrained finds those coefficients.
    """
    loosened = [
        choice and choice._replace(widths=tuple(LOOSER * w for w in choice.widths), centres=())
        for choice in translation.choices
    ]
    fitted = _fit_with_signal(translation.with_choices(loosened)).values
    centred = []
    for model, sample, choice in zip(
        translation.models, translation.samples, translation.choices, strict=True
    ):
        if model.legendre and choice and sample.kind == ASIMOV:
            coefficients = model.legendre.pdf.coefficients.values()
            centres = tuple(fitted.get(a, 0.0) for a in coefficients)
            choice = choice._replace(centres=centres, data=sample.key)
        centred.append(choice)
    return translation.with_choices(centred)


def _alike(one: SoftModes | None, other: SoftModes | None) -> bool:
    if one is None or other is None or len(one.widths) != len(other.widths):
        return one is other
    return bool(np.allclose(one.widths, other.widths, rtol=SETTLED, atol=0.0))


def _at_fitted_shapes(translation: Translation, shapes: set[str]) -> Translation:
    fitted = _fit_with_signal(translation).values.items()
    return translation.starting_at({p: value for p, value in fitted if p.name in shapes})


def _in_turn(translation: Translation, pending: Sequence[int], shapes: set[str]) -> Translation:
    """Choose for the pending models and fit the floating shapes, in turn, until the choices stay."""
    choices = list(translation.choices)
    for done in range(1, MOST_ROUNDS + 1):
        before = list(choices)
        for index in pending:
            choices[index] = _choose(translation, index)
        translation = translation.with_choices(choices)
        if not shapes or done == MOST_ROUNDS or all(map(_alike, before, choices)):
            break
        translation = _at_fitted_shapes(translation, shapes)
    return translation


def _charged(translation: Translation) -> float:
    """The least Λ with AIC's penalty for the modes in effect, by which two choices can be compared."""
    in_effect = sum(choice.in_effect for choice in translation.choices if choice)
    return _fit_with_signal(translation).value + 2 * in_effect


def _with_new_choices(translation: Translation, pending: Sequence[int]) -> Translation:
    """A strong peak beside its starting shape makes the background look rough.

    The modes may then follow the peak, and keep the shape away from it. So where they come out soft, the
    shapes are also led from their start by a stiff background, and the better outcome is taken.
    """
    shapes = {name for index in pending for name in _shape_names(translation.models[index])}
    shapes &= translation.floating.keys()
    direct = _in_turn(translation, pending, shapes)
    if not shapes or not any(choice and choice.is_soft for choice in direct.choices):
        return direct
    stiff = translation.with_choices([choice and choice.stiff() for choice in direct.choices])
    led = _at_fitted_shapes(stiff, shapes)
    if all(_are_alike_peaks(led, index, direct.values, led.values) for index in pending):
        return direct
    led = _in_turn(led.with_choices(translation.choices), pending, shapes)
    return min(direct, led, key=_charged)


def settled(translation: Translation, earlier: Sequence[SoftModes | None]) -> Translation:
    """With a choice for each background that has lmax="auto", made with the shapes as fitted.

    earlier has, for each model, the choice that the loss holds already.
    """
    choices: list[SoftModes | None] = [None] * len(translation.models)
    pending = []
    for index, (model, choice) in enumerate(zip(translation.models, earlier, strict=True)):
        if not (model.legendre and model.legendre.pdf._chooses):
            continue
        if choice and _still_holds(translation, index, choice):
            choices[index] = choice
        elif _has_floating_modes(model, translation.floating):
            pending.append(index)
    if not any(choices) and not pending:
        return translation
    translation = _with_new_choices(translation.with_choices(choices), pending)
    for sample, choice in zip(translation.samples, translation.choices, strict=True):
        if choice and sample.kind == ASIMOV and sample.key != choice.data:
            return _centred(translation)
    return translation
