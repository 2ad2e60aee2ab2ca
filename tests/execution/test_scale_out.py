"""Threads, Dask and checkpoints never change an answer."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from samples import EDGES, ROOT, SIGMA, falling, gaussian, long_spectrum
from scipy.stats import ks_2samp

import zfit_legendre_bump as lb
from zfit_legendre_bump.execution.pipelines import on_dask

MASSES = np.linspace(1, 3, 20)


def hunt(**options):
    return lb.BumpHunt(long_spectrum(), lb.Gaussian(lambda mass: SIGMA), **options)


def grid_of_categories():
    def combined(sigma):
        peaks = {
            m: (1e5 * gaussian(long_spectrum().edges, m, sigma), long_spectrum().edges)
            for m in (1, 3)
        }
        options = {"background": lb.LegendreBackground(adapt=True)}
        hunts = [
            lb.BumpHunt(long_spectrum(seed), lb.MorphedSignal(peaks), **options) for seed in (1, 2)
        ]
        return lb.CombinedHunt(
            hunts, efficiencies=[0.5, 0.5], systematics=lb.Systematics(efficiency=0.1)
        )

    return lb.GridHunt({sigma: combined(sigma) for sigma in (SIGMA, 2 * SIGMA)}, name="width")


def same(one, other):
    return all(one[name].tobytes() == other[name].tobytes() for name in one)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_gives_the_same_bits_even_if_a_worker_dies(command):
    from distributed import Client, LocalCluster

    scan = hunt().scan(MASSES, expected=True, toys=200, rng=1, workers=1)
    wanted = scan.global_pvalue(toys=30_000, rng=1, workers=2)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert same(scan, hunt().scan(MASSES, expected=True, toys=200, rng=1, client=client))
        grid = grid_of_categories()
        local, remote = (
            grid.scan(MASSES[:3], expected=True, toys=200, client=c) for c in (None, client)
        )
        assert same(local, remote)
        assert np.array_equal(
            *(local.global_pvalue(toys=500, rng=1, client=c).highest for c in (None, client))
        )
        victim, progress = next(iter(client.run(os.getpid).values())), []

        def kill_in_mid_run():
            deadline = time.monotonic() + 60
            while len(progress) < 10 and time.monotonic() < deadline:
                time.sleep(0.01)
                progress[:] = (
                    Path("run.jsonl").read_text().splitlines() if Path("run.jsonl").exists() else []
                )
            os.kill(victim, signal.SIGKILL)

        killer = threading.Thread(target=kill_in_mid_run)
        killer.start()
        found = scan.global_pvalue(toys=30_000, rng=1, client=client, checkpoint="run.jsonl")
        killer.join()
        assert len(progress) < 100  # of 120 pieces
        assert np.array_equal(found.highest, wanted.highest)
        np.savez("data.npz", counts=long_spectrum().counts, edges=long_spectrum().edges)
        words = ["scan", "data.npz", "--sigma", SIGMA, "--range", 1, 1.1, "--expected", "--no-plot"]
        command(*words, "-o", "dask.csv", "--scheduler", cluster.scheduler_address)
    command(*words, "-o", "threads.csv")
    assert Path("dask.csv").read_text() == Path("threads.csv").read_text()


def test_expected_limits_do_not_depend_on_the_other_masses():
    null, given = long_spectrum(seed=2), {"expected": True, "toys": 100, "rng": 1}
    whole = hunt().scan(MASSES, null=null, **given)
    part = hunt().scan(MASSES[::-2], null=null, workers=3, **given)
    assert np.array_equal(whole["expected"][::-2], part["expected"])


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_command_resumes(command, interruption):
    np.savez("data.npz", counts=long_spectrum().counts, edges=long_spectrum().edges)
    words = [
        "scan",
        "data.npz",
        "--sigma",
        "0.04",
        "--range",
        "1",
        "1.5",
        "--global-toys",
        "10000",
        "--no-plot",
    ]
    program, store = [sys.executable, "-m", "zfit_legendre_bump"], Path("run.jsonl")
    with subprocess.Popen(
        [*program, *words, "--checkpoint", store],
        stderr=subprocess.PIPE,
        text=True,
        # A shell that runs the tests in the background passes on that interrupts are to be ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not (store.exists() and store.read_text().count("\n") > 6):
            time.sleep(0.01)
        process.send_signal(interruption)
        assert "Traceback" not in process.communicate()[1]
    kept = store.read_text()
    assert kept.count('"task"') < 40
    store.write_text(kept + '{"stage": "Glob')
    command(*words, "--checkpoint", store, "-o", "resumed.json")
    command(*words, "-o", "straight.json")
    assert store.read_text().count('"task"') == 40
    assert Path("resumed.json").read_text() == Path("straight.json").read_text()


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    """The file holds the first of two pieces."""
    store, stored = tmp_path / "run.jsonl", ROOT / "tests" / "stored" / "checkpoint_v1.jsonl"
    store.write_bytes(stored.read_bytes())
    scan = lb.BumpHunt((np.rint(falling(EDGES, 1e5)), EDGES), lb.Gaussian(SIGMA)).scan([1.0])
    null = lb.Spectrum(np.full(100, 1e3), EDGES)
    found = scan.global_pvalue(toys=300, rng=1, null=null, checkpoint=store)
    assert found.highest[[0, 249]].tolist() == [1.0466196006714408, -0.6008795363577241]
    assert (len(found.highest), len(store.read_text().splitlines())) == (300, 4)


@pytest.mark.parametrize("name", ["checkpoint_v1_adapt.jsonl", "checkpoint_v2.jsonl"])
def test_a_stage_of_an_earlier_rule_is_done_again(name, tmp_path):
    store, stored = tmp_path / "run.jsonl", (ROOT / "tests" / "stored" / name).read_text()
    store.write_text(stored)
    edges = np.geomspace(100, 1000, 921)
    shape = -np.diff(edges**-3.0)

    def highest(events=1e7, **options):
        data, background = (
            (np.rint(events * shape / shape.sum()), edges),
            lb.LegendreBackground(adapt=True),
        )
        scan = lb.BumpHunt(data, lb.Gaussian(lambda m: 0.01 * m), background=background).scan(
            [250.0, 300.0]
        )
        return scan.global_pvalue(**{"toys": 50, "rng": 1} | options).highest.tolist()

    if "v2" in name:
        with pytest.raises(lb.InputError, match="other data"):
            highest(2e7, checkpoint=store)
    with pytest.raises(lb.InputError, match="or seed"):
        highest(rng=2, checkpoint=store)
    with pytest.warns(UserWarning, match="done again. Its 1 old pieces stay"):
        assert highest(checkpoint=store) == highest()
    written = store.read_text()
    assert written.startswith(stored)
    assert highest(checkpoint=store) == highest()
    with pytest.raises(lb.InputError, match="other data"):
        highest(2e7, checkpoint=store)
    assert store.read_text() == written


def test_a_checkpoint_of_version_3_resumes(tmp_path):
    """The file holds the first of two pieces."""
    store = tmp_path / "run.jsonl"
    stored = (ROOT / "tests" / "stored" / "checkpoint_v3.jsonl").read_text()
    store.write_text(stored)
    scan = lb.BumpHunt((np.rint(falling(EDGES, 1e5)), EDGES), lb.Gaussian(SIGMA)).scan([1.0])
    found = scan.global_pvalue(toys=300, rng=1, checkpoint=store)
    assert found.highest[:250].tolist() == json.loads(stored.splitlines()[-1])["piece"]["highest"]
    assert (len(found.highest), len(store.read_text().splitlines())) == (300, 4)


def test_a_checkpoint_whose_toys_had_another_truth(tmp_path):
    """Its toys cannot be mixed with today's. They stay in the file."""
    store = tmp_path / "run.jsonl"
    stored = (ROOT / "tests" / "stored" / "checkpoint_v1_floating.jsonl").read_text()
    store.write_text(stored)
    edges = np.linspace(0, 4, 401)
    counts = np.random.default_rng(1).poisson(3000 * np.exp(-edges[1:] / 2))
    search = lb.BumpHunt((counts, edges), lb.Gaussian(lb.Floating(0.04, error=0.004)))
    scan = search.scan(np.linspace(1, 3, 101)[::5])
    with pytest.warns(UserWarning, match="done again"):
        result = scan.global_pvalue(toys=50, rng=1, checkpoint=store)
    old = json.loads(stored.splitlines()[-1])["piece"]["highest"]
    assert ks_2samp(result.highest, old).pvalue > 1e-3
    assert store.read_text().startswith(stored)


def test_a_checkpoint_of_something_else_is_refused(tmp_path):
    store, given = tmp_path / "run.jsonl", {"expected": True, "toys": 50}
    first = hunt().scan(MASSES, rng=None, checkpoint=store, **given)
    assert same(first, hunt().scan(MASSES, rng=None, checkpoint=store, **given))
    other_data = lb.BumpHunt(long_spectrum(seed=2), lb.Gaussian(SIGMA))
    other_shape = lb.BumpHunt(long_spectrum(), lb.CrystalBall(SIGMA, 2, 3))
    for search, changes in [
        (other_data, {}),
        (other_shape, {}),
        (hunt(penalty=1), {}),
        (hunt(), {"rng": 5}),
        (hunt(), {"cl": 0.9}),
    ]:
        with pytest.raises(lb.InputError, match="other data, settings or seed"):
            search.scan(MASSES, checkpoint=store, **{"rng": None} | given | changes)
    store.write_text("my notes\n")
    with pytest.raises(lb.InputError, match="not a checkpoint"):
        hunt().scan(MASSES, checkpoint=store, **given)
    assert store.read_text() == "my notes\n"


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_dask_says_that_it_waits_and_that_its_scheduler_is_lost(tmp_path, capfd):
    from distributed import Client, LocalCluster

    scan, options = (
        hunt().scan(MASSES),
        {"toys": 500, "rng": 1, "checkpoint": tmp_path / "run.jsonl"},
    )
    cluster = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None)
    with Client(cluster.scheduler_address, timeout=2) as client:
        closer = threading.Timer(1.0, cluster.close)
        closer.start()
        with pytest.raises(lb.FitError, match="scheduler was lost"):
            scan.global_pvalue(client=client, **options)
        closer.join()
    assert "no workers" in capfd.readouterr().err
    assert len(scan.global_pvalue(**options).highest) == 500


@pytest.mark.parametrize(
    ("error", "said"),
    [(OSError("disk quota"), "task failed.*disk quota"), (ImportError("mine"), "lacks a module")],
)
def test_an_error_of_a_task_is_not_blamed_on_the_cluster(error, said):
    from distributed import Client

    def work(_):
        raise error

    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        with pytest.raises(lb.FitError, match=said):
            list(on_dask(client, work, [1]))
        assert list(on_dask(client, abs, [-1])) == [1]
