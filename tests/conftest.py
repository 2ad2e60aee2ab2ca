import gc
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
    "test_no_answer_depends_on_what_came_before[0-",
    "test_the_parameters_in_effect_give_a_fair_chi2[fraction]",
    "test_the_limit_covers_a_signal_with_long_tails",
    "test_a_cluster_gives_the_same_bits_even_if_a_worker_dies",
    "test_every_cut_selects_what_root_does_or_is_refused",
    "test_a_row_does_not_depend_on_the_windows_before_it[log]",
    "test_a_parameter_that_is_fixed_for_a_test_keeps_its_constraint[poisson]",
    "test_the_limit_has_no_step_where_the_calculation_changes",
    "test_against_minuit_on_each_submodel[floating_shape]",
    "test_against_minuit_on_each_submodel[control_channel]",
    "test_a_series_that_has_not_ended_is_flagged[7",
    "test_the_loss_is_what_was_minimised[binned-10]",
    "test_a_shape_at_a_threshold_costs_little_and_holds_when_it_is_wrong[0.0]",
    "test_fmin_is_zfits_value_with_a_constrained_shape[auto-True]",
    "test_fmin_is_zfits_value_with_a_constrained_shape[3-False]",
    "test_single_submodels_match_stock_minuit",
    "test_toy_calculators_agree_with_theory",
    "test_no_random_window_fails",
    "test_root_histogram_with_a_zfit_signal",
    "test_pruning_changes_nothing[0]",
    "test_the_rest_of_the_script_runs[empty_tail",
    "test_the_rest_of_the_script_runs[floating_shape",
    "test_kernels_are_cached_where_the_install_is_read_only",
    "test_the_log_link_converges_beside_a_veto",
    "test_public_spectra",
    "test_adapt_mends_a_turn_on_blind_and_can_be_frozen",
    "test_no_false_discovery_beyond_a_valley[truth3",
    "test_a_signal_is_not_baked_into_the_null_and_p_is_never_zero",
    "test_windows_like_the_public_ones[tail-1400",
    "test_weighted_toys_agree_with_plain_ones[30-2]",
    "test_the_errors_of_weighted_events_cover[0.0]",
    "test_pyhf_reproduces_the_wide_model[asymmetric]",
    "test_an_interrupted_command_resumes[9]",
    "test_pruning_of_curved_models_changes_nothing[varied]",
    "test_a_signal_in_the_data_does_not_show[100000",
    "test_other_backgrounds_and_minos_errors_against_minuit[options0]",
    "test_families[options3",
    "test_goodness_of_fit_is_uniform_under_the_null[1000000000",
    "test_a_series_that_has_not_ended_is_flagged[1000",
    "test_the_loss_is_what_was_minimised[binned-auto]",
    "test_bands_are_the_quantiles_of_observed_limits_in_a_sparse_window",
    "test_stock_and_own_toys_agree_with_theory",
    "test_pyhf_reproduces_the_wide_model[systematics]",
    "test_screened_toys_have_the_exact_maximum[spurious]",
    "test_the_parameters_in_effect_give_a_fair_chi2[binned]",
    "test_fmin_is_zfits_value_with_a_constrained_shape[3-True]",
    "test_steady_bands_are_the_quantiles_of_whole_searches[systematics1",
    "test_serialisation[options1]",
    "test_one_file_takes_categories_through_every_command",
    "test_python_gives_what_is_shown[docs/wide-model.md]",
    "test_a_parameter_that_is_fixed_for_a_test_keeps_its_constraint[gaussian]",
    "test_a_grid_is_its_scans_and_comes_back_from_a_file",
    "test_an_interrupted_command_resumes[2]",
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


def pytest_collection_finish():
    """TensorFlow's import leaves a million objects, which each collection of garbage would walk again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run legendre-bump in an empty folder."""
    from click.testing import CliRunner

    from zfit_legendre_bump.cli import main

    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
