"""Events in, results out, and searches written as TOML."""

import gzip
import json
import zipfile
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from samples import DATA, ROOT, SIGMA, long_spectrum, public

import zfit_legendre_bump as lb
from zfit_legendre_bump.io import events, root

MASSES = np.random.default_rng(1).uniform(1, 2, 5000).round(6)


def binned(spectrum, masses):
    return spectrum.counts.tolist() == np.histogram(masses, spectrum.edges)[0].tolist()


@pytest.mark.parametrize("form", ["plain", "gzip", "UTF-16 with a header and decimal commas"])
def test_lists_of_masses(tmp_path, monkeypatch, form):
    monkeypatch.setattr(events, "CHUNK", 1000)
    text = "\n".join(map(str, MASSES))
    content = {"plain": text.encode(), "gzip": gzip.compress(text.encode())}.get(form)
    (tmp_path / "m").write_bytes(content or f"Masse\n{text.replace('.', ',')}".encode("utf-16"))
    spectrum = lb.read(tmp_path / "m", sigma=lambda m: 0.02 * m)
    assert binned(spectrum, MASSES)
    assert spectrum.counts.sum() == 5000
    assert np.diff(spectrum.edges) == pytest.approx(0.02 * spectrum.edges[:-1] / 8, rel=0.01)


def test_a_bad_line_deep_in_a_list_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(events, "CHUNK", 1000)
    (tmp_path / "m").write_text("\n".join([*map(str, MASSES[:4000]), "oops", "1.5"]))
    with pytest.raises(lb.InputError, match="Line 4001: 'oops'"):
        lb.read(tmp_path / "m", sigma=0.02)


@pytest.mark.parametrize("kind", ["mktree", "mkrntuple"])
def test_trees_with_a_cut_over_many_files(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(root, "CHUNK", 700)
    eta = np.linspace(-3, 3, 5000)
    for k in range(2):
        with uproot.recreate(tmp_path / f"run{k}.root") as file:
            pairs = ak.unflatten(np.repeat(MASSES[k::2], 2), 2)
            getattr(file, kind)("dir/events", {"m": MASSES[k::2], "eta": eta[k::2], "pairs": pairs})
    source, cut = f"{tmp_path}/run*.root:dir/events/", "abs(eta) < 2 && !(m > 1.9)"
    passed = MASSES[(np.abs(eta) < 2) & (MASSES <= 1.9)]
    assert binned(lb.read(source + "m", sigma=0.02, cut=cut, limits=(1.1, 2)), passed)
    assert binned(lb.read(source + "pairs", sigma=0.02, cut=cut), np.repeat(passed, 2))
    for cut, message in [
        ("etta > 1", "Did you mean 'eta'"),
        ("__import__('os').getcwd()", "not arithmetic"),
        ("m.real", "not arithmetic"),
        ("-" * 100 + "m", "nested"),
        ("m > 5", "no events"),
        ("pairs > 1", "several values"),
    ]:
        with pytest.raises(lb.InputError, match=message):
            lb.read(source + "m", sigma=0.02, cut=cut)


def test_histograms_are_summed_once_each(tmp_path):
    for name, bins in (("a", 400), ("b", 400), ("c", 200)):
        np.savez(
            tmp_path / name,
            counts=long_spectrum(bins=bins).counts,
            edges=long_spectrum(bins=bins).edges,
        )
    assert (
        lb.read([tmp_path / "a.npz", tmp_path / "b.npz"]).counts.tolist()
        == (2 * long_spectrum().counts).tolist()
    )
    for other, message in (("c.npz", "same bins"), ("a.npz", "twice")):
        with pytest.raises(lb.InputError, match=message):
            lb.read([tmp_path / "a.npz", tmp_path / other])


@pytest.mark.parametrize(
    ("name", "outcome"),
    [
        ("apex_2010_events.txt.gz", 770_509),
        ("formats/reg.json:one", 9),
        ("formats/reg.json", "holds: one, two"),
        ("formats/2d.json", "2D"),
        ("formats/mean.json:mean", "profile"),
        ("formats/uproot-histograms.root:one", 10_000),
        ("formats/uproot-Zmumu.root:events/M", 2304),
        ("formats/uproot-Zmumu.root", "Name the branch"),
        ("formats/uproot-Zmumu.root:events/Type", "not hold numbers"),
        ("reference.json", "not a UHI histogram"),
    ],
)
def test_public_formats(name, outcome):
    if isinstance(outcome, str):
        with pytest.raises(lb.InputError, match=outcome):
            lb.read(public(name), sigma=1.0)
    else:
        assert lb.read(public(name), sigma=1.0).counts.sum() == outcome


def test_no_public_file_crashes_the_reader():
    public("reference.json")
    outcomes = set()
    for path in filter(Path.is_file, DATA.rglob("*")):
        try:
            outcomes.add(type(lb.read(path, sigma=1.0)))
        except lb.InputError as error:
            outcomes.add(type(error))
    assert outcomes == {lb.Spectrum, lb.InputError}


@pytest.fixture(scope="module")
def scan():
    plain = long_spectrum()
    spectrum = lb.Spectrum(plain.counts, plain.edges, label="<script>alert(1)</script> $m")
    hunt = lb.BumpHunt(spectrum, lb.Gaussian(lambda m: SIGMA), vetoes=[(3.0, 3.5)])
    found = hunt.scan([0.2, 1.0, 1.5, 2.0, 3.25, 9.0], expected=True, toys=100, rng=7)
    attached = {
        "look_elsewhere": found.global_pvalue(toys=100, rng=1),
        "validation": lb.validate(hunt, [1.0], toys=100, rng=1),
    }
    return found.normalised(20.0, quantity="<b>σ</b> [fb]").including(**attached)


def test_json_loads_back_whole(tmp_path, scan):
    scan.save(tmp_path / "scan.json")
    loaded = lb.load(tmp_path / "scan.json")
    for name in scan:
        np.testing.assert_array_equal(loaded[name], scan[name])
    assert (repr(loaded), repr(loaded.validation)) == (repr(scan), repr(scan.validation))
    assert loaded.settings == scan.settings
    assert loaded.settings["seed"] == 7
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "scan.json").read_text()
    stored = json.loads((tmp_path / "scan.json").read_text())
    stored["spectra"][0]["counts"][3] += 1
    for text, message in [
        (json.dumps(stored), "checksum"),
        (json.dumps(stored | {"version": 99}), "version 99"),
        (json.dumps(stored)[:-9], "truncated"),
        ("[" * 10**6, "nested"),
    ]:
        (tmp_path / "bad.json").write_text(text)
        with pytest.raises(lb.InputError, match=message):
            lb.load(tmp_path / "bad.json")


def test_files_of_format_version_1_still_open():
    stored = ROOT / "tests" / "stored"
    scan = lb.load(stored / "scan_v1.json")
    assert (scan["mass"].tolist(), scan.cl, len(scan.look_elsewhere.highest)) == ([1.0], 0.95, 50)
    background = lb.LegendreBackground(adapt=stored / "plan_v1.json")
    again = lb.BumpHunt(scan.spectra[0], lb.Gaussian(SIGMA), background=background).scan([1.0])
    assert again["upper_limit"] == pytest.approx(scan["upper_limit"], rel=1e-4)


def test_root_output(tmp_path, scan):
    scan.save(tmp_path / "scan.root")
    with uproot.open(tmp_path / "scan.root") as file:
        np.testing.assert_array_equal(
            file["scan/upper_limit"].array(library="np"), scan["upper_limit"]
        )
        assert file["scan/flags"].array().tolist() == scan["flags"].tolist()
        assert json.loads(str(file["settings"]))["seed"] == 7


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_hepdata_submission_is_valid(tmp_path, scan):
    from hepdata_validator.full_submission_validator import FullSubmissionValidator

    scan.save(tmp_path / "submission.zip")
    zipfile.ZipFile(tmp_path / "submission.zip").extractall(tmp_path / "submission")
    validator = FullSubmissionValidator(autoload_remote_schemas=False)
    assert validator.validate(directory=str(tmp_path / "submission")), [
        message.message for messages in validator.get_messages().values() for message in messages
    ]
    assert (
        repr(float(scan["value_limit"][1])) in (tmp_path / "submission" / "scan.yaml").read_text()
    )


def test_report_is_self_contained_and_text_stays_text(tmp_path, scan):
    scan.save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert page.count("<img") == page.count('src="data:image/png') >= 4


def test_a_failed_write_leaves_the_old_file(tmp_path, scan, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "report.html").write_text("old")
    monkeypatch.setattr("zfit_legendre_bump.io.report.report", full_disk)
    with pytest.raises(lb.InputError, match="No space"):
        scan.save(tmp_path / "report.html")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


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
