"""The best submodel of each category at one strength, and a lower bound on every other.

At fixed pulls the categories are independent. Each submodel is either fitted, or lies above the linear
solver's proven bound. What remains is its leeway: how much it could gain if the pulls followed it.

The deviance is convex in the expectation. So to first order in the signal's change, a submodel whose
gradient in the pulls differs by γ gains at most γ' H⁻¹ γ, for any H below its Hessian. The wide models'
is such an H, since they can take up the most. With H = L L', the submodel's move is L⁻¹ γ.

A choice is fitted if the sum of its differences, less the leeway of the sum of its moves, is negative.
Choices that differ in several categories are built up one category at a time, while that lowers the sum.
Where a choice moves the pulls far, that estimate is poor. So all the categories also choose anew at the
pulls of each one's best such choice.
"""

import math

from ..compiler import Indices, kernel, unit
from ..envelope import lowest as linear_lowest
from ..preparation import MARGIN, recentre
from ..triangular import factorise, forward
from ..vectors import copy
from .border import (
    LEAST_PIVOT,
    LONG_STEP,
    add_fisher,
    fit_block,
    fit_pulls,
    set_fishers,
    set_pulls,
    start_matrix,
)
from .signal import link_at
from .state import (
    CURVATURE,
    EXCESS,
    FITTED,
    LEEWAY,
    SLOPE,
    VALUE,
    Block,
    General,
    block_in,
    competing,
    is_hasty,
)

# The signal is not linear in the pulls. Its bend is allowed to take away half of any curvature.
BEND = 2.0
HOPELESS = 30.0  # in Λ: a fit that has proved itself so far above the best is abandoned
LEAST_GAIN = 1e-5  # of a choice that replaces another; the fits are no more precise


@kernel
def _set_weakest(g: General, strength: float) -> None:
    """Set g.weakest, the Cholesky factor of a Hessian of the pulls that no choice falls below."""
    start_matrix(g, g.weakest)
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        if len(b.pull_indices):
            set_fishers(b)
            share = b.w.curvature
            if b.w.nodes and share == 0:  # nothing is proved for this exponent, which bends too
                share = 1 / BEND
            add_fisher(b, b.wide_fisher, share, strength, g.weakest)
    for p in range(g.pull_count):
        g.free[p] = 1.0
    factorise(g.weakest, g.free, g.pull_count, g.weakest, LEAST_PIVOT)


@kernel
def _give(g: General, b: Block, strength: float) -> float:
    """The most leeway of a submodel whose fit is at a whitened distance of 1 from the chosen one's.

    Two fits at one strength differ only along the optional columns.
    """
    give = 0.0
    lifted = g.lifted
    for a in range(len(b.directions)):
        for p in range(g.pull_count):
            lifted[a, p] = 0.0
        for k in range(len(b.pull_indices)):
            lifted[a, b.pull_indices[k]] = link_at(b, a, k, strength)
        give += b.optional_fisher[a, a] * forward(g.weakest, lifted[a], g.pull_count)
        for other in range(a):
            for p in range(g.pull_count):
                give += 2 * b.optional_fisher[a, other] * lifted[a, p] * lifted[other, p]
    return BEND * max(give, 0.0)


@kernel
def _proven_rise(b: Block, model: int, strength: float) -> tuple[float, float, float]:
    """The bound of preparation.py above the wide optimum, its slope, and a curvature below the true one."""
    w = b.w
    precision = w.predicted_precision[model]
    shift = strength - w.predicted_yield[model]
    squared = w.predicted_distance[model] + precision * shift * shift
    swing = w.skew * math.sqrt(squared)
    damping = 1 / (1 + 2 / 3 * swing)
    rise = w.curvature * squared * damping
    slope = w.curvature * precision * shift * damping * (1 + damping)
    return rise, slope, w.curvature * precision / (1 + swing) ** 3


@kernel
def _set_bounds(g: General, b: Block, strength: float) -> None:
    """Set b.bounds for every submodel without a fit, beside the fit of the chosen one."""
    w = b.w
    bounds = b.bounds
    first, last = competing(g, b)
    give = _give(g, b, strength) if last - first > 1 and len(b.pull_indices) else 0.0
    softening = g.softening / BEND if g.pull_count else 1.0
    base = w.centre_deviance - 10 * MARGIN**2
    wide_rise = _proven_rise(b, len(w.members) - 1, strength)[0]
    chosen_distance = math.sqrt(max(b.value - w.cost[b.choice] - base - wide_rise, 0.0))
    b.fading = 0.0
    for k in range(first, last + 1):
        m = k if k < last else len(w.members) - 1  # the wide model bounds the others
        rise, slope, curvature = _proven_rise(b, m, strength)
        bounds[VALUE, m] = base + rise + w.cost[m]
        bounds[SLOPE, m] = slope
        bounds[CURVATURE, m] = softening * curvature
        bounds[FITTED, m] = 0.0
        bounds[LEEWAY, m] = 0.0 if give < 1 else math.inf
        if 0 < give < 1:
            # The least of d² − give (d + chosen_distance)², over the distances d that the bound allows.
            least = max(rise - wide_rise, 0.0)
            distance = max(math.sqrt(least), give * chosen_distance / (1 - give))
            bounds[LEEWAY, m] = least - distance**2 + give * (distance + chosen_distance) ** 2
        b.fading = max(b.fading, w.predicted_precision[m])
    b.fading = w.skew * math.sqrt(b.fading)
    bounds[VALUE, b.choice] = b.value
    bounds[SLOPE, b.choice] = b.slope
    bounds[LEEWAY, b.choice] = 0.0
    bounds[FITTED, b.choice] = 1.0
    copy(b.gradient, b.held_gradient, len(b.pull_indices))


@unit("general")
def refine(g: General, b: Block, model: int, strength: float) -> None:
    """Replace a submodel's bound by its fit at the held pulls."""
    w = b.w
    bounds = b.bounds
    move = b.moves[model]
    w.cutoff = bounds[VALUE, b.choice] - w.cost[model] + HOPELESS + bounds[LEEWAY, model]
    if model == len(w.members) - 1:
        w.cutoff = math.inf
    w.cutoff_side = 0.0
    fit_block(b, model, strength)
    g.failed |= w.failed
    for p in range(g.pull_count):
        move[p] = 0.0
    if w.abandoned:  # its value and its slope are still those of a line below it
        bounds[CURVATURE, model] = 0.0
    elif b.value < math.inf:
        for k in range(len(b.pull_indices)):
            move[b.pull_indices[k]] = b.gradient[k] - b.held_gradient[k]
    bounds[VALUE, model] = b.value
    bounds[SLOPE, model] = b.slope
    bounds[LEEWAY, model] = BEND * forward(g.weakest, move, g.pull_count)
    bounds[FITTED, model] = 1.0


@kernel
def set_excess(b: Block, model: int) -> None:
    """Set by how much a submodel lies above the chosen one at least, once no other choice can win."""
    bounds = b.bounds
    excess = bounds[VALUE, model] - bounds[LEEWAY, model] - bounds[VALUE, b.choice]
    bounds[EXCESS, model] = max(excess, 0.0)


@kernel
def _could_win(b: Block, model: int, least: float) -> bool:
    """True if a submodel has not been fitted, and its bound less its leeway is below least."""
    bounds = b.bounds
    return not bounds[FITTED, model] and bounds[VALUE, model] - bounds[LEEWAY, model] < least


@kernel
def _bound_by_wide(g: General, b: Block) -> None:
    """Raise each bound to the wide model's fitted deviance. With few events no other bound is of use."""
    bounds = b.bounds
    cost = b.w.cost
    wide = len(b.w.members) - 1
    first, last = competing(g, b)
    for m in range(first, last):
        value = bounds[VALUE, wide] - cost[wide] + cost[m]
        if _could_win(b, m, value - bounds[LEEWAY, wide]):
            bounds[VALUE, m] = value
            bounds[SLOPE, m] = bounds[SLOPE, wide]
            bounds[CURVATURE, m] = bounds[CURVATURE, wide]
            bounds[LEEWAY, m] = bounds[LEEWAY, wide]


@unit("general")
def _survey(g: General, strength: float) -> None:
    """Bound every submodel at the present fit, and fit each that could be its category's best."""
    selects = False
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        first, last = competing(g, b)
        selects |= last - first > 1
        if b.stale and last - first > 1:
            recentre(b.w)
            b.stale = False
            g.failed |= b.w.failed
    if g.pull_count and selects and not g.failed:
        _set_weakest(g, strength)
    if g.failed:
        return
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        first, last = competing(g, b)
        _set_bounds(g, b, strength)
        least = b.value
        rivals = 0
        for m in range(first, last):
            rivals += _could_win(b, m, least)
        wide = len(b.w.members) - 1
        if rivals > 1 and b.choice != wide:
            refine(g, b, wide, strength)
            _bound_by_wide(g, b)
        for m in range(first, last):
            if _could_win(b, m, least) and not g.failed:
                refine(g, b, m, strength)
                least = min(least, b.value)


@kernel
def _take_least(g: General) -> tuple[float, float]:
    """Choose the best fitted submodel of each category. It returns the changes of the value and the slope."""
    value = slope = 0.0
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        first, last = competing(g, b)
        for m in range(first, last):
            change = b.bounds[VALUE, m] - b.bounds[VALUE, b.choice]
            if b.bounds[FITTED, m] and change < -LEAST_GAIN:
                value += change
                slope += b.bounds[SLOPE, m] - b.bounds[SLOPE, b.choice]
                b.choice = m
    return value, slope


@kernel
def get_choice(g: General, choice: Indices) -> None:
    """Copy each category's present submodel into choice."""
    for c in range(len(g.blocks)):
        choice[c] = block_in(g.blocks[c]).choice


@kernel
def set_choice(g: General, choice: Indices) -> None:
    """Give each category the submodel that choice has for it."""
    for c in range(len(g.blocks)):
        block_in(g.blocks[c]).choice = choice[c]


@kernel
def _differences(g: General, one: Indices, other: Indices) -> tuple[int, int]:
    """In how many categories two choices differ, and the last of those."""
    count = last = 0
    for c in range(len(g.blocks)):
        if one[c] != other[c]:
            count += 1
            last = c
    return count, last


@kernel
def _remember(g: General, value: float) -> None:
    """Note the present choice as tried. That only saves time, so a full list does no harm."""
    if g.tried_count == len(g.tried):
        return
    get_choice(g, g.tried[g.tried_count])
    g.tried_answers[g.tried_count, 0] = value
    g.tried_answers[g.tried_count, 1] = g.slope
    g.tried_count += 1


@kernel
def _try(g: General, strength: float) -> float:
    """Fit the trial choice from the present pulls. It is infinite if that has been done before."""
    for k in range(g.tried_count):
        if not _differences(g, g.tried[k], g.trial_choice)[0]:
            return math.inf
    set_choice(g, g.trial_choice)
    value = fit_pulls(g, strength)
    _remember(g, value)
    return value


@unit("general")
def choose_at_fixed_pulls(g: General, strength: float) -> None:
    """Give each category the linear solver's choice at the present pulls."""
    set_pulls(g)
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        if b.stale:
            recentre(b.w)
            b.stale = False
        b.w.first, b.w.last = competing(g, b)
        b.choice = linear_lowest(b.w, strength, strength)[3]
        g.failed |= b.w.failed


@kernel
def _hope_with(g: General, c: int, model: int, total: float) -> float:
    """The least that the trial choice can lie above the held one, with one more category switched."""
    b = block_in(g.blocks[c])
    leeway = 0.0
    for p in range(g.pull_count):
        leeway += (g.summed_move[p] + b.moves[model, p]) ** 2
    return total + b.bounds[VALUE, model] - b.bounds[VALUE, g.held_choice[c]] - BEND * leeway


@kernel
def _best_switch(g: General, total: float, hope: float) -> tuple[int, int]:
    """The further switch that lowers the hope most, or (-1, -1) if none does."""
    category = model = -1
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        first, last = competing(g, b)
        if g.trial_choice[c] != g.held_choice[c]:
            continue
        for m in range(first, last):
            if b.bounds[FITTED, m] and m != g.held_choice[c] and _hope_with(g, c, m, total) < hope:
                hope = _hope_with(g, c, m, total)
                category = c
                model = m
    return category, model


@unit("general")
def _follow(g: General, category: int, model: int, strength: float, best: float) -> float:
    """Try the choices that grow from one switch. It returns the first value below best, or else best."""
    copy(g.held_choice, g.trial_choice, len(g.blocks))
    for p in range(g.pull_count):
        g.summed_move[p] = 0.0
    total = 0.0
    while category >= 0 and not g.failed:
        b = block_in(g.blocks[category])
        hope = _hope_with(g, category, model, total)
        total += b.bounds[VALUE, model] - b.bounds[VALUE, g.held_choice[category]]
        for p in range(g.pull_count):
            g.summed_move[p] += b.moves[model, p]
        g.trial_choice[category] = model
        if hope < 0:
            copy(g.held_pulls, g.pulls, g.pull_count)
            value = _try(g, strength)
            gained_by_pulls = best + total - value
            if gained_by_pulls > LONG_STEP and value < g.far_value:
                g.far_value = value
                copy(g.pulls, g.far_pulls, g.pull_count)
            if value < best - LEAST_GAIN:
                return value
        category, model = _best_switch(g, total, hope)
    return best


@kernel
def _best_rival(g: General, strength: float, best: float) -> float:
    """The value of a choice that beats best once the pulls follow it, with the fit left there.

    If none does, it is best, and the fit is restored.
    """
    slope = g.slope
    curvature = g.curvature
    softening = g.softening
    get_choice(g, g.held_choice)
    copy(g.pulls, g.held_pulls, g.pull_count)
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        first, last = competing(g, b)
        g.far_value = math.inf
        for m in range(first, last):
            if b.bounds[FITTED, m] and m != g.held_choice[c] and b.bounds[VALUE, m] < math.inf:
                value = _follow(g, c, m, strength, best)
                if value < best:
                    return value
        if len(g.blocks) > 1 and g.far_value < math.inf and not g.failed:
            copy(g.far_pulls, g.pulls, g.pull_count)
            choose_at_fixed_pulls(g, strength)
            get_choice(g, g.trial_choice)
            value = _try(g, strength)
            if value < best - LEAST_GAIN:
                return value
    set_choice(g, g.held_choice)
    copy(g.held_pulls, g.pulls, g.pull_count)
    g.slope = slope
    g.curvature = curvature
    g.softening = softening
    return best


@kernel
def _finish_bounds(g: General, value: float) -> None:
    """Set g.drift and each submodel's excess, which is exact where that one switch has been tried."""
    g.drift = g.slope
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        first, last = competing(g, b)
        g.drift -= b.bounds[SLOPE, b.choice]
        for m in range(first, last):
            set_excess(b, m)
    for k in range(g.tried_count):
        count, c = _differences(g, g.tried[k], g.held_choice)
        if count == 1:
            b = block_in(g.blocks[c])
            model = g.tried[k, c]
            b.bounds[EXCESS, model] = max(g.tried_answers[k, 0] - value, 0.0)
            b.bounds[SLOPE, model] = b.bounds[SLOPE, b.choice] + g.tried_answers[k, 1] - g.slope
            b.bounds[FITTED, model] = 1.0


@unit("general")
def select(g: General, strength: float, value: float) -> float:
    """From the fit of one choice, which has this value, to the least value of all at that strength."""
    g.tried_count = 0
    while not g.failed:
        _survey(g, strength)
        if g.failed:
            break
        if g.pull_count and not g.tried_count:
            _remember(g, value)
        change, slope_change = _take_least(g)
        if not g.pull_count:
            value += change
            g.slope += slope_change
            break
        if change < 0:
            value = fit_pulls(g, strength)
            _remember(g, value)
            continue
        if is_hasty(g):
            get_choice(g, g.held_choice)
            copy(g.pulls, g.held_pulls, g.pull_count)
            break
        rival = _best_rival(g, strength, value)
        if not rival < value:
            break
        value = rival
    if g.failed:
        return math.nan
    _finish_bounds(g, value)
    return value
