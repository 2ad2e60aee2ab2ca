"""The review: its families, its verdicts, its blindness and its files."""

import json
from pathlib import Path

import numpy as np
import pytest
from samples import gaussian

import zfit_legendre_bump as lb
from zfit_legendre_bump.curve.truth import SmoothBackground
from zfit_legendre_bump.results import verdicts
from zfit_legendre_bump.studies.reviewing.families import FAMILIES, fit_family

EDGES = np.arange(100, 180.01, 0.5)
CENTRES = EDGES[1:] - 0.25
TRUTH = 1.5e4 * (CENTRES / 100) ** -4.5
MASSES = [120.0, 160.0]


def drawn(truth=TRUTH, seed=1):
    return np.random.default_rng(seed).poisson(truth)


def hunt(counts=None, adapt=True, **options):
    data = drawn() if counts is None else counts, EDGES
    background = lb.LegendreBackground(adapt=adapt)
    return lb.BumpHunt(data, lb.Gaussian(1.5), background=background, **options)


def simulation(truth=TRUTH, times=100):
    events = drawn(times * truth, 2)
    return lb.Spectrum(events, EDGES)


def quick(search, masses=MASSES, **options):
    return lb.review(search, masses, **{"toys": 10, "rng": 1, "workers": 1} | options)


@pytest.fixture(scope="module")
def smooth():
    return quick(hunt(), template=simulation(), toys=30)


X = CENTRES / 1000
MEMBERS = {
    "dijet function": (4, (1 - X) ** 5 * X ** (-30 - 7 * np.log(X))),
    "exponentials": (4, np.exp(-CENTRES / 10) + 1e-3 * np.exp(-CENTRES / 40)),
    "power laws": (4, (CENTRES / 100) ** -12 + 0.2 * (CENTRES / 100) ** -2),
    "Laurent": (3, (CENTRES / 100) ** -5 + (CENTRES / 100) ** -3),
    "Bernstein": (4, np.polyval([-1.0, 2.0, -1.5, 1.0], (CENTRES - 100) / 80)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_finds_its_own_member_and_its_order(name):
    parameters, shape = MEMBERS[name]
    truth = 1e9 * shape / shape.sum()
    category = hunt(truth)._model.categories[0]
    fit = fit_family(FAMILIES[name], category, SmoothBackground(truth, 0 * truth), 1000.0)
    assert fit.parameters == parameters
    assert fit.truth == pytest.approx(truth, rel=1e-4)
    hill = truth * (1 + np.exp(-(((CENTRES - 140) / 5) ** 2)))
    assert fit_family(FAMILIES[name], category, SmoothBackground(hill, 0 * hill), 1e3).truth is None


def test_a_smooth_background_passes(smooth):
    assert [verdict.outcome for verdict in smooth.verdicts.values()] == ["passed"] * 5
    assert smooth.passed
    assert smooth["spurious"]["ratio_error"] == pytest.approx(0.1, rel=0.02)
    assert np.mean(smooth["bias"]["pull_width"]) == pytest.approx(1, abs=0.15)
    assert np.mean(smooth["bias"]["coverage"]) == pytest.approx(0.95, abs=0.04)
    injection = smooth["injection"]
    assert injection["injected"].tolist() == [0, 2, 5, 10] * 2
    assert np.polyfit(injection["injected_yield"], injection["signal_yield"], 1)[0] == (
        pytest.approx(1, abs=0.06)
    )


def test_a_peaking_background_between_the_masses_fails_and_becomes_a_systematic(tmp_path):
    review = quick(hunt(), template=simulation(TRUTH + 700 * gaussian(EDGES, 133, 1.5)))
    assert not review.passed
    assert "at mass 13" in review.verdicts["spurious"].finding
    assert review["spurious"]["spurious"][0] == pytest.approx(700, rel=0.15)
    limits = [
        hunt(systematics=lb.Systematics(spurious=size)).scan([120.0])
        for size in (review["spurious"], review["spurious"]["spurious"].item(0))
    ]
    assert limits[0]["upper_limit"] == limits[1]["upper_limit"]
    limits[0].save(tmp_path / "scan.json")


def test_a_truth_that_fools_the_search_fails_the_bias_study():
    truths = {"bump": lambda m: m**-4.5 * (1 + 0.04 * np.exp(-0.5 * ((m - 120) / 1.5) ** 2))}
    review = quick(hunt(adapt=False), truths=truths)
    assert review.verdicts["bias"].outcome == "FAILED"
    assert review.verdicts["bias"].finding.endswith("at mass 120, with bump")
    assert quick(hunt(adapt=False), truths=truths, criterion=20).passed


def test_each_toy_makes_its_own_choice_even_from_a_plan():
    """A stiff plan would take the hump for a signal."""
    hump = {"hump": (TRUTH + 3e4 * gaussian(EDGES, 120, 4.5), EDGES)}
    plan = hunt().plan([120.0])
    assert hunt(hump["hump"][0], plan).fit(120.0).significance > 5
    bias = quick(hunt(adapt=plan), [120.0], truths=hump)["bias"]
    assert abs(bias["bias"][bias["truth"] == "hump"].item()) < 1.5


@pytest.mark.parametrize("events", [1500, 1e5])
def test_a_signal_in_the_data_does_not_show(events):
    signal = np.rint(events * gaussian(EDGES, 121, 1.5))
    plain, hidden = (
        quick(hunt(counts), template=simulation()) for counts in (None, drawn() + signal)
    )
    assert hidden.passed
    assert hidden["goodness_of_fit"]["gof_pvalue"].min() > 0.01
    assert hidden["spurious"]["error"] == pytest.approx(plain["spurious"]["error"], rel=0.005)
    assert hidden["injection"]["injected_yield"] == pytest.approx(
        plain["injection"]["injected_yield"], rel=0.02
    )


def test_noise_alone_fails_no_study_and_too_much_of_it_is_inconclusive():
    rng, criteria = np.random.default_rng(1), verdicts.Criteria(0.5, 0.7, 0.001)

    def outcome(bias, noise):
        table = {"mass": np.arange(60.0), "truth": np.full(60, "any"), "lost": np.zeros(60)}
        table["toys"] = np.full(60, noise**-2)
        table |= {"bias": rng.normal(bias, noise, 60), "bias_error": np.full(60, noise)}
        return verdicts.on_bias(table, criteria).outcome

    assert np.mean([outcome(0.5, 0.2) == "FAILED" for _ in range(400)]) < 0.09
    assert (outcome(0.8, 0.05), outcome(0.0, 1.0)) == ("FAILED", "inconclusive")


def test_a_checkpoint_and_threads_give_the_same_review(tmp_path):
    store = tmp_path / "run.jsonl"
    first = quick(hunt(adapt=False), checkpoint=store)
    store.write_text("".join(store.read_text().splitlines(keepends=True)[:5]))
    resumed = quick(hunt(adapt=False), checkpoint=store, workers=2)
    assert all(repr(first[name]) == repr(resumed[name]) for name in first)
    with pytest.raises(lb.InputError, match="other data"):
        quick(hunt(drawn(seed=2), adapt=False), checkpoint=store)


def test_the_page_keeps_a_name_as_text(tmp_path):
    review = quick(hunt(adapt=False), truths={"=<b>$\\bad{$": (TRUTH, EDGES)})
    review.save(tmp_path / "review.html")
    assert "=&lt;b&gt;" in (tmp_path / "review.html").read_text()
    assert "\n'=<b>" in (tmp_path / "review_bias.csv").read_text()
    assert not (tmp_path / "review_spurious.csv").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"template": (TRUTH[1:], EDGES[1:])}, "bins of the data"),
        ({"template": (0 * TRUTH, EDGES)}, "no events"),
        ({"template": (drawn() / 7, EDGES)}, "no variances"),
        ({"truths": [(TRUTH, EDGES)]}, "dict"),
        ({"truths": {"Laurent": (TRUTH, EDGES)}}, "name of a family"),
        ({"criterion": 0}, "criterion"),
        ({"worst_coverage": 80}, "worst_coverage"),
        ({"energy": 13.0}, "energy"),
        ({"toys": 1}, "toys"),
        ({"masses": [500.0]}, "500"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(lb.InputError, match=words):
        quick(hunt(), **options)


def test_ensemble_says_that_it_freezes_the_choice():
    methods = {"adapt": {"background": lb.LegendreBackground(adapt=True)}}
    with pytest.warns(UserWarning, match="freezes"):
        lb.ensemble((TRUTH, EDGES), lb.Gaussian(1.5), mass=120.0, methods=methods, toys=5)


TOML = """
sigma = 1.5
adapt = true
range = [115, 165]
expected = true
toys = 100
theory = "theory.csv"
output = ["scan.json"]

[review]
masses = 2
toys = 10

[fit]
mass = 140
combine = "card.txt"

[[category]]
name = "barrel"
source = "a.npz"
efficiency = 0.6
simulation = "smooth.npz"

[[category]]
name = "end cap"
source = "b.npz"
efficiency = 0.4
simulation = "{}.npz"
"""


def test_one_file_takes_categories_through_every_command(command):
    peaking = TRUTH + 3e3 * gaussian(EDGES, 140, 1.5)
    for name, counts in (
        ("a", drawn()),
        ("b", drawn(seed=2)),
        ("smooth", TRUTH),
        ("peak", peaking),
    ):
        np.savez(f"{name}.npz", counts=counts, edges=EDGES)
    Path("theory.csv").write_text("mass,events\n100,1e5\n180,10\n")
    for template, status in (("missing", 2), ("peak", 3), ("smooth", 0)):
        Path("search.toml").write_text(TOML.format(template))
        assert command("review", "search.toml").exit_code == status
        assert Path("review.html").exists() == (status != 2)
    assert "expected to exclude" in command("run", "search.toml").output
    assert command("fit", "search.toml", "--pyhf", "space.json", "--name", "run2").exit_code == 0
    assert json.loads(Path("space.json").read_text())["channels"][0]["name"] == "run2_barrel"
    assert "run2_end_cap" in Path("card.txt").read_text()
    assert command("background", "search.toml", "--no-plot").exit_code == 0
    assert Path("background_end_cap.csv").exists()
    assert "Put it in search.toml" in command("review", "search.toml", "--no-lump").output

    words = ["scan", "a.npz", "--sigma", 1.5, "--range", 120, 121, "--no-plot"]
    assert command(*words, "--spurious", "review_spurious.csv").exit_code == 0
    assert "expected values only" in command(*words, "--project", 10, "--toys", 100).output
    assert command(*words, "--project", 10, "--global-toys", 100).exit_code == 2


def test_simulated_events_are_put_in_the_bins_of_the_data(command):
    rng = np.random.default_rng(1)
    masses = 100 + rng.exponential(40, 60_000)
    weights, kept = rng.uniform(0.5, 1.5, len(masses)), rng.integers(0, 2, len(masses))
    table = np.column_stack([masses, weights, kept])
    np.savetxt("events.csv", table, delimiter=",", header="mass,w,kept", comments="")
    counts, variances = (np.histogram(masses, EDGES, weights=kept * weights**k)[0] for k in (1, 2))
    np.savez("binned.npz", counts=counts, variances=variances, edges=EDGES)
    np.savez("data.npz", counts=drawn(), edges=EDGES)
    words = ["review", "data.npz", "--sigma", 1.5, "--range", 139, 141, "--masses", 1, "--toys", 20]

    command(*words, "--simulation", "binned.npz", "-o", "bins.html")
    selection = ["--simulation-weights", "w", "--simulation-cut", "kept > 0"]
    command(*words, "--simulation", "events.csv:mass", *selection, "-o", "events.html")
    of_bins, of_events = (
        np.genfromtxt(f"{name}_spurious.csv", delimiter=",", skip_header=1)
        for name in ("bins", "events")
    )
    assert of_events == pytest.approx(of_bins, rel=1e-5, nan_ok=True)
    assert np.isfinite(of_bins).any()
    assert "--simulation-weights" in command(*words, "--simulation", "events.csv:mass").output
    assert "need --simulation" in command(*words, *selection).output
