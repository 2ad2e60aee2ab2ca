"""Systematic uncertainties of the signal, each a nuisance parameter with a Gaussian constraint."""

import math
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..spectrum import Floats
from .parameters import Fixed, at_masses, check_fixed

PULLS = ("efficiency", "resolution", "mass_scale")
TABLE_REACH = 2.5  # in half windows: how far from the peak the signal's CDF is tabulated
KNOTS_PER_SIGMA = 16


@dataclass(frozen=True, kw_only=True)
class Systematics:
    """One-sigma uncertainties of the signal. Each is a number or a function of the test mass.

    Parameters
    ----------
    efficiency, resolution : float
        Relative, and log-normal.
    mass_scale : float
        Relative to the mass.
    spurious : float
        In events: the background may hold that much of the signal's shape, of either sign.
    """

    efficiency: Fixed = 0.0
    resolution: Fixed = 0.0
    mass_scale: Fixed = 0.0
    spurious: Fixed = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            check_fixed(field.name, getattr(self, field.name))
            if not callable(getattr(self, field.name)):
                self.sizes(field.name, np.zeros(1))

    @cached_property
    def varies_signal(self) -> bool:
        return any(getattr(self, name) != 0 for name in PULLS)

    def sizes(self, name: str, masses: Floats) -> Floats:
        sizes = at_masses(name, getattr(self, name), masses)
        most = {"spurious": math.inf, "resolution": 0.3}.get(name, 0.5)
        if (bad := (sizes < 0) | (sizes > most)).any():
            raise InputError(
                f"The uncertainty {name}={sizes[bad][0]:g} must be from 0 to {most:g}. "
                "Relative ones are fractions: 5% is 0.05."
            )
        return sizes

    def variations(self, masses: Floats, sigmas: Floats) -> list[Floats]:
        """What one pull does to the logarithms of the yield and the width, and to the position."""
        gain, stretch, scale = (self.sizes(name, masses) for name in PULLS)
        if (far := np.abs(scale * masses) > sigmas).any():
            raise InputError(
                f"The mass scale is uncertain by more than σ at mass {masses[far][0]:g}, so the fit "
                "could have several minima. Use shift=lb.Floating(0, error=...) in the signal."
            )
        return [np.log1p(gain), np.log1p(stretch), scale * masses]


def knots(window: float) -> Floats:
    """Where the signal's CDF is tabulated, in half windows from its peak."""
    half = math.ceil(TABLE_REACH * KNOTS_PER_SIGMA * window / 2)
    return np.linspace(-TABLE_REACH, TABLE_REACH, 2 * half + 1)


def cumulative_table(fractions: Floats) -> Floats:
    """The CDF at each knot and, to fourth order, its rise per knot."""
    padded = np.pad(fractions, ((0, 0), (2, 2)), mode="edge")
    rise = (7 * (padded[:, 1:-2] + padded[:, 2:-1]) - padded[:, :-3] - padded[:, 3:]) / 12
    return np.stack([np.pad(np.cumsum(fractions, axis=1), ((0, 0), (1, 0))), rise], axis=2)
