"""The best choice of submodels near a settled fit, once the nuisance parameters follow each choice.

Every submodel is fitted at the point, and the linearised model says what it would gain from there. The true
gain is larger by a factor, where the shapes bend. That factor is measured, and not assumed: the rivals are
put to the exact model, those that need the least factor first, until the rest need more than any has shown.
"""

import math
from typing import NamedTuple

import numpy as np

from ...spectrum import Floats
from .held_fits import fitted
from .landscape import Landscape, Point, alone
from .settling import PRECISION, Settled, damping_of, settle
from .solvers import Families

BEAM = 16  # choices that differ in several channels, which are carried from one channel to the next
MEASURED = 2  # rivals are tried in any case, since the bend differs from one direction to another


class Rival(NamedTuple):
    submodels: tuple[int, ...]
    excess: float  # of its Λ over the point's, at the point's parameters
    gain: float  # that the linearised model promises it
    aim: Floats  # the parameters with which it gains that

    @property
    def need(self) -> float:
        """The factor by which its gain would have to grow for it to win."""
        return self.excess / self.gain


def _with_moves(settled: Settled, excesses: dict[tuple[int, ...], float]) -> list[Rival]:
    if not excesses:
        return []
    tangent = settled.tangent
    aims, gains = tangent.moves(list(excesses), damping_of(tangent))
    gains = np.maximum(np.nan_to_num(gains, nan=math.inf), PRECISION)
    return list(map(Rival, excesses, excesses.values(), gains.tolist(), aims))


def _switches(
    landscape: Landscape, settled: Settled, c: int, family: tuple[int, int], limits: Floats
) -> list[Rival]:
    """The rivals that differ from the point in one channel."""
    point = settled.point
    held = point.submodels
    others = [submodel for submodel in range(*family) if submodel != held[c]]
    if not others:
        return []
    values = point.values[landscape.places[c][:-1]]
    strength = point.values.item(-1)
    fits = fitted(landscape.channels[c], values, alone(others), (strength, strength))
    excesses = {
        (*held[:c], submodel, *held[c + 1 :]): value - point.fits[c].value.item()
        for submodel, value in zip(others, fits.value.tolist(), strict=True)
        if value < math.inf
    }
    return _with_moves(settled, excesses)


def _combinations(settled: Settled, switches: list[list[Rival]]) -> list[Rival]:
    """The likeliest rivals that differ in several channels. Moves in one direction gain more together."""
    point = settled.point
    _, fisher = settled.tangent.derivatives
    held = np.array(point.submodels)
    choices = held[None]
    excesses = np.zeros(1)
    moves = np.zeros((1, len(point.values)))
    for rivals in filter(None, switches):
        submodels, excess, _, aims = map(np.array, zip(*rivals, strict=True))
        choices = np.vstack([choices, *(choices[:, None] + submodels - held)])
        excesses = np.append(excesses, np.add.outer(excesses, excess))
        moves = np.vstack([moves, *(moves[:, None] + aims - point.values)])
        kept = np.argsort(excesses - 0.5 * np.sum(moves @ fisher * moves, axis=1))[:BEAM]
        choices, excesses, moves = choices[kept], excesses[kept], moves[kept]
    several = (choices != held).sum(axis=1) > 1
    keys = map(tuple, choices[several].tolist())
    return _with_moves(settled, dict(zip(keys, excesses[several].tolist(), strict=True)))


def _better_rival(
    landscape: Landscape,
    settled: Settled,
    families: Families,
    limits: Floats,
    tried: set[tuple[int, ...]],
) -> Settled | None:
    point = settled.point
    switches = [_switches(landscape, settled, *each, limits) for each in enumerate(families)]
    rivals = [rival for of_channel in switches for rival in of_channel]
    rivals += _combinations(settled, switches) if len(families) > 1 else []
    rivals = sorted((r for r in rivals if r.submodels not in tried), key=lambda r: r.need)
    factor = 1.0
    for rank, rival in enumerate(rivals):
        if rank >= MEASURED and rival.need > factor:
            break
        held = landscape.at(point.values, alone(rival.submodels), limits)
        moved = landscape.at(rival.aim, alone(rival.submodels), limits)
        # The curvature along its move, over that of the linearised model.
        curvature = 2 - (point.value + rival.excess - moved.value) / rival.gain
        if rival.gain > 100 * PRECISION:  # a smaller one would measure rounding
            factor = max(factor, curvature, 1 / curvature if curvature > 0 else math.inf)
        start = min(held, moved, key=_value)
        if rival.need <= factor and start.fits:
            tried.add(rival.submodels)
            reached = settle(landscape, start, limits, point.value)
            if reached.point.value < point.value:
                return reached
    return None


def _value(point: Point) -> float:
    return point.value


def selected(landscape: Landscape, settled: Settled, families: Families, limits: Floats) -> Point:
    """The best fit of all the submodels, in the neighbourhood of this minimum."""
    tried = {settled.point.submodels}
    while better := _better_rival(landscape, settled, families, limits, tried):
        settled = better
    return settled.point
