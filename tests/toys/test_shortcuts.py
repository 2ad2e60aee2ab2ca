"""Each shortcut against the plain calculation."""

from dataclasses import replace

import numpy as np
import pytest
from samples import SIGMA, falling, long_spectrum, toy_hunt
from scipy.special import ndtr

import zfit_legendre_bump as lb
from zfit_legendre_bump.inference.columns import limit_quantities
from zfit_legendre_bump.toys import calibration, coarse, expected, stand_in
from zfit_legendre_bump.toys.whole_spectra import Line, SpectrumToys

WANTED = limit_quantities(0.95, True)
SYSTEMATICS = lb.Systematics(efficiency=0.05, resolution=0.1, mass_scale=0.004)
EDGES = long_spectrum().edges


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
        "floating": {"sigma": lb.Floating(SIGMA, error=0.1 * SIGMA)},
    }
    return hunt(truth, **options.get(name, {})), [truth]


@pytest.mark.parametrize(
    "name", ["plain", "sparse", "steep", "systematics", "mass scale", "categories"]
)
def test_screened_toys_have_the_exact_maximum(name):
    search, truths = case(name)
    line = Line(search._model, np.linspace(1.5, 2.1, 31), range(len(truths)))
    work = SpectrumToys([line], truths, seed=1, toys=100_000)
    quick, plain = (own((0, 60)) for own in (work, replace(work, screened=False)))
    assert quick["highest"] == pytest.approx(plain["highest"], abs=2e-3)
    np.testing.assert_array_equal(quick["crossings"][:, -4:], plain["crossings"][:, -4:])


@pytest.mark.parametrize("name", ["plain", "steep", "systematics", "categories"])
def test_bands_from_the_toys_near_the_quantiles(name):
    search, truths = case(name)
    null, spectra = (
        (local := search._model.at(2.0)).profile().on_spectra(truths),
        expected.ToySpectra(truths, 1),
    )
    limits = expected._fitted(null, spectra, WANTED, 1000, np.arange(1000))
    levels = ndtr(calibration.SIGMAS)
    noise = np.sqrt(levels * (1 - levels) / 1000)
    bands = expected._near_quantiles(local, null, spectra, WANTED, 1000)
    assert np.mean(limits[:, None] < bands, axis=0) - levels == pytest.approx(
        0 * levels, abs=2 * noise.max()
    )
    assert bands == pytest.approx(np.quantile(limits, levels), rel=0.05)


def test_bands_are_smooth():
    truth = falling(EDGES, 1e6)
    scan = hunt(truth).scan(np.linspace(2, 2.04, 9), expected=True, null=(truth, EDGES))
    assert np.abs(np.diff(np.log(scan["expected"]))).mean() < 0.012  # independent toys give 0.02


def test_the_lighter_model_of_sparse_toys():
    search = toy_hunt(events=5, strength=2, systematics=lb.Systematics(efficiency=0.05))
    local = search._model.at(1.0)
    light = stand_in.stand_in(local, profile := local.profile(), WANTED)
    assert light.profile is not profile
    (z, limit), plain = (
        calibration.observed_by_toys(own, WANTED, 0, 1.0)
        for own in (light, stand_in.StandIn(profile))
    )
    # Both are sets of toys, with a noise of 2% and of 0.05 in z.
    assert limit == pytest.approx(plain[1], rel=0.07)
    assert z == pytest.approx(plain[0], abs=0.2)


@pytest.mark.parametrize("vetoes", [[], [(2.5, 2.6)]])
def test_bins_that_are_merged_far_from_the_peak(vetoes):
    truth = falling(EDGES, 3e4)
    local = hunt(truth, background=lb.LegendreBackground(adapt=True), vetoes=vetoes)._model.at(2.0)
    null, spectra = local.profile().on_spectra([truth]), expected.ToySpectra([truth], 1)
    merged = coarse.coarse(local, null.channels)
    assert len(merged.starts[0]) < 0.55 * len(null.channels[0].source)
    quick, plain = (
        np.quantile(
            expected._fitted(null, spectra, WANTED, 1000, np.arange(1000), own),
            ndtr(calibration.SIGMAS),
        )
        for own in (merged, None)
    )
    assert quick == pytest.approx(plain, rel=0.03)  # the noise of the outer bands


def test_sparse_toys_keep_large_systematics():
    local = toy_hunt(events=15, systematics=lb.Systematics(efficiency=0.45))._model.at(1.0)
    assert stand_in.stand_in(local, profile := local.profile(), WANTED).profile is profile
