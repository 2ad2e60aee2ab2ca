"""How the pulls of a category, and a floating σ, change its signal: as arrays for the general solver."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...solver.general import state
from ...solver.general.signal import even_part
from ...solver.general.state import NO_VARIATIONS, Variations
from ...solver.problem import Problems
from ...spectrum import Floats
from ..category import Category
from ..parameters import Floating, Nuisance
from ..shapes.base import Pinned, Signal
from ..shapes.signals import CrystalBall, DoubleCrystalBall, Gaussian
from ..systematics import LARGEST_PULL
from ..windows import Windows
from .channel import Arrays

TABLE_REACH = 1.25  # in windows: how far from the peak the signal's CDF is tabulated
KNOTS_PER_SIGMA = 16
# A σ that floats further could take the peak to another fluctuation, so all its range must be searched.
WIDEST_ERROR = 0.15  # relative, if it has a constraint
WIDEST_RANGE = 2.0  # its upper limit over its lower one, if it has none


class Width(NamedTuple):
    """A floating σ at each mass, as a pull: σ = nominal + unit × pull."""

    nominal: Floats
    unit: Floats
    terms: Floats  # (mass, term)


def _stays_near(sigma: Nuisance) -> bool:
    return sigma.error <= WIDEST_ERROR * sigma.value or sigma.high <= WIDEST_RANGE * sigma.low


def floating_width(category: Category, masses: Floats) -> Width | None:
    """The signal's σ, if that is all that floats, and it merely stretches the peak by a little."""
    signal: Any = category.signal
    if type(signal) not in (Gaussian, CrystalBall, DoubleCrystalBall):
        return None
    if getattr(signal, "support", None) or signal.shift != 0 or category.constraints:
        return None
    if not isinstance(signal.sigma, Floating) or replace(signal, sigma=1.0).floats:
        return None
    if any(component.shape.floats for component in category.components):
        return None
    sigmas = [signal.sigma.at("sigma", mass, 0.0) for mass in masses.tolist()]
    if not all(map(_stays_near, sigmas)):
        return None
    nominal, error, low, high = np.array([(n.value, n.error, n.low, n.high) for n in sigmas]).T
    constrained = np.isfinite(error)
    unit = np.where(constrained, error, high - low)
    limits = np.clip((np.array([low, high]) - nominal) / unit, -LARGEST_PULL, LARGEST_PULL)
    return Width(nominal, unit, np.column_stack([constrained, *limits, np.ones(len(masses))]))


def nominal_signal(category: Category) -> Signal:
    return Pinned(category.signal) if category.signal.floats else category.signal


def shape_changes(category: Category, edges: Floats, masses: Floats) -> dict[int, Floats]:
    """For each pull that has shapes: the odd and the even change of each bin's share, (mass, 2, bin)."""
    changes = {}
    for k, pull in enumerate(category.pulls):
        if pull.systematics.shapes:
            down, up = (shape.fractions(edges, masses) for shape in pull.systematics.shapes)
            nominal = nominal_signal(category).fractions(edges, masses)
            changes[k] = np.stack([(up - down) / 2, (up + down) / 2 - nominal], axis=1)
    return changes


def responses(pulls: Floats) -> Floats:
    """What multiplies the odd and the even part of each pull's effects, (pull, 2)."""
    return np.array([(pull, even_part(pull)[0]) for pull in pulls.tolist()])


def _tables(category: Category, windows: Windows) -> Floats:
    """The signal's CDF at each knot and, to fourth order, its rise per knot, (mass, 2, knot)."""
    half = math.ceil(TABLE_REACH * KNOTS_PER_SIGMA * category.window)
    distances = np.arange(-half, half + 1) / KNOTS_PER_SIGMA
    knots = windows.masses[:, None] + windows.sigmas[:, None] * distances
    shares = category.signal.fractions(knots, windows.masses)
    padded = np.hstack([shares[:, :1], shares[:, :1], shares, shares[:, -1:], shares[:, -1:]])
    tables = np.zeros((len(knots), 2, len(distances)))
    np.cumsum(shares, axis=1, out=tables[:, 0, 1:])
    tables[:, 1] = (7 * (padded[:, 1:-2] + padded[:, 2:-1]) - padded[:, :-3] - padded[:, 3:]) / 12
    return tables


def _variations(
    category: Category, windows: Windows, source: np.ndarray, width: Width | None
) -> Variations:
    spectrum = category.spectrum
    masses = windows.masses
    first_pull = 1 if width else 0
    count = first_pull + len(category.pulls)
    knot = windows.sigmas[:, None] / KNOTS_PER_SIGMA
    effects = np.zeros((len(masses), count, 2, state.EFFECTS))
    effects[:, first_pull:] = category.effects(windows).transpose(3, 0, 1, 2)
    effects[..., state.SHIFT] /= knot[..., None]
    terms = np.tile([1.0, -LARGEST_PULL, LARGEST_PULL, 0.0], (len(masses), count, 1))
    if width:
        effects[:, 0, 0, state.STRETCH] = width.unit / width.nominal
        terms[:, 0] = width.terms
    factors = category.efficiencies(masses)[:, None] / spectrum.weights[source]
    ends = np.stack([spectrum.edges[source], spectrum.edges[source + 1]], axis=1)
    moves = effects[..., [state.STRETCH, state.SHIFT]].any()
    changes = shape_changes(category, windows.edges(spectrum), masses)
    in_window = (source - windows.first_bin[:, None])[:, None]
    morphs = [np.take_along_axis(change, in_window, axis=2) for change in changes.values()]
    morphs.append(np.empty((len(masses), 0, source.shape[1])))
    return Variations(
        effects=effects.reshape(len(masses), count, -1),
        terms=terms,
        ends=(ends - masses[:, None, None]) / knot[..., None],
        factors=factors,
        tables=_tables(category, windows) if moves else np.empty((len(masses), 2, 0)),
        morphs=np.ascontiguousarray(np.concatenate(morphs, axis=1) * factors[:, None]),
        morph_pulls=first_pull + np.array(list(changes), np.int64),
    )


def arrays_for(category: Category, windows: Windows, problems: Problems) -> Arrays | None:
    """The nominal problems with their variations; None if they cannot hold all that floats.

    windows.masses are the signal's positions.
    """
    width = floating_width(category, windows.masses) if category.shapes_float else None
    if category.pinned or (category.shapes_float and not width):
        return None
    keys: list[Hashable] = [(category.index, "sigma")] if width else []
    keys += [pull.name if pull.shared else (category.index, pull.name) for pull in category.pulls]
    if not keys:
        return Arrays(problems, NO_VARIATIONS, ())
    variations = _variations(category, windows, problems.source, width)
    return Arrays(problems, variations, tuple(keys))
