"""How the rows that the engine fits come from the bins in the mass.

In one dimension they are those bins. In a product, each term's share of a row is that in the mass times
that of its cofactors, which are its factors in the other observables. So the modes stay linear.
"""

import math
from collections.abc import Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ...errors import InputError
from ...spectrum import Floats
from ..evaluation import Values, density_of
from ..spaces import limits_of
from .terms import Term, ZfitModel

THIN = 1e-3  # of its cell: the most that the rows of its events have together, when the fit starts
# An event that a term makes less likely than this, beside the likeliest term or a flat one, counts as if it
# were so likely. The solver cannot tell a smaller expectation from none.
RAREST = 1e-6
REMEMBERED = 64  # values of the cofactors
_NODES, _WEIGHTS = legendre.leggauss(6)


class Layout:
    """That of one dimension."""

    masses = np.empty(0)  # at which `rows` needs densities

    def rows(self, term: Term, values: Values, by_bin: Floats, densities: Floats) -> Floats:
        """A term's part of each row, from that of each bin and its densities, along the last axis."""
        return by_bin

    def copied(self, by_bin: Floats, at_masses: Floats) -> Floats:
        """For each row, some property of its bin or of its mass."""
        return by_bin


def _densities(pdf: Any, key: tuple[float, ...], columns: Mapping[str, Floats]) -> Floats:
    points = np.stack(np.broadcast_arrays(*(columns[name] for name in pdf.obs)), axis=-1)
    return density_of(pdf).at(np.array(key), points.ravel()).reshape(points.shape[:-1])


class EventLayout(Layout):
    """The cells, which are empty, and then a thin row for each event, which is taken out of its cell.

    The Poisson likelihood of those rows is the unbinned one, up to a constant.
    """

    def __init__(
        self,
        cells: Floats,
        masses: Floats,
        others: Mapping[str, Floats],
        model: ZfitModel,
        values: Values,
    ) -> None:
        """The masses must be sorted. The model at these values only sets the scale of the rows."""
        self.masses = masses
        self.others = others
        self.owners = np.minimum(cells.searchsorted(masses, side="right"), len(cells) - 1) - 1
        self._filled, self._starts, sizes = np.unique(
            self.owners, return_index=True, return_counts=True
        )
        self._at_events = lru_cache(REMEMBERED)(lambda pdf, key: _densities(pdf, key, others))
        self._weights = lru_cache(REMEMBERED)(self._weights_at)
        volume = math.prod(np.ptp(limits_of(model.pdf.norm.with_obs(name))) for name in others)
        highest = np.max([self._cofactors(term, values) for term in model.terms], axis=0)
        self._scales = np.fmax(highest, 1 / volume)
        self.volumes = (THIN * np.diff(cells)[self._filled] / sizes).repeat(sizes) / self._scales

    def _cofactors(self, term: Term, values: Values) -> Floats:
        factors = [self._at_events(pdf, density_of(pdf).key(values)) for pdf in term.cofactors]
        return np.prod(factors, axis=0)

    def _weights_at(self, pdfs: tuple[Any, ...], keys: tuple[tuple[float, ...], ...]) -> Floats:
        """From a density in the mass to each event's row."""
        cofactors = np.prod(list(map(self._at_events, pdfs, keys)), axis=0)
        if not (cofactors >= 0).all():
            names = " × ".join(repr(pdf.name) for pdf in pdfs)
            raise InputError(
                f"The PDF {names} is {cofactors.min():g} at an event, and must not be negative."
            )
        return np.sqrt(cofactors**2 + (RAREST * self._scales) ** 2) * self.volumes

    def rows(self, term: Term, values: Values, by_bin: Floats, densities: Floats) -> Floats:
        keys = tuple(density_of(pdf).key(values) for pdf in term.cofactors)
        thin = densities * self._weights(term.cofactors, keys)
        cells = by_bin.copy()
        cells[..., self._filled] -= np.add.reduceat(thin, self._starts, axis=-1)
        return np.concatenate([cells, thin], axis=-1)

    def copied(self, by_bin: Floats, at_masses: Floats) -> Floats:
        return np.concatenate([by_bin, at_masses], axis=-1)


class BinLayout(Layout):
    """For each bin in the mass, all the bins of the other observables."""

    def __init__(self, edges: Mapping[str, Floats]) -> None:
        """edges are those of the other observables, in the order of the axes."""
        self._edges = edges
        self._shape = [len(each) - 1 for each in edges.values()]
        self._shares = lru_cache(REMEMBERED)(self._integrated)

    def _integrated(self, pdf: Any, key: tuple[float, ...]) -> Floats:
        """A cofactor's share of each bin, with a length of 1 along the axes that are not its own."""
        nodes = {}
        weights = np.ones(1)
        for axis, (name, edges) in enumerate(self._edges.items()):
            if name in pdf.obs:
                shape = np.ones((len(self._edges), 2), int)
                shape[axis] = len(edges) - 1, len(_NODES)
                halves = np.diff(edges)[:, None] / 2
                nodes[name] = (edges[:-1, None] + halves * (1 + _NODES)).reshape(shape.ravel())
                weights = weights * (halves * _WEIGHTS).reshape(shape.ravel())
        parts = _densities(pdf, key, nodes) * weights
        return parts.sum(axis=tuple(range(1, parts.ndim, 2))) / parts.sum()

    def rows(self, term: Term, values: Values, by_bin: Floats, densities: Floats) -> Floats:
        factors = (self._shares(pdf, density_of(pdf).key(values)) for pdf in term.cofactors)
        shares = reduce(np.multiply, factors).ravel()
        return np.multiply.outer(by_bin, shares).reshape(*by_bin.shape[:-1], -1)

    def copied(self, by_bin: Floats, at_masses: Floats) -> Floats:
        return by_bin.repeat(math.prod(self._shape), axis=-1)


PLAIN = Layout()
