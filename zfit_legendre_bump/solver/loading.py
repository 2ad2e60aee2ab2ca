"""From a batch of problems and data sets into a workspace, one at a time."""

import numpy as np

from .compiler import WIDTH, blocks, kernel, live, repeated
from .problem import CENTRE, LOWER, SPREAD, UPPER, WEIGHT, Data, Problems
from .vectors import copy, fill
from .workspace import Workspace

# A smaller count (of an Asimov set) would pin its bin while hardly changing the deviance.
NEGLIGIBLE_COUNT = 1e-7


@kernel
def reset(w: Workspace) -> None:
    """Start afresh on the counts in w.counts."""
    counts = w.counts
    bins = w.bins
    events = repeated(0.0)
    for i in blocks(bins):
        events += np.where(live(i), counts[i], 0.0)
    w.mean_count = (np.sum(events) + 1.0) / bins
    w.tolerance = 1e-11 / bins + 1e-13 * w.mean_count
    negligible = min(NEGLIGIBLE_COUNT + 100 * w.tolerance, 0.5)
    for i in blocks(bins):
        counts[i] = np.where(live(i) & (counts[i] <= negligible), 0.0, counts[i])
    w.failed = False
    w.cutoff = np.inf
    w.suspects[0] = 0
    w.reference[0] = np.nan


@kernel
def clear(w: Workspace) -> None:
    """Restore the padding, whatever another window or a failed fit has left there."""
    fill(w.small, 0.0, len(w.small))
    fill(w.weights, 0.0, w.rows)
    fill(w.residual, 0.0, w.rows)
    w.reference[0] = np.nan


@kernel
def load_data(w: Workspace, problems: Problems, index: int, data: Data, toy: int) -> None:
    """Take the counts and the centres of the constraints of one problem, from one data set."""
    bins = problems.bins[index]
    w.bins = bins
    w.rows = bins + problems.side_rows.shape[1]
    counts = data.counts[toy]
    source = problems.source[index]
    loaded = w.counts
    for i in range(bins):
        loaded[i] = counts[np.uint64(source[i])]
    for i in range(bins, w.rows):
        terms = problems.side_terms[index, i - bins]
        loaded[i] = terms[CENTRE] + terms[SPREAD] * data.pulls[toy, i - bins]
    reset(w)


@kernel
def load_model(w: Workspace, problems: Problems, index: int) -> None:
    """Take one problem of the batch, not yet whitened."""
    bins = w.bins
    size = w.size
    clear(w)
    copy(problems.offset[index], w.offset, bins)
    copy(problems.columns[index, size - 1], w.signal, bins)
    basis = w.basis
    triangle = w.triangle
    for j in range(size):
        triangle[j, j] = 1.0
        column = problems.columns[index, j]
        for i in blocks(bins - bins % WIDTH):  # the problem's own arrays have no padding
            basis[j, i] = column[i]
        for i in range(bins - bins % WIDTH, w.rows + -w.rows % WIDTH):
            basis[j, i] = column[i] if i < bins else 0.0
    for i in range(bins, w.rows):
        terms = problems.side_terms[index, i - bins]
        w.metric[i] = terms[WEIGHT]
        w.spread[i] = terms[SPREAD]
        w.offset[i] = 0.0
        w.lower[i] = terms[LOWER]
        w.upper[i] = terms[UPPER]
        for j in range(size):
            basis[j, i] = problems.side_rows[index, i - bins, j]


@kernel
def load_costs(w: Workspace, problems: Problems, index: int) -> None:
    """Set w.cost, each submodel's penalty for its parameters."""
    for m in blocks(len(w.members)):
        w.cost[m] = problems.penalty[index] * w.floating[m]
