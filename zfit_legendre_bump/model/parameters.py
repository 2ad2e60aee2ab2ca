"""Shape parameters: each is a number, a function of the test mass, or floating."""

import math
from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ..errors import InputError, checked_number
from ..spectrum import Floats

Fixed: TypeAlias = float | Callable[[float], float]


class Nuisance(NamedTuple):
    """A floating parameter at one mass. It is free if its error is infinite."""

    name: str
    value: float
    error: float
    low: float
    high: float
    shared: bool = False  # a zfit parameter: wherever its name appears, it is the same one
    start: float | None = None  # of a fit, if that is not the value
    roams: bool = True  # may the fit have several minima in it?
    size: float = 0.0  # of a long step, if it has neither an error nor limits

    @property
    def unit(self) -> float:
        """What a pull of 1 does to it: its error, or else its whole range."""
        return self.error if self.error < math.inf else self.high - self.low

    def key(self, category: int) -> Hashable:
        """What identifies it in a fit, which is the same in each category that shares it."""
        return self.name if self.shared else (category, self.name)


@dataclass(frozen=True)
class Floating:
    """A parameter that is profiled: within limits, under a Gaussian constraint, or both.

    Every number may also be a function of the test mass.

    Parameters
    ----------
    value : float
        The nominal value, and the centre of the constraint.
    error : float, optional
        The width of the constraint.
    limits : (low, high)
        The allowed range, with None for no limit.
    """

    value: Fixed
    _: KW_ONLY
    error: Fixed | None = None
    limits: tuple[Fixed | None, Fixed | None] = (None, None)

    def __post_init__(self) -> None:
        check_fixed("The value of a floating parameter", self.value)
        if self.error is not None:
            check_fixed("error", self.error, above=0.0)
        if not isinstance(self.limits, tuple | list) or len(self.limits) != 2:
            raise InputError(
                f"limits must be (low, high), with None for no limit: {self.limits!r}."
            )
        for limit in self.limits:
            if limit is not None:
                check_fixed("A limit (None for none)", limit)

    def at(self, name: str, mass: float, above: float = -math.inf) -> Nuisance:
        """The parameter at one test mass, with its lower limit kept above the bound that is given."""

        def number(part: Fixed | None, missing: float, above: float = -math.inf) -> float:
            """One of its numbers at this mass, or missing if it is None."""
            return missing if part is None else at_masses(name, part, np.array([mass]), above)[0]

        value = number(self.value, 0.0, above)
        error = number(self.error, math.inf, 0.0)
        low, high = number(self.limits[0], -math.inf), number(self.limits[1], math.inf)
        if not (low <= value <= high and low < high):
            raise InputError(f"{name}={value:g} is not within its limits, {low:g} to {high:g}.")
        if above > -math.inf:
            low = max(low, above + 1e-3 * (value - above))
        return Nuisance(name, value, error, low, high)


Parameter: TypeAlias = Fixed | Floating


def check_fixed(name: str, parameter: Fixed, above: float = -math.inf) -> None:
    """Refuse a parameter that is neither a function nor a finite number above the bound."""
    if not callable(parameter):
        checked_number(name, parameter, above=above)


def check_parameter(name: str, parameter: Parameter, above: float = -math.inf) -> None:
    """Refuse what `check_fixed` does, and a floating parameter with neither an error nor both limits."""
    if isinstance(parameter, Floating):
        if parameter.error is None and None in parameter.limits:
            raise InputError(f"A floating {name} needs an error, or both limits to search between.")
        parameter = parameter.value
    check_fixed(name, parameter, above)


def filled(value: float, count: int) -> Floats:
    """np.full, whose wrapper is slow enough to show in a single fit."""
    values = np.empty(count)
    values.fill(value)
    return values


def at_masses(name: str, parameter: Parameter, masses: Floats, above: float = -math.inf) -> Floats:
    """The value at each mass; of a floating parameter, its nominal value."""
    if isinstance(parameter, Floating):
        parameter = parameter.value
    if not callable(parameter):
        return filled(float(parameter), len(masses))
    values = []
    for mass in masses.tolist():  # one at a time, since the function may branch
        try:
            values.append(float(parameter(mass)))
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{name} cannot be evaluated at mass {mass:g}: {error!r}.") from error
        if not above < values[-1] < math.inf:
            wanted = "finite" if above == -math.inf else f"finite and above {above:g}"
            raise InputError(f"{name}={values[-1]:g} at mass {mass:g}, but it must be {wanted}.")
    return np.array(values)
