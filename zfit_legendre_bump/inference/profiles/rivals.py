"""Which other submodels could beat a fit, once the non-linear parameters follow them."""

import math
from typing import NamedTuple

import numpy as np

from ...solver.query import Minima
from ...spectrum import Floats
from .descent import Landscape, Point
from .linearised import fitted
from .solvers import Families

BEAM = 64  # combinations of submodels that are carried from one channel to the next
NEAR = 3.0  # in Λ: a combination further above the fit is not carried
# To first order in the shapes' change, a submodel gains what its parabola promises. As in the general
# solver, their bend is allowed to take away a part of any curvature. A shape in Python may have more of it.
BEND = 2.5


class Parabolas(NamedTuple):
    """Λ of several combinations of submodels, near one point."""

    submodels: np.ndarray  # (combination, channel)
    value: Floats
    gradient: Floats
    hessian: Floats

    def taken(self, rows: np.ndarray) -> "Parabolas":
        return Parabolas(*(field[rows] for field in self))

    def plus(self, switches: "Parabolas") -> "Parabolas":
        """Each combination with each switch."""
        sums = (a[:, None] + b for a, b in zip(self, switches, strict=True))
        return Parabolas(*(field.reshape(-1, *field.shape[2:]) for field in sums))

    def hopes(self, room: Floats, reaches: Floats) -> Floats:
        """The least value of each, if the shapes' bend leaves it only 1 / BEND of its curvature."""
        free = ~(((room[0] == 0) & (self.gradient >= 0)) | ((room[1] == 0) & (self.gradient <= 0)))
        units = free / np.sqrt(np.abs(np.einsum("cii->ci", self.hessian)) + reaches**-2)
        hessian = (self.hessian + np.diag(reaches**-2)) * units[:, None] * units[..., None]
        # With a few events, the parabola of a far submodel can be absurdly steep.
        slope = np.clip(self.gradient * units, -1e50, 1e50)[..., None]
        moves = np.linalg.solve(hessian + 1e-9 * np.eye(len(reaches)), slope)
        gain = 0.5 * np.abs((slope * moves).sum(axis=(1, 2)))
        return self.value - BEND * gain


def rivals(
    landscape: Landscape, point: Point, families: Families, limits: Floats
) -> list[tuple[int, ...]]:
    """The most promising first. Every submodel is fitted at the point, which gives its slope there."""
    size = len(point.values)
    current = np.array(point.submodels)
    gradient, hessian = landscape.surcharge_derivatives(point.values)
    tables = []
    strengths = landscape.strengths(point.values, limits)
    for c, near in enumerate(landscape.linearised(point, limits)):
        places = landscape.places[c]
        each = [(m, m + 1) for m in range(*families[c])]
        fits = fitted(landscape.channels[c], point.values[places[:-1]], each, strengths)
        kept = (fits.value < math.inf) & (fits.submodel != current[c])
        fits = Minima(
            *(np.concatenate([a, b[kept]]) for a, b in zip(point.fits[c], fits, strict=True))
        )
        lift = np.eye(size)[places]
        switch = np.eye(len(current), dtype=int)[c]
        table = Parabolas(
            np.outer(fits.submodel.astype(int), switch),
            fits.value,
            near.gradients(fits) @ lift,
            lift.T @ near.hessians(fits) @ lift,
        )
        gradient = gradient + table.gradient[0]
        hessian = hessian + table.hessian[0]
        tables.append(Parabolas(*(field - field[0] for field in table)))
    beam = here = Parabolas(current[None], np.zeros(1), gradient[None], hessian[None])
    room = landscape.room(point.values, limits)
    reaches = landscape.reaches_at(point.values, hessian)
    for switches in tables:
        beam = beam.plus(switches.taken(here.plus(switches).hopes(room, reaches) < NEAR))
        hopes = beam.hopes(room, reaches)
        beam = beam.taken(np.argsort(hopes, kind="stable")[: min(BEAM, np.sum(hopes < NEAR))])
    return list(map(tuple, beam.submodels[beam.hopes(room, reaches) < 0].tolist()))
