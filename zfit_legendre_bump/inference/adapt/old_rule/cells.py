"""The merging of a window's bins into the cells of quick fits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ....model.arrays.assembly import component_shapes
from ....model.category import Category
from ....model.parameters import at_masses
from ....model.windows import in_coordinate, to_unit_interval
from ....solver.quick.scoring import Cells
from ....spectrum import Floats

FINEST = 0.5  # in σ: finer bins are merged
# Modes in log m resolve as little of the high end as σ/m there is smaller than at the low end.
MOST_UNEVEN = 10.0


def coordinate_for(category: Category, bins: slice) -> str:
    """The name of the coordinate: the user's, or else log wherever that is possible and not too uneven."""
    if given := category.background.coordinate:
        return "given" if callable(given) else given
    edges = category.spectrum.edges[bins.start : bins.stop + 1]
    if edges[0] <= 0:
        return "linear"
    sigmas_per_decade = np.diff(category.positions[bins.start : bins.stop + 1]) / np.diff(
        np.log10(edges)
    )
    return "log" if sigmas_per_decade[-1] < MOST_UNEVEN * sigmas_per_decade[0] else "linear"


def cell_starts(
    category: Category, bins: slice, most_cells: int, core: NDArray[np.bool_] | None = None
) -> NDArray[np.int64]:
    """The first of the window's bins in each cell. The bins of the core, if given, are one cell."""
    positions = category.positions[bins.start : bins.stop + 1]
    width = max(FINEST, np.ptp(positions) / most_cells)
    labels = np.floor((0.5 * (positions[1:] + positions[:-1]) - positions[0]) / width)
    if core is not None:
        labels[core] = -1
    changes = (np.diff(labels) != 0) | np.diff(category.usable[bins])
    return np.append(0, np.flatnonzero(changes) + 1)


def component_terms(
    category: Category, edges: Floats, following: bool = True
) -> tuple[Floats, list[Floats]]:
    """In events: the sum of the components whose yields are known, and the shapes of the others.

    A free one that is normalised in each window is as smooth as the exponent, and is left to it.
    following=False leaves the known ones of that kind to it as well.
    """
    offset = np.zeros(len(edges) - 1)
    free: list[Floats] = []
    components = [
        component
        for component in category.components
        if not component.shape.follows_window or (following and not component.is_free)
    ]
    if not components:
        return offset, free
    middle = edges[[len(edges) // 2]]
    kept = replace(category, background=replace(category.background, components=components))
    for component, (shape,) in zip(
        components, component_shapes(kept, edges[None], middle), strict=True
    ):
        if component.events is None or component.is_free:
            free.append(shape)
        else:
            offset += max(at_masses("events", component.events, middle)[0], 0.0) * shape
    return offset, free


def cells_of(
    category: Category,
    bins: slice,
    coordinate: str,
    starts: NDArray[np.int64],
    peaks: Sequence[Floats],
    following: bool = True,
) -> Cells:
    """These bins merged into cells from the starts on, for a quick fit.

    peaks are shapes whose yields float, by bin. They come after the free components.
    """
    spectrum = category.spectrum
    edges = spectrum.edges[bins.start : bins.stop + 1]
    function = category.background.coordinate if coordinate == "given" else coordinate
    unit = to_unit_interval(in_coordinate(function, edges))
    offset, free = component_terms(category, edges, following)
    in_events = np.array([np.diff(unit), offset, *free, *peaks])
    exposure, offset, *shapes = np.add.reduceat(in_events / spectrum.weights[bins], starts, axis=1)
    return Cells(
        lows=unit[starts],
        highs=np.append(unit[starts[1:]], 1.0),
        exposure=exposure,
        fitted=category.usable[bins][starts],
        counts=np.add.reduceat(spectrum.effective_counts[bins], starts),
        offset=offset,
        shapes=np.reshape(shapes, (-1, len(starts))).T,
    )
