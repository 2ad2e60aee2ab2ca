"""Each shortcut against the plain calculation."""

from dataclasses import replace

import numpy as np
import pytest
from samples import SIGMA, falling, long_spectrum, toy_hunt
from scipy.special import ndtr

import zfit_legendre_bump as lb
from zfit_legendre_bump.inference.columns import limit_quantities
from zfit_legendre_bump.solver import problem as field
from zfit_legendre_bump.solver.problem import Data
from zfit_legendre_bump.toys import calibration, coarse, expected, stand_in, whole_spectra
from zfit_legendre_bump.toys.screen import Screen
from zfit_legendre_bump.toys.whole_spectra import LEVELS, Line, SpectrumToys

WANTED = limit_quantities(0.95, True)
SYSTEMATICS = lb.Systematics(efficiency=0.05, resolution=0.1, mass_scale=0.004)
EDGES = long_spectrum().edges
RESONANCE = lb.Component(lb.Gaussian(SIGMA), mass=1.81, events=lb.Floating(0.0, error=300.0))


def hunt(truth, seed=1, sigma=SIGMA, **options):
    return lb.BumpHunt(
        (np.random.default_rng(seed).poisson(truth), EDGES), lb.Gaussian(sigma), **options
    )


def case(name):
    truth = {"sparse": falling(EDGES, 600), "steep": falling(5 * EDGES, 1e9)}.get(
        name, falling(EDGES, 1e6)
    )
    if name == "categories":
        hunts = [hunt(truth, 1), hunt(truth, 2, 1.5 * SIGMA)]
        return lb.CombinedHunt(
            hunts, efficiencies=[0.6, 0.4], systematics=lb.Systematics(efficiency=0.1)
        ), [truth] * 2
    options = {
        "steep": {"background": lb.LegendreBackground(adapt=True)},
        "systematics": {"systematics": SYSTEMATICS},
        "mass scale": {"systematics": lb.Systematics(mass_scale=0.25 * SIGMA)},
        "large": {
            "systematics": lb.Systematics(
                efficiency=0.3, resolution=0.3, mass_scale=0.6 * SIGMA / 2
            )
        },
        "bounded": {"sigma": lb.Floating(SIGMA, limits=(0.75 * SIGMA, 1.3 * SIGMA))},
        "spurious": {"systematics": lb.Systematics(spurious=300.0, resolution=(-0.05, 0.15))},
        "resonance": {"background": lb.LegendreBackground(components=[RESONANCE])},
        "floating": {"sigma": lb.Floating(SIGMA, error=0.1 * SIGMA)},
    }
    return hunt(truth, **options.get(name, {})), [truth]


def compare_screened_toys(name):
    search, truths = case(name)
    line = Line(search._model, np.linspace(1.5, 2.1, 31), range(len(truths)))
    work = SpectrumToys(
        [line], truths, seed=1, toys=1000
    )  # so few count their upcrossings from z = 2
    quick, plain = (toys((0, 80)) for toys in (work, replace(work, screened=False)))
    counted = LEVELS >= 1.75
    assert plain["crossings"][0, counted].sum() > 20
    assert quick["highest"] == pytest.approx(plain["highest"], abs=2e-3)
    np.testing.assert_array_equal(quick["crossings"][:, counted], plain["crossings"][:, counted])


WITHOUT_PULLS = ["plain", "sparse", "steep", "resonance"]
WITH_PULLS = ["systematics", "mass scale", "categories", "floating", "bounded", "spurious"]


@pytest.mark.parametrize("name", WITHOUT_PULLS + WITH_PULLS)
def test_screened_toys_have_the_exact_maximum(name):
    compare_screened_toys(name)


def test_that_comparison_notices_upcrossings_that_are_not_fitted(monkeypatch):
    monkeypatch.setattr(
        whole_spectra, "CROSSINGS_PER_MASS", 1e6
    )  # only each toy's highest z is fitted
    with pytest.raises(AssertionError, match="not equal"):
        compare_screened_toys("mass scale")


def test_that_comparison_notices_a_screen_of_other_toys(monkeypatch):
    first_order = Screen.significances
    monkeypatch.setattr(Screen, "significances", lambda *given: first_order(*given)[::-1])
    with pytest.raises(AssertionError):
        compare_screened_toys("plain")


@pytest.mark.parametrize("name", ["systematics", "mass scale", "spurious", "resonance"])
def test_the_screen_follows_the_measurements_of_each_toy(name):
    """Without them its z strays from the fit's several times as far."""
    search, truths = case(name)
    local = search._model.at(1.8)
    binning = coarse.own_bins(local, local.profile())
    null = binning.on(truths)
    (data,) = expected.ToySpectra(search._model, truths, 1).batches(binning, 500)
    fitted = null.many(data, WANTED)[:, 0, field.SIGNIFICANCE]
    screen = Screen(null.channels)
    blind = [Data(counts, 0 * pulls) for counts, pulls in data]
    rough, margins = screen.significances(data).T
    peaks = fitted > 1
    assert np.mean((fitted > rough + margins)[peaks]) < 0.03
    errors = (abs(z - fitted)[peaks] for z in (rough, screen.significances(blind)[:, 0]))
    assert np.median(next(errors)) < 0.5 * np.median(next(errors))


@pytest.mark.parametrize("name", ["plain", "steep", "systematics", "categories", "floating"])
def test_bands_from_the_toys_near_the_quantiles(name):
    search, truths = case(name)
    local = search._model.at(2.0)
    binning = coarse.own_bins(local, local.profile())
    spectra = expected.ToySpectra(search._model, truths, 1)
    batches = spectra.batches(binning, 1000)
    limits = expected._fitted(binning.on(truths), batches, WANTED, np.arange(1000))
    levels = ndtr(calibration.SIGMAS)
    noise = np.sqrt(levels * (1 - levels) / 1000)
    bands = expected._near_quantiles(binning, spectra, WANTED, 1000)
    assert np.mean(limits[:, None] < bands, axis=0) - levels == pytest.approx(
        0 * levels, abs=2 * noise.max()
    )
    assert bands == pytest.approx(np.quantile(limits, levels), rel=0.05)


def test_bands_that_scatter_too_much_about_the_first_order_are_all_fitted():
    search, truths = case("large")
    local = search._model.at(2.0)
    binning = coarse.own_bins(local, local.profile())
    assert (
        expected._near_quantiles(
            binning, expected.ToySpectra(search._model, truths, 1), WANTED, 1000
        )
        is None
    )


@pytest.mark.parametrize("events", [1e4, 1e7])
@pytest.mark.parametrize("systematics", [None, SYSTEMATICS])
def test_steady_bands_are_the_quantiles_of_whole_searches(events, systematics):
    """Each toy spectrum is searched with the same plan."""
    truth = falling(EDGES, events)
    search = hunt(truth, background=lb.LegendreBackground(adapt=True), systematics=systematics)
    bands = search.fit(2.0).expected_limits(null=(truth, EDGES))
    frozen = lb.LegendreBackground(adapt=search.plan([2.0]))
    limits = [
        hunt(truth, seed, background=frozen, systematics=systematics).fit(2.0).upper_limit()
        for seed in range(300)
    ]
    below = np.mean(np.less.outer(limits, list(bands.values())), axis=0)
    levels = ndtr(calibration.SIGMAS)
    assert np.all(np.abs(below - levels) < 3.5 * np.sqrt(levels * (1 - levels) / 300))


def test_bands_are_smooth():
    truth = falling(EDGES, 1e6)
    scan = hunt(truth).scan(np.linspace(2, 2.04, 9), expected=True, null=(truth, EDGES))
    assert np.abs(np.diff(np.log(scan["expected"]))).mean() < 0.012  # independent toys give 0.02


def compare_the_lighter_model(systematics, sets):
    """It returns whether the systematics were left out."""
    search = toy_hunt(events=5, strength=2, systematics=systematics)
    local = search._model.at(1.0)
    profile = local.profile()
    light = stand_in.stand_in(local, profile, WANTED)
    (z, limit), plain = (
        np.mean(
            [calibration.observed_by_toys(model, WANTED, seed, 1.0) for seed in range(sets)], axis=0
        )
        for model in (light, stand_in.StandIn(profile))
    )
    # One set of toys has a noise of 2.5% and of 0.05 in z. With eight, these are three errors or more.
    assert limit == pytest.approx(plain[1], rel=0.04)
    assert z == pytest.approx(plain[0], abs=0.1)
    return light.profile is not profile


def test_the_lighter_model_of_sparse_toys():
    assert compare_the_lighter_model(lb.Systematics(efficiency=0.12), sets=8)


def test_that_comparison_notices_large_systematics_that_are_left_out(monkeypatch):
    monkeypatch.setattr(stand_in, "SMALL", np.inf)
    monkeypatch.setattr(stand_in, "ALIKE", (np.inf, np.inf))
    # Leaving these out lowers the limit by 11 to 15% with any seed, far beyond the noise of one set.
    large = [lb.Systematics(name=name, efficiency=0.45) for name in "abc"]
    with pytest.raises(AssertionError):
        compare_the_lighter_model(large, sets=1)


@pytest.mark.parametrize("vetoes", [[], [(2.5, 2.6)]])
def test_bins_that_are_merged_far_from_the_peak(vetoes):
    truth = falling(EDGES, 3e4)
    background = lb.LegendreBackground(adapt=True)
    model = hunt(truth, sigma=3 * SIGMA, background=background, vetoes=vetoes)._model
    local = model.at(2.0)
    spectra = expected.ToySpectra(model, [truth], 1)
    fine = coarse.own_bins(local, local.profile())
    merged = coarse.coarse(fine)
    assert len(merged.cells[0].starts) < 0.55 * len(fine.cells[0].starts)
    quick, plain = (
        expected._all_fitted(binning, spectra, WANTED, 1000) for binning in (merged, fine)
    )
    quick *= expected._correction(fine, merged, spectra, WANTED)
    assert quick == pytest.approx(plain, rel=0.03)  # the noise of the outer bands


def test_sparse_toys_keep_large_systematics():
    local = toy_hunt(events=15, systematics=lb.Systematics(efficiency=0.45))._model.at(1.0)
    assert stand_in.stand_in(local, profile := local.profile(), WANTED).profile is profile
