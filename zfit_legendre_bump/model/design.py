"""From a spectrum, a signal and a background to the arrays that the solver takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError, VetoedError
from ..solver.problem import Data, Problems
from ..spectrum import Floats, Spectrum
from . import matrices
from .background import LegendreBackground
from .channel import Channel, Constraints, Surcharge, natural_error, side_terms, with_constraints
from .components import Component
from .families import Family, Method, build_family
from .parameters import Fixed, Nuisance, at_masses
from .scatter import Scatter, scatter_of
from .shapes import Signal
from .systematics import PULLS, Systematics, cumulative_table, knots
from .windows import Windows, check_inside, find_windows

LEAST_SIGNAL = 1e-3  # the share of the signal that must lie in the window
LEAST_REACH = 0.01  # a peak is left out where even all the spectrum's events would put fewer
LARGEST_PULL = 10.0  # further out, a stretched signal would start to imitate the background
NEAR = 5.0  # in σ: a test mass this close to a veto or a known resonance is flagged


@dataclass(frozen=True, eq=False)
class Design:
    """All that defines the fit of one spectrum at any mass."""

    spectrum: Spectrum
    signal: Signal
    background: LegendreBackground
    method: Method
    penalty: float | str
    window: float
    pvalue_from: str = "envelope"
    systematics: Systematics = Systematics()  # noqa: RUF009 (it is frozen)
    vetoes: tuple[tuple[float, float], ...] = ()
    efficiency: Fixed = 1.0
    constraints: Constraints = lambda nuisances: (tuple(nuisances), None)
    kept_modes: int = -1  # every submodel has the modes up to this one
    doubtful: bool = False  # adapt found no model without a spurious signal

    @property
    def components(self) -> Sequence[Component]:
        return self.background.components

    @cached_property
    def _names(self) -> list[str]:
        return [c.name or f"component{k}" for k, c in enumerate(self.components)]

    @cached_property
    def _linear_names(self) -> tuple[str, ...]:
        """The columns before the modes, each with one side row."""
        names = [n for n, c in zip(self._names, self.components, strict=True) if c.has_column]
        names += ["spurious_pull"] * (self.systematics.spurious != 0)
        return (*names, *(f"{name}_pull" for name in PULLS * self.systematics.varies_signal))

    @cached_property
    def family(self) -> Family:
        modes = () if self.method == "true" else self.background.modes
        normalised = bool(self.components) and self.background.link == "linear"
        return build_family(
            self.method, modes, len(self._linear_names), normalised, self.kept_modes
        )

    @cached_property
    def counts(self) -> Floats:
        """The whole spectrum as one data set, in the form that the solver takes without a copy."""
        return self.spectrum.effective_counts[None].copy()

    @cached_property
    def cells(self) -> int:
        """For the goodness of fit: about one per σ, and two or more per mode."""
        return max(round(self.window), 2 * len(self.family.modes) + 2, self.family.parameters + 6)

    @cached_property
    def floats(self) -> bool:
        """Has it shape parameters that the solver cannot move by itself?"""
        return self.signal.floats or any(component.shape.floats for component in self.components)

    @cached_property
    def vetoed(self) -> np.ndarray:
        """For each bin, whether any part of it is vetoed."""
        edges, vetoed = self.spectrum.edges, np.zeros(len(self.spectrum.counts), bool)
        slack = 1e-9 * np.diff(edges)
        for low, high in self.vetoes:
            vetoed |= (edges[1:] > low + slack) & (edges[:-1] < high - slack)
        return vetoed

    @cached_property
    def scatter(self) -> Scatter:
        return scatter_of(self.spectrum)

    def windows(self, masses: Floats) -> Windows:
        check_inside(self.spectrum, masses)
        sigmas = self.signal.resolution(masses)
        return find_windows(self.spectrum, masses, sigmas, self.window, self.family.parameters + 1)

    def nearness(self, windows: Windows) -> dict[str, np.ndarray]:
        if not (self.vetoes or self.components):
            return {}
        masses, reach = windows.masses, NEAR * windows.sigmas
        near = {
            "near_veto": np.zeros(len(masses), bool),
            "near_resonance": np.zeros(len(masses), bool),
        }
        for low, high in self.vetoes:
            near["near_veto"] |= (masses > low - reach) & (masses < high + reach)
        for peak in self.components:
            if peak.mass is not None:
                width = peak.shape.sigma_at(peak.mass) if isinstance(peak.shape, Signal) else 0.0
                near["near_resonance"] |= np.abs(masses - peak.mass) < np.fmax(reach, NEAR * width)
        return near

    def problems(self, windows: Windows) -> Problems:
        """All the windows at once, with any floating shape at its nominal parameters."""
        return self._nominal(windows, windows.edges(self.spectrum), windows.masses)

    def _nominal(self, placed: Windows, edges: Floats, masses: Floats) -> Problems:
        """placed has the signal's positions, which need not be the test masses."""
        shapes = [
            c.shape.fractions(edges, masses if c.mass is None else np.full_like(masses, c.mass))
            for c in self.components
        ]
        signal = self.signal.fractions(self._signal_edges(placed, edges), placed.masses)
        return self._assemble(placed, edges, self._checked(signal, masses), shapes)

    def _floating(
        self, placed: Windows, edges: Floats, mass: float
    ) -> tuple[tuple[Nuisance, ...], Surcharge | None, Callable[[Floats], Problems]]:
        """The shapes' parameters, their other constraints, and the problem for any values."""
        bound = [self.signal.bind(self._signal_edges(placed, edges)[0], float(placed.masses[0]))]
        bound += [
            c.shape.bind(edges[0], mass if c.mass is None else c.mass) for c in self.components
        ]
        prefixes = ["", *(f"{name}." for name in self._names)]
        named = [
            [n if n.shared else n._replace(name=prefix + n.name) for n in shape.nuisances]
            for shape, prefix in zip(bound, prefixes, strict=True)
        ]
        by_name = {nuisance.name: nuisance for own in named for nuisance in own}
        places = [[list(by_name).index(nuisance.name) for nuisance in own] for own in named]
        nuisances, surcharge = self.constraints(tuple(by_name.values()))

        def in_spectrum(values: Floats) -> Problems:
            pairs = zip(bound, places, strict=True)
            signal, *shapes = (shape.fractions(values[own])[None] for shape, own in pairs)
            return with_constraints(
                self._assemble(placed, edges, signal, shapes), nuisances, values
            )

        start = np.array([nuisance.value for nuisance in nuisances])
        self._checked(bound[0].fractions(start[places[0]])[None], np.array([mass]))
        return nuisances, surcharge, in_spectrum

    def channel(
        self, windows: Windows, position: float | None = None, nominal: Problems | None = None
    ) -> Channel:
        """The one window given, with its floating shapes, and the signal at position if given.

        nominal is what problems() gave for it, if that has been called.
        """
        edges = windows.edges(self.spectrum)
        placed = windows if position is None else windows._replace(masses=np.array([position]))
        if self.floats:
            nuisances, surcharge, in_spectrum = self._floating(placed, edges, windows.masses.item())
            nominal = in_spectrum(np.array([nuisance.value for nuisance in nuisances]))
        else:
            nuisances, surcharge = self.constraints(())
            nominal = nominal or self._nominal(placed, edges, windows.masses)
        source, own = nominal.source, np.arange(nominal.source.size)[None]
        nominal = nominal._replace(source=own)
        shared = [n.name for n in nuisances if n.shared]
        shared += [c.name for c in self.components if c._shared]
        return Channel(
            edges[0],
            Data(
                self.spectrum.effective_counts.take(source), np.zeros(nominal.side_rows.shape[:2])
            ),
            self.family,
            self._linear_names,
            nuisances,
            lambda values: in_spectrum(values)._replace(source=own) if nuisances else nominal,
            source[0],
            windows.first_bin.item(),
            surcharge,
            frozenset(shared),
            1.0 if self.spectrum.variances is None else self.spectrum.weights[source[0]],
        )

    def _knots(self, windows: Windows) -> Floats:
        return windows.masses[:, None] + 0.5 * self.window * windows.sigmas[:, None] * knots(
            self.window
        )

    def _signal_edges(self, windows: Windows, edges: Floats) -> Floats:
        """The solver integrates a signal that varies by itself, from a table of its CDF."""
        return self._knots(windows) if self.systematics.varies_signal else edges

    @staticmethod
    def _checked(signal: Floats, masses: Floats) -> Floats:
        if np.count_nonzero(inside := np.add.reduce(signal, 1) > LEAST_SIGNAL) < len(masses):
            raise InputError(
                f"The signal for mass {masses[~inside][0]:g} lies outside its window. "
                "Check that its peak follows the test mass, and its units."
            )
        return signal

    def _assemble(
        self, windows: Windows, edges: Floats, signal: Floats, shapes: Sequence[Floats]
    ) -> Problems:
        background, masses, family = self.background, windows.masses, self.family
        source, side_rows = windows.source(), len(self._linear_names)
        problems = matrices.bare_problems(
            family, edges, source, windows.bins, self.penalty, side_rows, background.link
        )
        if background.shape is not None:
            quarters = background.shape.quarters(edges, masses)
            if not (quarters.reshape(*source.shape, 4).sum(axis=2) > 0)[problems.inside].all():
                raise InputError(
                    f"The shape under the modes is 0 somewhere near mass {masses[0]:g}."
                )
            problems.columns[:, family.places] = matrices.modes_times_shape(
                edges, family.modes, quarters
            )
        problems = self._with_signal(problems, windows, edges, signal)
        if self._linear_names or self.components:
            self._add_columns(problems, masses, shapes)
        if self.spectrum.variances is not None:
            problems = matrices.per_effective_event(problems, self.spectrum.weights[source])
        if self.vetoes:
            problems = matrices.keeping(problems, problems.inside & ~self.vetoed[source])
            problems = problems._replace(
                penalty=matrices.penalties(self.penalty, np.maximum(problems.bins, 1))
            )
            self._check_enough_left(problems, masses)
        return problems

    @staticmethod
    def _check_distinct(name: str, shape: Floats, signal: Floats, masses: Floats) -> None:
        overlap = (shape * signal).sum(axis=1)
        norms = (shape**2).sum(axis=1) * (signal**2).sum(axis=1)
        if (same := overlap**2 > (1 - 1e-8) * norms + 1e-200).any():
            raise InputError(
                f"At mass {masses[same][0]:g} the signal is the same as {name!r}, whose yield is "
                "free, so the two cannot be told apart."
            )

    def _check_enough_left(self, problems: Problems, masses: Floats) -> None:
        efficiency = at_masses("efficiency", self.efficiency, masses)
        signal = (
            problems.columns[:, -1] * self.spectrum.weights[problems.source] * problems.inside
        ).sum(axis=1)
        if (lost := (problems.bins <= self.family.parameters) | (signal < 0.1 * efficiency)).any():
            raise VetoedError(
                f"Too much of the window or the signal at mass {masses[lost][0]:g} is vetoed."
            )

    def _with_signal(
        self, problems: Problems, windows: Windows, edges: Floats, signal: Floats
    ) -> Problems:
        efficiency = at_masses("efficiency", self.efficiency, windows.masses, above=0.0)[:, None]
        if not self.systematics.varies_signal:
            np.multiply(signal, efficiency, out=problems.columns[:, -1])
            return problems
        table = cumulative_table(signal)
        places = self._knots(windows)
        nominal = np.diff(
            [np.interp(*row) for row in zip(edges, places, table[..., 0], strict=True)]
        )
        problems.columns[:, -1] = nominal * efficiency  # for the first step only
        gain, stretch, shift = self.systematics.variations(windows.masses, windows.sigmas)
        knot = places[:, 1] - places[:, 0]
        ends = (edges - windows.masses[:, None]) / knot[:, None]
        curves = problems.curves._replace(
            variations=np.column_stack([gain, stretch, shift / knot]),
            signal_ends=np.stack([ends[:, :-1], ends[:, 1:]], axis=1),
            cumulative=table,
            signal_factor=efficiency * np.ones_like(nominal),
        )
        return problems._replace(curves=curves)

    def _add_columns(self, problems: Problems, masses: Floats, shapes: Sequence[Floats]) -> None:
        counts, place = self.spectrum.counts, 0
        events = (counts[problems.source] * problems.inside).sum(axis=1)
        for name, component, shape in zip(self._names, self.components, shapes, strict=True):
            if component.mass is not None:
                shape = shape * (shape.sum(axis=1, keepdims=True) * counts.sum() > LEAST_REACH)
            if component.events is not None and not component.has_column:
                problems.offset[:] += at_masses(name, component.events, masses)[:, None] * shape
                continue
            problems.columns[:, place] = shape
            if getattr(component.events, "error", None) is None:
                self._check_distinct(name, shape, problems.columns[:, -1], masses)
            for k, mass in enumerate(masses.tolist()):
                natural = natural_error(events[k], shape[k, : problems.bins[k]].sum())
                problems.side_terms[k, place] = side_terms(
                    component.floating_yield(name, mass), natural
                )
            place += 1
        count = len(self._linear_names)
        problems.columns[:, place:count] = 0.0
        problems.side_terms[:, place:] = (0.0, 1.0, 1.0, -LARGEST_PULL, LARGEST_PULL)
        problems.side_rows[:, :, :count] = np.eye(count)
        if self.systematics.spurious != 0:
            size = self.systematics.sizes("spurious", masses) / at_masses(
                "", self.efficiency, masses
            )
            problems.columns[:, place] = size[:, None] * problems.columns[:, -1]
