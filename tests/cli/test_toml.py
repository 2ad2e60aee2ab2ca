"""Categories, grids and simulated signals in a TOML file give the numbers of the library."""

import json
import shutil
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


@pytest.mark.parametrize("word", ["a to b", "a and b", "a,b=c", "a at 1", "-a"])
def test_names_and_files_may_look_like_the_syntax_of_the_command(run, word):
    shutil.copy("in/1.npz", f"in/{word}.npz")
    shutil.copy("in/t1.5.npz", f"in/{word} signal.npz")
    Path(f"in/{word}.csv").write_text("mass,efficiency\n0,0.1\n4,0.1\n")
    text = f"""source = "{word}.npz"
sigma = 0.04
no_plot = true
efficiency_error = "{word}.csv"
[[nuisance]]
name = "{word}"
efficiency = [-0.03, "{word}.csv"]
shapes = ["gaussian", [[1.5, "{word} signal.npz"]]]
"""
    result = run(text)
    assert result.exit_code == 0, result.stderr
    shapes = lb.Gaussian(0.04), lb.Template(TEMPLATES[1.5], mass=1.5)
    systematics = [
        lb.Systematics(efficiency=0.1),
        lb.Systematics(name=word, efficiency=(-0.03, 0.1), shapes=shapes),
    ]
    scan = lb.load("out.json")
    hunt = lb.BumpHunt(long_spectrum(1), lb.Gaussian(0.04), systematics=systematics)
    assert scan["upper_limit"] == pytest.approx(hunt.scan(scan["mass"])["upper_limit"], rel=1e-6)
    assert json.dumps(word) in json.dumps(scan.settings)


def test_texts_in_the_syntax_of_the_command_mean_what_lists_and_tables_do(run):
    texts = """sigma_poly = "0.02,0.01"
lmax = "8"
efficiency_error = "-3% to 5%"
nuisance = "name=tail,spurious=-100 to 300,shapes=crystal-ball:1,5 to t1.5.npz at 1.5"
"""
    tables = """sigma_poly = [0.02, 0.01]
lmax = 8
efficiency_error = [-0.03, 0.05]
nuisance = [{name = "tail", spurious = [-100, 300], shapes = ["crystal-ball:1,5", [[1.5, "t1.5.npz"]]]}]
"""
    limits = []
    for text in (texts, tables):
        assert run('source = "1.npz"\nno_plot = true\n' + text).exit_code == 0
        limits.append(lb.load("out.json")["upper_limit"].tolist())
    assert limits[0] == limits[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("lmax = 2.5", "not a valid integer"),
        ("lmax = true", "cannot be True"),
        ("window = false", "cannot be False"),
        ("window = 2020-01-01", "not a valid float"),
        ("seed = -1", "not in the range"),
        ("efficiency_error = true", "cannot be True"),
        ("efficiency_error = [0.1, true]", "cannot be True"),
        ('nuisance = [{name = "a", efficency = 0.1}]', "Did you mean 'efficiency'"),
        ('nuisance = [{name = "a", shapes = [[], "gaussian"]}]', "Templates are written"),
        ('nuisance = [{name = "a", shapes = [[["x", "t.npz"]], "gaussian"]}]', "must be a number"),
        ("veto = [1, 2]", "a list of [low, high]"),
        ('only = "both"', "not one of"),
        ("normalisation = 0", "above 0"),
    ],
)
def test_a_value_of_the_wrong_type_or_range_is_refused(run, line, message):
    result = run(f'source = "1.npz"\nsigma = 0.04\n{line}')
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


@pytest.mark.parametrize(
    "text",
    [
        CATEGORIES,
        'spurious = "shares.csv"\n[[category]]\nsource = "1.npz"\nefficiency = 1',
        'source = "1.npz"\nnuisance = [{name = "a", efficiency = [0.1, "shares.csv:efficiency"]}]',
        'source = "1.npz"\nresonance = "3:shares.csv"',
    ],
)
def test_no_table_that_the_file_names_is_overwritten(run, command, text):
    before = Path("in/shares.csv").read_text()
    Path("in/search.toml").write_text("sigma = 0.04\n" + text)
    assert "would overwrite" in command("scan", "in/search.toml", "-o", "in/shares.csv").stderr
    assert Path("in/shares.csv").read_text() == before


@pytest.mark.parametrize(
    ("shared", "of_category", "status", "message"),
    [
        ("[3]", "resonance = [1]", 0, "The resonance 3 of the whole search is not used"),
        ("[3]", "resonance = []", 0, "The resonance 3 of the whole search is not used"),
        ("[1, 3]", "resonance = [1]", 0, "The resonance 3 of the whole search is not used"),
        ("[3000]", "", 2, "The resonance 3000 is outside every category"),
        ("[3]", "", 0, ""),
    ],
)
def test_a_shared_resonance_that_is_not_used_is_named(run, shared, of_category, status, message):
    category = f'[[category]]\nsource = "1.npz"\nefficiency = 1\n{of_category}'
    result = run(f"sigma = 0.04\nno_plot = true\nresonance = {shared}\n{category}")
    assert result.exit_code == status
    assert result.stderr.count("The resonance") == bool(message)
    assert message in result.stderr
