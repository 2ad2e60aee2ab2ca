"""The least Λ over the submodels of all the categories.

The parabolas at a fit predict every other choice. Those that could win, given how far the deviance may be
from a parabola, are fitted too.
"""

import math

from ..compiler import Indices, kernel, method_of, unit
from ..vectors import copy
from .newton import MATRIX, SLOPES, fit, plan, set_restriction
from .state import COMPETING, MODELS, MOST_RIVALS, SHAPES, USED_SHAPES, Joint

VALUE, SLOPE, CURVATURE, MARGIN = range(4)
GRID = 10  # strengths on each side at which the categories may all switch together
GRID_STEP = 0.35  # in errors


@kernel
def _set_switches(j: Joint) -> None:
    """The value of each has the margin taken off, and all that the pulls could gain."""
    small, last = j.small, j.pulls
    for c in range(j.categories):
        used, distance = j.layout[c, USED_SHAPES], set_restriction(j, c, j.choice[c])
        own, curvature = small[6], small[MATRIX, 0]
        copy(small[SLOPES], own, used)
        for m in range(j.layout[c, COMPETING]):
            squared, row, regained = (
                set_restriction(j, c, m),
                j.switches[c * j.most_models + m],
                0.0,
            )
            for p in range(last):
                force = 0.0
                for a in range(used):
                    force += j.links[SHAPES * c + a, p] * (small[SLOPES, a] - own[a])
                regained += force * force
            both = squared + distance
            row[MARGIN] = (
                2e-3
                + 0.3 * j.skews[c] * both * (1 + 0.3 * math.sqrt(both))
                + 0.3 * min(regained, 3.0)
            )
            row[VALUE] = (
                squared
                - distance
                + j.costs[c, m]
                - j.costs[c, j.choice[c]]
                - regained
                - row[MARGIN]
            )
            row[SLOPE], row[CURVATURE] = (
                2 * (small[SLOPES, 0] - own[0]),
                2 * (small[MATRIX, 0] - curvature),
            )
        j.switches[c * j.most_models + j.choice[c], VALUE] = j.switches[
            c * j.most_models + j.choice[c], MARGIN
        ] = 0.0


@kernel
def _best_switch(j: Joint, c: int, move: float) -> int:
    """The submodel whose parabola is lowest after this move of the strength."""
    least, best = math.inf, j.choice[c]
    for m in range(j.layout[c, COMPETING]):
        row = j.switches[c * j.most_models + m]
        value = row[VALUE] + row[MARGIN] + move * (row[SLOPE] + 0.5 * row[CURVATURE] * move)
        if value < least:
            least, best = value, m
    return best


@kernel
def _is_known(j: Joint, choice: Indices) -> bool:
    for k in range(j.rival_count):
        differences = 0
        for c in range(j.categories):
            differences += j.rivals[k, c] != choice[c]
        if not differences:
            return True
    return False


@kernel
def _consider(j: Joint, choice: Indices, low: float, high: float, best: float) -> None:
    if _is_known(j, choice):
        return
    hope = plan(j, choice, low, high)
    reach = j.step[j.pulls] ** 2 * j.curvature  # a far minimum is predicted less well
    for c in range(j.categories):
        hope -= j.switches[c * j.most_models + choice[c], MARGIN]
        hope -= 0.2 * j.skews[c] * reach / j.categories
    if hope - 0.03 * reach * (j.pulls > 0) < best:
        j.failed |= j.rival_count == MOST_RIVALS
        k = min(j.rival_count, MOST_RIVALS - 1)
        copy(choice, j.rivals[k], j.categories)
        j.hopes[k], j.rival_count = hope - 0.03 * reach * (j.pulls > 0), k + 1


@kernel
def _list_rivals(j: Joint, low: float, high: float, best: float) -> None:
    slope, curvature, at, trial = j.slope, j.curvature, j.values[j.pulls], j.rivals[MOST_RIVALS]
    _set_switches(j)
    copy(j.choice, trial, j.categories)
    for c in range(j.categories):
        for m in range(j.layout[c, COMPETING]):
            row = j.switches[c * j.most_models + m]
            pull, bend = slope + row[SLOPE], max(curvature + row[CURVATURE], 0.03 * curvature)
            move = min(max(-pull / bend, low - at), high - at)
            if m != j.choice[c] and row[VALUE] + 1.2 * move * (pull + 0.5 * bend * move) < 0:
                trial[c] = m
                _consider(j, trial, low, high, best)
        trial[c] = j.choice[c]
    if j.categories == 1 or (low == high and not j.pulls):
        return
    for k in range(-GRID, GRID + 1):
        move = k * GRID_STEP * math.sqrt(2 / curvature)
        if not j.pulls and not low <= at + move <= high:
            continue
        changes = 0
        for c in range(j.categories):
            trial[c] = _best_switch(j, c, move)
            changes += trial[c] != j.choice[c]
        if changes > 1:
            _consider(j, trial, low, high, best)


@kernel
def _guess(j: Joint, low: float, high: float) -> None:
    """By the parabolas alone, so that the first fit is most often the best."""
    for _ in range(2):
        plan(j, j.choice, low, high)
        move = j.step[j.pulls]
        _set_switches(j)
        for c in range(j.categories):
            j.choice[c] = _best_switch(j, c, move)
        if low == high:
            return


@unit("joint")
def joint_lowest(j: Joint, low: float, high: float) -> tuple[float, float, float, int]:
    """The least value for strengths in [low, high], with its slope and strength. It sets j.choice."""
    for c in range(j.categories if j.wide else 0):
        j.choice[c] = j.layout[c, MODELS] - 1
    if not (j.wide or j.failed):
        for c in range(j.categories):
            j.choice[c] = min(j.choice[c], j.layout[c, COMPETING] - 1)
        _guess(j, low, high)
    best = math.nan if j.failed else fit(j, j.choice, low, high, math.inf)
    slope, at, improved = j.slope, j.values[j.pulls] + j.step[j.pulls], not j.wide
    copy(j.choice, j.rivals[0], j.categories)
    j.rival_count = 1
    while improved and not j.failed:
        first, improved = j.rival_count, False
        _list_rivals(j, low, high, best)
        for _ in range(first, j.rival_count):
            k = first
            for other in range(first, j.rival_count):
                k = other if j.hopes[other] < j.hopes[k] else k
            if j.failed or not j.hopes[k] < best:
                break
            value, j.hopes[k] = fit(j, j.rivals[k], low, high, best), math.inf
            if value < best:
                best, slope, at, improved = (
                    value,
                    j.slope,
                    j.values[j.pulls] + j.step[j.pulls],
                    True,
                )
                copy(j.rivals[k], j.choice, j.categories)
        if improved and not j.failed:
            fit(j, j.choice, low, high, math.inf)
    if j.failed:
        return math.nan, math.nan, math.nan, 0
    at = low if slope > 0 else high if slope < 0 else at  # exactly, since the roots compare them
    return best, slope, min(max(at, low), high), 0


method_of(Joint, "lowest", joint_lowest)
