"""A zfit loss in the terms of the engine: one channel for each of its models."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zfit

from ..errors import InputError
from ..inference.combined import profile_of
from ..inference.profile import Profile, Solution
from ..model.channel import Channel, natural_error, side_terms, with_constraints
from ..model.families import Family, build_family, checked_method
from ..model.matrices import bare_problems
from ..solver.problem import Data, Problems
from ..spectrum import Floats
from .evaluation import ZfitConstraints, as_nuisance, independent, limits, number
from .inputs import binned_counts
from .pdfs import edges_of
from .terms import shape_function, split_model, yield_function, yield_of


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


class Category:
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
        if any(poi.name in _names(part) for part in terms) or poi.name in {
            *known.gaussian,
            *known.entangled,
        }:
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

    def family(self, method: Any) -> Family:
        modes = tuple(self.coefficients)
        others = bool(self._columns or self._rest) or (
            0 in self.legendre.coefficients and 0 not in modes
        )
        if self.legendre.link == "log":
            if len(modes) < len(self.legendre.coefficients):
                raise InputError(
                    "With the log link every coefficient must float. Leave out the others."
                )
            others = False
        return build_family(checked_method(method, modes), modes, len(self._columns), others)

    def _unit_strength(self, events: Any, nominal: Floats) -> float:
        """A value of the poi within its limits at which the signal's yield can be read."""
        low, high = limits(self._poi)
        trials = np.array(
            [
                t
                for t in np.clip([1.0, -0.37, 0.61 * high, 0.23 * low, 713.0], low, high)
                if 0 < abs(t) < math.inf
            ]
        )
        trials = np.append(trials, 0.5 * (trials.min() + trials.max()) or trials[0])
        slopes = [events(np.append(nominal, trial)) / trial for trial in trials]
        if not np.allclose(slopes, slopes[0], rtol=1e-9, atol=0) or not slopes[0] > 0:
            raise InputError(
                f"The signal's yield is not a positive multiple of {self._poi.name!r}. Make the poi "
                "proportional to the yield, such as a squared coupling, and convert afterwards."
            )
        return float(trials[0])

    def channel(self, data: Any, method: Any, penalty: float | str) -> Channel:
        counts = binned_counts(data).counts
        family = self.family(method)
        edges = edges_of(self.legendre.space)
        if len(counts) != len(edges) - 1 or len(counts) <= family.parameters:
            raise InputError(
                f"The data have {len(counts)} bins. The model has {len(edges) - 1}, and needs at "
                f"least {family.parameters + 1} for its parameters."
            )
        nuisances = tuple(self._known.constrained(as_nuisance(p)) for p in self.nuisances)
        nominal = np.array([nuisance.value for nuisance in nuisances])
        moving = [*self.nuisances, self._poi]
        signal, rest = (
            [(yield_function(pdf, moving), shape_function(pdf, moving)) for pdf in group]
            for group in (self._signal, self._rest)
        )
        columns = [shape_function(pdf, moving) for pdf in self._columns]
        unit = min(self._unit_strength(events, nominal) for events, _ in signal)
        base = self._linear_part(family, edges, counts, penalty)

        def build(values: Floats) -> Problems:
            point = np.append(values, unit)
            design = base.columns.copy()
            design[0, -1] = sum(events(point) / unit * shape(point) for events, shape in signal)
            for k, shape in enumerate(columns):
                design[0, k] = shape(point)
            offset = base.offset + sum(events(point) * shape(point) for events, shape in rest)
            return with_constraints(base._replace(columns=design, offset=offset), nuisances, values)

        fixed = build(nominal)
        names = [nuisance.name for nuisance in nuisances]
        linear = [parameter.name for parameter in (*self.yields, *self.coefficients.values())]
        return Channel(
            edges,
            Data(counts[None], np.zeros(fixed.side_rows.shape[:2])),
            family,
            tuple(linear[: len(self.yields)]),
            nuisances,
            build if nuisances else lambda _: fixed,
            np.arange(len(counts)),
            0,
            self._known.surcharge(names),
            frozenset(names + linear),
        )

    def _linear_part(
        self, family: Family, edges: Floats, counts: Floats, penalty: float | str
    ) -> Problems:
        """The modes, floating and fixed, and the constraints and limits of every column."""
        rows = []
        for place, parameter in enumerate(self._in_column_order(family)):
            own = self._known.constrained(as_nuisance(parameter))
            if place < len(self.yields):
                centred = own if own.error < math.inf else own._replace(value=0.0)
                rows.append((place, side_terms(centred, natural_error(counts.sum(), 1.0))))
            elif math.isfinite(min(own.error, -own.low, own.high)):
                rows.append((place, side_terms(own)))
        source, bins = np.arange(len(counts))[None], np.array([len(counts)])
        base = bare_problems(
            family, edges[None], source, bins, penalty, len(rows), self.legendre.link
        )
        for row, (place, terms) in enumerate(rows):
            base.side_rows[0, row, place], base.side_terms[0, row] = 1.0, terms
        for integrals, (mode, parameter) in zip(
            self.legendre._integrals, self.legendre.coefficients.items(), strict=True
        ):
            if mode in self.coefficients:
                base.columns[0, family.places[family.modes == mode]] = integrals
            else:
                base.offset[0] += number(parameter) * integrals
        return base

    def _in_column_order(self, family: Family) -> list[Any]:
        return [*self.yields, *(self.coefficients[mode] for mode in family.modes.tolist())]

    def fitted(self, family: Family, fit: Solution) -> dict[Any, float]:
        parameters = [*self._in_column_order(family), *self.nuisances]
        return dict(
            zip(parameters, [*fit.linear[:-1].tolist(), *fit.nuisances.tolist()], strict=True)
        )


@dataclass(frozen=True)
class Translation:
    poi: Any
    categories: list[Category]
    profile: Profile


def translate(
    models: Sequence[Any],
    data: Sequence[Any],
    constraints: Sequence[Any],
    floating: set[str],
    poi: Any,
    method: Any,
    penalty: float | str,
) -> Translation:
    known = ZfitConstraints(constraints)
    categories = [Category(model, poi, floating, known) for model in models]
    channels = [c.channel(own, method, penalty) for c, own in zip(categories, data, strict=True)]
    return Translation(poi, categories, profile_of(channels))


def check_loss(loss: Any) -> None:
    if type(loss) is not zfit.loss.ExtendedBinnedNLL:
        raise InputError(
            f"The envelope needs zfit's ExtendedBinnedNLL, not {type(loss).__name__}. Bin the data "
            "(σ/4 loses under 1% of the precision), and give a sum of losses as lists of models and data."
        )
