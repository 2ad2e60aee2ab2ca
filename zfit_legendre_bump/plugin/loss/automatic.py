"""lmax="auto": the curve of adapt says how tightly the higher modes of a zfit background are held.

The choice depends on the data and on the shapes of the other terms, and not on their yields. It belongs
to the loss, whose `Penalty` keeps it. The PDF holds nothing but its parameters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...curve.polynomial import polynomial_prior
from ...curve.summary import goodness_of_fit
from ..evaluation import Values, names_in
from ..pdfs.series import HIGHEST_ORDER
from .blind_curve import blind_curve
from .samples import ASIMOV, MEASURED
from .soft_modes import SoftModes
from .terms import ZfitModel
from .translation import Minimum, Translation

MOST_ROUNDS = 6  # of choosing the widths and fitting the shapes in turn; two or three usually do
SETTLED = 0.02  # widths that change by less than this share move no error by more than 0.6%
LOOSER = 100.0  # the widths that find the truth of an Asimov set, over the chosen ones
STIFFER = 0.01  # widths this much narrower let no mode follow a peak
SAME_PEAK = 0.8  # the least cosine between two shapes; a Gaussian has it when moved by about σ
# The modes do not describe the data if the curve has a lower p-value, or if they miss it by a larger χ².
POOR_FIT = 2e-4
LARGEST_MISFIT = 16.0


def _choose(translation: Translation, index: int) -> SoftModes:
    """For one model of the loss, with its other terms at the translation's values."""
    sample = translation.samples[index]
    names = translation.models[index].shape_names
    spline, missing_peaks = blind_curve(translation, index)
    prior = polynomial_prior(spline, HIGHEST_ORDER)
    return SoftModes(
        prior=prior,
        free=spline.degree,
        fits=not (goodness_of_fit([spline]) < POOR_FIT or prior.misfit > LARGEST_MISFIT),
        missing_peaks=missing_peaks,
        data=sample.key,
        events=float(sample.histogram.counts.sum()),
        shapes=tuple(sorted((name, translation.values[name]) for name in names)),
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
    if not floating <= earlier.floating or fitted.keys() != model.shape_names:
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
    loosened = [choice and choice.scaled(LOOSER) for choice in translation.choices]
    fitted = _fit_with_signal(translation.with_choices(loosened)).values
    centred = []
    for model, sample, choice in zip(
        translation.models, translation.samples, translation.choices, strict=True
    ):
        if model.legendre and choice and sample.kind == ASIMOV:
            coefficients = model.legendre.pdf.coefficients.values()
            centres = np.array([fitted.get(a, 0.0) for a in coefficients])
            choice = replace(choice, centres=centres[: choice.lmax + 1], data=sample.key)
        centred.append(choice)
    return translation.with_choices(centred)


def _alike(one: SoftModes | None, other: SoftModes | None) -> bool:
    if one is None or other is None or one.free != other.free:
        return one is other
    shared = min(one.lmax, other.lmax) + 1  # a last mode that comes or goes is negligible
    return bool(np.allclose(one.prior.widths[:shared], other.prior.widths[:shared], SETTLED, 0.0))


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
    in_effect = sum(choice.prior.in_effect for choice in translation.choices if choice)
    return _fit_with_signal(translation).value + 2 * in_effect


def _with_new_choices(translation: Translation, pending: Sequence[int]) -> Translation:
    """A strong peak beside its starting shape makes the background look rough.

    The modes may then follow the peak, and keep the shape away from it. So where they come out soft, the
    shapes are also led from their start by a stiff background, and the better outcome is taken.
    """
    shapes = {name for index in pending for name in translation.models[index].shape_names}
    shapes &= translation.floating.keys()
    direct = _in_turn(translation, pending, shapes)
    if not shapes or not any(choice and choice.is_soft for choice in direct.choices):
        return direct
    stiff = translation.with_choices(
        [choice and choice.scaled(STIFFER) for choice in direct.choices]
    )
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
    translation = translation.with_choices(choices)
    if pending and any(model.other_observables for model in translation.models):
        # The choice sees only the mass, so the shapes that it is made with are fitted there too.
        translation = translation.with_choices(
            _with_new_choices(translation.binned(), pending).choices
        )
    else:
        translation = _with_new_choices(translation, pending)
    for sample, choice in zip(translation.samples, translation.choices, strict=True):
        if choice and sample.kind == ASIMOV and sample.key != choice.data:
            return _centred(translation)
    return translation
