"""The curve of a whole spectrum, against a dense fit with SciPy's B-splines and against known truths."""

import numpy as np
import pytest
from samples import gaussian
from scipy.interpolate import BSpline
from scipy.special import ndtr
from scipy.stats import kstest

import zfit_legendre_bump as lb
from zfit_legendre_bump.curve import numbers
from zfit_legendre_bump.curve.spline import Spline

EDGES = np.arange(100, 200.01, 0.25)
CENTRES = EDGES[1:] - 0.125
POWER_LAW = 1e4 * (CENTRES / 100) ** -4
HILL = 1e3 * (0.05 + np.exp(-(((CENTRES - 130) / 18) ** 2)))
TURN_ON = 1e6 * ndtr((CENTRES - 125) / 7) * np.exp(-(CENTRES - 100) / 20) + 1


def hunt(truth, seed=1, edges=EDGES, background=None, **options):
    counts = np.random.default_rng(seed).poisson(truth)
    background = lb.LegendreBackground(adapt=True, **(background or {}))
    return lb.BumpHunt((counts, edges), lb.Gaussian(1.0), background=background, **options)


def peak(mass, sigma=1.0):
    return gaussian(EDGES, mass, sigma)


def dense_fit(counts, edges, knots, degree, roughness, shapes=()):
    """The smooth expectation by bin, its errors, and the yields of the shapes with theirs."""
    x = np.log(knots)
    size = len(x) - 1 + degree
    spline = BSpline(np.pad(x, degree, "edge"), np.eye(size), degree)
    highest = spline.derivative(degree)(0.5 * (x[1:] + x[:-1]))
    root = highest * np.sqrt(np.diff(x) * np.exp(-roughness))[:, None]
    root = np.pad(root, [(0, 0), (0, len(shapes))])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    widths = np.diff(np.log(edges))[:, None]
    basis = spline(np.log(edges[:-1, None]) + widths * (nodes + 1) / 2)
    shapes = np.reshape(shapes, (-1, len(counts))).T
    values = np.append(np.full(size, np.log(counts.max() / widths.min())), 0 * shapes[0])
    for _ in range(40):
        parts = widths * weights / 2 * np.exp(basis @ values[:size])
        slopes = np.hstack([np.einsum("bn,bnk->bk", parts, basis), shapes])
        total = parts.sum(axis=1) + shapes @ values[size:]
        inverse = np.linalg.pinv(np.vstack([slopes / np.sqrt(total)[:, None], root]), rcond=1e-30)
        values += inverse @ np.append((counts - total) / np.sqrt(total), -root @ values)
    errors = np.linalg.norm(slopes[:, :size] @ inverse[:size], axis=1)
    return parts.sum(axis=1), errors, values[size:], np.linalg.norm(inverse[size:], axis=1)


@pytest.mark.parametrize("degree", numbers.DEGREES)
def test_the_banded_fit_against_a_dense_one(degree):
    """Bins of σ are the cells themselves."""
    edges = np.arange(100.0, 161.0)
    search = hunt(HILL.reshape(-1, 4).sum(axis=1)[:60], edges=edges)
    grid = search._model.curve(0).segments[0].grid("log")
    spline = Spline.first(grid, degree).fitted(choose=True).fitted()
    smooth, errors, *_ = dense_fit(grid.counts, edges, edges, degree, spline.fit.roughness)
    assert (spline.fit.smooth - smooth) / errors == pytest.approx(0, abs=0.01)
    assert np.sqrt(spline.fit.variances[1]) == pytest.approx(errors, rel=0.005)
    assert spline.effective_parameters == pytest.approx(np.sum(errors**2 / smooth), rel=0.005)


@pytest.mark.parametrize("truth", [POWER_LAW, HILL, TURN_ON + 100])
@pytest.mark.parametrize("mass", [108.0, 140.0])
def test_the_fit_of_a_window_is_that_of_the_whole_spectrum(truth, mass):
    events = 10 * np.sqrt(np.interp(mass, CENTRES, truth))
    search = hunt(truth + events * peak(mass), background={"lump": False})
    choice = search.plan([mass]).choices[mass]
    knots = EDGES[::4]
    roughness = choice.roughness + numbers.CAUTION
    counts = search.spectrum.counts
    *_, (found,), (error,) = dense_fit(
        counts, EDGES, knots, choice.curve.degree, roughness, [peak(mass)]
    )
    fit = search.fit(mass)
    assert fit.signal_yield == pytest.approx(found, abs=0.05 * error)
    assert np.ptp(fit.interval()) / 2 == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize("truth", [POWER_LAW, HILL, TURN_ON, 1e4 * TURN_ON, POWER_LAW / 1e4])
def test_the_error_of_the_curve_covers_the_truth(truth):
    curves = [hunt(truth, seed).fit_background() for seed in range(10)]
    pulls = np.array([(curve.expected - truth) / curve.error for curve in curves])
    assert 0.6 < np.sqrt(np.mean(pulls**2)) < 1.3
    assert not any(curve.peaks for curve in curves)


def test_the_goodness_of_fit_is_uniform():
    truths = [POWER_LAW, HILL, POWER_LAW / 3e3]
    searches = [hunt(truths[seed % 3], seed) for seed in range(150)]
    assert kstest([s.fit_background().gof_pvalue for s in searches], "uniform").pvalue > 1e-3
    assert kstest([s.fit(135.0).gof_pvalue for s in searches], "uniform").pvalue > 1e-3


@pytest.mark.parametrize("truth", [POWER_LAW, HILL, 0 * HILL + 0.03])
@pytest.mark.parametrize("events", [5e3, 1e7])
@pytest.mark.parametrize("places", [[140.3], [103.0], [140, 145], [140, 146, 150]])
def test_strong_peaks_are_found_and_left_out(truth, events, places):
    curve = hunt(truth + events * sum(map(peak, places))).fit_background()
    assert [found.mass for found in curve.peaks] == pytest.approx(places, abs=0.3)
    for found in curve.peaks:
        assert found.events == pytest.approx(events, abs=4 * found.error)
    assert np.all(np.abs(curve.expected - truth) < 4 * curve.error + 0.05)


@pytest.mark.parametrize("width", [3.0, 5.0])
def test_a_wide_hump_is_background(width):
    curve = hunt(POWER_LAW + 3e4 * peak(150, width)).fit_background()
    assert not curve.peaks
    assert curve.gof_pvalue > 1e-3


def test_vetoes_steps_weights_and_components_are_part_of_the_curve():
    truth = POWER_LAW * np.where(CENTRES > 170, 1.5, 1) + 2e4 * peak(150, 2.0)
    counts = np.random.default_rng(1).poisson(truth + 1e6 * (np.abs(CENTRES - 120) < 2))
    known = lb.Component(lb.Gaussian(2.0), mass=150.0)
    curve = lb.BumpHunt(
        lb.Spectrum(3.0 * counts, EDGES, variances=9.0 * counts),
        lb.Gaussian(1.0),
        background=lb.LegendreBackground(adapt=True, components=[known]),
        vetoes=[(117, 123)],
    ).fit_background()
    assert np.nanmax(np.abs(curve.expected - 3 * truth) / curve.error) < 4
    assert np.isnan(curve.residuals[np.abs(CENTRES - 120) < 3]).all()
    assert np.nanstd(curve.residuals) == pytest.approx(1, abs=0.1)
    assert (len(curve.degrees), curve.peaks) == (2, ())


def test_a_known_shape_leaves_the_spline_nothing_to_do():
    plain = hunt(TURN_ON).fit_background()
    shaped = hunt(TURN_ON, background={"shape": (TURN_ON, EDGES)}).fit_background()
    assert shaped.effective_parameters < 5 < plain.effective_parameters
    assert np.abs((shaped.expected - TURN_ON) / shaped.error).max() < 4


@pytest.mark.parametrize("events", [0, 1, 10])
def test_a_spectrum_of_hardly_any_events(events):
    counts = np.histogram(np.linspace(110, 150, events), EDGES)[0]
    curve = lb.BumpHunt((counts, EDGES), lb.Gaussian(1.0)).fit_background()
    assert curve.expected.sum() == pytest.approx(events, abs=0.6)
    assert "for display" in repr(curve)


def test_masses_below_zero():
    curve = hunt(HILL, edges=EDGES - 150).fit_background()
    assert np.abs((curve.expected - HILL) / curve.error).max() < 4


def test_the_command_writes_the_curve(command):
    np.savez("data.npz", counts=hunt(HILL).spectrum.counts, edges=EDGES)
    words = ["background", "data.npz", "--sigma", 1, "--adapt"]
    assert "effective parameters" in command(*words, "--signal", 150, 400).output
    table = np.genfromtxt("background.csv", delimiter=",", names=True)
    assert table["expected"] == pytest.approx(hunt(HILL).fit_background().expected)
    refused = command(*words, "--signal", 500, 400, "-o", "other.csv")
    assert (refused.exit_code, "500" in refused.output) == (2, True)


def test_at_most_fifteen_numbers_decide_the_background():
    assert len([name for name in vars(numbers) if name.isupper()]) <= 15


@pytest.mark.parametrize(("level", "events"), [(0.25, 120), (0.05, 100), (8.0, 400)])
def test_a_hump_of_few_events_is_not_taken_for_several_peaks(level, events):
    curves = [hunt(level + events * peak(150, 3.0), seed).fit_background() for seed in range(12)]
    assert not any(curve.peaks for curve in curves)


def test_a_dozen_events_in_an_empty_tail_are_not_followed():
    truth = 500 * np.exp(-(CENTRES - 100) / 6)
    for seed in range(15):
        curve = hunt(truth + 15 * peak(175), seed).fit_background()
        assert curve.expected[np.abs(CENTRES - 175) < 3].sum() < 1


def test_a_peak_where_the_events_run_out_keeps_its_yield():
    """There the spline can follow it for a few parameters, and leave the signal none."""
    truth = 3e3 * np.exp(-(CENTRES - 100) / 8 - ((CENTRES - 100) / 50) ** 4)
    searches = [hunt(truth + 30 * peak(158), seed) for seed in range(20)]
    assert min(search.fit(158.0).signal_yield for search in searches) > 12
    assert np.mean([len(search.fit_background().peaks) for search in searches]) > 0.8
