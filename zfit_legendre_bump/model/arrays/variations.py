"""What the nuisance parameters of a category do to its signal, as arrays for the general solver.

That solver alone applies them, in solver/general/signal.py.
"""

import math
from collections.abc import Hashable

import numpy as np

from ...solver.general import state
from ...solver.general.state import NO_VARIATIONS, Variations
from ...solver.general.tangents import signals_at
from ...solver.problem import Problems
from ...spectrum import Floats
from ..category import Category
from ..parameters import Nuisance
from ..shapes.base import BoundShape, Pinned, Signal
from ..systematics import LARGEST_PULL
from ..windows import Windows
from .channel import Arrays
from .shape_table import table_of, to_coefficients

TABLE_REACH = 1.25  # in windows: how far from the peak the signal's CDF is tabulated
KNOTS_PER_SIGMA = 16
_OF_SYSTEMATIC = [1.0, -LARGEST_PULL, LARGEST_PULL, -math.inf, math.inf]
_FREE = [0.0, -math.inf, math.inf, -math.inf, math.inf]


def nominal_signal(category: Category) -> Signal:
    """The category's signal, with any floating parameter held at its nominal value."""
    return Pinned(category.signal) if category.signal.floats else category.signal


def shape_changes(category: Category, edges: Floats, masses: Floats) -> dict[int, Floats]:
    """For each nuisance parameter with shapes: the odd and even change of the shares, (mass, 2, bin)."""
    changes = {}
    for k, parameter in enumerate(category.nuisance_parameters):
        if parameter.systematics.shapes:
            down, up = (shape.fractions(edges, masses) for shape in parameter.systematics.shapes)
            nominal = nominal_signal(category).fractions(edges, masses)
            changes[k] = np.stack([(up - down) / 2, (up + down) / 2 - nominal], axis=1)
    return changes


def _knots(category: Category, windows: Windows) -> Floats:
    """The masses at which the CDF is tabulated, (test mass, knot)."""
    half = math.ceil(TABLE_REACH * KNOTS_PER_SIGMA * category.window)
    distances = np.arange(-half, half + 1) / KNOTS_PER_SIGMA
    return windows.masses[:, None] + windows.sigmas[:, None] * distances


def _tables(shares: Floats) -> Floats:
    """From the shares between knots to the CDF and, to fourth order, its rise per knot, (row, 2, knot)."""
    padded = np.hstack([shares[:, :1], shares[:, :1], shares, shares[:, -1:], shares[:, -1:]])
    tables = np.zeros((len(shares), 2, shares.shape[1] + 1))
    np.cumsum(shares, axis=1, out=tables[:, 0, 1:])
    tables[:, 1] = (7 * (padded[:, 1:-2] + padded[:, 2:-1]) - padded[:, :-3] - padded[:, 3:]) / 12
    return tables


def _of_systematics(category: Category, windows: Windows, source: np.ndarray) -> Variations:
    """What the category's systematics do to the signal, in the bins that source lists for each mass."""
    spectrum = category.spectrum
    masses = windows.masses
    count = len(category.nuisance_parameters)
    knot = windows.sigmas[:, None] / KNOTS_PER_SIGMA
    effects = category.effects(windows).transpose(3, 0, 1, 2).copy()
    effects[..., state.SHIFT] /= knot[..., None]
    factors = category.efficiencies(masses)[:, None] / spectrum.weights[source]
    ends = np.stack([spectrum.edges[source], spectrum.edges[source + 1]], axis=1)
    tables = np.empty((len(masses), 2, 0))
    if effects[..., [state.STRETCH, state.SHIFT]].any():
        tables = _tables(category.signal.fractions(_knots(category, windows), masses))
    changes = shape_changes(category, windows.edges(spectrum), masses)
    in_window = (source - windows.first_bin[:, None])[:, None]
    rows = [np.take_along_axis(change, in_window, axis=2) for change in changes.values()]
    rows.append(np.empty((len(masses), 0, source.shape[1])))
    listed = [(index, 2 * j, 2, state.OF_SIGNAL) for j, index in enumerate(changes)]
    return Variations(
        effects=effects.reshape(len(masses), count, 2 * state.EFFECTS),
        terms=np.tile(_OF_SYSTEMATIC, (len(masses), count, 1)),
        ends=(ends - masses[:, None, None]) / knot[..., None],
        factors=factors,
        tables=tables,
        rows=np.ascontiguousarray(np.concatenate(rows, axis=1) * factors[:, None]),
        changes=np.array(listed, np.int64).reshape(-1, 4),
        starts=np.empty(0),
    )


def _keys(category: Category) -> tuple[Hashable, ...]:
    """The key of each of the category's systematics, by which categories share them."""
    nuisances = (parameter.nuisance() for parameter in category.nuisance_parameters)
    return tuple(nuisance.key(category.index) for nuisance in nuisances)


def arrays_for(category: Category, windows: Windows, problems: Problems) -> Arrays:
    """The nominal problems with their systematics. windows.masses are the signal's positions."""
    if not category.nuisance_parameters:
        return Arrays(problems, NO_VARIATIONS, ())
    return Arrays(problems, _of_systematics(category, windows, problems.source), _keys(category))


def tangent_variations(signal: Floats, background: Floats) -> Variations:
    """Free parameters that each add a row of signal and a row of background, (parameter, bin)."""
    count = len(signal)
    rows = np.vstack([signal, background])
    used = np.flatnonzero(rows.any(axis=1))
    targets = np.where(used < count, state.OF_SIGNAL, state.OF_BACKGROUND)
    return NO_VARIATIONS._replace(
        effects=np.zeros((1, count, 2 * state.EFFECTS)),
        terms=np.tile(_FREE, (1, count, 1)),
        ends=np.zeros((1, 2, 0)),
        factors=np.zeros((1, 0)),
        tables=np.zeros((1, 2, 0)),
        rows=rows[None],
        changes=np.column_stack([used % count, used, np.ones_like(used), targets]),
    )


class VariedSignal:
    """The signal of one window as a function of its own parameters, and then of the systematics."""

    def __init__(
        self, category: Category, windows: Windows, nominal: Problems, by_bin: BoundShape
    ) -> None:
        """windows.masses is the signal's position, and by_bin has its shares of the window's bins."""
        self._category = category
        self._nominal = nominal
        self._by_bin = by_bin
        self._kept = nominal.source[0] - windows.first_bin.item()
        self._systematics = _of_systematics(category, windows, nominal.source)
        self._by_knot = None
        if self._systematics.tables.size:
            self._by_knot = category.signal.bind(
                _knots(category, windows)[0], windows.masses.item()
            )

    def _with_change(self, values: Floats, shares: Floats | None, terms: Floats) -> Variations:
        """The variations with a first parameter that takes the shape to these rows of values.

        shares are those of the shape at the values, if they are known.
        """
        old = self._systematics
        mixing = to_coefficients(len(values)) if len(values) > 1 else np.ones((1, 1))
        if self._by_knot:
            tables = _tables(mixing @ self._by_knot.at_each(values)) - old.tables
            change = (0, 1, len(mixing), state.OF_TABLE)
            tables = np.concatenate([old.tables, tables]).reshape(1, -1, tables.shape[2])
            new = old._replace(tables=tables)
        else:
            shares = self._by_bin.at_each(values) if shares is None else shares
            rows = mixing @ shares[:, self._kept] * old.factors - self._nominal.columns[0, -1]
            change = (0, old.rows.shape[1], len(mixing), state.OF_SIGNAL)
            new = old._replace(rows=np.concatenate([old.rows, rows[None]], axis=1))
        changes = np.vstack([change, old.changes])
        changes[1:, state.PULL] += 1
        return new._replace(
            effects=np.concatenate([np.zeros((1, 1, 2 * state.EFFECTS)), old.effects], axis=1),
            terms=np.concatenate([terms[None, None], old.terms], axis=1),
            changes=changes,
        )

    def at(self, values: Floats, pulls: Floats) -> tuple[Floats, Floats]:
        """The signal's column, and what a spurious signal adds to the offset."""
        variations = self._systematics
        if len(values):
            variations = self._with_change(values[None], None, np.array(_FREE))
            pulls = np.append(1.0, pulls)
        signal, offset = signals_at(self._nominal, variations, pulls[None])[:, 0]
        return signal, offset - self._nominal.offset[0]

    def _rough_z(self) -> float:
        """At least the significance of the signal in any likely fit."""
        counts = self._category.spectrum.effective_counts[self._nominal.source[0]]
        scaled = self._nominal.columns[0] / np.sqrt(counts + 1)
        targets = (counts - self._nominal.offset[0]) / np.sqrt(counts + 1)
        matrix = scaled @ scaled.T
        matrix += np.diag(1e-9 * np.diag(matrix) + 1e-200)
        strength = np.linalg.solve(matrix, scaled @ targets)[-1]
        return abs(strength) * math.sqrt(matrix[-1, -1]) + 5

    def tabulated(self, nuisance: Nuisance) -> Arrays | None:
        """The arrays with its one floating parameter in a table; None if no table can follow the shape."""
        table = table_of(self._by_bin, nuisance, self._rough_z())
        if table is None:
            return None
        variations = self._with_change(table.values[:, None], table.shares, table.terms)
        keys = nuisance.key(self._category.index), *_keys(self._category)
        return Arrays(self._nominal, variations._replace(starts=table.starts), keys, True)
