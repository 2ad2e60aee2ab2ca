"""Systematics that categories share, against iminuit on a likelihood that is written out here."""

import numpy as np
import pytest
from iminuit import Minuit
from samples import EDGES, SIGMA, falling, gaussian, long_spectrum, toy_counts, toy_hunt
from scipy.special import xlogy

import zfit_legendre_bump as lb

SHARES, SIZES, OWN, COMMON = (0.5, 0.3, 0.2), (0.04, -0.1, 0.0), (0.05, 0.0, 0.2), 0.08
COUNTS = [toy_counts(1e6, 30 * share, seed) for seed, share in enumerate(SHARES)]
MODES = [0, 1, 2, 3, 4]


def combined():
    def systematics(k):
        named = (
            [lb.Systematics(name="year", efficiency=SIZES[k], resolution=0.1)] if SIZES[k] else []
        )
        return [lb.Systematics(efficiency=OWN[k]), *named]

    hunts = [
        lb.BumpHunt((own, EDGES), lb.Gaussian(SIGMA), method=[MODES], systematics=systematics(k))
        for k, own in enumerate(COUNTS)
    ]
    common = lb.Systematics(efficiency=COMMON, mass_scale=0.004)
    return lb.CombinedHunt(hunts, efficiencies=SHARES, systematics=common, names="abc")


def by_minuit():
    integrals = [np.polynomial.Legendre.basis(k).integ()(2 * EDGES - 2) for k in MODES]
    modes = np.diff(integrals).T * 1e3

    def deviance(x):
        (strength, common, scale, year, first, last), total = x[:6], x[1:6] @ x[1:6]
        for k, (counts, pull) in enumerate(zip(COUNTS, (first, 0, last), strict=True)):
            gain = (1 + COMMON) ** common * (1 + SIZES[k]) ** year * (1 + OWN[k]) ** pull
            peak = gaussian(EDGES, 1 + 0.004 * scale, SIGMA * 1.1 ** (year * bool(SIZES[k])))
            mean = (
                falling(EDGES, 1e6)
                + modes @ x[6 + 5 * k : 11 + 5 * k]
                + 1e3 * strength * SHARES[k] * gain * peak
            )
            total += 2 * np.sum(mean - counts + xlogy(counts, counts / mean))
        return total

    minuit = Minuit(deviance, np.append(10.0, np.zeros(20)))
    minuit.errors, minuit.tol = 1.0, 1e-3
    return minuit.migrad()


def test_shared_parameters_agree_with_minuit():
    minuit, fit = by_minuit(), combined().fit(1.0)
    error, best, least = 1e3 * minuit.errors[0], np.array(minuit.values), minuit.fval
    assert fit.signal_yield == pytest.approx(1e3 * best[0], abs=0.01 * error)
    ends = minuit.minos(0).merrors[0]
    assert fit.interval() == pytest.approx(
        1e3 * (best[0] + np.array([ends.lower, ends.upper])), abs=0.01 * error
    )

    impacts = fit.impacts()
    order = ["common efficiency", "common mass scale", "year", "a: efficiency", "c: efficiency"]
    rows = [impacts["name"].tolist().index(name) for name in order]
    assert impacts["pull"][rows] == pytest.approx(best[1:6], abs=0.01)
    assert impacts["pull_error"][rows] == pytest.approx(np.array(minuit.errors)[1:6], abs=0.02)
    minuit.fixto(1, best[1] + minuit.errors[1]).migrad()
    assert impacts["impact_up"][rows[0]] == pytest.approx(
        1e3 * (minuit.values[0] - best[0]), rel=0.01
    )
    minuit.fixed[1] = False
    assert fit.significance == pytest.approx(
        (minuit.fixto(0, 0.0).migrad().fval - least) ** 0.5, abs=0.01
    )


def test_a_common_error_does_not_shrink_with_the_number_of_categories():
    def relative_error(own=None, common=None):
        hunts = [toy_hunt(strength=10_000, seed=k, systematics=own) for k in range(4)]
        fit = lb.CombinedHunt(hunts, efficiencies=[0.25] * 4, systematics=common).fit(1.0)
        return np.ptp(fit.interval()) / 2 / fit.signal_yield

    luminosity = lb.Systematics(efficiency=0.02)
    assert relative_error(common=luminosity) == pytest.approx(np.log(1.02), rel=0.01)
    assert relative_error(own=luminosity) == pytest.approx(np.log(1.02) / 2, rel=0.02)


def test_a_size_may_depend_on_the_mass():
    def limit(size, mass):
        hunts = [lb.BumpHunt(long_spectrum(seed), lb.Gaussian(SIGMA)) for seed in (1, 2)]
        common = lb.Systematics(efficiency=size)
        return lb.CombinedHunt(hunts, efficiencies=[0.5, 0.5], systematics=common).scan(mass)[
            "upper_limit"
        ]

    assert limit(lambda m: 0.1 * m, [1.0, 3.0]) == pytest.approx(
        [*limit(0.1, [1.0]), *limit(0.3, [3.0])], rel=1e-4
    )


@pytest.mark.parametrize("adapt", [False, True])
def test_each_category_enters_where_it_has_data(adapt):
    whole, background = long_spectrum(1), lb.LegendreBackground(adapt=adapt)
    other = long_spectrum(2)
    hunts = [
        lb.BumpHunt(data, lb.Gaussian(SIGMA), background=background)
        for data in (whole, (other.counts[:200], other.edges[:201]))
    ]
    both = lb.CombinedHunt(hunts, efficiencies=[0.5, 0.5])
    scan, alone = both.scan([1.0, 3.0], expected=True, toys=50), hunts[0].scan([1.0, 3.0])
    assert scan["upper_limit"][1] == pytest.approx(2 * alone["upper_limit"][1], rel=1e-3)
    assert scan["wide_error"][0] < 1.7 * alone["wide_error"][0]
    assert both.masses()[[0, -1]] == pytest.approx([0.5, 3.5], abs=0.03)
    assert scan.global_pvalue(toys=50, rng=1).tested == 2


def test_bad_combinations_are_refused():
    far = lb.BumpHunt((COUNTS[0], 1000 * EDGES), lb.Gaussian(40.0))
    named = lb.Systematics(name="x", efficiency=0.1)
    for hunts, options, message in [
        ([toy_hunt(), far], {}, "do not overlap"),
        ([toy_hunt()] * 2, {"names": ["a", "a"]}, "different names"),
        ([toy_hunt(systematics=named), toy_hunt()], {"systematics": named}, "count twice"),
        ([toy_hunt()] * 2, {"systematics": [named, named]}, "the name 'x'"),
    ]:
        with pytest.raises(lb.InputError, match=message):
            lb.CombinedHunt(hunts, efficiencies=[1, 1], **options)
    with pytest.raises(lb.InputError, match="no systematic"):
        toy_hunt().fit(1.0).impacts()
