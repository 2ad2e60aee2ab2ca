"""Both seams into hepstats, and the traps on the way."""

import numpy as np
import pytest
import zfit
from hepstats.hypotests import ConfidenceInterval, Discovery, UpperLimit
from hepstats.hypotests.calculators import AsymptoticCalculator, FrequentistCalculator
from hepstats.hypotests.exceptions import POIRangeError
from hepstats.hypotests.parameters import POI, POIarray
from samples import EDGES, SIGMA, falling, gaussian, like_public, toy_counts, toy_hunt
from scipy.optimize import brentq
from scipy.stats import norm
from zfit_samples import analysis

import zfit_legendre_bump as lb

ONE_SIGMA = 2 * norm.sf(1)


def window(name):
    if name != "fine bins":
        return toy_counts(name, strength=4), EDGES, 1.0, SIGMA
    counts, edges = like_public("fine bins")
    counts += np.rint(500 * gaussian(edges, 224.51, 1.0))
    (cut,) = lb.BumpHunt((counts, edges), lb.Gaussian(1.0)).fit(224.51).windows
    return cut.counts, cut.edges, 224.51, 1.0


@pytest.mark.parametrize("seam", ["minimizer", "calculator", "fit"])
@pytest.mark.parametrize("name", [1e6, 1e9, "fine bins"])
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


def test_the_result_has_the_answers_of_the_hunt(toy):
    fit, result = toy_hunt(strength=4).fit(1.0), lb.EnvelopeMinimizer().minimize(toy.loss)
    errors = result.errors(cl=0.95)[0][toy.poi]
    ends = fit.signal_yield + errors["lower"], fit.signal_yield + errors["upper"]
    assert ends == pytest.approx(fit.interval(cl=0.95), abs=0.1)
    hesse = result.hesse()
    assert hesse[toy.poi]["error"] == pytest.approx(np.ptp(fit.interval()) / 2, rel=0.01)
    assert np.linalg.eigvalsh(result.correlation()).min() > 0
    assert np.diag(result.covariance()) == pytest.approx(
        [own["error"] ** 2 for own in hesse.values()]
    )
    assert (result.wide_yield, result.wide_error) == pytest.approx((fit.wide_yield, fit.wide_error))
    assert (result.gof_pvalue, result.flags) == (pytest.approx(fit.gof_pvalue), fit.flags)
    assert result.profile([0, 900]) == pytest.approx(fit.profile([0, 900]), abs=1e-5)
    assert result.params["legendre_a1"] is result.params[toy.background.coefficients[1]]


def test_results_and_minimizers_of_two_kinds_are_not_mixed(toy):
    minuit = zfit.minimize.Minuit()
    for foreign in (minuit.minimize(toy.loss), lb.EnvelopeMinimizer(penalty=1).minimize(toy.loss)):
        stock, own = (
            kind(toy.loss, lb.EnvelopeMinimizer())
            for kind in (AsymptoticCalculator, lb.EnvelopeCalculator)
        )
        stock.bestfit = foreign
        with pytest.raises(lb.InputError, match="both be the envelope's"):
            Discovery(stock, POI(toy.poi, 0)).result()
        with pytest.raises(lb.InputError, match="both be the envelope's"):
            own.bestfit = foreign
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
    def wrapped(models, nevents):
        return [model.create_sampler(n=n) for model, n in zip(models, nevents, strict=True)]

    calculator = FrequentistCalculator(toy.loss, lb.EnvelopeMinimizer(), sampler=wrapped)
    before = {p: p.numpy() for p in toy.loss.get_params()}
    with pytest.raises(lb.InputError, match="BinnedSampler"):
        Discovery(calculator, POI(toy.poi, 0)).result()
    assert {p: p.numpy() for p in toy.loss.get_params()} == before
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
    plain = toy.obs.with_binning(None)
    events, legendre = zfit.Data(np.array([1.0]), obs=plain), lb.UnbinnedLegendre(plain)
    product = zfit.pdf.ProductPDF([legendre, zfit.pdf.Exponential(-1.0, plain)])
    for loss, message in [
        (zfit.loss.UnbinnedNLL(product, events), "not linear"),
        (zfit.loss.ExtendedUnbinnedNLL([legendre] * 2, [events] * 2), "used twice"),
    ]:
        with pytest.raises(lb.InputError, match=message):
            lb.EnvelopeMinimizer().minimize(loss)


def test_a_coupling_can_be_tested():
    coupling = zfit.Parameter("coupling", 3.0, 0, 200)
    made = analysis(
        toy_counts(strength=4),
        events=zfit.ComposedParameter("n", lambda g: g**2, params=[coupling]),
    )
    fit, result = toy_hunt(strength=4).fit(1.0), lb.EnvelopeMinimizer().minimize(made.loss)
    errors, best = result.errors(coupling)[0][coupling], result.params[coupling]["value"]
    assert (best + errors["lower"], best + errors["upper"]) == pytest.approx(
        np.sqrt(fit.interval()), rel=1e-3
    )
    calculator = lb.EnvelopeCalculator(result)
    assert Discovery(calculator, POI(coupling, 0)).result(0)[1] == pytest.approx(
        fit.significance, abs=2e-3
    )
    limit = UpperLimit(calculator, POIarray(coupling, np.linspace(40, 70, 12)), POI(coupling, 0))
    assert limit.upperlimit(printlevel=0)["observed"] ** 2 == pytest.approx(
        fit.upper_limit(), rel=0.01
    )


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_a_parameter_that_is_fixed_for_a_test_keeps_its_constraint(kind):
    events, centre = (
        zfit.Parameter("peak", 1000.0, 1, 9000),
        zfit.Parameter("centre", 1300.0, floating=False),
    )
    constraint = zfit.constraint.PoissonConstraint(events, centre)
    if kind == "gaussian":
        constraint = zfit.constraint.GaussianConstraint(events, centre, sigma=50.0)
    peak = zfit.pdf.Gauss(1.2, 0.05, zfit.Space("m", 0.5, 1.5), extended=events)
    made = analysis(toy_counts(), others=[peak], constraints=constraint, lmax=5)
    found = []
    for minimizer in (
        lb.EnvelopeMinimizer(method="wide"),
        zfit.minimize.Minuit(tol=1e-5, gradient=True),
    ):
        centre.set_value(900.0)
        minimizer.minimize(made.loss)
        centre.set_value(1300.0)  # a minimizer that is used again must see this
        found.append(
            AsymptoticCalculator(made.loss, minimizer).qobs(
                POIarray(events, [1200, 1400]), False, False
            )
        )
    assert found[0] == pytest.approx(found[1], abs=0.01)


@pytest.mark.filterwarnings("ignore:The fit is flagged sparse")
@pytest.mark.parametrize("seed", range(4))
def test_zfit_can_evaluate_a_fit_that_touches_zero(seed):
    edges = np.linspace(0.1, 3.0, 117)
    counts = np.histogram(np.random.default_rng(seed).exponential(0.4, 150), edges)[0].astype(float)
    made = analysis(counts, edges, 2.0, 0.1, zfit.Parameter("signal", 1.0, -2.0, 100.0))
    with zfit.run.set_graph_mode(False):
        lb.EnvelopeMinimizer().minimize(made.loss).update_params()
        total = np.asarray(made.background.counts()) + made.poi.numpy() * gaussian(edges, 2.0, 0.1)
    assert 0 <= min(total.min(), np.min(made.background.counts())) < 1e-6


def test_only_the_parameters_given_float():
    made = analysis(toy_counts(strength=2))
    background, shape = np.asarray(made.background.counts()), gaussian(EDGES)
    wanted = brentq(lambda n: shape @ (1 - made.counts / (background + n * shape)), -1e4, 1e4)
    result = lb.EnvelopeMinimizer().minimize(made.loss, params=[made.poi])
    assert result.params[made.poi]["value"] == pytest.approx(wanted, abs=0.1)


def test_the_calculator_has_the_interface_of_the_stock_ones(toy, tmp_path):
    calculator = lb.EnvelopeCalculator(toy.loss, ntoysnull=300, ntoysalt=200, rng=1)
    assert {*dir(AsymptoticCalculator), *dir(FrequentistCalculator)} <= set(dir(calculator))
    calculator.bestfit = result = lb.EnvelopeMinimizer().minimize(toy.loss)
    toy.poi.set_value(0.0)
    calculator.set_params_to_bestfit()
    assert calculator.get_parameter("signal").numpy() == result.params["signal"]["value"]
    tested, null = POI(toy.poi, 2500.0), POI(toy.poi, 0.0)
    assert (len(calculator.qnull(tested)[tested]), len(calculator.qalt(tested, null)[tested])) == (
        300,
        200,
    )
    calculator.to_yaml(str(tmp_path / "toys.yaml"))
    again = lb.EnvelopeCalculator.from_yaml(str(tmp_path / "toys.yaml"), toy.loss, rng=2)
    assert again.pvalue(tested, null) == calculator.pvalue(tested, null)
    assert np.sum(calculator.asimov_dataset(null)[0].values()) == pytest.approx(toy.counts.sum())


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


@pytest.mark.parametrize(("z", "ends"), [(-1.0, (0.0, 0.81)), (2.0, (0.58, 3.64))])
def test_toys_give_the_interval_of_feldman_and_cousins(z, ends):
    """The ends are those of Table X in physics/9711021, at 90%."""
    truth, signal = falling(EDGES, 1e6), lb.Gaussian(SIGMA)
    error = lb.BumpHunt((truth, EDGES), signal, method="wide").fit(1.0).wide_error
    data = truth + z * error * gaussian(EDGES), EDGES
    calculator = lb.BumpHunt(data, signal, method="wide").fit(1.0).calculator(toys=4000, rng=1)
    grid = POIarray(calculator.poi, np.linspace(0, 4.4 * error, 23))
    found = ConfidenceInterval(calculator, grid, qtilde=True).interval(alpha=0.1, printlevel=0)
    assert (found["lower"] / error, found["upper"] / error) == pytest.approx(ends, abs=0.1)
