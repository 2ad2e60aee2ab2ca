"""The one place where nuisance parameters act on the expectation of a category.

    signal     = e^gain × (the peak, stretched and shifted, + the changes of its shape)
    background = the offset + spurious × the nominal signal + its own changes

The peak is the nominal one, with any changes of its table. The slopes of all this are the directions.
"""

import math

from ..compiler import Matrix, Vector, int64, kernel, unit
from ..problem import Floats
from ..vectors import assign, copy, fill, rescale
from ..whitening import replace_signal
from .state import (
    EFFECTS,
    FIRST_ROW,
    GAIN,
    HIGH,
    LOW,
    OF_BACKGROUND,
    OF_TABLE,
    PULL,
    ROW_COUNT,
    SHIFT,
    SPLINE_ROWS,
    SPURIOUS,
    STRETCH,
    TARGET,
    Block,
)


@kernel
def even_part(pull: float) -> tuple[float, float]:
    """|pull|, rounded off between -1 and 1 by HistFactory's polynomial; and its slope."""
    if abs(pull) >= 1:
        return abs(pull), math.copysign(1.0, pull)
    square = pull * pull
    value = square * (15 + square * (3 * square - 10)) / 8
    return value, pull * (30 + square * (18 * square - 40)) / 8


@kernel
def _at_edge(table: Floats, distance: float) -> tuple[float, float]:
    """The CDF and the density at so many knots from the middle of the table, by a cubic Hermite."""
    last = table.shape[1] - 1
    position = distance + 0.5 * last
    if not 0 <= position < last:
        return table[0, 0 if position < 0 else last], 0.0
    k = int(position)
    t = position - k
    rise = table[0, k + 1] - table[0, k]
    left = table[1, k]
    right = table[1, k + 1]
    square = 3 * rise - 2 * left - right
    cube = left + right - 2 * rise
    value = table[0, k] + t * (left + t * (square + t * cube))
    return value, left + t * (2 * square + 3 * t * cube)


@unit("border")
def _add_moved(
    b: Block,
    table: Matrix,
    stretch: float,
    shift: float,
    amount: float,
    slope: float,
    direction: Vector,
) -> None:
    """Add an amount of a tabulated shape to the first three directions, and slope times it to direction."""
    lows = b.ends[0]
    highs = b.ends[1]
    factors = b.factors
    signal = b.directions[GAIN]
    by_stretch = b.directions[STRETCH]
    by_shift = b.directions[SHIFT]
    narrowing = math.exp(-stretch)
    high = above = at_high = 0.0
    for i in range(b.w.bins):
        low = high
        below = above
        at_low = at_high
        if i == 0 or lows[i] != highs[i - 1]:
            low = (lows[i] - shift) * narrowing
            below, at_low = _at_edge(table, low)
        high = (highs[i] - shift) * narrowing
        above, at_high = _at_edge(table, high)
        factor = amount * factors[i]
        signal[i] += factor * (above - below)
        by_stretch[i] += factor * (low * at_low - high * at_high)
        by_shift[i] += factor * narrowing * (at_low - at_high)
        if slope:
            direction[i] += slope * factors[i] * (above - below)


@unit("border")
def load_variations(b: Block, index: int) -> None:
    """Take one problem of the batch, once the workspace knows its bins."""
    bins = b.w.bins
    variations = b.variations
    length = len(b.tails)
    for a in range(len(b.directions)):
        fill(b.directions[a], 0.0, length)
    fill(b.tails, 0.0, length)
    fill(b.residual, 0.0, length)
    nominal = b.directions[SPURIOUS]
    copy(b.problems.columns[index, b.w.size - 1], nominal, bins)
    assign(nominal, b.directions[GAIN], length)
    b.given_offset = b.problems.offset[index]
    if not len(b.pull_indices):
        return
    b.effects = variations.effects[index]
    b.terms = variations.terms[index]
    b.ends = variations.ends[index]
    b.factors = variations.factors[index]
    b.table = variations.tables[index]
    b.rows = variations.rows[index]
    if b.table.shape[1]:
        _add_moved(b, b.table, 0.0, 0.0, -1.0, 0.0, b.tails)
        copy(b.directions[GAIN], b.tails, bins)


@kernel
def _amount(b: Block, effect: int, pulls: Floats) -> float:
    """The sum of one effect over the nuisance parameters. Its slope in each is left in b.links."""
    total = 0.0
    for k in range(len(b.pull_indices)):
        pull = pulls[b.pull_indices[k]]
        odd = b.effects[k, effect]
        even = b.effects[k, EFFECTS + effect]
        part, slope = even_part(pull)
        total += odd * pull + even * part
        b.links[effect, k] = odd + even * slope
    return total


@kernel
def _set_amounts(b: Block, change: int, pull: float) -> int:
    """Set the amounts and slopes of the rows of a change that are in use, and return the first row."""
    amounts = b.amounts[0]
    slopes = b.amounts[1]
    first = b.changes[change, FIRST_ROW]
    count = b.changes[change, ROW_COUNT]
    if count < SPLINE_ROWS:
        amounts[0] = pull
        slopes[0] = 1.0
        amounts[1], slopes[1] = even_part(pull)
        return first
    terms = b.terms[b.changes[change, PULL]]
    pieces = count - 3
    rate = pieces / (terms[HIGH] - terms[LOW])
    position = (pull - terms[LOW]) * rate
    piece = min(max(int(position), 0), pieces - 1)
    t = position - piece
    u = 1 - t
    amounts[0] = u * u * u / 6
    amounts[1] = 2 / 3 - t * t * (1 - t / 2)
    amounts[2] = 2 / 3 - u * u * (1 - u / 2)
    amounts[3] = t * t * t / 6
    slopes[0] = -rate * u * u / 2
    slopes[1] = rate * t * (1.5 * t - 2)
    slopes[2] = -rate * u * (1.5 * u - 2)
    slopes[3] = rate * t * t / 2
    return first + piece


@kernel
def _add_change(b: Block, change: int, pulls: Floats, stretch: float, shift: float) -> None:
    """Add one change of shape to the signal or the offset, at these pulls, and set its direction."""
    bins = b.w.bins
    target = b.changes[change, TARGET]
    changed = b.offset if target == OF_BACKGROUND else b.directions[GAIN]
    direction = b.directions[EFFECTS + change]
    fill(direction, 0.0, bins)
    b.links[EFFECTS + change, b.changes[change, PULL]] = 1.0
    first = _set_amounts(b, change, pulls[b.pull_indices[b.changes[change, PULL]]])
    for j in range(min(b.changes[change, ROW_COUNT], SPLINE_ROWS)):
        amount = b.amounts[0, j]
        slope = b.amounts[1, j]
        if target == OF_TABLE:
            _add_moved(b, b.table[2 * (first + j) :], stretch, shift, amount, slope, direction)
            continue
        row = b.rows[first + j]
        for i in range(bins):
            changed[i] += amount * row[i]
            direction[i] += slope * row[i]


@kernel
def is_of_background(b: Block, direction: int) -> bool:
    """True if a direction changes the background. Any other is in proportion to the strength."""
    if direction < EFFECTS:
        return direction == SPURIOUS
    return b.changes[direction - EFFECTS, TARGET] == OF_BACKGROUND


@unit("border")
def vary(b: Block, pulls: Vector) -> None:
    """Set the directions, the links and the offset. The workspace is not touched."""
    bins = b.w.bins
    signal = b.directions[GAIN]
    nominal = b.directions[SPURIOUS]
    stretch = _amount(b, int64(STRETCH), pulls)
    shift = _amount(b, int64(SHIFT), pulls)
    if b.table.shape[1]:
        assign(b.tails, signal, bins)
        fill(b.directions[STRETCH], 0.0, bins)
        fill(b.directions[SHIFT], 0.0, bins)
        _add_moved(b, b.table, stretch, shift, 1.0, 0.0, signal)
    else:
        assign(nominal, signal, bins)
    spurious = _amount(b, int64(SPURIOUS), pulls)
    for i in range(bins):
        b.offset[i] = b.given_offset[i] + spurious * nominal[i]
    for change in range(len(b.changes)):
        _add_change(b, change, pulls, stretch, shift)
    scale = math.exp(_amount(b, int64(GAIN), pulls))
    for a in range(len(b.directions)):
        if not is_of_background(b, a):
            rescale(b.directions[a], scale, bins)
    b.w.fixed = b.offset


@kernel
def load_varied(b: Block) -> None:
    """Give the workspace the signal and the offset that vary() has set."""
    w = b.w
    replace_signal(w, b.directions[GAIN])
    if not w.nodes:  # an exponent's offset is made from w.fixed, whenever it is linearised
        copy(b.offset, w.offset, w.bins)
    b.stale = True


@kernel
def link_at(b: Block, direction: int, k: int, strength: float) -> float:
    """How far a unit of the category's nuisance parameter k moves the expectation along a direction."""
    return b.links[direction, k] * (1.0 if is_of_background(b, direction) else strength)
