"""The least Λ where a shape parameter may have several minima, as the position of a peak does.

Its range is cut at some starts, between which the shape changes little. At each start the linear solver
gives every submodel's parabola in the strength, once for a data set. The pieces about the starts that look
best are then searched exactly. Only a single category has such a parameter, and it comes first.
"""

import math

from ..compiler import kernel, method_of, unit
from ..preparation import recentre
from ..vectors import copy
from .border import set_pulls
from .branch_and_bound import lowest_nearby
from .state import (
    BEST_STRENGTH,
    HIGH,
    LEAST,
    LOW,
    OF_BACKGROUND,
    PRECISION,
    SCOUTED,
    TARGET,
    TRUSTED_HIGH,
    TRUSTED_LOW,
    WEIGHT,
    Block,
    General,
    block_in,
    competing,
)

# In Λ: how far a piece may fall below the parabolas at its start. Neighbouring shapes have a cosine of 0.9,
# so midway a twentieth of z² is missed. Twice that is allowed, and more for noise and for systematics.
MISSED_SHARE = 0.1
MISSED_ALONE = 0.5
MISSED_WITH_PULLS = 3.0
SEARCHED = math.inf  # the hope of a start whose piece is done


@kernel
def _scout(g: General, b: Block) -> None:
    """Note the parabolas at each start. Where few events spoil them, they are below any value."""
    w = b.w
    starts = b.variations.starts
    for p in range(g.pull_count):
        g.pulls[p] = min(max(g.centres[p], g.terms[LOW, p]), g.terms[HIGH, p])
    for k in range(len(starts)):
        g.pulls[0] = starts[k]
        set_pulls(g)
        if not w.failed:
            recentre(w)
        g.failed |= w.failed
        b.stale = False
        base = w.centre_deviance + g.terms[WEIGHT, 0] * (starts[k] - g.centres[0]) ** 2
        for m in range(len(w.members)):
            least = base + w.cost[m] + w.predicted_distance[m]
            b.scouted[SCOUTED * k + LEAST, m] = least if w.curvature > 0 else -1e300
            b.scouted[SCOUTED * k + BEST_STRENGTH, m] = w.predicted_yield[m]
            b.scouted[SCOUTED * k + PRECISION, m] = w.predicted_precision[m]
    g.is_scouted = True


@kernel
def _set_hopes(g: General, b: Block, low: float, high: float) -> None:
    """Set the hope of each start: the least that its piece may reach, with the strength in this range."""
    first, last = competing(g, b)
    missed = MISSED_ALONE if g.pull_count == 1 else MISSED_WITH_PULLS
    for k in range(len(b.hopes)):
        b.hopes[k] = 1e300
        for m in range(first, last):
            best = b.scouted[SCOUTED * k + BEST_STRENGTH, m]
            precision = b.scouted[SCOUTED * k + PRECISION, m]
            at = min(max(best, low), high)
            value = b.scouted[SCOUTED * k + LEAST, m] + precision * (at - best) ** 2
            b.hopes[k] = min(b.hopes[k], value - missed - MISSED_SHARE * precision * abs(at * best))


@kernel
def _most_hopeful(b: Block) -> int:
    """The index of the start whose piece may reach the lowest value."""
    best = 0
    for k in range(len(b.hopes)):
        if b.hopes[k] < b.hopes[best]:
            best = k
    return best


@kernel
def _lowest_of_pieces(
    g: General, b: Block, low: float, high: float
) -> tuple[float, float, float, int]:
    """What `lowest` gives, from searching the pieces of the first parameter's range in order of hope."""
    starts = b.variations.starts
    last = len(starts) - 1
    if not g.is_scouted:
        _scout(g, b)
    _set_hopes(g, b, low, high)
    best = math.inf, 0.0, low, 0
    curvature = 0.0
    # Systematics may lower every piece by much the same, so the hopes count from the first one's.
    allowance = math.nan
    while not g.failed:
        k = _most_hopeful(b)
        hope = b.hopes[k]
        if hope == SEARCHED or hope - allowance >= best[0]:
            break
        below = max(k - 1, 0)
        above = min(k + 1, last)
        g.terms[LOW, 0] = starts[0] if below == 0 else 0.5 * (starts[below - 1] + starts[below])
        g.terms[HIGH, 0] = (
            starts[last] if above == last else 0.5 * (starts[above] + starts[above + 1])
        )
        for j in range(below, above + 1):
            b.hopes[j] = SEARCHED
        g.pulls[0] = starts[k]
        reached = lowest_nearby(g, low, high)
        if math.isnan(allowance):
            allowance = max(hope - reached[0], 0.0)
        if reached[0] < best[0]:
            best = reached
            curvature = g.curvature
            copy(g.pulls, g.kept_pulls, g.pull_count)
        # A fit that ends at a cut goes on in the next piece.
        if g.pulls[0] == g.terms[LOW, 0] and below > 0 and b.hopes[below - 1] != SEARCHED:
            b.hopes[below - 1] = min(b.hopes[below - 1], reached[0] - MISSED_ALONE)
        if g.pulls[0] == g.terms[HIGH, 0] and above < last and b.hopes[above + 1] != SEARCHED:
            b.hopes[above + 1] = min(b.hopes[above + 1], reached[0] - MISSED_ALONE)
    g.terms[LOW, 0] = starts[0]
    g.terms[HIGH, 0] = starts[last]
    if best[0] < math.inf:
        copy(g.kept_pulls, g.pulls, g.pull_count)
        b.choice = best[3]
        g.curvature = curvature
    return best


@kernel
def _roams(b: Block, low: float, high: float) -> bool:
    """True if the first nuisance parameter has starts, and something to act on in this range of strengths."""
    acts = low != 0 or high != 0
    for change in range(len(b.changes)):
        acts |= b.changes[change, TARGET] == OF_BACKGROUND
    return acts and len(b.hopes) > 0


@unit("general")
def lowest(g: General, low: float, high: float) -> tuple[float, float, float, int]:
    """The least value for strengths in [low, high], with its slope, strength and first submodel.

    The choice and the pulls are left at that fit's.
    """
    b = block_in(g.blocks[0])
    best = (
        _lowest_of_pieces(g, b, low, high) if _roams(b, low, high) else lowest_nearby(g, low, high)
    )
    for p in range(g.pull_count if best[0] < math.inf else 0):
        g.failed |= not g.terms[TRUSTED_LOW, p] <= g.pulls[p] <= g.terms[TRUSTED_HIGH, p]
    return (math.nan, math.nan, math.nan, 0) if g.failed else best


method_of(General, "lowest", lowest)
