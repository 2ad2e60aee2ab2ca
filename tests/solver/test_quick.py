"""The inner loops beside the solvers, against NumPy, SciPy and mpmath."""

import mpmath
import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy import optimize
from scipy.special import kl_div

from zfit_legendre_bump.model.exponent import exponents_at, fit_exponents, side_by_side
from zfit_legendre_bump.solver.quick import parabolas
from zfit_legendre_bump.solver.quick.characteristic import summed_expm1
from zfit_legendre_bump.solver.quick.scoring import Cells
from zfit_legendre_bump.solver.quick.tabulated import set_constrained_minima


@pytest.mark.parametrize("size", [1e-9, 1e-3, 1.0, 100.0])
def test_complex_exponentials_keep_their_digits(size):
    rng = np.random.default_rng(1)
    exponents = size * (-rng.exponential(size=13) + 1j * rng.normal(size=13))
    shares, factors = rng.random((2, 3))
    exact = [
        complex(
            sum(s * mpmath.expm1(f * mpmath.mpc(e)) for s, f in zip(shares, factors, strict=True))
        )
        for e in exponents
    ]
    assert summed_expm1(shares, factors, exponents) == pytest.approx(exact, rel=1e-13, abs=0)


def window(events, peak, length=30):
    edges = np.linspace(-1, 1, length + 1)
    shape = np.exp(-0.5 * (edges[1:] / 0.1) ** 2)
    mean = events * np.exp(-2 * edges[1:]) * (1 + peak * shape) + 1
    counts = np.random.default_rng(3).poisson(mean).astype(float)
    fitted = np.arange(length) != 4
    return Cells(
        edges[:-1], edges[1:], np.diff(edges), fitted, counts, np.ones(length), shape[:, None]
    )


def integrals(cells, coefficients):
    places, weights = legendre.leggauss(12)
    points = cells.lows[:, None] + (cells.highs - cells.lows)[:, None] * (places + 1) / 2
    return cells.exposure * (np.exp(legendre.legval(points, coefficients)) @ weights / 2)


@pytest.mark.parametrize(("events", "peak"), [(2, 0), (300, 1), (300, -0.5)])
def test_a_quick_fit_reaches_scipy_s_minimum(events, peak):
    cells = window(events, peak)
    widths = np.array([1e3, 10, 5, 0.3, 0.1])

    def deviance(point):
        total = integrals(cells, point[:-1]) + cells.offset + 100 * point[-1] * cells.shapes[:, 0]
        return 2 * kl_div(cells.counts, total) @ cells.fitted + np.sum((point[:-1] / widths) ** 2)

    start = [np.log(15 * events), -2, 0, 0, 0, 0]
    least = optimize.minimize(deviance, start, bounds=[(None, None)] * 5 + [(0, None)], tol=1e-13)
    both = side_by_side([cells, window(events, peak, length=37)])  # the first is padded
    fit = fit_exponents(both, np.tile(widths, (2, 1)), nodes=4)
    assert deviance(np.append(fit.coefficients[0], fit.yields[0] / 100)) == pytest.approx(
        least.fun, abs=3e-3
    )
    assert (fit.yields[0, 0] == 0) == (least.x[-1] == 0)


def test_the_slopes_of_the_exponential():
    cells = window(10, 0)
    coefficients = np.array([1.0, -2.0, 0.5, 0.2])
    slopes = exponents_at(side_by_side([cells]), coefficients[None], nodes=4).slopes[0]
    numerical = optimize.approx_fprime(coefficients, lambda point: integrals(cells, point))
    assert slopes == pytest.approx(numerical, abs=1e-6)


@pytest.mark.parametrize("categories", [1, 2])
def test_the_minima_of_parabolas_are_those_of_a_fine_grid(categories):
    rng = np.random.default_rng(4)
    each = [
        parabolas.Parabolas(
            rng.normal(size=(3, 1 + k, 16)),
            rng.normal(size=(3, 2, 16)),
            0.5 + rng.random((3, 2, 1)),
            np.array([0, 3]),
        )
        for k in range(categories)
    ]
    grid = np.linspace(-8, 8, 3201)
    at = grid[:, None, None, None]
    exact = sum((p.constant - 2 * p.linear * at + p.quadratic * at**2).min(axis=1) for p in each)
    joined = parabolas.Parabolas.joined(each)
    assert joined.envelopes(grid) == pytest.approx(exact.transpose(1, 0, 2))
    minima = joined.minima(np.arange(-4.0, 4.5, 0.5))
    assert minima[:, parabolas.LEAST] == pytest.approx(exact.min(axis=0), abs=1e-4)
    assert minima[:, parabolas.WITH_PEAK] == pytest.approx(exact[1600:].min(axis=0), abs=1e-4)
    assert minima[:, parabolas.BEST] == pytest.approx(grid[exact.argmin(axis=0)], abs=0.005)


def test_the_least_of_a_table_with_a_constraint():
    centres = np.linspace(-3, 3, 25)
    fine = np.linspace(-4, 4, 8001)[:, None]
    table = np.tile(2 * np.sin(np.linspace(-4, 4, 17))[:, None, None], (1, 1, len(centres)))
    minima = np.empty((1, len(centres)))
    set_constrained_minima(table, 4.0, centres, minima)
    exact = (2 * np.sin(fine) + (fine - centres) ** 2).min(axis=0)
    assert minima[0] == pytest.approx(exact, abs=0.02)
