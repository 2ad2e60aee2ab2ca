"""Ghosts: excesses and deficits that a stronger peak nearby makes in the background's fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...model.arrays.assembly import problems_for
from ...model.category import Category
from ...model.shapes.components import Component
from ...model.shapes.custom_signals import Template
from ...model.shapes.signals import ParametricSignal
from ...solver import problem as field
from ...solver.batch import solve
from ...solver.problem import Data
from ...spectrum import Columns, Floats
from ..joint import JointModel
from ..model_at_mass import ModelAtMass
from ..profiles.choosing import profile_of
from ..profiles.profile import Quantities
from .raising import VERY_SPARSE, blind_events

NOTABLE_Z = 2.0  # a smaller |z| is not examined
PEAK_Z = 4.0  # a weaker peak makes no ghost
SURVIVES = 3.0  # an excess that keeps this z, with the peak in the model, is its own
SHOULDER = 2.0  # in σ: nearer than this, a mass is a part of the peak
ROUGH_PEAK_Z = 0.8 * PEAK_Z  # the least that such a peak shows half a σ away
MOST_PEAKS = 4
LEAST_LOSS = 0.5  # of z, once the peaks are in the model
REACH = 15.0  # in σ: how far away a peak is looked for


def _significances(category: Category, masses: Floats) -> Floats:
    """The asymptotic z of one category at each mass; 0 where a mass cannot be fitted."""
    try:
        problems = problems_for(category, category.windows(masses))
    except InputError:
        halves = np.array_split(masses, 2)
        return (
            np.hstack([_significances(category, half) for half in halves])
            if len(masses) > 1
            else np.zeros(1)
        )
    data = Data(category.counts, np.zeros((1, problems.side_rows.shape[1])))
    rows = solve(problems, data, Quantities().request(0, category.family.competing))
    return np.nan_to_num(rows[0, :, 0, field.SIGNIFICANCE])


class _Scout(NamedTuple):
    """A quick z of all categories, each with the weight that its sensitivity gives it."""

    categories: list[Category]
    weights: Floats

    def z(self, masses: Floats, peaks: Sequence[float] = ()) -> Floats:
        """The combined z at each mass, with a free yield for a peak at each of these other masses."""

        def with_peaks(category: Category) -> Category:
            known = [
                *category.components,
                *(Component(category.signal, mass=peak) for peak in peaks),
            ]
            return (
                replace(category, background=replace(category.background, components=known))
                if peaks
                else category
            )

        return self.weights @ [
            _significances(with_peaks(category), masses) for category in self.categories
        ]

    def top(self, mass: float, sigma: float, peaks: Sequence[float]) -> tuple[float, float]:
        """The position and the z of the maximum next to this mass."""
        for step in (0.4 * sigma, 0.05 * sigma):
            low, middle, high = self.z(mass + step * np.arange(-1.0, 2.0), peaks)
            bend = min(low - 2 * middle + high, -1e-9)
            mass += step * np.clip(0.5 * (low - high) / bend, -2, 2)
        return float(mass), middle


def _quick(category: Category, mass: float) -> Category:
    """The category at nominal parameters, with any slow function of the user's made a template."""
    category = category.nominal() if category.has_nuisances else category
    if isinstance(signal := category.signal, ParametricSignal | Template):
        return category
    sigma = signal.sigma_at(mass)
    distances = np.linspace(-2 * REACH, 2 * REACH, 481)
    shares = signal.fractions(mass + sigma * distances[None], np.array([mass]))[0]
    shares[[0, -1]] = 0.0  # it is cut on purpose
    shape = Template((shares, mass + sigma * distances), mass=mass)
    ends = mass + sigma * np.array([-REACH, REACH])
    widths = np.nan_to_num(list(map(signal.sigma_at, ends.tolist())), nan=sigma) * (
        shape.sigma_at(mass) / sigma
    )
    return replace(category, signal=replace(shape, sigma=partial(np.interp, xp=ends, fp=widths)))


def is_ghost(local: ModelAtMass, z: float) -> bool:
    """True if this z goes away once the stronger peaks nearby have yields of their own."""
    if not abs(z) > NOTABLE_Z:
        return False
    if blind_events(local.categories) < VERY_SPARSE:  # the convolution has no modes to echo in
        return False
    mass = local.windows[0].masses
    sigma = min(windows.sigmas.item() for windows in local.windows)
    categories = [_quick(category, mass.item()) for category in local.categories]
    weights = np.ones(1)
    if len(categories) > 1:
        weights = (
            np.array([profile_of([channel]).scale for channel in local.profile().channels]) ** -1.0
        )
    scout = _Scout(categories, weights / np.linalg.norm(weights))
    grid = mass + sigma * np.arange(-REACH, REACH + 0.5)
    peaks = list[float]()
    for _ in range(MOST_PEAKS):  # the strongest first, since the others may be its ghosts
        heights = scout.z(grid, peaks) * (np.abs(grid[:, None] - peaks) > sigma).all(axis=1)
        if heights.max() < ROUGH_PEAK_Z:
            break
        position, height = scout.top(grid[heights.argmax()], sigma, peaks)
        if abs(position - mass.item()) < SHOULDER * sigma or height < max(
            PEAK_Z, 0 if peaks else z
        ):
            break
        peaks.append(position)
    if not peaks:
        return False
    before, after = (np.sign(z) * scout.z(mass, known).item() for known in ((), peaks))
    return bool(after < before - LEAST_LOSS and (after < SURVIVES or z < 0 or after < 0.3 * before))


def ghosts_in(model: JointModel, columns: Columns) -> NDArray[np.bool_]:
    """Which rows are ghosts. Where the scan covers a neighbourhood and has no peak, that takes no fit."""
    z = np.nan_to_num(columns["significance"])
    ghosts = np.zeros(len(columns["mass"]), bool)
    order = np.argsort(columns["mass"], kind="stable")
    masses, sigmas, fitted = (column[order] for column in (columns["mass"], columns["sigma"], z))
    # A running count of the steps at which the scan has a hole, a peak or a failure.
    is_doubtful = (np.diff(masses) > sigmas[1:]) | (fitted[1:] > ROUGH_PEAK_Z) | (fitted[1:] == 0)
    doubts = np.append(0, np.cumsum(is_doubtful))
    for k in np.flatnonzero(np.abs(fitted) > NOTABLE_Z).tolist():
        if "hard_edge" in columns["flags"][order[k]]:
            continue
        start, stop = masses.searchsorted(
            [masses[k] - REACH * sigmas[k], masses[k] + REACH * sigmas[k]]
        )
        if start == 0 or stop == len(masses) or doubts[stop] > doubts[start - 1]:
            ghosts[order[k]] = is_ghost(model.at(masses.item(k)), fitted[k])
    return ghosts
