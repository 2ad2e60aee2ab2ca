"""The signal of one category at given pulls, and how it changes with each of them.

signal = e^gain × (the nominal peak, stretched and shifted, + the changes of its shape). A spurious signal
has the nominal shape, and belongs to the background.
"""

import math

from ..compiler import Vector, kernel, portable, unit
from ..problem import Floats
from ..vectors import assign, copy, fill, rescale
from ..whitening import replace_signal
from .state import EFFECTS, GAIN, IS_WIDTH, SHIFT, SPURIOUS, STRETCH, Block


@portable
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
    place = distance + 0.5 * last
    if not 0 <= place < last:
        return table[0, 0 if place < 0 else last], 0.0
    k = int(place)
    t = place - k
    rise = table[0, k + 1] - table[0, k]
    left = table[1, k]
    right = table[1, k + 1]
    square = 3 * rise - 2 * left - right
    cube = left + right - 2 * rise
    value = table[0, k] + t * (left + t * (square + t * cube))
    return value, left + t * (2 * square + 3 * t * cube)


@kernel
def _set_moved_peak(b: Block, stretch: float, shift: float) -> None:
    """The first three directions, before the gain."""
    table = b.table
    lows = b.ends[0]
    highs = b.ends[1]
    factors = b.factors
    tails = b.tails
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
        signal[i] = factors[i] * (above - below) + tails[i]
        by_stretch[i] = factors[i] * (low * at_low - high * at_high)
        by_shift[i] = factors[i] * narrowing * (at_low - at_high)


@unit("general")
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
    if not len(b.places):
        return
    b.effects = variations.effects[index]
    b.terms = variations.terms[index]
    b.ends = variations.ends[index]
    b.factors = variations.factors[index]
    b.table = variations.tables[index]
    b.morphs = variations.morphs[index]
    if b.table.shape[1]:
        _set_moved_peak(b, 0.0, 0.0)
        for i in range(bins):
            b.tails[i] = nominal[i] - b.directions[GAIN, i]


@kernel
def _amount(b: Block, effect: int, pulls: Floats) -> float:
    """The sum of one effect over the pulls. Its slope in each is left in b.links."""
    total = 0.0
    for k in range(len(b.places)):
        pull = pulls[b.places[k]]
        odd = b.effects[k, effect]
        even = b.effects[k, EFFECTS + effect]
        if b.terms[k, IS_WIDTH] and effect == STRETCH:
            total += math.log1p(odd * pull)
            b.links[effect, k] = odd / (1 + odd * pull)
        else:
            part, slope = even_part(pull)
            total += odd * pull + even * part
            b.links[effect, k] = odd + even * slope
    return total


@unit("general")
def vary(b: Block, pulls: Vector) -> None:
    """Set the directions, the links and the offset. The workspace is not touched."""
    bins = b.w.bins
    signal = b.directions[GAIN]
    nominal = b.directions[SPURIOUS]
    zero = 0 * bins  # so that the effects are not literals, each of which would be compiled
    if b.table.shape[1]:
        _set_moved_peak(b, _amount(b, zero + STRETCH, pulls), _amount(b, zero + SHIFT, pulls))
    else:
        assign(nominal, signal, bins)
    for j in range(len(b.morph_pulls)):
        pull = pulls[b.places[b.morph_pulls[j]]]
        part, slope = even_part(pull)
        odd = b.morphs[2 * j]
        even = b.morphs[2 * j + 1]
        direction = b.directions[EFFECTS + j]
        for i in range(bins):
            signal[i] += pull * odd[i] + part * even[i]
            direction[i] = odd[i] + slope * even[i]
        b.links[EFFECTS + j, b.morph_pulls[j]] = 1.0
    scale = math.exp(_amount(b, zero + GAIN, pulls))
    for a in range(len(b.directions)):
        if a != SPURIOUS:
            rescale(b.directions[a], scale, bins)
    spurious = _amount(b, zero + SPURIOUS, pulls)
    for i in range(bins):
        b.offset[i] = b.given_offset[i] + spurious * nominal[i]
    b.w.fixed = b.offset


@kernel
def place(b: Block) -> None:
    """Give the workspace the signal and the offset that vary() has set."""
    w = b.w
    replace_signal(w, b.directions[GAIN])
    if not w.nodes:  # an exponent's offset is made from w.fixed, whenever it is linearised
        copy(b.offset, w.offset, w.bins)
    b.stale = True


@kernel
def link_at(b: Block, direction: int, k: int, strength: float) -> float:
    """How far a unit of the category's pull k moves the expectation along a direction."""
    return b.links[direction, k] * (1.0 if direction == SPURIOUS else strength)
