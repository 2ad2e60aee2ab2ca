"""Two services for shapes that Python varies: their signal at given pulls, and fits of their tangents."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...execution.interrupts import HALT
from ..compiler import entry, int64
from ..loading import load_data, load_model
from ..preparation import prepare
from ..problem import Data, Floats, Integers, Problems
from ..vectors import copy
from .arena import Arena, Part, load_problem
from .border import evaluate, fit_pulls, set_hessian_of_border
from .signal import load_variations, vary
from .state import GAIN, HIGH, LOW, Variations, attach_general, block_in

PRECISION = 2e-7  # of Λ, a tenth of that to which a shape settles


class Quadratic(NamedTuple):
    """tilt @ pulls + pulls @ bowl @ pulls / 2, which adds to half of Λ, within limits."""

    tilt: Floats
    bowl: Floats
    limits: Floats  # (low or high, pull)


class TangentFits(NamedTuple):
    """One entry for each choice of submodels. The derivatives are those of Λ/2, at pulls of 0."""

    start: Floats  # Λ there; NaN if a fit failed
    gradient: Floats
    hessian: Floats
    least: Floats
    pulls: Floats


@entry
def _fit_each(
    memory: Floats,
    blocks: Floats,
    quadratic: Quadratic,
    choices: Integers,
    moves: bool,
    fits: TangentFits,
    halt: Floats,
) -> None:
    """Fill the fits for each row of choices: Λ and its derivatives at 0 and, with moves, its minimum."""
    size = len(quadratic.tilt)
    first = int64(0)
    g = attach_general(memory, blocks, size)
    g.halt = halt
    g.precision = PRECISION
    g.tilt = quadratic.tilt
    g.bowl = quadratic.bowl
    load_problem(g, first)
    copy(quadratic.limits[0], g.terms[LOW], size)
    copy(quadratic.limits[1], g.terms[HIGH], size)
    for k in range(len(choices)):
        for p in range(size):
            g.pulls[p] = 0.0
        for c in range(len(blocks)):
            b = block_in(blocks[c])
            b.choice = choices[k, c]
            if k == 0 or g.failed:
                load_data(b.w, b.problems, first, b.data, first)
                vary(b, g.pulls)
                load_model(b.w, b.problems, first)
                prepare(b.w)
        if g.failed:
            copy(g.pulls, g.loaded_pulls, size)
        g.failed = False
        fits.start[k] = evaluate(g, 1.0)
        if not fits.start[k] < math.inf:
            continue
        set_hessian_of_border(g, 1.0)
        copy(g.gradient, fits.gradient[k], size)
        for p in range(size):
            copy(g.hessian[p], fits.hessian[k, p], size)
        if moves:
            fits.least[k] = fit_pulls(g, 1.0)
            copy(g.pulls, fits.pulls[k], size)


def fit_tangents(
    parts: Sequence[Part], quadratic: Quadratic, choices: Integers, *, moves: bool
) -> TangentFits:
    """The fit for each row of submodels, at a strength of 1. Without moves, only its start is described."""
    count = len(choices)
    size = len(quadratic.tilt)
    start, least = np.full((2, count), math.nan)
    gradient, pulls = np.zeros((2, count, size))
    fits = TangentFits(start, gradient, np.zeros((count, size, size)), least, pulls)
    arena = Arena(parts, size)
    quadratic = Quadratic._make(np.array(each, float, order="C") for each in quadratic)
    choices = np.array(choices, np.int64, order="C")
    _fit_each(arena.memory, arena.blocks, quadratic, choices, moves, fits, HALT)
    return fits


@entry
def _vary_each(block: Floats, points: Floats, varied: Floats) -> None:
    """Fill varied with the signal and the offset at each point of the pulls."""
    b = block_in(block)
    b.w.bins = b.problems.bins[0]
    load_variations(b, int64(0))
    for k in range(len(points)):
        vary(b, points[k])
        copy(b.directions[GAIN], varied[0, k], b.w.bins)
        copy(b.offset, varied[1, k], b.w.bins)


def signals_at(problems: Problems, variations: Variations, points: Floats) -> Floats:
    """The signal and the offset of the first problem, (2, point, bin), given its pulls at each point."""
    count, pulls = points.shape
    no_data = Data(np.zeros((0, 0)), np.zeros((0, 0)))
    arena = Arena([Part(problems, variations, no_data, np.arange(pulls), 0, 0)], pulls)
    varied = np.empty((2, count, problems.bins[0]))
    _vary_each(arena.blocks[0], np.array(points, float, order="C"), varied)
    return varied
