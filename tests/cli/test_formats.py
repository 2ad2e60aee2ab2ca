"""One steep spectrum, saved in every format of histogram, goes through the whole command."""

import json
from pathlib import Path

import boost_histogram as bh
import numpy as np
import pytest
import uproot
import yaml
from uhi.io.json import default

import zfit_legendre_bump as lb

EDGES = np.linspace(20, 200, 361)
COUNTS = np.random.default_rng(1).poisson(1e8 * EDGES[1:] ** 2 * np.exp(-EDGES[1:] / 5))
BINS = list(zip(EDGES[:-1].tolist(), EDGES[1:].tolist(), COUNTS.tolist(), strict=True))
WORDS = "--sigma", "4%", "--range", 60, 100, "--no-plot", "-o", "out.json"


def save(name):
    if name.endswith(".root"):
        with uproot.recreate(name) as file:
            file["mass"] = COUNTS.astype(float), EDGES
    elif name.endswith(".npz"):
        np.savez(name, counts=COUNTS, edges=EDGES)
    elif name.endswith(".csv"):
        Path(name).write_text(
            "low,high,count\n" + "".join("{},{},{}\n".format(*own) for own in BINS)
        )
    elif name.endswith(".yaml"):
        axis = {"header": {"name": "m"}, "values": [{"low": a, "high": b} for a, b, _ in BINS]}
        counts = {"header": {"name": "Events"}, "values": [{"value": n} for *_, n in BINS]}
        table = {"independent_variables": [axis], "dependent_variables": [counts]}
        Path(name).write_text(yaml.safe_dump(table))
    else:
        histogram = bh.Histogram(bh.axis.Regular(360, 20, 200))
        histogram[...] = COUNTS
        Path(name).write_text(json.dumps(histogram, default=default))
    return name


@pytest.mark.parametrize("ending", ["root", "npz", "csv", "yaml", "json"])
def test_adapt_finds_nothing_in_a_steep_spectrum(command, ending):
    assert command("scan", save(f"steep.{ending}"), *WORDS, "--adapt").exit_code == 0
    scan = lb.load("out.json")
    np.testing.assert_array_equal(scan.spectra[0].counts, COUNTS)
    assert scan.spectra[0].edges == pytest.approx(EDGES)
    assert np.abs(scan["significance"]).max() < 3.5
    assert not any(scan["flags"])


def test_the_default_flags_its_false_signals_there(command):
    assert "--adapt" in command("scan", save("steep.npz"), *WORDS).stdout
    scan = lb.load("out.json")
    false = np.abs(scan["significance"]) > 4
    assert false.any()
    assert all(scan["flags"][false])


@pytest.mark.parametrize(
    ("name", "message"), [("", "holds: flat, mean"), (":flat", "2D"), (":mean", "profile")]
)
def test_uhi_histograms_that_are_no_spectrum(command, name, message):
    axis = bh.axis.Regular(3, 0, 1)
    held = {"flat": bh.Histogram(axis, axis), "mean": bh.Histogram(axis, storage=bh.storage.Mean())}
    Path("two.json").write_text(json.dumps(held, default=default))
    assert message in command("scan", f"two.json{name}", *WORDS).stderr
