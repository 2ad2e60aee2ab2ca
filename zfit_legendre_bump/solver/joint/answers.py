"""Rows of answers for many joint problems and many data sets."""

import math
from typing import NamedTuple

import numpy as np

from .. import problem as field
from ..compiler import entry, kernel, link
from ..problem import FIELDS, Data, Floats, Integers, Request, uniform
from ..roots import cls_limit, crossing
from ..vectors import copy
from .evaluation import evaluate, prepare
from .newton import fit
from .selection import joint_lowest
from .state import (
    BY_ROW,
    MODELS,
    NOMINAL,
    SHAPES,
    SIZE,
    SPREAD,
    Joint,
    JointProblems,
    attach,
    memory_for,
    new_joint,
)


class JointAnswers(NamedTuple):
    rows: Floats  # (data set, problem, field), without those of the wide model's adequacy
    submodels: Integers  # (data set, problem, category)
    beside: (
        Floats  # (data set, problem, category, 2) the background in the bins around the test mass
    )


@kernel
def _load_problem(j: Joint, problems: JointProblems, index: int) -> None:
    j.columns, j.by_row, j.extents = (
        problems.columns[index],
        problems.by_row[index],
        problems.extents[index],
    )
    j.costs, j.tables, j.effects = (
        problems.costs[index],
        problems.tables[index],
        problems.effects[index],
    )


@kernel
def _load_data(
    j: Joint, problems: JointProblems, index: int, counts: Floats, pulls: Floats
) -> None:
    for c in range(j.categories):
        bins, rows, source, own = (
            j.extents[c, 0],
            j.extents[c, 1],
            problems.source[index, c],
            j.counts[c],
        )
        for i in range(bins):
            own[i] = counts[source[i]]
        for i in range(bins, len(own)):
            own[i] = j.by_row[BY_ROW * c + NOMINAL, i]
            own[i] += j.by_row[BY_ROW * c + SPREAD, i] * pulls[source[i]] if i < rows else 0.0
    for p in range(j.pulls):
        j.centres[p] = pulls[problems.pull_source[p]]


@kernel
def _start(j: Joint) -> None:
    j.wide, j.values[j.pulls] = False, 0.0
    copy(j.centres, j.values, j.pulls)
    for c in range(j.categories):
        copy(j.reference[c], j.point[c], j.layout[c, SIZE])
        j.choice[c] = j.layout[c, MODELS] - 1
    j.failed = not evaluate(j) < math.inf


@kernel
def _set_asimov(asimov: Joint, j: Joint) -> None:
    """From the fit at which j stands."""
    for c in range(j.categories):
        copy(j.totals[c], asimov.counts[c], len(j.residual))
        copy(j.point[c], asimov.point[c], j.most_columns)
        for a in range(7):
            copy(j.shapes[7 * c + a], asimov.shapes[7 * c + a], len(j.residual))
        for a in range(SHAPES):
            copy(j.moments[SHAPES * c + a], asimov.moments[SHAPES * c + a], j.most_columns + SHAPES)
    copy(j.values, asimov.centres, j.pulls)
    copy(j.values, asimov.values, j.pulls + 1)
    copy(j.choice, asimov.choice, j.categories)
    asimov.failed = not evaluate(asimov) < math.inf


@kernel
def _interval(
    j: Joint, best: float, minimum: float, level: float, error: float
) -> tuple[float, float]:
    step = 1.02 * error * math.sqrt(level)
    return crossing(j, best, minimum, level, best - step), crossing(
        j, best, minimum, level, best + step
    )


@kernel
def _describe_best(j: Joint, beside: Floats) -> None:
    fit(j, j.choice, -math.inf, math.inf, math.inf)
    for c in range(j.categories):
        for k in range(2):
            i = j.extents[c, 2] - 1 + k
            beside[c, k] = j.totals[c, i] - j.values[j.pulls] * j.shapes[7 * c, i]


@kernel
def _answer(
    j: Joint, asimov: Joint, request: Request, row: Floats, submodels: Integers, beside: Floats
) -> None:
    minimum, _, best, _ = joint_lowest(j, -math.inf, math.inf)
    error = math.sqrt(2 / j.curvature)
    copy(j.choice, submodels, j.categories)
    row[field.YIELD], row[field.MINIMUM], row[field.SUBMODEL] = best, minimum, j.choice[0]
    if request.wide and not j.failed:
        _describe_best(j, beside)
    null = joint_lowest(j, 0.0, 0.0)[0]
    row[field.SIGNIFICANCE] = math.copysign(math.sqrt(max(null - minimum, 0.0)), best)
    if request.limit_level > 0:
        row[field.LIMIT] = crossing(j, best, minimum, request.limit_level, best + 2 * error)
    elif request.alpha > 0 and not j.failed:
        fit(j, j.choice, 0.0, 0.0, math.inf)
        _set_asimov(asimov, j)
        null, guess = joint_lowest(asimov, 0.0, 0.0)[0], max(best, 0.0) + 2 * error
        row[field.LIMIT] = cls_limit(j, asimov, best, minimum, null, request.alpha, guess)
        j.failed |= asimov.failed or math.isnan(row[field.LIMIT])
    if request.level > 0:
        row[field.LOW], row[field.HIGH] = _interval(j, best, minimum, request.level, error)
    for k in range(len(request.probes)):
        row[FIELDS + k] = max(
            joint_lowest(j, request.probes[k], request.probes[k])[0] - minimum, 0.0
        )
    if request.wide:
        j.wide = True
        minimum, _, best, _ = joint_lowest(j, -math.inf, math.inf)
        low, high = _interval(j, best, minimum, 1.0, math.sqrt(2 / j.curvature))
        rise = max(joint_lowest(j, 0.0, 0.0)[0] - minimum, 0.0)
        row[field.WIDE_YIELD], row[field.WIDE_ERROR] = best, 0.5 * (high - low)
        row[field.WIDE_SIGNIFICANCE] = math.copysign(math.sqrt(rise), best)


@entry
def _solve_jointly(
    problems: JointProblems, data: Data, request: Request, memory: Floats, found: JointAnswers
) -> None:
    j, asimov = new_joint(), new_joint()
    attach(asimov, problems, memory, attach(j, problems, memory, 0 * len(memory)))
    for index in range(len(problems.columns)):
        _load_problem(j, problems, index)
        _load_problem(asimov, problems, index)
        prepared = False
        for toy in range(len(data.counts)):
            _load_data(j, problems, index, data.counts[toy], data.pulls[toy])
            if toy == 0:
                j.failed = False
                prepare(j)
                prepared = not j.failed
            if not prepared:
                break
            _start(j)
            row = found.rows[toy, index]
            _answer(j, asimov, request, row, found.submodels[toy, index], found.beside[toy, index])
            for k in range(len(row) if j.failed else 0):
                row[k] = math.nan


def solve_jointly(problems: JointProblems, data: Data, request: Request) -> JointAnswers:
    """The data of all the categories stand side by side. A row that needs the general means is NaN."""
    link("joint")
    shape = len(data.counts), len(problems.columns)
    found = JointAnswers(
        np.full((*shape, FIELDS + len(request.probes)), math.nan),
        np.zeros((*shape, len(problems.layout)), np.int64),
        np.zeros((*shape, len(problems.layout), 2)),
    )
    _solve_jointly(problems, uniform(data), request, memory_for(problems), found)
    return found
