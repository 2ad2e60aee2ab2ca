"""A realistic spectrum, from a ROOT file to a limit and a global p-value, by the command alone."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

import zfit_legendre_bump as lb
from zfit_legendre_bump.io.root.histograms import write_histogram

EDGES = np.geomspace(60, 900, 541)
RESOLUTION = 0.02
MASS, EVENTS = 250.0, 260.0
SEARCH = """
source = "dileptons.root:mass"
sigma = "2%"
adapt = true
resonance = ["91.2"]
efficiency_error = "5%"
range = [110, 800]
expected = true
toys = 200
global_toys = 400
output = ["scan.json", "report.html"]
plot = "scan.png"
"""


def peak(mass):
    return np.diff(ndtr((EDGES - mass) / (RESOLUTION * mass)))


def test_a_turn_on_a_resonance_a_signal_and_an_empty_tail(command):
    centres = np.sqrt(EDGES[1:] * EDGES[:-1])
    shape = ndtr((centres - 65) / 8) * centres**-3.5 * np.exp(-centres / 130)
    background = 6e5 * shape / shape.sum()
    counts = np.random.default_rng(1).poisson(background + 2e5 * peak(91.2) + EVENTS * peak(MASS))
    assert not counts[-20:].any()
    write_histogram(Path("dileptons.root"), "mass", lb.Spectrum(counts, EDGES, label="mass [GeV]"))
    Path("search.toml").write_text(SEARCH)
    assert command("run", "search.toml").exit_code == 0

    scan = lb.load("scan.json")
    assert not scan.failures
    assert "sparse" in scan["flags"][-1]
    top = scan["significance"].argmax()
    error = (scan["yield_high"] - scan["yield_low"])[top] / 2
    assert scan["mass"][top] == pytest.approx(MASS, rel=RESOLUTION)
    assert scan["signal_yield"][top] == pytest.approx(EVENTS, abs=3 * error)
    assert scan.look_elsewhere.pvalue < 0.00135

    # Elsewhere nothing stands out, and the limit is near that of a known background.
    away = np.abs(np.log(scan["mass"] / MASS)) > 5 * RESOLUTION
    assert scan["significance"][away].max() < 3.5
    inside = (scan["expected_m2"] < scan["upper_limit"]) & (
        scan["upper_limit"] < scan["expected_p2"]
    )
    assert inside[away].mean() > 0.8
    at = np.abs(scan["mass"] - 160).argmin()
    known = 1.96 * np.sum(peak(scan["mass"][at]) ** 2 / background) ** -0.5
    assert known < scan["expected"][at] < 1.6 * known
    assert lb.__version__ in Path("report.html").read_text()
    assert Path("scan.png").stat().st_size > 10_000
