"""The sensitivity from a simulation, from an Asimov set, or from a part of the data."""

import zipfile

import numpy as np
import pytest
from matplotlib.figure import Figure
from samples import gaussian
from scipy.special import ndtr

import zfit_legendre_bump as lb

EDGES = np.arange(100, 180.01, 0.25)
CENTRES = EDGES[1:] - 0.125
FALLING = 8e3 * (CENTRES / 100) ** -4.5
TURN_ON = 3e4 * ndtr((CENTRES - 115) / 8) * np.exp(-(CENTRES - 100) / 25)
MASSES = [125.0, 150.0]


def hunt(data, adapt=True, **options):
    background = lb.LegendreBackground(adapt=adapt, **options)
    return lb.BumpHunt(data, lb.Gaussian(1.5), background=background)


def drawn(truth, seed=1):
    return lb.Spectrum(np.random.default_rng(seed).poisson(truth), EDGES)


def simulation(truth, times):
    events = drawn(times * truth, 2).counts
    return lb.Spectrum(events / times, EDGES, variances=events / times**2)


@pytest.mark.parametrize("truth", [FALLING, TURN_ON])
@pytest.mark.parametrize("adapt", [True, False])
def test_a_projection_predicts_the_limit_of_data(truth, adapt):
    right = hunt(drawn(truth), adapt).scan(MASSES, expected=True, null=(truth, EDGES))["expected"]
    for projection in (
        simulation(truth, 20).projected(1),
        simulation(truth / 2, 0.5).projected(2),
        lb.Spectrum(truth / 1000, EDGES).projected(1000),
        drawn(truth / 10).projected(5).projected(2).merged(1),
    ):
        assert projection.variances is None
        assert hunt(projection, adapt).scan(MASSES)["expected"] == pytest.approx(right, rel=0.12)


def test_known_components_are_in_the_events_of_the_projection():
    known = lb.Component(lb.Gaussian(2.0), mass=140.0, events=5e4)
    truth = FALLING + 5e4 * gaussian(EDGES, 140, 2.0)
    search = hunt(drawn(truth / 10).projected(10), components=[known])
    assert search.spectrum.counts == pytest.approx(truth, rel=0.03)


def test_a_projection_observes_nothing_and_says_so(tmp_path):
    search = hunt(drawn(FALLING / 10).projected(10))
    scan = search.scan(MASSES).normalised(140.0, quantity="σ [fb]")
    for name in ("scan.json", "report.html", "hepdata.zip"):
        scan.save(tmp_path / name)
    for each in (scan, lb.load(tmp_path / "scan.json")):
        assert "expected values only" in repr(each)
        assert np.isnan([each[name] for name in ("significance", "upper_limit", "value")]).all()
        assert each["value_expected"] == pytest.approx(each["expected"] / 140)
        (ax,) = each.plot(figure=Figure()).axes
        assert [line.get_label() for line in ax.lines] == ["projected"]
    with zipfile.ZipFile(tmp_path / "hepdata.zip") as archive:
        assert b"Observed" not in archive.read("scan.yaml")
    fit = search.fit(125.0)
    assert fit.expected_limits(rng=0)["expected"] == pytest.approx(scan["expected"][0])
    assert np.isnan(fit.significance)
    for observed in (scan.global_pvalue, fit.upper_limit, lambda: scan.excluded(1.0)):
        with pytest.raises(lb.InputError, match="expected values only"):
            observed()


def test_categories_and_grids_are_projected_together():
    half = hunt(drawn(FALLING / 10).projected(5))
    both = lb.CombinedHunt([half, half], efficiencies=[0.5, 0.5]).scan(MASSES)
    whole = hunt(drawn(FALLING / 10).projected(10))
    assert both["expected"] == pytest.approx(whole.scan(MASSES)["expected"], rel=0.1)
    grid = lb.GridHunt({0: half, 1: whole}, name="year").scan(MASSES)
    assert "expected values only" in repr(grid)
    assert len(grid.plot(figure=Figure()).axes) == 2  # a map and its colour bar
    with pytest.raises(lb.InputError, match="Project all"):
        lb.CombinedHunt([half, hunt(drawn(FALLING))], efficiencies=[0.5, 0.5])


def test_expected_limits_from_light_weights_name_the_option():
    search = hunt(simulation(FALLING, 20))
    search.scan(MASSES)
    for expected in (lambda: search.scan(MASSES, expected=True), search.fit(125.0).expected_limits):
        with pytest.warns(UserWarning, match=r"4.5 times stronger.*--project"):
            expected()


@pytest.mark.parametrize("factor", [0, -1, np.nan, "10"])
def test_a_bad_factor_is_refused(factor):
    with pytest.raises(lb.InputError, match="factor"):
        drawn(FALLING).projected(factor)


def test_scaled_counts_without_variances_are_refused():
    with pytest.raises(lb.InputError, match="no variances"):
        hunt(lb.Spectrum(drawn(FALLING).counts / 20, EDGES).projected(1))
