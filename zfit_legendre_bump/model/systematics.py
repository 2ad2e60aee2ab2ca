"""Systematic uncertainties of the signal, each a nuisance parameter with a Gaussian constraint."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..spectrum import Floats
from .parameters import Fixed, Nuisance, at_masses, check_fixed

PULLS = ("efficiency", "resolution", "mass_scale")
EFFECTS = (*PULLS, "spurious")
LARGEST_PULL = 10.0  # further out, a stretched signal would start to imitate the background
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
    name : str, optional
        Without a name, each size has a nuisance parameter of its own. With one, a single parameter
        moves them all, and categories that use the same name share it. A size may then be negative.

    Examples
    --------
    >>> luminosity = Systematics(name="luminosity 2017", efficiency=0.023)
    >>> migration = Systematics(name="migration", efficiency=lambda mass: -1e-4 * mass)
    """

    efficiency: Fixed = 0.0
    resolution: Fixed = 0.0
    mass_scale: Fixed = 0.0
    spurious: Fixed = 0.0
    name: str | None = None

    def __post_init__(self) -> None:
        if self.name is not None and not (isinstance(self.name, str) and self.name.strip()):
            raise InputError(
                f"The name of a nuisance parameter must be some text, not {self.name!r}."
            )
        for effect in EFFECTS:
            check_fixed(effect, getattr(self, effect))
            if not callable(getattr(self, effect)):
                self.sizes(effect, np.zeros(1))

    @cached_property
    def varies_signal(self) -> bool:
        return any(getattr(self, name) != 0 for name in PULLS)

    def sizes(self, name: str, masses: Floats) -> Floats:
        sizes = at_masses(name, getattr(self, name), masses)
        most = {"spurious": math.inf, "resolution": 0.3}.get(name, 0.5)
        if (bad := (sizes < (least := -most if self.name else 0)) | (sizes > most)).any():
            raise InputError(
                f"The uncertainty {name}={sizes[bad][0]:g} must be from {least:g} to {most:g}. "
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


class Pull(NamedTuple):
    """One nuisance parameter, and what it does in one category."""

    name: str
    systematics: Systematics
    shared: bool = True
    common: bool = False  # its spurious signal is a strength, and not the category's events

    def nuisance(self) -> Nuisance:
        return Nuisance(
            f"{self.name}_pull", 0.0, 1.0, -LARGEST_PULL, LARGEST_PULL, self.shared, roams=False
        )

    def effects(self, masses: Floats, sigmas: Floats, efficiencies: Floats) -> Floats:
        """(effect, mass): the variations, and the spurious signal as a strength."""
        spurious = self.systematics.sizes("spurious", masses) / (
            1.0 if self.common else efficiencies
        )
        return np.array([*self.systematics.variations(masses, sigmas), spurious])


def pulls_of(systematics: Systematics, common: bool = False) -> list[Pull]:
    if systematics.name:
        return [Pull(systematics.name, systematics, True, common)]
    sizes = {effect: getattr(systematics, effect) for effect in EFFECTS}
    return [
        Pull("common_" * common + effect, Systematics(**{effect: size}), common, common)
        for effect, size in sizes.items()
        if size != 0
    ]


def checked_systematics(given: Any) -> tuple[Systematics, tuple[Systematics, ...]]:
    """From None, one or a list: the one without a name, and the others."""
    listed = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(own, Systematics) for own in listed):
        raise InputError(f"systematics must be an lb.Systematics or a list of them, not {given!r}.")
    names = [own.name for own in listed]
    if twice := [name for name in names if names.count(name) > 1]:
        what = f"the name {twice[0]!r}" if twice[0] else "no name"
        raise InputError(
            f"Two Systematics of one hunt have {what}. Merge them, or name each differently."
        )
    if reserved := {*EFFECTS, *(f"common_{effect}" for effect in EFFECTS)}.intersection(names):
        raise InputError(
            f"The name {min(reserved)!r} is that of an unnamed uncertainty. Choose another."
        )
    return next((own for own in listed if not own.name), Systematics()), tuple(
        own for own in listed if own.name
    )


def knots(window: float) -> Floats:
    """Where the signal's CDF is tabulated, in half windows from its peak."""
    half = math.ceil(TABLE_REACH * KNOTS_PER_SIGMA * window / 2)
    return np.linspace(-TABLE_REACH, TABLE_REACH, 2 * half + 1)


def cumulative_table(fractions: Floats) -> Floats:
    """The CDF at each knot and, to fourth order, its rise per knot."""
    padded = np.pad(fractions, ((0, 0), (2, 2)), mode="edge")
    rise = (7 * (padded[:, 1:-2] + padded[:, 2:-1]) - padded[:, :-3] - padded[:, 3:]) / 12
    return np.stack([np.pad(np.cumsum(fractions, axis=1), ((0, 0), (1, 0))), rise], axis=2)
