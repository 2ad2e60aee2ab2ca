"""Quick fits of exp(Σ aℓ Pℓ), with a Gaussian constraint on each aℓ, to several windows at once.

The solver fits one window to full precision. These fits only give the points to linearise about.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..solver.quick import scoring
from ..solver.quick.scoring import Cells
from ..spectrum import Floats


class ExponentFit(NamedTuple):
    """The fitted exponential and yields of several windows, with their expectation in each cell."""

    coefficients: Floats  # (window, mode)
    yields: Floats  # (window, shape)
    smooth: Floats  # (window, cell) the exponential alone
    total: Floats  # with the offset and the shapes
    slopes: Floats  # (window, cell, mode) of the exponential in each coefficient

    @classmethod
    def of(cls, fits: scoring.Fits, modes: int) -> "ExponentFit":
        """The solver's fits, whose first so many parameters are the coefficients of the modes."""
        slopes = fits.design[:, :modes].transpose(0, 2, 1)
        return cls(fits.point[:, :modes], fits.point[:, modes:], fits.smooth, fits.total, slopes)


def side_by_side(windows: Sequence[Cells]) -> Cells:
    """The windows along a first axis, padded with empty cells to one length."""
    length = max(len(window.counts) for window in windows)
    fields = []
    for arrays in zip(*windows, strict=True):
        padded = np.zeros((len(arrays), length, *arrays[0].shape[1:]), arrays[0].dtype)
        for row, values in zip(padded, arrays, strict=True):
            row[: len(values)] = values
        fields.append(padded)
    return Cells(*fields)


def exponents_at(cells: Cells, coefficients: Floats, nodes: int) -> ExponentFit:
    """The expectation at these coefficients, (window, mode), with no yields and so many nodes per cell."""
    point = np.hstack([coefficients, np.zeros(cells.shapes.shape[::2])])
    fits = scoring.run(scoring.AT_START, cells, nodes, np.zeros(point.shape), point)
    return ExponentFit.of(fits, coefficients.shape[1])


def fit_exponents(
    cells: Cells, widths: Floats, nodes: int, start: ExponentFit | None = None
) -> ExponentFit:
    """The fit of each window, given the widths of the constraints, (window, mode). 0 leaves a mode out."""
    windows, modes = widths.shape
    precisions, point = np.zeros((2, windows, modes + cells.shapes.shape[2]))
    precisions[:, :modes] = np.maximum(widths, 1e-15) ** -2.0
    if start:
        point[:, :modes] = start.coefficients * (widths > 0)
        point[:, modes:] = start.yields
    task = scoring.FROM_START if start else scoring.FROM_GUESS
    return ExponentFit.of(scoring.run(task, cells, nodes, precisions, point), modes)
