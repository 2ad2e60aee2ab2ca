"""The share of each bin that a zfit PDF has, for any values of its parameters."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import zfit
from numpy.polynomial import legendre

from ..errors import InputError
from ..model.shapes.quadrature import bin_integrals, evaluated
from ..spectrum import Floats
from .evaluation import NO_POINTS, Values, formula_of
from .loss.terms import Term
from .spaces import Ranges, within

PANELS = 1024  # of the fixed rule, over the whole range
AGREEMENT = 1e-6  # of the whole shape: the fixed rule must do as well in each piece, to be used
# Of a floating shape. A narrower one could tell a cell's nodes from its events.
MOST_IN_A_CELL = 0.25
REMEMBERED_DENSITIES = 64
_NODES, _WEIGHTS = legendre.leggauss(3)


class Grid:
    """Bins, cut into pieces wherever a term's range ends. For events, cells are the bins that hold them."""

    def __init__(self, edges: Floats, ends: Floats, cells: Floats | None = None) -> None:
        self.edges = edges
        self.cells = cells
        apart = np.abs(ends[:, None] - edges).min(axis=1) > 1e-9 * np.ptp(edges)
        self.pieces = np.union1d(edges, ends[apart])
        self._middles = 0.5 * (self.pieces[1:] + self.pieces[:-1])
        self._starts = self.pieces.searchsorted(edges[:-1])
        self._integrals = lru_cache(maxsize=300)(self._integrated)
        self._suits_rule: dict[Any, bool] = {}
        self._at_masses: dict[Any, Floats] = {}

    def binned(self, pieces: Floats, ranges: Ranges) -> Floats:
        """What lies within these ranges, by bin."""
        return np.add.reduceat(pieces * within(ranges, self._middles), self._starts, axis=-1)

    @cached_property
    def _rule(self) -> tuple[Floats, Floats, np.ndarray]:
        """The nodes (panel, node), the half width of each panel, and its piece."""
        widths = np.diff(self.pieces)
        counts = np.ceil(widths * (PANELS / widths.sum())).astype(int)
        owners = np.repeat(np.arange(len(widths)), counts)
        halves = (0.5 * widths / counts)[owners]
        places = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        return (
            (self.pieces[owners] + halves * (2 * places + 1))[:, None] + halves[:, None] * _NODES,
            halves,
            owners,
        )

    def _density(self, pdf: Any, key: tuple[float, ...]) -> tuple[str, Callable[[Floats], Floats]]:
        """Its name for errors, and itself as a function of the masses."""
        return f"The PDF {pdf.name!r}", partial(formula_of(pdf).at, np.array(key))

    def _by_rule(self, pdf: Any, key: tuple[float, ...], start: int, stop: int) -> Floats | None:
        """The integrals of these pieces, and 0 for the others. None if the rule cannot resolve the shape."""
        nodes, halves, owners = self._rule
        part = slice(*owners.searchsorted([start, stop]))
        heights = evaluated(*self._density(pdf, key), nodes[part].ravel()).reshape(-1, 3)
        panels = heights @ _WEIGHTS * halves[part]
        if not panels.max() < 0.2 * panels.sum():
            return None
        return np.bincount(owners[part], panels, len(self._middles)).astype(float)

    def _integrated(self, pdf: Any, key: tuple[float, ...], norm: Ranges, quickly: bool) -> Floats:
        """Over each piece: by the fixed rule if asked and if that resolves the shape, else adaptively."""
        start, stop = self._middles.searchsorted([norm[0][0], norm[-1][1]])
        if quickly and (pieces := self._by_rule(pdf, key, start, stop)) is not None:
            return pieces
        pieces = bin_integrals(*self._density(pdf, key), self.pieces[start : stop + 1])
        return np.pad(pieces, (start, len(self._middles) - stop))

    def _pieces(self, term: Term, values: Values, floats: bool) -> tuple[Floats, float]:
        """Its integral over each piece, and over its whole range. One that floats gets the fixed rule."""
        key = formula_of(term.pdf).key(values)
        if floats and term.pdf not in self._suits_rule:
            quick, exact = (
                self._integrals(term.pdf, key, term.norm, by_rule) for by_rule in (True, False)
            )
            self._suits_rule[term.pdf] = np.abs(quick - exact).max() <= AGREEMENT * exact.sum()
        pieces = self._integrals(term.pdf, key, term.norm, floats and self._suits_rule[term.pdf])
        if not (total := self.binned(pieces, term.norm).sum()) > 0:
            raise InputError(f"The PDF {term.pdf.name!r} is zero all over its range.")
        if floats and self.cells is not None:
            by_cell = np.add.reduceat(pieces, self._middles.searchsorted(self.cells[:-1]))
            if by_cell.max() > MOST_IN_A_CELL * total:
                raise InputError(
                    f"The PDF {term.pdf.name!r} is too narrow for its range. Narrow the range."
                )
        return pieces, total

    def piece_shares(self, term: Term, values: Values, floats: bool = False) -> Floats:
        """Its share of each piece. Those of a binned PDF are its bins."""
        if isinstance(term.pdf, zfit.pdf.BaseBinnedPDF):
            return _relative_counts(term.pdf, formula_of(term.pdf).key(values))
        pieces, total = self._pieces(term, values, floats)
        return pieces / total

    def shares(self, term: Term, values: Values, floats: bool = False) -> Floats:
        """Its share of each bin. floats says that it will be wanted at many values."""
        pieces = self.piece_shares(term, values, floats)
        is_binned = isinstance(term.pdf, zfit.pdf.BaseBinnedPDF)
        return pieces if is_binned else self.binned(pieces, term.support)

    def densities(self, term: Term, values: Values, floats: bool, masses: Floats) -> Floats:
        """Its share of a unit of mass at each of these, which must be the same in every call."""
        if not len(masses):
            return masses
        key = term.pdf, formula_of(term.pdf).key(values)
        if key not in self._at_masses:
            if len(self._at_masses) > REMEMBERED_DENSITIES:
                self._at_masses.clear()
            self._at_masses[key] = formula_of(term.pdf).at(np.array(key[1]), masses)
        _, total = self._pieces(term, values, floats)
        return self._at_masses[key] * within(term.support, masses) / total

    def width(self, term: Term, values: Values) -> float:
        """The σ of a Gaussian that is as concentrated."""
        shares = self.shares(term, values)
        return float(
            shares.sum() ** 2
            / (2 * math.sqrt(math.pi) * shares**2 @ (1 / np.diff(self.edges)) + 1e-300)
        )

    def roughness(self, term: Term, values: Values) -> Floats:
        """How far a polynomial is from following the shape in each piece, beside the largest share."""
        key = formula_of(term.pdf).key(values)
        exact = self._integrals(term.pdf, key, term.norm, False)
        halves = 0.5 * np.diff(self.pieces)
        kept = np.flatnonzero(within(term.norm, self._middles))
        nodes = self._middles[kept, None] + halves[kept, None] * _NODES
        estimate = exact.copy()
        estimate[kept] = (
            formula_of(term.pdf).at(np.array(key), nodes.ravel()).reshape(-1, 3)
            @ _WEIGHTS
            * halves[kept]
        )
        return np.abs(estimate - exact) / exact.max()


@lru_cache(maxsize=300)
def _relative_counts(pdf: Any, key: tuple[float, ...]) -> Floats:
    return formula_of(pdf).at(np.array(key), NO_POINTS)


@lru_cache(maxsize=16)
def _grid(edges: bytes, ends: bytes) -> Grid:
    return Grid(np.frombuffer(edges), np.frombuffer(ends))


def grid_of(edges: Floats, ends: Floats) -> Grid:
    """The Grid of these bins. Equal bins get one and the same, since it remembers its integrals."""
    return _grid(edges.tobytes(), ends.tobytes())
