"""zfit's χ² losses, against its own value of them and against Minuit on each submodel."""

from types import SimpleNamespace

import numpy as np
import pytest
import zfit
from hepstats.hypotests import Discovery, UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI, POIarray
from iminuit import Minuit
from numpy.polynomial.legendre import legvander
from samples import EDGES, SIGMA, falling, gaussian
from zfit_samples import space, value_of

import zfit_legendre_bump as lb

FAMILY = [[0, 1], [0, 1, 2], [0, 1, 2, 3]]
pytestmark = pytest.mark.filterwarnings("ignore:The range of", "ignore:Some values in")


def analysis(events=2e4, signal=250, scale=1.0, extended=True, options=None, lmax=3, floats=False):
    obs = space()
    counts = np.random.default_rng(1).poisson(
        falling(EDGES, events) + signal * gaussian(EDGES, 1.0, SIGMA)
    )
    values, variances = scale * counts.astype(float), scale**2 * counts.astype(float)
    data = zfit.data.BinnedData.from_tensor(obs, values, variances)
    n = zfit.Parameter("n", 10.0) if extended else zfit.Parameter("n", 0.02, -1, 1)
    mass = zfit.Parameter("mass", 1.0, 0.9, 1.1, floating=floats)
    peak = zfit.pdf.Gauss(mass, SIGMA, obs.with_binning(None), extended=n if extended else None)
    background = lb.BinnedLegendre(obs, lmax=lmax, data=data, extended=None if extended else False)
    model = zfit.pdf.BinnedSumPDF([peak.to_binned(obs), background], fracs=None if extended else n)
    kind = zfit.loss.ExtendedBinnedChi2 if extended else zfit.loss.BinnedChi2
    constraints = [zfit.constraint.GaussianConstraint(mass, 1.01, sigma=0.005)] if floats else []
    loss = kind(model, data, constraints=constraints, options=dict(options or {}))
    return SimpleNamespace(**locals())


@pytest.mark.filterwarnings("ignore:The fit is flagged")
@pytest.mark.parametrize(("events", "scale"), [(2e4, 1.0), (2e4, 2.5), (250, 1.0)])
def test_the_envelope_is_that_of_least_squares(events, scale):
    """With 250 events some bins are empty, and zfit ignores those."""
    made = analysis(events, 2 * events**0.5, scale)
    result = lb.EnvelopeMinimizer(method=FAMILY).minimize(made.loss)
    assert (made.counts == 0).any() == (events == 250)
    nodes = np.add.outer(EDGES[1:] + EDGES[:-1] - 2, np.array([-1, 1]) * 0.01 / 3**0.5)
    modes = legvander(nodes, 3).mean(axis=1)
    weights = (made.counts > 0) / np.sqrt(made.variances + (made.counts == 0))
    peak = gaussian(EDGES, 1.0, SIGMA)

    def least(submodel, strength=None):
        columns = modes[:, submodel] if strength is not None else np.c_[modes[:, submodel], peak]
        rest = made.values - (strength or 0.0) * peak
        return np.linalg.lstsq(columns * weights[:, None], rest * weights)[1][0] + 2 * len(submodel)

    yields = result.values["n"] * np.array([0.0, 0.5, 1.6])
    rises = [min(least(each, at) for each in FAMILY) - min(map(least, FAMILY)) for at in yields]
    assert result.profile(yields) == pytest.approx(rises, abs=1e-4)


@pytest.mark.parametrize("extended", [True, False])
@pytest.mark.parametrize("lmax", [3, "auto"])
@pytest.mark.filterwarnings("ignore:The modes of")  # in one case they cost just 1.4 times
def test_fmin_is_zfits_value_with_a_constrained_shape(extended, lmax):
    made = analysis(extended=extended, lmax=lmax, floats=True)
    result = lb.EnvelopeMinimizer().minimize(made.loss)
    assert value_of(made.loss) == pytest.approx(result.fmin, abs=1e-4)
    for parameter in (made.n, made.mass):
        ends = result.errors([parameter])[0][parameter]
        error = result.hesse([parameter])[parameter]["error"]
        assert (ends["upper"] - ends["lower"]) / 2 == pytest.approx(error, rel=0.05)
    made.mass.set_value(result.values["mass"] + ends["upper"])
    made.mass.floating = False
    lb.EnvelopeMinimizer().minimize(made.loss)
    assert value_of(made.loss) - result.fmin == pytest.approx(1.0, abs=0.005)


def test_expected_errors_are_zfits_and_are_warned_of_where_those_are_wrong():
    made = analysis(options={"errors": "expected"})
    with pytest.warns(UserWarning, match="errors are 0.2.* times the right ones"):
        result = lb.EnvelopeMinimizer(method="wide").minimize(made.loss)
    assert value_of(made.loss) == pytest.approx(result.fmin, abs=1e-4)
    modes = lb.BinnedLegendre(made.obs, lmax=3)._integrals

    def cost(values):
        expected = values[0] * gaussian(EDGES, 1.0, SIGMA) + values[1:] @ modes
        return np.sum((made.values - expected) ** 2 / np.sqrt(expected))

    minuit = Minuit(cost, [200.0, 1e4, -4e3, 0.0, 0.0])
    minuit.errors, minuit.tol = 10.0, 1e-3
    minuit.migrad().hesse()
    assert result.values["n"] == pytest.approx(minuit.values[0], abs=0.01 * minuit.errors[0])
    assert result.hesse()[made.n]["error"] == pytest.approx(minuit.errors[0], rel=0.01)


def test_hepstats_gets_the_z_and_the_limit_of_a_chi_square():
    made = analysis(lmax="auto")
    minimizer = lb.EnvelopeMinimizer()
    result = minimizer.minimize(made.loss)
    error = result.hesse()[made.n]["error"]
    stock, ours = AsymptoticCalculator(made.loss, minimizer), lb.EnvelopeCalculator(made.loss)
    for calculator in (stock, ours):
        z = Discovery(calculator, POI(made.n, 0)).result(0)[1]
        assert z == pytest.approx(result.profile(0.0)[0] ** 0.5, abs=1e-3)
    grid = POIarray(made.n, np.linspace(0.2, 9, 12) * error)
    limits = UpperLimit(ours, grid, POI(made.n, 0)).upperlimit(printlevel=0)
    assert limits["expected"] == pytest.approx(1.96 * error, rel=0.02)
    with pytest.raises(lb.InputError, match="EnvelopeCalculator"):
        UpperLimit(stock, grid, POI(made.n, 0)).upperlimit(printlevel=0)


def test_empty_bins_that_are_not_ignored_are_refused():
    with pytest.raises(lb.InputError, match="'empty': 'ignore'"):
        lb.EnvelopeMinimizer().minimize(analysis(250, options={"empty": False}).loss)
