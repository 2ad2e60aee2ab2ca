"""Systematic uncertainties of the signal, each a nuisance parameter with a Gaussian constraint."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..errors import InputError
from ..spectrum import Floats
from .parameters import Fixed, Nuisance, at_masses, check_fixed

Size: TypeAlias = Fixed | tuple[Fixed, Fixed]
RELATIVE_EFFECTS = ("efficiency", "resolution", "mass_scale")
EFFECTS = (*RELATIVE_EFFECTS, "spurious")
LARGEST_SIZES = {"efficiency": 0.5, "resolution": 0.3, "mass_scale": 0.5, "spurious": math.inf}
LARGEST_PULL = 10.0  # further out, a stretched signal would start to imitate the background


@dataclass(frozen=True, kw_only=True)
class Systematics:
    """One-sigma uncertainties of the signal.

    Each size is a number or a function of the test mass. It may also be a pair of those, which are the
    signed changes at −1σ and at +1σ.

    Parameters
    ----------
    efficiency, resolution : float or pair
        Relative, and log-normal.
    mass_scale : float or pair
        Relative to the mass.
    spurious : float or pair
        In events: the background may hold that much of the signal's shape, of either sign. The table
        of a review's spurious signal is such a function.
    name : str, optional
        Without a name, each size has a nuisance parameter of its own. With one, a single parameter
        moves them all, and categories that use the same name share it. A size may then be negative.
    shapes : pair of signal shapes, optional
        The signal at −1σ and at +1σ. Each bin is interpolated between them, as in HistFactory.

    Examples
    --------
    >>> luminosity = Systematics(name="luminosity 2017", efficiency=0.023)
    >>> migration = Systematics(name="migration", efficiency=lambda mass: -1e-4 * mass)
    >>> trigger = Systematics(name="trigger", efficiency=(-0.03, 0.05))
    """

    efficiency: Size = 0.0
    resolution: Size = 0.0
    mass_scale: Size = 0.0
    spurious: Size = 0.0
    name: str | None = None
    shapes: tuple[Any, Any] | None = None

    def __post_init__(self) -> None:
        if self.name is not None and not (isinstance(self.name, str) and self.name.strip()):
            raise InputError(
                f"The name of a nuisance parameter must be some text, not {self.name!r}."
            )
        if self.shapes is not None:
            self._make_pair("shapes")
        for effect in EFFECTS:
            if isinstance(getattr(self, effect), list | tuple):
                self._make_pair(effect)
            size = getattr(self, effect)
            numbers = size if isinstance(size, tuple) else (size,)
            for number in numbers:
                check_fixed(effect, number)
            if not any(map(callable, numbers)):
                self._changes(effect, np.zeros(1))

    def _make_pair(self, name: str) -> None:
        """Store this field as a tuple of two, or refuse it."""
        given = getattr(self, name)
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise InputError(f"{name} must be a pair, for −1σ and for +1σ, and not {given!r:.80}.")
        object.__setattr__(self, name, tuple(given))

    def _changes(self, effect: str, masses: Floats) -> Floats:
        """The checked sizes of one effect: (1, mass) for a symmetric size, and (2, mass) for a pair."""
        size = getattr(self, effect)
        is_pair = isinstance(size, tuple)
        changes = np.array(
            [at_masses(effect, part, masses) for part in (size if is_pair else [size])]
        )
        most = LARGEST_SIZES[effect]
        least = -most if self.name or is_pair else 0
        if (bad := (changes < least) | (changes > most)).any():
            raise InputError(
                f"The uncertainty {effect}={changes[bad][0]:g} must be from {least:g} to {most:g}. "
                "Relative ones are fractions: 5% is 0.05."
            )
        return changes

    def effects(self, masses: Floats, sigmas: Floats) -> Floats:
        """What its nuisance parameter does, (odd or even, effect, mass).

        The odd part is half the difference of ±1σ, and the even part their mean. The effects are on the
        logarithms of the yield and the width, on the position, and in events.
        """
        effects = np.zeros((2, len(EFFECTS), len(masses)))
        for k, effect in enumerate(EFFECTS):
            if getattr(self, effect) == 0:
                continue
            changes = self._changes(effect, masses)
            if effect in ("efficiency", "resolution"):
                changes = np.log1p(changes)
            elif effect == "mass_scale":
                changes = changes * masses
                _check_shift(changes, masses, sigmas)
            if len(changes) == 1:
                effects[0, k] = changes[0]
            else:
                down, up = changes
                effects[:, k] = (up - down) / 2, (up + down) / 2
        return effects


def _check_shift(shifts: Floats, masses: Floats, sigmas: Floats) -> None:
    """Refuse an uncertainty of the mass scale that moves the peak by more than σ."""
    if (far := (np.abs(shifts) > sigmas).any(axis=0)).any():
        raise InputError(
            f"The mass scale is uncertain by more than σ at mass {masses[far][0]:g}, so the fit "
            "could have several minima. Use shift=lb.Floating(0, error=...) in the signal."
        )


class NuisanceParameter(NamedTuple):
    """One nuisance parameter, and what it does in one category."""

    name: str
    systematics: Systematics
    shared: bool = True
    common: bool = False  # its spurious signal is a strength, and not the category's events

    def nuisance(self) -> Nuisance:
        """It as a parameter of the fit, whose value is its pull: 0 ± 1, within ±LARGEST_PULL."""
        return Nuisance(
            f"{self.name}_pull", 0.0, 1.0, -LARGEST_PULL, LARGEST_PULL, self.shared, roams=False
        )

    def effects(self, masses: Floats, sigmas: Floats, efficiencies: Floats) -> Floats:
        """What `Systematics.effects` gives, but with the spurious signal as a strength."""
        effects = self.systematics.effects(masses, sigmas)
        if not self.common:
            effects[:, EFFECTS.index("spurious")] /= efficiencies
        return effects


def nuisance_parameters_of(
    systematics: Systematics, common: bool = False
) -> list[NuisanceParameter]:
    """The nuisance parameters of a Systematics: one if it has a name, and else one for each size."""
    if systematics.name:
        return [NuisanceParameter(systematics.name, systematics, True, common)]
    prefix = "common_" if common else ""
    parts = {effect: getattr(systematics, effect) for effect in EFFECTS}
    parameters = [
        NuisanceParameter(prefix + effect, Systematics(**{effect: size}), common, common)
        for effect, size in parts.items()
        if size != 0
    ]
    if systematics.shapes:
        parameters.append(
            NuisanceParameter(
                prefix + "shapes", Systematics(shapes=systematics.shapes), common, common
            )
        )
    return parameters


def checked_systematics(given: Any) -> tuple[Systematics, tuple[Systematics, ...]]:
    """From None, one or a list: the one without a name, and the others."""
    listed = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(each, Systematics) for each in listed):
        raise InputError(f"systematics must be an lb.Systematics or a list of them, not {given!r}.")
    names = [each.name for each in listed]
    if twice := [name for name in names if names.count(name) > 1]:
        what = f"the name {twice[0]!r}" if twice[0] else "no name"
        raise InputError(
            f"Two Systematics of one hunt have {what}. Merge them, or name each differently."
        )
    unnamed = next((each for each in listed if not each.name), Systematics())
    kinds = [*EFFECTS, "shapes"] if unnamed.shapes else EFFECTS
    if reserved := {*kinds, *(f"common_{kind}" for kind in kinds)}.intersection(names):
        raise InputError(
            f"The name {min(reserved)!r} is that of an unnamed uncertainty. Choose another."
        )
    return unnamed, tuple(each for each in listed if each.name)
