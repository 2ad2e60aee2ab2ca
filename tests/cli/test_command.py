import csv
import os
import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from samples import long_spectrum, public

import zfit_legendre_bump as lb
from zfit_legendre_bump.cli import main, settings


@pytest.fixture
def data(tmp_path):
    spectrum = long_spectrum()
    np.savez(tmp_path / "data.npz", counts=spectrum.counts, edges=spectrum.edges)
    return "data.npz"


def written(path="scan.csv"):
    rows = list(csv.DictReader(Path(path).read_text().splitlines()))
    return {
        name: np.array([row[name] for row in rows], str if name in ("modes", "flags") else float)
        for name in rows[0]
        if name != "calculation" and name != "background"
    }


def test_demo_finds_its_signal(command):
    assert command("demo").exit_code == 0
    table = written("legendre-bump-demo/scan.csv")
    top = table["significance"].argmax()
    assert table["mass"][top] == pytest.approx(42, abs=0.42)
    assert table["signal_yield"][top] == pytest.approx(3200, abs=3 * table["wide_error"][top])
    assert not any("ghost" in flags for flags in table["flags"])
    assert Path("legendre-bump-demo/scan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "words",
    [["--sigma", "0.04"], ["--sigma", "2%"], ["--sigma", "t.txt"], ["--sigma-poly", "0.02,0.01"]],
)
def test_ways_to_give_sigma(command, data, words):
    Path("t.txt").write_text("mass sigma\n1 0.03\n3 0.05\n")
    assert command("fit", data, *words, "--mass", 2, "--no-plot").exit_code == 0
    wanted = lb.BumpHunt(long_spectrum(), lb.Gaussian(0.04)).fit(2.0)
    assert written("fit.csv")["upper_limit"] == pytest.approx(wanted.upper_limit())


def test_model_options_reach_the_fit(command, data):
    options = ["--lmax", 6, "--odd-lmax", 9, "--method", "aic", "--penalty", 1, "--window", 20]
    command("fit", data, "--sigma", 0.04, "--mass", 2, "--shape", "crystal-ball:1,3", *options)
    background = lb.LegendreBackground(lmax=6, odd_lmax=9)
    hunt = lb.BumpHunt(
        long_spectrum(),
        lb.CrystalBall(0.04, 1, 3),
        background=background,
        method="aic",
        penalty=1,
        window=20,
    )
    assert written("fit.csv")["upper_limit"] == hunt.fit(2.0).upper_limit()
    assert Path("fit.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("scan absent.root --sigma 1", "holds: data.npz"),
        ("scan data.npz", "--sigma"),
        ("scan data.npz --sigma 0", "above 0"),
        ("scan data.npz --sigma -1%", "above 0"),
        ("scan data.npz --sigma-poly -1,0.1", "above 0"),
        ("scan data.npz --sigma 40", "units of sigma"),
        ("scan data.npz --sigma 1e-9", "units of sigma"),
        ("scan data.npz --sigma 0.04 --lmax 30000", "limit of 100"),
        ("scan data.npz --sigma 0.04 --expected --toys 1000000000000", "limit of 100,000,000"),
        ("scan data.npz --sigma 0.04 --columns counts=N", "for text tables"),
        ("scan data.npz --sigma 0.04 --shape crystal-ball:1,1", "--support"),
        ("scan data.npz --sigma 40MeV", "no unit"),
        ("scan data.npz --sigma 0.04 --range 1 9", "outside the range"),
        ("scan data.npz --sigma 0.04 --range 3 1", "backwards"),
        ("scan data.npz --sigma 0.04 -o nowhere/a.csv", "does not exist"),
        ("check data.npz --sigma 0.04 --adapt --save-plan nowhere/a.json", "does not exist"),
        ("scan data.npz --sigma 0.04 --plot a.doc", "must end in"),
        ("fit data.npz --sigma 0.04 --mass 2000", "outside the range"),
        ("fit data.npz --sigma 40 --mass 2", "units of sigma"),
        ("fit data.npz --sigma 0.002 --mass 2", "holds 6 bins and the model needs 13"),
        ("fit data.npz --sigma 0.04 --mass 2 --shape voigt", "voigt:GAMMA"),
    ],
)
def test_bad_input_exits_with_one_message(command, data, words, message):
    result = command(*words.split())
    assert result.exit_code == 2
    assert message in result.stderr.splitlines()[-1]
    assert [path.name for path in Path().iterdir()] == [data]


@pytest.mark.parametrize(
    "words",
    [
        "scan own.csv --sigma 0.04 -o own.csv",
        "scan data.npz --sigma own.csv -o own.csv",
        "scan data.npz --sigma 0.04 --expected --null own.csv -o own.csv",
        "check own.json --sigma 0.04 --adapt --save-plan own.json",
    ],
)
def test_no_input_is_overwritten(command, data, words):
    own = Path(words.split()[-1])
    own.write_text("precious")
    assert "would overwrite the input" in command(*words.split()).stderr
    assert own.read_text() == "precious"


def test_a_scan_does_not_import_tensorflow(tmp_path, data):
    code = (
        "import sys; from zfit_legendre_bump.cli import main;"
        f"main(['scan', '{data}', '--sigma', '0.04'], standalone_mode=False);"
        "assert not {'tensorflow', 'zfit', 'hepstats'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def scanned(command, name, *words):
    assert command("scan", public(name), *words, "--no-plot").exit_code == 0
    table = written()
    assert not any("failed" in flags for flags in table["flags"])
    return lambda low, high: table["significance"][
        (table["mass"] > low) & (table["mass"] < high)
    ].max()


def test_public_spectra(command):
    assert scanned(command, "apex_2010_binned.txt", "--sigma", 1.0)(0, 300) < 3.5
    assert (
        scanned(
            command,
            "atlas_diphoton.yaml",
            "--sigma-poly",
            "1.179,0.00569",
            "--calculation",
            "asymptotic",
        )(2000, 2400)
        < 3
    )
    highest = scanned(command, "cms_2012_dimuon.npz", "--sigma", "1%", "--range", 2, 150)
    assert highest(12, 60) < 3.5
    assert min(highest(0.99 * m, 1.01 * m) for m in (3.097, 3.686, 9.46, 10.02, 91.19)) > 50
    highest = scanned(
        command, "cms_2010_dimuon.root:demo/GMmass", "--sigma", 0.013, "--range", 0.5, 1.3
    )
    assert min(highest(0.77, 0.79), highest(1.01, 1.03)) > 20


def test_kernels_are_cached_where_the_install_is_read_only(tmp_path):
    package = Path(lb.__file__).parent
    copy = shutil.copytree(
        package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__")
    )
    (copy / "solver" / "__pycache__").touch()  # no folder can be made there, even by root
    code = "import zfit_legendre_bump as lb; lb.project(lb.Gaussian(1.0), mass=0.0)"

    def message(cache):
        places = {"XDG_CACHE_HOME": str(cache), "HOME": str(cache), "NUMBA_CACHE_DIR": ""}
        options = {
            "cwd": tmp_path,
            "env": os.environ | places,
            "capture_output": True,
            "text": True,
        }
        return subprocess.run([sys.executable, "-c", code], check=True, **options).stderr

    assert "Compiling" in message(tmp_path / "cache")
    assert message(tmp_path / "cache") == ""
    assert "set NUMBA_CACHE_DIR" in message(copy / "solver" / "__pycache__")


def test_a_prepared_cache_serves_where_nothing_may_be_written(tmp_path):
    """Root may write anywhere, so numba's own test of a folder is made to fail."""
    code = "import zfit_legendre_bump as lb; lb.project(lb.Gaussian(1.0), mass=0.0)"
    refusing = "import tempfile; tempfile.TemporaryFile = lambda **_: open(''); "
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True}
    runs = [
        subprocess.run([sys.executable, "-c", c], check=True, **options)
        for c in (code, refusing + code)
    ]
    assert [b"Compiling" in run.stderr for run in runs] == [True, False]


def test_toml_is_the_command(command):
    Path("inputs").mkdir()
    np.savez("inputs/data.npz", counts=long_spectrum().counts, edges=long_spectrum().edges)
    text = 'source = "data.npz"\nsigma_poly = [0.02, 0.01]\nrange = [1, 2]\n'
    text += "veto = [[2.2, 2.3]]\ncls = false\nno_plot = true\n"
    Path("inputs/search.toml").write_text(text + 'output = "toml.csv"')
    assert command("run", "inputs/search.toml").exit_code == 0
    command(
        "scan",
        "inputs/data.npz",
        "--sigma-poly",
        "0.02,0.01",
        "--range",
        1,
        2,
        "--veto",
        2.2,
        2.3,
        "--clsb",
    )
    assert Path("toml.csv").read_text() == Path("scan.csv").read_text()
    for line, message in [
        ("windw = 20", "Did you mean 'window'"),
        ("lmax = 2.5", "integer"),
        ("adapt = 1", "true or false"),
        ("=", "not valid TOML"),
    ]:
        Path("inputs/search.toml").write_text(text + line)
        result = command("run", "inputs/search.toml")
        assert (result.exit_code, message in result.stderr) == (2, True)


def test_a_scan_is_written_even_if_a_later_step_fails(command, data):
    words = "--range", 1.9, 2.1, "--veto", 1.99, 2.01, "--global-toys", 50, "--no-plot"
    result = command("scan", data, "--sigma", 0.04, *words)
    assert (result.exit_code, "Every mass is flagged" in result.stderr) == (2, True)
    assert len(written()["mass"]) == 11


def test_the_masses_that_are_left_out_are_named(command, data):
    output = command("scan", data, "--sigma", 0.04, "--no-plot").output
    assert "leaves out masses from 0 to 0.5 and from 3.5 to 4" in output


def test_the_coordinate_reaches_the_fit(command, data):
    assert (
        command(
            "fit", data, "--sigma", 0.04, "--coordinate", "log", "--mass", 1, "--no-plot"
        ).exit_code
        == 0
    )
    background = lb.LegendreBackground(coordinate="log")
    wanted = lb.BumpHunt(long_spectrum(), lb.Gaussian(0.04), background=background).fit(1.0)
    assert written("fit.csv")["upper_limit"] == pytest.approx(wanted.upper_limit())


def test_help_does_not_import_the_library():
    code = (
        "import sys; from zfit_legendre_bump.cli import main;"
        "[main([name, '--help'], standalone_mode=False) for name in main.commands];"
        "assert not {'numpy', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


@pytest.mark.parametrize("name", ["scan", "fit", "background", "check", "validate", "review"])
def test_the_settings_of_a_command_are_its_options(name):
    kind = getattr(settings, f"{name.title()}Settings")
    options = {parameter.name for parameter in main.commands[name].params}
    assert {field.name for field in fields(kind)} == options
