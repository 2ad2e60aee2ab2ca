"""Every saved result says which software made it."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import scipy
import uproot
import yaml
from matplotlib.figure import Figure
from samples import ROOT, SIGMA, long_spectrum

import zfit_legendre_bump as lb
from zfit_legendre_bump.plotting.canvas import FORMATS, save_figure

STORED = ROOT / "tests" / "stored"
SOFTWARE = f"zfit-legendre-bump {lb.__version__} (numpy {np.__version__}, scipy {scipy.__version__}"


def hunt(**options):
    return lb.BumpHunt(long_spectrum(), lb.Gaussian(SIGMA), **options)


def stored_versions(path):
    return json.loads(path.read_text()).get("versions")


def test_the_citation_agrees():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == lb.__version__
    assert citation["date-released"].isoformat() == "2026-12-25"


def test_the_versions_are_learnt_without_importing_zfit():
    program = (
        "import sys; from zfit_legendre_bump.execution.versions import versions\n"
        "assert 'zfit' in versions() and not {'zfit', 'tensorflow'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0


@pytest.mark.parametrize("is_old", [False, True])
def test_a_scan_keeps_the_versions_that_made_it(is_old, tmp_path):
    scan = lb.load(STORED / "scan_v1.json") if is_old else hunt().scan([1.0])
    version = "0.1.0" if is_old else lb.__version__
    software = "zfit-legendre-bump 0.1.0 (numpy 2.3.5, scipy 1.17.1" if is_old else SOFTWARE
    for ending in ("json", "root", "html", "zip"):
        scan.save(tmp_path / f"scan.{ending}")
    assert lb.load(tmp_path / "scan.json").settings["versions"]["zfit-legendre-bump"] == version
    with uproot.open(tmp_path / "scan.root") as file:
        assert json.loads(str(file["settings"]))["versions"]["zfit-legendre-bump"] == version
    page = (tmp_path / "scan.html").read_text()
    assert f"as implemented in {software}" in page
    assert f"Made with {software}" in page
    with zipfile.ZipFile(tmp_path / "scan.zip") as archive:
        assert software in next(yaml.safe_load_all(archive.read("submission.yaml")))["comment"]


def test_darkcast_still_finds_its_columns_in_the_first_line(tmp_path):
    scan = hunt().scan([1.0]).dark_photon(radiative_fraction=0.1, unit="GeV")
    scan.save(tmp_path / "limit.lmt")
    first, second, *_ = (tmp_path / "limit.lmt").read_text().splitlines()
    assert first == "# mass lower"
    assert second.startswith(f"# Made with {SOFTWARE}")


def test_a_plan_keeps_the_versions_that_made_it(tmp_path):
    path = tmp_path / "plan.json"

    def saved_with(adapt):
        hunt(background=lb.LegendreBackground(adapt=adapt)).plan([1.0]).save(path)
        return stored_versions(path)

    assert saved_with(True)["zfit-legendre-bump"] == lb.__version__
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document | {"versions": {"zfit-legendre-bump": "0.9"}}))
    assert saved_with(path) == {"zfit-legendre-bump": "0.9"}
    del document["versions"]
    path.write_text(json.dumps(document))
    assert saved_with(path) is None


def test_a_review_and_its_checkpoint(tmp_path):
    store = tmp_path / "run.jsonl"
    lb.review(hunt(), [2.0], toys=10, rng=1, checkpoint=store).save(tmp_path / "review.html")
    assert SOFTWARE in (tmp_path / "review.html").read_text()
    for line in store.read_text().splitlines()[:2]:
        assert json.loads(line)["versions"]["zfit-legendre-bump"] == lb.__version__


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_exports_of_a_fit(tmp_path):
    import pyhf

    fit = hunt(method="wide").fit(1.0)
    workspace = pyhf.Workspace(fit.to_pyhf(), validate=True)
    assert SOFTWARE in json.dumps(workspace)
    assert not any("numpy" in name for name in workspace.model().config.parameters)
    fit.to_combine(tmp_path / "card.txt")
    assert f"\n# Made with {SOFTWARE}" in (tmp_path / "card.txt").read_text()


@pytest.mark.parametrize("ending", FORMATS)
def test_the_metadata_of_a_plot(ending, tmp_path):
    save_figure(Figure(figsize=(1, 1)), tmp_path / f"plot{ending}")
    written = (tmp_path / f"plot{ending}").read_bytes()
    assert f"zfit-legendre-bump {lb.__version__} ".encode() in written
