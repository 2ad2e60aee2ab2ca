"""A zfit minimizer that also minimises over the submodels."""

import warnings
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import zfit
from zfit.minimizers.baseminimizer import minimize_supports

from . import guards
from .automatic import choose
from .evaluation import ZfitConstraints, limits, names_in, number
from .result import EnvelopeResult
from .samples import Samples, events_in
from .terms import holds_legendre, model_of
from .translation import Minimum, Selection, Translation, check_loss

REMEMBERED = 4  # translations: hepstats goes back and forth between the data and an Asimov set
MOST_ROUNDS = 3  # of choosing the background and fitting the shapes in turn

guards.install()


def _settable(parameter: Any, value: float) -> float:
    """zfit refuses to set a value on a limit, unless that is so near to 0 that it can add 1e-15."""
    low, high = limits(parameter)
    low, high = (
        np.nextafter(end, inward) if abs(end) > 1 else end
        for end, inward in ((low, high), (high, low))
    )
    return float(np.clip(value, low, high))


def _settle(found: Translation) -> None:
    """Give each background with lmax="auto" its choice. Toys and Asimov sets keep that of the data."""
    pending = []
    for k, (model, sample) in enumerate(zip(found.models, found.samples, strict=True)):
        if not (model.legendre and (pdf := model.legendre.pdf)._chooses):
            continue
        rebinned = (
            sample.grid.cells is None
            and isinstance(pdf, zfit.pdf.BasePDF)
            and model.pdf.space.is_binned
        )
        if sample.key in pdf._choices:
            pdf._adopt(pdf._choices[sample.key])
        elif not pdf._series.automatic or (sample.measured and not rebinned and pdf._choices):
            pending.append((k, pdf))
    shapes = {
        name for k, _ in pending for term in found.models[k].others for name in names_in(term.pdf)
    }
    for done in range(1, MOST_ROUNDS + 1 if pending else 0):
        for k, pdf in pending:
            pdf._adopt(
                choose(
                    found.models[k],
                    found.samples[k],
                    found.roles.signals[k],
                    found.values,
                    found.selection,
                )
            )
        if done == MOST_ROUNDS or shapes.isdisjoint(found.floating):
            break
        fitted = replace(found).minimum(found.strengths(found.values)).values
        found = found.starting_at({p: value for p, value in fitted.items() if p.name in shapes})
    for k, pdf in pending:
        pdf._choices[found.samples[k].key] = pdf._series.automatic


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
        self._poi, self._selection = poi, Selection.checked(method, penalty)
        self._minuit = zfit.minimize.Minuit(tol=tol, verbosity=verbosity, **minuit)
        self._translations: OrderedDict[Any, Translation] = OrderedDict()
        self._samples, self._warned = Samples(), set[Any]()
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
        pairs = list(zip(loss.model, loss.data, strict=True))
        models = [
            model_of(model, None if loss.is_extended else events_in(data)) for model, data in pairs
        ]
        samples = [
            self._samples.of(model, data, values)
            for model, data in zip(models, loss.data, strict=True)
        ]
        found = Translation(
            models,
            samples,
            ZfitConstraints(loss.constraints),
            values,
            floating,
            self._poi,
            self._selection,
        )
        _settle(found)
        # The profile is a function of the strength, so it holds whether that floats or not.
        strength = found.roles.strength
        state = (
            loss,
            getattr(strength, "name", None),
            tuple(
                limits(p) if name in floating else values[name]
                for name, p in parameters.items()
                if p is not strength
            ),
            tuple((sample.key, sample.grid) for sample in samples),
            tuple(model.legendre.pdf._series.automatic for model in models if model.legendre),
            found.constraints.state(),
        )
        self._translations[state] = found = self._translations.pop(state, found)
        if len(self._translations) > REMEMBERED:
            self._translations.popitem(last=False)
        return found

    def _minimum(self, loss: Any, params: Any) -> tuple[Translation, Minimum]:
        while True:
            found = self.translate(loss, params)
            strength, span = found.roles.strength, (-np.inf, np.inf)
            if strength is not None:
                span = (
                    limits(strength)
                    if any(p is strength for p in params)
                    else (number(strength),) * 2
                )
            minimum = found.minimum(span)
            values = found.starting_at(minimum.values).values
            moving = [own.model for own in found.channels if own.channel.nuisances]
            if not [model for model in moving if self._samples.refine(model, values)]:
                return found, minimum

    def _warn(self, result: EnvelopeResult) -> None:
        """Once for each data set. hepstats fits it many times, and also in bins."""
        found = result._found
        key = tuple(
            (
                own.legendre and own.legendre.pdf,
                len(own.others),
                round(sample.histogram.counts.sum(), 3),
            )
            for own, sample in zip(found.models, found.samples, strict=True)
        )
        if key not in self._warned and all(sample.measured for sample in found.samples):
            for text in result._diagnosis.warnings:
                warnings.warn(text, stacklevel=5)
            self._warned.add(key)

    @minimize_supports(init=True)
    def _minimize(self, loss: Any, params: Any, init: Any) -> Any:
        if not any(map(holds_legendre, loss.model or ())):
            return self._minuit.minimize(loss, params, init)
        found, minimum = self._minimum(loss, params)
        minimum = minimum._replace(values={p: _settable(p, v) for p, v in minimum.values.items()})
        before = [parameter.read_value() for parameter in params]
        try:
            for parameter in params:
                parameter.assign(
                    minimum.values[parameter]
                )  # Asimov sets and toys are made from these
            result = EnvelopeResult(loss, params, self, found, minimum)
            self._warn(result)
        except BaseException:
            for parameter, value in zip(params, before, strict=True):
                parameter.assign(value)
            raise
        if self.verbosity > 5:
            print(result)
        return result
