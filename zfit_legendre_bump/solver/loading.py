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
    counts, bins = w.counts, w.bins
    events = repeated(0.0)
    for i in blocks(bins):
        events += np.where(live(i), counts[i], 0.0)
    w.mean_count = (np.sum(events) + 1.0) / bins
    w.tolerance = 1e-11 / bins + 1e-13 * w.mean_count
    negligible = min(NEGLIGIBLE_COUNT + 100 * w.tolerance, 0.5)
    for i in blocks(bins):
        counts[i] = np.where(live(i) & (counts[i] <= negligible), 0.0, counts[i])
    w.failed, w.cutoff, w.suspects[0] = False, np.inf, 0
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
    bins = problems.bins[index]
    w.bins, w.rows = bins, bins + problems.side_rows.shape[1]
    counts, source, own = data.counts[toy], problems.source[index], w.counts
    for i in range(bins):
        own[i] = counts[np.uint64(source[i])]
    for i in range(bins, w.rows):
        terms = problems.side_terms[index, i - bins]
        own[i] = terms[CENTRE] + terms[SPREAD] * data.pulls[toy, i - bins]
    reset(w)


@kernel
def load_model(w: Workspace, problems: Problems, index: int) -> None:
    """Take one problem of the batch, not yet whitened."""
    bins, size = w.bins, w.size
    clear(w)
    copy(problems.offset[index], w.offset, bins)
    copy(problems.columns[index, size - 1], w.signal, bins)
    basis, triangle = w.basis, w.triangle
    for j in range(size):
        triangle[j, j] = 1.0
        column = problems.columns[index, j]
        for i in blocks(bins - bins % WIDTH):  # the problem's own arrays have no padding
            basis[j, i] = column[i]
        for i in range(bins - bins % WIDTH, w.rows + -w.rows % WIDTH):
            basis[j, i] = column[i] if i < bins else 0.0
    for i in range(bins, w.rows):
        terms = problems.side_terms[index, i - bins]
        w.metric[i], w.spread[i], w.offset[i] = terms[WEIGHT], terms[SPREAD], 0.0
        w.lower[i], w.upper[i] = terms[LOWER], terms[UPPER]
        for j in range(size):
            basis[j, i] = problems.side_rows[index, i - bins, j]


@kernel
def load_costs(w: Workspace, problems: Problems, index: int) -> None:
    for m in blocks(len(w.members)):
        w.cost[m] = problems.penalty[index] * w.floating[m]
