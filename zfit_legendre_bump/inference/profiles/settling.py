"""The nearest minimum of one choice of submodels: linearise, fit, and again until that settles.

Every step is checked against the exact model. As in Levenberg's method, one that fails is damped.
"""

import math
from typing import NamedTuple

import numpy as np

from ...errors import FitError
from ...spectrum import Floats
from .landscape import Landscape, Point, alone
from .tangent import Tangent

PRECISION = 2e-6  # of Λ, a little above the solver's
MOST_STEPS = 400
# So many steps that together gain so little of Λ lie in a valley without a bottom.
CRAWL_STEPS = 30
CRAWL_GAIN = 1e-4
LONG_FALL = 25.0  # in Λ: so long a step says little about the curvature where it ended
LEAST_DAMPING = 1e-4  # in Λ for a step of a parameter's whole reach


class Settled(NamedTuple):
    point: Point
    tangent: Tangent  # at that point


def _errors(tangent: Tangent) -> Floats:
    """Roughly those of each parameter, if the others were known."""
    _, fisher = tangent.derivatives
    return (np.abs(np.diag(fisher)) + LEAST_DAMPING / tangent.reaches**2) ** -0.5


def damping_of(tangent: Tangent, damping: float = LEAST_DAMPING) -> Floats:
    """What so much damping adds to the Hessian."""
    return np.diag(damping / tangent.reaches**2)


def _kept_convex(tangent: Tangent, missing: Floats) -> Floats:
    """What to add to Fisher's matrix, so that a direction that bends down bends up as much."""
    if not missing.any():
        return missing
    _, fisher = tangent.derivatives
    errors = _errors(tangent)
    scales = np.outer(errors * tangent.is_moving, errors * tangent.is_moving)
    eigenvalues, vectors = np.linalg.eigh((fisher + missing) * scales)
    correction = (vectors * (np.abs(eigenvalues) - eigenvalues)) @ vectors.T
    return missing + correction / np.outer(errors, errors)


def _learnt(before: Tangent, after: Tangent, missing: Floats) -> Floats:
    """The symmetric rank-one update of what the linearisation lacks of the Hessian; 0 if that is unstable."""
    step = after.point.values - before.point.values
    gradient, fisher = after.derivatives
    surprise = (gradient - before.derivatives[0] - (fisher + missing) @ step) * after.is_moving
    errors = _errors(before)
    along = surprise @ step
    if abs(along) > 1e-2 * np.linalg.norm(surprise * errors) * np.linalg.norm(step / errors):
        return np.outer(surprise, surprise) / along
    return np.zeros_like(missing)


def settle(landscape: Landscape, point: Point, limits: Floats, cutoff: float = math.inf) -> Settled:
    """From a point to the nearest minimum of its submodels, unless that is plainly above cutoff."""
    submodels = point.submodels
    tangent = Tangent(landscape, point, limits)
    missing = np.zeros((len(point.values),) * 2)
    damping = LEAST_DAMPING
    history = []
    for _ in range(MOST_STEPS):
        history.append(point.value)
        bend = _kept_convex(tangent, missing)
        (aim,), (promise,) = tangent.step(bend + damping_of(tangent, damping))
        if math.isnan(promise):
            damping = 4 * damping + 1
            continue
        is_near = damping < 1 and promise < 1
        is_hopeless = is_near and point.value - 4 * promise - 0.02 > cutoff
        is_crawling = (
            len(history) > CRAWL_STEPS and history[-CRAWL_STEPS] - point.value < CRAWL_GAIN
        )
        if promise < PRECISION or is_hopeless or is_crawling:
            return Settled(point._replace(gradient=tangent.derivatives[0]), tangent)

        trial = landscape.at(aim, alone(submodels), limits, point)
        fall = point.value - trial.value
        if not fall > 0:  # the damping that is added would halve this step
            length = np.sum(((aim - point.values) / tangent.reaches) ** 2)
            damping = 4 * damping + 2 * promise / (length + 1e-30)
            continue
        if fall > 0.5 * promise:
            damping = max(damping / 10, LEAST_DAMPING)

        before = tangent
        point = trial
        tangent = Tangent(landscape, point, limits)
        missing = 0 * missing if fall > LONG_FALL else missing + _learnt(before, tangent, missing)
    raise FitError("The fit of the floating shape parameters did not converge.")
