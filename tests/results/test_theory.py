"""A theory against the limits."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from samples import ROOT, SIGMA, long_spectrum

import zfit_legendre_bump as lb

MASSES = np.arange(1.0, 3.001, 0.02)


def scan_of(masses=MASSES, **options):
    hunt = lb.BumpHunt(long_spectrum(), lb.Gaussian(SIGMA), **options)
    return hunt.scan(masses, expected=True, toys=100).normalised(100.0, quantity="σ [fb]")


@pytest.fixture(scope="module")
def scan():
    return scan_of()


def test_the_ranges_end_where_the_curves_cross(scan):
    waves = np.exp(np.sin(np.pi * (MASSES - 1.205) / 0.5))
    for name, expected in (("value_limit", False), ("value_expected", True)):
        ranges = scan.excluded((MASSES, scan[name] * waves), expected=expected)
        assert ranges == pytest.approx(np.array([(1.205, 1.705), (2.205, 2.705)]), abs=1e-3)
    assert scan.excluded(1e-3) == []


def test_nothing_is_excluded_where_nothing_was_tested(scan):
    assert scan.excluded(([1.5, 2.0], [1e3, 1e3])) == pytest.approx(np.array([(1.5, 2)]), abs=0.021)
    holed = scan_of(MASSES[np.abs(MASSES - 2) > 0.11])
    assert holed.excluded(1e3) == pytest.approx(np.array([(1, 1.88), (2.12, 3)]))
    (_, high), (low, _) = scan_of(vetoes=[(1.9, 2.1)]).excluded(1e3)
    assert high < 1.9 - 4 * SIGMA < 2.1 + 4 * SIGMA < low


def test_a_theory_from_a_file_reaches_the_summary_the_legend_and_the_json(scan, tmp_path):
    (tmp_path / "theory.csv").write_text(
        "mass,xsec [fb],low,high\n0.5,1e4,8e3,2e4\n4,1e-3,9e-4,2e-3\n"
    )
    attached = scan.including(theory=tmp_path / "theory.csv")
    attached.save(tmp_path / "scan.json")
    ((_, high),) = scan.excluded(tmp_path / "theory.csv", expected=True)
    for each in (attached, lb.load(tmp_path / "scan.json")):
        assert f"expected to exclude       1 to {high:.4g}" in repr(each)
        legend = each.plot(figure=Figure(), only="limit").axes[0].get_legend()
        assert f"1 to {high:.4g}" in legend.get_title().get_text()
        assert {"theory", "its uncertainty"} < {text.get_text() for text in legend.get_texts()}
    (tmp_path / "theory.csv").write_text("mass,xsec [pb]\n0.5,10\n4,1\n")
    with pytest.raises(lb.InputError, match="in pb, and the limits in fb"):
        scan.excluded(tmp_path / "theory.csv")


def test_a_scan_of_version_3_opens_with_its_theory():
    stored = lb.load(ROOT / "tests" / "stored" / "scan_v3.json")
    assert "expected to exclude" in repr(stored)
    assert "expected values only" in repr(stored)


@pytest.mark.parametrize(
    ("theory", "words"),
    [
        (([1000, 3000], [1, 1]), "units"),
        (([1, 3], [1, -1]), "above 0"),
        (([1, 3], [5, 5], [1, 1], [1, 1]), "not its errors"),
        (([1, 2, 3], [1, 1]), "table"),
        (object(), "A theory is"),
        ("missing.csv", "missing.csv"),
    ],
)
def test_a_bad_theory_is_refused(scan, theory, words):
    with pytest.raises(lb.InputError, match=words):
        scan.plot(figure=Figure(), theory=theory)
