"""adapt, and modes in another coordinate."""

import json

import numpy as np
import pytest
from iminuit import Minuit
from samples import ROOT, gaussian, public
from scipy.special import ndtr, xlogy

import zfit_legendre_bump as lb
from zfit_legendre_bump.inference.adapt.on_curve import BlindChoice
from zfit_legendre_bump.studies.ensembles import expected_spectrum

ADAPT = lb.LegendreBackground(adapt=True)
EDGES = np.geomspace(100, 1000, 921)
SIGNAL = lb.Gaussian(lambda m: 0.01 * m)


def power_law(events=1e7, edges=EDGES):
    shape = -np.diff(edges**-3.0)
    return events * shape / shape.sum()


def peak(mass, edges=EDGES):
    return gaussian(edges, mass, 0.01 * mass)


def noisy(truth, seed=1):
    return np.random.default_rng(seed).poisson(truth)


def adapted(counts, edges=EDGES, signal=SIGNAL, background=ADAPT, **options):
    return lb.BumpHunt((counts, edges), signal, background=background, **options)


def errors(scan):
    return (scan["yield_high"] - scan["yield_low"]) / 2


def cost(scan, truth, edges=EDGES):
    """The error, over that with a known background."""
    ideal = [np.sum(peak(mass, edges) ** 2 / truth) ** -0.5 for mass in scan["mass"]]
    return errors(scan) / ideal


@pytest.mark.parametrize(("coordinate", "function"), [("log", np.log), (np.sqrt, np.sqrt)])
def test_modes_in_another_coordinate_against_minuit(coordinate, function):
    edges = np.linspace(50, 150, 101)
    counts, shape = (
        noisy(power_law(1e5, edges) + 500 * gaussian(edges, 100, 4)),
        gaussian(edges, 100, 4),
    )
    unit = np.interp(function(edges), function(edges[[0, -1]]), [-1, 1])
    columns = np.array([*(np.diff(unit**power) * 1e4 for power in (1, 2, 3, 4, 5)), shape])

    def deviance(values):
        expected = np.maximum(values @ columns, 1e-9)
        return 2 * np.sum(expected - counts + xlogy(counts, counts / expected))

    minuit = Minuit(deviance, np.linalg.lstsq(columns.T, counts)[0])
    minuit.tol = 1e-5
    background = lb.LegendreBackground(lmax=4, coordinate=coordinate)
    fit = adapted(counts, edges, lb.Gaussian(4.0), background, method="wide").fit(100.0)
    assert fit.signal_yield == pytest.approx(minuit.migrad().values[-1], abs=0.01 * fit.wide_error)


def test_a_coordinate_must_exist_and_rise():
    edges = np.linspace(-50, 50, 201)
    for coordinate in ("log", np.square):
        background = lb.LegendreBackground(coordinate=coordinate)
        with pytest.raises(lb.InputError, match="coordinate"):
            adapted(np.full(200, 1e3), edges, lb.Gaussian(1.0), background).fit(0.0)


def turn_on(m):
    return ndtr(np.log(m / 48) / 0.16) * (1 + m / 250) ** -14


def test_adapt_mends_a_turn_on_blind_and_can_be_frozen(tmp_path):
    edges, signal = np.arange(10, 300.1, 0.25), lb.Gaussian(lambda m: 0.045 * m)
    truth = expected_spectrum(turn_on, edges, 7e7).counts

    def hunt(counts, adapt):
        return lb.BumpHunt((counts, edges), signal, background=lb.LegendreBackground(adapt=adapt))

    counts = np.random.default_rng(1).poisson(truth)
    observed, masses = hunt(counts, True), hunt(counts, True).masses(40, 175)[::2]
    unmended = hunt(truth, False).scan(masses, calculation="asymptotic")
    assert np.abs(unmended["significance"]).max() > 30
    assert "--adapt" in repr(unmended)
    scan = observed.scan(masses)
    observed.plan(masses).save(tmp_path / "plan.json")
    frozen, plain = hunt(truth, tmp_path / "plan.json").scan(masses), scan["flags"] == ""
    assert frozen["background"].tolist() == scan["background"].tolist()
    assert plain.mean() >= 0.8
    assert np.mean(frozen["significance"][plain] ** 2) ** 0.5 < 0.3
    for k in (5, 15, 25):
        events = 8 * scan["wide_error"][k]
        injected = hunt(counts + events * signal.fractions(edges[None], masses[[k]])[0], True).scan(
            masses[[k]]
        )
        assert injected["background"][0] == scan["background"][k]
        assert injected["signal_yield"][0] - scan["signal_yield"][k] == pytest.approx(
            events, abs=0.3 * errors(scan)[k]
        )
    with pytest.raises(lb.InputError, match="no choice near"):
        hunt(truth, tmp_path / "plan.json").fit(190.0)


def test_the_bias_of_each_single_spectrum_is_bounded():
    """The top of the turn-on is the hardest place, and only some noisy spectra show it."""
    edges, signal = np.arange(10, 300.1, 0.25), lb.Gaussian(lambda m: 0.045 * m)
    truth = expected_spectrum(turn_on, edges, 1e10).counts

    def hunt(counts, adapt):
        return lb.BumpHunt((counts, edges), signal, background=lb.LegendreBackground(adapt=adapt))

    masses = hunt(truth, False).masses(52, 70)
    spectra = np.random.default_rng(1).poisson(truth, (6, len(truth)))
    biases = [
        hunt(truth, hunt(counts, True).plan(masses)).scan(masses)["significance"]
        for counts in spectra
    ]
    assert np.abs(biases).max() < 1.0


def test_a_smooth_spectrum_costs_little_and_evenly():
    scan = adapted(noisy(power_law())).scan(calculation="asymptotic")
    assert np.median(cost(scan, power_law())) < 1.1
    assert np.mean(np.abs(np.diff(np.log(scan["wide_error"]))) < 0.1) > 0.95
    # The envelope's interval also widens wherever a fluctuation lets a lump compete.
    assert np.mean(np.abs(np.diff(np.log(errors(scan)))) < 0.1) > 0.9
    assert np.std(scan["significance"]) == pytest.approx(1, abs=0.3)
    assert np.median(scan["narrow_error"] / errors(scan)) > 1.2


@pytest.mark.parametrize("size", [3, 10, 100, 1000])
@pytest.mark.parametrize("mass", [130.0, 300.0, 700.0])
def test_the_choice_is_blind_to_a_signal_of_any_size(mass, size):
    counts = noisy(power_law())
    before = adapted(counts).scan([mass])
    events = size * before["wide_error"][0]
    after = adapted(counts + np.rint(events * peak(mass))).scan([mass])
    assert after["background"] == before["background"]
    gained = after["signal_yield"] - before["signal_yield"]
    assert gained == pytest.approx(events, abs=0.4 * errors(after)[0])


@pytest.mark.parametrize("events", [3e3, 1e5])
def test_a_real_peak_does_not_ruin_the_windows_that_reach_it(events):
    scan = adapted(noisy(power_law() + events * peak(300))).scan(np.geomspace(200, 450, 80))
    away = np.abs(scan["mass"] / 300 - 1) > 0.05
    assert np.median(cost(scan, power_law())[away]) < 1.3
    assert np.abs(scan["significance"][away]).max() < 3.5


def hard_spectra():
    centres, linear = EDGES[1:], np.linspace(-100, 100, 801)
    yield "veto", (power_law() + 1e6 * peak(300), EDGES), {"vetoes": [(280, 320)]}
    yield "gap", (power_law() * (np.abs(centres - 300) > 20), EDGES), {}
    yield "step", (power_law() * np.where(centres > 300, 1.5, 1), EDGES), {}
    yield "kink", (power_law() * (1 + np.maximum(centres / 300 - 1, 0)), EDGES), {}
    yield "empty tail", (power_law() * np.exp(-centres / 40), EDGES), {}
    yield "empty start", (power_law() * ndtr((centres - 200) / 12), EDGES), {}
    yield "bins of σ", (power_law(edges=EDGES[::4]), EDGES[::4]), {}
    yield (
        "negative axis",
        (1e4 * np.exp(-((linear[1:] / 50) ** 2)), linear),
        {"signal": lb.Gaussian(1.0)},
    )
    yield (
        "axis from zero",
        (1e3 * np.sqrt(linear[1:] + 100), linear + 100),
        {"signal": lb.Gaussian(1.0)},
    )


@pytest.mark.parametrize(("name", "spectrum", "options"), list(hard_spectra()))
def test_whole_hard_spectra_give_no_false_signal(name, spectrum, options):
    scan = adapted(noisy(spectrum[0]), spectrum[1], **options).scan(calculation="asymptotic")
    trusted = np.array([set(flags.split()) <= {"edge", "sparse"} for flags in scan["flags"]])
    assert not scan.failures
    assert trusted.mean() > 0.85
    assert np.abs(scan["significance"][trusted]).max() < 4


@pytest.mark.parametrize(("name", "spectrum", "options"), list(hard_spectra()))
def test_some_masses_of_each_hard_spectrum_give_no_false_signal(name, spectrum, options):
    """Every twelfth mass, and every other one near the feature at 300."""
    search = adapted(noisy(spectrum[0]), spectrum[1], **options)
    masses = search.masses()
    near = masses[np.abs(masses - 300) < 35][::2]
    scan = search.scan(np.union1d(masses[::12], near), calculation="asymptotic")
    trusted = np.array([set(flags.split()) <= {"edge", "sparse"} for flags in scan["flags"]])
    assert not scan.failures
    assert trusted.mean() > 0.5
    assert np.abs(scan["significance"][trusted]).max() < 4


def test_both_ends_can_be_tested():
    scan = adapted(noisy(power_law())).scan([101.5, 104.0, 960.0, 985.0])
    assert scan["flags"].tolist() == ["edge", "", "", "edge"]
    assert np.abs(scan["significance"]).max() < 3


def test_adapt_with_weights_components_systematics_and_categories():
    counts = noisy(power_law() + 2000 * peak(300))
    plain = adapted(counts).fit(300.0)
    assert plain.signal_yield == pytest.approx(2000, abs=3 * plain.wide_error)
    weighted = lb.Spectrum(3.0 * counts, EDGES, variances=9.0 * counts)
    fit = lb.BumpHunt(weighted, SIGNAL, background=ADAPT).fit(300.0)
    assert fit.upper_limit() == pytest.approx(3 * plain.upper_limit(), rel=1e-3)
    known = lb.LegendreBackground(adapt=True, components=[lb.Component(lb.Gaussian(6.0), mass=400)])
    fit = adapted(counts + np.rint(1e5 * gaussian(EDGES, 400, 6)), background=known).fit(300.0)
    assert fit.signal_yield == pytest.approx(
        plain.signal_yield, abs=0.15 * np.ptp(plain.interval())
    )
    fit = adapted(counts, systematics=lb.Systematics(efficiency=0.2, resolution=0.1)).fit(300.0)
    assert fit.significance == pytest.approx(plain.significance, abs=0.2)
    assert fit.upper_limit() > 1.1 * plain.upper_limit()
    fit = lb.CombinedHunt([adapted(counts)] * 2, efficiencies=[0.5, 0.5]).fit(300.0)
    assert fit.significance == pytest.approx(2**0.5 * plain.significance, abs=1e-3)


def test_toys_with_adapt_do_not_depend_on_the_threads():
    found = []
    for workers in (1, 3):
        hunt = adapted(noisy(power_law()))
        scan = hunt.scan(hunt.masses(280, 320), expected=True, toys=100, workers=workers)
        found.append(
            [*scan["expected"], *scan.global_pvalue(toys=100, rng=1, workers=workers).highest]
        )
    assert found[0] == found[1]


def test_validate_can_repeat_the_choice_in_every_toy():
    options = {"penalties": [2.0], "injected": [0.0], "toys": 60, "rng": 1}
    fixed, repeated = (
        lb.validate(adapted(noisy(power_law())), [300.0], repeat_choice=own, **options)
        for own in (False, True)
    )
    assert set(repeated["background"]) == {"fitted", "worst"}
    assert repeated["coverage"][repeated["background"] == "fitted"] > 0.85
    assert not np.array_equal(fixed["length"], repeated["length"])
    with pytest.raises(lb.InputError, match="adapt"):
        lb.validate(adapted(noisy(power_law()), background=None), [300.0], repeat_choice=True)


def test_the_wide_window_of_an_old_plan_is_plotted_with_a_close_up():
    background = lb.LegendreBackground(adapt=ROOT / "tests" / "stored" / "plan_v3.json")
    top, _, _, close_up = adapted(noisy(power_law()), background=background).fit(300.0).plot().axes
    assert top.get_yscale() == "log"
    assert close_up.get_xlim() == pytest.approx((276, 324), abs=2)


def test_a_plan_of_version_2_keeps_its_numbers():
    background = lb.LegendreBackground(adapt=ROOT / "tests" / "stored" / "plan_v2.json")
    counts = np.rint(power_law() + 2e4 * peak(300))
    scan = adapted(counts, background=background).scan([250.0, 300.0])
    assert scan["upper_limit"] == pytest.approx([535.28, 20422.99], rel=1e-4)


def test_a_plan_of_version_3_keeps_its_numbers():
    background = lb.LegendreBackground(adapt=ROOT / "tests" / "stored" / "plan_v3.json")
    counts = np.rint(power_law() * np.exp(-EDGES[1:] / 60) + 2e3 * peak(300))
    scan = adapted(counts, background=background).scan([250.0, 300.0, 312.0, 600.0])
    assert scan["calculation"].tolist() == [*["asymptotic"] * 3, "convolution"]
    assert scan["upper_limit"] == pytest.approx([64.752, 2082.859, 32.474, 2.996], rel=1e-3)


def test_the_soft_modes_of_an_old_plan_against_minuit():
    """Minuit fits the exponential itself, where the engine has it to first order."""
    edges = np.linspace(94, 106, 49)
    shape = gaussian(edges, 100, 1)
    counts = noisy(
        3e3 * np.exp(-(edges[1:] - 100) / 8 + ((edges[1:] - 100) / 9) ** 3) + 600 * shape
    )
    plan = lb.LegendreBackground(adapt=ROOT / "tests" / "stored" / "plan_v3_short.json")
    hunt = adapted(counts, edges, lb.Gaussian(1.0), plan, method="aic", penalty=1e3)
    widths = np.array(hunt.plan([100.0]).choices[100.0].widths)
    unit = np.interp(np.log(edges), np.log(edges[[0, -1]]), [-1, 1])

    def cost(values):
        exponent = np.polynomial.legendre.legval((unit[1:] + unit[:-1]) / 2, values[1:])
        expected = np.diff(unit) * np.exp(exponent) + values[0] * shape
        deviance = 2 * np.sum(expected - counts + xlogy(counts, counts / expected))
        return deviance + np.sum((values[1:] / widths) ** 2)

    minuit = Minuit(cost, [600, 11.2, -0.6, *0 * widths[2:]])
    minuit.errors, minuit.tol = [100, *np.minimum(widths, 0.01)], 1e-4
    minuit.migrad().hesse()
    fit = hunt.fit(100.0)
    assert fit.signal_yield == pytest.approx(minuit.values[0], abs=0.03 * minuit.errors[0])
    assert np.ptp(fit.interval()) / 2 == pytest.approx(minuit.errors[0], rel=0.02)


@pytest.mark.parametrize(("size", "most"), [(12, 1.8), (25, 1.3)])
def test_a_short_range_costs_little(size, most):
    edges = np.linspace(300 - 1.5 * size, 300 + 1.5 * size, 2 * size + 1)
    truth = power_law(1e4, edges)
    costs = [
        cost(adapted(noisy(truth, seed), edges).scan([300.0]), truth, edges) for seed in range(9)
    ]
    assert np.median(costs) < most


@pytest.mark.parametrize("size", [8, 35, 1000])
@pytest.mark.parametrize(("offset", "width"), [(0.25, 1.0), (0.0, 1.1), (-0.25, 1.1)])
def test_a_peak_that_is_slightly_off_is_not_taken_for_roughness(size, offset, width):
    for seed in range(3):
        counts = noisy(power_law(), seed)
        before = adapted(counts).scan([300.0, 330.0])
        error = errors(before)
        added = size * error[0] * gaussian(EDGES, 300 + 3 * offset, 3 * width)
        after = adapted(counts + noisy(added, seed)).scan([300.0, 330.0])
        exact = adapted(counts + noisy(added.sum() * peak(300), seed)).scan([300.0])
        assert after["significance"][0] > 0.7 * exact["significance"][0]
        known = 2 * np.sum((added + power_law()) * np.log1p(added / power_law()) - added)
        assert after["significance"][0] > 0.3 * known**0.5
        # A lump may take the excess width. The yield then follows the curvature, which goes as width⁻³.
        gained = after["signal_yield"][0] - before["signal_yield"][0]
        assert 0.85 / width**3 < gained / added.sum() < 1.15
        # An error that grows by 1.3 lets the estimate move by √(1.3² − 1) = 0.8 of it, by chance.
        moved = after["signal_yield"][1] - before["signal_yield"][1]
        assert abs(moved) < 2 * 0.8 * error[1]
        assert after["wide_error"][1] < 1.3 * before["wide_error"][1]


@pytest.mark.parametrize("events", [4e3, 1e5, 3e6])
@pytest.mark.parametrize("apart", [3, 4, 6])
def test_two_peaks_are_not_taken_for_steps(events, apart):
    masses = [300.0, 300.0 + 3 * apart]
    hunt = adapted(noisy(power_law() + events * (peak(masses[0]) + 0.8 * peak(masses[1]))))
    scan = hunt.scan(masses)
    assert "step" not in repr(scan)
    assert scan["signal_yield"] == pytest.approx([events, 0.8 * events], rel=0.25)
    assert scan["significance"].min() > 4


def test_a_threshold_at_the_first_bin_gives_no_trusted_signal():
    edges = np.geomspace(352, 2000, 464)
    centres = np.sqrt(edges[1:] * edges[:-1])
    truth = np.sqrt(1 - (350 / centres) ** 2) * centres**-3.0
    masses = 352 * np.exp(0.015 * np.arange(1, 7, 0.5))
    for seed in range(3):
        counts = noisy(2e6 * truth / truth.sum(), seed)
        scan = adapted(counts, edges, lb.Gaussian(lambda m: 0.015 * m)).scan(masses)
        trusted = np.array(["spurious" not in flags for flags in scan["flags"]])
        assert trusted[5:].all()
        assert np.abs(scan["significance"][trusted]).max() < 3.5


def test_a_thin_tail_is_no_gap():
    edges, rng = np.geomspace(250, 6000, 318), np.random.default_rng(1)
    truth = power_law(1e5, edges) * (edges[1:] / 250) ** -3
    for events in rng.choice([0, 15, 100], 300):
        counts = rng.poisson(truth + events * gaussian(edges, 1800, 36))
        assert not lb.BumpHunt((counts, edges), lb.Gaussian(lambda m: 0.02 * m))._model.hard_edges


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_bins_below_a_threshold_say_nothing_of_the_signal(power):
    edges, signal = np.linspace(-5, 60, 261), lb.Voigt(0.3, 1.0)
    above = edges[1:] > 0
    truth = 100 * above * (np.abs(edges[1:]) / 8) ** power * np.exp(-edges[1:] / 40)
    added = 1000 * signal.fractions(edges[None], np.array([9.0]))[0] * above
    scan = adapted(noisy(truth + added), edges, signal).scan([9.0])
    assert scan["yield_low"] - 200 < 1000 < scan["upper_limit"]


def test_an_excess_that_rests_on_a_near_tie_says_so(monkeypatch):
    """A wide bump passes for a signal on a stiff curve, and for background on a supple one."""
    stiff = adapted(noisy(power_law())).plan([300.0])
    counts = noisy(power_law() + 4000 * gaussian(EDGES, 300, 12))
    supple = adapted(counts).plan([300.0]).choices[300.0]
    hunt = adapted(counts, background=lb.LegendreBackground(adapt=stiff, lump=False))
    monkeypatch.setattr(BlindChoice, "z_against_roughness", lambda *_: (0.0, 0.0))
    for rivals, flagged in (([], False), ([supple], True)):
        monkeypatch.setattr(BlindChoice, "rivals", lambda *_, rivals=rivals: rivals)
        scan = hunt.scan([300.0])
        assert scan["significance_high"] == scan["significance"] > 3
        assert (scan["significance_low"] < 3) == flagged == ("near_tie" in scan["flags"][0])


@pytest.mark.parametrize("width", [2.5, 3.0])
def test_a_curve_that_misses_a_hump_under_the_signal_is_flagged(width):
    """The plan is made before the hump is there."""
    stiff = lb.LegendreBackground(adapt=adapted(noisy(power_law())).plan([300.0]), lump=False)
    counts = noisy(power_law() + 2e4 * gaussian(EDGES, 300, 3 * width))
    fit = adapted(counts, background=stiff).fit(300.0)
    assert fit.significance > 10
    assert "contradicted" in fit.flags


def valleys():
    """Structure at the start, a valley, and then a smooth hill that holds no signal."""
    edges = np.arange(47.0)
    hill = 55 * ((edges[1:] - 0.5) / 12) ** 3 * np.exp(3 - (edges[1:] - 0.5) / 4)
    yield np.append([116, 259, 121, 104, 5, 14], hill[6:]), edges, 1.2, np.arange(9, 16.1, 1.2)
    yield np.append([900, 40, 700, 3, 3], 4 * hill[5:]), edges, 1.0, np.arange(9, 16.1)
    edges = np.arange(100, 160.1, 0.5)
    x = edges[1:] - 105.25
    hill = (x / 12) ** 3 * np.exp(3 - x / 4) + 0.01
    ripples = np.where(x < 3, 4 + 3 * np.sin(2 * x + 210), np.where(x < 6, 0.1, hill))
    for level in (100, 1e5):
        yield level * ripples, edges, 1.0, np.arange(114, 140.0, 3)


@pytest.mark.parametrize(("truth", "edges", "sigma", "masses"), list(valleys()))
def test_no_false_discovery_beyond_a_valley(truth, edges, sigma, masses):
    scans = [adapted(noisy(truth, k), edges, lb.Gaussian(sigma)).scan(masses) for k in range(6)]
    trusted = np.array([[set(f.split()) <= {"edge", "sparse"} for f in s["flags"]] for s in scans])
    assert trusted.mean() > 0.5
    assert np.abs([scan["significance"] for scan in scans])[trusted].max() < 4


@pytest.mark.parametrize("degree", [3, 4, 5])
def test_a_polynomial_gives_little_spurious_signal(degree):
    edges = np.arange(100, 180.01, 0.25)
    power = power_law(1e6, edges) * (edges[1:] / 100) ** -0.5
    template = np.polynomial.Polynomial.fit(edges[1:], power, degree, w=power**-0.5)(edges[1:])
    z = adapted(template, edges, lb.Gaussian(1.5)).scan(np.arange(106, 175, 3.0))["significance"]
    assert np.mean(np.abs(z) > 0.5) < 0.15
    assert np.abs(z).max() < 1.1


@pytest.mark.parametrize("events", [0, 2e3, 3e4])
def test_the_bands_have_no_kink_even_beside_a_peak(events):
    hunt = adapted(noisy(power_law() + events * peak(300)))
    scan = hunt.scan(hunt.masses(270, 330), expected=True)
    for band in ("expected_m1", "expected", "expected_p2"):
        assert np.abs(np.diff(np.log(scan[band]), 2)).max() < 0.03


def test_the_lump_is_the_user_s_to_leave_out():
    counts = noisy(power_law() + 1100 * peak(300))
    guarded = adapted(counts).scan([300.0])
    plain = adapted(counts, background=lb.LegendreBackground(adapt=True, lump=False)).scan([300.0])
    assert guarded["smooth_significance"] == pytest.approx(plain["significance"])
    assert guarded["smooth_yield"] == pytest.approx(plain["signal_yield"])
    assert guarded["smooth_error"] == pytest.approx(errors(plain))
    assert 0.8 < guarded["significance"] / plain["significance"] < 0.98
    assert f"without it z would be {plain['significance'][0]:.2f}" in repr(guarded)
    with pytest.raises(lb.InputError, match="adapt"):
        lb.LegendreBackground(lump=False)


def test_a_plan_of_version_4_keeps_its_numbers():
    background = lb.LegendreBackground(adapt=ROOT / "tests" / "stored" / "plan_v4.json")
    counts = np.rint(power_law() * np.exp(-EDGES[1:] / 60) + 2e3 * peak(300))
    scan = adapted(counts, background=background).scan([250.0, 300.0, 312.0, 600.0])
    assert scan["upper_limit"] == pytest.approx([69.273, 2082.404, 31.839, 2.996], rel=1e-3)


def test_a_plan_for_categories_gives_the_numbers_of_their_own_choices(tmp_path):
    spectra = noisy(power_law()), noisy(power_law(1e5) * ndtr((EDGES[1:] - 200) / 40))

    def combined(background, names=("barrel", "endcap")):
        hunts = [adapted(counts, background=background) for counts in spectra]
        return lb.CombinedHunt(hunts, efficiencies=[0.7, 0.3], names=names)

    masses = [250.0, 300.0]
    combined(ADAPT).plan(masses).save(tmp_path / "plan.json")
    frozen = lb.LegendreBackground(adapt=tmp_path / "plan.json")
    limits = combined(frozen).scan(masses)["upper_limit"]
    assert limits == pytest.approx(combined(ADAPT).scan(masses)["upper_limit"], rel=1e-9)
    with pytest.raises(lb.InputError, match="barrel, endcap"):
        combined(frozen, names=("a", "b")).scan(masses)


@pytest.mark.parametrize(
    ("part", "key", "value"),
    [
        ("curves", "degree", 9),
        ("curves", "roughness", [1.0]),
        ("curves", "peaks", [[300.0, -1.0]]),
        ("curves", "coordinate", "cubic"),
        ("choices", "curve", 5),
        ("choices", "first", 10**6),
        ("choices", "roughness", [1e9]),
        ("choices", "sigma", None),
    ],
)
def test_a_damaged_plan_is_refused(part, key, value, tmp_path):
    document = json.loads((ROOT / "tests" / "stored" / "plan_v4.json").read_text())
    document[part][0][key] = value
    (tmp_path / "plan.json").write_text(json.dumps(document))
    with pytest.raises(lb.InputError, match=r"plan\.json"):
        adapted(power_law(), background=lb.LegendreBackground(adapt=tmp_path / "plan.json"))


def test_unflagged_excesses_in_lhcb_s_spectrum_survive_another_sigma():
    spectrum, masses = lb.read(public("lhcb_jpsi_proton.csv")), np.arange(4280.0, 4520.0, 5.5)
    one, other = (
        lb.BumpHunt(spectrum, lb.Gaussian(sigma), background=ADAPT).scan(masses)
        for sigma in (5.5, 5.72)
    )
    plain = (one["flags"] == "") & (other["flags"] == "")
    notable = np.maximum(abs(one["significance"]), abs(other["significance"])) > 3
    assert plain.mean() >= 0.8
    assert abs(one["significance"] - other["significance"])[plain & notable].max() < 1.5


def test_the_whole_atlas_file_as_it_comes():
    signal = lb.Gaussian(lambda m: 1.179 + 0.00569 * m)
    hunt = lb.BumpHunt(lb.read(public("atlas_diphoton.yaml")), signal, background=ADAPT)
    scan = hunt.scan(calculation="asymptotic")
    assert not scan.failures
    # ATLAS found its largest excess at 684 GeV, with a local z of 3.29.
    assert scan["mass"][scan["significance"].argmax()] == pytest.approx(684, abs=5)
    assert scan["significance"].max() == pytest.approx(3.29, abs=0.3)


def test_systematics_in_the_last_events_of_the_atlas_file():
    signal = lb.DoubleCrystalBall(lambda m: 1.179 + 0.00569 * m, 1.26, 19.7, 1.717, 16.9)
    systematics = lb.Systematics(efficiency=0.03, resolution=0.15, mass_scale=0.004)
    spectrum = lb.read(public("atlas_diphoton.yaml"))
    hunt = lb.BumpHunt(spectrum, signal, background=ADAPT, systematics=systematics)
    assert not hunt.scan(np.arange(1700.0, 1900.0, 4.0), calculation="asymptotic").failures
