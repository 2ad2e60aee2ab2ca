"""The bins that each test mass uses, and the masses that a scan tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..spectrum import Floats, Spectrum

ROUNDING = 1e-9  # a bin centre exactly at the end of a window belongs to it, on both sides
SHORT = 0.6  # of a window: a shorter default range is extended
MARGIN = 2.5  # in σ: how near to the ends it then goes


class Windows(NamedTuple):
    """The run of bins that each test mass uses. A clipped window has met an end of the spectrum."""

    masses: Floats
    sigmas: Floats
    first_bin: NDArray[np.int64]
    bins: NDArray[np.int64]
    clipped: NDArray[np.bool_]

    def _indices(self, extra: int) -> NDArray[np.int64]:
        """For each window, the indices of its bins and of extra more. The shorter rows repeat their last."""
        if len(self.bins) == 1:
            first = self.first_bin.item()
            return np.arange(first, first + self.bins.item() + extra)[None]
        indices = self.first_bin[:, None] + np.arange(self.bins.max() + extra)
        return np.minimum(indices, (self.first_bin + self.bins + (extra - 1))[:, None], out=indices)

    def reach(self) -> slice:
        """The run of bins that holds them all."""
        return slice(self.first_bin.min(), (self.first_bin + self.bins).max())

    def source(self) -> NDArray[np.int64]:
        """One row of bin numbers per window. The shorter rows repeat their last."""
        return self._indices(0)

    def edges(self, spectrum: Spectrum) -> Floats:
        """One row of edges per window. The shorter rows repeat their last."""
        return spectrum.edges.take(self._indices(1))


def whole_window(spectrum: Spectrum) -> Windows:
    """One window with all the bins, for data that come cut to their window, as in a zfit loss."""
    ends = spectrum.edges[[0, -1]]
    bins = np.array([len(spectrum.counts)])
    return Windows(ends.mean(keepdims=True), np.full(1, np.nan), 0 * bins, bins, np.zeros(1, bool))


def to_unit_interval(edges: Floats) -> Floats:
    """Each row of edges, mapped linearly onto the range from −1 to 1."""
    low, high = edges[..., :1], edges[..., -1:]
    return (edges - low) * (2 / (high - low)) - 1


def check_inside(spectrum: Spectrum, masses: Floats) -> None:
    """Refuse any mass outside the range of the spectrum."""
    low, high = spectrum.edges.item(0), spectrum.edges.item(-1)
    if outside := [mass for mass in masses.tolist() if not low <= mass <= high]:
        raise InputError(
            f"mass={outside[0]:g} is outside the range of the spectrum, {low:g} to "
            f"{high:g}. Check the units of the mass."
        )


def _too_wide(sigma: float, mass: float, size: float, low: float, high: float) -> InputError:
    """The error for a σ whose window is far wider than the data."""
    return InputError(
        f"sigma={sigma:g} at mass {mass:g} makes a window of {size * sigma:g} ({size:g} sigma), "
        f"but the data span only {high - low:g}, from {low:g} to {high:g}. "
        "Check the units of sigma, or use a smaller window."
    )


def find_windows(
    spectrum: Spectrum, masses: Floats, sigmas: Floats, size: float, needed: int
) -> Windows:
    """Take the bins whose centres lie within size / 2 sigma of each mass."""
    edges = spectrum.edges
    centres = spectrum.centres
    reach = (0.5 + ROUNDING) * size * sigmas
    low, high = masses - reach, masses + reach
    # Clipped means that one more bin at the end of the spectrum would have been in the window.
    under = low < 2 * edges.item(0) - centres.item(0)
    over = high > 2 * edges.item(-1) - centres.item(-1)
    if np.count_nonzero(clipped := under | over):  # it then moves inward: see benchmarks/ends.py
        if (wide := reach > edges[-1] - edges[0]).any():
            raise _too_wide(sigmas[wide][0], masses[wide][0], size, edges[0], edges[-1])
        low, high = low - over * (high - edges[-1]), high + under * (edges[0] - low)
    first = centres.searchsorted(low)
    bins = centres.searchsorted(high, "right") - first
    if min(bins.tolist()) < needed:
        few = bins < needed
        sigma = sigmas[few][0]
        mass = masses[few][0]
        width = np.diff(edges)[min(centres.searchsorted(mass), len(centres) - 1)]
        cause = "is narrower than" if sigma < width else "is too small for"
        raise InputError(
            f"sigma={sigma:g} {cause} the bins ({width:g}) at mass {mass:g}: the window holds "
            f"{bins[few][0]} bins and the model needs {needed}. Use finer bins, a wider window "
            "or a lower lmax, or check the units of sigma."
        )
    return Windows(masses, sigmas, first, bins, clipped)


def mass_steps(
    spectrum: Spectrum, sigma_at: Callable[[float], float], low: float, high: float
) -> Floats:
    """Masses from low to high in steps of σ/2. Where σ is unusable, the steps follow the bins."""
    check_inside(spectrum, np.array([low, high]))
    if not low <= high:
        raise InputError(f"The range {low:g} to {high:g} is backwards.")
    centres = spectrum.centres
    widths = np.diff(spectrum.edges)
    masses = []
    mass = low
    while mass <= high + ROUNDING * (high - low):
        masses.append(min(mass, high))
        width = widths[min(int(centres.searchsorted(mass)), len(widths) - 1)]
        step = 0.5 * sigma_at(masses[-1])
        mass += step if step > width / 50 else width
    return np.array(masses)


def filled_range(spectrum: Spectrum, in_gap: np.ndarray) -> Floats:
    """The edges from the first filled bin to the last, but for strays in a gap."""
    filled = np.flatnonzero((spectrum.counts != 0) & ~in_gap)
    if not filled.size:
        raise InputError("The spectrum is empty, so it has no default range. Name the masses.")
    return spectrum.edges[filled[0] : filled[-1] + 2]


def default_range(
    filled: Floats, sigma_at: Callable[[float], float], size: float
) -> tuple[float, float]:
    """The extreme masses whose whole window lies between these edges.

    If that would leave out most of a short spectrum, the range goes on to near its ends.
    """
    edges = filled.tolist()
    low, high = edges[0], edges[-1]

    def outermost(inward: list[float], reach: float) -> float:
        """The mass nearest to inward[0] that is reach σ from it; NaN if there is none."""

        def fits(mass: float) -> bool:
            """True if the mass lies at least reach σ from the end."""
            return abs(mass - inward[0]) >= reach * sigma_at(mass)

        index = next((i for i in range(1, len(inward)) if fits(inward[i])), None)
        if index is None:
            return np.nan
        outside = inward[index - 1]
        inside = inward[index]
        for _ in range(50):
            middle = 0.5 * (outside + inside)
            outside, inside = (outside, middle) if fits(middle) else (middle, inside)
        return float(f"{inside:.13g}")

    first, last = outermost(edges, size / 2), outermost(edges[::-1], size / 2)
    slack = ROUNDING * (high - low)
    sigma = sigma_at(0.5 * (low + high))
    if abs(last - first) <= slack:  # one window, cut out for one mass
        return first, max(first, last)
    if last - first >= SHORT * size * sigma or (first < last and np.isnan(sigma)):
        return first, last
    if np.isnan(sigma):
        return low, high  # the fits will say what is wrong with σ
    start, stop = outermost(edges, MARGIN), outermost(edges[::-1], MARGIN)
    if not start <= stop:
        raise _too_wide(sigma, 0.5 * (low + high), size, low, high)
    if first < last:
        return min(start, first), max(stop, last)
    return start, stop


def in_coordinate(coordinate: Any, masses: Floats) -> Floats:
    """The value of the modes' coordinate at masses that rise along their last axis."""
    if coordinate in (None, "linear"):
        return masses
    if coordinate == "log":
        if masses.min() <= 0:
            raise InputError(
                f"coordinate='log' needs positive masses, and the window starts at {masses.min():g}."
            )
        return np.log(masses)
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(coordinate(masses.ravel()), float).reshape(masses.shape)
    except Exception as error:
        raise InputError(
            f"The coordinate cannot be evaluated on an array of masses: {error!r}."
        ) from error
    if not (
        np.isfinite(values).all() and (np.sign(np.diff(values)) == np.sign(np.diff(masses))).all()
    ):
        raise InputError(
            f"The coordinate must be finite and rise from mass {masses.min():g} to {masses.max():g}."
        )
    return values
