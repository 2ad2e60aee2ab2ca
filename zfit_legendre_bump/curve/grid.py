"""The cells of one stretch of bins: about one σ each, with a knot of the spline at every border."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..model.arrays.assembly import component_shapes
from ..model.category import Category
from ..model.parameters import at_masses
from ..model.shapes.components import FoundPeak
from ..model.windows import in_coordinate
from ..solver.spline.poisson import NODES
from ..spectrum import Floats
from .numbers import CELL

NODE_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
# From the powers of a position in a cell to the weights of the nodes that interpolate a parabola there.
TO_NODES = np.linalg.inv(np.vander(NODES, increasing=True))


class Bins(NamedTuple):
    """How to integrate the spline over each bin of a stretch."""

    first: int  # among the bins of the spectrum
    nodes: Floats  # (bin, node) positions in the bin's cell, from 0 to 1
    exposure: Floats  # (bin, node) the effective events that a spline of 0 puts there
    known: Floats  # the effective events of the components whose yields are fixed
    floating: Floats  # (bin, component) those of a yield of 1, for the others


class Components(NamedTuple):
    """The declared components whose yields float."""

    indices: list[int]  # among the category's
    priors: Floats  # (component, term) the centre, the precision and the limits of each yield


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells of one stretch of bins. Its arrays are by cell, and in effective events."""

    category: Category  # at its nominal shapes
    coordinate: str
    bins: Bins
    components: Components
    borders: NDArray[np.int64]  # the index of each knot among the edges of the spectrum
    widths: Floats  # in the coordinate
    exposure: Floats  # (cell, node)
    counts: Floats
    usable: NDArray[np.bool_]
    known: Floats
    floating: Floats  # (cell, component)

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def edges(self) -> Floats:
        """The masses of the knots, which are the edges of the cells."""
        return self.category.spectrum.edges[self.borders]

    @property
    def centres(self) -> Floats:
        edges = self.edges
        return 0.5 * (edges[1:] + edges[:-1])

    @cached_property
    def positions(self) -> Floats:
        """The knots, counted in σ."""
        return self.category.positions[self.borders]

    def position_of(self, masses: ArrayLike) -> Floats:
        """The positions of these masses, counted in σ as those of the knots are."""
        return np.asarray(np.interp(np.asarray(masses, float), self.edges, self.positions))

    def part(self, cells: slice) -> "Grid":
        """The grid of these cells alone."""
        by_cell = ("widths", "exposure", "counts", "usable", "known", "floating")
        arrays = {name: getattr(self, name)[cells] for name in by_cell}
        return replace(self, borders=self.borders[cells.start : cells.stop + 1], **arrays)

    def around(self, mass: float, length: float) -> slice:
        """The cells in so many σ about a mass. At an end they move inward."""
        positions = self.positions
        low = max(min(self.position_of(mass) - length / 2, positions[-1] - length), positions[0])
        middles = 0.5 * (positions[1:] + positions[:-1])
        start, stop = middles.searchsorted([low, low + length]).tolist()
        return slice(start, stop)

    def bins_of(self, cells: slice) -> slice:
        """The bins of these cells, among those of the spectrum."""
        return slice(self.borders.item(cells.start), self.borders.item(cells.stop))

    def rows_of(self, cells: slice) -> slice:
        """The bins of these cells, among the rows of `bins`."""
        bins = self.bins_of(cells)
        return slice(bins.start - self.bins.first, bins.stop - self.bins.first)

    def peak_by_bin(self, peak: FoundPeak, cells: slice) -> Floats:
        """The effective events that a yield of 1 puts in each bin of these cells."""
        spectrum = self.category.spectrum
        bins = self.bins_of(cells)
        edges = spectrum.edges[bins.start : bins.stop + 1]
        return peak.fractions(self.category.signal, edges) / spectrum.weights[bins]

    def peak_shape(self, peak: FoundPeak) -> Floats:
        """The effective events that a yield of 1 puts in each cell."""
        if self.category.spectrum.variances is None:
            return peak.fractions(self.category.signal, self.edges)
        by_bin = self.peak_by_bin(peak, slice(0, len(self)))
        return np.add.reduceat(by_bin, self.borders[:-1] - self.borders[0])

    def integrals(self, cells: slice, pieces: Floats) -> Floats:
        """For each bin of these cells, (bin, power): the integrals of exp(spline) times each power of t."""
        rows = self.rows_of(cells)
        sizes = np.diff(self.borders[cells.start : cells.stop + 1])
        powers = np.empty((pieces.shape[1], *self.bins.nodes[rows].shape))
        powers[0] = 1.0
        for power in range(1, len(powers)):
            np.multiply(powers[power - 1], self.bins.nodes[rows], out=powers[power])
        exponent = np.einsum("pbn,bp->bn", powers, pieces[cells].repeat(sizes, axis=0))
        parts = self.bins.exposure[rows] * np.exp(exponent.clip(-200.0, 200.0))
        return np.einsum("pbn,bn->bp", powers, parts)


def coordinate_for(category: Category, bins: slice) -> str:
    """The name of the coordinate: the user's, or else log unless the bins come within a cell of 0."""
    if given := category.background.coordinate:
        return "given" if callable(given) else given
    edges = category.spectrum.edges[bins.start : bins.start + 2]
    sigma = np.diff(edges) / np.diff(category.positions[bins.start : bins.start + 2])
    return "log" if edges[0] > CELL * sigma.item() else "linear"


def _borders(category: Category, bins: slice, usable: NDArray[np.bool_]) -> NDArray[np.int64]:
    """The index of each knot among the edges of these bins.

    From the first bin on, each cell ends at the edge nearest to its length, or where a veto does.
    """
    positions = category.positions[bins.start : bins.stop + 1]
    starts = np.arange(len(usable))
    stops = (0.5 * (positions[1:] + positions[:-1])).searchsorted(positions[:-1] + 1.001 * CELL)
    changes = np.append(np.flatnonzero(np.diff(usable)) + 1, len(usable))
    stops = np.clip(stops, starts + 1, changes[changes.searchsorted(starts, "right")])
    borders = [0]
    while borders[-1] < len(usable):
        borders.append(stops.item(borders[-1]))
    return np.array(borders)


def _components(category: Category, edges: Floats) -> tuple[Floats, Floats, Components]:
    """By bin, in events: the sum of the fixed components, and the shapes of those that float.

    One that is normalised anew in each window has no place in a whole spectrum, and is left to the spline.
    """
    declared = enumerate(category.components)
    indices = [k for k, component in declared if not component.shape.follows_window]
    components = [category.components[k] for k in indices]
    kept = replace(category, background=replace(category.background, components=components))
    middle = edges[[len(edges) // 2]]
    known = np.zeros(len(edges) - 1)
    floating = {}
    priors = []
    for k, (shape,) in zip(indices, component_shapes(kept, edges[None], middle), strict=True):
        component = category.components[k]
        if not component.has_column:
            known += max(at_masses("events", component.events or 0.0, middle)[0], 0.0) * shape
        elif shape.any():
            events = component.floating_yield(category.component_names[k], middle.item())
            floating[k] = shape
            priors.append([events.value, events.error**-2, max(events.low, 0.0), events.high])
    shapes = np.reshape(list(floating.values()), (-1, len(known))).T
    return known, shapes, Components(list(floating), np.reshape(priors, (-1, 4)))


def grid_for(category: Category, bins: slice, coordinate: str) -> Grid:
    """The cells of these bins, for a category that is at its nominal shapes."""
    spectrum = category.spectrum
    edges = spectrum.edges[bins.start : bins.stop + 1]
    weights = spectrum.weights[bins]
    x = in_coordinate(
        category.background.coordinate if coordinate == "given" else coordinate, edges
    )
    exposure = np.diff(x)
    if category.background.shape is not None:
        exposure = category.background.shape.fractions(edges[None], edges[[len(edges) // 2]])[0]
    usable = category.usable[bins] & (exposure > 0)
    borders = _borders(category, bins, usable)
    starts = borders[:-1]

    widths = np.diff(x[borders])
    cell_of_bin = np.arange(len(starts)).repeat(np.diff(borders))
    nodes = (x[:-1] - x[starts][cell_of_bin])[:, None] + np.diff(x)[:, None] * NODES
    nodes /= widths[cell_of_bin, None]
    at_nodes = (exposure / weights)[:, None] * NODE_WEIGHTS
    moments = np.column_stack(
        [(at_nodes * nodes**power).sum(axis=1) for power in range(len(NODES))]
    )

    known, floating, components = _components(category, edges)
    by_bin = Bins(bins.start, nodes, at_nodes, known / weights, floating / weights[:, None])
    return Grid(
        category,
        coordinate,
        by_bin,
        components,
        bins.start + borders,
        widths,
        np.add.reduceat(moments, starts) @ TO_NODES,
        np.add.reduceat(spectrum._heeded(spectrum.effective_counts)[bins], starts),
        usable[starts],
        np.add.reduceat(by_bin.known, starts),
        np.add.reduceat(by_bin.floating, starts),
    )
