"""The curve's prior, carried over to the coefficients of one Legendre series through the whole range.

The spline of degree d is a free polynomial of lower degree, plus white noise integrated d times:

    f(x) = polynomial + ∫ (x − t)₊^(d−1) / (d−1)! exp(ρ(t) / 2) dW(t).

The coefficients are the least-squares fit of f, with the expected events as weights. That is linear in
the noise, so those from order d on have a Gaussian prior, whose covariance follows from the roughness ρ.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import block_diag, solve_triangular

from ..model.windows import in_coordinate
from ..solver.spline.poisson import NODES
from ..spectrum import Floats
from .grid import NODE_WEIGHTS
from .spline import Spline

# Of the slope and of the other free modes. These widths matter with a few events only.
SLOPE_WIDTH = 10.0
FREE_WIDTH = 5.0
ON_A_SHAPE = (
    3.0  # there they are so many times the mode's size or error, which leaves it nearly free
)
NEGLIGIBLE = 0.03  # of their errors: the last modes are left out while their widths are less
LEAST_WIDTH = (
    0.005  # of the noise: every mode may vary so much by itself, which bounds the precisions
)
LEAST_WEIGHT = 0.01  # of the mean, so that the series stays calm where there are no events


class PolynomialPrior(NamedTuple):
    coefficients: Floats  # of the series that follows the curve, from mode 0 on
    rows: Floats  # (constraint, mode): the penalty is the squared norm of rows @ coefficients
    widths: Floats  # of each mode by itself
    in_effect: float  # how many of the modes the data determine
    misfit: float  # the χ² between the series and the curve


def _noise_to_nodes(spline: Spline, x: Floats) -> Floats:
    """What a unit of the noise at each node adds to the spline at each node, (node, noise)."""
    order = spline.degree - 1
    variances = np.outer(spline.grid.widths * np.exp(spline.fit.roughness), NODE_WEIGHTS).ravel()
    distances = np.subtract.outer(x, x)
    return (distances > 0) * distances**order / math.factorial(order) * np.sqrt(variances)


def _free_widths(coefficients: Floats, errors: Floats, is_on_shape: bool) -> Floats:
    """A shape's own parameters do much the same as these modes, and must stay determined."""
    widths = np.where(np.arange(len(coefficients)) == 1, SLOPE_WIDTH, FREE_WIDTH)
    if is_on_shape:
        widths = np.minimum(widths, ON_A_SHAPE * np.hypot(coefficients, errors))
    widths[0] = math.inf
    return widths


def polynomial_prior(spline: Spline, highest: int) -> PolynomialPrior:
    """For the logarithm of the events in a unit of [-1, 1], which spans all the spectrum."""
    grid = spline.grid
    coordinate = grid.category.background.coordinate
    low, high = in_coordinate(coordinate, grid.category.spectrum.edges[[0, -1]])
    x = (in_coordinate(coordinate, grid.edges)[:-1, None] + np.outer(grid.widths, NODES)).ravel()
    events = np.outer(spline.fit.smooth * grid.usable, NODE_WEIGHTS).ravel()
    scales = np.sqrt(events + LEAST_WEIGHT * events.mean())[:, None]
    degree = spline.degree
    highest = max(min(highest, len(x) // 2), degree)
    modes = legendre.legvander((x - low) * (2 / (high - low)) - 1, highest)
    to_coefficients = np.linalg.pinv(modes * scales) * scales.T

    noise = (events.sum() + 1) ** -0.5
    spread = to_coefficients[degree:] @ _noise_to_nodes(spline, x)
    soft_widths = np.linalg.norm(spread, axis=1)
    errors = noise * np.sqrt(2 * np.arange(highest + 1) + 1)  # of each mode, on a flat background
    soft = np.flatnonzero(soft_widths > NEGLIGIBLE * errors[degree:]).max(initial=-1) + 1
    count = degree + soft
    root = np.linalg.qr(np.vstack([spread[:soft].T, LEAST_WIDTH * noise * np.eye(soft)]), "r")
    powers = np.vander(NODES, degree + 1, increasing=True)
    logarithms = (spline.fit.pieces @ powers.T).ravel() + math.log((high - low) / 2)
    modes = modes[:, :count]
    coefficients = np.linalg.lstsq(modes * scales, logarithms * scales[:, 0])[0]
    is_on_shape = grid.category.background.shape is not None
    free_widths = _free_widths(coefficients[:degree], errors[:degree], is_on_shape)
    rows = block_diag(np.diag(1 / free_widths), solve_triangular(root, np.eye(soft), trans="T"))
    shares = spline.fit.smooth / np.maximum(spline.fit.total, spline.fit.smooth)
    information = events * shares.repeat(len(NODES))
    fisher = (modes.T * information) @ modes
    return PolynomialPrior(
        coefficients,
        rows[1:],
        np.append(free_widths, soft_widths[:soft]),
        float(np.trace(np.linalg.solve(fisher + rows.T @ rows, fisher))),
        float(information @ (logarithms - modes @ coefficients) ** 2),
    )
