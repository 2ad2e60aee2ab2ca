from itertools import pairwise

import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

import zfit_legendre_bump as lb
from zfit_legendre_bump.solver.legendre import fill_legendre

EDGES = 5 + np.array([-3.0, -1.1, -0.5, -0.45, -0.1, 0.02, 0.3, 0.35, 1.0, 2.9])


def fractions(shape, mass=5.0):
    return shape.fractions(EDGES[None], np.array([mass]))[0]


def by_quadrature(density):
    parts = [integrate.quad(density, a, b, epsabs=1e-13)[0] for a, b in pairwise(EDGES)]
    return np.array(parts)


def test_legendre_integrals_on_uneven_bins():
    edges, degrees = np.array([[-1, -0.93, -0.2, 0.01, 0.7, 1.0]]), np.array([0, 1, 7, 10, 21])
    columns = np.empty((1, 5, 5))
    fill_legendre(edges, degrees, columns)
    for degree, found in zip(degrees.tolist(), columns[0], strict=True):
        bins = zip(edges[0], edges[0, 1:], strict=False)
        wanted = [mpmath.quad(lambda x, n=degree: mpmath.legendre(n, x), ends) for ends in bins]
        assert found == pytest.approx(np.array(wanted, float), abs=1e-14)


@pytest.mark.parametrize(
    ("shape", "density"),
    [
        (lb.Gaussian(lambda m: 0.04 * m, shift=0.1), stats.norm(5.1, 0.2).pdf),
        (lb.CrystalBall(0.2, 1.3, lambda m: m / 2), stats.crystalball(1.3, 2.5, 5, 0.2).pdf),
        (lb.CrystalBall(0.2, -1.3, 2.5), lambda x: stats.crystalball(1.3, 2.5, 5, 0.2).pdf(10 - x)),
        (lb.Voigt(0.2, 0.05), lambda x: special.voigt_profile(x - 5, 0.2, 0.05)),
        (
            lb.CustomSignal(sigma=0.2, cdf=lambda x, m: stats.t.cdf(x, 3, m, 0.2)),
            stats.t(3, 5, 0.2).pdf,
        ),
        (
            lb.CustomSignal(sigma=0.2, pdf=lambda x, m: 7 / (1 + ((x - m) / 0.2) ** 2)),
            stats.cauchy(5, 0.2).pdf,
        ),
    ],
)
def test_shapes_match_scipy(shape, density):
    assert fractions(shape) == pytest.approx(by_quadrature(density), abs=1e-9)


def test_density_with_a_jump_next_to_an_edge():
    box = lb.CustomSignal(sigma=0.2, pdf=lambda x, m: np.abs(x - m) < 0.4499)
    assert fractions(box) == pytest.approx(
        np.diff(stats.uniform(4.5501, 0.8998).cdf(EDGES)), abs=1e-10
    )


def test_double_crystal_ball():
    def density(x):
        t = (x - 5) / 0.2
        alpha, n = (1.0, 3.0) if t < 0 else (1.7, 8.0)
        if abs(t) < alpha:
            return np.exp(-t * t / 2)
        return (n / alpha) ** n * np.exp(-(alpha**2) / 2) * (n / alpha - alpha + abs(t)) ** -n

    whole = integrate.quad(density, -np.inf, 5)[0] + integrate.quad(density, 5, np.inf)[0]
    found = fractions(lb.DoubleCrystalBall(0.2, 1.0, 3.0, 1.7, 8.0))
    assert found == pytest.approx(by_quadrature(density) / whole, abs=1e-7)


def test_template_moves_and_stretches():
    edges = np.linspace(0, 2, 201)
    histogram = (1e4 * np.diff(stats.norm.cdf(edges, 1, 0.1)), edges)
    for sigma, width in ((None, 0.1), (lambda m: 0.04 * m, 0.2)):
        found = fractions(lb.Template(histogram, mass=1.0, sigma=sigma))
        assert found == pytest.approx(np.diff(stats.norm.cdf(EDGES, 5, width)), abs=1e-5)


def test_voigt_window_follows_its_full_width():
    sigma = lb.Voigt(0.2, 0.3).resolution(np.array([5.0]))[0]
    half = special.voigt_profile(sigma * np.sqrt(2 * np.log(2)), 0.2, 0.3)
    assert half / special.voigt_profile(0, 0.2, 0.3) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("slope", [-3.0, 0.0, 1e-9, 40.0])
def test_exponential(slope):
    wanted = by_quadrature(lambda x: np.exp(slope * (x - 7.9)))
    assert fractions(lb.Exponential(slope)) == pytest.approx(wanted / wanted.sum(), abs=1e-10)
    same = lb.Density(lambda x, k: np.exp(k * (x - 7.9)), k=slope)
    assert fractions(same) == pytest.approx(wanted / wanted.sum(), abs=1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lb.Gaussian(0), "sigma=0 must be above 0"),
        (lambda: lb.Gaussian("1%"), "finite number"),
        (lambda: lb.CrystalBall(1, 1, 1), "n=1 must be above 1"),
        (lambda: fractions(lb.Gaussian(lambda m: 1 - m)), "sigma=-4 at mass 5"),
        (lambda: fractions(lb.CustomSignal(sigma=1, pdf=lambda x, m: 1.0)), "cannot be normalised"),
        (lambda: fractions(lb.CustomSignal(sigma=1, pdf=lambda x, m: x - m)), "not negative"),
        (lambda: fractions(lb.CustomSignal(sigma=1, cdf=stats.norm.pdf)), "pass it as pdf"),
        (lambda: lb.Gaussian(lb.Floating(1.0)), "needs an error, or both limits"),
        (lambda: lb.Component(lb.Gaussian(1.0)), "needs its position"),
    ],
)
def test_bad_shapes(make, message):
    with pytest.raises(lb.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"signal": lb.Gaussian},
        lambda: {"background": lb.LegendreBackground(components=[lb.Component(lb.Exponential)])},
        lambda: {"background": lb.LegendreBackground(shape=lb.Exponential)},
    ],
)
def test_a_class_is_not_taken_for_a_function_of_mass(options):
    spectrum = lb.Spectrum(np.full(200, 100), np.linspace(0, 2, 201))
    with pytest.raises(lb.InputError, match="is a class"):
        lb.BumpHunt(spectrum, **{"signal": lb.Gaussian(0.04)} | options())


@pytest.mark.parametrize("n", [0.5, 1.0, 3.0])
def test_crystal_ball_over_a_range(n):
    def density(x):
        t = (x - 5) / 0.2
        tail = np.exp(-0.5 * 1.5**2) * (1 + 1.5 / n * max(-t - 1.5, 0)) ** -n
        return (np.exp(-t * t / 2) if t > -1.5 else tail) * (x > 3.9)

    wanted = by_quadrature(density) / integrate.quad(density, 3.9, 9, points=[4.7, 5])[0]
    assert fractions(lb.CrystalBall(0.2, 1.5, n, support=(3.9, 9))) == pytest.approx(
        wanted, abs=1e-7
    )
