"""Quick fits of exp(Σ aℓ Pℓ), with a Gaussian constraint on each aℓ, to several windows at once.

The solver fits one window to full precision. These fits only give the points to linearise about.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from ..spectrum import Floats

MOST_STEPS = 60
MOST_HALVINGS = 30
PRECISION = 1e-3  # of the deviance
TINY = 1e-100  # keeps ratios finite in the cells that are only padding
HELD = 1e30  # the curvature that keeps a yield at zero


class Cells(NamedTuple):
    """One window in effective events, or several along a first axis."""

    lows: Floats  # of each cell, from -1 to 1
    highs: Floats
    exposure: Floats  # what an exponent of 0 puts in each
    fitted: NDArray[np.bool_]  # False where a cell is vetoed, hidden or only padding
    counts: Floats
    offset: Floats  # from the components whose yields are known
    shapes: Floats  # (cell, shape) of those whose yields float, and are not negative


class ExponentFit(NamedTuple):
    coefficients: Floats  # (window, mode)
    yields: Floats  # (window, shape)
    smooth: Floats  # (window, cell) the exponential alone
    total: Floats  # with the offset and the shapes
    slopes: Floats  # (window, cell, mode) of the exponential in each coefficient


def side_by_side(windows: Sequence[Cells]) -> Cells:
    """Padded with empty cells to one length."""
    length = max(len(window.counts) for window in windows)
    fields = []
    for arrays in zip(*windows, strict=True):
        padded = np.zeros((len(arrays), length, *arrays[0].shape[1:]), arrays[0].dtype)
        for row, values in zip(padded, arrays, strict=True):
            row[: len(values)] = values
        fields.append(padded)
    return Cells(*fields)


@cache
def _gauss_rule(nodes: int) -> tuple[Floats, Floats]:
    """Its nodes from 0 to 1, and weights that add up to 1."""
    places, weights = legendre.leggauss(nodes)
    return (places + 1) / 2, weights / 2


class Exponents:
    """The series in some windows, up to one order. Each cell is integrated at so many nodes."""

    def __init__(self, cells: Cells, order: int, nodes: int) -> None:
        places, weights = _gauss_rule(nodes)
        points = cells.lows[..., None] + (cells.highs - cells.lows)[..., None] * places
        self._modes = np.ascontiguousarray(legendre.legvander(points, order))
        self._weights = weights
        self._exposure = cells.exposure[..., None] * weights

    def _at_nodes(self, coefficients: Floats) -> Floats:
        """The expected events, (window, cell, node)."""
        windows, _, _, modes = self._modes.shape
        exponent = self._modes.reshape(windows, -1, modes) @ coefficients[..., None]
        return self._exposure * np.exp(
            exponent.reshape(-1, *self._exposure.shape[1:]).clip(-100, 100)
        )

    def _slopes(self, at_nodes: Floats) -> Floats:
        return (at_nodes[:, :, None] @ self._modes)[:, :, 0]

    def integrals(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The exponential in each cell, and its slope in each coefficient."""
        at_nodes = self._at_nodes(coefficients)
        return at_nodes.sum(axis=2), self._slopes(at_nodes)

    def _first_guess(self, cells: Cells, precisions: Floats) -> Floats:
        """By least squares in the logarithm of the counts, away from any peak."""
        _, _, exposure, fitted, counts, offset, shapes = cells
        counts = counts * fitted
        rest = np.maximum(counts - offset, 0.1 * counts) + 1e-3
        rest += np.minimum(counts.mean(axis=1, keepdims=True), 0.3)
        peaked = (shapes > 1e-3 * shapes.max(axis=1, keepdims=True, initial=0.0)).any(axis=2)
        weights = fitted * np.where(peaked, 1e-3 * np.minimum(rest, 1), rest)
        modes = self._weights @ self._modes
        logarithms = np.log(rest / np.where(fitted, exposure, 1.0))
        stiffness = precisions + 10.0 * (np.arange(modes.shape[2]) > 2)
        right = ((weights * logarithms)[:, None] @ modes)[:, 0]
        coefficients = _solved(modes, weights, stiffness, right)
        excess = (counts - offset - self._at_nodes(coefficients).sum(axis=2)) * fitted
        norms = (shapes**2 * fitted[..., None]).sum(axis=1) + TINY
        yields = np.maximum((excess[:, None] @ shapes)[:, 0] / norms, 0.0)
        return np.hstack([coefficients, yields])

    def fit(self, cells: Cells, widths: Floats, start: ExponentFit | None = None) -> ExponentFit:
        """By Fisher scoring, with steps halved until the deviance falls.

        The cells have the geometry that was given at first. widths are those of the constraints,
        (window, mode). A width of 0 leaves its mode out.
        """
        size = widths.shape[1]
        fitted = cells.fitted
        counts = cells.counts * fitted
        precisions = np.maximum(widths, 1e-15) ** -2.0
        if start is None:
            point = self._first_guess(cells, precisions)
        else:
            point = np.hstack([start.coefficients * (widths > 0), start.yields])
        precisions = np.hstack([precisions, np.zeros_like(point[:, size:])])

        def evaluated(point: Floats) -> tuple[Floats, Floats, Floats]:
            at_nodes = self._at_nodes(point[:, :size])
            total = at_nodes.sum(axis=2) + cells.offset + TINY
            total += (cells.shapes @ point[:, size:, None])[..., 0]
            misfit = total * fitted - counts + counts * np.log((counts + TINY) / total)
            return at_nodes, total, 2 * misfit.sum(axis=1) + (point**2 * precisions).sum(axis=1)

        at_nodes, total, deviance = evaluated(point)
        for _ in range(MOST_STEPS):
            design = np.concatenate([self._slopes(at_nodes), cells.shapes], axis=2)
            force = ((counts / total - fitted)[:, None] @ design)[:, 0] - precisions * point
            at_zero = (point == 0) & (force < 0) & (precisions == 0)
            step = _solved(design, fitted / total, precisions + HELD * at_zero, force)
            moving = (step * force).sum(axis=1) > PRECISION
            if not moving.any():
                break
            step *= moving[:, None]
            for _ in range(MOST_HALVINGS):
                trial = point + step
                trial[:, size:] = np.maximum(trial[:, size:], 0.0)
                at_nodes, total, reached = evaluated(trial)
                worse = ~(reached <= deviance + PRECISION)
                if not worse.any():
                    break
                step[worse] *= 0.5
            point = trial
            deviance = reached
        smooth = at_nodes.sum(axis=2)
        return ExponentFit(point[:, :size], point[:, size:], smooth, total, self._slopes(at_nodes))


def _solved(design: Floats, weights: Floats, precisions: Floats, right: Floats) -> Floats:
    """The solution of the weighted normal equations of each window."""
    normal = (design * weights[..., None]).transpose(0, 2, 1) @ design
    diagonal = np.einsum("wjj->wj", normal)
    diagonal += precisions + 1e-14 * diagonal + TINY
    return np.asarray(np.linalg.solve(normal, right[..., None])[..., 0], float)
