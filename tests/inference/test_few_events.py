"""Sparse windows with adapt: the convolution against theory, enumeration and toys."""

import mpmath
import numpy as np
import pytest
from samples import gaussian
from scipy import integrate, optimize, stats
from scipy.special import ndtr, ndtri, voigt_profile

import zfit_legendre_bump as lb
from zfit_legendre_bump.inference.few_events.distribution import Distribution, Source, significance

ADAPT = lb.LegendreBackground(adapt=True)
EDGES = np.linspace(100, 300, 801)
MASS = 200.0
PEAK = gaussian(EDGES, MASS, 1.0)
CERTAIN = np.ones(1), np.zeros(1)


def hunt(counts, signal=None, **options):
    return lb.BumpHunt((counts, EDGES), signal or lb.Gaussian(1.0), background=ADAPT, **options)


def flat(under_signal, seed=1):
    return np.random.default_rng(seed).poisson(under_signal / 3.545 / 4, 800).astype(float)


def with_events(counts, events, mass=MASS):
    return counts + np.histogram(mass + ndtri((np.arange(events) + 0.5) / events), EDGES)[0]


def test_the_distribution_is_that_of_an_enumeration():
    weights, rates = np.array([3.0, 7.0, 32.0]), np.array([1.2, 0.4, 0.05])
    factors, chances = np.array([0.5, 1.0, 3.0]), np.array([0.3, 0.6, 0.1])
    distribution = Distribution.of([Source(weights, rates, factors, np.log(chances))])
    counts = np.indices((30, 20, 12)).reshape(3, -1).T
    chance = chances @ [stats.poisson.pmf(counts, f * rates).prod(axis=1) for f in factors]
    for observed in (0, 3, 10, 45, 100):
        assert distribution.at_most(observed) == pytest.approx(
            chance[counts @ weights <= observed].sum()
        )


@pytest.mark.parametrize(
    ("mean", "seen"), [(0.1, 0), (3, 9), (0.1, 5), (0.1, 12), (5, 300), (2, 30000)]
)
def test_the_far_tail_is_poisson_s(mean, seen):
    sources = [Source(np.array([32.0]), np.array([float(mean)]), *CERTAIN)]
    z = significance(sources, Distribution.of(sources), 32.0 * seen)
    tie = mpmath.exp(seen * mpmath.log(mean) - mean - mpmath.loggamma(seen + 1))
    mid_p = mpmath.gammainc(seen + 1, 0, mean, regularized=True) + tie / 2
    assert float(mpmath.log(mpmath.ncdf(-z))) == pytest.approx(float(mpmath.log(mid_p)), rel=1e-3)


@pytest.mark.parametrize(
    "signal", [lb.Gaussian(1.0), lb.Voigt(0.5, 0.6), lb.CrystalBall(1.0, 1.0, 3)]
)
def test_no_event_at_all_gives_the_limit_of_three(signal):
    scan = hunt(np.zeros(800), signal).scan([MASS], expected=True)
    assert scan["calculation"] == "convolution"
    assert 0.5 < scan["pvalue"] < 0.65
    for name in ("upper_limit", "expected_m2", "expected"):
        assert 1 <= scan[name] / -np.log(0.05) + 1e-3 < 1.02


def test_an_uncertain_efficiency_is_that_of_cousins_and_highland():
    def chance_of_none(strength):
        return integrate.quad(lambda t: stats.norm.pdf(t) * np.exp(-strength * 1.4**t), -8, 8)[0]

    right = optimize.brentq(lambda strength: chance_of_none(strength) - 0.05, 1, 10)
    fit = hunt(np.zeros(800), systematics=lb.Systematics(efficiency=0.4)).fit(MASS)
    assert fit.upper_limit() == pytest.approx(right, rel=0.01)
    halves = [hunt(np.zeros(800))] * 2
    both = lb.CombinedHunt(
        halves, efficiencies=[0.25, 0.25], systematics=lb.Systematics(efficiency=0.4)
    )
    assert both.fit(MASS).upper_limit() == pytest.approx(2 * right, rel=0.01)


@pytest.mark.parametrize("under_signal", [1.0, 8.0])
def test_a_well_known_level_gives_the_answers_of_toys_with_that_level(under_signal):
    counts, level = with_events(flat(under_signal), 6), under_signal / 3.545 / 4
    counts[np.abs(EDGES[1:] - MASS) > 5] = level
    fit, rng, near = hunt(counts).fit(MASS), np.random.default_rng(1), PEAK > 1e-6
    weights = np.log1p(fit.upper_limit() * PEAK[near] / level)
    null, signal = (
        rng.poisson(level + size * PEAK[near], (100_000, near.sum())) @ weights
        for size in (0, fit.upper_limit())
    )
    seen = counts[near] @ weights
    assert fit.significance == pytest.approx(-ndtri(np.mean(null > seen)), abs=0.3)
    assert np.mean(signal <= seen) / np.mean(null <= seen) == pytest.approx(0.05, abs=0.012)
    assert fit.pvalue == pytest.approx(ndtr(-fit.significance))


@pytest.mark.parametrize(("beside", "seen"), [(4, 4), (8, 6), (40, 8)])
def test_few_events_in_the_sidebands_give_no_more_than_the_binomial_test(beside, seen):
    """That is exact for a flat background, and we also leave the slope and the curvature free."""
    places = np.linspace(2.5, 12.4, beside // 2 + 2)[1:-1]
    counts = with_events(np.histogram(MASS + np.append(places, -places), EDGES)[0], seen)
    window = counts[350:450], EDGES[350:451]
    z = lb.BumpHunt(window, lb.Gaussian(1.0), background=ADAPT).fit(MASS).significance
    binomial = -ndtri(stats.binom.sf(seen - 1, beside + seen, 3.5 / 25))
    assert 0 < z < binomial + 0.2


def test_a_discovery_in_a_tail_is_nearly_that_with_a_known_background():
    truth = 2e4 * -np.diff(np.exp(-(EDGES - 100) / 10))
    counts = with_events(np.random.default_rng(1).poisson(truth), 6)
    scan = hunt(counts).scan([190.0, MASS, 210.0])
    best = optimize.minimize_scalar(
        lambda s: s - counts @ np.log1p(s * PEAK / truth), bounds=(0, 30)
    )
    assert 0.8 < scan["significance"][1] / np.sqrt(-2 * best.fun) < 1.05
    assert scan["narrow_significance"][1] < scan["significance"][1]
    assert "at mass 200 (local sidebands" in repr(scan).splitlines()[1]
    assert scan.global_pvalue(toys=500, rng=1).significance > 3.5


@pytest.mark.parametrize("events", [40, 3000, 1_000_000])
def test_a_huge_excess_on_nearly_nothing(events):
    fit = hunt(with_events(flat(0.5), events)).fit(MASS)
    assert fit.significance > np.sqrt(2 * events)
    assert (fit.upper_limit() - events) / np.sqrt(events) == pytest.approx(1.8, abs=0.5)


def test_the_answers_join_the_asymptotic_ones_without_a_step():
    truth = 12.0 / 4 * np.exp(-(EDGES[1:] - 150) / 100)
    scan = hunt(truth).scan(np.arange(160.0, 240.0, 2.0), expected=True, null=(truth, EDGES))
    assert set(scan["calculation"]) == {"asymptotic", "blend", "convolution"}
    assert np.abs(np.diff(np.log(scan["upper_limit"]))).max() < 0.04
    # Beyond the blend the bands come from toys, whose noise is 3%.
    assert scan["expected"] == pytest.approx(scan["upper_limit"], rel=0.08)
    assert np.abs(scan["significance"]).max() < 0.3


def test_two_halves_are_as_their_sum():
    one, other = flat(2, 1), with_events(flat(2, 2), 7)
    whole = hunt(one + other).fit(MASS)
    both = lb.CombinedHunt([hunt(one), hunt(other)], efficiencies=[0.5, 0.5]).fit(MASS)
    assert both.calculation == "convolution"
    assert both.significance == pytest.approx(whole.significance, abs=0.1)
    assert both.upper_limit() == pytest.approx(whole.upper_limit(), rel=0.03)


def test_a_combination_is_sparse_only_as_a_whole():
    rich, sparse = hunt(flat(1e4)), hunt(flat(0.5, 2))
    slight = lb.CombinedHunt([rich, sparse], efficiencies=[1.0, 1e-3]).fit(MASS)
    assert (slight.calculation, slight.flags) == ("asymptotic", ())
    # Here the rich category is as sensitive as the sparse one.
    both = lb.CombinedHunt([rich, sparse], efficiencies=[1.0, 0.02]).scan([MASS], expected=True)
    alone = [
        each.scan([MASS], expected=True)["expected"] / share
        for each, share in ((rich, 1), (sparse, 0.02))
    ]
    assert both["calculation"] == "convolution"
    assert 0.5 * min(alone) < both["expected"] < 0.9 * min(alone)


def test_a_spurious_signal_and_an_uncertain_component_weaken_an_excess():
    counts = with_events(flat(1), 9)
    plain = hunt(counts).fit(MASS).significance
    assert hunt(counts, systematics=lb.Systematics(spurious=3.0)).fit(MASS).significance < plain - 1
    z = []
    for events in (3.0, lb.Floating(3.0, error=2.0)):
        peak = lb.Component(lb.Gaussian(1.5), mass=MASS, events=events)
        background = lb.LegendreBackground(adapt=True, components=[peak])
        z.append(
            lb.BumpHunt((counts, EDGES), lb.Gaussian(1.0), background=background)
            .fit(MASS)
            .significance
        )
    assert z[1] + 0.3 < z[0] < plain - 1


def test_the_limit_covers_a_signal_with_long_tails():
    shape = 0.25 * voigt_profile(EDGES[1:] - 0.125 - MASS, 0.3, 0.8)
    spectra = np.random.default_rng(1).poisson(0.1 + 15 * shape, (150, 800))
    limits = [hunt(n, lb.Voigt(0.3, 0.8), window=40).fit(MASS).upper_limit() for n in spectra]
    assert 0.9 < np.mean(np.greater(limits, 15)) < 0.995


def test_global_toys_use_the_convolution_s_statistic():
    truth = np.full(800, 0.1)
    scan = hunt(flat(1.4)).scan([MASS])
    highest = scan.global_pvalue(toys=20_000, rng=1, null=(truth, EDGES)).highest
    for z in (1.0, 2.0, 3.0):
        assert np.mean(highest > z) == pytest.approx(ndtr(-z), rel=0.3)


def test_a_null_of_the_user_s_sets_the_bands_and_toys_can_be_asked_for():
    search = hunt(flat(5))
    own, doubled = (
        search.fit(MASS).expected_limits(null=null)
        for null in (None, (np.full(800, 1.9 * 5 / 3.545 / 4), EDGES))
    )
    assert doubled["expected"] > 1.15 * own["expected"]
    by_toys = search.fit(MASS, calculation="toys")
    assert by_toys.calculation == "toys"
    assert by_toys.upper_limit() == pytest.approx(search.fit(MASS).upper_limit(), rel=0.15)
    assert search.fit(MASS).upper_limit(cl=0.9, cls=False) < search.fit(MASS).upper_limit(cl=0.9)
