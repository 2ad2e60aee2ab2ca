"""Interruptions, damaged caches and reruns."""

import os
import signal
import threading
from pathlib import Path

import numba
import numpy as np
import pytest

import zfit_legendre_bump as lb
from zfit_legendre_bump.execution.interrupts import HALT
from zfit_legendre_bump.solver.compiler.jit import _DispensableCache
from zfit_legendre_bump.solver.general import entries
from zfit_legendre_bump.toys.drawing import fitted_limits

EDGES = np.linspace(50, 150, 401)
COUNTS = np.random.default_rng(1).poisson(5e3 * np.exp(-EDGES[1:] / 50))


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_a_kernel_in_the_middle_of_its_batch(monkeypatch, workers):
    hunt = lb.BumpHunt(
        (COUNTS, EDGES), lb.Gaussian(1.0), systematics=lb.Systematics(resolution=0.1)
    )
    before = hunt.scan([90.0, 100.0, 110.0])["upper_limit"]
    solve = entries._solve
    first = threading.Lock()
    finished = []

    def interrupted(*arguments):
        if first.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)
        for _ in range(1000):
            if not HALT[0]:
                threading.Event().wait(0.01)
        try:
            solve(*arguments)
        finally:
            finished.append(np.isfinite(arguments[-2].rows).any())

    with monkeypatch.context() as patch:
        patch.setattr(entries, "_solve", interrupted)
        with pytest.raises(KeyboardInterrupt):
            hunt.scan(np.linspace(70, 130, 600), workers=workers)
    assert finished
    assert not any(finished)
    assert hunt.scan([90.0, 100.0, 110.0])["upper_limit"].tolist() == before.tolist()


def doubled(x):
    return 2 * x


@pytest.mark.parametrize(
    "damage", ["*.nbi empty", "*.nbi half", "*.nbc empty", "*.nbc half", "full"]
)
def test_a_damaged_cache_costs_no_result(tmp_path, monkeypatch, damage):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def compiled():
        function = numba.njit(doubled)
        function._cache = _DispensableCache(doubled)
        assert function(2.0) == 4.0
        return sum(function.stats.cache_hits.values())

    def no_space(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        if damage == "full":
            patch.setattr(os, "replace", no_space)
        compiled()
    for path in tmp_path.rglob(damage.split()[0]):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 * ("half" in damage)])
    assert (compiled(), compiled()) == (0, 1)


def test_one_failed_toy_in_200_leaves_the_bands():
    assert len(fitted_limits(np.append(np.ones(995), [np.nan] * 5))) == 995
    with pytest.raises(lb.FitError, match="2 of 200"):
        fitted_limits(np.append(np.ones(198), [np.nan] * 2))


def test_a_refused_or_failed_rerun_leaves_the_result(command, monkeypatch):
    np.savez("s.npz", counts=COUNTS, edges=EDGES)
    words = "scan", "s.npz", "--sigma", 1, "--range", 99, 101, "--no-plot", "-o", "r.json"
    command(*words, "--checkpoint", "c.jsonl", "--global-toys", 100, "--seed", 1)
    stored = [Path(name).read_bytes() for name in ("r.json", "c.jsonl")]
    for toys, seed in ((200, 1), (100, 2)):
        changed = "--checkpoint", "c.jsonl", "--global-toys", toys, "--seed", seed
        assert command(*words, *changed, "-o", "new.csv").exit_code == 2
    assert command(*words, "--radiative-fraction", 0.1, "-o", "new.lmt").exit_code == 2
    assert not list(Path().glob("new.*"))

    def fails(*_, **__):
        raise lb.InputError("Every mass is flagged.")

    monkeypatch.setattr(lb.Scan, "global_pvalue", fails)
    assert command(*words, "--global-toys", 100, "-o", "new.csv").exit_code == 2
    assert Path("new.csv").exists()
    assert [Path(name).read_bytes() for name in ("r.json", "c.jsonl")] == stored


def test_a_category_adds_its_vetoes_and_a_measured_mass_is_saved(command):
    peak = np.rint(300 * np.exp(-0.5 * (EDGES[1:] - 100.425) ** 2))
    np.savez("s.npz", counts=COUNTS + peak, edges=EDGES)
    category = '[[category]]\nsource = "s.npz"\nefficiency = 1\nname = "ee/mm"\nveto = [[80, 86]]\n'
    Path("s.toml").write_text(
        f'sigma = 1\nveto = [[110, 116]]\nrange = [83, 113]\noutput = ["r.json"]\n{category}'
    )
    command("run", "s.toml")
    assert lb.load("r.json")["flags"][[0, -1]].tolist() == ["vetoed", "vetoed"]
    command(
        "fit", "s.npz", "--sigma", 1, "--mass", 100, "--measure-mass", "--no-plot", "-o", "f.csv"
    )
    row = np.genfromtxt("f.csv", delimiter=",", names=True)
    assert row["measured_mass_low"] < row["measured_mass"] < row["measured_mass_high"]
    assert row["measured_mass"] == pytest.approx(100.3, abs=0.2)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # of pyhf's own
def test_a_slash_in_a_name_does_not_break_json2xml(tmp_path):
    from pyhf import writexml

    systematics = lb.Systematics(name="jes/jer", resolution=0.1)
    hunt = lb.BumpHunt((COUNTS, EDGES), lb.Gaussian(1.0), systematics=systematics)
    both = lb.CombinedHunt([hunt, hunt], efficiencies=[0.5, 0.5], names=["e/mu", "tau"])
    writexml.writexml(both.fit(100.0).to_pyhf(modes="selected"), tmp_path, tmp_path, "fit")
    assert (tmp_path / "fit_e_mu.xml").exists()
