import numpy as np
import pytest
from samples import ROOT, SIGMA, falling, long_spectrum

import zfit_legendre_bump as lb

MASSES = np.linspace(1.5, 2.5, 11)


def hunt(seed=1, gamma=0.0):
    return lb.BumpHunt(long_spectrum(seed), lb.Voigt(SIGMA, gamma) if gamma else lb.Gaussian(SIGMA))


def test_a_grid_is_its_scans_and_comes_back_from_a_file(tmp_path):
    scan = lb.GridHunt({0.02: hunt(gamma=0.02), 0: hunt()}, name="width").scan(
        MASSES, expected=True, toys=100
    )
    alone = hunt(gamma=0.02).scan(MASSES, expected=True, toys=100)
    for name in alone:
        np.testing.assert_array_equal(scan.section(0.02)[name], alone[name])
    scan = scan.including(look_elsewhere=scan.global_pvalue(toys=100, rng=1))
    scan = scan.normalised({0: 2.0, 0.02: 4.0}, quantity="σ")
    assert scan["value_limit"] == pytest.approx(scan["upper_limit"] / np.repeat([2, 4], 11))
    for name in ("scan.json", "scan.csv", "scan.root", "scan.zip", "scan.html"):
        scan.save(tmp_path / name)
    assert repr(lb.load(tmp_path / "scan.json")) == repr(scan)
    assert "repeated for 2 values of the width" in (tmp_path / "scan.html").read_text()


def test_toys_share_a_spectrum_where_the_hunts_do():
    def pvalue(*seeds):
        scan = lb.GridHunt(dict(enumerate(map(hunt, seeds))), name="lifetime").scan(MASSES)
        truth = falling(edges := long_spectrum().edges, 1e6), edges
        return scan.global_pvalue(
            toys=4000, rng=1, null=dict.fromkeys(range(len(seeds)), truth)
        ).pvalue_at(2.0)

    one = pvalue(1)
    assert pvalue(1, 1) == one
    assert pvalue(1, 2) == pytest.approx(1 - (1 - one) ** 2, abs=0.035)  # three times the noise


def test_a_wide_signal_gets_its_own_step():
    spectrum = long_spectrum()
    hunts = {gamma: lb.BumpHunt(spectrum, lb.Voigt(0.01, gamma)) for gamma in (0.001, 0.1)}
    steps = [
        np.diff(own).mean() for own in lb.GridHunt(hunts, name="width").masses(1.5, 2.5).values()
    ]
    assert steps == pytest.approx([0.0052, 0.2 / 2.355 / 2], rel=0.15)


def test_a_grid_resumes_from_its_checkpoint(tmp_path):
    grid, store = lb.GridHunt({1: hunt(1), 2: hunt(2)}, name="lifetime"), tmp_path / "run.jsonl"
    first = grid.scan(MASSES, expected=True, toys=50, checkpoint=store, workers=1)
    lines = store.read_text().splitlines(keepends=True)
    store.write_text("".join(lines[:-4]))
    again = grid.scan(MASSES, expected=True, toys=50, checkpoint=store, workers=2)
    np.testing.assert_array_equal(again["expected"], first["expected"])
    assert len(store.read_text().splitlines()) == len(lines)


def test_a_file_of_format_version_2_still_opens():
    scan = lb.load(ROOT / "tests" / "stored" / "scan_v2.json")
    assert (scan.axis, scan["width"].tolist(), scan.look_elsewhere.axis) == (
        "width",
        [0, 0.01],
        "width",
    )
    again = lb.BumpHunt(scan.spectra[0], lb.Gaussian(SIGMA)).scan([1.0])
    assert scan.section(0)["background_density"] == pytest.approx(
        again["background_density"], rel=1e-5
    )


def test_bad_grids_are_refused():
    for hunts, name, message in [
        ({}, "width", "takes a dict"),
        ({0: hunt()}, "mass", "no other column"),
        ({np.nan: hunt()}, "width", "value of width"),
    ]:
        with pytest.raises(lb.InputError, match=message):
            lb.GridHunt(hunts, name=name)
    with pytest.raises(lb.InputError, match="the grid has"):
        lb.GridHunt({0: hunt()}, name="width").scan({1: MASSES})
