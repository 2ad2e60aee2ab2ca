"""A zfit loss in the pieces that a hunt has: one category for each of its models."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zfit

from ..errors import InputError
from ..inference.combined import profile_of
from ..inference.methods import MINIMIZER, checked_method, require
from ..inference.profile import Profile, Solution
from ..model.assembly import channel_for
from ..model.category import Category
from ..model.channel import Channel
from ..model.components import Component
from ..model.families import Family, Method, checked_penalty
from ..model.parameters import Nuisance
from ..model.windows import whole_window
from ..spectrum import Floats, Spectrum
from .evaluation import ZfitConstraints, as_nuisance, independent, limits, number
from .inputs import binned_counts, floating_component
from .pdfs import edges_of
from .terms import SignalSum, TermSum, shape_function, split_model, yield_function, yield_of


def _names(thing: Any) -> set[str]:
    return {parameter.name for parameter in independent(thing)}


def find_poi(models: Sequence[Any], poi: Any) -> Any:
    """The given parameter, or the only one that all the terms beside the modes have in their yield."""
    yields = [yield_of(pdf) for model in models for pdf in split_model(model)[1]]
    if poi is None:
        common = [p for p in independent(yields[0]) if all(p.name in _names(y) for y in yields)]
        common = [p for p in common if p.floating] if len(common) > 1 else common
        if len(common) != 1:
            raise InputError(
                f"Cannot tell which of the yields {[y.name for y in yields]} is the signal's. "
                "Name its parameter, as poi=."
            )
        poi = common[0]
    if not isinstance(poi, zfit.Parameter) or not any(poi.name in _names(y) for y in yields):
        raise InputError(
            f"poi must be a zfit.Parameter that the signal's yield is made of: {poi!r}."
        )
    return poi


class ZfitModel:
    """One model and its data. Each floating parameter is a column if it can be, else a nuisance."""

    def __init__(self, model: Any, poi: Any, floating: set[str], known: ZfitConstraints) -> None:
        self.legendre, terms = split_model(model)
        self._poi, self._known = poi, known
        self.coefficients = {
            mode: parameter
            for mode, parameter in self.legendre.coefficients.items()
            if _names(parameter) & floating
        }
        parts = [*terms, *map(yield_of, terms), *self.legendre.coefficients.values()]
        uses = Counter(name for part in parts for name in _names(part))
        uses.update(known.entangled.keys())

        def is_column(parameter: Any) -> bool:
            plain = isinstance(parameter, zfit.Parameter) and parameter is not poi
            return plain and parameter.name in floating and uses[parameter.name] == 1

        if tied := [p.name for p in self.coefficients.values() if not is_column(p)]:
            raise InputError(
                f"The coefficient {tied[0]!r} is composed, used twice or under a joint constraint, "
                "so its mode cannot be dropped. Give each mode a parameter of its own."
            )
        constrained = poi.name in known.gaussian or poi.name in known.entangled
        if constrained or any(poi.name in _names(part) for part in terms):
            raise InputError(
                f"{poi.name!r} must scale the signal alone: it is in a shape or a constraint."
            )
        self._signal = [pdf for pdf in terms if poi.name in _names(yield_of(pdf))]
        if not self._signal:
            raise InputError(
                f"The model {model.name!r} has no term whose yield depends on {poi.name!r}."
            )
        self._columns = [pdf for pdf in terms if is_column(yield_of(pdf))]
        self._rest = [
            pdf for pdf in terms if not any(pdf is p for p in self._signal + self._columns)
        ]
        self.yields = [yield_of(pdf) for pdf in self._columns]
        reached = {p.name: p for part in parts for p in independent(part)}
        for constraint in known.others * len(known.others):  # and what those are tied to, in turn
            if _names(constraint) & set(reached) & floating:
                reached |= {p.name: p for p in independent(constraint)}
        linear = [parameter.name for parameter in (*self.yields, *self.coefficients.values())]
        self.nuisances = [p for p in reached.values() if p.name in floating - {poi.name, *linear}]

    def _unit_strength(self, events: Any, nominal: Floats) -> float:
        """A value of the poi within its limits at which the signal's yield can be read."""
        low, high = limits(self._poi)
        trials = np.clip([1.0, -0.37, 0.61 * high, 0.23 * low, 713.0], low, high)
        trials = trials[np.isfinite(trials) & (trials != 0)]
        trials = np.append(trials, 0.5 * (trials.min() + trials.max()) or trials[0])
        slopes = [events(np.append(nominal, trial)) / trial for trial in trials]
        if not np.allclose(slopes, slopes[0], rtol=1e-9, atol=0) or not slopes[0] > 0:
            raise InputError(
                f"The signal's yield is not a positive multiple of {self._poi.name!r}. Make the poi "
                "proportional to the yield, such as a squared coupling, and convert afterwards."
            )
        return float(trials[0])

    def _sum_of(self, terms: Sequence[Any], scaled: bool = True, unit: float = 1.0) -> TermSum:
        moving = [*self.nuisances, self._poi]
        parts = [
            (yield_function(pdf, moving) if scaled else lambda _: 1.0, shape_function(pdf, moving))
            for pdf in terms
        ]
        return TermSum(tuple(map(self._parameter, self.nuisances)), parts, unit)

    def category(self, spectrum: Spectrum, method: Method, penalty: float | str) -> Category:
        """The same pieces as a hunt has, with the whole range as the window."""
        if self.legendre.link == "log" and len(self.coefficients) < len(self.legendre.coefficients):
            raise InputError(
                "With the log link every coefficient must float. Leave out the others."
            )
        signal = self._sum_of(self._signal)
        unit = min(self._unit_strength(events, signal.nominal) for events, _ in signal.parts)
        efficiency = (
            sum(events(np.append(signal.nominal, unit)) for events, _ in signal.parts) / unit
        )
        components = [
            floating_component(
                Component(self._sum_of([pdf], scaled=False)), self._parameter(events)
            )
            for pdf, events in zip(self._columns, self.yields, strict=True)
        ]
        components += [Component(self._sum_of(self._rest), events=1.0)] * bool(self._rest)
        return Category(
            spectrum,
            SignalSum(signal.nuisances, signal.parts, unit, 1 / (unit * efficiency)),
            replace(self.legendre._background, components=components),
            method,
            penalty,
            window=25.0,
            efficiency=efficiency,
            constraints=self._known.apply,
            coefficients={
                mode: self._parameter(a) if mode in self.coefficients else number(a)
                for mode, a in self.legendre.coefficients.items()
            },
        )

    def _parameter(self, parameter: Any) -> Nuisance:
        return self._known.constrained(as_nuisance(parameter))

    def channel(self, data: Any, method: Method, penalty: float | str) -> Channel:
        spectrum, edges = binned_counts(data), edges_of(self.legendre.space)
        category, bins = self.category(spectrum, method, penalty), len(spectrum.counts)
        if bins != len(edges) - 1 or bins <= category.family.parameters:
            raise InputError(
                f"The data have {bins} bins. The model has {len(edges) - 1}, and needs at "
                f"least {category.family.parameters + 1} for its parameters."
            )
        return channel_for(category, whole_window(spectrum))

    def fitted(self, family: Family, fit: Solution) -> dict[Any, float]:
        parameters = [
            *self.yields,
            *map(self.coefficients.get, family.modes.tolist()),
            *self.nuisances,
        ]
        return dict(
            zip(parameters, [*fit.linear[:-1].tolist(), *fit.nuisances.tolist()], strict=True)
        )


@dataclass(frozen=True)
class Translation:
    poi: Any
    models: list[ZfitModel]
    profile: Profile


def translate(
    models: Sequence[Any],
    data: Sequence[Any],
    constraints: Sequence[Any],
    floating: set[str],
    poi: Any,
    method: Method,
    penalty: float | str,
) -> Translation:
    known = ZfitConstraints(constraints)
    sorted_out = [ZfitModel(model, poi, floating, known) for model in models]
    channels = [c.channel(own, method, penalty) for c, own in zip(sorted_out, data, strict=True)]
    return Translation(poi, sorted_out, profile_of(channels))


def check_loss(loss: Any) -> None:
    if type(loss) is not zfit.loss.ExtendedBinnedNLL:
        raise InputError(
            f"The envelope needs zfit's ExtendedBinnedNLL, not {type(loss).__name__}. Bin the data "
            "(σ/4 loses under 1% of the precision), and give a sum of losses as lists of models and data."
        )


def method_for_loss(method: Any, penalty: Any) -> tuple[Method, float | str]:
    chosen = checked_method(method, penalty := checked_penalty(penalty))
    require(chosen, MINIMIZER)
    return chosen, penalty
