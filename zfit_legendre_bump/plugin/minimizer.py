"""A zfit minimizer that also minimises over the submodels."""

import inspect
from collections import OrderedDict
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np
import zfit
from zfit.minimizers.baseminimizer import minimize_supports

from ..errors import InputError
from ..inference.columns import ONE_SIGMA, interval_level
from ..inference.profile import Quantities
from ..results.provenance import checksum
from ..solver import problem as field
from .evaluation import ZfitConstraints, limits, number
from .inputs import binned_counts
from .translation import Translation, check_loss, find_poi, method_for_loss, translate

REMEMBERED = 4  # translations: hepstats goes back and forth between the data and an Asimov set


def _calculator_frames() -> list[dict[str, Any]]:
    """The local variables of the hepstats methods that led here, the nearest first.

    A stock calculator shows its minimizer nothing of its other arguments, and two wrong choices of
    them give wrong numbers without a word. Looking at the caller is the only way to refuse them.
    """
    frames, frame = [], inspect.currentframe()
    for _ in range(10):
        if frame and frame.f_globals.get("__name__", "").startswith("hepstats.hypotests"):
            frames.append(frame.f_locals)
        frame = frame and frame.f_back
    return [found for found in frames if hasattr(found.get("self"), "_minimizer")]


def _refuse_mixed_scales() -> NoReturn:
    raise InputError(
        "The calculator's fit result and its minimizer must both be the envelope's, or their "
        "minima cannot be compared. Give it the loss and lb.EnvelopeMinimizer."
    )


class EnvelopeResult(zfit.result.FitResult):
    """fmin is Λ/2: half the deviance and the penalty. `modes` has each category's submodel."""

    def __init__(
        self, loss: Any, values: dict[Any, float], minimizer: Any, fmin: float, found: Translation
    ) -> None:
        # The base class would compute fmin from the loss: seconds of tracing, and no penalty.
        stand_in = SimpleNamespace(value=lambda full: fmin)
        criterion = SimpleNamespace(name="exact")
        super().__init__(stand_in, values, minimizer, True, 0.0, fmin, criterion)
        self._loss, self._found = loss, found
        self.modes: tuple[tuple[int, ...], ...] = ()

    @property
    def fmin(self) -> float:
        for found in _calculator_frames()[:1]:
            if not isinstance(found["self"].minimizer, EnvelopeMinimizer):
                _refuse_mixed_scales()
        return super().fmin

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "The envelope has kinks and no covariance matrix. result.errors() gives the interval "
            "of the signal's yield, with the uncertainty of the selection."
        )

    hesse = covariance = correlation = _refuse

    def errors(
        self,
        params: Any = None,
        method: Any = None,
        name: str | None = None,
        cl: float | None = None,
    ) -> tuple[dict[Any, dict[str, float]], None]:
        """The envelope's interval for the parameter of interest, in the form of MINOS errors."""
        poi, cl = self._found.poi, ONE_SIGMA if cl is None else cl
        asked = params if isinstance(params, list | tuple) else [poi if params is None else params]
        if method is not None or any(p is not poi for p in asked) or poi not in self.params:
            raise InputError(f"The envelope has errors only for {poi.name!r}, when that floats.")
        profile, (low, high), best = self._found.profile, limits(poi), self.params[poi]["value"]
        # At a limit of the poi, the rise counts from there and not from the free minimum.
        level = interval_level(cl) + 2 * self._fmin - profile.lowest(-np.inf, np.inf)[0]
        row = profile.rows(Quantities(level=level))[0]
        ends = np.clip(row[[field.LOW, field.HIGH]], low, high) - best
        found = {"lower": ends[0], "upper": ends[1], "cl": round(cl, 3)}
        self.params[poi][name or "errors"] = found
        return {poi: found}, None

    def freeze(self) -> None:
        super().freeze()
        self.__dict__.pop("_found", None)


class EnvelopeMinimizer(zfit.minimize.BaseMinimizer):
    """A zfit minimizer that profiles the choice of Legendre modes together with the parameters.

    Parameters
    ----------
    poi : zfit.Parameter, optional
        The parameter that scales the signal. It is needed only if the model has further terms.
    method : str or list of lists of int
        The name of a method, such as "aic-o", "aic", "wide" or "full", or the modes of each
        submodel.
    penalty : float or str
        What each floating parameter adds to the deviance: a number, where 2 is AIC, or "bic".
    """

    def __init__(
        self,
        *,
        poi: Any = None,
        method: str | Sequence[Sequence[int]] = "aic-o",
        penalty: float | str = 2.0,
    ) -> None:
        self._poi, self._settings = poi, method_for_loss(method, penalty)
        self._translations: OrderedDict[Any, Translation] = OrderedDict()
        super().__init__(name="EnvelopeMinimizer")

    @property
    def verbosity(self) -> int:
        return 0

    @verbosity.setter
    def verbosity(self, _: int) -> None:
        # Every stock calculator sets this as it is made.
        for found in _calculator_frames():
            given = found["self"]._bestfit
            if given is not None and not isinstance(given, EnvelopeResult):
                _refuse_mixed_scales()
            if getattr(found.get("sampler"), "__name__", "") == "base_sampler":
                raise InputError(
                    "hepstats' own sampler takes the number of bins for the number of events. "
                    "Give the calculator sampler=lb.BinnedSampler()."
                )

    def translate(self, loss: Any, params: Any = None) -> Translation:
        """The loss as a profile, remembered for as long as nothing that it depends on changes."""
        check_loss(loss)
        poi = find_poi(loss.model, self._poi)
        floating = {p.name for p in (loss.get_params() if params is None else params)} - {poi.name}
        parameters = [p for p in loss.get_params(floating=None) if p is not poi]
        state = (
            loss,
            tuple(limits(p) if p.name in floating else number(p) for p in parameters),
            tuple(checksum(binned_counts(data)) for data in loss.data),
            tuple(ZfitConstraints(loss.constraints).gaussian.items()),
            len(loss.constraints),
        )
        if state not in self._translations:
            given = loss.model, loss.data, loss.constraints, floating, poi
            self._translations[state] = translate(*given, *self._settings)
            if len(self._translations) > REMEMBERED:
                self._translations.popitem(last=False)
        self._translations.move_to_end(state)
        return self._translations[state]

    @minimize_supports(init=True)
    def _minimize(self, loss: Any, params: Any, init: Any) -> EnvelopeResult:
        found = self.translate(loss, params)
        poi, profile = found.poi, found.profile
        free = any(parameter is poi for parameter in params)
        fits = profile.solutions(*(limits(poi) if free else (number(poi),) * 2))
        values = {poi: float(fits[0].strength)}
        for category, channel, fit in zip(found.models, profile.channels, fits, strict=True):
            values |= category.fitted(channel.family, fit)
        gaussian = ZfitConstraints(loss.constraints).gaussian
        for parameter in params:
            if parameter not in values:  # it is in a constraint alone
                values[parameter] = gaussian.get(parameter.name, (number(parameter),))[0]
            parameter.assign(values[parameter])  # Asimov sets and toys are made from these
        fmin = 0.5 * sum(fit.value for fit in fits)
        result = EnvelopeResult(loss, {p: values[p] for p in params}, self, fmin, found)
        pairs = zip(profile.channels, fits, strict=True)
        result.modes = tuple(channel.family.submodels[fit.submodel] for channel, fit in pairs)
        return result
