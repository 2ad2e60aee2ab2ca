"""The one place where the pieces of a model become the solver's arrays.

A hunt and a zfit loss pass through `assemble`, and the truth of toys is made of the same columns.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache

import numpy as np

from ...errors import InputError, VetoedError
from ...solver.legendre import fill_legendre
from ...solver.problem import Data, Problems
from ...spectrum import Floats, Spectrum
from ..background import LegendreBackground
from ..category import Category
from ..parameters import Nuisance, at_masses
from ..windows import Windows, in_coordinate
from . import matrices
from .channel import Arrays, Channel, Surcharge, natural_error, side_terms
from .variations import VariedSignal, arrays_for

_PAIR = np.array([1, 0])  # from the bin above a mass, back to the two around it
LEAST_SIGNAL = 1e-3  # the share of the signal that must lie in the window
LEAST_REACH = 0.01  # a peak is left out where even all the spectrum's events would put fewer
REMEMBERED = 100  # problems of one channel: enough for the grid of starting points
REMEMBERED_NUMBERS = 2**23  # in all of those, since a product has a row for each event


def problems_for(category: Category, windows: Windows, position: float | None = None) -> Problems:
    """The solver's problems for all the windows, with any floating shape at its nominal parameters."""
    edges = windows.edges(category.spectrum)
    masses = windows.masses
    at_position = windows if position is None else windows._replace(masses=np.array([position]))
    signal = category.signal.fractions(edges, at_position.masses)
    shapes = component_shapes(category, edges, masses)
    signal = _checked(category, signal, masses)
    return assemble(category, at_position, _modes(category, at_position, edges), signal, shapes)


def component_shapes(category: Category, edges: Floats, masses: Floats) -> list[Floats]:
    """Each component's share of each bin, (window, bin). A peak stays at its own mass."""
    return [
        c.shape.fractions(edges, masses if c.mass is None else np.full_like(masses, c.mass))
        for c in category.components
    ]


class _FloatingWindow:
    """The problem of one window as a function of its nuisance parameters, those of the shapes first."""

    def __init__(self, category: Category, windows: Windows, position: float) -> None:
        self._category = category
        self._edges = windows.edges(category.spectrum)
        self._at_position = windows._replace(masses=np.array([position]))
        mass = windows.masses.item()
        self._bound = [category.signal.bind(self._edges[0], position)]
        for component in category.components:
            at = mass if component.mass is None else component.mass
            self._bound.append(component.shape.bind(self._edges[0], at))

        prefixes = ["", *(f"{name}." for name in category.component_names)]
        named = [
            [n if n.shared else n._replace(name=prefix + n.name) for n in shape.nuisances]
            for shape, prefix in zip(self._bound, prefixes, strict=True)
        ]
        by_name = {nuisance.name: nuisance for of_shape in named for nuisance in of_shape}
        self._indices = [[list(by_name).index(n.name) for n in of_shape] for of_shape in named]
        self.of_shapes = tuple(by_name.values())
        self.surcharge: Surcharge | None = None
        if category.constraints:
            self.of_shapes, self.surcharge = category.constraints(self.of_shapes)
        self.nuisances = self.of_shapes + tuple(
            parameter.nuisance() for parameter in category.nuisance_parameters
        )
        self._start = np.array([nuisance.value for nuisance in self.of_shapes])

    @cached_property
    def _modes(self) -> Problems:
        """The problem with the modes alone, which is copied for each value of the parameters."""
        return _modes(self._category, self._at_position, self._edges)

    def _without_systematics(self, values: Floats, checked: bool = False) -> Problems:
        """The problem with the shapes' parameters at these values, and every systematic at 0."""
        category = self._category
        pairs = zip(self._bound, self._indices, strict=True)
        signal, *shapes = (shape.fractions(values[indices])[None] for shape, indices in pairs)
        if checked:
            _checked(category, signal, self._at_position.masses)
        problems = matrices.copied(self._modes)
        if category.given_modes:
            problems = category.given_modes(values).written_into(problems, category.family)
        return assemble(category, self._at_position, problems, signal, shapes)

    @cached_property
    def nominal(self) -> Problems:
        """The problem with every nuisance parameter at its nominal value."""
        return self._without_systematics(self._start, checked=True)

    @cached_property
    def _signal(self) -> VariedSignal:
        return VariedSignal(self._category, self._at_position, self.nominal, self._bound[0])

    def __call__(self, values: Floats) -> Problems:
        problems = self._without_systematics(values)
        if (pulls := values[len(self.of_shapes) :]).any():
            signal, spurious = self._signal.at(values[self._indices[0]], pulls)
            problems.columns[0, -1] = signal
            problems.offset[0] += spurious
        return problems

    def arrays(self, nominal: Problems) -> Arrays | None:
        """Its arrays for the solvers; None if more floats than systematics and one signal parameter."""
        if self._category.pinned or self._category.chi_square:
            return None
        if not self.of_shapes:
            return arrays_for(self._category, self._at_position, nominal)
        first, *others = self.of_shapes
        if others or first.shared or not self._indices[0]:
            return None
        return self._signal.tabulated(first)


def channel_for(
    category: Category,
    windows: Windows,
    position: float | None = None,
    made: Problems | None = None,
) -> Channel:
    """The channel of the one window given, with the signal at position if that is given.

    made is what problems_for gave for it, if that has been called.
    """
    nuisances: tuple[Nuisance, ...] = ()
    spectrum = category.spectrum
    surcharge = None
    if category.floats or category.constraints:
        build = _FloatingWindow(
            category, windows, windows.masses.item() if position is None else position
        )
        nuisances = build.nuisances
        surcharge = build.surcharge
        made = made or build.nominal
        arrays = build.arrays(made)
    else:
        made = made or problems_for(category, windows, position)
        arrays = arrays_for(category, windows, made)
    source = made.source
    in_order = np.arange(made.source.size)[None]
    nominal = made._replace(source=in_order)

    @lru_cache(maxsize=min(REMEMBERED, 1 + REMEMBERED_NUMBERS // nominal.columns.size))
    def built(values: tuple[float, ...]) -> Problems:
        """The problem at these values of the nuisance parameters. The last few are remembered."""
        if values == tuple(nuisance.value for nuisance in nuisances):
            return nominal
        return build(np.array(values))._replace(source=in_order)

    rows = nominal.side_rows.shape[1] + sum(n.error < math.inf for n in nuisances)
    parameters = (category.coefficients or {}).values()
    shared = [n.name for n in parameters if n.shared]
    return Channel(
        windows.edges(spectrum)[0],
        Data(spectrum.effective_counts.take(source), np.zeros((1, rows))),
        category.family,
        category.linear_names,
        nuisances,
        lambda values: built(tuple(values.tolist())) if nuisances else nominal,
        source[0],
        arrays and arrays._replace(problems=nominal),
        windows.first_bin.item(),
        surcharge,
        frozenset(shared + [c.name for c in category.components if c._shared]),
        1.0 if spectrum.variances is None else spectrum.weights[source[0]],
        category.pinned,
        category.index,
        category.adapted,
        category.chi_square
        and category.chi_square._replace(precisions=category.chi_square.precisions[source[0]]),
    )


def assemble(
    category: Category,
    windows: Windows,
    problems: Problems,
    signal: Floats,
    shapes: Sequence[Floats],
) -> Problems:
    """Complete the problems of the modes, given each shape's share of each bin.

    windows.masses are the signal's positions.
    """
    source = problems.source
    spectrum = category.spectrum
    efficiencies = category.efficiencies(windows.masses)[:, None]
    np.multiply(signal, efficiencies, out=problems.columns[:, -1])
    if category.components:
        _add_columns(category, problems, windows.masses, shapes)
    if spectrum.variances is not None:
        problems = matrices.per_effective_event(problems, spectrum.weights[source])
    if category.vetoes:
        problems = matrices.keeping(problems, problems.inside & ~category.vetoed[source])
        penalties = matrices.penalties(category.penalty, np.maximum(problems.bins, 1))
        problems = problems._replace(penalty=penalties)
        if category.coefficients is None:  # a zfit model may have its whole signal in a blinded gap
            _check_enough_left(category, problems, windows.masses)
        below = (spectrum.centres[problems.source] < windows.masses[:, None]) & problems.inside
        return problems._replace(middle=np.clip(below.sum(axis=1), 1, problems.bins - 1))
    return problems


def density_at(spectrum: Spectrum, problems: Problems, masses: Floats, beside: Floats) -> Floats:
    """Events per unit of mass, from the effective events in the two bins around each mass, (mass, 2)."""
    bins = problems.source[np.arange(len(masses))[:, None], problems.middle[:, None] - _PAIR]
    below, above = (beside * spectrum._density_scales[bins]).T
    low, high = spectrum.centres[bins].T
    return np.maximum(below + (above - below) * (masses - low) / (high - low), 0.0)


def mode_integrals(
    background: LegendreBackground, modes: Iterable[int], edges: Floats, masses: Floats
) -> Floats:
    """What a coefficient of 1 puts in each bin, (window, mode, bin), under the linear link."""
    degrees = np.array(list(modes), dtype=np.int64)
    if background.shape is None:
        columns = np.empty((len(edges), len(degrees), edges.shape[1] - 1))
        fill_legendre(in_coordinate(background.coordinate, edges), degrees, columns)
        return columns
    return matrices.modes_times_shape(
        edges, degrees, background.shape.quarters(edges, masses), background.coordinate
    )


def _modes(category: Category, windows: Windows, edges: Floats) -> Problems:
    """The problems with the modes alone, and with side rows for those with a constraint or a limit."""
    background = category.background
    family = category.family
    masses = windows.masses
    held = {
        mode: a
        for mode, a in (category.coefficients or {}).items()
        if math.isfinite(min(a.error, -a.low, a.high))
    }
    if adapted := category.adapted:
        terms = zip(sorted(family.modes.tolist()), adapted.centres, adapted.widths, strict=True)
        held = {
            mode: Nuisance("", centre, width, -math.inf, math.inf)
            for mode, centre, width in terms
            if width < math.inf
        }
    rows = len(held) + category.pinned + len(category.linear_names)
    problems = matrices.bare_problems(
        family,
        in_coordinate(background.coordinate, edges),
        windows.source(),
        windows.bins,
        category.penalty,
        np.minimum(
            np.maximum(category.spectrum.centres.searchsorted(masses) - windows.first_bin, 1),
            windows.bins - 1,
        ),
        rows,
        background.link,
    )
    if background.shape is not None and len(family.modes):
        if not (background.shape.fractions(edges, masses) > 0)[problems.inside].all():
            raise InputError(f"The shape under the modes is 0 somewhere near mass {masses[0]:g}.")
        problems.columns[:, family.column_indices] = mode_integrals(
            background, family.modes, edges, masses
        )
    if adapted:
        problems.columns[:, family.column_indices[family.modes.argsort()]] = adapted.columns
        problems.offset[:] = adapted.base
    for row, (mode, coefficient) in enumerate(held.items()):
        problems.side_rows[:, row, family.column_indices[family.modes == mode]] = 1.0
        problems.side_terms[:, row] = side_terms(coefficient)
    if category.pinned:  # this keeps the strength defined where the signal vanishes
        problems.side_rows[:, len(held), -1] = 1.0
        problems.side_terms[:, len(held)] = (1.0, 1.0, 0.0, -math.inf, math.inf)
    return problems


def _checked(category: Category, signal: Floats, masses: Floats) -> Floats:
    """The signal's shares as they are, unless nearly all of it lies outside a window."""
    if category.coefficients is not None:  # a zfit model's signal is in events, which may be few
        return signal
    if np.count_nonzero(inside := np.add.reduce(signal, 1) > LEAST_SIGNAL) < len(masses):
        raise InputError(
            f"The signal for mass {masses[~inside][0]:g} lies outside its window. "
            "Check that its peak follows the test mass, and its units."
        )
    return signal


def _check_distinct(name: str, shape: Floats, signal: Floats, masses: Floats) -> None:
    """Refuse a free component whose shape is that of the signal."""
    overlap = (shape * signal).sum(axis=1)
    norms = (shape**2).sum(axis=1) * (signal**2).sum(axis=1)
    if (same := overlap**2 > (1 - 1e-8) * norms + 1e-200).any():
        raise InputError(
            f"At mass {masses[same][0]:g} the signal is the same as {name!r}, whose yield is "
            "free, so the two cannot be told apart."
        )


def _check_enough_left(category: Category, problems: Problems, masses: Floats) -> None:
    """Refuse a mass at which vetoes leave too few bins, or under a tenth of the signal."""
    weights = category.spectrum.weights[problems.source] * problems.inside
    left = (problems.columns[:, -1] * weights).sum(axis=1) / category.efficiencies(masses)
    if (lost := (problems.bins <= category.free_parameters) | (left < 0.1)).any():
        raise VetoedError(
            f"Too much of the window or the signal at mass {masses[lost][0]:g} is vetoed."
        )


def _add_columns(
    category: Category, problems: Problems, masses: Floats, shapes: Sequence[Floats]
) -> None:
    """Write each component into the offset, or into a column with one of the last side rows."""
    counts = category.spectrum.counts
    count = len(category.linear_names)
    column = 0
    events = (counts[problems.source] * problems.inside).sum(axis=1)
    first_row = problems.side_rows.shape[1] - count
    terms = problems.side_terms[:, first_row:]
    for name, part, shape in zip(
        category.component_names, category.components, shapes, strict=True
    ):
        if part.mass is not None:
            shape = shape * (shape.sum(axis=1, keepdims=True) * counts.sum() > LEAST_REACH)
        if part.events is not None and not part.has_column:
            problems.offset[:] += at_masses(name, part.events, masses)[:, None] * shape
            continue
        problems.columns[:, column] = shape
        if part.is_free and not category.pinned:
            _check_distinct(name, shape, problems.columns[:, -1], masses)
        for k, mass in enumerate(masses.tolist()):
            natural = natural_error(events[k], shape[k, : problems.bins[k]].sum())
            terms[k, column] = side_terms(part.floating_yield(name, mass), natural)
        column += 1
    problems.side_rows[:, first_row:, :count] = np.eye(count)
