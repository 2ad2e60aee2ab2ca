"""From a spectrum, a signal and a background to the arrays that the solver takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..solver.legendre import fill_legendre
from ..solver.problem import Data, Problems
from ..spectrum import Floats, Spectrum
from .background import LegendreBackground
from .channel import Channel, Constraints, natural_error, side_terms, with_constraints
from .components import Component
from .families import Family, Method, build_family
from .parameters import Fixed, at_masses
from .shapes import Signal
from .windows import Windows, check_inside, find_windows, to_unit_interval

LEAST_SIGNAL = 1e-3  # the share of the signal that must lie in the window
LEAST_REACH = 0.01  # a peak is left out where even all the spectrum's events would put fewer


def bare_problems(family: Family, edges: Floats, penalty: Floats, side_rows: int = 0) -> Problems:
    """The modes alone, for one row of edges per window; the other columns are still to be set."""
    count, bins = len(edges), edges.shape[1] - 1
    unit_edges = to_unit_interval(edges)
    columns = np.empty((count, family.parameters, bins))
    fill_legendre(unit_edges, family.modes, family.places, columns)
    return Problems(
        columns=columns,
        offset=np.zeros((count, bins)),
        edges=unit_edges,
        first_bin=np.zeros(count, np.int64),
        bins=np.full(count, bins),
        side_rows=np.zeros((count, side_rows, family.parameters)),
        side_terms=np.zeros((count, side_rows, 5)),
        penalty=penalty,
        members=family.members,
        shared=family.shared,
    )


def penalties(penalty: float | str, bins: Floats) -> Floats:
    return np.log(bins) if penalty == "bic" else np.full(len(bins), float(penalty))


@dataclass(frozen=True, eq=False)
class Design:
    """All that defines the fit of one spectrum at any mass."""

    spectrum: Spectrum
    signal: Signal
    background: LegendreBackground
    method: Method
    penalty: float | str
    window: float
    efficiency: Fixed = 1.0
    constraints: Constraints = lambda nuisances: (tuple(nuisances), None)

    @property
    def components(self) -> Sequence[Component]:
        return self.background.components

    @cached_property
    def family(self) -> Family:
        columns = sum(component.has_column for component in self.components)
        return build_family(self.method, self.background.modes, columns, bool(self.components))

    @cached_property
    def floats(self) -> bool:
        """Has it parameters that the expectation does not depend on linearly?"""
        return self.signal.floats or any(component.shape.floats for component in self.components)

    @cached_property
    def _names(self) -> list[str]:
        return [c.name or f"component{k}" for k, c in enumerate(self.components)]

    def windows(self, masses: Floats) -> Windows:
        check_inside(self.spectrum, masses)
        sigmas = self.signal.resolution(masses)
        return find_windows(self.spectrum, masses, sigmas, self.window, self.family.parameters + 1)

    def problems(self, windows: Windows) -> Problems:
        """All the windows at once, with any floating shape at its nominal parameters."""
        edges, masses = windows.edges(self.spectrum), windows.masses
        shapes = [
            c.shape.fractions(edges, masses if c.mass is None else np.full_like(masses, c.mass))
            for c in self.components
        ]
        signal = self._checked(self.signal.fractions(edges, masses), masses)
        return self._assemble(windows, edges, signal, shapes)._replace(first_bin=windows.first_bin)

    def channel(self, windows: Windows) -> Channel:
        """The one window given, with its floating shape parameters."""
        edges, mass = windows.edges(self.spectrum), float(windows.masses[0])
        bound = [self.signal.bind(edges[0], mass)]
        bound += [
            c.shape.bind(edges[0], mass if c.mass is None else c.mass) for c in self.components
        ]
        named = [
            [n if n.shared else n._replace(name=prefix + n.name) for n in shape.nuisances]
            for shape, prefix in zip(
                bound, ["", *(f"{name}." for name in self._names)], strict=True
            )
        ]
        by_name = {nuisance.name: nuisance for own in named for nuisance in own}
        places = [[list(by_name).index(nuisance.name) for nuisance in own] for own in named]
        nuisances, surcharge = self.constraints(tuple(by_name.values()))

        def build(values: Floats) -> Problems:
            pairs = zip(bound, places, strict=True)
            signal, *shapes = (shape.fractions(values[own])[None] for shape, own in pairs)
            return with_constraints(
                self._assemble(windows, edges, signal, shapes), nuisances, values
            )

        nominal = build(np.array([nuisance.value for nuisance in nuisances]))
        self._checked(nominal.columns[:, -1] / self._efficiency(windows.masses), windows.masses)
        start = windows.first_bin[0]
        counts = self.spectrum.counts[None, start : start + windows.bins[0]]
        data = Data(counts, np.zeros(nominal.side_rows.shape[:2]))
        linear = tuple(n for n, c in zip(self._names, self.components, strict=True) if c.has_column)
        problems = build if nuisances else lambda _: nominal
        shared = {n.name for n in nuisances if n.shared}
        shared |= {c.name for c in self.components if c.shared}
        return Channel(
            edges[0], data, self.family, linear, nuisances, problems, surcharge, frozenset(shared)
        )

    def _efficiency(self, masses: Floats) -> Floats:
        return at_masses("efficiency", self.efficiency, masses, above=0.0)[:, None]

    @staticmethod
    def _checked(signal: Floats, masses: Floats) -> Floats:
        if not (inside := signal.sum(axis=1) > LEAST_SIGNAL).all():
            raise InputError(
                f"The signal for mass {masses[~inside][0]:g} lies outside its window. "
                "Check that its peak follows the test mass, and its units."
            )
        return signal

    def _assemble(
        self, windows: Windows, edges: Floats, signal: Floats, shapes: Sequence[Floats]
    ) -> Problems:
        masses, counts = windows.masses, self.spectrum.counts
        columns = sum(component.has_column for component in self.components)
        problems = bare_problems(self.family, edges, penalties(self.penalty, windows.bins), columns)
        problems.columns[:, -1] = signal * self._efficiency(masses)
        place = 0
        for name, component, shape in zip(self._names, self.components, shapes, strict=True):
            if component.mass is not None:
                shape = shape * (shape.sum(axis=1, keepdims=True) * counts.sum() > LEAST_REACH)
            if component.events is not None and not component.has_column:
                problems.offset[:] += at_masses(name, component.events, masses)[:, None] * shape
                continue
            problems.columns[:, place] = shape
            problems.side_rows[:, place, place] = 1.0
            for k, (start, bins) in enumerate(zip(windows.first_bin, windows.bins, strict=True)):
                natural = natural_error(counts[start : start + bins].sum(), shape[k, :bins].sum())
                events = component.floating_yield(name, masses[k])
                problems.side_terms[k, place] = side_terms(events, natural)
            place += 1
        return problems._replace(bins=windows.bins)
