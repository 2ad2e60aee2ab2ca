"""Strong narrow peaks, which adapt gives yields of their own so that wide windows can pass over them."""

from collections.abc import Callable
from contextlib import suppress
from typing import cast

import numpy as np
from scipy.special import chdtrc, ndtr

from ..errors import InputError
from ..spectrum import Floats
from .tiles import Series, Tile, Tiling

# The size of a window in σ, and its order. The wider finds weaker peaks; the narrower confirms them.
SEARCHES = ((25.0, 10), (50.0, 12))
TOP = 16  # if the orders up to this one still gain, the series has not ended, and fakes peaks
LEAST_P = 0.003
STRONG, CONFIRMED = 4.5, 2.5  # in z
APART = 2.0  # in σ
MOST_PEAKS = 40


def significances(series: Series, shapes: Floats, left_out: int = 0) -> Floats:
    """Of each row of shapes, beside all the terms but the last few."""
    shapes, used = shapes * series.scale, len(series.parts) - left_out
    along = shapes @ series.basis[:, :used]
    norms = (shapes**2).sum(axis=1)
    return (shapes @ series.data - along @ series.parts[:used]) / np.sqrt(
        np.maximum(norms - (along**2).sum(axis=1), 1e-3 * norms + 1e-100)
    )


def _trusted(series: Series, shapes: Floats, spare: int, cautious: bool) -> Floats:
    """z without the spare orders where they gain nothing. Elsewhere it is with them, or else 0."""
    z, full = (significances(series, shapes, left_out) for left_out in (spare, 0))
    gain = np.sum(series.parts[-spare:] ** 2) + full**2 - z**2
    return np.where(chdtrc(spare, np.maximum(gain, 0.0)) > LEAST_P, z, full * cautious)


def _tiles(tiling: Tiling, size: float, order: int, coordinate: Callable[[int], str]) -> list[Tile]:
    ranges = [
        own
        for segment in tiling.segments
        for own in dict.fromkeys(
            tiling.ranges(segment, size)[::2] + tiling.ranges(segment, size)[-1:]
        )
    ]
    return [
        Tile(start, stop, coordinate(start), min(TOP, int(tiling.live[start:stop].sum()) - 6))
        for start, stop in ranges
        if tiling.live[start:stop].sum() > order + 6 and tiling.counts[start:stop].sum() > 5
    ]


def _scanned(
    tiling: Tiling, tiles: list[Tile], order: int, peaks: list[float]
) -> tuple[Floats, list[Tile | None]]:
    """z at the middle of each cell, from the tile in which that is most central."""
    middles = 0.5 * (tiling.places[1:] + tiling.places[:-1])
    z, depth, owners = np.zeros(len(middles)), np.ones(len(middles)), np.full(len(middles), -1)
    for k, tile in enumerate(tiles):
        part = slice(tile.start, tile.stop)
        own = np.minimum(
            middles[part] - tiling.places[tile.start], tiling.places[tile.stop] - middles[part]
        )
        owners[part][own > depth[part]], depth[part] = k, np.maximum(own, depth[part])
    for first in range(0, len(tiles), 200):
        for k, series in enumerate(tiling.series(tiles[first : first + 200], peaks), first):
            cells = tiles[k].start + np.flatnonzero(owners[tiles[k].start : tiles[k].stop] == k)
            edges = tiling.places[tiles[k].start : tiles[k].stop + 1]
            shapes = np.diff(ndtr(edges - middles[cells, None]))
            z[cells] = _trusted(series, shapes, tiles[k].order - order, order == SEARCHES[0][1])
    return z * tiling.live, [tiles[k] if k >= 0 else None for k in owners.tolist()]


def _refined(tiling: Tiling, tile: Tile, cell: int, peaks: list[float]) -> float:
    """The mass at which the signal's own shape fits best."""
    mass = tiling.edges[cell : cell + 2].mean()
    sigma = np.diff(tiling.edges)[cell] / np.diff(tiling.places)[cell]
    for step in (0.4 * sigma, 0.2 * sigma, 0.02 * sigma):
        (series,) = tiling.series([tile], peaks, mass)
        shapes = [
            tiling.signal(at)[tile.start : tile.stop] for at in (mass - step, mass, mass + step)
        ]
        spare = tile.order - SEARCHES[0][1]
        z, full = (significances(series, np.array(shapes), own) for own in (spare, 0))
        low, middle, high = z if _trusted(series, np.array(shapes), spare, False).any() else full
        mass += step * np.clip(0.5 * (low - high) / min(low - 2 * middle + high, -1e-9), -2, 2)
    return float(mass)


def strong_peaks(tiling: Tiling, coordinate: Callable[[int], str]) -> list[float]:
    """The strongest first, since each leaves echoes until it is in the model."""
    grids = [_tiles(tiling, size, order, coordinate) for size, order in SEARCHES]
    middles, peaks = 0.5 * (tiling.places[1:] + tiling.places[:-1]), list[float]()
    examined = np.zeros(len(middles), bool)
    for _ in range(4):
        (narrow, owners), (wide, _) = (
            _scanned(tiling, tiles, order, peaks)
            for tiles, (_, order) in zip(grids, SEARCHES, strict=True)
        )
        z = np.where(narrow > CONFIRMED, np.maximum(narrow, wide), 0.0) * ~examined
        if z.max() < STRONG:
            break
        while z.max() >= STRONG and len(peaks) < MOST_PEAKS:
            cell = int(z.argmax())
            with suppress(InputError):  # the signal need not exist at every mass
                peaks.append(_refined(tiling, cast(Tile, owners[cell]), cell, peaks))
            examined |= np.abs(middles - middles[cell]) < APART
            z *= np.abs(middles - middles[cell]) > SEARCHES[1][0] / 2
    return peaks
