"""A fit of the spline to the cells of a grid, with a free yield for each of some peaks.

The spline f is the logarithm of the density in the coordinate x. With the degree d, the penalty is

    ∫ (f⁽ᵈ⁾)² exp(−ρ) dx,

and ρ(x) is the roughness. Where W events lie in a unit of x, the fit follows waves up to the wave number
(W exp ρ)^(1 / 2d).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import FitError
from ..model.shapes.components import FoundPeak
from ..solver.spline.poisson import (
    CENTRE,
    COST,
    DEVIANCE,
    FALL,
    LOWER,
    NODES,
    UPPER,
    VOLUME,
    Cells,
    Fit,
    fit_counts,
)
from ..solver.spline.smoother import Posterior, System
from ..spectrum import Floats
from .grid import Grid
from .numbers import SHORTEST_WAVE, SPARE, WALK

PEAK_PRIOR = [0.0, 0.0, 0.0, math.inf]  # free, and not negative
UNSETTLED = 1.0  # a fit has failed if its last step still changed the deviance by so much
FIRST_WAVE = 25.0  # in σ: the shortest that is followed before the roughness has been chosen


def roughness_for(grid: Grid, degree: int, wave: float) -> Floats:
    """The roughness of each cell at which, with one event in it, it follows waves down to so many σ."""
    phases = 2 * math.pi * np.diff(grid.positions) / wave
    return 2 * degree * np.log(phases) - (2 * degree - 1) * np.log(grid.widths)


def _ceilings(grid: Grid, degree: int, wave: float = 0.0) -> Floats:
    """The highest roughness of each cell, for a shortest wave in σ.

    A user's lmax lowers it, to allow only so many modes in a window.
    """
    if modes := grid.category.most_modes:
        wave = max(wave, math.pi * grid.category.window / modes)
    return roughness_for(grid, degree, wave) if wave else np.full(len(grid), math.inf)


def with_half_an_event(grid: Grid, counted: Floats) -> Floats:
    """The counts, and a part of an event spread over the counted cells, lest an empty level fall forever.

    It is a half if they have no events, and fades as those come.
    """
    sizes = np.diff(grid.positions) * counted
    return grid.counts + sizes / (sizes.sum() * (2 + grid.counts @ counted) + 1e-100)


def _cells(grid: Grid, degree: int) -> Cells:
    """The grid as the arrays that the solver fits, for a spline of this degree without peaks."""
    fitted = grid.usable.astype(float)
    return Cells(
        ratios=np.append(grid.widths[1:] / grid.widths[:-1], 1.0),
        exposure=grid.exposure,
        counts=with_half_an_event(grid, fitted),
        fitted=fitted,
        offset=grid.known,
        shapes=grid.floating,
        priors=grid.components.priors,
        scales=(2 * degree - 1) * np.log(grid.widths) - 2 * math.lgamma(degree + 1),
        ceilings=_ceilings(grid, degree),
    )


def _through(grid: Grid, cells: Cells, degree: int, roughness: Floats, events: Floats) -> Floats:
    """The pieces that give about so many events in each cell, by least squares in the logarithm."""
    exposure = np.maximum(cells.exposure.sum(axis=1), 1e-200)
    means = cells.exposure @ np.vander(NODES, degree + 1, increasing=True) / exposure[:, None]
    rows = np.column_stack([means, np.log(events / exposure)])
    # A spline through every cell could swing wildly between them.
    calm = roughness_for(grid, degree, SHORTEST_WAVE) - np.log(events + 1)
    precisions = np.exp(-np.minimum(roughness, calm) - cells.scales)
    # Even a cell without events has a say, lest the spline shoot up there.
    weights = cells.fitted * (events + 1)
    system = System(cells.ratios, rows, weights, precisions, np.zeros(len(rows)))
    posterior = Posterior(system, degree)
    return posterior.changes(posterior.mean[None])[0][0]


def _without_peaks(grid: Grid, events: Floats, peaks: Sequence[FoundPeak]) -> Floats:
    """A first guess of the background: under each peak, the density of the cells beside it."""
    under = np.zeros(len(grid))
    for shape in map(grid.peak_shape, peaks):
        height = grid.counts[shape > 0.5 * shape.max()].max(initial=0.0)
        under += height * shape / (shape.max() + 1e-100)
    is_beside = grid.usable & (under < 0.1 * grid.counts + 0.01)
    if not is_beside.any():
        return events
    exposure = np.maximum(grid.exposure.sum(axis=1), 1e-200)
    cells = np.arange(len(grid))
    densities = np.interp(cells, cells[is_beside], np.log(events / exposure)[is_beside])
    return np.where(is_beside, events, np.minimum(events, exposure * np.exp(densities)))


@dataclass(frozen=True, eq=False)
class Spline:
    """A fitted spline. Its yields are those of the grid's floating components, and then of the peaks.

    A method whose name starts with `with` changes the problem and keeps the point. `fitted` then fits it.
    """

    grid: Grid
    cells: Cells
    peaks: tuple[FoundPeak, ...]
    fit: Fit

    @classmethod
    def first(
        cls,
        grid: Grid,
        degree: int,
        roughness: Floats | None = None,
        peaks: Sequence[FoundPeak] = (),
    ) -> "Spline":
        """A fit from scratch, at a roughness that is held."""
        cells = _cells(grid, degree)
        priors = cells.priors
        yields = np.clip(priors[:, CENTRE], priors[:, LOWER], priors[:, UPPER])
        rest = np.maximum(cells.counts - cells.offset - cells.shapes @ yields, 0.1 * cells.counts)
        rest += min(0.5, cells.counts.mean() + 1e-6)
        if roughness is None:
            roughness = roughness_for(grid, degree, FIRST_WAVE) - np.log(rest + 1)
        rest = _without_peaks(grid, rest, peaks)
        start = fit_counts(
            cells, _through(grid, cells, degree, roughness, rest), yields, roughness, steps=0
        )
        return cls(grid, cells, (), start).with_peaks(peaks).fitted()

    @property
    def degree(self) -> int:
        return self.fit.pieces.shape[1] - 1

    @property
    def peak_yields(self) -> Floats:
        return self.fit.yields[len(self.fit.yields) - len(self.peaks) :]

    @property
    def deviance(self) -> float:
        return self.fit.summary.item(DEVIANCE)

    @property
    def cost(self) -> float:
        """The deviance with the penalty."""
        return self.fit.summary.item(COST)

    @property
    def marginal_cost(self) -> float:
        """−2 log of the marginal likelihood, with the roughness's random walk. It compares equal degrees."""
        effective = self.fit.effective
        variances = WALK**2 * (effective[1:] + effective[:-1]) / 2
        walk = np.diff(self.fit.roughness) ** 2 @ (1 / variances)
        return self.cost + self.fit.summary.item(VOLUME) + float(walk)

    @property
    def effective_parameters(self) -> float:
        """The spline's number of them: its free polynomial, and what the data determine of the rest."""
        return self.degree + float(self.fit.effective.sum())

    @property
    def leverages(self) -> Floats:
        """The share of a fluctuation in each cell that the spline follows there."""
        return self.fit.variances[1] * self.fit.system.weights

    def declared_by_bin(self, cells: slice) -> Floats:
        """The effective events of the declared components in each bin of these cells."""
        rows = self.grid.rows_of(cells)
        floating = self.grid.bins.floating[rows]
        return self.grid.bins.known[rows] + floating @ self.fit.yields[: floating.shape[1]]

    def changes_by_cell(self, posterior: Posterior, directions: Floats) -> Floats:
        """The change of the expectation, (direction, cell), along rows of a posterior's variables."""
        pieces, yields = posterior.changes(directions)
        slopes = self.fit.system.rows[:, : self.degree + 1]
        return np.einsum("dcp,cp->dc", pieces, slopes) + yields @ self.cells.shapes.T

    def fitted(self, choose: bool = False, spare: float = SPARE) -> "Spline":
        """The fit from its present point. choose=True lets the data choose the roughness too."""
        start = self.fit
        prior = (WALK**2, spare) if choose else ()
        fit = fit_counts(self.cells, start.pieces, start.yields, start.roughness, *prior)
        if not np.isfinite(fit.summary).all():
            raise self._failure()
        return replace(self, fit=fit)

    def settled(self) -> "Spline":
        """Itself, if its fit has converged. On the way to the peaks, a fit need not."""
        if abs(self.fit.summary[FALL]) > UNSETTLED:
            raise self._failure()
        return self

    def _failure(self) -> FitError:
        low, high = self.grid.edges[[0, -1]]
        return FitError(
            f"No smooth curve could be fitted to the data from {low:g} to {high:g}. "
            "Veto their sharpest features, or fit a shorter range."
        )

    def with_roughness(self, roughness: Floats) -> "Spline":
        return replace(self, fit=self.fit._replace(roughness=roughness))

    def with_shortest_wave(self, wave: float) -> "Spline":
        """The spline with its roughness capped, to follow no wave under so many σ. 0 lifts the cap."""
        ceilings = _ceilings(self.grid, self.degree, wave)
        roughness = np.minimum(self.fit.roughness, ceilings - np.log(self.fit.smooth + 1))
        return replace(self, cells=self.cells._replace(ceilings=ceilings)).with_roughness(roughness)

    def with_degree(self, degree: int) -> "Spline":
        """As nearly the same curve as this degree can give, with a roughness that follows the same waves."""
        cells = _cells(self.grid, degree)._replace(
            shapes=self.cells.shapes, priors=self.cells.priors
        )
        densities = np.log((self.fit.smooth + 1) / self.grid.widths)
        roughness = (self.fit.roughness + densities) * degree / self.degree - densities
        pieces = _through(self.grid, cells, degree, roughness, np.maximum(self.fit.smooth, 1e-5))
        return replace(self, cells=cells, fit=self.fit._replace(pieces=pieces, roughness=roughness))

    def with_peaks(self, peaks: Sequence[FoundPeak], yields: Sequence[float] = ()) -> "Spline":
        """The spline with these peaks instead of its present ones.

        By default a peak that it has keeps its yield, and a new one starts with the excess under it.
        """
        declared = len(self.fit.yields) - len(self.peaks)
        shapes = list(self.cells.shapes.T[:declared])
        starts = self.fit.yields[:declared].tolist()
        excess = self.cells.fitted * (self.cells.counts - self.fit.total)
        for peak in peaks:
            if peak in self.peaks:
                column = declared + self.peaks.index(peak)
                shapes.append(self.cells.shapes[:, column])
                starts.append(self.fit.yields[column])
            else:
                shapes.append(shape := self.grid.peak_shape(peak))
                starts.append(max(shape @ excess / (shape @ shape + 1e-100), 0.0))
        starts[declared : declared + len(yields)] = yields
        priors = np.vstack([self.cells.priors[:declared], *[PEAK_PRIOR] * len(peaks)])
        columns = np.reshape(shapes, (-1, len(self.grid))).T
        cells = self.cells._replace(shapes=columns, priors=priors)
        return Spline(self.grid, cells, tuple(peaks), self.fit._replace(yields=np.array(starts)))

    def part(self, cells: slice) -> "Spline":
        """The spline of these cells alone, without the peaks that hardly reach them."""
        grid = self.grid.part(cells)
        by_cell = [name for name in Cells._fields if name != "priors"]
        data = self.cells._replace(**{name: getattr(self.cells, name)[cells] for name in by_cell})
        by_cell = ["pieces", "roughness", "smooth", "total"]
        fit = self.fit._replace(**{name: getattr(self.fit, name)[cells] for name in by_cell})
        shapes = data.shapes[:, len(fit.yields) - len(self.peaks) :]
        noise = np.sqrt(np.abs(fit.total[:, None]) + 1)
        reaches = (shapes * self.peak_yields > 0.01 * noise).any(axis=0)
        peaks = [peak for peak, kept in zip(self.peaks, reaches, strict=True) if kept]
        return Spline(grid, data, self.peaks, fit).with_peaks(peaks)
