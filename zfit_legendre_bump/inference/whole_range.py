"""The rule of adapt where the window is given: it chooses only the coordinate and the order."""

from typing import NamedTuple

import numpy as np

from ..model.category import Category
from ..spectrum import Floats
from .adaptation import FEWEST_EVENTS, HIGHEST_ORDER, SPARE, verdicts_of
from .exponent import Windowed, fit_exponent
from .tiles import Tile, Tiling, known_terms, stretch_of_cells

SIGMAS_PER_MODE = 2.5  # the paper's; more modes than that begin to imitate the signal


class Exponent(NamedTuple):
    coordinate: str
    order: int
    ended: bool
    coefficients: Floats  # of the logarithm of the effective events per unit of [-1, 1]


def _choice(tiling: Tiling, mass: float, size: float) -> tuple[str, int, bool]:
    given, cells = tiling.category.background.coordinate, len(tiling.counts)
    coordinates = ["given"] if given else ["log", "linear"] if tiling.edges[0] > 0 else ["linear"]
    top = min(round(size / 2 + 4), HIGHEST_ORDER, int(tiling.live.sum()) - 3)
    if top < SPARE or tiling.counts @ tiling.live < FEWEST_EVENTS:
        return coordinates[-1], 2, True
    tiles = [Tile(0, cells, own, top) for own in coordinates]
    shapes, spare = tiling.signal(mass)[None], SPARE - (size <= 25)
    pairs = zip(tiles, tiling.series(tiles, (), mass), strict=True)
    best = min(
        (verdicts_of(*pair, shapes, spare, HIGHEST_ORDER, spare) for pair in pairs),
        key=lambda own: own.rank[0],
    )
    if best.rank[0] < np.inf:
        return best.tile.coordinate, best.order.item(), True
    return coordinates[0], int(np.clip(size / SIGMAS_PER_MODE, SPARE, top)), False


def whole_range_exponent(category: Category, mass: float) -> Exponent:
    """The signal and the components float."""
    tiling = Tiling(category)
    coordinate, order, ended = _choice(tiling, mass, np.ptp(tiling.places))
    geometry = stretch_of_cells(category, tiling.edges, coordinate, tiling.live, tiling.weights)
    shapes = [own / tiling.weights for own in known_terms(category, tiling.edges)[1]]
    table = (
        *geometry,
        tiling.counts,
        0 * tiling.counts,
        np.transpose([*shapes, tiling.signal(mass)]),
    )
    fit = fit_exponent(Windowed._make(own[None] for own in table), order)
    return Exponent(coordinate, order, ended, fit.coefficients[0])
