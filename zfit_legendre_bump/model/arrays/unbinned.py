"""Events as a spectrum that has their unbinned likelihood.

Put a very narrow bin around each event, and empty bins between them: the Poisson likelihood of those
bins is the unbinned one, up to a constant. So the solver needs nothing new.

Its time would grow with the events, though. So where a cell, far narrower than any shape, holds more
than three, three nodes with the same first six moments stand for them. That is Gauss's quadrature of
Σ log f, and it is exact if log f is a polynomial of degree five across the cell.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from ...spectrum import Floats, Spectrum, frozen, without_negatives

NODES = 3
NARROW = 0.01  # of its cell: the width of the bin around a node


class EventSpectrum(NamedTuple):
    """Events as narrow bins that have their unbinned likelihood, and as an ordinary histogram."""

    spectrum: Spectrum
    histogram: Spectrum  # in the cells
    constant: float  # from the spectrum's deviance to twice the extended negative log-likelihood


def with_weights(counts: Floats, edges: Floats, weights: Floats | None) -> Spectrum:
    """A spectrum whose scale Σw² / Σw in each bin is known already."""
    if weights is None:
        return Spectrum(counts, edges)
    spectrum = Spectrum(counts, edges)
    vars(spectrum).update(variances=frozen(counts * weights), weights=frozen(weights.copy()))
    return spectrum


def _gauss_nodes(
    positions: Floats, weights: Floats, cells: np.ndarray, count: int
) -> tuple[Floats, Floats]:
    """The nodes and their weights, (cell, node), of events at positions from 0 to 1 in their cells."""
    jacobi = np.zeros((count, NODES, NODES))
    before = np.zeros(len(positions))
    now = np.ones(len(positions))
    totals = norms = np.bincount(cells, weights, count)
    rise = np.zeros(count)
    for k in range(NODES):  # the recurrence of the polynomials that are orthogonal on the events
        jacobi[:, k, k] = np.bincount(cells, weights * positions * now**2, count) / (norms + 1e-300)
        if k + 1 < NODES:
            before, now = now, (positions - jacobi[cells, k, k]) * now - rise[cells] * before
            following = np.bincount(cells, weights * now**2, count)
            rise = np.where(norms > 1e-20 * totals, following / (norms + 1e-300), 0.0)
            norms = following
            jacobi[:, k + 1, k] = np.sqrt(rise)
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes, totals[:, None] * vectors[:, 0] ** 2


def _narrow_bins(masses: Floats, weights: Floats, cells: Floats) -> tuple[Floats, Floats]:
    """The counts and the edges of a narrow bin around each node, with empty bins between."""
    widths = np.diff(cells)
    owners = np.minimum(cells.searchsorted(masses, side="right"), len(widths)) - 1
    positions, events = _gauss_nodes(
        (masses - cells[owners]) / widths[owners], weights, owners, len(widths)
    )
    kept = events > 1e-9 * events.sum(axis=1, keepdims=True)
    cell = np.nonzero(kept)[0]
    if not len(cell):
        return 0 * widths, cells
    nodes = cells[cell] + positions[kept] * widths[cell]
    events = events[kept]
    sizes = NARROW * widths[cell]
    # Nodes whose bins would overlap become one.
    starts = np.flatnonzero(
        np.append(True, (np.diff(nodes) > 1.01 * sizes[1:]) | (np.diff(cell) > 0))
    )
    totals = np.add.reduceat(events, starts)
    cell = cell[starts]
    nodes = np.add.reduceat(nodes * events, starts) / totals
    # A bin stays within its cell, and is narrowed so as to stay centred.
    room = np.minimum(nodes - cells[cell], cells[cell + 1] - nodes)
    halves = np.clip(0.9 * room, 1e-4 * sizes[starts], 0.5 * sizes[starts])
    nodes = np.clip(nodes, cells[cell] + 1.1 * halves, cells[cell + 1] - 1.1 * halves)
    edges = np.unique(np.concatenate([cells, nodes - halves, nodes + halves]))
    return np.bincount(edges.searchsorted(nodes) - 1, totals, len(edges) - 1).astype(float), edges


def event_spectrum(
    masses: Floats, weights: Floats | None, cells: Floats, coarse: Floats
) -> EventSpectrum:
    """The events as a spectrum with a narrow bin around each node of these cells.

    The scale of the weights is found in the coarse bins. If any is negative, the cells are the bins.
    """
    binned = np.histogram(masses, cells, weights=weights)[0].astype(float)
    scales = None
    if weights is not None:
        sums, squares = (
            np.histogram(masses, coarse, weights=powers)[0] for powers in (weights, weights**2)
        )
        scales = Spectrum(sums, coarse, variances=squares).weights
    if weights is not None and weights.min() < 0:
        binned = without_negatives(binned)
        counts = binned
        edges = cells
    else:
        counts, edges = _narrow_bins(
            masses, np.ones(len(masses)) if weights is None else weights, cells
        )

    def made(values: Floats, bins: Floats) -> Spectrum:
        """The spectrum of these values and edges, with the weights of the coarse bins."""
        return with_weights(
            values, bins, None if scales is None else scales[coarse.searchsorted(bins[1:]) - 1]
        )

    spectrum = made(counts, edges)
    effective = spectrum.effective_counts
    constant = (
        effective.sum()
        - xlogy(effective, counts / np.diff(edges)).sum()
        + math.lgamma(effective.sum() + 1)
    )
    histogram = made(binned, cells)
    if weights is not None:  # the true ones, which show heavy events
        vars(histogram)["variances"] = frozen(np.histogram(masses, cells, weights=weights**2)[0])
    return EventSpectrum(spectrum, histogram, 2 * float(constant))
