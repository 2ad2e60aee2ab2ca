"""Sums of products in which our background is the factor in the mass, against zfit's own loss and Minuit."""

from types import SimpleNamespace

import numpy as np
import pytest
import zfit
from hepstats.hypotests import UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI, POIarray
from iminuit import Minuit
from numpy.polynomial.legendre import legval
from scipy.stats import norm
from zfit_samples import value_of

import zfit_legendre_bump as lb

MASS, TIME, ANGLE = (
    zfit.Space("m", 1.0, 3.0),
    zfit.Space("t", 0.0, 10.0),
    zfit.Space("c", -1.0, 1.0),
)


def falling(rng, count, slope, length):
    return -np.log1p(np.expm1(-length * slope) * rng.random(count)) / slope


def analysis(signal=120, lifetime=0.6, weights=None, **legendre):
    rng = np.random.default_rng(1)
    masses = np.append(1 + falling(rng, 3000, 1.0, 2.0), rng.normal(2.0, 0.08, signal))
    times = np.append(falling(rng, 3000, 1 / lifetime, 10.0), falling(rng, signal, 1 / 1.5, 10.0))
    n, b = zfit.Parameter("n", 50.0), zfit.Parameter("b", 2000.0)
    slow, fast = zfit.Parameter("slow", -0.7, -3, -0.1), zfit.Parameter("fast", -1.0, -50, -0.1)
    background = lb.UnbinnedLegendre(MASS, **legendre)
    terms = [
        zfit.pdf.ProductPDF(
            [zfit.pdf.Exponential(slow, TIME), zfit.pdf.Gauss(2.0, 0.08, MASS)], extended=n
        ),
        zfit.pdf.ProductPDF([zfit.pdf.Exponential(fast, TIME), background], extended=b),
    ]
    data = zfit.Data(np.c_[times, masses], obs=TIME * MASS, weights=weights)
    loss = zfit.loss.ExtendedUnbinnedNLL(zfit.pdf.SumPDF(terms, obs=TIME * MASS), data)
    return SimpleNamespace(**locals())


@pytest.mark.filterwarnings("ignore:The range of")
def test_the_likelihood_and_its_errors_are_those_of_minuit():
    made = analysis(lmax=3)
    result = lb.EnvelopeMinimizer(method="wide").minimize(made.loss)

    def cost(n, b, slow, fast, a1, a2, a3):
        signal, background = (r * np.exp(r * made.times) / np.expm1(10 * r) for r in (slow, fast))
        density = n * norm.pdf(made.masses, 2, 0.08) * signal
        density += b * legval(made.masses - 2, [0.5, a1, a2, a3]) * background
        return 2 * (n + b - np.log(np.maximum(density, 1e-300)).sum())

    minuit = Minuit(cost, 100, 3000, -0.7, -1.6, -0.4, 0.1, 0.0)
    minuit.tol = 1e-3
    least = minuit.migrad().hesse().fval
    errors = result.hesse()
    for parameter in (made.n, made.b, made.slow, made.fast):
        error = minuit.errors[parameter.name]
        assert result.values[parameter] == pytest.approx(
            minuit.values[parameter.name], abs=0.01 * error
        )
        assert errors[parameter]["error"] == pytest.approx(error, rel=0.02)
    minuit.fixto("n", 60.0)
    assert result.profile(60.0) == pytest.approx(minuit.migrad().fval - least, abs=0.005)


@pytest.mark.parametrize("lifetime", [0.6, 0.05])
def test_soft_modes_give_zfits_loss_and_gain_from_the_time(lifetime):
    """A prompt background makes the late events impossible without the signal."""
    made = analysis(lifetime=lifetime, lmax="auto")
    result = lb.EnvelopeMinimizer().minimize(made.loss)
    error = result.hesse([made.n])[made.n]["error"]
    assert value_of(made.loss) == pytest.approx(result.fmin, abs=2e-3)
    assert result.values["n"] == pytest.approx(120, abs=3 * error)
    in_mass_alone = lb.BumpHunt(np.histogram(made.masses, 100, (1, 3)), lb.Gaussian(0.08)).fit(2.0)
    assert error < 0.8 * np.ptp(in_mass_alone.interval()) / 2
    assert 5**2 < result.profile(0.0) < np.inf


def test_equal_weights_scale_the_yield_and_its_error():
    answers = []
    for weights in (None, np.full(3120, 3.0)):
        made = analysis(weights=weights, lmax="auto")
        result = lb.EnvelopeMinimizer().minimize(made.loss)
        answers.append(np.array([result.values["n"], result.hesse([made.n])[made.n]["error"]]))
    assert answers[1] == pytest.approx(3 * answers[0], rel=0.01)


def test_both_calculators_expect_the_limit_that_the_error_implies():
    made = analysis(signal=0, lmax="auto")
    made.slow.floating = False
    minimizer = lb.EnvelopeMinimizer()
    grid = POIarray(made.n, np.linspace(5, 75, 6))
    calculators = (
        lb.EnvelopeCalculator(made.loss),
        AsymptoticCalculator(made.loss, minimizer, [[20, 40]]),
    )
    ours, stock = (
        UpperLimit(c, grid, POI(made.n, 0)).upperlimit(printlevel=0) for c in calculators
    )
    assert stock["observed"] == pytest.approx(ours["observed"], rel=0.03)
    assert stock["expected"] == pytest.approx(ours["expected"], rel=0.05)
    # The mass alone would give 1.96 √(3.5σ × 1,280 events in a unit), which is 37.
    assert 20 < ours["expected"] < 35


def test_three_observables_with_a_sum_inside_a_product():
    rng = np.random.default_rng(2)
    masses = np.append(1 + falling(rng, 2000, 1.0, 2.0), rng.normal(2.0, 0.08, 150))
    angles = np.append(rng.uniform(-1, 1, 2000), rng.normal(0.0, 0.2, 150))
    fraction, width = zfit.Parameter("fraction", 0.1, 0, 1), zfit.Parameter("width", 0.3, 0.05, 1)
    signal = zfit.pdf.ProductPDF(
        [zfit.pdf.Gauss(2.0, 0.08, MASS), zfit.pdf.Gauss(0.0, width, ANGLE)]
    )
    flat = zfit.pdf.Uniform(-1.0, 1.0, ANGLE)
    background = zfit.pdf.ProductPDF([lb.UnbinnedLegendre(MASS, lmax="auto", extended=False), flat])
    decay = zfit.pdf.Exponential(zfit.Parameter("rate", -0.5, -3, -0.1), TIME)
    model = zfit.pdf.ProductPDF([zfit.pdf.SumPDF([signal, background], fracs=fraction), decay])
    data = zfit.Data(np.c_[masses, angles, falling(rng, 2150, 1.0, 10.0)], obs=MASS * ANGLE * TIME)
    loss = zfit.loss.UnbinnedNLL(model, data)
    result = lb.EnvelopeMinimizer().minimize(loss)
    assert value_of(loss) == pytest.approx(result.fmin, abs=2e-3)
    errors = {parameter.name: each["error"] for parameter, each in result.hesse().items()}
    for name, truth in {"fraction": 150 / 2150, "width": 0.2, "rate": -1.0}.items():
        assert result.values[name] == pytest.approx(truth, abs=3 * errors[name])


def test_what_is_refused_is_named_with_a_remedy():
    made = analysis(lmax="auto", weights=np.append(-1.0, np.ones(3119)))
    with pytest.raises(lb.InputError, match=r"negative weights.*to_binned"):
        lb.EnvelopeMinimizer().minimize(made.loss)

    def fit(*factors):
        product = zfit.pdf.ProductPDF(factors[::-1], extended=made.b)
        data = zfit.Data(np.c_[made.times, made.masses], obs=TIME * MASS)
        loss = zfit.loss.ExtendedUnbinnedNLL(zfit.pdf.SumPDF([made.terms[0], product]), data)
        lb.EnvelopeMinimizer().minimize(loss)

    decay = zfit.pdf.Exponential(made.fast, TIME)
    with pytest.raises(lb.InputError, match=r"'ProductPDF'.*share no observable"):
        fit(made.background, zfit.pdf.Exponential(-1.0, MASS), decay)
    with pytest.raises(lb.InputError, match="another observable"):
        fit(made.background, lb.UnbinnedLegendre(TIME))
