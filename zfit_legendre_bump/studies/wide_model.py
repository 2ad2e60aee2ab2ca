"""Tools for choosing the wide model: what a truncated series of modes can and cannot imitate."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, checked_count, checked_number
from ..model.arrays.assembly import mode_integrals
from ..model.background import HIGHEST_MODE, LegendreBackground
from ..model.shapes.signals import Gaussian
from ..search.inputs import as_signal
from ..spectrum import Floats

BINS = 2000  # so fine that sums over them are integrals
NEGLIGIBLE_ODD = 0.1  # odd moments below this share of the even ones cost little precision
HIGHEST_USEFUL = 30  # further modes would imitate the signal itself


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """A shape on [-1, 1], and its Legendre series: density ≈ Σ moments[ℓ] Pℓ(x)."""

    x: Floats
    density: Floats
    moments: Floats

    def truncated(self, lmax: int) -> Floats:
        """The series up to lmax, at x.

        Parameters
        ----------
        lmax : int
            The highest Legendre mode.

        Returns
        -------
        ndarray
            The sum of the series.
        """
        if checked_count("lmax", lmax, most=HIGHEST_MODE) >= len(self.moments):
            raise InputError(f"The moments go up to {len(self.moments) - 1}, not {lmax}.")
        return np.asarray(np.polynomial.legendre.legval(self.x, self.moments[: lmax + 1]), float)

    @property
    def odd_to_even(self) -> float:
        """The norm of the odd part of the series over that of the even part."""
        power = self.moments**2 / (2 * np.arange(len(self.moments)) + 1)
        return float(np.sqrt(power[1::2].sum() / power[::2].sum()))

    def __repr__(self) -> str:
        return (
            f"<Projection up to mode {len(self.moments) - 1}: odd / even = {self.odd_to_even:.3f}>"
        )


def _mode_integrals(lmax: int) -> Floats:
    """The integral of each Legendre mode up to lmax, in each of the bins from −1 to 1."""
    edges = np.linspace(-1, 1, BINS + 1)[None]
    return mode_integrals(LegendreBackground(), range(lmax + 1), edges, np.zeros(1))[0]


def _bin_fractions(shape: Any, mass: float, half_width: float) -> Floats:
    """The share of a signal in each bin of a window around the mass."""
    edges = mass + half_width * np.linspace(-1, 1, BINS + 1)
    return as_signal(shape, mass).fractions(edges[None], np.array([mass]))[0]


def project(
    shape: Any, *, mass: float, lmax: int = 20, window: float = 25.0, sigma: float | None = None
) -> Projection:
    """Expand a peak in the modes of a window.

    Parameters
    ----------
    shape : signal shape
        The peak.
    mass : float
        Its position.
    lmax : int
        The highest Legendre mode.
    window : float
        The length of the fit window, in σ.
    sigma : float, optional
        The signal's resolution, if the shape is a peak in the background. Without it the shape is
        the signal, and there is a warning if its odd moments are not small.

    Returns
    -------
    Projection
        The shape and its Legendre moments.
    """
    mass = checked_number("mass", mass)
    lmax = checked_count("lmax", lmax, most=HIGHEST_MODE)
    width = as_signal(shape, mass).resolution(np.array([mass]))[0] if sigma is None else sigma
    half_width = (
        0.5
        * checked_number("window", window, above=0.0)
        * checked_number("sigma", width, above=0.0)
    )
    density = _bin_fractions(shape, mass, half_width) * BINS / 2
    moments = (np.arange(lmax + 1) + 0.5) * (_mode_integrals(lmax) @ density)
    projection = Projection((2 * np.arange(BINS) + 1) / BINS - 1, density, moments)
    if sigma is None and projection.odd_to_even > NEGLIGIBLE_ODD:
        warnings.warn(
            f"The signal's odd moments are {projection.odd_to_even:.0%} of its even ones, so the odd modes "
            "that method='aic-o' always keeps will cost precision. Compare with method='full'.",
            stacklevel=2,
        )
    return projection


def lmax_for_peak(
    width: float, *, strength: float = 50.0, tolerance: float = 0.3, window: float = 25.0
) -> int:
    """The least lmax at which a Gaussian in the background fakes a signal smaller than the tolerance.

    Parameters
    ----------
    width : float
        The width of that Gaussian, in σ.
    strength : float
        Its yield, in √B.
    tolerance : float
        The largest false signal to accept, in units of its error.
    window : float
        The length of the fit window, in σ.

    Returns
    -------
    int
        The highest mode needed, wherever the Gaussian lies.

    Examples
    --------
    >>> lmax_for_peak(3.0)
    10
    """
    half = 0.5 * checked_number("window", window, above=4.0)
    peak = Gaussian(checked_number("width", width, above=0.0))
    strength = checked_number("strength", strength, above=0.0)
    tolerance = checked_number("tolerance", tolerance, above=0.0)
    signal = _bin_fractions(Gaussian(1.0), 0.0, half)
    edges = np.linspace(-half, half, BINS + 1)
    positions = np.linspace(0, min(3 * width, half), 31)  # further out, it misses the signal
    peaks = peak.fractions(np.tile(edges, (len(positions), 1)), positions)
    basis = np.linalg.qr(_mode_integrals(HIGHEST_USEFUL).T)[0]
    # On a flat background, B is what lies within ±2σ, and the fit is a projection.
    scale = strength * np.sqrt(4 * BINS / window)
    for lmax in range(0, HIGHEST_USEFUL + 1, 2):
        modes = basis[
            :, : lmax + 2
        ]  # with the next odd one, which a symmetric signal does not overlap
        residual_signal = signal - modes @ (modes.T @ signal)
        if (
            scale * np.abs(peaks @ residual_signal).max() / np.linalg.norm(residual_signal)
            < tolerance
        ):
            return lmax
    raise InputError(
        f"No lmax up to {HIGHEST_USEFUL} tolerates a peak of width {width:g} σ. Add it as a component."
    )
