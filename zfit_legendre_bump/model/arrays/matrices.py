"""The solver's arrays for the modes, and the changes that apply to whole windows."""

from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from ...solver.legendre import fill_legendre
from ...solver.problem import Curves, Problems
from ...spectrum import Floats
from ..families import Family
from ..parameters import filled
from ..windows import in_coordinate, to_unit_interval

# From a shape's integrals over the quarters of a bin to Gauss weights for the cubic that has them.
_NODES, _WEIGHTS = legendre.leggauss(4)
_QUARTERS = np.diff([legendre.Legendre.basis(n).integ()(np.linspace(-1, 1, 5)) for n in range(4)])
_TO_NODES = np.linalg.inv(_QUARTERS) @ legendre.legvander(_NODES, 3).T * _WEIGHTS


def penalties(penalty: float | str, bins: NDArray[np.int64]) -> Floats:
    """The penalty for one parameter in each window: the number given, or log(bins) for BIC."""
    if penalty == "bic":
        return np.log(bins)
    # Cross validation sets its own later.
    return filled(2.0 if isinstance(penalty, str) else penalty, len(bins))


def bare_problems(
    family: Family,
    edges: Floats,
    source: NDArray[np.int64],
    bins: NDArray[np.int64],
    penalty: float | str,
    middle: NDArray[np.int64],
    side_rows: int,
    link: str,
) -> Problems:
    """The modes alone, for one row of edges per window; the other columns are still to be set."""
    count, width = source.shape
    size = family.parameters
    columns = np.empty((count, size, width))
    first_mode = size - 1 - len(family.modes)
    ends = fill_legendre(edges, family.degrees, columns, first_mode)
    return Problems(
        columns=columns,
        offset=np.zeros((count, width)),
        lows=ends[0],
        highs=ends[1],
        source=source,
        bins=bins,
        middle=middle,
        side_rows=np.zeros((count, side_rows, size)),
        side_terms=np.zeros((count, side_rows, 5)),
        penalty=penalties(penalty, bins),
        members=family.members,
        charges=family.charges,
        shared=family.shared,
        curves=Curves(first_mode, family.degrees, link == "log"),
    )


def copied(problems: Problems) -> Problems:
    """The problems with a copy of each array that the signal and the components are written into."""
    return problems._replace(
        columns=problems.columns.copy(),
        offset=problems.offset.copy(),
        side_rows=problems.side_rows.copy(),
        side_terms=problems.side_terms.copy(),
    )


def quartered(edges: Floats) -> Floats:
    """Each row of edges with every bin cut into four equal ones."""
    inner = edges[:, :-1, None] + np.diff(edges)[:, :, None] * np.arange(4) / 4
    return np.column_stack([inner.reshape(len(edges), -1), edges[:, -1]])


def modes_times_shape(
    edges: Floats, modes: NDArray[np.int64], quarters: Floats, coordinate: Any
) -> Floats:
    """∫ Pℓ shape over each bin, (window, mode, bin), given the shape's share of each quarter bin.

    The shape is scaled to a mean of 1 on [-1, 1], so a flat one leaves the modes as they are.
    """
    nodes = edges[:, :-1, None] + np.diff(edges)[:, :, None] * (_NODES + 1) / 2
    points = np.hstack([edges[:, :1], nodes.reshape(len(edges), -1), edges[:, -1:]])
    x = to_unit_interval(in_coordinate(coordinate, points))[:, 1:-1].reshape(nodes.shape)
    weights = (2 * quarters / quarters.sum(axis=1, keepdims=True)).reshape(x.shape) @ _TO_NODES
    return np.einsum("wbn,wbnm->wmb", weights, legendre.legvander(x, modes.max())[..., modes])


def per_effective_event(problems: Problems, weights: Floats) -> Problems:
    """The problems with their expectations in units of each bin's event weight."""
    return problems._replace(
        columns=problems.columns / weights[:, None], offset=problems.offset / weights
    )


def keeping(problems: Problems, kept: NDArray[np.bool_]) -> Problems:
    """The problems with only the bins that are kept. The others leave the likelihood and the domain."""
    order = np.argsort(~kept, axis=1, kind="stable")[:, : kept.sum(axis=1).max()]

    def taken(values: Any) -> Any:
        """An array by bin, with the kept bins first in each window."""
        indices = order[:, None] if values.ndim == 3 else order
        return np.ascontiguousarray(np.take_along_axis(values, indices, -1))

    by_bin = ("columns", "offset", "lows", "highs", "source")
    return problems._replace(
        **{name: taken(getattr(problems, name)) for name in by_bin},
        bins=kept.sum(axis=1),
    )
