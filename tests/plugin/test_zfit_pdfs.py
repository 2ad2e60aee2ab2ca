"""The zfit PDFs, the window transform, and zfit objects as inputs of a hunt."""

from itertools import pairwise

import numpy as np
import pytest
import tensorflow as tf
import zfit
from samples import EDGES, SIGMA, falling, gaussian, long_spectrum, toy_counts, toy_hunt
from scipy.integrate import quad, simpson
from scipy.stats import chisquare
from slow_reference import mode_integrals
from zfit_samples import analysis, space

import zfit_legendre_bump as lb

UNEVEN = np.array([0.5, 0.55, 0.7, 0.9, 0.95, 1.2, 1.5])
VALUES = {0: 5000.0, 1: -900.0, 4: 300.0}


def test_counts_gradient_histogram_and_dill():
    parameters = {mode: zfit.Parameter(f"a{mode}", value) for mode, value in VALUES.items()}
    pdf, design = lb.BinnedLegendre(space(UNEVEN), modes=parameters), mode_integrals(UNEVEN, VALUES)
    with tf.GradientTape() as tape:
        tape.watch(parameters[4])
        third = pdf.counts()[2]
    wanted = design @ list(VALUES.values())
    assert tape.gradient(third, parameters[4]).numpy() == pytest.approx(design[2, 2])
    assert pdf.to_hist().values() == pytest.approx(wanted)
    assert np.asarray(zfit.dill.loads(zfit.dill.dumps(pdf)).counts()) == pytest.approx(wanted)
    zfit.settings.set_seed(1)
    assert chisquare(np.asarray(pdf.sample(10_000).values()), wanted).pvalue > 1e-3


def test_a_sum_keeps_a_background_without_mode_0():
    obs = space(UNEVEN)
    flat = zfit.pdf.Uniform(0.5, 1.5, obs.with_binning(None), extended=1e4).to_binned(obs)
    total = zfit.pdf.BinnedSumPDF([flat, lb.BinnedLegendre(obs, modes={1: -900.0})])
    wanted = 1e4 * np.diff(UNEVEN) - 900 * mode_integrals(UNEVEN, [1])[:, 0]
    assert np.asarray(total.counts()) == pytest.approx(wanted)
    assert np.asarray(total.rel_counts()) == pytest.approx(wanted / 1e4)


def test_unbinned_counterpart():
    obs = space(UNEVEN)
    truth = lb.UnbinnedLegendre(obs.with_binning(None), modes=VALUES)
    wanted = mode_integrals(UNEVEN, VALUES) @ list(VALUES.values())
    assert np.asarray(truth.to_binned(obs).counts()) == pytest.approx(wanted)
    zfit.settings.set_seed(1)
    data = truth.sample()
    pdf = lb.UnbinnedLegendre(truth.space, modes=list(VALUES), data=data)
    result = zfit.minimize.Minuit().minimize(zfit.loss.ExtendedUnbinnedNLL(pdf, data))
    errors = result.hesse()
    for mode, parameter in pdf.coefficients.items():
        assert parameter.numpy() == pytest.approx(VALUES[mode], abs=4 * errors[parameter]["error"])
    assert 2 * pdf.coefficients[0].numpy() == pytest.approx(int(data.num_entries), abs=3)


def test_single_submodels_match_stock_minuit():
    made, fit = analysis(toy_counts(strength=4)), toy_hunt(strength=4).fit(1.0)
    family, table = lb.ModelFamily(made.model), fit.submodels()
    assert len(family.submodels) == 32
    minima = []
    for k in (0, 9):
        modes = tuple(map(int, table["modes"][k].split()))
        loss = zfit.loss.ExtendedBinnedNLL(family.pdf(modes), made.data)
        result = zfit.minimize.Minuit(tol=1e-5).minimize(loss)
        assert result.params[made.poi]["value"] == pytest.approx(table["signal_yield"][k], abs=3)
        minima.append(2 * result.fmin + 2 * len(modes))
    assert minima[1] - minima[0] == pytest.approx(table["delta"][9], abs=1e-3)
    assert family.profile(made.data, [0, 900]) == pytest.approx(fit.profile([0, 900]), abs=1e-5)


def test_window_transform_is_bin_for_bin():
    spectrum = long_spectrum()
    obs, bins = space(spectrum.edges), slice(150, 250)
    window = lb.WindowTransform(obs, mass=2.0, sigma=SIGMA)
    data = zfit.data.BinnedData.from_tensor(obs, spectrum.counts)
    assert window.to_unit([1.5, 2.0, 2.5]) == pytest.approx([-1, 0, 1])
    assert window.to_unit(obs) is window.unit_space
    back = window.from_unit(window.to_unit(data))
    assert np.asarray(back.values()).tolist() == spectrum.counts[bins].tolist()
    assert back.space.binning[0].edges == pytest.approx(spectrum.edges[150:251])
    pdf = zfit.pdf.Exponential(zfit.Parameter("slope", -1.0), obs.with_binning(None), extended=1e6)
    wanted = falling(spectrum.edges, 1e6)[bins]
    for carried, target in [
        (window.to_unit(pdf), window.unit_space),
        (window.from_unit(window.to_unit(pdf)), window.space),
        (window.to_unit(pdf.to_binned(obs)), window.unit_space),
    ]:
        assert np.asarray(carried.to_binned(target).counts()) == pytest.approx(wanted, rel=1e-6)
    peak = zfit.pdf.Gauss(
        2.0, SIGMA, obs.with_binning(None), extended=zfit.Parameter("signal", 1.0)
    )
    terms = [
        window.to_unit(peak).to_binned(window.unit_space),
        lb.BinnedLegendre(window.unit_space),
    ]
    loss = zfit.loss.ExtendedBinnedNLL(zfit.pdf.BinnedSumPDF(terms), window.to_unit(data))
    found = lb.EnvelopeMinimizer().minimize(loss).params["signal"]["value"]
    assert found == pytest.approx(
        lb.BumpHunt(spectrum, lb.Gaussian(SIGMA)).fit(2.0).signal_yield, abs=0.1
    )


def traced_graphs():
    from zfit.z.zextension import FunctionWrapperRegistry

    return sum(len(registry.function_cache) for registry in FunctionWrapperRegistry.registries)


def test_zfit_signals_in_a_scan_trace_nothing():
    spectrum, obs, masses = long_spectrum(), zfit.Space("m", -20.0, 20.0), np.linspace(1, 3, 12)
    wanted = lb.BumpHunt(spectrum, lb.CrystalBall(SIGMA, 1.5, 6.0)).scan(masses)

    def made_for(mass):
        return zfit.pdf.CrystalBall(mass, SIGMA, 1.5, 6.0, obs)

    before = traced_graphs()
    for signal in (made_for, made_for(2.2)):
        found = lb.BumpHunt(spectrum, signal).scan(masses)
        assert found["upper_limit"] == pytest.approx(wanted["upper_limit"], rel=1e-5)
    assert traced_graphs() <= before
    assert zfit.run.get_graph_mode() == "auto"


def test_a_peak_without_named_parameters_is_measured():
    obs = zfit.Space("m", 0.0, 4.0)
    halves = [zfit.pdf.Gauss(1.2345, SIGMA, obs) for _ in range(2)]
    found = lb.BumpHunt(long_spectrum(), zfit.pdf.SumPDF(halves, 0.5)).fit(2.0)
    wanted = lb.BumpHunt(long_spectrum(), lb.Gaussian(SIGMA)).fit(2.0)
    assert found.sigma == pytest.approx(SIGMA, rel=1e-4)
    assert found.significance == pytest.approx(wanted.significance, abs=1e-3)


def test_zfit_data_as_input():
    wanted = toy_hunt().fit(1.0).signal_yield
    for variances in (None, True, toy_counts()):
        data = zfit.data.BinnedData.from_tensor(space(), toy_counts(), variances)
        assert lb.BumpHunt(data, lb.Gaussian(SIGMA)).fit(1.0).signal_yield == pytest.approx(wanted)
    events = np.random.default_rng(1).uniform(0.5, 1.5, 20_000)
    spectrum = lb.BumpHunt(
        zfit.Data(events, obs=zfit.Space("m", 0.5, 1.5)), lb.Gaussian(SIGMA)
    ).spectrum
    assert np.diff(spectrum.edges) == pytest.approx(SIGMA / 8, rel=0.01)
    assert spectrum.counts.tolist() == np.histogram(events, spectrum.edges)[0].tolist()


def test_zfit_components_keep_their_yields_and_constraints():
    counts = toy_counts() + np.rint(3000 * gaussian(EDGES, 1.1, 0.06))
    obs = zfit.Space("m", 0.5, 1.5)
    events = zfit.Parameter("peak", 1.0)
    peak = zfit.pdf.Gauss(1.1, 0.06, obs, extended=events)
    constraint = zfit.constraint.GaussianConstraint(events, 2800.0, sigma=300.0)

    def fit(component, **options):
        background = lb.LegendreBackground(components=[component])
        return lb.BumpHunt(
            (counts, EDGES), lb.Gaussian(SIGMA), background=background, **options
        ).fit(1.0)

    def own(events):
        return fit(lb.Component(lb.Gaussian(0.06), mass=1.1, events=events))

    wanted = own(lb.Floating(2800.0, error=300.0))
    assert fit(peak, constraints=[constraint]).interval() == pytest.approx(
        wanted.interval(), abs=0.1
    )
    assert fit(lambda mass: zfit.pdf.Gauss(mass + 0.1, 0.06, obs)).interval() == pytest.approx(
        own(None).interval(), abs=0.1
    )
    made = analysis(counts, others=[peak], constraints=constraint)
    result = lb.EnvelopeMinimizer(poi=made.poi).minimize(made.loss)
    assert result.params[events]["value"] == pytest.approx(wanted.parameters["component0"], abs=0.1)
    events.set_value(2500.0)
    events.floating = False
    result = lb.EnvelopeMinimizer(poi=made.poi).minimize(made.loss)
    assert events.numpy() == 2500
    assert result.params[made.poi]["value"] == pytest.approx(own(2500.0).signal_yield, abs=0.1)
    assert fit(peak).signal_yield == pytest.approx(own(2500.0).signal_yield, abs=0.1)


def test_fixed_coefficients_stay_fixed():
    made = analysis(toy_counts(), lmax=4)
    made.background.coefficients[2].set_value(40_000.0)
    made.background.coefficients[2].floating = False
    envelope = lb.EnvelopeMinimizer(method="wide").minimize(made.loss).params[made.poi]["value"]
    assert made.background.coefficients[2].numpy() == 40_000
    stock = zfit.minimize.Minuit(tol=1e-5).minimize(made.loss).params[made.poi]["value"]
    assert envelope == pytest.approx(stock, abs=3)


@pytest.mark.parametrize("kind", ["gaussian", "simple"])
def test_floating_zfit_shapes_match_the_built_in_ones(kind):
    counts, width = toy_counts(strength=12), zfit.Parameter("width", SIGMA, 0.028, 0.052)
    constraint = zfit.constraint.GaussianConstraint(width, SIGMA, sigma=0.004)
    if kind == "simple":
        constraint = zfit.constraint.SimpleConstraint(
            lambda: 0.5 * ((width - SIGMA) / 0.004) ** 2, width
        )
    options = {"background": lb.LegendreBackground(lmax=4)}
    floating = lb.Gaussian(lb.Floating(SIGMA, error=0.004, limits=(0.028, 0.052)))
    wanted = lb.BumpHunt((counts, EDGES), floating, **options).fit(1.0)
    made = analysis(counts, sigma=width, constraints=constraint, lmax=4)
    hunt = lb.BumpHunt(made.data, made.signal, constraints=[constraint], **options)
    assert hunt.fit(1.0).interval() == pytest.approx(wanted.interval(), abs=2)
    assert width.numpy() == SIGMA
    result = lb.EnvelopeMinimizer().minimize(made.loss)
    assert result.params[made.poi]["value"] == pytest.approx(wanted.signal_yield, abs=2)
    assert width.numpy() == pytest.approx(wanted.parameters["sigma"], rel=1e-3)


def test_simultaneous_loss():
    strength, settings = zfit.Parameter("strength", 1.0), [(0.7, SIGMA, 1), (0.3, 0.0402, 2)]

    def category(share, sigma, seed):
        events = zfit.ComposedParameter(f"n{seed}", lambda s: share * s, params=[strength])
        return analysis(
            toy_counts(strength=3, seed=seed), sigma=sigma, events=events, name=f"b{seed}"
        )

    calculator = lb.EnvelopeCalculator(category(*settings[0]).loss + category(*settings[1]).loss)
    hunts = [
        lb.BumpHunt((toy_counts(strength=3, seed=k), EDGES), lb.Gaussian(s)) for _, s, k in settings
    ]
    wanted = lb.CombinedHunt(hunts, efficiencies=[0.7, 0.3]).fit(1.0)
    assert calculator.bestfit.params[strength]["value"] == pytest.approx(wanted.signal_yield, abs=1)


@pytest.mark.parametrize("options", [{"link": "log"}, {"shape": lb.Exponential(-1.5)}])
def test_other_links_in_the_plug_in(options):
    made = analysis(toy_counts(strength=3), **options)
    fit = toy_hunt(strength=3, background=lb.LegendreBackground(**options)).fit(1.0)
    result = lb.EnvelopeMinimizer().minimize(made.loss)
    assert result.params[made.poi]["value"] == pytest.approx(fit.signal_yield, abs=0.1)
    assert np.asarray(made.background.counts()) == pytest.approx(fit.background, rel=1e-6)
    loss = zfit.loss.ExtendedBinnedNLL(lb.ModelFamily(made.model).pdf(fit.modes), made.data)
    made.poi.set_value(0.0)
    stock = zfit.minimize.Minuit(tol=1e-5).minimize(loss)
    assert stock.params[made.poi]["value"] == pytest.approx(fit.signal_yield, abs=3)


@pytest.mark.parametrize(
    "options", [{"coordinate": "log"}, {"coordinate": np.sqrt}, {"link": "log"}]
)
def test_both_pdfs_agree_in_any_coordinate(options):
    modes, obs = {0: 5.0, 1: -0.9, 4: 0.3}, space(UNEVEN)
    binned = lb.BinnedLegendre(obs, modes=modes, **options)
    unbinned = lb.UnbinnedLegendre(obs.with_binning(None), modes=modes, **options)
    function = {"log": np.log, None: np.copy}.get(options.get("coordinate"), np.sqrt)
    unit = np.interp(function(UNEVEN), function(UNEVEN[[0, -1]]), [-1, 1])
    series, link = (
        np.polynomial.Legendre([5, -0.9, 0, 0, 0.3]),
        np.exp if "link" in options else float,
    )
    wanted = [quad(lambda x: link(series(x)), *ends)[0] for ends in pairwise(unit)]
    assert np.asarray(binned.counts()) == pytest.approx(wanted)
    with zfit.run.set_graph_mode(False):
        assert unbinned.ext_integrate(zfit.Space("m", 0.7, 0.9)).numpy() == pytest.approx(wanted[2])
        masses = np.linspace(0.7, 0.9, 401)
        assert simpson(unbinned.ext_pdf(masses), x=masses) == pytest.approx(wanted[2])
