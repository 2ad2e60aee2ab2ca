"""Results in files, and in other processes."""

import copy
import json
import pickle
import zipfile

import numpy as np
import pytest
import uproot
from samples import ROOT, SIGMA, long_spectrum, toy_hunt

import zfit_legendre_bump as lb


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
    monkeypatch.setattr("zfit_legendre_bump.results.report._observed_sections", full_disk)
    with pytest.raises(lb.InputError, match="No space"):
        scan.save(tmp_path / "report.html")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("copier", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "avg"},
        {"background": lb.LegendreBackground(adapt=True)},
        {"systematics": lb.Systematics(efficiency=0.1), "vetoes": [(1.3, 1.4)]},
    ],
)
def test_hunts_fits_and_scans_can_be_copied(tmp_path, copier, options):
    hunt = toy_hunt(strength=3, **options)
    fit, scan = hunt.fit(1.0), hunt.scan([0.9, 1.0])
    wanted = repr(fit), fit.interval(cl=0.9), dict(fit.parameters)  # this fills its caches
    scan = scan.including(look_elsewhere=scan.global_pvalue(toys=50, rng=1))
    scan.save(tmp_path / "scan.json")
    for found in (copier(fit), copier(hunt).fit(1.0)):
        assert (repr(found), found.interval(cl=0.9), dict(found.parameters)) == wanted
    for found in map(copier, (scan, lb.load(tmp_path / "scan.json"))):
        assert (repr(found), found.settings) == (repr(scan), scan.settings)
        assert not found["mass"].flags.writeable
        assert not found.spectra[0].counts.flags.writeable
    assert copier(scan).global_pvalue(toys=50, rng=1).pvalue == scan.look_elsewhere.pvalue
    assert copier(fit.windows)[0].parameters == fit.parameters


@pytest.mark.parametrize(
    ("adapt", "said", "not_said"),
    [(False, "subset of the even modes", "spline"), (True, "one spline", "even modes")],
)
def test_the_report_ends_with_the_method_that_was_used(adapt, said, not_said, tmp_path):
    background, systematics = lb.LegendreBackground(adapt=adapt), lb.Systematics(spurious=5)
    hunt = toy_hunt(background=background, systematics=systematics)
    hunt.scan([1.0], cl=0.9).save(tmp_path / "report.html")
    methods = (tmp_path / "report.html").read_text().rpartition("<h2>")[2]
    assert all(own in methods for own in (said, "1705.03578", "90% CLs", "a spurious signal"))
    assert "from 0.5 to 1.5, in 100 bins that are 0.01 wide" in methods
    assert "Its resolution is 0.04" in methods
    assert not_said not in methods
