"""The spectrum of the demo: a falling continuum, with a signal too small to see by eye."""

import numpy as np

from ..model.shapes.signals import Gaussian
from ..spectrum import Spectrum

SIGNAL = Gaussian(sigma=lambda mass: 0.01 * mass)
MASS = 42.0
SIGNAL_EVENTS = 3200
BACKGROUND_EVENTS = 10_000_000
SCALE = 60.0  # in GeV: the background's density is ∝ (1 + m / SCALE)⁻⁴


def simulate(seed: int) -> Spectrum:
    """Poisson counts in bins of 50 MeV."""
    edges = np.linspace(15.0, 85.0, 1401)
    background = -np.diff((1 + edges / SCALE) ** -3.0)
    expected = BACKGROUND_EVENTS * background / background.sum()
    expected += SIGNAL_EVENTS * SIGNAL.fractions(edges[None], np.array([MASS]))[0]
    return Spectrum(np.random.default_rng(seed).poisson(expected), edges, label="mass [GeV]")
