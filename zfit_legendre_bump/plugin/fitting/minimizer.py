"""A zfit minimizer that also minimises over the submodels."""

import warnings
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import zfit
from zfit.minimizers.baseminimizer import minimize_supports

from ...errors import FitError, InputError
from ...inference.profiles.settled_profile import SAME_MINIMUM
from ..calculators import guards
from ..evaluation import ZfitConstraints, limits, names_in, number
from ..loss.automatic import settled
from ..loss.parameter_roles import Roles
from ..loss.penalty import choices_in, leave_penalty, users_constraints
from ..loss.samples import MEASURED, TOY, Samples, events_in
from ..loss.terms import ZfitModel, holds_legendre, model_of
from ..loss.translation import Minimum, Selection, Translation, check_loss
from .result import EnvelopeResult

REMEMBERED = 4  # translations: hepstats goes back and forth between the data and an Asimov set
BETTER = 1.0  # in Λ: a minimum that is lower by less lies within the interval anyway

guards.install()


def _settable(parameter: Any, value: float) -> float:
    """zfit refuses to set a value on a limit, unless that is so near to 0 that it can add 1e-15."""
    low, high = limits(parameter)
    low, high = (
        np.nextafter(end, inward) if abs(end) > 1 else end
        for end, inward in ((low, high), (high, low))
    )
    return float(np.clip(value, low, high))


def _nonlinear_names(models: Sequence[ZfitModel]) -> set[str]:
    """The parameters of shapes and of composed yields. A fit may depend on where those start."""
    names: set[str] = set()
    for term in (term for model in models for term in model.others):
        composed = [factor for factor in term.factors if not isinstance(factor, zfit.Parameter)]
        names = names.union(*map(names_in, [term.pdf, *composed]))
    for model in models:
        names = names.union(model.shape_names, *(term.cofactor_names for term in model.terms))
    return names


def _better_minimum(translation: Translation, minimum: Minimum, errordef: float) -> str | None:
    """A warning, if the shapes fit better far from where their start has led, with no negative yield."""
    if all(model.shape_names.isdisjoint(translation.floating) for model in translation.models):
        return None
    # The search is in the histogram, which is quick. Only what it finds is put to the data themselves.
    nearby = translation.starting_at(minimum.values).binned()
    everywhere = replace(nearby, roams=True)
    low, high = everywhere.strengths(everywhere.values)
    positive = min(max(low, 0.0), high), high
    shapes = set[str]().union(*(model.shape_names for model in translation.models))
    try:
        roamed = everywhere.minimum(positive)
        if not roamed.value < nearby.minimum((low, high)).value - SAME_MINIMUM:
            return None
        starts = minimum.values | {
            p: value for p, value in roamed.values.items() if p.name in shapes
        }
        other = translation.starting_at(starts).minimum(positive)
    except FitError:  # far from the start a shape may be no peak at all
        return None
    if not other.value < minimum.value - BETTER:
        return None
    there = translation.starting_at(other.values).values
    if any(term.events(there) < 0 for model in translation.models for term in model.terms):
        return None
    shown = {
        name for model in translation.models for t in model.others for name in Roles.names_of(t)
    }
    place = ", ".join(
        f"{p.name}={value:.6g}" for p, value in other.values.items() if p.name in shown
    )
    return (
        f"The fit kept to the minimum that its start leads to. There is a better one, with fmin lower "
        f"by {errordef * (minimum.value - other.value):.1f}, at {place}. Start there if it is the "
        "one you want."
    )


class EnvelopeMinimizer(zfit.minimize.BaseMinimizer):
    """A zfit minimizer that profiles the choice of Legendre modes together with the parameters.

    A loss that has no Legendre background, such as the fit of a shape to simulation, goes to Minuit.

    Parameters
    ----------
    poi : zfit.Parameter, optional
        The parameter whose wide answer the result gives. By default it scales the narrowest peak.
    method : str or list of lists of int
        The name of a method, such as "aic-o", "aic", "wide" or "full", or the modes of each
        submodel.
    penalty : float or str
        What each floating parameter adds to the deviance: a number, where 2 is AIC, or "bic".
    tol : float, optional
        Minuit's tolerance. The envelope is always good to about 1e-6.
    verbosity : int, optional
        From 0 to 10. Above 5 each result is printed.
    name : str, optional
        The minimizer's name.
    minuit : any
        Further arguments of zfit.minimize.Minuit, such as gradient and mode, for the losses that it gets.
    """

    verbosity: int

    def __init__(
        self,
        *,
        poi: Any = None,
        method: str | Sequence[Sequence[int]] = "aic-o",
        penalty: float | str = 2.0,
        tol: float | None = None,
        verbosity: int | None = None,
        name: str | None = None,
        **minuit: Any,
    ) -> None:
        self._poi = poi
        self._selection = Selection.checked(method, penalty)
        self._minuit = zfit.minimize.Minuit(tol=tol, verbosity=verbosity, **minuit)
        self._translations: OrderedDict[Any, Translation] = OrderedDict()
        self._samples = Samples()
        self._warned = set[Any]()
        super().__init__(tol=tol, verbosity=verbosity, name=name or "EnvelopeMinimizer")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "_translations": OrderedDict(),
            "_samples": Samples(),
            "_warned": set(),
        }

    def translate(self, loss: Any, params: Any = None) -> Translation:
        """The loss as a profile, remembered for as long as nothing that it depends on changes."""
        check_loss(loss)
        parameters = {
            p.name: p for p in loss.get_params(floating=None) if isinstance(p, zfit.Parameter)
        }
        values = {name: number(parameter) for name, parameter in parameters.items()}
        floating = {p.name: p for p in (loss.get_params() if params is None else params)}
        if foreign := sorted(floating.keys() - parameters.keys()):
            raise InputError(
                f"params= has {foreign[0]!r}, which the loss does not depend on. If it belonged to the old "
                "background, put the new one's get_params() in its place, or leave params= out."
            )
        pairs = list(zip(loss.model, loss.data, strict=True))
        models = [
            model_of(model, None if loss.is_extended else events_in(data)) for model, data in pairs
        ]
        samples = [
            self._samples.of(loss, model, data, values)
            for model, data in zip(models, loss.data, strict=True)
        ]
        translation = Translation(
            models,
            samples,
            ZfitConstraints(users_constraints(loss), loss.errordef),
            values,
            floating,
            self._poi,
            self._selection,
        )
        translation = settled(translation, choices_in(loss, models))
        # The profile is a function of the strength, so it holds whether that floats or not.
        strength = translation.roles.strength
        start_matters = _nonlinear_names(models) | (parameters.keys() - floating.keys())
        state = (
            loss,
            getattr(strength, "name", None),
            tuple(
                (name in floating and limits(p), name in start_matters and translation.values[name])
                for name, p in parameters.items()
                if p is not strength
            ),
            tuple((sample.key, sample.grid) for sample in samples),
            tuple(translation.choices),
            translation.constraints.state(),
        )
        self._translations[state] = translation = self._translations.pop(state, translation)
        if len(self._translations) > REMEMBERED:
            self._translations.popitem(last=False)
        leave_penalty(loss, translation)
        return translation

    def _minimum(self, loss: Any, params: Any) -> tuple[Translation, Minimum]:
        while True:
            translation = self.translate(loss, params)
            strength = translation.roles.strength
            span = (-np.inf, np.inf)
            if strength is not None:
                span = (
                    limits(strength)
                    if any(p is strength for p in params)
                    else (number(strength),) * 2
                )
            minimum = translation.minimum(span)
            values = translation.starting_at(minimum.values).values
            moving = [part.model for part in translation.channels if part.channel.nuisances]
            if not [model for model in moving if self._samples.refine(model, values)]:
                return translation, minimum

    def _warn(self, result: EnvelopeResult) -> None:
        """Once for each data set, which hepstats fits many times and also in bins, and once for all toys."""
        translation = result._translation
        kinds = {sample.kind for sample in translation.samples}
        key: tuple[Any, ...] = tuple(
            (model.legendre and model.legendre.pdf, len(model.others))
            for model in translation.models
        )
        if kinds == {MEASURED}:
            key += tuple(round(sample.histogram.counts.sum(), 3) for sample in translation.samples)
        if key in self._warned:
            return
        if kinds == {MEASURED}:
            # The translation is shared between fits that hold the strength and fits that do not.
            fitted = replace(translation, floating={p.name: p for p in result.params})
            better = _better_minimum(fitted, result._minimum, result.loss.errordef)
            texts = [*result._diagnosis.warnings, better]
        elif TOY in kinds and any(c.missing_peaks or not c.fits for c in translation.choices if c):
            texts = [
                "A toy is flagged: the modes do not describe it, or it has a peak that the model "
                "lacks. This is said only once."
            ]
        else:
            return
        for text in filter(None, texts):
            warnings.warn(text, stacklevel=5)
        self._warned.add(key)

    @minimize_supports(init=True)
    def _minimize(self, loss: Any, params: Any, init: Any) -> Any:
        if not any(map(holds_legendre, loss.model or ())):
            return self._minuit.minimize(loss, params, init)
        translation, minimum = self._minimum(loss, params)
        minimum = minimum._replace(values={p: _settable(p, v) for p, v in minimum.values.items()})
        before = [parameter.read_value() for parameter in params]
        try:
            for parameter in params:
                parameter.assign(
                    minimum.values[parameter]
                )  # Asimov sets and toys are made from these
            result = EnvelopeResult(loss, params, self, translation, minimum)
            self._warn(result)
        except BaseException:
            for parameter, value in zip(params, before, strict=True):
                parameter.assign(value)
            raise
        if self.verbosity > 5:
            print(result)
        return result
