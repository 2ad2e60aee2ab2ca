"""Ensembles, the paper, and the choice of a wide model."""

from pathlib import Path

import numpy as np
import pytest
from samples import EDGES, SIGMA, falling, root_b

import zfit_legendre_bump as lb
from zfit_legendre_bump.studies.paper import scenarios


def within(table, method, name, wanted):
    """The statistical error is three standard deviations, as there are dozens of comparisons."""
    row = table["method"] == method
    assert table[name][row] == pytest.approx(
        wanted, abs=3 * table[f"{name}_error"][row][0] + 0.02 * wanted
    )


def test_ensembles_meet_the_reference_table():
    lengths = {"true": 2.03, "wide": 4.31, "step": 2.39, "aic": 2.65, "aic-o": 2.93, "avg": 3.15}
    given = {"edges": EDGES, "mass": 1.0, "methods": list(lengths), "rng": 1}
    null, signal, many = (
        lb.ensemble(
            lambda m: np.exp(-m), lb.Gaussian(SIGMA), events=events, strengths=[size], **given
        )
        for events, size in ((1e6, 0), (1e6, 10), (1e9, 0))
    )
    assert null.root_b == pytest.approx(root_b(1e6))
    for method, length in zip(lengths, (2.03, 4.31, 2.64, 2.87, 3.21, 3.44), strict=True):
        within(null, method, "length", lengths[method])
        within(many, method, "length", length)
    for method, coverage, z in zip(
        list(lengths)[1:],
        (0.949, 0.937, 0.954, 0.959, 0.98),
        (4.6, 8.34, 5.37, 5.12, 6.41),
        strict=True,
    ):
        within(null, method, "coverage", coverage)
        within(signal, method, "significance", z)


def test_peaking_background_meets_the_reference_table():
    case = scenarios.peaking()
    table = lb.ensemble(case.background, case.signal, mass=1.0, strengths=[0], rng=1)
    for method, (bias, length, coverage, beyond) in {
        "wide": (1.08, 4.26, 0.918, 0.006),
        "aic": (1.76, 4.11, 0.84, 0.02),
        "aic-o": (1.15, 3.69, 0.899, 0.008),
        "avg": (1.29, 3.91, 0.914, 0.008),
    }.items():
        for name, wanted in (
            ("bias", bias),
            ("length", length),
            ("coverage", coverage),
            ("beyond_3_sigma", beyond),
        ):
            within(table, method, name, wanted)
    assert table["spurious"][table["method"] == "step"] == pytest.approx(22.3, rel=0.03)


def test_ensembles_do_not_depend_on_the_threads():
    methods = {"envelope": {}, "alone": {"selection": False}}
    given = {"mass": 1.0, "strengths": [0], "methods": methods, "toys": 600, "rng": 1}
    one, two = (
        lb.ensemble((falling(EDGES, 1e6), EDGES), lb.Gaussian(SIGMA), workers=n, **given)
        for n in (1, 3)
    )
    assert np.array_equal(one.lengths["envelope", 0], two.lengths["envelope", 0])
    assert 1.1 < one["length"][0] / one["length"][1] < 1.3


def test_moments_and_lmax():
    found = lb.project(lb.Gaussian(1.0), mass=0.0)
    assert found.moments[:3] == pytest.approx([0.5, 0, 2.5 * (3 * 0.08**2 - 1) / 2], abs=1e-5)
    wide = lb.project(lb.Gaussian(3.0), mass=0.0, sigma=1.0)
    assert np.abs(wide.truncated(10) - wide.density).max() < 0.02 * wide.density.max()
    with pytest.warns(UserWarning, match="odd moments"):
        lb.project(lb.CrystalBall(1.0, 0.5, 3.0), mass=0.0)
    assert lb.lmax_for_peak(3) == 10 > lb.lmax_for_peak(5)


def test_reproduce_writes_every_figure(command):
    assert command("reproduce", "--toys", 3).exit_code == 0
    numbers = sorted(int(path.name[3:5]) for path in Path("reproduction").glob("fig*.png"))
    assert numbers == list(range(1, 18))
    adequacy = np.genfromtxt("reproduction/higgs_adequacy.csv", delimiter=",", names=True)
    assert adequacy["excess_chi2"][0] == pytest.approx(100, rel=0.05)
    assert adequacy["excess_chi2"][1] < 1
