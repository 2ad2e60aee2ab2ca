"""The engine against independent implementations."""

import json
from pathlib import Path

import mpmath
import numpy as np
import pytest
from iminuit import Minuit
from samples import (
    EDGES,
    SIGMA,
    falling,
    gaussian,
    like_public,
    public,
    random_window,
    toy_counts,
    toy_hunt,
)
from scipy.stats import chi2, kstest, norm
from slow_reference import Exhaustive, aic_o_family, deviance, mode_integrals

import zfit_legendre_bump as lb


@pytest.mark.parametrize("row", range(11))
def test_reference_windows(row):
    wanted = json.loads(Path(public("reference.json")).read_text())[row]
    hunt = lb.BumpHunt(lb.read(public(wanted["file"])), lb.Gaussian(wanted["sigma"]))
    fit = hunt.fit(wanted["mass"])
    near = 0.005 * np.diff(wanted["interval_68"])[0] / 2
    assert len(fit.background) == wanted["bins"]
    assert [mode for mode in fit.modes if mode % 2 == 0] == wanted["even_modes"]
    assert fit.signal_yield == pytest.approx(wanted["signal_yield"], abs=near)
    assert fit.wide_yield == pytest.approx(wanted["wide_yield"], abs=near)
    assert fit.interval() == pytest.approx(wanted["interval_68"], abs=near)
    assert fit.interval(cl=0.95) == pytest.approx(wanted["interval_95"], abs=near)
    assert fit.significance == pytest.approx(wanted["significance"], abs=0.002)
    assert fit.wide_significance == pytest.approx(wanted["wide_significance"], abs=0.002)
    if "upper_limit_95" in wanted:
        assert fit.upper_limit() == pytest.approx(wanted["upper_limit_95"], rel=0.005)


def check_against_exhaustive(fit, slow):
    values, yields, _ = slow.table()
    minimum = values.min()
    near = 1e-4 + 1e-11 * minimum
    null = slow.envelope(0.0) - minimum
    assert fit.significance**2 == pytest.approx(null, abs=near, rel=1e-9)
    assert slow.envelope(fit.signal_yield) == pytest.approx(minimum, abs=near)
    assert fit.significance * fit.signal_yield >= 0
    for cl in (norm.cdf(1) - norm.cdf(-1), 0.95):
        level, (low, high) = chi2.ppf(cl, 1), fit.interval(cl=cl)
        for end in (low, high):
            assert slow.envelope(end) - minimum == pytest.approx(level, abs=1e-3 + near)
        # Each profile is convex, so a crossing further out needs a minimum further out.
        beyond = (yields < low) | (yields > high)
        assert (values[beyond] - minimum > level - near).all()
    start, limit = max(fit.signal_yield, 0), fit.upper_limit()
    at_limit, *further = slow.cls(start + (limit - start) * np.array([1, 1.1, 1.5]))
    assert at_limit == pytest.approx(0.05, rel=0.005)
    assert max(further) < 0.05


@pytest.mark.parametrize(
    ("name", "mass", "sigma"),
    [
        ("fine bins", 224.51, 1.0),
        ("growing bins", 6.0, 0.06),
        ("growing bins", 45.0, 0.45),
        ("wide bins", 0.548, 0.009),
        ("wide bins", 0.781, 0.013),
        ("tail", 684.0, 5.07),
        ("tail", 1400.0, 9.15),
    ],
)
def test_windows_like_the_public_ones(name, mass, sigma):
    """They need no file. The window is cut here, and the reference fits every submodel."""
    counts, edges = like_public(name)
    fit = lb.BumpHunt((counts, edges), lb.Gaussian(sigma)).fit(mass, calculation="asymptotic")
    inside = np.flatnonzero(np.abs(0.5 * (edges[1:] + edges[:-1]) - mass) < 12.5 * sigma)
    window = edges[inside[0] : inside[-1] + 2]
    assert len(fit.background) == len(inside)
    slow = Exhaustive(counts[inside], window, gaussian(window, mass, sigma), aic_o_family(10))
    check_against_exhaustive(fit, slow)


@pytest.mark.parametrize("seed", range(12))
def test_pruning_changes_nothing(seed):
    counts, edges = random_window(seed)
    fit = lb.BumpHunt((counts, edges), lb.Gaussian(SIGMA)).fit(1.0, calculation="asymptotic")
    check_against_exhaustive(fit, Exhaustive(counts, edges, gaussian(edges), aic_o_family(10)))


def test_no_random_window_fails():
    for seed in range(100, 700):
        fit = lb.BumpHunt(random_window(seed), lb.Gaussian(SIGMA)).fit(
            1.0, calculation="asymptotic"
        )
        low, high = fit.interval()
        assert low < fit.signal_yield < high, seed
        assert fit.upper_limit() > max(fit.signal_yield, 0), seed


@pytest.mark.parametrize(
    ("options", "family", "penalty"),
    [
        ({"method": "aic"}, [tuple(range(top + 1)) for top in range(11)], 2),
        ({"method": "wide"}, [tuple(range(11))], 2),
        ({"penalty": 0.5}, aic_o_family(10), 0.5),
        ({"penalty": "bic"}, aic_o_family(10), np.log(100)),
        ({"background": lb.LegendreBackground(lmax=0)}, [(0,)], 2),
        (
            {"background": lb.LegendreBackground(lmax=4, odd_lmax=9)},
            [(*modes, 5, 7, 9) for modes in aic_o_family(4)],
            2,
        ),
        ({"method": [[0, 1, 2], [0, 1, 2, 3, 6]]}, [(0, 1, 2), (0, 1, 2, 3, 6)], 2),
    ],
)
def test_families(options, family, penalty):
    slow = Exhaustive(toy_counts(strength=3), EDGES, gaussian(EDGES), family, penalty)
    check_against_exhaustive(toy_hunt(strength=3, **options).fit(1.0), slow)


def test_wide_model_matches_minuit():
    counts = toy_counts(1e4, strength=3)
    design = np.column_stack([mode_integrals(EDGES, range(11)), gaussian(EDGES)])
    start = np.linalg.lstsq(design, counts)[0]
    minuit = Minuit(lambda point: deviance(counts, np.maximum(design @ point, 1e-9)), start)
    minuit.tol = 1e-4
    errors = minuit.migrad().minos(11).merrors["x11"]
    fit = toy_hunt(1e4, strength=3).fit(1.0)
    assert fit.wide_yield == pytest.approx(minuit.values[11], abs=2e-3 * errors.upper)
    assert fit.wide_error == pytest.approx((errors.upper - errors.lower) / 2, rel=2e-3)


def test_profile_is_exact_at_1e12_events():
    counts = np.random.default_rng(1).poisson(np.full(100, 1e10))
    flat = lb.LegendreBackground(lmax=0)
    fit = lb.BumpHunt((counts, EDGES), lb.Gaussian(SIGMA), background=flat).fit(1.0)
    with mpmath.workdps(40):
        mean = mpmath.mpf(int(counts.sum())) / 100
        fitted = map(mpmath.mpf, fit.background + fit.windows[0].signal)
        pairs = zip(counts.tolist(), fitted, strict=True)
        rise = 2 * mpmath.fsum(mean - mu + n * mpmath.log(mu / mean) for n, mu in pairs)
    assert fit.significance**2 == pytest.approx(float(rise), abs=1e-7)


def test_empty_window():
    fit = lb.BumpHunt((np.zeros(100), EDGES), lb.Gaussian(SIGMA)).fit(1.0)
    # The background is pinned to zero, so ΔΛ = 2 S, and CLs = 2 Φ(-√(2 S)).
    assert (fit.signal_yield, fit.significance) == pytest.approx((0, 0), abs=1e-4)
    assert fit.profile([1.0, 5.0]) == pytest.approx([2, 10], abs=1e-6)
    assert fit.interval()[1] == pytest.approx(0.5, rel=1e-4)
    assert "sparse" in fit.flags


def test_result_is_consistent_with_its_submodels():
    fit = toy_hunt(strength=2).fit(1.0)
    slow = Exhaustive(toy_counts(strength=2), EDGES, gaussian(EDGES), aic_o_family(10))
    values, yields, totals = slow.table()
    table, order = fit.submodels(), np.argsort(values)
    assert table["delta"] == pytest.approx(values[order] - values.min(), abs=1e-5)
    assert table["signal_yield"] == pytest.approx(yields[order], abs=0.5)
    assert fit.modes == slow.family[order[0]]
    assert fit.background + fit.windows[0].signal == pytest.approx(totals[order[0]], rel=1e-6)
    coefficients = [fit.parameters[f"a{mode}"] for mode in fit.modes]
    assert mode_integrals(EDGES, fit.modes) @ coefficients == pytest.approx(fit.background)
    alone = fit.interval(cl=0.95, selection=False)
    best = Exhaustive(slow.counts, EDGES, slow.signal, [fit.modes])
    assert [best.envelope(end) - values.min() for end in alone] == pytest.approx(
        [3.8415] * 2, abs=1e-3
    )
    assert fit.profile([-500, 2000]) == pytest.approx(
        [slow.envelope(at) - values.min() for at in (-500, 2000)], abs=1e-5
    )
    assert fit.pvalue == pytest.approx(norm.sf(fit.significance))


def gof_pvalues(expected, edges, toys, seed):
    """Independent windows side by side, so that one hunt tests them all.

    Every other one is mirrored, since each step between them would be examined.
    """
    there_and_back = np.append(expected, expected[::-1])
    counts = np.random.default_rng(seed).poisson(np.tile(there_and_back, toys // 2))
    joined = np.append((edges[:-1] + np.arange(toys)[:, None]).ravel(), edges[-1] + toys - 1)
    return lb.BumpHunt((counts, joined), lb.Gaussian(SIGMA)).check(
        1.0 + np.arange(toys), workers=1
    )["gof_pvalue"]


@pytest.mark.parametrize(("events", "bins"), [(1e6, 22), (1e6, 100), (1e9, 1000), (500, 300)])
def test_goodness_of_fit_is_uniform_under_the_null(events, bins):
    edges = np.linspace(0.5, 1.5, bins + 1)
    expected = falling(edges, events) + 3 * events**0.5 * gaussian(edges)
    pvalues = gof_pvalues(expected, edges, 1500, seed=1)
    assert kstest(pvalues, "uniform").pvalue > 1e-3
    assert (pvalues < 0.01).mean() < 0.02


def test_fine_bins_do_not_dilute_a_misfit():
    pvalues = []
    for bins in (50, 2000):
        edges = np.linspace(0.5, 1.5, bins + 1)
        counts = falling(edges, 1e6) + 4000 * gaussian(edges, mass=1.25, sigma=0.02)
        fit = lb.BumpHunt((counts, edges), lb.Gaussian(SIGMA)).fit(1.0)
        pvalues.append(fit.gof_pvalue)
        assert "poor_fit" in fit.flags
    assert np.log(pvalues[1]) == pytest.approx(np.log(pvalues[0]), rel=0.05)
