import runpy
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import ROOT, public, write_demo_file


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_root_histogram_with_a_zfit_signal(command):
    write_demo_file()
    scan = example("scan_root_histogram")["scan"]
    assert scan["mass"][scan["significance"].argmax()] == pytest.approx(42, abs=0.42)


def test_two_categories():
    made = example("two_categories")
    assert made["strength"].numpy() == pytest.approx(made["fit"].signal_yield, abs=1)
    low, high = made["fit"].interval()
    assert made["errors"]["upper"] - made["errors"]["lower"] == pytest.approx(high - low, abs=1)


def test_cms_search_from_its_toml_file(command):
    shutil.copy(public("cms_2012_dimuon.npz"), ".")
    text = (ROOT / "examples" / "cms_2012.toml").read_text()
    Path("cms.toml").write_text(text[: text.index("expected =")])  # the toys are tested elsewhere
    assert command("run", "cms.toml").exit_code == 0
    rows = np.genfromtxt("scan.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    plain = rows["flags"] == ""
    assert plain.sum() > 500
    assert np.abs(rows["significance"][plain]).max() < 4


def test_the_whole_search_finds_its_signal(command):
    made = example("whole_search")
    scan, found = made["scan"].section(0.0), made["scan"].look_elsewhere
    top = scan["significance"].argmax()
    assert (found.mass, found.pvalue < 0.01) == (pytest.approx(125, abs=1.6), True)
    assert scan["value"][top] == pytest.approx(
        32, abs=1.5 * (scan["value_high"] - scan["value_low"])[top]
    )
    assert "Pulls and impacts" in Path("report.html").read_text()
