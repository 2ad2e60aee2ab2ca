"""One model of a zfit loss and its data, in the pieces that a hunt has."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...errors import InputError
from ...inference.profiles.profile import Solution
from ...model.arrays.assembly import channel_for
from ...model.arrays.channel import Channel, Surcharge
from ...model.background import LegendreBackground
from ...model.category import Category
from ...model.families import Method
from ...model.parameters import Nuisance
from ...model.shapes.base import BoundShape, Shape, Signal
from ...model.shapes.components import Component
from ...model.survey.hard_edges import runs_of
from ...model.windows import whole_window
from ...spectrum import Floats
from ..evaluation import Values, as_nuisance, names_in
from ..hunt_inputs import floating_component
from .layouts import PLAIN
from .modes import LegendreTerm
from .parameter_roles import Roles
from .samples import Sample
from .soft_modes import SoftModes
from .terms import Term, ZfitModel

# Of the background, where a fit touches zero: zfit's own sum must not round to below it.
LIFT = 1e-8
REMEMBERED = 32  # shapes, since the steps of a derivative change one at a time
TOUCHING = 1e-7  # of the mean count: a bin with less is on the boundary of the domain


def touches_zero(fit: Solution) -> bool:
    least = min(fit.total.min(), fit.background.min())
    return bool(least < TOUCHING * (fit.total.mean() + 1e-3))


@dataclass(frozen=True, eq=False)
class TermSum(Shape):
    """Some terms of a zfit model in its own bins, as a function of the nuisances."""

    nuisances: tuple[Nuisance, ...]
    function: Callable[[Floats], Floats]

    @property
    def floats(self) -> bool:
        return bool(self.nuisances)

    def fractions(self, edges: Floats, masses: Floats) -> Floats:
        return self.function(np.array([nuisance.value for nuisance in self.nuisances]))[None]

    def bind(self, edges: Floats, mass: float) -> BoundShape:
        return BoundShape(self.nuisances, self.function)


class SignalSum(TermSum, Signal):
    def resolution(self, masses: Floats) -> Floats:
        return np.full(len(masses), np.nan)  # the loss has its window already


class ZfitChannel:
    """One model and its data. Each term is the signal, a linear column, the modes, or of the fixed rest.

    The first channel of a loss also holds the constraints that are not independent Gaussians."""

    def __init__(
        self,
        model: ZfitModel,
        sample: Sample,
        signal: list[Term],
        choice: SoftModes | None,
        roles: Roles,
        values: Values,
        *,
        first: bool,
        roams: bool,
    ) -> None:
        self.model = model
        self.sample = sample
        self.signal = signal
        self._roles = roles
        self._values = values
        self._first = first
        self._shapes: dict[Any, Floats] = {}
        self._roaming = model.shape_names if roams else set()
        self.legendre = (
            LegendreTerm(model, sample, roles, values, choice) if model.legendre else None
        )
        beside = [term for term in model.others if not any(term is peak for peak in signal)]
        if self.legendre and self.legendre.has_base and not self.legendre.counts_events:
            beside.append(self.legendre.term)
        linear = [
            bool(self.legendre) and len(t.factors) == 1 and roles.is_column(t.factors[0])
            for t in beside
        ]
        self._columns = [term for term, is_linear in zip(beside, linear, strict=True) if is_linear]
        self._rest = [term for term, is_linear in zip(beside, linear, strict=True) if not is_linear]
        if self.legendre and self.legendre.has_base and self.legendre.counts_events:
            self._rest.append(self.legendre.term)
        self.pinned = roles.strength is None or not any(
            roles.strength.name in t.yield_names for t in signal
        )
        names = [name for term in model.terms for name in roles.names_of(term)]
        taken = [term.factors[0] for term in self._columns]
        if not self.pinned:
            taken.append(roles.strength)
        if self.legendre:
            taken += self.legendre.taken
        if first:
            names += roles.constraints.entangled
        wanted = dict.fromkeys(names)
        self._nuisances = [
            roles.floating[n]
            for n in wanted
            if n in roles.floating and not any(p.name == n for p in taken)
        ]

    def shape(self, term: Term, values: Values) -> Floats:
        """A term's share of each row."""
        if self.legendre and term is self.legendre.term:
            return self.legendre.base(values)
        names = sorted({*names_in(term.pdf), *term.cofactor_names})
        key = id(term), *(values[name] for name in names)
        if key not in self._shapes:
            if len(self._shapes) > REMEMBERED:
                self._shapes.clear()
            self._shapes[key] = self._shares(term, values)
        return self._shapes[key]

    def _shares(self, term: Term, values: Values) -> Floats:
        grid = self.sample.grid
        layout = self.sample.layout
        floats = not names_in(term.pdf).isdisjoint(self._roles.floating)
        densities = grid.densities(term, values, floats, layout.masses)
        return layout.rows(term, values, grid.shares(term, values, floats), densities)

    def _events(self, terms: Sequence[Term], values: Values) -> Floats:
        total = np.zeros(len(self.sample.spectrum.counts))
        for term in terms:
            counted = self.legendre and term is self.legendre.term and self.legendre.counts_events
            total += self.shape(term, values) * (1.0 if counted else term.events(values))
        return total

    def expected(self, values: Values) -> Floats:
        """The effective events in the bins that are fitted."""
        total = self._events(self.model.others, values) + (
            self.legendre.expected(values) if self.legendre else 0.0
        )
        return total[self.channel.source] / self.channel.weights

    def _parameter(self, parameter: Any) -> Nuisance:
        value = self._values[parameter.name]
        is_exponent = self.legendre and self.legendre.series.background.link == "log"
        is_mode = self.legendre and any(parameter is a for a in self.legendre.coefficients.values())
        nuisance = as_nuisance(parameter, value)._replace(
            start=value,
            roams=parameter.name in self._roaming,
            size=float(bool(is_exponent and is_mode)),
        )
        return self._roles.constraints.constrained(nuisance)

    def _constraints(
        self, nuisances: Sequence[Nuisance]
    ) -> tuple[tuple[Nuisance, ...], Surcharge | None]:
        constrained, surcharge = self._roles.constraints.apply(nuisances, self._values)
        return constrained, surcharge if self._first else None

    def _of_nuisances(self, function: Callable[[Values], Any]) -> Callable[[Floats], Any]:
        """The same function of the nuisances' values alone."""
        names = [parameter.name for parameter in self._nuisances]
        return lambda at: function({**self._values, **dict(zip(names, at.tolist(), strict=True))})

    def _sum(self, function: Callable[[Values], Floats], kind: type[TermSum] = TermSum) -> Any:
        return kind(self._described, self._of_nuisances(function))

    @cached_property
    def _described(self) -> tuple[Nuisance, ...]:
        return tuple(map(self._parameter, self._nuisances))

    def _signal_column(self, values: Values) -> Floats:
        if self.pinned:
            return self._events(self.signal, values)
        return (
            self._events(self.signal, {**values, self._roles.strength.name: self._roles.unit})
            / self._roles.unit
        )

    @cached_property
    def vetoes(self) -> tuple[tuple[float, float], ...]:
        grid = self.sample.grid
        covered = grid.binned(np.diff(grid.pieces), self.model.live) / np.diff(grid.edges)
        whole = self.legendre and self.legendre.exponent  # the engine integrates it over whole bins
        is_dead = covered < (1 - 1e-6 if whole else 1e-6)
        layout = self.sample.layout
        edges = self.sample.spectrum.edges
        runs = runs_of(layout.copied(is_dead.astype(float), 0 * layout.masses) > 0)
        return tuple((edges[start], edges[stop]) for start, stop in runs)

    def describe(self, method: Method, penalty: float | str) -> None:
        """Make the category and its arrays."""
        legendre = self.legendre
        spectrum = self.sample.spectrum
        components = [
            floating_component(
                Component(self._sum(partial(self.shape, term))), self._parameter(term.factors[0])
            )
            for term in self._columns
        ]
        if self._rest:
            components.append(Component(self._sum(partial(self._events, self._rest)), events=1.0))
        coefficients = {
            mode: self._parameter(a) for mode, a in (legendre.free if legendre else {}).items()
        }
        if legendre and legendre.exponent and not legendre.counts_events:
            coefficients = {0: Nuisance("", 0.0, math.inf, -math.inf, math.inf)} | coefficients
        if legendre and legendre.term.pdf._chooses and method.submodels:
            penalty = 0.0  # nothing is selected, so fmin should not count the negligible modes
        if penalty == "bic" and self.sample.grid.cells is not None:
            penalty = math.log(spectrum.effective_counts.sum() + 1)
        background = LegendreBackground()
        if legendre and (legendre.exponent or legendre.series.background.link == "linear"):
            background = legendre.series.background
        if self.sample.layout is not PLAIN:  # the edges only count the rows
            background = replace(background, coordinate=None)
        if self.sample.chi_square:
            by_bins = math.log(len(spectrum.counts))
            penalty = self.sample.inflation * (by_bins if isinstance(penalty, str) else penalty)
        self.category = Category(
            spectrum,
            self._sum(self._signal_column, SignalSum),
            replace(background, components=components),
            legendre.method(method) if legendre else replace(method, name=((),), submodels=None),
            penalty,
            window=25.0,
            vetoes=self.vetoes,
            constraints=self._constraints,
            coefficients=coefficients,
            given_modes=self._of_nuisances(legendre.given_modes) if legendre else None,
            chi_square=self.sample.chi_square,
            pinned=self.pinned,
        )
        if (bins := np.sum(~self.category.vetoed)) <= (size := self.category.family.parameters):
            raise InputError(f"The data have {bins} bins, and the model needs at least {size + 1}.")
        self.channel: Channel = channel_for(self.category, whole_window(spectrum))
        if not self.pinned and not self.channel.nominal_problems.columns[0, -1].any():
            raise InputError(
                f"The signal of {self.model.pdf.name!r} has no events in the range that is fitted."
            )

    @property
    def penalty(self) -> float:
        return float(self.channel.nominal_problems.penalty[0])

    @property
    def constant(self) -> float:
        """To add to Λ, so that it is the same whichever parameters float. Only modes are charged."""
        held = self.legendre.held_charges if self.legendre else 0
        return self.sample.constant + self.penalty * (held - len(self._columns))

    @property
    def optional_modes(self) -> set[int]:
        """Those that are charged only if their coefficient is not 0."""
        if not self.legendre:
            return set()
        submodels = self.channel.family.submodels
        free = set(submodels[-1]) - set(submodels[-1]).intersection(*submodels)
        return free | set(self.legendre.optional_held)

    @property
    def sure_parameters(self) -> int:
        """How many are charged in every submodel: the signal, and the other modes."""
        family = self.channel.family
        held = self.legendre.sure_held if self.legendre else 0
        return 1 + family.shared - len(self._columns) + held

    def fitted(self, fit: Solution) -> dict[Any, float]:
        linear = fit.linear.tolist()
        fitted = dict(zip((term.factors[0] for term in self._columns), linear, strict=False))
        fitted |= zip(self._nuisances, fit.nuisances.tolist(), strict=True)
        if not self.pinned:
            fitted[self._roles.strength] = float(fit.strength)
        if not self.legendre:
            return fitted
        family = self.channel.family
        modes = {
            mode: linear[place]
            for mode, place in zip(family.modes.tolist(), family.column_indices, strict=True)
        }
        values = {**self._values, **{parameter.name: value for parameter, value in fitted.items()}}
        return fitted | self.legendre.fitted(modes, values, LIFT if touches_zero(fit) else 0.0)
