"""From the text of a signal's shape, such as 'crystal-ball:1,5', to the signal."""

import re
from dataclasses import fields

from ..errors import InputError, checked_choice, checked_number
from ..model.parameters import Fixed
from ..model.shapes.base import Signal, Stretched
from ..model.shapes.mixture import Mixture
from ..model.shapes.signals import SHAPES
from .amounts import is_width, positive_of
from .syntax import parse_amount, parse_numbers
from .values import Interval


def _parameter(name: str, text: str) -> Fixed:
    """A number, or for a width also a percentage of the mass."""
    if not text.endswith("%"):
        return parse_numbers("The shape's parameters", text)[0]
    if not is_width(name):
        raise InputError(f"The shape's {name} is no width, so it cannot be {text} of the mass.")
    return positive_of(name, parse_amount(text))


def _term(text: str, sigma: Fixed, support: Interval | None) -> tuple[Fixed, Signal]:
    """The share and the shape of one term of a sum."""
    match = re.fullmatch(r"\s*([\d.]+)\s+([^*]+?)\s*(?:\*\s*([\d.]+))?\s*", text)
    if not match:
        raise InputError(f"Each term of a sum is SHARE SHAPE or SHARE SHAPE*FACTOR, not {text!r}.")
    share, factor = parse_numbers("A term's share and factor", f"{match[1]} {match[3] or 1}")
    checked_number("The factor of a width", factor, above=0.0)
    shape = parse_signal(match[2], sigma, support)
    return share, shape if factor == 1 else Stretched(shape, factor)


def parse_signal(text: str, sigma: Fixed, support: Interval | None = None) -> Signal:
    """The signal of this resolution, from NAME[:PARAMETERS] or from a sum of such shapes."""
    if len(terms := text.split(" + ")) > 1:
        return Mixture([_term(term, sigma, support) for term in terms])
    name, _, rest = text.partition(":")
    kind = SHAPES[checked_choice("shape", name.lower(), SHAPES)]
    needed = [field.name for field in fields(kind) if field.name != "sigma" and not field.kw_only]
    parts = rest.replace(",", " ").split()
    if len(parts) != len(needed):
        form = f"{name}:{','.join(needed).upper()}" if needed else name
        raise InputError(f"The shape {text!r} must have the form {form}.")
    numbers = list(map(_parameter, needed, parts))
    if support and not hasattr(kind, "support"):
        raise InputError(f"--support is for the Crystal Ball shapes, and not for {name}.")
    return kind(sigma, *numbers, **{"support": support} if support else {})
