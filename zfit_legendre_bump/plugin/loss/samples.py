"""zfit's data, binned or not, as the spectra that the engine fits."""

import math
from collections import OrderedDict
from typing import Any, NamedTuple

import numpy as np
import zfit

from ...errors import InputError
from ...model.arrays.chi_square import ChiSquare
from ...model.arrays.unbinned import event_spectrum, with_weights
from ...spectrum import Floats, Spectrum
from ..bin_shares import Grid, grid_of
from ..evaluation import Values, number
from ..hunt_inputs import binned_counts
from ..spaces import edges_of, within
from .chi_squares import CHI_SQUARES, chi_square_of, inflation
from .layouts import PLAIN, EventLayout, Layout
from .product_samples import Rows, binned_rows, event_rows, mass_first, other_columns, rows_in_bins
from .terms import ZfitModel

FEWEST_CELLS = 256
MOST_CELLS = 2**14
SIGNED_CELLS = 2048  # events with negative weights are simply binned
CELLS_PER_SIGMA = 6
ROUGH = 1e-5  # a cell in which a shape has a step or a kink of this size is divided
REMEMBERED = 128
MEASURED = "measured"
TOY = "toy"
ASIMOV = "Asimov"


class Sample(NamedTuple):
    spectrum: Spectrum  # the rows that are fitted
    histogram: Spectrum  # in ordinary bins of the mass
    grid: Grid
    constant: float  # to add to the deviance
    key: Any  # it changes when the data do
    kind: str  # MEASURED, TOY or ASIMOV
    layout: Layout = PLAIN
    chi_square: ChiSquare | None = None

    def binned(self, model: ZfitModel) -> "Sample":
        """Its histogram of the mass, with a Poisson likelihood."""
        grid = grid_of(self.histogram.edges, model.ends)
        return self._replace(spectrum=self.histogram, grid=grid, layout=PLAIN, chi_square=None)

    def with_rows(self, rows: Rows) -> "Sample":
        return self._replace(layout=rows.layout, spectrum=rows.spectrum, constant=rows.constant)

    def for_toys(self, model: ZfitModel) -> "Sample":
        """With rows that cover the whole range. Those of a product's events only lie where events are."""
        if not isinstance(self.layout, EventLayout):
            return self
        events = self.spectrum.counts[len(self.histogram.counts) :]
        rows = rows_in_bins(model, self.layout, events, self.histogram)
        return self.binned(model).with_rows(rows)

    @property
    def inflation(self) -> float:
        """The factor by which its loss overstates any difference in Λ."""
        return inflation(self.chi_square, self.spectrum)


def events_in(data: Any) -> float:
    if isinstance(data, zfit.data.BinnedData):
        return float(np.sum(data.values()))
    return float(len(data.value()) if data.weights is None else np.sum(data.weights))


def is_weighted(data: Any) -> bool:
    if isinstance(data, zfit.data.BinnedData):
        return binned_counts(data, data.space.obs[0]).variances is not None
    return data.weights is not None


def _even_cells(model: ZfitModel, count: int) -> Floats:
    even = np.linspace(model.ends[0], model.ends[-1], count + 1)
    apart = np.abs(even[:, None] - model.ends).min(axis=1) > 1e-3 * np.ptp(even) / MOST_CELLS
    return np.union1d(even[apart], model.ends)


def cells_needed(model: ZfitModel, values: Values, count: int = FEWEST_CELLS) -> int:
    """So many even cells that the narrowest peak has CELLS_PER_SIGMA."""
    while model.others and count < MOST_CELLS:
        grid = grid_of(_even_cells(model, count), model.ends)
        narrowest = min(grid.width(term, values) for term in model.others)
        if CELLS_PER_SIGMA * np.ptp(model.ends) <= count * narrowest:
            break
        count *= 2
    return count


def _cells(model: ZfitModel, values: Values, count: int) -> Floats:
    """Even cells, of which those where a shape is rough are cut in eight, three times over."""
    cells = _even_cells(model, count)
    if not model.shapes:
        return cells
    for _ in range(3):
        grid = grid_of(cells, model.ends)
        roughness = np.max([grid.roughness(term, values) for term in model.shapes], axis=0)
        rough = np.argsort(-roughness)[: min(np.sum(roughness > ROUGH), 200)]
        cells = np.union1d(cells, np.linspace(grid.pieces[rough], grid.pieces[rough + 1], 9)[1:-1])
    return cells


def _check_toy_size(model: Any, events: float, bins: int) -> None:
    if not model.is_extended or abs(events - bins) > 6 * math.sqrt(bins):
        return
    expected = number(model.get_yield())
    if abs(events - expected) > 8 * math.sqrt(max(expected, events)):
        raise InputError(
            f"This toy has {events:g} events in {bins} bins, and the model expects {expected:.0f}: hepstats "
            "takes the number of bins for that of the events. Give the calculator sampler=lb.BinnedSampler()."
        )


def _with_chi_square(sample: Sample, loss: Any, model: ZfitModel, data: Any) -> Sample:
    values = mass_first(model, data, data.values()).ravel()
    variances = data.variances()
    variances = None if variances is None else mass_first(model, data, variances).ravel()
    chi_square = chi_square_of(loss, values, variances, sample.spectrum)
    key = *sample.key, hash(chi_square.precisions.tobytes()), chi_square.power
    return sample._replace(chi_square=chi_square, key=key)


class Samples:
    """Those that a minimizer has met. hepstats makes Asimov sets and toys that forget the weights."""

    def __init__(self) -> None:
        self._known: OrderedDict[Any, Any] = OrderedDict()

    def _remembered(self, key: Any, value: Any) -> Any:
        self._known[key] = value
        self._known.move_to_end(key)
        while len(self._known) > REMEMBERED:
            self._known.popitem(last=False)
        return value

    def refine(self, model: ZfitModel, values: Values) -> bool:
        """Take finer cells if a fitted peak has become too narrow for the present ones, and say so."""
        count = self._known.get((model.pdf, "cells"))
        if count is None or 4 * count > MOST_CELLS:
            return False
        grid = grid_of(_even_cells(model, count), model.ends)
        widths = [grid.width(term, values) for term in model.others]
        if min(widths, default=math.inf) * count > 0.5 * CELLS_PER_SIGMA * np.ptp(model.ends):
            return False
        self._remembered((model.pdf, "cells"), 4 * count)
        return True

    def _unbinned(self, model: ZfitModel, data: Any, values: Values) -> Sample:
        masses = np.asarray(data.value(model.mass), float).ravel()
        others = other_columns(model, data)
        weights = None if data.weights is None else np.asarray(data.weights, float)
        count = self._known.get((model.pdf, "cells")) or cells_needed(model, values)
        self._remembered((model.pdf, "cells"), count)
        columns = [masses, *others.values(), *([] if weights is None else [weights])]
        key = tuple(hash(column.tobytes()) for column in columns)
        if (model.pdf, key, count) in self._known:
            return self._remembered((model.pdf, key, count), self._known[model.pdf, key, count])
        if not np.isfinite(masses if weights is None else masses + weights).all():
            raise InputError("The data hold a mass or a weight that is not finite.")
        if len(outside := masses[~within(model.live, masses)]):
            raise InputError(
                f"{len(outside)} events lie outside the range of the model {model.pdf.name!r}, such as "
                f"one at {outside[0]:g}. Give the data the same range."
            )
        signed = weights is not None and weights.min() < 0
        cells = _cells(model, values, max(count, SIGNED_CELLS) if signed else count)
        made = event_spectrum(masses, weights, cells, _even_cells(model, FEWEST_CELLS))
        grid = Grid(made.spectrum.edges, model.ends, None if signed else cells)
        kind = TOY if hasattr(data, "resample") else MEASURED
        sample = Sample(made.spectrum, made.histogram, grid, made.constant, key, kind)
        if others:
            rows = event_rows(model, values, made.histogram, masses, others, weights)
            sample = sample._replace(grid=Grid(cells, model.ends, cells)).with_rows(rows)
        return self._remembered((model.pdf, key, count), sample)

    def _binned(self, model: ZfitModel, data: Any) -> Sample:
        spectrum = binned_counts(data, model.mass)
        toy = hasattr(data, "resample")
        edges = edges_of(model.pdf.space, model.mass)
        if edges.shape != spectrum.edges.shape or not np.allclose(
            edges, spectrum.edges, rtol=0, atol=1e-6 * np.diff(edges).min()
        ):
            raise InputError(
                f"The data have {len(spectrum.counts)} bins, which are not the {len(edges) - 1} of the model."
            )
        if toy:
            _check_toy_size(model.pdf, spectrum.counts.sum(), np.size(data.values()))
        asimov = spectrum.variances is None and bool((spectrum.counts % 1).any())
        if asimov:
            spectrum = with_weights(spectrum.counts, edges, self._known.get((model.pdf, "weights")))
        key = hash(np.asarray(data.values()).tobytes()), hash(spectrum.weights.tobytes())
        kind = TOY if toy else ASIMOV if asimov else MEASURED
        sample = Sample(spectrum, spectrum, grid_of(edges, model.ends), 0.0, key, kind)
        if not model.other_observables:
            return sample
        known = self._known.get((model.pdf, key))  # its layout remembers the cofactors
        return self._remembered(
            (model.pdf, key), known or sample.with_rows(binned_rows(model, data, spectrum))
        )

    def of(self, loss: Any, model: ZfitModel, data: Any, values: Values) -> Sample:
        """For one model of a loss, and its data."""
        is_binned = isinstance(data, zfit.data.BinnedData)
        sample = self._binned(model, data) if is_binned else self._unbinned(model, data, values)
        if isinstance(loss, CHI_SQUARES):
            sample = _with_chi_square(sample, loss, model, data)
        weighted = sample.histogram.variances is not None
        if sample.kind == MEASURED:
            self._remembered((model.pdf, "weights"), sample.histogram.weights if weighted else None)
        elif not weighted and self._known.get((model.pdf, "weights")) is not None:
            raise InputError(
                "The data are weighted and this toy is not, so it cannot stand for them. Use "
                "lb.EnvelopeCalculator(loss, toys=...), or another minimizer if the toys are meant."
            )
        return sample
