"""What the rest of the spectrum says about the background in one window.

Linearised at the blind fit, that is a Gaussian constraint on the spline in the window. Its principal
axes, in units of the window's Poisson noise, are the window's modes. Each has a constraint of its own, and
they are independent. A fit of the window with them is the fit of the whole spectrum, to first order.
"""

import numpy as np

from ..model.adapted import Reading
from ..solver.spline.poisson import HELD
from ..solver.spline.smoother import Posterior
from .numbers import FLOOR
from .spline import Spline

# In units of the Poisson noise. A tighter mode adds under 0.05% to any error, and is left out.
NEGLIGIBLE = 0.03
FREE = 1e3  # a looser constraint is none, and is narrowed to this so that it costs no digits


class WindowModes:
    """The modes of a window, which is some cells of a blind fit. Arrays are in effective events by bin."""

    def __init__(self, blind: Spline, cells: slice) -> None:
        self._blind = blind
        grid = blind.grid
        system = blind.fit.system
        self._weights = system.weights.copy()
        self._weights[cells] = 0.0

        # A broad component and the signal float in the window's own fit, so here they are held.
        declared = [grid.category.components[k] for k in grid.components.indices]
        is_held = [part.mass is None for part in declared] + [False] * len(blind.peaks)
        is_held[-1] = True
        held = len(grid) + np.flatnonzero(is_held)
        precisions = system.precisions.copy()
        precisions[held] = HELD
        prior_steps = system.prior_steps.copy()
        prior_steps[held] = 0.0
        outside = system._replace(
            weights=self._weights, precisions=precisions, prior_steps=prior_steps
        )
        self._posterior = Posterior(outside, blind.degree, cells)

        noise = np.sqrt(np.abs(blind.fit.total[cells]) + FLOOR)
        whitened = self._posterior.slopes * (grid.usable[cells] / noise)[:, None]
        _, sizes, directions = np.linalg.svd(whitened, full_matrices=False)
        count = max(np.count_nonzero(sizes > NEGLIGIBLE), 1)
        self._directions = directions[:count]

        integrals = grid.integrals(cells, blind.fit.pieces)
        pieces = self._posterior.changes(self._directions)[0][:, cells]
        by_bin = pieces.repeat(np.diff(grid.borders[cells.start : cells.stop + 1]), axis=1)
        narrowing = FREE / np.maximum(sizes[:count], FREE)
        self.smooth = integrals[:, 0]
        # What a pull of 1 adds to each bin, and the pull that the other cells measure.
        self.columns = np.einsum("mbp,bp->mb", by_bin, integrals) * narrowing[:, None]
        self.pulls = self._directions @ self._posterior.mean

    def response(self) -> Reading:
        """How far each mode's measured pull would move, if another spectrum took the place of the data."""
        grid = self._blind.grid
        by_cell = self._blind.changes_by_cell(self._posterior, self._directions) * self._weights
        return Reading.of(grid.borders, by_cell, grid.counts)
