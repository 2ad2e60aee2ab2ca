"""Quick fits of exp(Σ aℓ Pℓ) to many windows at once, from which adapt makes its choice.

The solver fits one window to full precision. Here hundreds are needed only as points to linearise
about, and they must stay finite where a window is partly empty, so the coefficients have a prior.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..spectrum import Floats

PRIOR = (
    3.0  # the spread of a coefficient beyond the third; wherever there are events it does nothing
)
MOST_STEPS = 60
_NODES = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)


class Windowed(NamedTuple):
    """(window, cell) each, in effective events. A cell that is padding or vetoed has no exposure."""

    lows: Floats  # of each cell, from -1 to 1
    highs: Floats
    exposure: Floats
    counts: Floats
    offset: Floats
    extras: Floats  # (window, cell, term) shapes whose yields float, and are not negative


class ExponentFit(NamedTuple):
    modes: Floats  # (window, cell, mode) the mean of each in each cell
    coefficients: Floats  # (window, mode)
    smooth: Floats  # (window, cell) the exponential
    total: Floats  # with the offset and the extras
    yields: Floats  # (window, term) of the extras


def _solved(design: Floats, weights: Floats, prior: Floats, right: Floats) -> Floats:
    normal = (design * weights[..., None]).transpose(0, 2, 1) @ design
    diagonal = np.einsum("wjj->wj", normal)
    diagonal += prior + 1e-14 * diagonal + 1e-100
    return np.asarray(np.linalg.solve(normal, right[..., None])[..., 0], float)


def fit_exponent(cells: Windowed, order: int) -> ExponentFit:
    """By Fisher scoring, with steps halved until the deviance falls."""
    lows, highs, exposure, counts, offset, extras = cells
    live, size = exposure > 0, order + 1
    counts, offset, extras = counts * live, offset * live, extras * live[..., None]
    nodes = legendre.legvander(lows + (highs - lows) * _NODES[:, None, None], order)
    modes = 0.5 * (nodes[0] + nodes[1])
    prior = np.append(
        np.where(np.arange(size) < 3, 10 * PRIOR, PRIOR) ** -2.0, np.zeros(extras.shape[2])
    )
    prior[0] = 1e-6

    def evaluated(point: Floats) -> tuple[Floats, Floats, Floats]:
        values = np.exp(np.clip(nodes @ point[:, :size, None], -100, 100))[..., 0]
        smooth = 0.5 * exposure * (values[0] + values[1])
        total = smooth + offset + (extras @ point[:, size:, None])[..., 0] + 1e-100
        misfit = total - counts + counts * np.log((counts + 1e-100) / total)
        return smooth, total, 2 * misfit.sum(axis=1) + point**2 @ prior

    rest = (
        np.maximum(counts - offset, 0.1 * counts)
        + np.minimum(counts.mean(axis=1, keepdims=True), 0.3)
        + 1e-3
    )
    peaked = (extras > 1e-3 * extras.max(axis=1, keepdims=True, initial=0.0)).any(axis=2)
    weights = live * np.where(peaked, 1e-3 * np.minimum(rest, 1), rest)
    right = ((weights * np.log(rest / np.where(live, exposure, 1.0)))[:, None] @ modes)[:, 0]
    point = np.zeros((len(counts), len(prior)))
    point[:, :size] = _solved(modes, weights, prior[:size] + (np.arange(size) > 2) * 10.0, right)
    smooth, total, _ = evaluated(point)
    point[:, size:] = np.maximum(
        ((counts - total)[:, None] @ extras)[:, 0] / ((extras**2).sum(axis=1) + 1e-100), 0.0
    )
    smooth, total, value = evaluated(point)
    for _ in range(MOST_STEPS):
        design = np.concatenate([modes * smooth[..., None], extras], axis=2)
        slope = ((counts / total - live)[:, None] @ design)[:, 0] - prior * point
        held = (point == 0) & (slope < 0) & (np.arange(len(prior)) >= size)
        step = _solved(design, live / total, prior + 1e30 * held, slope)
        step *= (moving := (step * slope).sum(axis=1) > 1e-3)[:, None]
        if not moving.any():
            break
        for _ in range(30):
            trial = point + step
            trial[:, size:] = np.maximum(trial[:, size:], 0.0)
            smooth, total, reached = evaluated(trial)
            if not (worse := ~(reached <= value + 1e-3)).any():
                break
            step[worse] *= 0.5
        point, value = trial, reached
    return ExponentFit(modes, point[:, :size], smooth, total, point[:, size:])
