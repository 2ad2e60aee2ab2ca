"""The columns of adapt: modes and patches that are shares of a fitted exponential.

That is the exponent's model to first order, and being linear it has a single minimum.
"""

import math

import numpy as np
from numpy.polynomial import hermite_e

from ...solver.problem import Problems
from ...spectrum import Floats
from ..category import Category
from ..families import PATCH
from ..parameters import Nuisance


def patch_shapes(category: Category) -> Floats:
    """(term, bin): Hermite functions about the test mass."""
    assert category.stretch
    mass = category.stretch.mass
    centres = category.spectrum.centres[category.stretch.bins]
    distances = (centres - mass) / category.signal.sigma_at(mass)
    shapes = [np.empty((0, len(distances)))]
    for patch in category.family.patches:
        t = distances / patch.width
        norms = np.sqrt([math.factorial(order) for order in range(patch.terms)])
        shapes.append((hermite_e.hermevander(t, patch.terms - 1) / norms).T * np.exp(-0.5 * t**2))
    return np.vstack(shapes)


def make_shares(category: Category, problems: Problems, patches: Floats) -> None:
    """Scale the columns so that a coefficient of half the background's events is a share of 1."""
    assert category.stretch
    family = category.family
    background = category.stretch.background
    widths = problems.highs - problems.lows
    in_patch = family.modes >= PATCH
    in_order = patches[family.modes[in_patch] - PATCH]
    problems.columns[:, family.places[in_patch]] = widths[:, None] * in_order
    problems.columns[:, family.places] *= (2 * background / background.sum() / widths)[:, None]


def soft_constraints(category: Category, patches: Floats) -> dict[int, Nuisance]:
    """For every term but mode 0. A mode's is centred where the exponent's coefficient would be 0."""
    assert category.stretch
    stretch = category.stretch
    centres = dict(enumerate(-stretch.exponent))
    widths = dict(enumerate(stretch.choice.widths))
    events = stretch.background / category.spectrum.weights[stretch.bins]
    information = iter(patches**2 @ events)
    term = PATCH
    for patch in category.family.patches:
        # Below an event or so, a share of the noise would be many times the background itself.
        noise = (sum(next(information) for _ in range(patch.terms)) / patch.terms + 1) ** -0.5
        for _ in range(patch.terms):
            widths[term] = min(patch.amplitude * noise, 1.0)
            term += 1
    unit = stretch.background.sum() / 2
    return {
        mode: Nuisance("", unit * centres.get(mode, 0.0), unit * width, -math.inf, math.inf)
        for mode, width in widths.items()
        if mode
    }
