"""Rows of answers for many windows and many spectra."""

import math

import numpy as np

from . import problem as field
from .adequacy import goodness_of_fit, series_gains
from .compiler import blocks, entry, kernel, live, repeated
from .envelope import fit_at, lowest
from .exponential import load_curves, settle
from .loading import load_costs, load_data, load_model
from .memory import Memory, allocate, attach
from .preparation import prepare, prepare_again, prepare_asimov
from .problem import FIELDS, Data, Floats, Integers, Problems, Request, uniform
from .roots import cls_limit, crossing
from .workspace import Workspace, new_workspace

PREDICTABLE = 0.1  # the least curvature at which the quadratic prediction gives good first guesses


@kernel
def background_under_signal(w: Workspace) -> float:
    """The wide fit's background in the signal's effective width, 3.5 sigma for a Gaussian."""
    signal = w.signal
    total = w.centre_total
    strength = w.free_yield[len(w.members) - 1]
    overlap = content = square = repeated(0.0)
    for i in blocks(w.bins):
        share = np.where(live(i), signal[i], 0.0)
        overlap += share * np.where(live(i), total[i] - max(strength, 0.0) * share, 0.0)
        content += share
        square += share * share
    return np.sum(overlap) * np.sum(content) / np.sum(square)


@kernel
def _counting_step(w: Workspace, level: float) -> float:
    """A first guess at the distance to a root, where few events make the prediction useless."""
    fraction = 0.0
    for i in range(w.bins):
        fraction += w.signal[i]
    return (math.sqrt(2 * level * max(background_under_signal(w), 0.0)) + level / 2) / fraction


@kernel
def _interval(w: Workspace, best: float, minimum: float, level: float) -> tuple[float, float]:
    """The lowest and the highest yield at which the envelope has risen by level above its minimum."""
    if w.curvature > PREDICTABLE:
        w.exact = False
        floor, _, centre, model = lowest(w, -math.inf, math.inf)
        width = math.sqrt(level / w.predicted_precision[model])
        below = crossing(w, centre, floor, level, centre - width) - centre
        above = crossing(w, centre, floor, level, centre + width) - centre
        w.exact = True
    else:
        above = _counting_step(w, level)
        below = -above
    low = crossing(w, best, minimum, level, best + below)
    return low, crossing(w, best, minimum, level, best + above)


@kernel
def _limit(w: Workspace, asimov: Workspace, best: float, minimum: float, alpha: float) -> float:
    """The CLs upper limit, from a first guess by the parabolas or, with few events, by counting."""
    if min(w.curvature, asimov.curvature) > PREDICTABLE:
        w.exact = asimov.exact = False
        floor, _, centre, model = lowest(w, -math.inf, math.inf)
        guess = max(centre, 0.0) + 2 / math.sqrt(w.predicted_precision[model])
        null = lowest(asimov, 0.0, 0.0)[0]
        step = cls_limit(w, asimov, centre, floor, null, alpha, guess) - max(centre, 0.0)
        w.exact = asimov.exact = True
    else:
        step = _counting_step(w, 3.0)
    null = lowest(asimov, 0.0, 0.0)[0]
    return cls_limit(w, asimov, best, minimum, null, alpha, max(best, 0.0) + step)


@kernel
def _set_background(w: Workspace, middle: int, row: Floats) -> None:
    """Put into the row the best fit's background in the two bins around the test mass."""
    _, _, best, model = lowest(w, -math.inf, math.inf)
    if not w.failed and w.nodes:
        fit_at(w, model, best)
        settle(w)
    point = w.recent_point[model]
    for k in range(2):
        i = middle - 1 + k
        total = 0.0
        for j in range(w.size):
            total += w.basis[j, i] * point[j]
        row[field.BELOW + k] = total + w.offset[i] - best * w.signal[i]


@kernel
def _estimate(w: Workspace) -> tuple[float, float, int, float, int]:
    """The yield, the minimum, its submodel, the significance, and the best submodel at S = 0."""
    minimum, _, best, model = lowest(w, -math.inf, math.inf)
    null, _, _, null_model = lowest(w, 0.0, 0.0)
    significance = math.copysign(math.sqrt(max(null - minimum, 0.0)), best)
    return best, minimum, model, significance, null_model


@kernel
def describe_adequacy(w: Workspace, cells: int, degrees: Integers, row: Floats) -> None:
    """Put into the row the wide model's χ² and, if the degrees of its modes are given, their gains."""
    row[field.CHI2], row[field.DEGREES] = goodness_of_fit(w, cells)
    if len(degrees) > 4:
        gains = series_gains(w, degrees)
        row[field.EARLIER_GAIN], row[field.LAST_GAIN], row[field.NEXT_GAIN] = gains


@kernel
def _describe_wide(w: Workspace, request: Request, degrees: Integers, row: Floats) -> None:
    """Put into the row the background under the signal, and what is asked of the wide model."""
    row[field.UNDER_SIGNAL] = background_under_signal(w)
    if request.cells:
        describe_adequacy(w, request.cells, degrees, row)
    if request.wide:
        w.first = w.last - 1
        best, minimum, _, row[field.WIDE_SIGNIFICANCE], _ = _estimate(w)
        low, high = _interval(w, best, minimum, 1.0)
        row[field.WIDE_YIELD] = best
        row[field.WIDE_ERROR] = 0.5 * (high - low)


@kernel
def _answer(w: Workspace, asimov: Workspace, request: Request, row: Floats) -> None:
    """Put into the row the envelope's yield and z, and the limit, interval and probes that are asked."""
    best, minimum, row[field.SUBMODEL], row[field.SIGNIFICANCE], null_model = _estimate(w)
    row[field.YIELD] = best
    row[field.MINIMUM] = minimum
    if not minimum < math.inf:
        return
    if request.limit_level > 0:
        row[field.LIMIT] = _interval(w, best, minimum, request.limit_level)[1]
    elif request.alpha > 0 and not w.failed and fit_at(w, null_model, 0.0)[0] < math.inf:
        prepare_asimov(asimov, w)
        if not asimov.failed:
            row[field.LIMIT] = _limit(w, asimov, best, minimum, request.alpha)
    if request.level > 0:
        row[field.LOW], row[field.HIGH] = _interval(w, best, minimum, request.level)
    for k in range(len(request.probes)):
        row[FIELDS + k] = max(lowest(w, request.probes[k], request.probes[k])[0] - minimum, 0.0)


@entry
def _solve(
    problems: Problems, data: Data, request: Request, one: Memory, other: Memory, rows: Floats
) -> None:
    """Fill the rows for every problem and data set. Those of a failed fit are NaN."""
    w = new_workspace()
    asimov = new_workspace()
    attach(w, one, problems)
    attach(asimov, other, problems)
    degrees = problems.curves.degrees[: 0 if len(data.counts) > 1 else w.size]  # toys need no flags
    for index in range(len(problems.bins)):
        load_curves(w, problems, index)
        load_costs(w, problems, index)
        if request.alpha > 0:
            load_curves(asimov, problems, index)
        for toy in range(len(data.counts)):
            answers = rows[toy, index]
            reusable = toy > 0 and not w.failed
            load_data(w, problems, index, data, toy)
            if not (reusable and prepare_again(w)):
                load_model(w, problems, index)
                prepare(w)
            if not w.failed:
                _describe_wide(w, request, degrees, answers[0])
            if request.last > request.first:
                for k in range(len(answers)):
                    w.first = request.first + k
                    w.last = w.first + 1 if request.each else request.last
                    if not w.failed and request.wide and k == 0:
                        _set_background(w, problems.middle[index], answers[0])
                    if not w.failed:
                        _answer(w, asimov, request, answers[k])
            if w.failed:
                for k in range(len(answers)):
                    for j in range(answers.shape[1]):
                        answers[k, j] = math.nan


def solve(problems: Problems, data: Data, request: Request) -> Floats:
    """Answer every problem on every data set: an array (data set, problem, answer, field).

    There is one answer, or one for each submodel. The wide model's fields are in the first.
    """
    answers = request.last - request.first if request.each else 1
    shape = (len(data.counts), len(problems.bins), answers, FIELDS + len(request.probes))
    rows = np.empty(shape)
    rows.fill(math.nan)
    _solve(problems, uniform(data), request, allocate(problems), allocate(problems), rows)
    return rows
