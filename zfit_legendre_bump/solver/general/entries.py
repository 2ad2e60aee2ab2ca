"""What Python asks of the general solver: rows of answers, and points of a profile."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...execution.interrupts import HALT, interruptibly
from .. import problem as field
from ..adequacy import runs_out_of_modes
from ..batch import background_under_signal, describe_adequacy
from ..compiler import Matrix, Vector, entry, int64, kernel, link, unit
from ..exponential import settle
from ..loading import load_data, load_model
from ..preparation import prepare, prepare_again, prepare_asimov, recentre
from ..problem import FIELDS, Floats, Integers, Request
from ..roots import cls_limit, crossing
from ..vectors import copy
from .arena import Arena, Part, load_problem
from .border import fit_pulls, set_pulls
from .roaming import lowest
from .selection import get_choice
from .signal import vary
from .state import (
    HIGH,
    LOW,
    WEIGHT,
    General,
    attach_general,
    block_in,
)

PLAINLY_GOOD = 2.0  # in standard deviations of χ², and well short of a poor fit
SURELY_POOR = 3.1  # the same, with 2 added for the skew: p is below 0.001 for any number of cells
FEW_PROBLEMS = 2  # so many are over before an interruption would be missed
LEAST_BACKGROUND = 1.0  # events under the signal: a category's fit cannot tell fewer from none


class Answers(NamedTuple):
    """What `solve` gives. The first two axes are the data set and the problem."""

    rows: Floats  # without the wide model's adequacy
    adequacy: Floats  # (category, field) rows that hold only that
    submodels: Integers  # (category,)
    beside: Floats  # (category, 2) the background in the bins around the test mass


class Points(NamedTuple):
    """Minima of the profile likelihood, one entry for each question. NaN if a fit failed."""

    value: Floats
    slope: Floats
    strength: Floats
    submodels: Integers  # (question, category)
    pulls: Floats  # (question, pull)


@unit("general")
def _load_data(g: General, index: int, toy: int, centres: Vector) -> float:
    """Fit each wide model at the nominal pulls, and return the background under the signal.

    For several categories it is that of the one counting experiment that is as skewed as their sum.
    """
    reusable = toy > 0 and not g.failed
    g.failed = g.wide = g.inadequate = g.is_scouted = False
    g.fits = 0
    for p in range(g.pull_count):
        g.centres[p] = centres[p]
        g.pulls[p] = min(max(centres[p], g.terms[LOW, p]), g.terms[HIGH, p])
        g.loaded_pulls[p] = 0.0
    precision = information = skew = events = 0.0
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        w = b.w
        load_data(w, b.problems, index, b.data, toy)
        if len(b.pull_indices):
            vary(b, g.loaded_pulls)
        if not (reusable and not len(b.pull_indices) and prepare_again(w)):
            load_model(w, b.problems, index)
            prepare(w)
        g.failed |= w.failed
        if g.failed:
            return math.nan
        b.stale = False
        b.choice = b.last - 1
        signal = 0.0
        for i in range(w.bins):
            signal += w.signal[i]
            precision += w.signal[i] ** 2 / (w.counts[i] + 1)
        events = background_under_signal(w)
        background = max(events, LEAST_BACKGROUND)
        information += signal**2 / background
        skew += signal**3 / background**2
    g.scale = 1 / math.sqrt(precision)
    return events if len(g.blocks) == 1 else information**3 / skew**2


@unit("general")
def _set_asimov(asimov: General, g: General) -> None:
    """Give asimov the expectation of the fit without signal, whose choice and pulls g holds, as data."""
    fit_pulls(g, 0.0)
    asimov.failed = g.failed
    asimov.wide = False
    asimov.is_scouted = False
    asimov.inadequate = g.inadequate
    asimov.fits = g.fits
    asimov.scale = g.scale
    copy(g.pulls, asimov.centres, g.pull_count)
    copy(g.pulls, asimov.pulls, g.pull_count)
    copy(g.pulls, asimov.loaded_pulls, g.pull_count)
    if g.failed:
        return
    for c in range(len(g.blocks)):
        b = block_in(asimov.blocks[c])
        source = block_in(g.blocks[c])
        if len(b.pull_indices):
            vary(b, asimov.pulls)
        prepare_asimov(b.w, source.w)
        b.stale = source.stale
        b.choice = source.choice
        asimov.failed |= b.w.failed


@kernel
def _error(g: General) -> float:
    """A first guess at the error of the strength. With few events Fisher's matrix says little."""
    return min(1 / math.sqrt(g.curvature), 10 * g.scale)


@unit("general")
def _crossing(g: General, best: float, minimum: float, level: float, step: float) -> float:
    """The outermost strength with a rise of level, on the side of step, which is about one error."""
    return crossing(g, best, minimum, level, best + step * math.sqrt(level))


@unit("general")
def _limit(
    g: General, asimov: General, best: float, minimum: float, error: float, alpha: float
) -> float:
    """The CLs upper limit on the strength. g must hold the fit without signal."""
    _set_asimov(asimov, g)
    null = lowest(asimov, 0.0, 0.0)[0]
    limit = cls_limit(g, asimov, best, minimum, null, alpha, max(best, 0.0) + 2 * error)
    g.failed |= asimov.failed
    return limit


@unit("general")
def _describe_adequacy(g: General, cells: int, is_toy: bool, adequacy: Matrix) -> bool:
    """Set the adequacy of the wide models at the present pulls. True if they plainly describe the data."""
    set_pulls(g)
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        if b.stale:
            recentre(b.w)
            b.stale = False
        g.failed |= b.w.failed
        degrees = b.problems.curves.degrees[: 0 if is_toy else b.w.size]  # toys need no flags
        if not g.failed:
            describe_adequacy(b.w, cells, degrees, adequacy[c])
    # A constraint is one more cell, and a nuisance parameter one more parameter.
    for p in range(g.pull_count):
        adequacy[0, field.CHI2] += g.terms[WEIGHT, p] * (g.pulls[p] - g.centres[p]) ** 2
        if g.terms[WEIGHT, p] == 0 and adequacy[0, field.DEGREES] > 0:
            adequacy[0, field.DEGREES] -= 1
    excess = count = 0.0
    steep = False
    for c in range(len(g.blocks)):
        row = adequacy[c]
        excess += row[field.CHI2] - row[field.DEGREES]
        count += row[field.DEGREES]
        b = block_in(g.blocks[c])
        if b.last - b.first > 2:  # adapt has two submodels at most, and its modes never run out
            gains = row[field.EARLIER_GAIN], row[field.LAST_GAIN], row[field.NEXT_GAIN]
            steep |= runs_out_of_modes(*gains)
    g.inadequate = steep or excess > SURELY_POOR * (2 + math.sqrt(2 * count))
    return excess < PLAINLY_GOOD * math.sqrt(2 * count)


@kernel
def _describe_wide(
    g: General, request: Request, is_toy: bool, row: Floats, adequacy: Floats
) -> None:
    """Set what is asked of the wide models: their adequacy, and in the row their yield, error and z."""
    if not request.wide:
        if not request.cells:
            return
        # Of a toy it is only asked whether its fit is poor, and fitting the pulls could but lower its χ².
        is_good = _describe_adequacy(g, request.cells, is_toy, adequacy)
        if (is_toy and is_good) or not g.pull_count:
            return
    g.wide = True
    minimum, _, best, _ = lowest(g, -math.inf, math.inf)
    error = _error(g)
    if request.cells and not g.failed:
        _describe_adequacy(g, request.cells, is_toy, adequacy)
    if request.wide:
        low = _crossing(g, best, minimum, 1.0, -error)
        high = _crossing(g, best, minimum, 1.0, error)
        rise = max(lowest(g, 0.0, 0.0)[0] - minimum, 0.0)
        row[field.WIDE_YIELD] = best
        row[field.WIDE_ERROR] = 0.5 * (high - low)
        row[field.WIDE_SIGNIFICANCE] = math.copysign(math.sqrt(rise), best)
    g.wide = False


@kernel
def _set_beside(g: General, index: int, strength: float, beside: Floats) -> None:
    """Set each category's background in the two bins around the test mass, as fitted at this strength."""
    fit_pulls(g, strength)
    if g.failed:
        return
    for c in range(len(g.blocks)):
        b = block_in(g.blocks[c])
        settle(b.w)
        for k in range(2):
            i = b.problems.middle[index] - 1 + k
            beside[c, k] = b.w.total[i] - strength * b.w.signal[i]


@kernel
def _answer(
    g: General, asimov: General, request: Request, toy: int, index: int, answers: Answers
) -> None:
    """Set one row of the answers: the strength and z, and the limit, interval and probes that are asked."""
    row = answers.rows[toy, index]
    minimum, _, best, row[field.SUBMODEL] = lowest(g, -math.inf, math.inf)
    row[field.YIELD] = best
    row[field.MINIMUM] = minimum
    if not minimum < math.inf:
        return
    error = _error(g)
    get_choice(g, answers.submodels[toy, index])
    if request.wide:
        _set_beside(g, index, best, answers.beside[toy, index])
    null = lowest(g, 0.0, 0.0)[0]
    row[field.SIGNIFICANCE] = math.copysign(math.sqrt(max(null - minimum, 0.0)), best)
    if request.limit_level > 0:
        row[field.LIMIT] = _crossing(g, best, minimum, request.limit_level, error)
    elif request.alpha > 0 and null < math.inf:
        row[field.LIMIT] = _limit(g, asimov, best, minimum, error, request.alpha)
    if request.level > 0:
        row[field.LOW] = _crossing(g, best, minimum, request.level, -error)
        row[field.HIGH] = _crossing(g, best, minimum, request.level, error)
    for k in range(len(request.probes)):
        row[FIELDS + k] = max(lowest(g, request.probes[k], request.probes[k])[0] - minimum, 0.0)


@entry
def _solve(
    memory: Floats,
    blocks: Floats,
    asimov_memory: Floats,
    asimov_blocks: Floats,
    centres: Floats,
    request: Request,
    answers: Answers,
    halt: Floats,
) -> None:
    """Fill the answers for every problem and data set, until halted. The row of a failed fit is NaN."""
    g = attach_general(memory, blocks, centres.shape[1])
    asimov = (
        attach_general(asimov_memory, asimov_blocks, centres.shape[1]) if len(asimov_blocks) else g
    )
    g.halt = halt
    asimov.halt = halt
    toys, problems, _ = answers.rows.shape
    for index in range(problems):
        load_problem(g, index)
        if len(asimov_blocks):
            load_problem(asimov, index)
        for toy in range(toys):
            if halt[0]:
                return
            row = answers.rows[toy, index]
            row[field.UNDER_SIGNAL] = _load_data(g, index, toy, centres[toy])
            if not g.failed:
                _describe_wide(g, request, toys > 1, row, answers.adequacy[toy, index])
            if not g.failed and request.last > request.first:
                _answer(g, asimov, request, toy, index, answers)
            if g.failed:
                for k in range(len(row)):
                    row[k] = math.nan


@entry
def _query(
    memory: Floats, blocks: Floats, centres: Floats, ranges: Floats, points: Points, halt: Floats
) -> None:
    """Fill the points with the minimum over each range of strengths."""
    g = attach_general(memory, blocks, centres.shape[1])
    g.halt = halt
    load_problem(g, int64(0))
    _load_data(g, int64(0), int64(0), centres[0])
    for k in range(len(ranges)):
        points.value[k], points.slope[k], points.strength[k], _ = lowest(
            g, ranges[k, 0], ranges[k, 1]
        )
        get_choice(g, points.submodels[k])
        copy(g.pulls, points.pulls[k], g.pull_count)


def solve(parts: Sequence[Part], centres: Floats, request: Request) -> Answers:
    """Answer every problem on every data set. centres are those of the pulls, (data set, pull).

    The parts say which submodels compete. The request's own range only says whether any do.
    """
    shape = len(centres), len(parts[0].problems.bins)
    answers = Answers(
        rows=np.full((*shape, FIELDS + len(request.probes)), math.nan),
        adequacy=np.full((*shape, len(parts), FIELDS), math.nan),
        submodels=np.zeros((*shape, len(parts)), np.int64),
        beside=np.full((*shape, len(parts), 2), math.nan),
    )
    observed = Arena(parts, centres.shape[1])
    link("general")
    needs_asimov = request.alpha > 0 and not request.limit_level
    asimov = Arena(parts, centres.shape[1]) if needs_asimov else observed
    asimov_blocks = asimov.blocks if needs_asimov else observed.blocks[:0]

    def solve_all() -> None:
        """Fill the answers. It holds the arenas, which so outlive a caller that is interrupted twice."""
        memories = observed.memory, observed.blocks, asimov.memory, asimov_blocks
        _solve(*memories, centres, request, answers, HALT)

    if math.prod(shape) > FEW_PROBLEMS:
        interruptibly(solve_all)
    else:
        solve_all()
    return answers


def query(parts: Sequence[Part], centres: Floats, ranges: Floats) -> Points:
    """Minimise the first problem on the first data set over each (low, high) of the strength."""
    arena = Arena(parts, centres.shape[1])
    link("general")
    value, slope, strength = np.empty((3, len(ranges)))
    submodels = np.zeros((len(ranges), len(parts)), np.int64)
    points = Points(value, slope, strength, submodels, np.zeros((len(ranges), centres.shape[1])))
    _query(arena.memory, arena.blocks, centres, ranges, points, HALT)
    return points
