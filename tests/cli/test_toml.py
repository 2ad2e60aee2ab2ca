"""Categories, grids and simulated signals in a TOML file give the numbers of the library."""

from pathlib import Path

import numpy as np
import pytest
from samples import gaussian, long_spectrum

import zfit_legendre_bump as lb

EDGES = long_spectrum().edges
TEMPLATES = {
    mass: (np.rint(1e5 * gaussian(EDGES, mass, 0.02 * mass)), EDGES) for mass in (1.5, 2.5)
}
TOP = 'range = [1.9, 2.1]\noutput = "out.json"\nlabel = "m [GeV]"\n'
CATEGORIES = """
[[category]]
name = "one"
source = "1.npz"
efficiency = "shares.csv"
nuisance = [{name = "year", efficiency = "3%", resolution = -0.05}]
[[category]]
name = "two"
source = "2.npz"
efficiency = 0.4
efficiency_error = 0.1
"""


@pytest.fixture
def run(command):
    Path("in").mkdir()
    for seed in (1, 2):
        np.savez(f"in/{seed}.npz", counts=long_spectrum(seed).counts, edges=EDGES)
    for mass, (counts, _) in TEMPLATES.items():
        np.savez(f"in/t{mass}.npz", counts=counts, edges=EDGES)
    Path("in/shares.csv").write_text("mass,efficiency\n0,0.4\n4,0.8\n")

    def running(text):
        Path("in/search.toml").write_text(TOP + text)
        return command("run", "in/search.toml")

    return running


def combined(signal):
    year = lb.Systematics(name="year", efficiency=0.03, resolution=-0.05)
    hunts = [
        lb.BumpHunt(long_spectrum(seed), signal, systematics=own)
        for seed, own in ((1, year), (2, lb.Systematics(efficiency=0.1)))
    ]
    return lb.CombinedHunt(
        hunts,
        efficiencies=[lambda m: 0.4 + 0.1 * m, 0.4],
        systematics=lb.Systematics(efficiency=0.2),
    )


def test_asymmetric_sizes_and_shapes(run, command):
    text = """source = "1.npz"
sigma = 0.04
efficiency_error = ["-3%", 0.2]
nuisance = [{name = "tail", spurious = [-100, 300], shapes = ["crystal-ball:1,5", [[1.5, "t1.5.npz"]]]}]
"""
    assert run(text).exit_code == 0
    shapes = lb.CrystalBall(0.04, 1, 5), lb.Template(TEMPLATES[1.5], mass=1.5)
    systematics = [
        lb.Systematics(efficiency=(-0.03, 0.2)),
        lb.Systematics(name="tail", spurious=(-100, 300), shapes=shapes),
    ]
    scan = lb.load("out.json")
    hunt = lb.BumpHunt(long_spectrum(1), lb.Gaussian(0.04), systematics=systematics)
    assert scan["upper_limit"] == pytest.approx(hunt.scan(scan["mass"])["upper_limit"], rel=1e-6)

    nuisance = "name=tail,spurious=-100 to 300,shapes=crystal-ball:1,5 to in/t1.5.npz at 1.5"
    options = "--efficiency-error", "-3% to 20%", "--nuisance", nuisance, "--range", 1.9, 2.1
    command("scan", "in/1.npz", "--sigma", 0.04, *options, "-o", "flags.json", "--no-plot")
    assert lb.load("flags.json")["upper_limit"] == pytest.approx(scan["upper_limit"], rel=1e-6)
    assert "must be a pair" in run(text.replace("0.2]", "0.2, 0.3]")).output


def test_categories_with_simulated_signals(run):
    text = (
        'template = [[1.5, "t1.5.npz"], [2.5, "t2.5.npz"]]\nefficiency_error = 0.2\nstyle = "CMS"\n'
    )
    assert run(text + CATEGORIES).exit_code == 0
    found = lb.load("out.json")
    wanted = combined(lb.MorphedSignal(TEMPLATES)).scan(found["mass"])
    assert found["upper_limit"] == pytest.approx(wanted["upper_limit"], rel=1e-4)


def test_a_grid_of_categories(run):
    text = 'sigma = 0.04\ngrid = "width"\nefficiency_error = 0.2\nglobal_toys = 50\n' + CATEGORIES
    text += (
        "[[point]]\nvalue = 0\nnormalisation = 2\n[[point]]\nvalue = 0.02\nshape = "
        '"voigt:1%"\nnormalisation = 3'
    )
    assert run(text).exit_code == 0
    found = lb.load("out.json").section(0.02)
    wanted = combined(lb.Voigt(0.04, lambda m: 0.01 * m)).scan(found["mass"])
    assert found["value_limit"] == pytest.approx(wanted["upper_limit"] / 3, rel=1e-4)


def test_a_dark_photon(run, command):
    words = "--range", 1.9, 2.1, "--radiative-fraction", "8%", "--label", "m [GeV]", "--profiles"
    assert (
        command(
            "scan",
            "in/1.npz",
            "--sigma",
            0.04,
            *words,
            "-o",
            "a.lmt",
            "-o",
            "a.zip",
            "--only",
            "limit",
            "--experiment",
            "X $^",
        ).exit_code
        == 0
    )
    masses, limits = np.loadtxt("a.lmt")[1:-1].T  # the outer rows set no limit
    wanted = lb.BumpHunt(long_spectrum(), lb.Gaussian(0.04)).scan(masses)
    assert limits**2 == pytest.approx(
        wanted.dark_photon(radiative_fraction=0.08)["value_limit"], rel=1e-4
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[category]]\nsource = "1.npz"', "category 1: It needs an efficiency"),
        ("[[category]]\nefficiency = 1", "needs the key source"),
        ("[[category]]\nefficiency = 1\ntoys = 5", "key of a category"),
        (
            'source = "1.npz"\ngrid = "w"\n[[point]]\nvalue = 1\n[[point]]\nvalue = 2',
            "only a label",
        ),
        ("[[category]]\nefficiency = 1\nexpected = true", "above the first table"),
        ("category = 3", "as a table"),
        ('source = "1.npz"\n[[point]]\nvalue = 1', "needs a name"),
        ('source = "1.npz"\ngrid = "w"\n[[point]]\nvalue = 1\n[[point]]\nvalue = 1', "Two points"),
        (
            'grid = "w"\n' + CATEGORIES + '[[point]]\nvalue = 1\nsource = "1.npz"',
            "also set in a category",
        ),
        ('source = "1.npz"\nnuisance = [{efficiency = 0.1}]', "needs a name"),
        ('source = "1.npz"\ntemplate = [[1.5, "t1.5.npz"]]', "Leave out --sigma"),
        ('source = "1.npz"\nprofiles = true', "HEPData"),
    ],
)
def test_mistakes_are_named(run, text, message):
    result = run("sigma = 0.04\n" + text)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
