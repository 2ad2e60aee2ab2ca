"""The windows that adapt can choose from, each fitted once for all the masses in it.

They lie on a fixed grid, like overlapping tiles, so that neighbouring masses see the same evidence.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..model.assembly import component_shapes
from ..model.category import Category
from ..model.parameters import at_masses
from ..model.windows import in_coordinate, to_unit_interval
from ..spectrum import Floats
from .exponent import Windowed, fit_exponent

MERGED = 0.5  # in σ: finer bins are merged
OVERLAP = 6  # how many tiles of one size cover each point
MOST_REMEMBERED = 1500


class Tile(NamedTuple):
    start: int  # in cells
    stop: int
    coordinate: str
    order: int  # the highest that is fitted


class Series(NamedTuple):
    """A tile linearised about its fit, in units of the noise of each cell."""

    scale: Floats  # 1 / noise; 0 in a vetoed cell
    basis: Floats  # (cell, term) orthonormal: the other peaks, then the modes in order
    data: Floats  # what the terms are to describe
    parts: Floats  # of the data along each term
    filled: Floats  # 1 in the cells that have enough events for a χ²
    degrees: float  # of freedom, in those cells
    without_peak: (
        tuple[Floats, Floats] | None
    )  # scale and basis, if a peak's noise has changed them


def stretch_of_cells(
    category: Category, edges: Floats, coordinate: str, live: np.ndarray, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """The ends of each cell from -1 to 1, and its exposure."""
    own = category.background.coordinate if coordinate == "given" else coordinate
    unit = to_unit_interval(in_coordinate(own, edges))
    return unit[:-1], unit[1:], np.diff(unit) * live / weights


def known_terms(category: Category, edges: Floats) -> tuple[Floats, list[Floats]]:
    """In events: the sum of the components whose yields are known, and the shapes of the others.

    One that is normalised in each window has no shape over the spectrum, and is left to the exponent.
    """
    middle, offset, free = edges[[len(edges) // 2]], np.zeros(len(edges) - 1), []
    staying = replace(
        category.background,
        components=[c for c in category.components if not c.shape.follows_window],
    )
    for component, (shape,) in zip(
        staying.components,
        component_shapes(replace(category, background=staying), edges[None], middle),
        strict=True,
    ):
        if component.is_free:
            free.append(shape)
        else:
            offset += max(at_masses("events", component.events, middle)[0], 0.0) * shape
    return offset, free


class Tiling:
    """The spectrum in cells, cut into segments at its steps."""

    def __init__(self, category: Category) -> None:
        assert category.survey
        spectrum, survey, self.category = category.spectrum, category.survey, category
        dead = category.vetoed | category.in_gap
        cuts = spectrum.edges.searchsorted(survey.steps)
        for cut in cuts:  # a step may lie within a bin
            dead[max(cut - 1, 0) : cut + 1] = True
        bounds = (
            np.flatnonzero(np.diff(np.floor(survey.places[:-1] / MERGED + 1e-6)) + np.diff(dead))
            + 1
        )
        self.bins = np.unique([0, *bounds, *cuts, len(dead)]).astype(
            int
        )  # the edge of the spectrum behind each edge
        self.edges, self.places = spectrum.edges[self.bins], survey.places[self.bins]
        self.live, starts = ~dead[self.bins[:-1]], self.bins[:-1]
        self.counts = np.add.reduceat(spectrum.effective_counts, starts)
        self.weights = np.diff(self.edges) / np.add.reduceat(
            np.diff(spectrum.edges) / spectrum.weights, starts
        )
        self._offset, self._free = known_terms(category, self.edges)
        ends = pairwise(self.bins.searchsorted([0, *cuts, len(dead)]).tolist())
        self.segments = [own for pair in ends if (own := self._trimmed(*pair))]
        self._series: dict[tuple[Tile, tuple[float, ...], float | None], Series] = {}
        self._shape = lru_cache(maxsize=256)(self._signal_at)
        self._grid = cache(self._tiles_of)
        self._lock = threading.Lock()

    def _trimmed(self, start: int, stop: int) -> tuple[int, int] | None:
        live = start + np.flatnonzero(self.live[start:stop])
        return (int(live[0]), int(live[-1]) + 1) if len(live) else None

    def _signal_at(self, mass: float) -> Floats:
        return self.category.signal.fractions(self.edges[None], np.array([mass]))[0] / self.weights

    def signal(self, mass: float) -> Floats:
        """In effective events."""
        return self._shape(mass)

    def place(self, mass: Any) -> Any:
        return np.interp(mass, self.edges, self.places)

    def _tiles_of(self, segment: tuple[int, int], size: float) -> list[tuple[int, int]]:
        low, high = self.places[list(segment)]
        count = math.ceil(max(high - low - size, 0) / size * OVERLAP) + 1
        starts = np.linspace(low, max(high - size, low), count)
        ends = np.rint(
            np.interp(
                [starts, np.minimum(starts + size, high)], self.places, np.arange(len(self.places))
            )
        )
        return list(
            dict.fromkeys(
                filter(None, (self._trimmed(*pair) for pair in ends.astype(int).T.tolist()))
            )
        )

    def ranges(self, segment: tuple[int, int], size: float) -> list[tuple[int, int]]:
        """The cells of each tile of this size, in σ."""
        return self._grid(segment, size)

    def span(self, start: int, stop: int) -> float:
        """In σ, without what is vetoed."""
        return float(np.diff(self.places[start : stop + 1]) @ self.live[start:stop])

    def series(
        self, tiles: Sequence[Tile], peaks: Sequence[float], own: float | None = None
    ) -> list[Series]:
        """own is the mass of a strong signal, which is fitted but is not among the terms."""
        ends = [(self.places[tile.start] - 4, self.places[tile.stop] + 4) for tile in tiles]
        places = self.place(peaks).tolist()
        keys = [
            (tile, tuple(p for p, x in zip(peaks, places, strict=True) if low < x < high), own)
            for tile, (low, high) in zip(tiles, ends, strict=True)
        ]
        with self._lock:
            if len(self._series) > MOST_REMEMBERED:
                self._series.clear()
            missing = [key for key in keys if key not in self._series]
            for _, group in groupby(missing, lambda key: key[0].order):
                self._series.update(self._fitted(list(group)))
            return [self._series[key] for key in keys]

    def _fitted(
        self, keys: list[tuple[Tile, tuple[float, ...], float | None]]
    ) -> Iterator[tuple[Any, Series]]:
        terms = []
        for (start, stop, _, _), peaks, own in keys:
            shapes = [*(shape / self.weights for shape in self._free), *map(self.signal, peaks)]
            kept = [
                shape[start:stop]
                for shape in shapes
                if shape[start:stop] @ self.live[start:stop] * self.counts.sum() > 0.01
            ]
            terms.append((kept, [] if own is None else [self.signal(own)[start:stop]]))
        length = max(tile.stop - tile.start for tile, _, _ in keys)
        table = np.zeros((5, len(keys), length))
        extras = np.zeros((len(keys), length, max(len(a) + len(b) for a, b in terms)))
        for k, ((start, stop, coordinate, _), _, _) in enumerate(keys):
            part = slice(start, stop)
            geometry = stretch_of_cells(
                self.category,
                self.edges[start : stop + 1],
                coordinate,
                self.live[part],
                self.weights[part],
            )
            table[:, k, : stop - start] = (
                *geometry,
                self.counts[part],
                self._offset[part] / self.weights[part],
            )
            for j, shape in enumerate(terms[k][0] + terms[k][1]):
                extras[k, : stop - start, j] = shape
        fit = fit_exponent(
            Windowed(table[0], table[1], table[2], table[3], table[4], extras), keys[0][0].order
        )
        # A peak's own noise counts once it matters, so that a small one changes no weight at all.
        variance = np.maximum(np.maximum(fit.smooth + table[4], 0.7 * fit.total), 1e-6)
        scales = (table[2] > 0) / np.sqrt(variance)
        designs = fit.modes * (fit.smooth * scales)[..., None]
        data = (table[3] - fit.smooth - table[4]) * scales + (
            designs @ fit.coefficients[..., None]
        )[..., 0]
        for k, key in enumerate(keys):
            cells = slice(key[0].stop - key[0].start)
            scale, filled = (
                scales[k, cells],
                1.0 * (variance[k, cells] > 3) * (scales[k, cells] > 0),
            )
            design = np.column_stack([*(shape * scale for shape in terms[k][0]), designs[k, cells]])
            basis, without_peak = np.linalg.qr(design)[0], None
            degrees = filled @ (1 - np.einsum("ij,ij->i", basis, basis))
            if key[2] is not None:
                others = (
                    fit.total[k] - fit.yields[k, len(terms[k][0])] * extras[k, :, len(terms[k][0])]
                )
                quiet = np.maximum(np.maximum(fit.smooth[k] + table[4, k], 0.7 * others), 1e-6)
                gain = np.sqrt(variance[k] / quiet)[cells]
                without_peak = scale * gain, np.linalg.qr(design * gain[:, None])[0]
            yield (
                key,
                Series(
                    scale,
                    basis,
                    data[k, cells],
                    data[k, cells] @ basis,
                    filled,
                    degrees,
                    without_peak,
                ),
            )
