"""What is shown of a curve: its error in each bin, its goodness of fit and its peaks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..solver.spline.smoother import Posterior
from ..spectrum import Floats
from .spline import Spline

LEAST_EXPECTED = 5.0  # events in a group of cells, for the χ² distribution to hold
PEAK_PARAMETERS = 3  # a yield, a position and a width


class Peak(NamedTuple):
    """A strong peak beside the curve."""

    mass: float
    sigma: float
    events: float
    error: float  # of the events, at this position and width


def errors_by_bin(spline: Spline) -> Floats:
    """The error of each bin's expectation without the peaks, in effective events."""
    grid = spline.grid
    cells = slice(0, len(grid))
    centres = grid.category.spectrum.centres[grid.bins_of(cells)]
    smooth = grid.integrals(cells, spline.fit.pieces)[:, 0]
    relative = np.sqrt(np.abs(spline.fit.variances[1])) / spline.fit.smooth
    variances = (smooth * np.interp(centres, grid.centres, relative)) ** 2
    declared = grid.floating.shape[1]
    if not declared:
        return np.sqrt(variances)

    # Each independent combination of the yields moves the components, and the spline against them.
    posterior = Posterior(spline.fit.system, spline.degree)
    directions = np.eye(
        len(spline.fit.yields), len(posterior.mean), len(posterior.mean) - len(spline.fit.yields)
    )
    pieces, yields = posterior.changes(directions)
    shares = np.einsum("dcp,cp->dc", pieces, spline.fit.system.rows[:, : spline.degree + 1])
    for share, change in zip(shares / spline.fit.smooth, yields[:, :declared], strict=True):
        of_spline = smooth * np.interp(centres, grid.centres, share)
        variances += (of_spline + grid.bins.floating @ change) ** 2 - of_spline**2
    return np.sqrt(np.maximum(variances, 0.0))


def _chi_square(spline: Spline) -> tuple[float, float]:
    """Pearson's χ² on groups of cells with enough events, and its degrees of freedom."""
    usable = spline.grid.usable
    expected = spline.fit.total[usable]
    starts = [0]
    below = np.append(0.0, np.cumsum(expected))
    while below[-1] - below[starts[-1]] > 2 * LEAST_EXPECTED:
        stop = int(below.searchsorted(below[starts[-1]] + LEAST_EXPECTED))
        if below[-1] - below[stop] < LEAST_EXPECTED:
            break
        starts.append(stop)
    counts, expected = np.add.reduceat([spline.grid.counts[usable], expected], starts, axis=1)
    parameters = spline.effective_parameters + spline.grid.floating.shape[1]
    parameters += PEAK_PARAMETERS * len(spline.peaks)
    return float(((counts - expected) ** 2 / expected).sum()), len(starts) - parameters


def goodness_of_fit(splines: Sequence[Spline]) -> float:
    """The p-value, with the peaks in the model; NaN if there are too few events to test."""
    tests = [test for test in map(_chi_square, splines) if test[1] >= 1]
    if not tests:
        return np.nan
    chi2, degrees = np.sum(tests, axis=0)
    return float(chdtrc(degrees, chi2))


def peaks_of(spline: Spline) -> list[Peak]:
    """The spline's peaks, each with its σ, its yield and the error of that."""
    slopes = Posterior(spline.fit.system, spline.degree).yield_slopes()
    errors = np.linalg.norm(slopes[len(slopes) - len(spline.peaks) :], axis=1)
    sigma_at = spline.grid.category.signal.sigma_at
    return [
        Peak(peak.mass, peak.stretch * sigma_at(peak.mass), float(events), float(error))
        for peak, events, error in zip(spline.peaks, spline.peak_yields, errors, strict=True)
    ]
