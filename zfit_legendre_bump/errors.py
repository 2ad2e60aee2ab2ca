"""The errors that users meet, and the checks of plain numbers that raise them."""

import math
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """What was given cannot work. The message says why, and what to do."""


class FitError(RuntimeError):
    """A fit did not converge, so there is no number to report."""


def checked_number(
    name: str, value: Any, *, above: float = -math.inf, below: float = math.inf
) -> float:
    """The value as a float, if it is a finite number strictly between the bounds; else an InputError."""
    if isinstance(value, bool) or not isinstance(value, float | Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not above < float(value) < below:
        wanted = f"above {above:g}" if below == math.inf else f"between {above:g} and {below:g}"
        raise InputError(f"{name}={float(value):g} must be {wanted}.")
    return float(value)


def checked_count(name: str, value: Any, *, least: int = 0, most: float = math.inf) -> int:
    """The value as an int, if it is a whole number from least to most; else an InputError."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name}={value} is over the limit of {most:,.0f}.")
    return int(value)


def checked_choice(name: str, value: Any, known: Any) -> str:
    """The value, if it is one of the known names; else an InputError that suggests the nearest."""
    known = list(known)
    if isinstance(value, str) and value in known:
        return value
    nearest = get_close_matches(str(value), known, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(known)}.")


class VetoedError(InputError):
    """The test mass lies in a vetoed range."""
