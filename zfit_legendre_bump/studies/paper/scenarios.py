"""The paper's backgrounds and signals. Where it omits a setting, the choice made is stated."""

from dataclasses import dataclass

import numpy as np
from scipy.special import voigt_profile

from ...model.shapes.base import Signal
from ...model.shapes.components import Exponential
from ...model.shapes.signals import CrystalBall, Gaussian
from ...spectrum import Floats, Spectrum
from ..ensembles import expected_spectrum

BINS = 100  # in a window; the paper gives no binning
APEX_MASSES = (0.2, 0.6, 1.1, 2.0, 2.9)
APEX_SIGMA = 0.015  # the widest round value that keeps the lowest window above zero
HIGGS_EVENTS = 1e7  # enough for the modes alone to fail, as they do in the paper
# Not given by the paper. They span the local slope of the Z's tail, from -0.23 to -0.035 per GeV.
HIGGS_EXPONENTIALS = (Exponential(-0.6), Exponential(-0.25), Exponential(-0.06))


@dataclass(frozen=True)
class Scenario:
    background: Spectrum
    signal: Signal
    mass: float

    @property
    def root_b(self) -> float:
        """√B, where B is the background within 2σ of the mass."""
        sigma = self.signal.sigma_at(self.mass)
        spectrum = self.background
        return float(
            np.sqrt(spectrum.counts[np.abs(spectrum.centres - self.mass) < 2 * sigma].sum())
        )

    def peak(self, shape: Signal | None = None) -> Floats:
        """The counts of √B events of the signal, or of another shape at its mass."""
        edges = self.background.edges[None]
        return self.root_b * (shape or self.signal).fractions(edges, np.array([self.mass]))[0]


def _window(mass: float, sigma: float) -> Floats:
    """The edges of a window of 25σ around the mass."""
    return np.linspace(mass - 12.5 * sigma, mass + 12.5 * sigma, BINS + 1)


def exponential(events: float) -> Scenario:
    """The paper gives no slope; exp(-m) reproduces its findings."""
    return Scenario(
        expected_spectrum(Exponential(-1.0), _window(1.0, 0.04), events), Gaussian(0.04), 1.0
    )


def peaking() -> Scenario:
    """The exponential background with a wide Gaussian under the signal."""
    plain = exponential(1e6)
    counts = plain.background.counts + 100 * plain.peak(Gaussian(0.12))
    return Scenario(Spectrum(counts, plain.background.edges), plain.signal, plain.mass)


def apex_density(x: Floats) -> Floats:
    return np.sin(x) ** 2 / (1 + x**2)


def apex_spectrum() -> Spectrum:
    """1e9 events between 0 and π, the function's first two zeros."""
    edges = np.arange(0, np.pi, APEX_SIGMA / 4)
    return expected_spectrum(apex_density, edges, 1e9)


def apex(mass: float) -> Scenario:
    """The window of the APEX-like spectrum around this mass."""
    whole = apex_spectrum()
    edges = _window(mass, APEX_SIGMA)
    events = np.diff(np.interp(edges[[0, -1]], whole.edges, np.append(0, whole.counts.cumsum())))[0]
    return Scenario(expected_spectrum(apex_density, edges, events), Gaussian(APEX_SIGMA), mass)


def higgs() -> Scenario:
    """The Z with a resolution of 2 GeV. The signal's tail, alpha = 1.5 and n = 5, is our choice."""
    shape = expected_spectrum(
        lambda m: voigt_profile(m - 91.1876, 2.0, 2.4952 / 2), _window(125.0, 2.0), HIGGS_EVENTS
    )
    return Scenario(shape, CrystalBall(2.0, 1.5, 5.0), 125.0)
