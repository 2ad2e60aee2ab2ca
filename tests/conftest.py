import os
import signal
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ["ZFIT_DISABLE_TF_WARNINGS"] = "1"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the tests already run on every core

# A shell's background job ignores Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Each worker keeps to one core. Otherwise their threads compete, which wastes up to a third of the time.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})

# The files and folders that `pytest -m quick` runs. They import no zfit, and draw few toys.
QUICK = (
    "io/", "search/", "plotting/", "results/", "cli/test_toml.py", "inference/test_methods.py",
    "model/test_shapes.py", "model/test_morphing.py", "model/test_components.py", "test_docstrings.py",
)  # fmt: skip

# The longest studies, which only `pytest -m slow` runs. Each is the start of a test's name.
SLOW = (
    "test_the_whole_search_finds_its_signal",
    "test_cms_search_from_its_toml_file",
    "test_the_whole_atlas_file_as_it_comes",
    "test_reproduce_writes_every_figure",
    "test_the_lighter_model_of_sparse_toys",
    "test_that_comparison_notices_large_systematics_that_are_left_out",
    "test_edges_gaps_rounding_and_strays_leave_no_false_signal",
    "test_whole_hard_spectra_give_no_false_signal",
    "test_goodness_of_fit_is_uniform_under_the_null[500-",
    "test_no_answer_depends_on_what_came_before[2-",
    "test_no_answer_depends_on_what_came_before[3-",
    *(f"test_pruning_changes_nothing[{seed}]" for seed in range(4, 12)),
)


def pytest_sessionstart(session):
    """Compile once, before the workers start. Two compilations may round differently in the last bit."""
    if not getattr(session.config.option, "numprocesses", 0):
        return
    from zfit_legendre_bump.studies.compiling import SEARCHES

    # All need the linear solver. Then the general one is compiled on the other core.
    plain, log_link, systematics, floating, adapt, survey, toys = SEARCHES.values()
    plain()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        general = pool.submit(systematics)
        for search in (log_link, survey, _without_systematics):
            search()
        general.result()
    for search in (floating, adapt, toys):
        search()


def _without_systematics():
    import zfit_legendre_bump as lb

    spectrum = [100 + k % 7 for k in range(50)], list(range(51))
    background = lb.LegendreBackground(adapt=True)
    lb.BumpHunt(spectrum, lb.Gaussian(2.0), background=background).scan([25.0], expected=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(QUICK):
            item.add_marker(pytest.mark.quick)
        if item.name.startswith(SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run legendre-bump in an empty folder."""
    from click.testing import CliRunner

    from zfit_legendre_bump.cli import main

    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
