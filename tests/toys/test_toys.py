"""Expected limits, limits from toys, global significance and validation."""

import numpy as np
import pytest
from samples import EDGES, SIGMA, falling, gaussian, long_spectrum, root_b, toy_counts, toy_hunt
from scipy.stats import kstest, norm

import zfit_legendre_bump as lb
from zfit_legendre_bump.inference.profiles.profile import Quantities
from zfit_legendre_bump.solver import problem as field
from zfit_legendre_bump.toys.drawing import draw


def direct_cls(fit, toys):
    """The p-value, and CLs at the fit's limit, by counting unweighted toys."""
    limit, rng = np.array([fit.upper_limit()]), np.random.default_rng(1)
    truth = fit._profile.only([fit._solutions[0].submodel])
    null, signal = (
        fit._profile.many(draw(truth.solutions(at, at), toys, rng), Quantities(probes=limit))[:, 0]
        for at in (0.0, limit[0])
    )
    tails = [
        np.mean((rows[:, field.YIELD] < limit) & (rows[:, -1] >= fit.profile(limit)))
        for rows in (signal, null)
    ]
    return np.mean(null[:, field.SIGNIFICANCE] > fit.significance), tails[0] / tails[1]


def test_expected_limits_meet_the_reference():
    fit, truth = toy_hunt().fit(1.0), (falling(EDGES, 1e6), EDGES)
    for null in (truth, None):
        bands = np.array(list(fit.expected_limits(null=null, toys=5000, rng=1).values()))
        assert bands / root_b(1e6) == pytest.approx([1.46, 1.99, 2.84, 4.24, 6.29], rel=0.06)
    asimov = lb.BumpHunt(truth, lb.Gaussian(SIGMA)).fit(1.0).asimov_limits()
    assert np.array(list(asimov.values())) / root_b(1e6) == pytest.approx(
        [1.18, 1.6, 2.22, 3.1, 4.98], rel=0.02
    )


def test_levels_and_kinds_of_limit_for_a_gaussian_profile():
    hunt = toy_hunt(method="wide")
    fit = hunt.fit(1.0)
    scan = hunt.scan([1.0], cl=0.9, cls=False, expected=True, toys=4000, rng=1)
    assert scan["upper_limit"] == pytest.approx(
        fit.signal_yield + 1.2816 * fit.wide_error, rel=0.005
    )
    assert scan["upper_limit"] == pytest.approx(fit.upper_limit(cl=0.9, cls=False))
    assert scan["expected_p1"] == pytest.approx(2.2816 * fit.wide_error, rel=0.05)


def test_an_empty_window_gives_the_textbook_limit():
    fit = toy_hunt(0).fit(1.0)
    assert (fit.calculation, fit.pvalue) == ("toys", pytest.approx(0.5))
    assert fit.upper_limit() == pytest.approx(-np.log(0.05), abs=0.1)
    assert fit.upper_limit(cl=0.9) == pytest.approx(-np.log(0.1), abs=0.1)


@pytest.mark.parametrize(("events", "strength"), [(30, 2), (100, 0)])
def test_weighted_toys_agree_with_plain_ones(events, strength):
    fit = toy_hunt(events, strength).fit(1.0, calculation="toys")
    pvalue, cls = direct_cls(fit, toys=4000)
    assert fit.pvalue == pytest.approx(
        max(pvalue, norm.sf(fit.significance)), abs=3 * (pvalue / 4000) ** 0.5 + 0.1 * pvalue
    )
    assert cls < 0.07
    if (
        fit.upper_limit()
        > toy_hunt(events, strength).fit(1.0, calculation="asymptotic").upper_limit()
    ):
        assert cls == pytest.approx(0.05, abs=0.02)


def test_a_discovery_in_a_sparse_window_is_not_cut_off_by_the_number_of_toys():
    counts = toy_counts(3)
    counts[48:52] += 4
    fit = lb.BumpHunt((counts, EDGES), lb.Gaussian(SIGMA)).fit(1.0)
    assert norm.isf(fit.pvalue) == pytest.approx(fit.significance, abs=1)
    assert 0 < fit.pvalue < 1e-6


@pytest.mark.parametrize("seed", [0, 1])
def test_the_limit_has_no_step_where_the_calculation_changes(seed):
    sizes = np.geomspace(130, 280, 12)
    hunts = [lb.BumpHunt((falling(EDGES, n), EDGES), lb.Gaussian(SIGMA)) for n in sizes]
    fits = [hunt.fit(1.0, rng=seed) for hunt in hunts]
    assert list(dict.fromkeys(fit.calculation for fit in fits)) == ["toys", "blend", "asymptotic"]
    assert np.abs(np.diff(np.log([fit.upper_limit() for fit in fits]))).max() < 0.1


def test_global_pvalue_of_independent_masses():
    spectrum = long_spectrum(events=1e7)
    found = lb.BumpHunt(spectrum, lb.Gaussian(SIGMA), method="wide").scan([0.5, 1.5, 2.5, 3.5])
    found = found.global_pvalue(toys=20_000, rng=1)
    assert kstest(norm.cdf(found.highest[found.highest > -np.inf]) ** 4, "uniform").pvalue > 1e-3
    assert found.pvalue == pytest.approx(
        1 - norm.cdf(found.local_significance) ** 4, abs=4 * found.error
    )


def test_global_pvalues_of_null_spectra_are_uniform():
    hunts = (lb.BumpHunt(long_spectrum(seed, bins=200), lb.Gaussian(0.08)) for seed in range(80))
    pvalues = [hunt.scan().global_pvalue(toys=150, rng=k).pvalue for k, hunt in enumerate(hunts)]
    assert kstest(pvalues, "uniform").pvalue > 1e-3


def test_a_signal_is_not_baked_into_the_null_and_p_is_never_zero():
    plain = long_spectrum(bins=200)
    results = []
    for events in (0, 6500, 1e6):
        counts = plain.counts + np.rint(events * gaussian(plain.edges, 2.0, 0.08))
        scan = lb.BumpHunt((counts, plain.edges), lb.Gaussian(0.08)).scan()
        results.append(scan.global_pvalue(toys=8000, rng=1))
    without, found, huge = results
    assert (found.method, found.mass) == ("upcrossings", pytest.approx(2.0, abs=0.05))
    assert found.trials_factor == pytest.approx(
        without.trials_factor_at(found.local_significance), rel=0.2
    )
    assert found.spurious <= without.spurious < 1
    # Selection thins the tail, so upcrossings err on the safe side.
    assert 0.8 < without.check[1] < 3
    assert huge.pvalue > 0
    assert huge.local_significance - 0.1 < huge.significance < huge.local_significance


def test_upcrossings_are_right_for_a_gaussian_process():
    scan = lb.BumpHunt(long_spectrum(bins=200), lb.Gaussian(0.08), method="wide").scan()
    _, ratio, error = scan.global_pvalue(toys=10_000, rng=1).check
    assert ratio == pytest.approx(1, abs=3 * error)


def test_validation_finds_the_worst_case():
    found = lb.validate(toy_hunt(), [1.0], toys=3000, rng=1)
    trade = found.trade()
    assert trade["worst_coverage"] == pytest.approx([0.947, 0.94, 0.912, 0.798], abs=0.025)
    assert trade["length"] * 2.155 == pytest.approx([8.45, 7.97, 7.28, 6.17], rel=0.02)
    assert trade["worst_false_alarms"][-1] == pytest.approx(0.0198, abs=0.01)
    assert found.largest_penalty(0.89) == 1
    with pytest.raises(lb.InputError, match="No penalty"):
        found.largest_penalty(0.99)


def test_normalisation():
    scan = lb.BumpHunt(long_spectrum(), lb.Gaussian(SIGMA)).scan(
        [1.0, 2.0], expected=True, toys=100
    )
    coupling = scan.normalised(lambda mass: 50 * mass, quantity="g", power=2)
    assert coupling["value_limit"] ** 2 * [50, 100] == pytest.approx(scan["upper_limit"])
    assert coupling["value_expected"] ** 2 * [50, 100] == pytest.approx(scan["expected"])
    assert np.sign(coupling["value"]).tolist() == np.sign(scan["signal_yield"]).tolist()


def test_a_weak_signal_does_not_raise_the_expected_limit():
    truth = (falling(EDGES, 1e6), EDGES)
    wanted = toy_hunt().fit(1.0).expected_limits(null=truth, rng=1)["expected"]
    for seed in range(25):
        found = (
            toy_hunt(strength=5, seed=seed).fit(1.0).expected_limits(toys=400, rng=1)["expected"]
        )
        assert found == pytest.approx(wanted, rel=0.15)
    with pytest.raises(lb.InputError, match="Scale it"):
        toy_hunt().fit(1.0).expected_limits(null=(falling(EDGES, 1.0), EDGES))


def test_one_mass_has_no_trials_factor():
    found = toy_hunt(strength=12).scan([1.0]).global_pvalue(toys=1000, rng=1)
    assert (found.method, found.trials_factor) == ("upcrossings", pytest.approx(1))


def test_global_toys_measure_every_one_of_many_constraints():
    """Each peak is as well measured by its constraint as by the data, so a stale pull would show."""
    peaks = [
        lb.Component(
            (gaussian(EDGES, 1.0 + 1e-4 * k), EDGES),
            events=lb.Floating(0, error=300 * (k > 63) + 1),
        )
        for k in range(70)
    ]
    hunt = toy_hunt(method="wide", background=lb.LegendreBackground(lmax=4, components=peaks))
    z = hunt.scan([1.0]).global_pvalue(toys=1000, rng=1, null=(falling(EDGES, 1e6), EDGES)).highest
    assert kstest(z[np.isfinite(z)], "norm").pvalue > 1e-3


STEP = np.where(long_spectrum().centres > 2, 1.3, 1.0) * falling(long_spectrum().edges, 1e7)
BOX = 3e3 * (np.abs(long_spectrum().centres - 2.1) < 0.1)


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        (STEP, {"shape": (STEP, long_spectrum().edges)}),
        (STEP, {"components": [(STEP, long_spectrum().edges)]}),
        *(
            (
                falling(long_spectrum().edges, 1e7) + BOX,
                {"components": [lb.Component((BOX, long_spectrum().edges), events=events)]},
            )
            for events in (None, BOX.sum(), lb.Floating(BOX.sum(), error=100))
        ),
    ],
)
def test_toys_come_from_the_model_that_is_fitted(truth, options):
    data = np.random.default_rng(1).poisson(truth), long_spectrum().edges
    hunt = lb.BumpHunt(data, lb.Gaussian(SIGMA), background=lb.LegendreBackground(**options))
    scan = hunt.scan(np.arange(1.5, 2.5, 0.04))
    ours, right = (scan.global_pvalue(toys=500, rng=1, null=n) for n in (None, (truth, data[1])))
    assert ours.spurious < 0.7
    assert np.median(ours.highest) == pytest.approx(np.median(right.highest), abs=0.15)


def test_bands_are_the_quantiles_of_observed_limits_in_a_sparse_window():
    truth, few = falling(EDGES, 12), {"background": lb.LegendreBackground(lmax=2)}
    observed = [toy_hunt(12, seed=seed, **few).fit(1.0).upper_limit() for seed in range(60)]
    bands = toy_hunt(12, **few).fit(1.0).expected_limits(null=(truth, EDGES), rng=1)
    assert np.mean(np.less(observed, bands["expected"])) == pytest.approx(0.5, abs=0.2)
    assert min(*observed, bands["expected_m2"]) >= -np.log(0.05) - 1e-6


def test_toys_use_the_windows_of_the_plan():
    def hunt(adapt, window):
        background = lb.LegendreBackground(adapt=adapt)
        return lb.BumpHunt(
            long_spectrum(), lb.Gaussian(SIGMA), background=background, window=window
        )

    plan = hunt(True, 60).plan([1.8, 2.0])
    found = [
        hunt(plan, window).scan([1.8, 2.0]).global_pvalue(toys=100, rng=1) for window in (8, 60)
    ]
    assert found[0].highest == pytest.approx(found[1].highest, abs=1e-3)
