import csv
import dataclasses

import boost_histogram as bh
import numpy as np
import pytest
from matplotlib.figure import Figure
from samples import EDGES, SIGMA, falling, gaussian, long_spectrum, toy_counts, toy_hunt

import zfit_legendre_bump as lb


def test_rows_are_the_fits_whatever_the_threads():
    hunt = lb.BumpHunt(long_spectrum(), lb.Gaussian(lambda m: 0.02 + 0.005 * m))
    scan, threaded = hunt.scan(workers=1), hunt.scan(workers=3)
    for name in scan:
        assert np.array_equal(scan[name], threaded[name])
    for k in (0, 57, len(scan) - 1):
        fit = hunt.fit(scan["mass"][k])
        assert (scan["yield_low"][k], scan["yield_high"][k]) == fit.interval()
        assert scan["upper_limit"][k] == fit.upper_limit()
        assert scan["modes"][k] == " ".join(map(str, fit.modes))
    assert hunt.scan([2.0], cl=0.9)["upper_limit"] == hunt.fit(2.0).upper_limit(cl=0.9)


def test_default_masses_keep_the_window_within_the_filled_bins():
    spectrum = long_spectrum()
    counts = np.where((spectrum.centres > 0.5) & (spectrum.centres < 3.5), spectrum.counts, 0)
    masses = lb.BumpHunt((counts, spectrum.edges), lb.Gaussian(lambda m: 0.02 * m)).masses()
    assert masses[0] == pytest.approx(0.5 / 0.75)
    assert masses[-1] <= 3.5 / 1.25 < masses[-1] * 1.01
    assert masses[1:] / masses[:-1] == pytest.approx(1.01)
    assert toy_hunt().masses() == pytest.approx([1.0])


def test_a_bad_mass_keeps_its_row():
    def sigma(mass):
        return {1.5: -1.0, 2.5: 1e-4}.get(mass, SIGMA) / (mass != 3.0)

    scan = lb.BumpHunt(long_spectrum(), lb.Gaussian(sigma)).scan([0.1, 1.5, 2.0, 2.5, 3.0, 9.0])
    assert scan["flags"].tolist() == ["edge", "failed", "", "failed", "failed", "failed"]
    assert np.isfinite(scan["upper_limit"]).tolist() == [True, False, True, False, False, False]
    causes = ["above 0", "narrower than the bins", "ZeroDivision", "outside the range"]
    assert all(cause in why for cause, why in zip(causes, scan.failures.values(), strict=True))
    scan.plot(figure=Figure())


def test_a_flagged_excess_is_not_presented_as_a_result():
    edges = long_spectrum().edges
    counts = falling(edges, 1e7) + 1e5 * gaussian(edges, 2.0, 0.4 * SIGMA)
    hunt = lb.BumpHunt((counts, edges), lb.Gaussian(SIGMA))
    (line,) = (line for line in repr(hunt.scan()).splitlines() if "at mass 2 " in line)
    assert "flagged, not a result" in line
    assert "FLAGGED: poor_fit" in repr(hunt.fit(2.0))
    assert "poor_fit" in hunt.fit(2.0)._repr_html_()


def test_results_are_immutable_and_own_their_data():
    counts = toy_counts()
    hunt = lb.BumpHunt((counts, EDGES), lb.Gaussian(SIGMA))
    counts[:] = 0
    assert hunt.fit(1.0).signal_yield == toy_hunt().fit(1.0).signal_yield
    with pytest.raises(dataclasses.FrozenInstanceError):
        hunt.fit(1.0).significance = 5
    with pytest.raises(ValueError, match="read-only"):
        hunt.scan()["significance"][0] = 5


def test_csv_keeps_every_digit(tmp_path):
    scan = lb.BumpHunt(long_spectrum(), lb.Gaussian(SIGMA)).scan([0.2, 2.0])
    scan.save(tmp_path / "scan.csv")
    rows = list(csv.DictReader((tmp_path / "scan.csv").read_text().splitlines()))
    assert tuple(rows[0]) == scan.keys()
    assert [float(row["pvalue"]) for row in rows] == scan["pvalue"].tolist()
    assert [row["flags"] for row in rows] == ["edge", ""]


def test_boost_histogram_input():
    histogram = bh.Histogram(bh.axis.Regular(100, 0.5, 1.5))
    histogram.view()[:] = toy_counts()
    fit = lb.BumpHunt(histogram, lb.Gaussian(SIGMA)).fit(1.0)
    assert fit.signal_yield == pytest.approx(toy_hunt().fit(1.0).signal_yield, abs=0.01)


AXIS = bh.axis.Regular(100, 0.5, 1.5)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (([1, -1], [0, 1, 2]), "negative"),
        (([1, np.nan], [0, 1, 2]), "NaN"),
        (([1, 1], [0, 2, 1]), "out of order"),
        (([0, 1, 2], [1, 1]), "counts come first"),
        (bh.Histogram(AXIS, AXIS), "2D"),
        (bh.Histogram(AXIS, storage=bh.storage.Mean()), "profile"),
        (bh.Histogram(AXIS).fill([1.0], weight=2), "stores no variances"),
        ("data.root", "lb.read"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(lb.InputError, match=message):
        lb.BumpHunt(data, lb.Gaussian(SIGMA))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: toy_hunt(method="aic_o"), "Did you mean 'aic-o'"),
        (lambda: toy_hunt(penalty=-1), "negative"),
        (lambda: toy_hunt(method=[[1, 2]]), "mode 0"),
        (lambda: toy_hunt(background=lb.LegendreBackground(lmax=40)), "submodels"),
        (lambda: toy_hunt().fit(2.0), "outside the range"),
        (lambda: toy_hunt().fit(1.0).interval(cl=95), "percentage"),
        (lambda: toy_hunt().scan([]), "one or more"),
        (lambda: toy_hunt().scan([5.0, 6.0]), "outside the range"),
        (lambda: toy_hunt(window=2).fit(1.0), "holds 8 bins and the model needs 13"),
    ],
)
def test_bad_settings(call, message):
    with pytest.raises(lb.InputError, match=message):
        call()
