"""Questions to one window: points of its profile, and the fits behind them."""

import math
from typing import NamedTuple

import numpy as np

from .compiler import entry, int64, kernel
from .envelope import fit_at, lowest
from .exponential import load_curves, settle
from .loading import load_costs, load_data, load_model
from .memory import Memory, allocate, attach
from .preparation import prepare
from .problem import Data, Floats, Problems, uniform
from .workspace import Workspace, new_workspace


class Minima(NamedTuple):
    """Minima of a profile, one for each question. NaN if a fit failed; the fits also if value is inf."""

    value: Floats
    slope: Floats
    strength: Floats
    submodel: Floats
    parameters: Floats
    total: Floats  # the bins, then the side rows
    signal: Floats  # its part of each bin


@kernel
def _set_parameters(w: Workspace, strength: float, values: Floats) -> None:
    """Undo the whitening of w.point, within the submodel so that dropped columns are exactly 0."""
    rest = w.trial
    last = w.size - 1
    for j in range(w.size):
        values[j] = 0.0
        rest[j] = w.point[j] - strength * w.triangle[j, last]
    values[last] = strength
    for k in range(w.shared + w.depth - 1, -1, -1):
        column = k
        overlap = rest[k]
        norm = w.triangle[k, k]
        if k >= w.shared:
            column = w.span_columns[k - w.shared]
            overlap = 0.0
            norm = 0.0
            for j in range(w.shared, w.size):
                overlap += w.span[k - w.shared, j] * rest[j]
                norm += w.span[k - w.shared, j] * w.triangle[j, column]
        values[column] = overlap / norm
        for j in range(column + 1):
            rest[j] -= values[column] * w.triangle[j, column]


@entry
def _query(
    problems: Problems, data: Data, questions: Floats, memory: Memory, minima: Minima
) -> None:
    """Fill the minima for each question, and their fits if there is room for those."""
    w = new_workspace()
    attach(w, memory, problems)
    load_curves(w, problems, int64(0))
    load_costs(w, problems, int64(0))
    load_data(w, problems, int64(0), data, int64(0))
    load_model(w, problems, int64(0))
    prepare(w)
    for k in range(len(questions)):
        if w.failed:
            return
        w.first = int(questions[k, 0])
        w.last = int(questions[k, 1])
        value, slope, at, model = lowest(w, questions[k, 2], questions[k, 3])
        minima.value[k] = value
        minima.slope[k] = slope
        minima.strength[k] = at
        minima.submodel[k] = model
        if value < math.inf and minima.total.shape[1]:
            fit_at(w, model, at)
            settle(w)
            for i in range(w.rows):
                minima.total[k, i] = max(w.total[i], 0.0) if i < w.bins else w.total[i]
            for i in range(w.bins):
                minima.signal[k, i] = at * w.signal[i]
            _set_parameters(w, at, minima.parameters[k])


def query(problems: Problems, data: Data, questions: Floats, *, fits: bool) -> Minima:
    """Minimise the first problem over each (first submodel, last, low yield, high yield)."""
    count = len(questions)
    size = problems.columns.shape[1]
    value, slope, strength, submodel = np.full((4, count), math.nan)
    parameters = np.full((count, size), math.nan)
    total = np.full((count, problems.bins[0] + data.pulls.shape[1] if fits else 0), math.nan)
    signal = np.full((count, problems.bins[0] if fits else 0), math.nan)
    minima = Minima(value, slope, strength, submodel, parameters, total, signal)
    _query(problems, uniform(data), questions, allocate(problems), minima)
    return minima
