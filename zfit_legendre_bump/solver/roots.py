"""Where an envelope crosses a level: the ends of an interval, and the CLs limit.

An envelope has kinks and may come back down, and the outermost crossing is wanted. So the search
is on its hull, the least value at or beyond a yield, which is monotonic and crosses only there.
These functions run compiled on a workspace, and as Python on anything else with `lowest`.
"""

import math
from typing import Protocol

from .compiler import method_of, portable
from .envelope import lowest
from .workspace import Workspace

TOLERANCE = 1e-4  # of the distance to a root; the last Newton step leaves about its square
MAX_STEPS = 200


class Envelope(Protocol):
    """Any profile likelihood that can give its least value over a range of yields."""

    def lowest(self, low: float, high: float) -> tuple[float, float, float, int]:
        """The least value for yields in [low, high], with its slope, yield and submodel."""


method_of(Workspace, "lowest", lowest)


@portable
def _advance(
    x: float, gap: float, rate: float, inner: float, outer: float, steps: int
) -> tuple[bool, float, float, float]:
    """One safeguarded Newton step on a rising gap(x), x > 0: done, the next x, and the bracket.

    A root is accepted only from outside: from inside, a flat piece could hide a later crossing.
    """
    if math.isnan(gap):
        return True, math.nan, inner, outer
    step = -gap / rate if rate > 0 and gap < math.inf else math.inf
    if gap >= 0:
        outer = x
        if abs(step) <= TOLERANCE * x:
            return True, x + step, inner, outer
    else:
        inner = x
    if outer - inner <= 1e-3 * TOLERANCE * inner:
        return True, outer, inner, outer
    aim = (x + step) * (1 + 0.5 * TOLERANCE)
    if outer == math.inf:
        return False, min(aim, (2 if step == math.inf else 30) * x), inner, outer
    if inner < aim < outer and (steps < 8 or steps % 2 == 0):
        return False, aim, inner, outer
    return False, 0.5 * (inner + outer), inner, outer


@portable
def _root_of(rise: float, slope: float) -> tuple[float, float]:
    """The square root of a rise, which is nearly linear in the yield, and its slope."""
    if rise <= 0:
        return 0.0, 0.0
    root = math.sqrt(rise)
    return root, max(slope, 0.0) / (2 * root)


@portable
def crossing(envelope: Envelope, best: float, minimum: float, level: float, guess: float) -> float:
    """The outermost yield with a rise of level, on the side of best on which guess lies."""
    side = 1.0 if guess > best else -1.0
    x = abs(guess - best)
    inner = 0.0
    outer = math.inf
    for steps in range(MAX_STEPS):
        at = best + side * x
        low, high = (at, math.inf) if side > 0 else (-math.inf, at)
        value, slope, _, _ = envelope.lowest(low, high)
        root, rate = _root_of(value - minimum, side * slope)
        done, x, inner, outer = _advance(x, root - math.sqrt(level), rate, inner, outer, steps)
        if done:
            return best + side * x
    return math.nan


@portable
def _log_tail(x: float) -> tuple[float, float]:
    """log Φ(-x), and minus its derivative."""
    log_density = -0.5 * x * x - 0.5 * math.log(2 * math.pi)
    if x < 30:
        value = math.log(0.5 * math.erfc(x / math.sqrt(2.0)))
        return value, math.exp(log_density - value)
    u = 1 / (x * x)  # erfc underflows, and the asymptotic series is good to 1e-12
    hazard = x / (1 - u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u))))
    return log_density - math.log(hazard), hazard


@portable
def cls_limit(
    observed: Envelope,
    asimov: Envelope,
    best: float,
    minimum: float,
    asimov_null: float,
    alpha: float,
    guess: float,
) -> float:
    """The largest yield with CLs = Φ(-√q) / Φ(√q_A - √q) >= alpha, for alpha < 1/2.

    CLs falls with both q and q_A, so their least values on [S, top] exclude all of that range.
    If either is reached away from S, the root only lowers top, and the search goes on below it.
    """
    start = max(best, 0.0)
    top = math.inf
    target = math.sqrt(-2 * math.log(alpha))
    x = guess - start
    for _ in range(MAX_STEPS):
        inner = 0.0
        outer = top - start
        done = False
        touching = False
        for steps in range(MAX_STEPS):
            at = min(start + x, top)
            value, slope, where, _ = observed.lowest(at, top)
            expected, expected_slope, expected_where, _ = asimov.lowest(at, top)
            touching = where == at and expected_where == at
            root, rate = _root_of(value - minimum, slope)
            shift, shift_rate = _root_of(expected - asimov_null, expected_slope)
            gap = math.inf
            gap_rate = 0.0
            if root + shift != math.inf:
                signal, signal_hazard = _log_tail(root)
                background, background_hazard = _log_tail(root - shift)
                fall = signal_hazard * rate - background_hazard * (rate - shift_rate)
                gap, gap_rate = _root_of(2 * (background - signal), 2 * fall)
            done, x, inner, outer = _advance(x, gap - target, gap_rate, inner, outer, steps)
            if done:
                break
        if not done or math.isnan(x):
            break
        if touching or top - (start + x) <= 0.1 * TOLERANCE * x:
            return start + x
        top = start + x
    return math.nan
