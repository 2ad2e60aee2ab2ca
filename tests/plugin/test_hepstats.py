"""Both seams into hepstats, and the traps on the way."""

import numpy as np
import pytest
import zfit
from hepstats.hypotests import ConfidenceInterval, Discovery, UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator, FrequentistCalculator
from hepstats.hypotests.exceptions import POIRangeError
from hepstats.hypotests.parameters import POI, POIarray
from samples import EDGES, SIGMA, falling, gaussian, public, toy_counts, toy_hunt
from scipy.stats import norm
from zfit_samples import analysis

import zfit_legendre_bump as lb

ONE_SIGMA = 2 * norm.sf(1)


def window(name):
    if name != "apex":
        return toy_counts(name, strength=4), EDGES, 1.0, SIGMA
    (cut,) = (
        lb.BumpHunt(lb.read(public("apex_2010_binned.txt")), lb.Gaussian(1.0)).fit(224.51).windows
    )
    return cut.counts, cut.edges, 224.51, 1.0


@pytest.mark.parametrize("seam", ["minimizer", "calculator", "fit"])
@pytest.mark.parametrize("name", [1e6, 1e9, "apex"])
def test_seams_match_the_hunt(name, seam):
    counts, edges, mass, sigma = window(name)
    fit = lb.BumpHunt((counts, edges), lb.Gaussian(sigma)).fit(mass)
    if seam == "minimizer":
        made = analysis(counts, edges, mass, sigma)
        calculator, poi = AsymptoticCalculator(made.loss, lb.EnvelopeMinimizer()), made.poi
    else:
        calculator = (
            fit.calculator()
            if seam == "fit"
            else lb.EnvelopeCalculator(analysis(counts, edges, mass, sigma).loss)
        )
        poi = calculator.poi
    (low, high), limit = fit.interval(), fit.upper_limit()
    # A stock FitResult would drop the penalty from fmin, and with it change z.
    assert Discovery(calculator, POI(poi, 0)).result(0)[1] == pytest.approx(
        fit.significance, abs=0.002
    )
    grid = POIarray(poi, np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), 60))
    found = ConfidenceInterval(calculator, grid).interval(ONE_SIGMA, 0)
    assert (found["lower"], found["upper"]) == pytest.approx((low, high), abs=0.005 * (high - low))
    # With NumPy 2.4 every one of these limits would be None.
    limits = UpperLimit(calculator, POIarray(poi, np.linspace(0.1, 1.5, 40) * limit), POI(poi, 0))
    found = limits.upperlimit(printlevel=0)
    assert found["observed"] == pytest.approx(limit, rel=0.01)
    asimov = fit.hepstats.upperlimit(asimov=True)
    assert asimov.keys() == found.keys()
    assert found["expected"] == pytest.approx(asimov["expected"], rel=0.01)


@pytest.fixture(scope="module")
def toy():
    return analysis(toy_counts(strength=4))


def test_result_holds_the_fit_and_writes_it_into_the_parameters(toy):
    fit, result = toy_hunt(strength=4).fit(1.0), lb.EnvelopeMinimizer().minimize(toy.loss)
    assert result.valid
    assert result.modes == (fit.modes,)
    assert np.asarray(toy.model.counts()) == pytest.approx(fit.background + fit.windows[0].signal)
    assert [m for m, p in toy.background.coefficients.items() if p.numpy() != 0] == list(fit.modes)
    assert "signal" in str(result)


def test_errors_are_the_envelopes_or_refused(toy):
    fit, result = toy_hunt(strength=4).fit(1.0), lb.EnvelopeMinimizer().minimize(toy.loss)
    errors = result.errors(cl=0.95)[0][toy.poi]
    ends = fit.signal_yield + errors["lower"], fit.signal_yield + errors["upper"]
    assert ends == pytest.approx(fit.interval(cl=0.95), abs=0.1)
    for call in (
        result.hesse,
        result.covariance,
        lambda: result.errors(toy.background.coefficients[0]),
    ):
        with pytest.raises(lb.InputError, match="envelope"):
            call()


def test_results_and_minimizers_of_two_kinds_are_not_mixed(toy):
    minuit = zfit.minimize.Minuit()
    for kind in (AsymptoticCalculator, lb.EnvelopeCalculator):
        with pytest.raises(lb.InputError, match=r"Give (it )?the loss"):
            kind(minuit.minimize(toy.loss), lb.EnvelopeMinimizer())
    mixed = AsymptoticCalculator(lb.EnvelopeMinimizer().minimize(toy.loss), minuit)
    with pytest.raises(lb.InputError, match="both be the envelope's"):
        Discovery(mixed, POI(toy.poi, 0)).result()


def test_settings_survive_the_rebuilding_of_the_loss(toy):
    calculator = AsymptoticCalculator(toy.loss, lb.EnvelopeMinimizer(method="aic", penalty=0.7))
    limit = toy_hunt(strength=4, method="aic", penalty=0.7).fit(1.0).upper_limit()
    with_signal, without = calculator.pvalue(POI(toy.poi, limit), POI(toy.poi, 0))
    assert with_signal / without == pytest.approx(0.05, rel=1e-3)


def test_asimov_sets_are_kept_apart(toy):
    calculator, tested = lb.EnvelopeCalculator(toy.loss), POIarray(toy.poi, [0.0, 3000.0])
    first, second = (calculator.asimov_nll(tested, POI(toy.poi, at)) for at in tested.values)
    assert first[0] < first[1]
    assert second[1] < second[0]


def test_answers_need_no_grid():
    fit = toy_hunt(strength=4).fit(1.0)
    found = fit.hepstats.interval(alpha=0.05)
    assert found.keys() == {"observed", "lower", "upper"}
    assert fit.profile([found["lower"], found["upper"]]) == pytest.approx(3.841459, abs=1e-4)


def test_significance_does_not_saturate_and_a_deficit_is_zero():
    large = toy_hunt(strength=30).fit(1.0)
    calculator = large.calculator()
    assert large.hepstats.discovery() == pytest.approx((large.pvalue, large.significance))
    assert large.significance > 12
    found = calculator.pvalue(POI(calculator.poi, 0), onesideddiscovery=True)[0][0]
    assert found == pytest.approx(large.pvalue, rel=1e-4, abs=0)
    assert toy_hunt(strength=-8).fit(1.0).hepstats.discovery() == (0.5, 0.0)


def test_binned_toys_need_our_sampler_and_are_poisson(toy):
    with pytest.raises(lb.InputError, match="BinnedSampler"):
        FrequentistCalculator(toy.loss, lb.EnvelopeMinimizer())
    made = analysis(falling(EDGES, 1e10))
    (sampler,) = lb.BinnedSampler(rng=1)([made.model], [100])
    totals = [(sampler.resample(), np.sum(sampler.values()))[1] for _ in range(200)]
    assert np.mean(totals) == pytest.approx(1e10, abs=4 * 1e5 / 200**0.5)
    assert np.std(totals) == pytest.approx(1e5, rel=0.2)


def test_toy_calculators_agree_with_theory():
    counts = np.rint(falling(EDGES, 1e6) + 700 * gaussian(EDGES))
    made, wide = analysis(counts), lb.EnvelopeMinimizer(method="wide")
    fit = lb.BumpHunt((counts, EDGES), lb.Gaussian(SIGMA), method="wide").fit(1.0)
    stock = FrequentistCalculator(made.loss, wide, ntoysnull=120, sampler=lb.BinnedSampler(rng=1))
    fast = lb.EnvelopeCalculator(made.loss, wide, toys=4000, rng=1)
    for calculator, toys in ((stock, 120), (fast, 4000)):
        found = Discovery(calculator, POI(made.poi, 0)).result(0)[0]
        assert found == pytest.approx(
            fit.pvalue, abs=4 * (fit.pvalue * (1 - fit.pvalue) / toys) ** 0.5
        )
    grid = POIarray(made.poi, np.linspace(200, 4000, 9))
    found = UpperLimit(fast, grid, POI(made.poi, 0)).upperlimit(printlevel=0)
    assert found["observed"] == pytest.approx(fit.upper_limit(), rel=0.08)
    assert found["expected"] == pytest.approx(1.96 * fit.wide_error, rel=0.08)


def test_a_limit_on_the_poi_is_honoured():
    made = analysis(toy_counts(strength=-6), events=zfit.Parameter("signal", 1.0, 0.0, 1e5))
    assert lb.EnvelopeMinimizer().minimize(made.loss).params[made.poi]["value"] == 0
    assert lb.EnvelopeCalculator(made.loss).bestfit.params[made.poi]["value"] == 0


def test_models_that_cannot_be_handled_are_refused(toy):
    coupling, plain = zfit.Parameter("coupling", 3.0), toy.obs.with_binning(None)
    squared = analysis(
        toy.counts, events=zfit.ComposedParameter("n", lambda g: g**2, params=[coupling])
    )
    other = zfit.pdf.Exponential(-1.0, plain, extended=zfit.Parameter("other", 10.0))
    unbinned = zfit.loss.ExtendedUnbinnedNLL(other, zfit.Data(np.array([1.0]), obs=plain))
    for loss, message in [
        (squared.loss, "not a positive multiple"),
        (analysis(toy.counts, others=[other]).loss, "poi="),
        (unbinned, "Bin the data"),
        (zfit.loss.ExtendedBinnedNLL(toy.signal, toy.data), "one lb.BinnedLegendre"),
    ]:
        with pytest.raises(lb.InputError, match=message):
            lb.EnvelopeMinimizer().minimize(loss)


def test_weights_scale_the_error():
    counts, widths = toy_counts(strength=4), []
    for weight in (1.0, 10.0):
        made = analysis(weight * counts)
        data = zfit.data.BinnedData.from_tensor(made.obs, weight * counts, weight**2 * counts)
        result = lb.EnvelopeMinimizer().minimize(zfit.loss.ExtendedBinnedNLL(made.model, data))
        widths.append(result.errors()[0][made.poi]["upper"])
    assert widths[1] == pytest.approx(10 * widths[0], rel=1e-4)


@pytest.mark.parametrize("options", [{"method": "step"}, {"method": "ridge"}, {"penalty": "cv"}])
def test_a_method_that_is_no_envelope_is_refused(options):
    with pytest.raises(lb.InputError, match="cannot be used with a zfit loss"):
        lb.EnvelopeMinimizer(**options)


@pytest.mark.parametrize("stock", [True, False])
def test_a_limit_beyond_the_range_of_the_yield_is_an_error(stock):
    made = analysis(toy_counts(strength=4), events=zfit.Parameter("signal", 1.0, -500.0, 2000.0))
    kind = AsymptoticCalculator if stock else lb.EnvelopeCalculator
    grid, null = POIarray(made.poi, np.linspace(100, 6000, 12)), POI(made.poi, 0)
    with pytest.raises((ValueError, POIRangeError), match=r"range|limits|bounds"):
        UpperLimit(kind(made.loss, lb.EnvelopeMinimizer()), grid, null).upperlimit(printlevel=0)


def test_stored_settings_name_the_constraints():
    events, obs = zfit.Parameter("peak", 1.0), zfit.Space("m", 0.5, 1.5)
    background = lb.LegendreBackground(components=[zfit.pdf.Gauss(1.2, 0.06, obs, extended=events)])
    constraint = zfit.constraint.GaussianConstraint(events, 20.0, sigma=3.0)
    (stored,) = (
        toy_hunt(background=background, constraints=[constraint]).scan([1.0]).settings["categories"]
    )
    assert stored["constraints"][0]["value_and_error"] == {"peak": [20, 3]}
