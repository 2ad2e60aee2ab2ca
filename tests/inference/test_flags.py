"""A false signal carries a flag, and a true one does not."""

import numpy as np
import pytest
from samples import gaussian
from scipy.special import ndtr

import zfit_legendre_bump as lb

EDGES = np.linspace(0, 100, 401)
SIGNAL = lb.Gaussian(1.0)


def falling(events, scale=60.0, edges=EDGES):
    shape = -np.diff(np.exp(-edges / scale))
    return events * shape / shape.sum()


def hunt(expected, seed=0, signal=SIGNAL, edges=EDGES, **options):
    return lb.BumpHunt((np.random.default_rng(seed).poisson(expected), edges), signal, **options)


def flagged(scan, name):
    return np.array([name in flags.split() for flags in scan["flags"]])


def trusted(scan):
    return np.array([set(flags.split()) <= {"edge", "sparse"} for flags in scan["flags"]])


def spoilt_events(rng):
    """With a cut at each end, gaps, a prescale, rounding and strays, each at random."""
    masses = 20 + rng.exponential(rng.uniform(15, 200), int(10 ** rng.uniform(2.3, 5.3)))
    masses = masses[(masses > rng.uniform(20, 40)) & (masses < rng.uniform(90, 140))]
    for low in rng.uniform(40, 100, rng.integers(3)):
        inside = (masses > low) & (masses < low + 10 ** rng.uniform(-0.7, 1.2))
        masses = masses[~inside | (rng.random(len(masses)) < rng.choice([0, 0, 0.01]))]
    if rng.random() < 0.3:
        masses = masses[
            (masses > rng.uniform(40, 90)) | (rng.random(len(masses)) < rng.uniform(0.05, 0.9))
        ]
    strays = np.append(
        rng.uniform(0, 160, rng.integers(4)), [rng.choice([0, -999])] * rng.choice([0, 1, 50])
    )
    step = rng.choice([1e-7, 0.01, 0.05, 0.1, 0.25])
    return step * np.rint(np.append(masses, strays) / step)


def loudest_in_spoilt_spectrum(seed, path):
    rng = np.random.default_rng(seed)
    np.savetxt(path, spoilt_events(rng), fmt="%.7f")
    sigma = rng.choice([lambda m: 1.0, lambda m: 0.015 * m])
    search = lb.BumpHunt(lb.read(path, sigma=sigma), lb.Gaussian(sigma))
    low, high = search.spectrum.edges[[0, -1]]
    scan = search.scan(search.masses(max(low, 10), high), calculation="asymptotic")
    return np.abs(scan["significance"][trusted(scan)]).max(initial=0), trusted(scan).mean()


def test_edges_gaps_rounding_and_strays_leave_no_false_signal(tmp_path):
    z, shares = np.transpose(
        [loudest_in_spoilt_spectrum(seed, tmp_path / "m.txt") for seed in range(40)]
    )
    assert z.max() < 5
    assert shares.mean() > 0.3  # and not by flagging everything


def test_a_few_spoilt_spectra_leave_no_false_signal(tmp_path):
    loudest = [loudest_in_spoilt_spectrum(seed, tmp_path / "m.txt") for seed in range(6)]
    z, shares = np.transpose(loudest)
    assert z.max() < 5
    assert shares.mean() > 0.3


def test_edges_are_named_and_the_default_masses_keep_off_them():
    expected = falling(1e5) * (EDGES[1:] > 20) * ((EDGES[1:] <= 60) | (EDGES[1:] > 63))
    expected[8] = 3
    search = hunt(expected * np.where(EDGES[1:] > 80, 0.5, 1.0))
    scan = search.scan()
    assert "a gap from 0 to 20, a gap from 60 to 63, a step at 80" in repr(scan)
    assert scan["mass"][0] == pytest.approx(32.5)
    assert not ((scan["mass"] > 60) & (scan["mass"] < 63)).any()
    assert flagged(scan, "hard_edge").tolist() == (scan["mass"] > 47.6).tolist()
    assert "hard_edge]" not in repr(scan)
    assert "hard_edge" not in hunt(expected, vetoes=[(60, 63)]).fit(55.0).flags


@pytest.mark.parametrize("events", [0, 30, 1e3, 1e6, 1e10])
def test_tails_and_peaks_are_rarely_taken_for_edges(events):
    rng, found = np.random.default_rng(1), 0
    for seed in range(300):
        peak = 10 ** rng.uniform(0, 7) * gaussian(EDGES, rng.uniform(20, 80), rng.uniform(1, 1.5))
        found += bool(
            hunt(falling(events, 10 ** rng.uniform(0.3, 2)) + peak, seed)._model.hard_edges
        )
    assert found < 0.02 * 300


def test_ghosts_are_flagged_and_a_second_peak_is_not():
    masses, ghosts = np.arange(35, 65, 0.5), 0
    for seed in range(20):
        search = hunt(falling(1e6) + 3000 * gaussian(EDGES, 50, 1), seed)
        scan = search.scan(masses)
        assert not flagged(scan, "ghost")[np.abs(masses - 50) < 1.5].any()
        ghosts += (np.abs(scan["significance"]) > 3)[
            trusted(scan) & (np.abs(masses - 50) > 3)
        ].any()
        for mass in masses[flagged(scan, "ghost")][:1]:  # also where the peak is not scanned
            assert "ghost" in search.fit(mass).flags
            assert flagged(search.scan([mass]), "ghost")
        assert "ghost]" not in repr(scan)
        both = falling(1e6) + 3500 * gaussian(EDGES, 50, 1) + 2500 * gaussian(EDGES, 58, 1)
        assert not flagged(hunt(both, seed).scan([50.0, 58.0]), "ghost").any()
    assert ghosts <= 2


@pytest.mark.parametrize("events", [1e5, 1e6, 7e7, 1e10])
def test_a_series_that_has_not_ended_is_flagged(events):
    edges = np.arange(10, 300.001, 0.25)
    shape = ndtr(np.log(edges[1:] / 48) / 0.16) * (1 + edges[1:] / 250) ** -14
    data = np.rint(events * shape / shape.sum()), edges
    scan = lb.BumpHunt(data, lb.Gaussian(lambda m: 0.045 * m)).scan(np.arange(45, 150.0))
    assert np.abs(scan["significance"][trusted(scan)]).max(initial=0) < 2
    assert "--adapt" in repr(scan)


@pytest.mark.parametrize(("events", "scale"), [(1e3, 30), (1e6, 60), (1e9, 8), (1e12, 10)])
def test_an_adequate_model_is_rarely_called_steep(events, scale):
    scans = [
        hunt(falling(events, scale), seed).scan(calculation="asymptotic") for seed in range(20)
    ]
    assert np.hstack([flagged(scan, "steep") for scan in scans]).mean() < 0.01


def test_a_floating_position_is_flagged_and_a_floating_width_is_not():
    few = {"background": lb.LegendreBackground(lmax=2)}
    free, tight = lb.Floating(0, limits=(-3, 3)), lb.Floating(0, error=0.1)
    signals = (
        lb.Gaussian(1.0, shift=free),
        lb.Gaussian(1.0, shift=tight),
        lb.Gaussian(lb.Floating(1.0, error=0.2)),
    )
    flags = [hunt(falling(1e4), signal=signal, **few).fit(50.0).flags for signal in signals]
    assert flags == [("floating_peak",), (), ()]


@pytest.mark.parametrize("scale", [1e-6, 0.23, 0.5, 0.93, 7.3])
def test_scaled_values_are_flagged_and_an_asimov_set_is_not(scale):
    counts = np.random.default_rng(0).poisson(falling(1e5))
    for values, wanted in ((scale * counts, True), (scale * falling(1e5), False)):
        fit = lb.BumpHunt((values, EDGES), SIGNAL).fit(50.0, calculation="asymptotic")
        assert ("not_counts" in fit.flags) == wanted


@pytest.mark.parametrize(("sigma", "narrow"), [(5.0, True), (2.5, True), (1.7, False)])
def test_a_short_spectrum_is_scanned_across_its_middle(sigma, narrow):
    edges = np.linspace(105, 160, 31)
    expected = falling(8e4, 40, edges) + 2500 * gaussian(edges, 125, sigma)
    scan = hunt(expected, signal=lb.Gaussian(sigma), edges=edges).scan()
    assert scan["mass"][scan["significance"].argmax()] == pytest.approx(125, abs=sigma)
    assert flagged(scan, "narrow").all() == narrow


def test_negative_weights_leave_the_errors_right():
    rng, pulls = np.random.default_rng(0), []
    edges = np.linspace(0, 25, 201)
    for up, down in rng.poisson([[8], [2]], (300, 2, 200)):
        spectrum = lb.Spectrum(up - down, edges, variances=up + down)
        pulls.append(lb.BumpHunt(spectrum, SIGNAL).fit(12.5).wide_significance)
    assert (np.mean(pulls), np.std(pulls)) == pytest.approx((0, 1), abs=0.15)
    with pytest.raises(lb.InputError, match="nothing subtracted"):
        lb.Spectrum(up - 3.5 * down, edges, variances=up + down)
