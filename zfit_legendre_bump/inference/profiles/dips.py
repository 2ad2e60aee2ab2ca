"""The minima of a function of one variable that may have several."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from ...spectrum import Floats

MOST_DIPS = 8  # a flat function has one at every point


def lowest_dips(function: Callable[[float], float], grid: Floats, within: float) -> list[float]:
    """Every dip of the grid that could be within this of the least value, refined; best first."""
    values = np.array([function(at) for at in grid.tolist()])
    padded = np.pad(values, 1, mode="reflect")
    depth = np.maximum(padded[:-2], padded[2:]) - values  # more than a parabola can hide
    dips = (values <= np.minimum(padded[:-2], padded[2:])) & (
        values - depth <= values.min() + within
    )
    minima = []
    options = {"xatol": 1e-7 * (grid[1] - grid[0])}
    for k in np.flatnonzero(dips)[np.argsort(values[dips])][:MOST_DIPS]:
        ends = grid[[max(k - 1, 0), min(k + 1, len(grid) - 1)]] - grid[k]
        best = minimize_scalar(lambda x, k=k: function(grid[k] + x), bounds=ends, options=options)
        minima.append(grid[k] + best.x if best.fun < values[k] else grid[k])
    return sorted(map(float, minima), key=function)
