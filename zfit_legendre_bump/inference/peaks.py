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
SEARCHES = ((25.0, 10), (50.0, 13))
STRONG, CONFIRMED = 4.5, 2.5  # in z
TOP, LEAST_P = 16, 0.003  # a peak is doubted if the orders up to this one gain with such a p-value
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


def _is_real(tiling: Tiling, tile: Tile, mass: float, peaks: list[float]) -> bool:
    """A series that has not ended fakes peaks, which further orders then take away."""
    spare = min(TOP, int(tiling.live[tile.start : tile.stop].sum()) - 6) - tile.order
    (series,) = tiling.series([tile._replace(order=tile.order + spare)], peaks, mass)
    shape = tiling.signal(mass)[None, tile.start : tile.stop]
    z, full = (significances(series, shape, left_out).item() for left_out in (spare, 0))
    gain = np.sum(series.parts[-spare:] ** 2) + full**2 - z**2
    return full > STRONG or chdtrc(spare, max(gain, 0.0)) > LEAST_P


def _tiles(tiling: Tiling, size: float, order: int, coordinate: Callable[[int], str]) -> list[Tile]:
    ranges = [
        own
        for segment in tiling.segments
        for own in dict.fromkeys(
            tiling.ranges(segment, size)[::2] + tiling.ranges(segment, size)[-1:]
        )
    ]
    return [
        Tile(start, stop, coordinate(start), order)
        for start, stop in ranges
        if tiling.live[start:stop].sum() > order + 6 and tiling.counts[start:stop].sum() > 5
    ]


def _scanned(
    tiling: Tiling, tiles: list[Tile], peaks: list[float]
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
            z[cells] = significances(series, np.diff(ndtr(edges - middles[cells, None])))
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
        low, middle, high = significances(series, np.array(shapes))
        mass += step * np.clip(0.5 * (low - high) / min(low - 2 * middle + high, -1e-9), -2, 2)
    return float(mass)


def strong_peaks(tiling: Tiling, coordinate: Callable[[int], str]) -> list[float]:
    """The strongest first, since each leaves echoes until it is in the model."""
    grids = [_tiles(tiling, size, order, coordinate) for size, order in SEARCHES]
    middles, peaks = 0.5 * (tiling.places[1:] + tiling.places[:-1]), list[float]()
    examined = np.zeros(len(middles), bool)
    for _ in range(4):
        (narrow, owners), (wide, wider) = (_scanned(tiling, tiles, peaks) for tiles in grids)
        z = np.where(narrow > CONFIRMED, np.maximum(narrow, wide), 0.0) * ~examined
        if z.max() < STRONG:
            break
        while z.max() >= STRONG and len(peaks) < MOST_PEAKS:
            cell, reach = int(z.argmax()), APART
            with suppress(InputError):  # the signal need not exist at every mass
                mass = _refined(tiling, cast(Tile, owners[cell]), cell, peaks)
                finder = (owners if narrow[cell] >= STRONG else wider)[cell]
                if _is_real(tiling, cast(Tile, finder), mass, peaks):
                    peaks.append(mass)
                    reach = SEARCHES[1][0] / 2
            examined |= np.abs(middles - middles[cell]) < APART
            z *= np.abs(middles - middles[cell]) > reach
    return peaks
