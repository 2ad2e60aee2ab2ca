"""Data in the mass and in further observables, as the rows of a layout."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from ...errors import InputError
from ...model.arrays.unbinned import with_weights
from ...spectrum import Floats, Spectrum
from ..evaluation import Values
from ..spaces import edges_of, limits_of
from .layouts import BinLayout, EventLayout, Layout
from .terms import ZfitModel

OTHER_BINS = 40  # of all the other observables together, where events must be put in bins


class Rows(NamedTuple):
    layout: Layout
    spectrum: Spectrum  # its edges only count the rows
    constant: float  # from its deviance to twice the extended negative log-likelihood


def _as_spectrum(counts: Floats, scales: Floats, histogram: Spectrum) -> Spectrum:
    """Of rows. The scales of their weights count only if the histogram has weights."""
    weights = None if histogram.variances is None else scales
    return with_weights(counts, np.arange(len(counts) + 1, dtype=float), weights)


def other_columns(model: ZfitModel, data: Any) -> dict[str, Floats]:
    """The events' values of each observable but the mass."""
    columns = {
        name: np.asarray(data.value(name), float).ravel() for name in model.other_observables
    }
    for name, column in columns.items():
        low, high = limits_of(model.pdf.norm.with_obs(name))
        if len(outside := column[~((column >= low) & (column <= high))]):
            raise InputError(
                f"{len(outside)} events lie outside the range of {name!r} in the model "
                f"{model.pdf.name!r}, such as one at {outside[0]:g}. Give the data the same range."
            )
    return columns


def event_rows(
    model: ZfitModel,
    values: Values,
    histogram: Spectrum,
    masses: Floats,
    others: dict[str, Floats],
    weights: Floats | None,
) -> Rows:
    """With the unbinned likelihood. histogram has the events in the cells of the mass."""
    if weights is not None and weights.min() < 0:
        raise InputError(
            "A product cannot be fitted to events with negative weights. Fit the mass alone, or put "
            "the data and the model in bins with to_binned()."
        )
    order = np.argsort(masses, kind="stable")
    columns = {name: column[order] for name, column in others.items()}
    layout = EventLayout(histogram.edges, masses[order], columns, model, values)
    events = np.ones(len(masses)) if weights is None else weights[order]
    scales = histogram.weights[layout.owners]
    counts = layout.copied(0 * histogram.counts, events)
    spectrum = _as_spectrum(counts, layout.copied(histogram.weights, scales), histogram)
    effective = events / scales
    constant = effective.sum() - xlogy(effective, events / layout.volumes).sum()
    return Rows(layout, spectrum, 2 * float(constant + math.lgamma(effective.sum() + 1)))


def _bin_rows(counts: Floats, edges: dict[str, Floats], histogram: Spectrum) -> Rows:
    layout = BinLayout(edges)
    scales = layout.copied(histogram.weights, np.empty(0))
    return Rows(layout, _as_spectrum(counts.ravel(), scales, histogram), 0.0)


def mass_first(model: ZfitModel, data: Any, values: Any) -> Floats:
    """Some values for each bin of the data, with the mass as the first axis."""
    axes = [data.space.obs.index(name) for name in (model.mass, *model.other_observables)]
    return np.transpose(np.asarray(values, float), axes)


def binned_rows(model: ZfitModel, data: Any, histogram: Spectrum) -> Rows:
    """Of zfit's binned data. histogram is their projection on the mass."""
    counts = mass_first(model, data, data.values())
    if counts.min() < -1e-9 * counts.max():
        raise InputError(f"A bin of the data has {counts.min():g} events. Use wider bins.")
    edges = {name: edges_of(data.space, name) for name in model.other_observables}
    return _bin_rows(np.abs(counts), edges, histogram)


def rows_in_bins(
    model: ZfitModel, layout: EventLayout, events: Floats, histogram: Spectrum
) -> Rows:
    """The events of a layout, with these weights, in bins of the other observables.

    Half of the edges part equal shares of the events. The rest are evenly spaced, since a signal may stand
    out in a tail that has few of them.
    """
    count = math.ceil(OTHER_BINS ** (1 / len(layout.others)) / 2) + 1
    edges = {}
    for name, column in layout.others.items():
        inner = np.quantile(column, np.arange(1, count) / count)
        low, high = limits_of(model.pdf.norm.with_obs(name))
        edges[name] = np.union1d(inner, np.linspace(low, high, count + 1))
    points = np.column_stack([layout.masses, *layout.others.values()])
    counts = np.histogramdd(points, [histogram.edges, *edges.values()], weights=events)[0]
    return _bin_rows(counts, edges, histogram)
