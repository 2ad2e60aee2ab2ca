"""Integrals of a density over many bins at once.

SciPy's adaptive routines call the function once per point or per interval. A zfit PDF takes a
millisecond a call whatever the size, so here each level of refinement is a single call.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from ...errors import InputError
from ...spectrum import Floats

Density = Callable[[Floats], Floats]

# Gauss-Lobatto nodes include both ends, so a jump cannot hide between a node and an edge.
_P6 = legendre.Legendre.basis(6)
_NODES = np.concatenate([[-1.0], np.sort(_P6.deriv().roots()), [1.0]])
_WEIGHTS = 1 / (42 * _P6(_NODES) ** 2)
_WHOLE = (_NODES + 1) / 2
_POINTS = np.concatenate([_WHOLE, _WHOLE / 2, (_WHOLE + 1) / 2])
PRECISION = 1e-12
MAX_LEVELS = 45
MAX_PANELS = 100_000  # beyond the bins: a noisy function would otherwise be split for ever


def evaluated(name: str, function: Density, points: Floats) -> Floats:
    """Call a user's function on an array, and check what comes back."""
    try:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(np.asarray(function(points), dtype=float), points.shape)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} cannot be evaluated on an array of masses: {error!r}.") from error
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        raise InputError(
            f"{name} is {values[bad[0]]:g} at {points[bad[0]]:g}, "
            "but it must be finite and not negative."
        )
    return values


def bin_integrals(
    name: str, density: Density, edges: Floats, breaks: Floats | None = None
) -> Floats:
    """The integral of a density over each bin. Breaks are further cuts, which show a narrow peak."""
    cuts = edges
    if breaks is not None:
        cuts = np.union1d(edges, breaks[(breaks > edges[0]) & (breaks < edges[-1])])
    low = cuts[:-1]
    width = np.diff(cuts)
    owner = np.minimum(np.searchsorted(edges, low, side="right"), len(edges) - 1) - 1
    integrals = np.zeros(len(edges) - 1)
    floor = 0.0
    for level in range(MAX_LEVELS):
        points = (low[:, None] + width[:, None] * _POINTS).ravel()
        values = evaluated(name, density, points).reshape(-1, 3, len(_NODES))
        sums = (values * _WEIGHTS).sum(axis=2) * width[:, None]
        whole = sums[:, 0]
        halves = 0.5 * (sums[:, 1] + sums[:, 2])
        floor = max(floor, 1e-3 * PRECISION * halves.sum())
        # The halves of a smooth function are some 4,000 times better than their difference.
        rough = np.abs(whole - halves) > 100 * PRECISION * halves + floor
        if level == MAX_LEVELS - 1 or rough.sum() > MAX_PANELS + len(cuts):
            rough[:] = False
        np.add.at(integrals, owner[~rough], halves[~rough])
        if not rough.any():
            break
        half = width[rough] / 2
        low = np.concatenate([low[rough], low[rough] + half])
        width = np.tile(half, 2)
        owner = np.tile(owner[rough], 2)
    return integrals


def peak_breaks(centre: float, sigma: float) -> Floats:
    """Cuts that resolve a peak, and follow its tails out to 1e12 sigma."""
    side = np.concatenate([np.arange(1.0, 12.0), 12 * 2.0 ** np.arange(38)])
    return centre + sigma * np.concatenate([-side[::-1], [0.0], side])
