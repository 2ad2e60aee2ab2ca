import os

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ["ZFIT_DISABLE_TF_WARNINGS"] = "1"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the tests already run on every core

# Each worker keeps to one core. Otherwise their threads compete, which wastes up to a third of the time.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})

# The files and folders that `pytest -m quick` runs. They import no zfit, and draw few toys.
QUICK = (
    "io/", "search/", "plotting/", "results/", "cli/test_toml.py", "inference/test_methods.py",
    "model/test_shapes.py", "model/test_morphing.py", "model/test_components.py", "test_docstrings.py",
)  # fmt: skip


def pytest_sessionstart(session):
    """Compile once, before the workers start. Two compilations may round differently in the last bit."""
    if not getattr(session.config.option, "numprocesses", 0):
        return
    import zfit_legendre_bump as lb

    spectrum = [100 + k % 7 for k in range(50)], list(range(51))
    for options in (
        {},
        {"background": lb.LegendreBackground(link="log")},
        {"systematics": lb.Systematics(resolution=0.1)},
    ):
        lb.BumpHunt(spectrum, lb.Gaussian(2.0), **options).fit(25.0).profile([0.0])


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(QUICK):
            item.add_marker(pytest.mark.quick)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run legendre-bump in an empty folder."""
    from click.testing import CliRunner

    from zfit_legendre_bump.cli import main

    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
